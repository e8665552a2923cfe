"""Stages 3 and 4: red and blue, as differences from green, by curvature weights (equations 6 to 10).

Legend: a site's four neighbours lie at the steps +e, -e, +f and -f, where f is e turned by a right angle.
"""

from typing import NamedTuple

from mcstream.kernels.jit import formula, stage
from mcstream.kernels.plane import Plane
from mcstream.kernels.scale import UNIT
from mcstream.kernels.tiles import BLUE, GREEN, MOSAIC, RED, Tile, plane, rows, spans
from mcstream.kernels.vector import TINY, Vector, fma, minimum, sqrt

REACH = 3

Four = tuple[Vector, Vector, Vector, Vector]


class Refinement(NamedTuple):
    delta: float  # 1 leaves stage 4 out


@stage
def subtract_green(tile: Tile, margin: int) -> None:
    """Put R - G at the red plane's red sites, and B - G at the blue plane's blue sites."""
    mosaic, green = plane(tile, MOSAIC), plane(tile, GREEN)
    for y in rows(tile, margin):
        own = plane(tile, BLUE if y & 1 else RED)
        for x in spans(tile):
            c = x + (y & 1)
            own[y, c] = mosaic[y, c] - green[y, c]


@stage
def add_green(tile: Tile) -> None:
    """Turn the differences into red and blue. Measured samples are copied, since a sum could round them."""
    mosaic, green = plane(tile, MOSAIC), plane(tile, GREEN)
    for y in rows(tile, 0):
        own, other = plane(tile, BLUE if y & 1 else RED), plane(tile, RED if y & 1 else BLUE)
        for x in spans(tile):
            c, g = x + (y & 1), x + (~y & 1)
            own[y, c], own[y, g] = mosaic[y, c], own[y, g] + green[y, g]
            other[y, c], other[y, g] = other[y, c] + green[y, c], other[y, g] + green[y, g]


@stage
def spread_differences(tile: Tile, refinement: Refinement, margin: int) -> None:
    """Fill the red and blue planes with R - G and B - G. The unit plane is read only if delta is below 1."""
    red, green, blue, unit = plane(tile, RED), plane(tile, GREEN), plane(tile, BLUE), plane(tile, UNIT)
    subtract_green(tile, margin + 2)

    # Red at blue sites and blue at red ones, from the diagonal neighbours.
    for y in rows(tile, margin + 1):
        other = red if y & 1 else blue
        for x in spans(tile):
            c = x + (y & 1)
            weights = _curvature_weights(green, y, c, 1, 1)
            other[y, c] = _estimate(_neighbours(other, y, c, 1, 1), weights, unit[y, c], refinement)

    # Both at green sites, from the axial neighbours.
    for y in rows(tile, margin):
        for x in spans(tile):
            g = x + (~y & 1)
            weights = _curvature_weights(green, y, g, 0, 1)
            red[y, g] = _estimate(_neighbours(red, y, g, 0, 1), weights, unit[y, g], refinement)
            blue[y, g] = _estimate(_neighbours(blue, y, g, 0, 1), weights, unit[y, g], refinement)


@formula
def _neighbours(values: Plane, y: int, x: int, dy: int, dx: int) -> Four:
    return values[y + dy, x + dx], values[y - dy, x - dx], values[y + dx, x - dy], values[y - dx, x + dy]


@formula
def _steepness(green: Plane, y: int, x: int, dy: int, dx: int) -> Vector:
    """Equation 6: |grad G| half way to the neighbour at (dy, dx)."""
    ahead = green[y + dy, x + dx] - green[y, x]
    aside = (green[y + dx, x - dy] - green[y - dx, x + dy]) + (
        green[y + dy + dx, x + dx - dy] - green[y + dy - dx, x + dx + dy]
    )
    return sqrt(minimum(1 / TINY, fma(ahead, ahead, fma(aside, aside * (1 / 16), TINY))))


@formula
def _curvature_weights(green: Plane, y: int, x: int, dy: int, dx: int) -> Four:
    """Equation 8, over 4."""
    e, back_e = _steepness(green, y, x, dy, dx), _steepness(green, y, x, -dy, -dx)
    f, back_f = _steepness(green, y, x, dx, -dy), _steepness(green, y, x, -dx, dy)
    u_e, u_f = 0.5 * back_e / (e + back_e), 0.5 * back_f / (f + back_f)
    return u_e, 0.5 - u_e, u_f, 0.5 - u_f


@formula
def _estimate(zeta: Four, u: Four, unit: Vector, refinement: Refinement) -> Vector:
    estimate = fma(u[0], zeta[0], u[1] * zeta[1]) + fma(u[2], zeta[2], u[3] * zeta[3])  # (9)
    if refinement.delta == 1:
        return estimate
    mu = zeta[0] - estimate, zeta[1] - estimate, zeta[2] - estimate, zeta[3] - estimate
    v = 1.0 / (unit + abs(mu[0])), 1.0 / (unit + abs(mu[1])), 1.0 / (unit + abs(mu[2])), 1.0 / (unit + abs(mu[3]))
    shift = (fma(mu[0], v[0], mu[1] * v[1]) + fma(mu[2], v[2], mu[3] * v[3])) / ((v[0] + v[1]) + (v[2] + v[3]))
    return fma(1 - refinement.delta, shift, estimate)  # (10)
