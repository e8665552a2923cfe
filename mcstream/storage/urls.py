"""URLs: keeping their credentials out of sight, and telling a passing error from a lasting one."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import urlsplit

from mcstream.errors import UsageError, require

T = TypeVar("T")

PAUSES = (0.05, 0.1, 0.2, 0.5, 1, 2, 4)  # seconds between attempts
PATIENCE = 30  # seconds after which no new attempt starts; clients such as s3fs have retries of their own

_SECRET_OPTION = re.compile(r"key|secret|token|passw|credential|auth|signature|connection_string", re.IGNORECASE)
_LASTING = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_LASTING_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EINVAL)


def is_url(location: object) -> bool:
    """Whether fsspec must open it. A `file://` URL is a path."""
    return isinstance(location, str) and bool(re.match(r"(?!file://)[A-Za-z][\w+.-]+(://|::\w+://)", location))


def locate(location: str | os.PathLike[str]) -> str:
    """A URL as it is, or an absolute path, which means the same to every worker."""
    text = os.fspath(location)
    if is_url(text):
        return text.rstrip("/")
    if text.startswith("file://"):
        from urllib.request import url2pathname

        text = url2pathname(urlsplit(text).path)
    return os.path.abspath(os.path.expanduser(text))


def redact(text: str, storage_options: Mapping[str, Any] | None = None) -> str:
    """A URL, or a message that quotes one, without user, password, query string and secret options."""
    text = re.sub(r"(?<=://)(?:[^/\s:@]*:(?!\d+/)[^\s@]*@)?(?:[^/\s]*@)?", "", text)
    text = re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)
    for secret in _secrets(storage_options or {}):
        text = text.replace(secret, "***")
    return text


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_OPTION.search(str(name)):
            yield value


def filesystem(url: str, storage_options: Mapping[str, Any] | None, **defaults: Any) -> tuple[Any, str]:
    """The fsspec file system of `url`, and the path within it."""
    import fsspec

    if re.search(r"(^|::)s3a?://", url):
        require("s3fs", "s3", f"opening {redact(url)}")
        defaults["use_listings_cache"] = False  # other processes write there too
    try:
        return fsspec.core.url_to_fs(url, **{**defaults, **(storage_options or {})})
    except (ImportError, ValueError, TypeError) as error:
        raise UsageError(redact(f"cannot open {url}: {error}", storage_options)) from None


def is_passing(error: Exception) -> bool:
    """Whether the same request may succeed a moment later."""
    if isinstance(status := getattr(error, "status", None), int):
        return status >= 500 or status in (408, 429)
    if isinstance(error, OSError):
        return not isinstance(error, _LASTING) and error.errno not in _LASTING_CODES
    names = " ".join(kind.__name__ for kind in type(error).__mro__)
    return bool(re.search("Connection|Timeout|Payload|Incomplete|Streaming|HTTPClient", names))


def pauses() -> Iterator[float]:
    """How long to wait after each failure of a request that starts now, for as long as it is worth another try."""
    deadline = time.monotonic() + PATIENCE
    return (pause for pause in PAUSES if time.monotonic() < deadline)


def retried(request: Callable[[], T]) -> T:
    waits = pauses()
    while True:
        try:
            return request()
        except Exception as error:
            if not is_passing(error) or (pause := next(waits, None)) is None:
                raise
        time.sleep(pause)
