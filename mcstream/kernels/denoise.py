"""Non-local means (Buades, Coll and Morel, 2005) at several scales, each of which works on the result of the last.

Light is counted in electrons, so its square root has the same noise at every level. Patches are compared in those
roots, but the light itself is averaged, since a mean of roots would darken a faint sky. Brightness is averaged with
strict weights, and colour with lenient ones. Green counts twice, since twice as many photosites measure it.

A plane of a tile is one run of floats, row after row, so a neighbour is a fixed `shift` away. What wraps around the
ends of a row spoils only the margin.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mcstream.kernels.jit import formula, kernel, stage
from mcstream.kernels.plane import SPAN
from mcstream.kernels.raster import Raster, quantized, raster, read_span, write_woven
from mcstream.kernels.vector import LANES, Vector, broadcast, finite, floats, fma, load, maximum, sqrt, store

Pointer: TypeAlias = Any  # to floats, in compiled code only
Planes: TypeAlias = tuple[Pointer, Pointer, Pointer]


class Units(NamedTuple):
    """How counts become electrons: `(counts - zero) / gain`. Each is one number, or one for each colour."""

    zero: ArrayLike  # below black, by as much light as would have the read noise
    gain: ArrayLike
    black: ArrayLike


class Scale(NamedTuple):
    """One pass of non-local means."""

    radius: int  # of the disc that is searched, in steps
    step: int  # in pixels
    brightness: float  # what a difference of the roots of brightness counts for
    colour: float  # and one of colour
    middle: float  # what the middle of a patch counts for, where each of the other eight pixels has 1
    leniency: float  # how many times as far a patch may be for colour as for brightness
    own_brightness: float  # the weight of the pixel itself, where an equal neighbour has 1
    own_colour: float
    # What the neighbours' weights count for in the divisor, where a plain mean has 1. The less they count, the more
    # nearly one pixel gains what another loses, so that stars keep their flux.
    others_brightness: float
    others_colour: float


# What `python -m training.tune_denoise` found.
SCALES = (
    Scale(1, 1, 0.0512, 0.0448, 0.265, 1.96, 7.22, 0.37, 0.518, 1.75),
    Scale(2, 2, 0.24, 0.114, 0.494, 2.68, 2.57, 0.56, 0.784, 1.0),
    Scale(1, 6, 0.28, 0.284, 1.19, 2.15, 2.52, 0.869, 0.724, 0.954),
    Scale(1, 1, 0.2, 0.427, 2.58, 3.01, 5.95, 13.6, 1.25, 0.946),
)
PEDESTAL = 0.3  # electrons that are added before a root is taken, as in Anscombe's transform
REACH = sum(scale.radius * scale.step + 1 for scale in SCALES)

ROW = 9 * LANES  # an odd number of cache lines, so that rows fall in different sets
TILE_WIDTH, TILE_HEIGHT = ROW - 2 * REACH, 64
PLANE = (TILE_HEIGHT + 2 * REACH + 3) * ROW  # with spare rows for what wraps around
MOST_PAIRS = 10  # of opposite neighbours
LIGHT, RESULT, ROOTS, SQUARES, DISTANCES = 0, 3, 6, 9, 10  # the first plane of each
SCRATCH_FLOATS = (DISTANCES + MOST_PAIRS) * PLANE + LANES


def fill(
    out: np.ndarray,
    rgb: np.ndarray,
    corner: tuple[int, int],
    units: Units,
    scales: tuple[Scale, ...] = SCALES,
) -> None:
    """Fill `out` `(y, x, 3)` from the part of `rgb` at `corner`.

    `out` must pass `raster.fits`, and be at least `SPAN` wide.
    """
    if out.shape[1] < SPAN or not rgb.size:
        raise ValueError(f"a result of {out.shape} cannot be made from a picture of {rgb.shape}")
    planes = np.ascontiguousarray(np.moveaxis(rgb, -1, 0), np.float32)
    scratch = np.zeros(SCRATCH_FLOATS, np.float32)
    zero, gain, black = (np.full(3, each, np.float32) for each in units)
    unit = gain / np.array([1, 2, 1], np.float32)
    _denoise(planes, corner, raster(out), zero, unit, (black - zero) / unit, scales, scratch)


@kernel
def _denoise(
    rgb: np.ndarray,
    corner: tuple[int, int],
    out: Raster,
    zero: np.ndarray,
    unit: np.ndarray,
    dark: np.ndarray,
    scales: tuple[Scale, ...],
    scratch: np.ndarray,
) -> None:
    """A colour's light is `(counts - zero) / unit`, of which `dark` is there in darkness too."""
    address = scratch.ctypes.data + -scratch.ctypes.data % (4 * LANES)
    for y in range(0, out.height, TILE_HEIGHT):
        for start in range(0, out.width, TILE_WIDTH):
            x = min(start, out.width - SPAN)
            top, left = corner[0] + y - REACH, corner[1] + x - REACH
            rows = min(TILE_HEIGHT, out.height - y) + 2 * REACH
            light, result = LIGHT, RESULT
            for colour in range(3):
                _gather(rgb[colour], top, left, rows, zero[colour], unit[colour], _plane(address, light + colour))
            first, last = 0, rows * ROW
            for scale in scales:
                source, target = _planes(address, light), _planes(address, result)
                first, last = _non_local_means(source, target, first, last, scale, dark, address)
                light, result = result, light
            _scatter(_start(address, light), zero, unit, out, y, x)


@formula
def _start(address: int, index: int) -> int:
    return address + 4 * (index * PLANE + ROW)


@formula
def _plane(address: int, index: int) -> Pointer:
    return floats(_start(address, index))


@formula
def _planes(address: int, first: int) -> Planes:
    return _plane(address, first), _plane(address, first + 1), _plane(address, first + 2)


@formula
def _mirrored(index: int, length: int) -> int:
    period = max(2 * length - 2, 1)
    return min(index % period, -index % period)


@stage
def _gather(counts: np.ndarray, top: int, left: int, rows: int, zero: float, unit: float, light: Pointer) -> None:
    """Fill a plane with the light of one colour, mirrored at the picture's edges."""
    height, width = counts.shape
    for y in range(rows):
        row = floats(counts[_mirrored(top + y, height)].ctypes.data)
        for x in range(0, ROW, LANES):
            at = y * ROW + x
            if 0 <= left + x <= width - LANES:
                store(light, at, load(row, left + x))
            else:
                for lane in range(LANES):
                    light[at + lane] = row[_mirrored(left + x + lane, width)]
            store(light, at, (load(light, at) - zero) / unit)


@stage
def _scatter(light: int, zero: np.ndarray, unit: np.ndarray, out: Raster, top: int, left: int) -> None:
    """Write as counts the core of the three planes that start at the address `light`."""
    size = out.size
    width = min(TILE_WIDTH, out.width - left)
    for y in range(min(TILE_HEIGHT, out.height - top)):
        row = out.address + (top + y) * out.row_stride
        for start in range(0, width, SPAN):
            x = min(start, width - SPAN)  # the last span steps back to end with the core
            source = light + 4 * ((y + REACH) * ROW + REACH + x)
            r0, r1 = _counts(source, zero[0], unit[0], size)
            g0, g1 = _counts(source + 4 * PLANE, zero[1], unit[1], size)
            b0, b1 = _counts(source + 8 * PLANE, zero[2], unit[2], size)
            if out.channel_stride == size:
                write_woven(row + 3 * size * (left + x), size, (r0, g0, b0, r1, g1, b1))
            else:
                write_woven(row + size * (left + x), size, (r0, r1))
                write_woven(row + size * (left + x) + out.channel_stride, size, (g0, g1))
                write_woven(row + size * (left + x) + 2 * out.channel_stride, size, (b0, b1))


@formula
def _counts(address: int, zero: float, unit: float, size: int) -> tuple[Vector, Vector]:
    even, odd = read_span(address, 4)
    return quantized(even * unit + zero, size), quantized(odd * unit + zero, size)


@stage
def _non_local_means(
    light: Planes, result: Planes, first: int, last: int, scale: Scale, dark: np.ndarray, address: int
) -> tuple[int, int]:
    """Run one pass on the rows from `first` to `last`, and return the part of them that comes out right."""
    shifts = _shifts(scale)
    search = scale.radius * scale.step * ROW
    roots, squares = _planes(address, ROOTS), _plane(address, SQUARES)
    _take_roots(light, roots, first, last, scale)
    first, last = first + search + ROW, last - search - ROW
    for pair, shift in enumerate(shifts):
        # A pixel's distance to the neighbour behind it is that neighbour's distance to the one ahead.
        start = first - shift // LANES * LANES - LANES
        _square_differences(roots, shift, squares, start - ROW, last + ROW)
        _sum_patches(squares, scale.middle, _plane(address, DISTANCES + pair), start, last)
    _average(light, _plane(address, DISTANCES), shifts, scale, dark, result, first, last)
    return first, last


@stage
def _shifts(scale: Scale) -> np.ndarray:
    """Return the shifts to one of each two opposite neighbours in the disc."""
    side = range(-scale.radius, scale.radius + 1)
    disc = [y * ROW + x for y in side for x in side if y * y + x * x <= scale.radius**2 + 1]
    return scale.step * np.array([shift for shift in disc if shift > 0])


@stage
def _take_roots(light: Planes, roots: Planes, first: int, last: int, scale: Scale) -> None:
    """Fill the roots of brightness and of two opponent colours. The latter are about 0 on a typical sensor's grey."""
    for at in range(first, last, LANES):
        red, green, blue = _colours(light, at)
        total = red + green + blue
        store(roots[0], at, 2.0 * _root(0.25 * total) * scale.brightness)
        red, green, blue = _root(red), _root(0.5 * green), _root(blue)
        store(roots[1], at, (red - 0.87 * blue) * scale.colour)
        store(roots[2], at, (green - 0.69 * (red + blue)) * scale.colour)


@stage
def _square_differences(roots: Planes, shift: int, squares: Pointer, first: int, last: int) -> None:
    for at in range(first, last, LANES):
        a, b, c = _differences(roots, at, at + shift)
        store(squares, at, fma(a, a, fma(b, b, c * c)))


@stage
def _sum_patches(squares: Pointer, middle: float, distances: Pointer, first: int, last: int) -> None:
    for at in range(first, last, LANES):
        above = load(squares, at - ROW - 1) + load(squares, at - ROW) + load(squares, at - ROW + 1)
        below = load(squares, at + ROW - 1) + load(squares, at + ROW) + load(squares, at + ROW + 1)
        beside = load(squares, at - 1) + load(squares, at + 1)
        store(distances, at, fma(load(squares, at), middle, above + below + beside))


@stage
def _average(
    light: Planes,
    distances: Pointer,
    shifts: np.ndarray,
    scale: Scale,
    dark: np.ndarray,
    result: Planes,
    first: int,
    last: int,
) -> None:
    """Move each pixel by the weighted mean of its differences from its neighbours."""
    for at in range(first, last, LANES):
        strict_sum, lenient_sum = broadcast(scale.own_brightness), broadcast(scale.own_colour)
        to_total = to_red = to_green = to_blue = broadcast(0.0)
        for pair in range(len(shifts)):
            ahead, behind = at + shifts[pair], at - shifts[pair]
            for neighbour, distance_at in (ahead, at), (behind, behind):
                distance = load(distances, pair * PLANE + distance_at)
                strict, lenient = _weight(distance), _weight(distance * (1 / scale.leniency))
                red, green, blue = _differences(light, at, neighbour)
                red, green, blue = finite(red), finite(green), finite(blue)
                strict_sum = fma(strict, scale.others_brightness, strict_sum)
                lenient_sum = fma(lenient, scale.others_colour, lenient_sum)
                to_total = fma(strict, red + green + blue, to_total)
                to_red, to_green = fma(lenient, red, to_red), fma(lenient, green, to_green)
                to_blue = fma(lenient, blue, to_blue)
        to_red, to_green, to_blue = to_red / lenient_sum, to_green / lenient_sum, to_blue / lenient_sum
        red, green, blue = _colours(light, at)
        red, green, blue = red + to_red, green + to_green, blue + to_blue
        # The lenient weights took detail out of the brightness. Each colour gets its share of that back.
        detail = to_total / strict_sum - (to_red + to_green + to_blue)
        of_red, of_green, of_blue = _share(red - dark[0]), _share(green - dark[1]), _share(blue - dark[2])
        detail /= of_red + of_green + of_blue
        store(result[0], at, fma(detail, of_red, red))
        store(result[1], at, fma(detail, of_green, green))
        store(result[2], at, fma(detail, of_blue, blue))


@formula
def _colours(planes: Planes, at: int) -> tuple[Vector, Vector, Vector]:
    return load(planes[0], at), load(planes[1], at), load(planes[2], at)


@formula
def _differences(planes: Planes, at: int, neighbour: int) -> tuple[Vector, Vector, Vector]:
    here, there = _colours(planes, at), _colours(planes, neighbour)
    return there[0] - here[0], there[1] - here[1], there[2] - here[2]


@formula
def _root(light: Vector) -> Vector:
    """Return the root of light above 0. It goes on falling below that, so that what lies there is still told apart."""
    return (light + PEDESTAL) / sqrt(abs(light) + PEDESTAL)


@formula
def _share(light: Vector) -> Vector:
    return maximum(finite(light), 0.0) + PEDESTAL


@formula
def _weight(distance: Vector) -> Vector:
    """Return a bell that ends at a distance of 1. NaN gives 0, so that a hole in the picture does not spread."""
    near = maximum(1.0 - distance, 0.0)
    return (near * near) * (near * near)
