"""Where a store's keys live: a folder on disk, or a prefix in an object store."""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

from mcstream.errors import OutputError
from mcstream.storage.urls import is_url

DRAFT = ".draft-"  # begins the name of whatever is not yet whole


class Folder(Protocol):
    """It pickles small. Every failure is an `OutputError` that names the key."""

    @property
    def name(self) -> str:
        """The path, or the URL without credentials."""

    def read(self, key: str, length: int | None = None) -> bytes | None:
        """The value or its first `length` bytes; None if there is none."""

    def read_all(self, keys: Sequence[str]) -> list[bytes | None]: ...

    def write(self, key: str, pieces: Sequence[bytes], drafts: str) -> None:
        """Store the joined pieces wholly or not at all. On disk this fails unless the folder `drafts` exists."""

    def claim(self, key: str, value: bytes) -> bool:
        """Store the first key of a new folder, unless another process has done so."""

    def make(self, key: str) -> None:
        """Make a folder, where there are such things."""

    def delete(self, keys: Sequence[str]) -> None: ...

    def names(self, key: str) -> list[str]:
        """What lies directly within `key`."""

    def is_empty(self) -> bool: ...

    def remove(self, last: str) -> None:
        """Delete everything. If that takes many steps, the key `last` is the last to go."""


def open_folder(location: str, storage_options: Mapping[str, Any] | None = None) -> Folder:
    if not is_url(location):
        return Local(location)
    from mcstream.storage.remote import Remote

    return Remote(location, storage_options)


@dataclass(frozen=True)
class Local:
    name: str

    def read(self, key: str, length: int | None = None) -> bytes | None:
        with self._doing("read", key) as path:
            try:
                with open(path, "rb") as file:
                    return file.read(length)
            except (FileNotFoundError, NotADirectoryError):
                return None

    def read_all(self, keys: Sequence[str]) -> list[bytes | None]:
        return [self.read(key) for key in keys]

    def write(self, key: str, pieces: Sequence[bytes], drafts: str) -> None:
        draft = os.path.join(self.name, drafts, DRAFT + secrets.token_hex(8))
        with self._doing("write", key) as path:
            try:
                _write(draft, pieces)
                try:
                    os.replace(draft, path)
                except FileNotFoundError:
                    if not os.path.exists(draft):  # another run of the same plan has finished, and tidied up
                        _write(draft, pieces)
                    os.makedirs(os.path.dirname(path), exist_ok=True)
                    os.replace(draft, path)
            except BaseException:
                with suppress(OSError):
                    os.remove(draft)
                raise

    def claim(self, key: str, value: bytes) -> bool:
        with self._doing("write", key) as path:
            folder, name = os.path.split(path)
            draft = os.path.join(os.path.dirname(folder), DRAFT + secrets.token_hex(8))
            try:
                os.makedirs(draft)
                _write(os.path.join(draft, name), [value])
                os.rename(draft, folder)  # fails if the folder is there and holds anything
            except OSError:
                shutil.rmtree(draft, ignore_errors=True)
                if not os.path.exists(path):
                    raise
                return False
        return True

    def make(self, key: str) -> None:
        with self._doing("write", key) as path, suppress(FileExistsError):
            os.mkdir(path)

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            with self._doing("delete", key) as path, suppress(FileNotFoundError):
                os.remove(path)

    def names(self, key: str) -> list[str]:
        with self._doing("list", key) as path:
            try:
                return os.listdir(path)
            except (FileNotFoundError, NotADirectoryError):
                return []

    def is_empty(self) -> bool:
        """But for what a run leaves that is killed as it claims the folder."""
        others = {f"0/{name}" for name in self.names("0")} | set(self.names("")) - {"0"}
        odd = any(os.path.lexists(path) and not os.path.isdir(path) for path in (self.name, f"{self.name}/0"))
        return not odd and all(name.removeprefix("0/").startswith(DRAFT) for name in others)

    def remove(self, last: str) -> None:
        """It is renamed first, so that a half-deleted store never passes for an output."""
        with self._doing("delete", ""):
            path = os.path.realpath(self.name)
            doomed = os.path.join(os.path.dirname(path), f".{os.path.basename(path)}.deleting")
            shutil.rmtree(doomed, ignore_errors=True)
            os.rename(path, doomed)
            os.mkdir(path)  # a link to it stays good
            shutil.rmtree(doomed)

    @contextmanager
    def _doing(self, verb: str, key: str) -> Iterator[str]:
        path = os.path.join(self.name, key) if key else self.name
        try:
            yield path
        except OSError as error:
            raise OutputError(f"cannot {verb} {path}: {error.strerror or error}") from error


def _write(path: str, pieces: Sequence[bytes]) -> None:
    with open(path, "wb") as file:
        file.writelines(pieces)
