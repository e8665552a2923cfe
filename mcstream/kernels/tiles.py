"""A block as cache-sized tiles: their geometry, their scratch, and the way in and out of them.

A tile's site (0, 0) is red, whatever the pattern. Each stage computes every column of the tile, and the rows that
later stages need. Columns near the sides come out wrong, and the halo keeps them from the core.
"""

import threading
from typing import NamedTuple

import numpy as np

from mcstream.kernels.jit import formula, stage
from mcstream.kernels.plane import COLUMNS, ROW, SPAN, Plane, plane_at
from mcstream.kernels.raster import Raster, bytes_at, quantized, raster, read_span, write_woven

MAX_HALO = (COLUMNS - 2 * SPAN) // 2
PLANES = 8
MOSAIC, RED, GREEN, BLUE = range(4)  # the other planes are free for the stages

_TILE_ROWS = 48  # so that the planes of one stage fit a second-level cache; long rows suit its prefetcher

_scratch = threading.local()


class Block(NamedTuple):
    """One call of a kernel: `rgb` is filled from the part of `mosaic` that starts at (top, left)."""

    mosaic: Raster
    rgb: Raster
    top: int
    left: int
    red_row: int
    red_column: int
    halo: int
    tile_height: int  # of a tile's core
    tile_width: int
    scratch: int  # an address, as is `extra`
    plane_bytes: int
    extra: int


class Tile(NamedTuple):
    top: int  # of its site (0, 0), in the mosaic
    left: int
    y0: int  # its core is rows y0:y1 and columns x0:x1
    y1: int
    x0: int
    x1: int
    columns: int  # a multiple of SPAN
    scratch: int
    plane_bytes: int


def block(
    mosaic: np.ndarray,
    rgb: np.ndarray,
    corner: tuple[int, int],
    red: tuple[int, int],
    halo: int,
    extra: int = 0,
    core: tuple[int, int] | None = None,
) -> Block:
    """Check the shapes, and find this thread's scratch, with `extra` bytes of it for the kernel's own use.

    `core` is the most rows and columns in a tile's core, for a kernel that knows better than the default.
    """
    (height, width), (top, left) = rgb.shape[:2], corner
    inside = 0 <= top <= mosaic.shape[0] - height and 0 <= left <= mosaic.shape[1] - width
    if not (inside and rgb.shape[2:] == (3,) and mosaic.ndim == 2 and min(mosaic.shape) >= 2 and halo <= MAX_HALO):
        raise ValueError(f"{rgb.shape} at {corner} with a halo of {halo} does not fit a mosaic of {mosaic.shape}")
    margins = 2 * halo + 2  # the 2 lets a tile start on a red site
    most_rows, most_columns = core or default_core(halo)
    tile_height, tile_width = _evened(height, most_rows), min(most_columns, COLUMNS - margins)
    plane_bytes = (tile_height + margins + 1) * ROW
    scratch = _scratch_address(2 * ROW + PLANES * plane_bytes + extra + ROW) + 2 * ROW
    geometry = top, left, *red, halo, tile_height, tile_width
    return Block(raster(mosaic), raster(rgb), *geometry, scratch, plane_bytes, scratch + PLANES * plane_bytes)


def default_core(halo: int) -> tuple[int, int]:
    """Return the most rows and columns in a tile's core."""
    return max(_TILE_ROWS, 4 * halo), COLUMNS


def _evened(length: int, most: int) -> int:
    """Return the size of the fewest equal parts, none above `most`."""
    return -(-length // -(-length // most)) if length else 1


def _scratch_address(size: int) -> int:
    if len(getattr(_scratch, "bytes", ())) < size + 64:
        _scratch.bytes = np.zeros(size + 64, np.uint8)
    return -(-_scratch.bytes.ctypes.data // 64) * 64


@formula
def tile_count(block: Block) -> int:
    return -(-block.rgb.height // block.tile_height) * -(-block.rgb.width // block.tile_width)


@formula
def tile_at(block: Block, index: int) -> Tile:
    """Return a tile. They are numbered down each column, so that the rings of the sensor tone roll on."""
    down = -(-block.rgb.height // block.tile_height)
    y, x = index % down * block.tile_height, index // down * block.tile_width
    height, width = min(block.tile_height, block.rgb.height - y), min(block.tile_width, block.rgb.width - x)
    y, x = y + block.top, x + block.left
    y0 = block.halo + ((y - block.halo - block.red_row) & 1)
    x0 = block.halo + ((x - block.halo - block.red_column) & 1)
    columns = -(-(x0 + width + block.halo) // SPAN) * SPAN
    return Tile(y - y0, x - x0, y0, y0 + height, x0, x0 + width, columns, block.scratch, block.plane_bytes)


@formula
def plane(tile: Tile, index: int) -> Plane:
    return plane_at(tile.scratch + index * tile.plane_bytes)


@formula
def rows(tile: Tile, margin: int) -> range:
    """Return the core's rows, and `margin` more on either side."""
    return range(tile.y0 - margin, tile.y1 + margin)


@formula
def spans(tile: Tile) -> range:
    """Return the even column at which each vector starts."""
    return range(0, tile.columns, SPAN)


@formula
def _mirrored(index: int, length: int) -> int:
    """Reflect about the edge pixels, which keeps the Bayer phase."""
    while not 0 <= index < length:
        index = -index if index < 0 else 2 * (length - 1) - index
    return index


@stage
def gather(source: Raster, tile: Tile, target: Plane, margin: int) -> None:
    """Fill a plane from an array, mirrored at the array's edges."""
    for y in rows(tile, margin):
        read_row(source, tile, y, spans(tile), target, target, y)


@formula
def read_row(source: Raster, tile: Tile, y: int, starts: range, even: Plane, odd: Plane, into: int) -> None:
    """Copy the even and the odd columns of the tile's row y from an array to row `into` of two planes."""
    size, spare = source.size, tile.scratch - 2 * ROW
    row = source.address + _mirrored(tile.top + y, source.height) * source.row_stride
    for x in starts:
        first = tile.left + x
        address = row + first * size
        if not 0 <= first <= source.width - SPAN:
            address = spare
            for i in range(SPAN):
                _copy(row + _mirrored(first + i, source.width) * size, spare + i * size, size)
        even[into, x], odd[into, x + 1] = read_span(address, size)


@stage
def scatter(tile: Tile, block: Block) -> None:
    """Write the core of the red, green and blue planes to the block's result."""
    rgb, size = block.rgb, block.rgb.size
    red, green, blue = plane(tile, RED), plane(tile, GREEN), plane(tile, BLUE)
    interleaved = rgb.channel_stride == size
    step = 3 * size if interleaved else size
    spare, narrow = tile.scratch - 2 * ROW, tile.x1 - tile.x0 < SPAN
    for y in rows(tile, 0):
        row = rgb.address + (tile.top + y - block.top) * rgb.row_stride + (tile.left - block.left) * step
        for start in range(tile.x0, tile.x1, SPAN):
            # The last span steps back to end with the core; a core that is narrower goes through the spare row.
            x = start if narrow else min(start, tile.x1 - SPAN)
            target, stride = (spare, SPAN * size) if narrow else (row + x * step, rgb.channel_stride)
            r0, r1 = quantized(red[y, x], size), quantized(red[y, x + 1], size)
            g0, g1 = quantized(green[y, x], size), quantized(green[y, x + 1], size)
            b0, b1 = quantized(blue[y, x], size), quantized(blue[y, x + 1], size)
            if interleaved:
                write_woven(target, size, (r0, g0, b0, r1, g1, b1))
            else:
                write_woven(target, size, (r0, r1))
                write_woven(target + stride, size, (g0, g1))
                write_woven(target + 2 * stride, size, (b0, b1))
            if narrow:
                for channel in range(1 if interleaved else 3):
                    _copy(spare + channel * stride, row + x * step + channel * rgb.channel_stride, (tile.x1 - x) * step)


@formula
def _copy(source: int, target: int, count: int) -> None:
    for i in range(count):
        bytes_at(target)[i] = bytes_at(source)[i]
