"""A store's keys at an fsspec URL."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from zarr.abc.store import RangeByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from mcstream.errors import OutputError
from mcstream.storage.stores import open_store
from mcstream.storage.urls import redact

AT_ONCE = 32  # requests


class Remote:
    """A `Folder`. An object appears whole or not at all, so it needs no drafts."""

    def __init__(self, url: str, storage_options: Mapping[str, Any] | None) -> None:
        self.url, self.storage_options, self.name = url, storage_options, redact(url)

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote, (self.url, self.storage_options)

    @cached_property
    def store(self) -> Any:
        return open_store(self.url, self.storage_options, read_only=False)

    def read(self, key: str, length: int | None = None) -> bytes | None:
        return self._each("read", [key], lambda key: self._get(key, length))[0]

    def read_all(self, keys: Sequence[str]) -> list[bytes | None]:
        return self._each("read", keys, self._get)

    def write(self, key: str, pieces: Sequence[bytes], drafts: str = "") -> None:
        value = default_buffer_prototype().buffer.from_bytes(b"".join(pieces))
        self._each("write", [key], lambda key: self.store.set(key, value))

    def claim(self, key: str, value: bytes) -> bool:
        buffer = default_buffer_prototype().buffer.from_bytes(value)
        self._each("write", [key], lambda key: self.store.set_if_not_exists(key, buffer))
        return self.read(key) == value

    def make(self, key: str) -> None:
        pass

    def delete(self, keys: Sequence[str]) -> None:
        self._each("delete", keys, self.store.delete)

    def names(self, key: str) -> list[str]:
        return self._each("list", [key], lambda key: _listed(self.store.list_dir(key)))[0]

    def is_empty(self) -> bool:
        return not any(self.names(""))

    def remove(self, last: str) -> None:
        keys = self._each("list", [""], lambda _: _listed(self.store.list()))[0]
        metadata = {key for key in keys if key.rpartition("/")[2] in ("zarr.json", ".zarray", ".zgroup")}
        self.delete(sorted(metadata, key=len))
        self.delete([key for key in keys if key not in metadata and key != last])
        self.delete([last])

    async def _get(self, key: str, length: int | None = None) -> bytes | None:
        value = await self.store.get(key, default_buffer_prototype(), length and RangeByteRequest(0, length))
        return None if value is None else value.to_bytes()

    def _each(self, verb: str, keys: Sequence[str], request: Callable[[str], Awaitable[Any]]) -> list[Any]:
        async def one(key: str) -> Any:
            try:
                return await request(key)
            except Exception as error:  # each file system has errors of its own
                cause = redact(str(error), self.storage_options) or type(error).__name__
                raise OutputError(f"cannot {verb} {self.name}/{key}: {cause}") from None

        async def some(keys: Sequence[str]) -> list[Any]:
            return await asyncio.gather(*map(one, keys))

        self.store  # noqa: B018 - opened here, since it may not be opened on the event loop
        return [value for first in range(0, len(keys), AT_ONCE) for value in sync(some(keys[first : first + AT_ONCE]))]


async def _listed(names: AsyncIterator[str]) -> list[str]:
    return [name async for name in names]
