"""Blocks written into an uncompressed C-order array on disk. A memory map would count against the memory limit."""

import math

import numpy as np

from mcstream.storage.draft import Draft


def write_block(draft: Draft, start: int, shape: tuple[int, ...], origin: tuple[int, ...], block: np.ndarray) -> None:
    """Put `block` at `origin` of the array of `shape` that begins at byte `start`, in as few runs as can be."""
    outer = max((axis for axis, size in enumerate(shape) if block.shape[axis] != size), default=0)
    steps = [math.prod(shape[axis + 1 :]) * block.itemsize for axis in range(len(shape))]
    corner = start + sum(index * step for index, step in zip(origin, steps, strict=True))
    for run in np.ndindex(block.shape[:outer]):
        offset = corner + sum(index * step for index, step in zip(run, steps, strict=False))
        draft.write_at(offset, np.ascontiguousarray(block[run]).data)
