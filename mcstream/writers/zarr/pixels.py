"""Blocks of pixels into a store's units, and back out of them."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mcstream.errors import OutputError
from mcstream.grid import Box, Shape, box_at, cells, corner, counts, extent, times, within
from mcstream.kernels.halve import halve
from mcstream.writers.zarr.ledger import Ledger, Sums
from mcstream.writers.zarr.level import Level


class Writer:
    """Takes blocks of whole chunks of the first of `levels`, halves them for the others, and stores each full unit."""

    def __init__(self, ledger: Ledger, levels: Sequence[Level]) -> None:
        self.ledger, self.levels = ledger, levels
        self.stored: Sums = {}
        self._waiting: dict[str, dict[Shape, bytes]] = defaultdict(dict)

    def __call__(self, origin: Shape, pixels: np.ndarray) -> None:
        for number, level in enumerate(self.levels):
            if number:
                origin, pixels = (*origin[:-2], origin[-2] // 2, origin[-1] // 2), halved(pixels)
            for index, box in cells(box_at(origin, pixels.shape[:-1]), level.chunk):
                self._add(level, index, level.encode(pixels[within(box, origin)]))

    def _add(self, level: Level, index: Shape, chunk: bytes) -> None:
        per_shard = level.per_shard or (1,) * len(index)
        unit, place = zip(*map(divmod, index, per_shard), strict=True)
        key = level.key(unit)
        self._waiting[key][place] = chunk
        remaining = (
            all - before for all, before in zip(counts(level.shape, level.chunk), times(unit, per_shard), strict=True)
        )
        if len(self._waiting[key]) == math.prod(map(min, per_shard, remaining)):
            self.stored[key] = self.ledger.store(key, level.pack(self._waiting.pop(key)))


def halved(pixels: np.ndarray) -> np.ndarray:
    """The next level of `(..., y, x, 3)`, laid out in memory as planes, like the chunks of OME-Zarr."""
    planes = np.moveaxis(pixels, -1, -3)
    half = np.stack([halve(planes[index][..., None])[..., 0] for index in np.ndindex(planes.shape[:-2])])
    return np.moveaxis(half.reshape(*planes.shape[:-2], *half.shape[-2:]), -3, -1)


def read(ledger: Ledger, level: Level, box: Box) -> np.ndarray:
    """What an earlier stage has written. Unlike Zarr, this takes no missing chunk for zeros."""
    *leading, height, width = extent(box)
    pixels = np.moveaxis(np.empty((*leading, level.channels, height, width), level.dtype), -3, -1)
    for unit, share in cells(box, level.unit):
        key = level.key(unit)
        data = ledger.folder.read(key)
        for index, wanted in cells(share, level.chunk):
            place = tuple(i % n for i, n in zip(index, counts(level.unit, level.chunk), strict=True))
            try:
                chunk = level.decode(level.unpack(data or b"", place))
            except Exception as error:  # each codec has errors of its own
                raise OutputError(f"{ledger.folder.name}/{key} is missing or damaged") from error
            pixels[within(wanted, corner(box))] = chunk[within(wanted, times(index, level.chunk))]
    return pixels
