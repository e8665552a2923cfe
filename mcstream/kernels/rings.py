"""Where the sensor tone keeps its rows: a ring for each quantity, which rolls down a column of tiles.

A ring holds one row for each row of 2x2 cells, laid out as a row of a plane, and a span wider than the tile on either
side. Its even columns belong to the cells' red sites, and its odd ones to their blue sites or to a second quantity.
"""

from typing import NamedTuple

from mcstream.kernels.jit import formula
from mcstream.kernels.plane import ROW, SPAN, Plane, plane_at
from mcstream.kernels.tiles import Tile

# A short ring is its first row and its length. It lasts only until the next step has read it.
_LENGTHS = 6, 6, 3, 5, 3, 2, 3, 3, 3, 9, 9, 9, 2, 2, 2, 2
(
    UPPER,  # the cell's red row, less black
    LOWER,  # its blue row
    NOISE,  # and the level of green
    MEAN_NOISE,
    ROUGH_ROOT,
    GREEN_SLOPES,  # at the green sites of the red row, and of the blue row
    SLOPES,
    VALUES,
    GREENS,  # green's slope, and its value, at red sites
    SMOOTH_SLOPES,
    SMOOTH_VALUES,
    SMOOTH_GREENS,
    HALFWAY,  # between the two passes of a filter; it does not roll
    MEAN_SLOPES,
    MEAN_VALUES,
    MEAN_GREENS,
) = ((sum(_LENGTHS[:index]), length) for index, length in enumerate(_LENGTHS))
_SHORT_ROWS = sum(_LENGTHS)

# The long rings last as long as a tile. A row of cells is a plane with these rows; 0 and 1 are its compressed samples.
FIELDS = 5
CONTRAST, OFFSET, ROOT = 2, 3, 4  # k; o; and sqrt(f), with the trust in its odd columns


class Tone(NamedTuple):
    """What a kernel needs to know of the tone."""

    is_sensor: bool
    black: tuple[float, float, float, float]  # of red, the green in its row, the other green, and blue
    address: int  # of the rings
    length: int  # of the long ones


def ring_bytes(length: int) -> int:
    """Return the size of all the rings, with a row of slack before them."""
    return (1 + _SHORT_ROWS + FIELDS * length) * ROW


@formula
def short(tone: Tone, ring: tuple[int, int], row: int) -> Plane:
    """Return one row of a short ring, whose columns count as the tile's do."""
    return plane_at(tone.address + (1 + ring[0] + row % ring[1]) * ROW + 2 * SPAN)


@formula
def cells(tone: Tone, row: int) -> Plane:
    """Return the fields of one row of cells."""
    return plane_at(tone.address + (1 + _SHORT_ROWS + row % tone.length * FIELDS) * ROW + 2 * SPAN)


@formula
def cell_row(tile: Tile, y: int) -> int:
    """Return the row of cells that holds a tile's row y. All tiles of a block count them alike."""
    return (tile.top >> 1) + (y >> 1)


@formula
def wide_spans(tile: Tile) -> range:
    """Return the even column at which each vector of a ring starts."""
    return range(-SPAN, tile.columns + SPAN, SPAN)
