"""URLs: opening them, keeping their credentials out of sight, and repeating a request that may yet succeed."""

import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import urlsplit

from mcstream.errors import UsageError, require
from mcstream.storage.errors import PassingError, StorageError, UnreachableError, answer_of, kind_of

T = TypeVar("T")

AT_ONCE = 16  # requests
PAUSES = (0.05, 0.1, 0.2, 0.5, 1, 2, 4)  # seconds between attempts
PATIENCE = 30  # seconds after which no new attempt starts; clients such as s3fs have retries of their own

_SECRET_OPTION = re.compile(r"key|secret|token|passw|credential|auth|signature|connection_string", re.IGNORECASE)


def is_url(location: object) -> bool:
    """Return whether fsspec must open a location. A `file://` URL is a path."""
    return isinstance(location, str) and bool(re.match(r"(?!file://)[A-Za-z][\w+.-]+(://|::\w+://)", location))


def is_http(location: str) -> bool:
    """Return whether a location is on a web server, where `?` starts a query and is no wildcard."""
    return location.startswith(("http://", "https://"))


def locate(location: str | os.PathLike[str]) -> str:
    """Return a URL without its last slash, or an absolute path, which means the same to every worker."""
    text = os.fspath(location)
    if is_http(text):
        address, mark, query = text.partition("?")
        return address.rstrip("/") + mark + query
    if is_url(text):
        return text.rstrip("/")
    if text.startswith("file://"):
        from urllib.request import url2pathname

        text = url2pathname(urlsplit(text).path)
    return os.path.abspath(os.path.expanduser(text))


def redact(text: str, storage_options: Mapping[str, Any] | None = None) -> str:
    """Return a URL, or a message that quotes one, without user, password, query string and secret options."""
    text = re.sub(r"(?<=://)(?:[^/\s:@]*:(?!\d+/)[^\s@]*@)?(?:[^/\s]*@)?", "", text)
    text = re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)
    text = re.sub(r"(https?://[^\s?]*)\?[^\s'\"]+", r"\1", text)
    for secret in _secrets(storage_options or {}):
        text = text.replace(secret, "***")
    return text


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_OPTION.search(str(name)):
            yield value


def filesystem(
    url: str, storage_options: Mapping[str, Any] | None, *, opening: str = "", **defaults: Any
) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path within it.

    A job has one set of options for all its URLs, so those of a web server and those of S3 are kept apart here.
    File systems with the same `opening` share what they download.
    """
    import fsspec

    options = {**defaults, **(storage_options or {})}
    try:
        if is_http(url):
            require("aiohttp", "s3", f"opening {redact(url)}")
            from mcstream.storage.web import WebFileSystem, split_options

            path, _, query = url.partition("?")
            return WebFileSystem(query, opening or uuid.uuid4().hex, **split_options(options)[0]), path
        if re.search(r"(^|::)s3a?://", url):
            require("s3fs", "s3", f"opening {redact(url)}")
            options.setdefault("use_listings_cache", False)  # other processes write there too
        if url.startswith(("s3://", "s3a://")):
            from mcstream.storage.web import split_options

            options = {"max_concurrency": 1, **split_options(options)[1]}  # or s3fs asks for the size before each read
        return fsspec.core.url_to_fs(url, **options)
    except (ImportError, ValueError, TypeError) as error:
        raise UsageError(redact(f"cannot open {url}: {error}", storage_options)) from None


class Attempts:
    """The attempts at one request, which starts now."""

    def __init__(self) -> None:
        self._pauses, self._deadline = iter(PAUSES), time.monotonic() + PATIENCE

    def pause_after(self, error: Exception) -> float:
        """Return the seconds to wait before the next attempt, or raise the error, as a `StorageError` if it is one."""
        kind = kind_of(error)
        if kind is PassingError and time.monotonic() < self._deadline and (pause := next(self._pauses, None)):
            return pause
        if kind is None or isinstance(error, StorageError):
            raise error
        if kind is PassingError and not answer_of(error)[0]:
            kind = UnreachableError
        raise kind(redact(str(error)) or type(error).__name__) from error


def retried(request: Callable[[], T]) -> T:
    """Return the result of a request, which is repeated while it fails in a way that may pass."""
    attempts = Attempts()
    while True:
        try:
            return request()
        except Exception as error:
            time.sleep(attempts.pause_after(error))
