"""A file at a path or a URL. It is opened anew for each read, so threads share nothing and nothing stays open."""

import io
import os
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from mcstream.errors import Error, InputError
from mcstream.storage.errors import AbsentError, PassingError, RefusedError, StorageError, UnreachableError
from mcstream.storage.urls import filesystem, is_url, redact, retried

# What object stores and web servers call the fields that change when an object is written.
_VERSION_FIELDS = (
    *("ETag", "etag", "md5Hash", "generation", "CRC", "LastModified", "last_modified", "mtime", "created"),
    *("Content-MD5", "Digest", "Last-Modified"),
)


@dataclass(frozen=True)
class File:
    """A file or a folder as it was when it was found. It pickles small."""

    location: str = field(repr=False)  # an absolute path, or a URL that may hold credentials
    size: int = 0
    version: str = ""  # the modification time, or an object's ETag
    is_folder: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # what is cached never outlives one opening

    @classmethod
    def at(cls, location: str, storage_options: Mapping[str, Any] | None = None) -> "File":
        if is_url(location):
            fs, path = filesystem(location, storage_options)
            return cls.described(location, retried(lambda: fs.info(path)), storage_options)
        status = os.stat(location)
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            raise InputError(f"{location} is a pipe or a device, which cannot be read by region; save it to a file")
        return cls(location, status.st_size, str(status.st_mtime_ns), stat.S_ISDIR(status.st_mode))

    @classmethod
    def described(cls, url: str, details: Mapping[str, Any], storage_options: Mapping[str, Any] | None) -> "File":
        """Return the file that an entry of an fsspec listing describes."""
        return cls(url, details.get("size") or 0, version_of(details), details["type"] == "directory", storage_options)

    @property
    def name(self) -> str:
        return redact(self.location) if self.is_remote else self.location

    @property
    def is_remote(self) -> bool:
        return is_url(self.location)

    def open(self, buffered: bool = True) -> BinaryIO:
        if not self.is_remote:
            return open(self.location, "rb", buffering=-1 if buffered else 0)
        return io.BufferedReader(_Remote(self), 2**16) if buffered else _Remote(self)  # type: ignore[return-value]

    def read(self, offset: int, count: int) -> bytes:
        """Return up to `count` bytes, and never more than the file holds, whatever a header claims."""
        with self.open() as stream:
            stream.seek(min(offset, self.size))
            return stream.read(max(0, min(count, self.size - offset)))


def version_of(details: Mapping[str, Any]) -> str:
    """Return a text that changes when an object is written, or "" if its server gives none."""
    return next((str(details[key]) for key in _VERSION_FIELDS if details.get(key)), "")


def fill(stream: BinaryIO, offset: int, buffer: Any) -> None:
    """Fill a contiguous buffer from `offset` on."""
    view = memoryview(buffer).cast("B")
    stream.seek(offset)
    while view:
        count = stream.readinto(view)  # type: ignore[attr-defined]
        if not count:
            raise EOFError(f"the file ends before byte {stream.tell() + len(view):,}")
        view = view[count:]


@contextmanager
def reading(name: str, what: str = "it", storage_options: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Turn whatever a library raises over a damaged or unreachable input into an `InputError`.

    Where the storage failed, and not the data, the `InputError`'s cause is a `StorageError`.
    """
    try:
        yield
    except (Error, MemoryError):
        raise
    except Exception as error:
        kind, cause = _explained(error)
        message = f"{name}: cannot read {what}: {cause}"
        if is_url(name):  # the first error may quote credentials
            message = redact(message, storage_options)
            raise InputError(message) from (kind(message) if kind else None)
        raise InputError(message) from (kind(str(error)) if kind else error)


def _explained(error: Exception) -> tuple[type[StorageError] | None, str]:
    """Return the kind of a failure of storage, or None for damaged data, and the cause with a way out."""
    cause = str(getattr(error, "strerror", None) or error).rstrip(".") or type(error).__name__
    if isinstance(error, FileNotFoundError):
        return AbsentError, "no such file or folder; check the path"
    if isinstance(error, PermissionError):
        return RefusedError, f"{cause}; check your access to it"
    if isinstance(error, PassingError):
        return PassingError, f"{cause}; the server is busy or down, so try again later"
    if isinstance(error, UnreachableError):
        return UnreachableError, f"{cause}; check the address and the connection"
    if isinstance(error, StorageError):
        return StorageError, f"{cause}; check the address and the credentials"
    return None, f"{str(error) or cause}; it may be damaged or cut short"


class _Remote(io.RawIOBase):
    """An object read by ranged requests, each retried on its own."""

    def __init__(self, file: File) -> None:
        self.fs, self.path = filesystem(file.location, file.storage_options, opening=file.token)
        self.size, self.position = file.size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start, stop = self.position, min(self.position + len(view), self.size)
        data = retried(lambda: self.fs.cat_file(self.path, start=start, end=stop)) if start < stop else b""
        if len(data) == self.size:  # a server behind a chained URL may ignore the range
            data = data[start:stop]
        view[: len(data)] = data
        self.position += len(data)
        return len(data)
