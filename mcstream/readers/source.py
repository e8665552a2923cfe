"""What every input becomes: lazy pixels, and what is known of the sensor."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mcstream.readers.metadata import Metadata

if TYPE_CHECKING:
    import dask.array as da

CHUNK = 2**22  # samples to which the chunks of `Source.mosaic` grow, by whole pieces


class Pixels(Protocol):
    """A mosaic `(..., y, x)` that is read by region. It pickles small, and any thread or worker may read it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype:
        """In this machine's byte order."""

    @property
    def piece(self) -> tuple[int, ...]:
        """The shape of the least that a read must decode: a chunk, a tile, a strip; all ones for plain samples."""

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        """One slice of step 1 per axis. Raises `InputError`, naming the place, where the file is unreadable."""


@dataclass(frozen=True)
class Source:
    """An opened input.

    A format's reader returns the array as stored: "s" names an axis of colour samples and "" an axis of unknown
    meaning. `open_source` makes a mosaic of that.
    """

    name: str  # absolute path or URL, without credentials
    format: str
    pixels: Pixels
    axes: tuple[str, ...]  # a name per axis, ending in "y", "x"
    fingerprint: str = ""  # changes when the stored data does; complete only once `identify` is None
    files: tuple[str, ...] = ()  # the local files and folders that it reads
    pattern: str | None = None
    pattern_origin: str | None = None
    black_level: tuple[float, float, float, float] | None = None  # of the top-left cell, row by row
    white_level: float | None = None
    white_balance: tuple[float, float, float] | None = None  # gains for R, G, B
    color_matrix: tuple[tuple[float, ...], ...] | None = None  # XYZ to camera, as near D65 as the file has
    pixel_size: tuple[float, float] | None = None  # y, x in micrometres
    times: tuple[str, ...] | None = None  # ISO 8601, one per frame
    bottom_up: bool = False  # the first stored row is the picture's lowest
    header: Mapping[str, Any] = field(default_factory=dict)  # a format's own metadata, under that format's name
    origin: tuple[int, int] = (0, 0)  # of a region, in the whole frame
    layout: str = ""  # how the samples are stored, in words
    bits: int | None = None  # the depth that a header or a flag states, where it may be wrong
    metadata: Metadata = field(default_factory=Metadata)
    identify: Callable[[], str] | None = None  # gives the start of the fingerprint; it reads data, so only a job asks

    @property
    def mosaic(self) -> da.Array:
        """The samples as a Dask array."""
        import dask.array as da

        pixels = self.pixels
        chunks = list(map(min, pixels.piece, pixels.shape))
        for axes in ((-1, -2), *((axis,) for axis in reversed(range(len(chunks) - 2)))):
            while math.prod(chunks) < CHUNK and (short := [a for a in axes if chunks[a] < pixels.shape[a]]):
                axis = min(short, key=chunks.__getitem__)
                chunks[axis] = min(2 * chunks[axis], pixels.shape[axis])
        meta = np.empty((0,) * len(pixels.shape), pixels.dtype)
        return da.from_array(pixels, chunks=tuple(chunks), name=False, fancy=False, meta=meta)
