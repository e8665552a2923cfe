"""Tiled TIFF, a page for each frame; BigTIFF when it may outgrow 4 GiB."""

import json
import math
import os
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from mcstream import __version__
from mcstream.errors import UsageError
from mcstream.options import Options
from mcstream.writers.files.ifd import Flavour, Tag, Value, longs, shorts
from mcstream.writers.files.single import SingleFile
from mcstream.writers.files.tiles import CODES, Place, Tiles, Tiling
from mcstream.writers.sink import Result

CLASSIC_LIMIT = 2**32 - 2**25
TILE = 256
ONE_TILE = 1024  # a side up to this is a single tile, so that small frames are not padded by much
LETTERS = {"time": "T", "frame": "T", "channel": "C"}


class TiffSink(SingleFile):
    title = "TIFF"
    compressions = tuple(CODES)
    encoder: Tiling

    def __init__(self, path: str | os.PathLike[str], result: Result, options: Options) -> None:
        super().__init__(path, result, options)
        if options.chunks is not None and (options.chunks < 16 or options.chunks % 16):
            raise UsageError(f"{path}: --chunks must be a multiple of 16 for TIFF tiles, not {options.chunks}")
        self.encoder = tiling = self._tiling(options.chunks)
        self.grain = tiling.tile
        self._pages = math.prod(result.shape[:-3])
        count = self._pages * sum(math.prod(tiling.grid(level)) for level in range(tiling.levels))
        self._tile_bytes = math.prod(tiling.tile) * 3 * result.dtype.itemsize
        self.memory = 48 * count + 1024 * len(result.source.times or ())  # the index, and its copies as it is written
        growth = {"none": 1, "lzw": 1.5}.get(self.compression, 1.01)  # of noise
        self._flavour = self._flavour_for(count * (self._tile_bytes * growth + 64) + self._pages * 512)

    def start(self) -> None:
        self.draft.append(self._flavour.header(0))
        grids = map(self.encoder.grid, range(self.encoder.levels))
        self._index = [np.zeros((self._pages, *grid, 2), np.uint64) for grid in grids]  # offset and size of each tile

    def store(self, payload: Tiles) -> None:
        for place, data in payload.done:
            self._store_tile(place, data)

    def complete(self) -> None:
        self.draft.append(b"\0" * (self.draft.size % 2))
        first = 0
        for page in reversed(range(self._pages)):  # so that each directory knows where the next one lies
            tags = self._tags(0, page)
            if reduced := [self._append(self._tags(level, page)) for level in range(1, self.encoder.levels)]:
                tags[Tag.SubIFDs] = self._flavour.offsets(reduced)
            if page == 0:
                tags |= {Tag.ImageDescription: self._description(), Tag.Software: f"mcstream {__version__}"}
            first = self._append(tags, following=first)
        self.draft.write_at(0, self._flavour.header(first))

    @staticmethod
    def read_record(path: Path) -> Any:
        return json.loads(description_of(path))["mcstream"]

    def _tiling(self, side: int | None) -> Tiling:
        shape = self.result.shape[:-1]
        height, width = (min(side or (n if n <= ONE_TILE else TILE), n) for n in shape[-2:])
        return Tiling(shape, (height + -height % 16, width + -width % 16), 1, self.compression)

    def _flavour_for(self, most_bytes: float) -> Flavour:
        return Flavour(big=most_bytes > CLASSIC_LIMIT)

    def _description(self) -> str:
        """In the form from which tifffile restores the shape and the axes."""
        source = self.result.source
        axes = "".join(map(axis_letter, source.axes[:-2])) + "YXS"
        known = {"shape": list(map(int, self.result.shape)), "axes": axes, "axis_names": source.axes}
        times = {"times": source.times} if source.times else {}
        return json.dumps({**known, **times, "mcstream": self.result.record})

    def _store_tile(self, place: Place, data: Any) -> None:
        self._index[place.level][place[1:]] = self.draft.append(data), len(data)

    def _append(self, tags: dict[Tag, Value], following: int = 0) -> int:
        return self.draft.append(self._flavour.directory(tags, self.draft.size, following))

    def _tags(self, level: int, page: int) -> dict[Tag, Value]:
        tiling, dtype, pixel_size = self.encoder, self.result.dtype, self.result.source.pixel_size
        height, width = tiling.size(level)
        down, across = (_per_centimetre(size * 2**level) for size in pixel_size) if pixel_size else [Fraction(1)] * 2
        tags: dict[Tag, Value] = {
            Tag.NewSubfileType: longs(level > 0),
            Tag.ImageWidth: longs(width),
            Tag.ImageLength: longs(height),
            Tag.BitsPerSample: shorts(*[8 * dtype.itemsize] * 3),
            Tag.Compression: shorts(CODES[self.compression]),
            Tag.Photometric: shorts(2),  # RGB
            Tag.SamplesPerPixel: shorts(3),
            Tag.XResolution: across,
            Tag.YResolution: down,
            Tag.PlanarConfiguration: shorts(1),  # interleaved
            Tag.ResolutionUnit: shorts(3 if pixel_size else 1),  # centimetres, or none
            Tag.TileWidth: longs(tiling.tile[1]),
            Tag.TileLength: longs(tiling.tile[0]),
            Tag.TileOffsets: self._flavour.offsets(self._index[level][page, ..., 0]),
            Tag.TileByteCounts: self._flavour.offsets(self._index[level][page, ..., 1]),
            Tag.SampleFormat: shorts(*["uif".index(dtype.kind) + 1] * 3),
        }
        if tiling.predicts(dtype):
            tags[Tag.Predictor] = shorts(2)
        return tags


def axis_letter(name: str) -> str:
    """The letter by which tifffile and OME know an axis; Q if they do not."""
    return name.upper() if len(name) == 1 and name in "tzcTZC" else LETTERS.get(name.lower(), "Q")


def description_of(path: Path) -> str:
    import tifffile

    with tifffile.TiffFile(path) as file:
        return file.pages.first.description


def _per_centimetre(micrometres: float) -> Fraction:
    """As near as two 32-bit numbers come."""
    most = 2**32 - 1
    pixels = min(1e4 / micrometres, most)
    return Fraction(pixels).limit_denominator(int(most / max(pixels, 1)))
