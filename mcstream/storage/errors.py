"""The ways in which a disk or a server fails, whichever client library met the failure.

They are `OSError`s, which Zarr and the format libraries let through. `files.reading` and `partial.writing` turn them
into the errors that users see.
"""

import errno
import sys
from typing import Any


class StorageError(OSError):
    """The storage did not do what it was asked. The subclasses say why, where that is known."""


class AbsentError(StorageError, FileNotFoundError):
    """The storage answered, and has no such key."""


class PresentError(StorageError, FileExistsError):
    """A conditional write found the key in another state than it required."""


class RefusedError(StorageError, PermissionError):
    """The storage denies access."""


class UnreachableError(StorageError):
    """The server or the bucket cannot be found, so nothing is known of the key."""


class PassingError(StorageError):
    """The server is busy or broken, and the same request may succeed later."""


BY_STATUS: dict[int, type[StorageError]] = {
    **dict.fromkeys((404, 410), AbsentError),
    **dict.fromkeys((401, 403, 407), RefusedError),
    **dict.fromkeys((408, 409, 429, 500, *range(502, 600)), PassingError),  # 501 means "not implemented"
    412: PresentError,
}
_LASTING_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EINVAL, errno.ENOSYS, errno.EISDIR)


def kind_of(error: BaseException) -> type[StorageError] | None:
    """Return the type that a client's error stands for, or None if it is no failure of storage."""
    if isinstance(error, StorageError):
        return type(error)
    status, code = answer_of(error)
    if code == "NoSuchBucket":
        return UnreachableError
    if status in BY_STATUS:
        return BY_STATUS[status]
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return AbsentError
    if isinstance(error, FileExistsError):
        return PresentError
    if isinstance(error, (PermissionError, *_loaded("botocore.exceptions", "NoCredentialsError"))):
        return RefusedError
    broken_connections: tuple[type, ...] = (
        TimeoutError,
        *_loaded("aiohttp", "ClientConnectionError", "ClientPayloadError"),
        *_loaded("botocore.exceptions", "ConnectionError", "HTTPClientError", "IncompleteReadError"),
        *_loaded("botocore.parsers", "ResponseParserError"),
    )
    if isinstance(error, broken_connections):
        return PassingError
    if isinstance(error, OSError) and not status:
        return StorageError if error.errno in _LASTING_CODES else PassingError
    return StorageError if status else None


def answer_of(error: BaseException) -> tuple[int, str]:
    """Return the HTTP status and the S3 error code behind an error; 0 and "" where no server answered."""
    link: Any
    for link in (error, error.__cause__, error.__cause__ and error.__cause__.__cause__):  # ours, s3fs's, botocore's
        if isinstance(response := getattr(link, "response", None), dict):  # botocore
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0), response.get("Error", {}).get("Code")
        for name in ("status", "status_code", "code"):  # aiohttp, Azure, Google
            if isinstance(status := getattr(link, name, None), int) and 400 <= status < 600:
                return status, ""
    return 0, ""


def _loaded(module: str, *names: str) -> list[type[BaseException]]:
    """Return a library's error classes, without importing it: one that is not loaded has raised nothing."""
    return [getattr(sys.modules[module], name) for name in names] if module in sys.modules else []
