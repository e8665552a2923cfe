"""The sensor tone: a local change of variables that makes a sensor's counts look balanced and gamma-encoded.

1. Compress the counts m, less black, to x = sign(m) (sqrt(|m| + f) - sqrt(f)). The floor f is near 0, but far above
   the noise where noise rivals the light, since noise that passes through a curve shifts the mean.
2. Match red and blue to green, as (x - o) / k, where k is the ratio of their local contrasts and o evens their means.

`enter` does this before a method's stages, and `leave` undoes it after them. Every window is symmetric about a site.
"""

from mcstream.kernels import rings
from mcstream.kernels.jit import formula, stage
from mcstream.kernels.plane import SPAN, Plane
from mcstream.kernels.raster import Raster
from mcstream.kernels.rings import CONTRAST, OFFSET, ROOT, Tone, cell_row, cells, short, wide_spans
from mcstream.kernels.tiles import BLUE, GREEN, MOSAIC, RED, Block, Tile, gather, plane, read_row, rows, spans
from mcstream.kernels.vector import TINY, Vector, copysign, finite, fma, maximum, minimum, sqrt

REACH = 24  # 10 for the floor, and 14 for the contrast
AHEAD = REACH // 2  # rows of cells that are read before a row's contrast is known

NOISY = 0.35  # the ratio of noise to light at which the floor stops rising; below it, it goes as the fourth power
HIGHEST = 30.0  # the floor there, in units of the noise
BELOW_BLACK = 8.0  # the noise that a count below black stands for, since no light is negative
UNEVEN = 2.0  # what the range of the light nearby counts for, since a faint sky is even and texture is not
# The bounds of t = (k - 1) / (k + 1), so k lies between 1/5 and 5/3. More would magnify green's noise where it clips.
WEAKEST, STRONGEST = -2 / 3, 1 / 4
EVEN = 0.03  # a t well below this counts as 0, which leaves balanced pictures alone

_CROSS = 0.7  # from |N + S - W - E| to about the deviation of a sample
_TO_MEAN = 1 / 68**2  # from the two filters of `_match`


@stage
def enter(block: Block, tile: Tile, tone: Tone, margin: int) -> None:
    """Fill the mosaic plane in the tone's space. The tiles of a column must come in order, from the top."""
    mosaic = plane(tile, MOSAIC)
    if not tone.is_sensor:
        gather(block.mosaic, tile, mosaic, margin)
        return
    is_first = tile.top + tile.y0 == block.top
    start = cell_row(tile, tile.y0 - margin) - AHEAD if is_first else cell_row(tile, tile.y0 + margin - 1) + AHEAD + 1
    for row in range(start, cell_row(tile, tile.y1 + margin - 1) + AHEAD + 1):
        _read(block.mosaic, tile, tone, row)
        _find_floor(tile, tone, row)
        _compress(tile, tone, row - 5)
        _match(tile, tone, row - 6)
    for y in rows(tile, margin):
        here, odd = cells(tone, cell_row(tile, y)), y & 1
        for x in spans(tile):
            c, g = x + odd, x + 1 - odd
            mosaic[y, c], mosaic[y, g] = (here[odd, c] - here[OFFSET, c]) / here[CONTRAST, c], here[odd, g]


@stage
def enter_green(tile: Tile, tone: Tone, margin: int) -> None:
    """Compress the estimates in the green plane, which are in counts."""
    green, black = plane(tile, GREEN), 0.5 * (tone.black[1] + tone.black[2])
    for y in rows(tile, margin):
        here, below = cells(tone, cell_row(tile, y)), cells(tone, cell_row(tile, y) + 1)
        for x in spans(tile):
            roots = from_red(here, below, ROOT, x)
            green[y, x + (y & 1)] = _compressed(green[y, x + (y & 1)] - black, roots[3] if y & 1 else roots[0])


@stage
def leave(block: Block, tile: Tile, tone: Tone) -> None:
    """Turn the core of the red, green and blue planes back into counts. Measured samples are read anew."""
    if not tone.is_sensor:
        return
    red, green, blue = plane(tile, RED), plane(tile, GREEN), plane(tile, BLUE)
    black_r, black_g, black_b = tone.black[0], 0.5 * (tone.black[1] + tone.black[2]), tone.black[3]
    for y in range(tile.y0 & ~1, tile.y1, 2):
        row = cell_row(tile, y)
        above, here, below = cells(tone, row - 1), cells(tone, row), cells(tone, row + 1)
        for x in spans(tile):
            r = from_red(here, below, ROOT, x)
            green[y, x] = _expanded(green[y, x], r[0], black_g)
            green[y + 1, x + 1] = _expanded(green[y + 1, x + 1], r[3], black_g)
            k, o = from_red(here, below, CONTRAST, x), from_red(here, below, OFFSET, x)
            red[y, x + 1] = _expanded(fma(red[y, x + 1], k[1], o[1]), r[1], black_r)
            red[y + 1, x] = _expanded(fma(red[y + 1, x], k[2], o[2]), r[2], black_r)
            red[y + 1, x + 1] = _expanded(fma(red[y + 1, x + 1], k[3], o[3]), r[3], black_r)
            k, o = from_blue(above, here, CONTRAST, x), from_blue(above, here, OFFSET, x)
            blue[y, x] = _expanded(fma(blue[y, x], k[0], o[0]), r[0], black_b)
            blue[y, x + 1] = _expanded(fma(blue[y, x + 1], k[1], o[1]), r[1], black_b)
            blue[y + 1, x] = _expanded(fma(blue[y + 1, x], k[2], o[2]), r[2], black_b)
        read_row(block.mosaic, tile, y, spans(tile), red, green, y)
        read_row(block.mosaic, tile, y + 1, spans(tile), green, blue, y + 1)


@formula
def _compressed(counts: Vector, root: Vector) -> Vector:
    return copysign(sqrt(fma(root, root, abs(counts))) - root, counts)


@formula
def _expanded(value: Vector, root: Vector, black: float) -> Vector:
    return fma(value, fma(root, 2.0, abs(value)), black)


@formula
def from_red(here: Plane, below: Plane, field: int, x: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Interpolate a field from the red sites to the four sites of a cell."""
    own, under = here[field, x], below[field, x]
    beside = 0.5 * (own + here[field, x + 2])
    return own, beside, 0.5 * (own + under), fma(under + below[field, x + 2], 0.25, 0.5 * beside)


@formula
def from_blue(above: Plane, here: Plane, field: int, x: int) -> tuple[Vector, Vector, Vector]:
    """Interpolate a field from the blue sites to the other three sites of a cell."""
    own, over = here[field, x + 1], above[field, x + 1]
    beside = 0.5 * (own + here[field, x - 1])
    return fma(over + above[field, x - 1], 0.25, 0.5 * beside), 0.5 * (own + over), beside


@stage
def _read(source: Raster, tile: Tile, tone: Tone, row: int) -> None:
    """Read a row of cells, less black."""
    for odd in range(2):
        target = short(tone, rings.LOWER if odd else rings.UPPER, row)
        read_row(source, tile, 2 * (row - cell_row(tile, 0)) + odd, wide_spans(tile), target, target, 0)
        left, right = tone.black[2 * odd], tone.black[2 * odd + 1]
        if left or right:
            for x in wide_spans(tile):
                target[0, x], target[0, x + 1] = target[0, x] - left, target[0, x + 1] - right


@stage
def _find_floor(tile: Tile, tone: Tone, row: int) -> None:
    """Take in a row of cells, and find sqrt(f) four rows above it. A NaN counts as 0, so that it does not spread."""
    above, upper, lower = (
        short(tone, rings.LOWER, row - 1),
        short(tone, rings.UPPER, row),
        short(tone, rings.LOWER, row),
    )
    noise = short(tone, rings.NOISE, row)
    for x in wide_spans(tile):
        down, along = above[0, x] + lower[0, x], upper[0, x - 1] + upper[0, x + 1]
        corners = minimum(minimum(above[0, x - 1], above[0, x + 1]), minimum(lower[0, x - 1], lower[0, x + 1]))
        lowest = minimum(minimum(corners, upper[0, x]), 0.0)
        noise[0, x] = finite(fma(lowest, -BELOW_BLACK / _CROSS, abs(down - along)))
        noise[0, x + 1] = finite(down + along)
    _three_by_three(tile, tone, rings.NOISE, row - 1, 1.0, short(tone, rings.MEAN_NOISE, row - 1), 0, 2)

    # The least noise nearby against the most light, since stars and edges are not noise.
    a, b, c = _three_rows(tone, rings.MEAN_NOISE, row - 3, 2)
    halfway, rough = short(tone, rings.HALFWAY, 0), short(tone, rings.ROUGH_ROOT, row - 3)
    for x in wide_spans(tile):
        p, q, r = abs(a[0, x + 1]), abs(b[0, x + 1]), abs(c[0, x + 1])
        halfway[0, x], halfway[0, x + 1] = _least(a[0, x], b[0, x], c[0, x]), _most(p, q, r)
        halfway[1, x + 1] = _least(p, q, r)
    for x in wide_spans(tile):
        least = _least(halfway[0, x - 4], halfway[0, x], halfway[0, x + 4]) * (_CROSS / 9)
        most = _most(halfway[0, x - 3], halfway[0, x + 1], halfway[0, x + 5])
        light = fma(most - _least(halfway[1, x - 3], halfway[1, x + 1], halfway[1, x + 5]), UNEVEN, most)
        share = minimum(least / fma(light, NOISY / 36, TINY), 1.0)
        rough[0, x] = sqrt(least) * (share * share) * (HIGHEST**0.5 / 9)
    _three_by_three(tile, tone, rings.ROUGH_ROOT, row - 4, 1.0, cells(tone, row - 4), ROOT, 1)


@formula
def _least(a: Vector, b: Vector, c: Vector) -> Vector:
    return minimum(minimum(a, b), c)


@formula
def _most(a: Vector, b: Vector, c: Vector) -> Vector:
    return maximum(maximum(a, b), c)


@stage
def _compress(tile: Tile, tone: Tone, row: int) -> None:
    upper, lower = short(tone, rings.UPPER, row), short(tone, rings.LOWER, row)
    here, below = cells(tone, row), cells(tone, row + 1)
    for x in wide_spans(tile):
        r = from_red(here, below, ROOT, x)
        here[0, x], here[0, x + 1] = _compressed(upper[0, x], r[0]), _compressed(upper[0, x + 1], r[1])
        here[1, x], here[1, x + 1] = _compressed(lower[0, x], r[2]), _compressed(lower[0, x + 1], r[3])


@stage
def _match(tile: Tile, tone: Tone, row: int) -> None:
    """Take in a row of compressed cells, and find k and o six rows above it."""
    _measure(tile, tone, row)
    _blur(tile, tone, rings.SLOPES, rings.SMOOTH_SLOPES, rings.MEAN_SLOPES, row)
    _blur(tile, tone, rings.VALUES, rings.SMOOTH_VALUES, rings.MEAN_VALUES, row)
    _blur(tile, tone, rings.GREENS, rings.SMOOTH_GREENS, rings.MEAN_GREENS, row)
    slopes, values = short(tone, rings.MEAN_SLOPES, row - 6), short(tone, rings.MEAN_VALUES, row - 6)
    greens, below = short(tone, rings.MEAN_GREENS, row - 6), short(tone, rings.MEAN_GREENS, row - 5)
    here = cells(tone, row - 6)
    for x in spans(tile):
        slope, value = from_red(greens, below, 0, x), from_red(greens, below, 0, x + 1)
        red, blue = _contrast(slopes[0, x], slope[0]), _contrast(slopes[0, x + 1], slope[3])
        here[CONTRAST, x], here[OFFSET, x] = red, fma(-red, value[0], values[0, x]) * _TO_MEAN
        here[CONTRAST, x + 1], here[OFFSET, x + 1] = blue, fma(-blue, value[3], values[0, x + 1]) * _TO_MEAN
        # The trust in a network falls to 0 where the floor is above the light, since it would bias a faint sky.
        light, floor = value[0] * _TO_MEAN, here[ROOT, x]
        here[ROOT, x + 1] = light * light / fma(light, light, fma(floor * 0.25, floor, TINY))


@formula
def _measure(tile: Tile, tone: Tone, row: int) -> None:
    """Store each colour's slope and value. Green's are those of the four sites around a red one."""
    above, here, below = cells(tone, row - 1), cells(tone, row), cells(tone, row + 1)
    slopes, values, greens = (
        short(tone, rings.SLOPES, row),
        short(tone, rings.VALUES, row),
        short(tone, rings.GREENS, row),
    )
    own, over = short(tone, rings.GREEN_SLOPES, row), short(tone, rings.GREEN_SLOPES, row - 1)
    for x in wide_spans(tile):
        slopes[0, x], own[0, x + 1] = _slope(above, here, below, 0, x), _slope(above, here, below, 0, x + 1)
        own[0, x], slopes[0, x + 1] = _slope(above, here, below, 1, x), _slope(above, here, below, 1, x + 1)
        values[0, x], values[0, x + 1] = finite(here[0, x]), finite(here[1, x + 1])
    for x in wide_spans(tile):
        greens[0, x] = 0.25 * ((over[0, x] + own[0, x]) + (own[0, x - 1] + own[0, x + 1]))
        greens[0, x + 1] = 0.25 * finite((above[1, x] + here[1, x]) + (here[0, x - 1] + here[0, x + 1]))


@formula
def _slope(above: Plane, here: Plane, below: Plane, y: int, x: int) -> Vector:
    """Central differences sum in proportion to a small star's flux; those to each neighbour do not."""
    return finite(abs(here[y, x + 2] - here[y, x - 2]) + abs(below[y, x] - above[y, x]))


@formula
def _contrast(own: Vector, green: Vector) -> Vector:
    """Return k = (1 + u) / (1 - u), where u = t^3 / (t^2 + EVEN^2)."""
    t = maximum(minimum((own - green) / (own + green + TINY), STRONGEST), WEAKEST)
    square, cube = fma(t, t, EVEN**2), t * t * t
    return (square + cube) / (square - cube)


@formula
def _three_rows(tone: Tone, ring: tuple[int, int], row: int, step: int) -> tuple[Plane, Plane, Plane]:
    return short(tone, ring, row - step), short(tone, ring, row), short(tone, ring, row + step)


@formula
def _three_by_three(
    tile: Tile, tone: Tone, ring: tuple[int, int], row: int, middle: float, target: Plane, field: int, parities: int
) -> None:
    """Filter a row of a ring with [1, middle, 1] both ways."""
    (a, b, c), halfway = _three_rows(tone, ring, row, 1), short(tone, rings.HALFWAY, 0)
    for span in wide_spans(tile):
        for parity in range(parities):
            x = span + parity
            halfway[0, x] = fma(b[0, x], middle, a[0, x] + c[0, x])
    for span in wide_spans(tile):
        for parity in range(parities):
            x = span + parity
            target[field, x] = fma(halfway[0, x], middle, halfway[0, x - 2] + halfway[0, x + 2])


@formula
def _blur(
    tile: Tile, tone: Tone, ring: tuple[int, int], smooth: tuple[int, int], mean: tuple[int, int], row: int
) -> None:
    """Filter with [1 2 1] and then [2 0 4 0 5 0 4 0 2] both ways. The result is five rows behind."""
    _three_by_three(tile, tone, ring, row - 1, 2.0, short(tone, smooth, row - 1), 0, 2)
    (a, c, e), (b, _, d) = _three_rows(tone, smooth, row - 5, 4), _three_rows(tone, smooth, row - 5, 2)
    h, target = short(tone, rings.HALFWAY, 0), short(tone, mean, row - 5)
    for span in wide_spans(tile):
        for parity in range(2):
            x = span + parity
            h[0, x] = _five(a[0, x], b[0, x], c[0, x], d[0, x], e[0, x])
    for span in range(0, tile.columns + SPAN, SPAN):  # blue, in the tile's last cell, needs the next red site
        for parity in range(2):
            x = span + parity
            target[0, x] = _five(h[0, x - 8], h[0, x - 4], h[0, x], h[0, x + 4], h[0, x + 8])


@formula
def _five(a: Vector, b: Vector, c: Vector, d: Vector, e: Vector) -> Vector:
    return fma(a + e, 2.0, fma(b + d, 4.0, 5.0 * c))
