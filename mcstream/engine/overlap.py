"""Dask's `map_overlap`, made safe for mosaics: any chunks, known origins and no padding."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np

Core = tuple[slice, slice]

# (block with its halo, index of the block's first sample on every axis, rows and columns of the core) -> the core's
# result. A side with less than a whole halo is the image's own edge.
BlockFunction = Callable[[np.ndarray, tuple[int, ...], Core], np.ndarray]


def map_with_halo(
    function: BlockFunction, mosaic: da.Array, halo: int, dtype: np.dtype, channel_axis: int | None = None
) -> da.Array:
    """Apply `function` to each chunk and its halo. It adds an axis of 3 at `channel_axis` (from 0), if given."""
    *leading, rows, columns = mosaic.chunks
    mosaic = mosaic.rechunk((*leading, thickened(rows, halo), thickened(columns, halo)))
    depth = {axis: halo if axis >= len(leading) and count > 1 else 0 for axis, count in enumerate(mosaic.numblocks)}
    chunks = list(mosaic.chunks)
    if channel_axis is not None:
        chunks.insert(channel_axis, (3,))
    return da.map_overlap(
        _Placed(function, tuple(tuple(accumulate(sizes, initial=0)) for sizes in mosaic.chunks), halo, channel_axis),
        mosaic,
        depth=depth,
        boundary="none",  # Dask's "reflect" repeats the edge pixel, which breaks the Bayer phase
        trim=False,  # with a new axis Dask would trim the wrong ones
        allow_rechunk=False,
        chunks=tuple(chunks),
        new_axis=channel_axis,
        meta=np.empty((0,) * len(chunks), dtype),
    )


def thickened(sizes: tuple[int, ...], halo: int) -> tuple[int, ...]:
    """Merge chunks that are thinner than the halo into their neighbours."""
    least = max(halo, 2)
    merged = [sizes[0]]
    for size in sizes[1:]:
        if merged[-1] < least:
            merged[-1] += size
        else:
            merged.append(size)
    if len(merged) > 1 and merged[-1] < least:
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


@dataclass(frozen=True)
class _Placed:
    """Tells a block function where its block lies."""

    function: BlockFunction
    edges: tuple[tuple[int, ...], ...]
    halo: int
    channel_axis: int | None

    def __call__(self, block: np.ndarray, block_id: Any = None) -> np.ndarray:
        index = [i for axis, i in enumerate(block_id) if axis != self.channel_axis]
        *leading, (top, bottom), (left, right) = (edges[i : i + 2] for edges, i in zip(self.edges, index, strict=True))
        y, x = max(top - self.halo, 0), max(left - self.halo, 0)
        origin = (*(start for start, _ in leading), y, x)
        return self.function(block, origin, (slice(top - y, bottom - y), slice(left - x, right - x)))
