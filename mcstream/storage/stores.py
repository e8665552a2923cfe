"""Zarr stores at paths and URLs, for inputs and outputs alike."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import Any, TypeVar

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from mcstream.storage.urls import filesystem, is_passing, is_url, locate, pauses, redact

__all__ = ["RetryingStore", "is_url", "locate", "open_store", "redact"]

T = TypeVar("T")


def open_store(url: Any, storage_options: Mapping[str, Any] | None = None, read_only: bool = False) -> Store:
    """The store at a path or an fsspec URL. It pickles, and nothing is read or made yet."""
    location = locate(url)
    if not is_url(location):
        return LocalStore(location, read_only=read_only)
    fs, path = filesystem(location, storage_options, asynchronous=True)
    if not fs.async_impl:
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

        fs = AsyncFileSystemWrapper(fs, asynchronous=True)
    return RetryingStore(fs, read_only=read_only, path=path)


async def retried(request: Callable[..., Awaitable[T]], *arguments: Any, **keywords: Any) -> T:
    waits = pauses()
    while True:
        try:
            return await request(*arguments, **keywords)
        except Exception as error:
            if not is_passing(error) or (pause := next(waits, None)) is None:
                raise
        await asyncio.sleep(pause)


async def _retried_listing(listing: Callable[..., AsyncIterator[str]], *arguments: str) -> AsyncIterator[str]:
    async def whole() -> list[str]:
        return [key async for key in listing(*arguments)]

    for key in await retried(whole):
        yield key


class RetryingStore(FsspecStore):
    """Repeats a request that fails with a passing error. Each reads or writes whole objects, so that is harmless."""

    def __repr__(self) -> str:
        return redact(super().__repr__())

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await retried(super().get, key, prototype, byte_range)

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return await retried(super().get_partial_values, prototype, tuple(key_ranges))

    async def getsize(self, key: str) -> int:
        return await retried(super().getsize, key)

    async def exists(self, key: str) -> bool:
        return await retried(super().exists, key)

    async def set(self, key: str, value: Any, byte_range: Any = None) -> None:
        await retried(super().set, key, value, byte_range)

    async def delete(self, key: str) -> None:
        await retried(super().delete, key)

    async def delete_dir(self, prefix: str) -> None:
        await retried(super().delete_dir, prefix)

    def list(self) -> AsyncIterator[str]:
        return _retried_listing(super().list)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return _retried_listing(super().list_dir, prefix)

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return _retried_listing(super().list_prefix, prefix)
