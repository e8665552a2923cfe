"""Reading the input for one window after another, with each of its pieces decoded as seldom as can be."""

import threading
from collections.abc import Callable
from itertools import product
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from mcstream.grid import Box, Shape, common, corner, extent, within
from mcstream.readers.source import Pixels


class Tiles:
    """A tile lives while a running window or the latest one needs it. So a window finds the tiles that it shares with
    the one before, and the plan knows the most that is ever held. A pickled copy starts empty."""

    def __init__(self, pixels: Pixels, tile: Shape) -> None:
        self.pixels, self.tile = pixels, tile
        self._living: WeakValueDictionary[tuple[Shape, Shape], _Tile] = WeakValueDictionary()
        self._latest: list[_Tile] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Tiles, (self.pixels, self.tile)

    def window(self, box: Box) -> Callable[[Box], np.ndarray]:
        """What gives the samples of any box within `box`: a view, where one tile has them all."""
        boxes = product(*map(_spans, box, self.tile, self.pixels.shape))
        with self._lock:
            self._latest = tiles = [self._living.setdefault((corner(b), extent(b)), _Tile(b)) for b in boxes]
        for wait in (False, True):  # first those that no other thread is busy with
            for tile in tiles:
                tile.load(self.pixels, wait)
        return lambda wanted: _assembled(tiles, wanted)


class _Tile:
    samples: np.ndarray

    def __init__(self, box: Box) -> None:
        self.box, self._lock = box, threading.Lock()

    def load(self, pixels: Pixels, wait: bool) -> None:
        if self._lock.acquire(wait):
            try:
                if not hasattr(self, "samples"):
                    self.samples = pixels[self.box]
            finally:
                self._lock.release()


def _spans(side: slice, step: int, length: int) -> list[slice]:
    if not step:
        return [side]
    return [slice(start, min(start + step, length)) for start in range(side.start // step * step, side.stop, step)]


def _assembled(tiles: list[_Tile], box: Box) -> np.ndarray:
    samples = None
    for tile in tiles:
        if not (share := common(tile.box, box)):
            continue
        found = tile.samples[within(share, corner(tile.box))]
        if share == box:
            return found
        if samples is None:
            samples = np.empty(extent(box), found.dtype)
        samples[within(share, corner(box))] = found
    assert samples is not None
    return samples
