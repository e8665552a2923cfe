"""The fingerprint of a Zarr array, from its metadata and a bounded number of its chunks."""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from mcstream.readers.fingerprint import WHOLE, digest, spread
from mcstream.storage.stores import asked_versions, listed_versions

WALKED = 250_000  # chunks on a disk whose size and time all count
LISTED = 20_000  # likewise in one listing of an object store
ASKED = 64  # chunks that are asked for one by one where there is no such listing


def chunk_fingerprint(array: zarr.Array, dataset: str) -> str:
    store, stored = array.store, array.shards or array.chunks
    grid = [-(-size // step) for size, step in zip(array.shape, stored, strict=True)]
    parts: Any
    if isinstance(store, LocalStore):
        parts = _on_disk(os.path.join(store.root, array.path), lambda: _keys(array, grid, LISTED))
    elif isinstance(store, FsspecStore):
        listable = math.prod(grid) <= LISTED and "http" not in store.fs.protocol
        keys = _keys(array, grid, LISTED if listable else ASKED)
        if listable and (listing := listed_versions(store, array.path)) is not None:
            parts = [listing.get(key) for key in keys]
        else:
            parts = asked_versions(store, [f"{array.path}/{keys[i]}".lstrip("/") for i in spread(len(keys), ASKED)])
    else:
        most = max(2, min(LISTED, 8 * WHOLE // (math.prod(stored) * array.dtype.itemsize)))
        parts = [sync(_hashed(array, _keys(array, grid, most)))]
    return digest([digest([dataset, array.shape, stored, array.dtype.str, array.fill_value]), digest(parts)])


def _keys(array: zarr.Array, grid: list[int], most: int) -> list[str]:
    indices = np.transpose(np.unravel_index(spread(math.prod(grid), most), grid)).tolist()
    return [array.metadata.encode_chunk_key(tuple(index)) for index in indices]


def _on_disk(folder: str, spread_keys: Callable[[], list[str]]) -> Iterator[object]:
    keys = _walk(folder, "")
    first = list(_stamps(folder, islice(keys, 1025)))
    if len(first) <= 1024 and sum(size for _, size, _ in first) <= WHOLE:
        for key, *_ in first:
            yield key
            with suppress(OSError), open(f"{folder}/{key}", "rb") as stream:  # the job will name an unreadable chunk
                yield stream.read()
        return
    yield from first
    yield from _stamps(folder, islice(keys, WALKED - len(first)))
    if next(keys, None):
        yield from _stamps(folder, spread_keys())


def _walk(folder: str, prefix: str) -> Iterator[str]:
    """The keys of the chunks that exist, in a fixed order."""
    with suppress(OSError), os.scandir(f"{folder}/{prefix}") as entries:
        for name, is_folder in sorted((e.name, e.is_dir()) for e in entries if re.fullmatch(r"[c\d][\d.]*", e.name)):
            yield from _walk(folder, f"{prefix}{name}/") if is_folder else [prefix + name]


def _stamps(folder: str, keys: Iterable[str]) -> Iterator[tuple[str, int, int]]:
    for key in keys:
        with suppress(OSError):
            status = os.stat(f"{folder}/{key}")
            yield key, status.st_size, status.st_mtime_ns


async def _hashed(array: zarr.Array, keys: list[str]) -> str:
    chunks = []
    for key in keys:
        chunk = await (array.store_path / key).get(default_buffer_prototype())
        chunks.append(chunk and digest([chunk.to_bytes()]))
    return digest(chunks)
