"""Tiled TIFF: a page for each frame, or with `--pyramid` for each level. It is BigTIFF if it may outgrow 4 GiB."""

import io
import json
import logging
import math
from pathlib import Path

import numpy as np

from mcstream.errors import UsageError
from mcstream.grid import ceil_div
from mcstream.options import WritingOptions
from mcstream.record import reading
from mcstream.storage.spill import Spill
from mcstream.writers import display
from mcstream.writers.axes import letters
from mcstream.writers.files.format import Format
from mcstream.writers.files.tags import BIG, CLASSIC, CLASSIC_LIMIT, Tag, Tags, first_tags, longs, page_tags, shorts
from mcstream.writers.files.tiles import CODES, EncodedTiles, TileKey, Tiling
from mcstream.writers.output import Result

log = logging.getLogger(__name__)

TILE = 256
ONE_TILE = 1024  # a side up to this is a single tile, so that small frames are not padded by much
TILE_STEP = 32  # libtiff, in OpenCV and OpenSlide, refuses an uncompressed 8-bit tile unless it is whole KiB
WAITING_BYTES = 2**25  # of quarter tiles kept in memory until their siblings come


def notes(result: Result) -> dict[str, object]:
    """Return the JSON that every kind of TIFF holds: the record, and a mosaic's pattern."""
    if result.shape[-1] == 1 and result.source.pattern:
        return {"bayer_pattern": result.source.pattern, "mcstream": result.record}
    return {"mcstream": result.record}


class Tiff(Format[EncodedTiles]):
    title = "TIFF"
    compressions = tuple(CODES)
    encode: Tiling

    def __init__(self, path: Path, result: Result, options: WritingOptions) -> None:
        super().__init__(path, result, options)
        if options.chunks is not None and (options.chunks < 16 or options.chunks % 16):
            raise UsageError(f"{path}: --chunks must be a multiple of 16 for TIFF tiles, not {options.chunks}")
        self._is_slide = options.pyramid and self.title == Tiff.title
        tiling = self._tiling(options)
        self.encode = tiling
        self.alignment = tiling.tile
        self._pages = math.prod(result.shape[:-3])
        count = self._pages * sum(math.prod(tiling.grid(level)) for level in range(tiling.levels))
        tile_bytes = math.prod(tiling.tile) * result.shape[-1] * result.dtype.itemsize
        self.memory = 48 * count + 1024 * self._pages  # the index and the description, with their copies
        if tiling.levels > 1:
            self.memory += min(WAITING_BYTES, math.prod(result.shape) * result.dtype.itemsize) + 4 * tile_bytes
            self.memory += 2 * io.DEFAULT_BUFFER_SIZE  # of the output, and of the file in which quarters wait
        growth = {"none": 1, "lzw": 1.5}.get(self.compression, 1.01)  # of noise
        most_bytes = count * (tile_bytes * growth + 64) + self._pages * 512
        self._version = BIG if most_bytes > CLASSIC_LIMIT else CLASSIC

    def warn(self, name: str) -> None:
        display.warn_if_dark(name, self.result, has_window=False)
        is_plain_bytes = self.compression == "none" and self.result.dtype == np.uint8
        if is_plain_bytes and math.prod(self.encode.tile) % 1024:
            log.warning("OpenCV and OpenSlide will refuse the tiles of %s: give --chunks as a multiple of 32", name)
        is_rgb = self.result.shape[-1] == 3
        if self._is_slide and is_rgb and self.result.dtype != np.uint8:
            log.warning("OpenSlide reads only 8 bits: for it, write %s with --color srgb --dtype uint8", name)

    def start(self) -> None:
        self.file.append(self._version.header(0))
        grids = map(self.encode.grid, range(self.encode.levels))
        self._index = [np.zeros((self._pages, *grid, 2), np.uint64) for grid in grids]  # offset and size of each tile
        self._waiting = Spill(WAITING_BYTES, self.path.parent)

    def store(self, encoded: EncodedTiles) -> None:
        for key, data in encoded.done:
            self._store_tile(key, data)
        for key, quarter in encoded.quarters.items():
            for parent, data in self.encode.climb(key, quarter, self._waiting):
                self._store_tile(parent, data)

    def complete(self) -> None:
        self.file.append(bytes(self.file.size % 2))
        levels = [self._level_tags(level) for level in range(self.encode.levels)]
        first = 0
        for page in reversed(range(self._pages)):  # so that each directory knows where the next one lies
            full, *reduced = (tags | self._tile_tags(level, page) for level, tags in enumerate(levels))
            if page == 0:
                full |= first_tags(self.result, self._description())
            first = self._append_levels(full, reduced, first)
        self.file.write_at(0, self._version.header(first))

    @staticmethod
    def read_record(path: Path) -> object:
        import tifffile

        with tifffile.TiffFile(path) as file:
            text = (file.imagej_metadata or {})["Info"] if file.is_imagej else file.pages.first.description
        return reading.among(text)

    def _tiling(self, options: WritingOptions) -> Tiling:
        shape = self.result.shape[:-1]
        if not options.pyramid:
            height, width = shape[-2:]
            tile = (_tile_side(height, options.chunks), _tile_side(width, options.chunks))
            return Tiling(shape, tile, 1, self.compression)
        if (frames := math.prod(shape[:-2])) > 1:
            raise UsageError(
                f"{self.path}: the pages of --pyramid hold one frame, not {frames}. Write .ome.tif or numbered frames "
                f"({self.path.stem}_%05d.tif), or pick one with --frames 0:1"
            )
        return self._pyramid(options.chunks or TILE)

    def _pyramid(self, side: int) -> Tiling:
        """Return the tiling that halves the picture until one tile holds it."""
        longest = max(self.result.shape[-3:-1])
        side = min(side, _padded(longest))
        halvings = (ceil_div(longest, side) - 1).bit_length()
        return Tiling(self.result.shape[:-1], (side, side), 1 + halvings, self.compression)

    def _description(self) -> str:
        source = self.result.source
        times = {"times": source.times} if source.times else {}
        return json.dumps({**self._shaped(0), "axis_names": source.axes, **times, **notes(self.result)})

    def _shaped(self, level: int) -> dict[str, object]:
        """Return the shape and the axes, in the form from which tifffile restores them."""
        *leading, _, _, channels = map(int, self.result.shape)
        shape = [*leading, *self.encode.size(level)]
        axes = "".join(letters(self.result.source)) + "YX"
        if channels == 1:
            return {"shape": shape, "axes": axes}
        return {"shape": [*shape, channels], "axes": axes + "S"}

    def _append_levels(self, full: Tags, reduced: list[Tags], next_directory: int) -> int:
        """Append a frame's directories, and return where the first lies. The levels are further pages."""
        for level, tags in reversed(list(enumerate(reduced, 1))):
            description = json.dumps(self._shaped(level))
            next_directory = self._append(tags | {Tag.ImageDescription: description}, next_directory)
        return self._append(full, next_directory)

    def _append(self, tags: Tags, next_directory: int = 0) -> int:
        return self.file.append(self._version.directory(tags, self.file.size, next_directory))

    def _store_tile(self, key: TileKey, data: bytes | np.ndarray) -> None:
        offset = self.file.append(memoryview(data) if isinstance(data, bytes) else data.data)
        self._index[key.level][key.page, key.row, key.column] = (offset, len(data))

    def _level_tags(self, level: int) -> Tags:
        tags = page_tags(self.result, self.result.shape[-1], level)
        if self._is_slide:
            tags.pop(Tag.Orientation, None)  # OpenSlide would turn each tile by itself
        tags[Tag.Compression] = shorts(CODES[self.compression])
        height, width = self.encode.tile
        tags[Tag.TileLength] = longs(height)
        tags[Tag.TileWidth] = longs(width)
        if self.encode.predicts(self.result.dtype):
            tags[Tag.Predictor] = shorts(2)  # differences along each row
        return tags

    def _tile_tags(self, level: int, page: int) -> Tags:
        index = self._index[level][page]
        return {
            Tag.TileOffsets: self._version.offsets(index[..., 0]),
            Tag.TileByteCounts: self._version.offsets(index[..., 1]),
        }


def _tile_side(length: int, asked: int | None) -> int:
    """Return the side of the tiles along so many pixels, which is never much longer than they are."""
    usual = TILE if length > ONE_TILE else _padded(length)
    return min(asked or usual, _padded(length))


def _padded(length: int) -> int:
    return ceil_div(length, TILE_STEP) * TILE_STEP
