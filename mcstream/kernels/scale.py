"""The "1" of equations 2 and 10, and lambda, at every site."""

from typing import NamedTuple

from mcstream.kernels.green import ROUGH_ALONG, ROUGH_DOWN
from mcstream.kernels.jit import formula, stage
from mcstream.kernels.plane import Plane
from mcstream.kernels.tiles import Tile, plane, rows, spans
from mcstream.kernels.vector import TINY, Vector, fma, minimum

REACH = 6
UNIT, DOUBT = 6, 7  # planes


class Scale(NamedTuple):
    """The unit is `fixed` plus `local` times the mean of stage 1's two 5x5 mean gradients."""

    fixed: float
    local: float


@stage
def measure_scale(tile: Tile, scale: Scale, margin: int) -> None:
    """Fill the unit, and the doubt: the smaller mean gradient, which is large where neither direction is safe."""
    along, down = plane(tile, ROUGH_ALONG), plane(tile, ROUGH_DOWN)
    unit, doubt = plane(tile, UNIT), plane(tile, DOUBT)
    fixed, local = scale.fixed + TINY, scale.local / 50
    for y in rows(tile, margin):
        for x in spans(tile):
            c, g = x + (y & 1), x + (~y & 1)
            a, d = along[y, c], down[y, c]
            unit[y, c], doubt[y, c] = fma(a + d, local, fixed), minimum(a, d) * (1 / 25)
            a, d = _around(along, y, g), _around(down, y, g)
            unit[y, g], doubt[y, g] = fma(a + d, local / 4, fixed), minimum(a, d) * (1 / 100)


@formula
def _around(values: Plane, y: int, x: int) -> Vector:
    return (values[y - 1, x] + values[y + 1, x]) + (values[y, x - 1] + values[y, x + 1])
