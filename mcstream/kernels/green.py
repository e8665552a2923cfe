"""Stage 1: green by gradient-based threshold-free interpolation (GBTF; Pekkucuksen and Altunbasak, 2010).

Legend: `along` a row and `down` a column. In row y the red or blue sites are the columns of y's parity.
"""

from mcstream.kernels.jit import formula, stage
from mcstream.kernels.plane import Plane
from mcstream.kernels.rings import Tone
from mcstream.kernels.tiles import BLUE, GREEN, MOSAIC, RED, Tile, plane, rows, spans
from mcstream.kernels.vector import TINY, Vector, fma

REACH = 7
ROUGH_ALONG, ROUGH_DOWN = 4, 5  # planes that keep the 5x5 gradient sums at red and blue sites, for `scale`
SENSOR_DETAIL = 13 / 16  # the share of one colour's detail that the sensor tone lends to another; GBTF lends all

Taps = tuple[float, float, float, float, float]


@stage
def estimate_green(tile: Tile, tone: Tone, taps: Taps, margin: int) -> None:
    """Fill the green plane. The red and blue ones serve as scratch."""
    mosaic, green = plane(tile, MOSAIC), plane(tile, GREEN)
    along, down = plane(tile, RED), plane(tile, BLUE)
    rough_along, rough_down = plane(tile, ROUGH_ALONG), plane(tile, ROUGH_DOWN)

    # Green minus the line's other colour, at every site.
    detail = SENSOR_DETAIL if tone.is_sensor else 1.0
    for y in rows(tile, margin + 5):
        for x in spans(tile):
            c, g = x + (y & 1), x + (~y & 1)
            along[y, c], along[y, g] = _excess(mosaic, y, c, 0, 1, detail), -_excess(mosaic, y, g, 0, 1, detail)
            down[y, c], down[y, g] = _excess(mosaic, y, c, 1, 0, detail), -_excess(mosaic, y, g, 1, 0, detail)

    # The gradients of those differences, summed over five rows (into the green plane), then five columns. Two rows
    # share most of the work; the first and the last pair may take in a row that nothing needs.
    for y in range((tile.y0 - margin - 2) & ~1, tile.y1 + margin + 2, 2):
        for x in spans(tile):
            green[0, x], green[1, x] = _gradients(along, y, x, 0, 1)
            green[2, x], green[3, x] = _gradients(down, y, x, 1, 0)
            green[0, x + 1], green[1, x + 1] = _gradients(along, y, x + 1, 0, 1)
            green[2, x + 1], green[3, x + 1] = _gradients(down, y, x + 1, 1, 0)
        for x in spans(tile):
            rough_along[y, x], rough_along[y + 1, x + 1] = _five_columns(green, 0, x), _five_columns(green, 1, x + 1)
            rough_down[y, x], rough_down[y + 1, x + 1] = _five_columns(green, 2, x), _five_columns(green, 3, x + 1)

    # Each direction weighs 1 / roughness^p. Shares of the total neither overflow nor vanish at any exposure.
    for y in rows(tile, margin):
        for x in spans(tile):
            c, g = x + (y & 1), x + (~y & 1)
            n, s = rough_down[y - 2, c], rough_down[y + 2, c]
            w, e = rough_along[y, c - 2], rough_along[y, c + 2]
            share = 1.0 / ((n + s) + (w + e) + TINY)
            n, s = _power(n, share, tone), _power(s, share, tone)
            w, e = _power(w, share, tone), _power(e, share, tone)
            n, s, w, e = s * (w * e), n * (w * e), e * (n * s), w * (n * s)
            share = 1.0 / ((n + s) + (w + e))
            vertical = n * share * _ray(down, y, c, -1, 0, taps) + s * share * _ray(down, y, c, 1, 0, taps)
            horizontal = w * share * _ray(along, y, c, 0, -1, taps) + e * share * _ray(along, y, c, 0, 1, taps)
            green[y, c], green[y, g] = mosaic[y, c] + (vertical + horizontal), mosaic[y, g]  # (1)


@formula
def _excess(mosaic: Plane, y: int, x: int, dy: int, dx: int, detail: float) -> Vector:
    """Return the filter [0, 1/2, -1, 1/2, 0] plus `detail` times [-1/4, 0, 1/2, 0, -1/4]."""
    near = mosaic[y - dy, x - dx] + mosaic[y + dy, x + dx]
    far = mosaic[y - 2 * dy, x - 2 * dx] + mosaic[y + 2 * dy, x + 2 * dx]
    return 0.5 * fma(mosaic[y, x], detail - 2, fma(far, -0.5 * detail, near))


@formula
def _gradient(difference: Plane, y: int, x: int, dy: int, dx: int) -> Vector:
    return abs(difference[y + dy, x + dx] - difference[y - dy, x - dx])


@formula
def _gradients(d: Plane, y: int, x: int, dy: int, dx: int) -> tuple[Vector, Vector]:
    """Sums over the five rows around y, and around y + 1."""
    above = _gradient(d, y - 1, x, dy, dx) + _gradient(d, y, x, dy, dx)
    shared = above + (_gradient(d, y + 1, x, dy, dx) + _gradient(d, y + 2, x, dy, dx))
    return shared + _gradient(d, y - 2, x, dy, dx), shared + _gradient(d, y + 3, x, dy, dx)


@formula
def _five_columns(values: Plane, y: int, x: int) -> Vector:
    return (values[y, x - 2] + values[y, x + 2]) + (values[y, x - 1] + values[y, x + 1]) + values[y, x]


@formula
def _power(roughness: Vector, share: Vector, tone: Tone) -> Vector:
    """Return the square of a direction's share, as GBTF has it, or in the sensor tone its cube."""
    if tone.is_sensor:
        part = fma(roughness, share, 1e-3)
        return part * part * part
    part = fma(roughness, share, 1e-4)
    return part * part


@formula
def _ray(difference: Plane, y: int, x: int, dy: int, dx: int, taps: Taps) -> Vector:
    total = taps[0] * difference[y, x]
    for k in range(1, 5):
        total = fma(taps[k], difference[y + k * dy, x + k * dx], total)
    return total
