"""From demosaicked counts to linear light or sRGB, on three planes `(3, count)` of float32, in place."""

import numpy as np

from mcstream.kernels.jit import formula, kernel

ONE = np.float32(1)
TOE, TOE_SLOPE = np.float32(0.0031308), np.float32(12.92)

# Above its toe, the sRGB curve less 1 as a polynomial in the fourth root less 1, highest power first. It is right to
# 1e-6 and exact at white, and unlike a power it vectorises.
CURVE = tuple(
    map(np.float32, (-0.066691646, -0.11445968, -0.10622731, -0.017506786, -0.073428726, 0.58527982, 1.7583044))
)


@kernel
def mix(light: np.ndarray, matrix: np.ndarray) -> None:
    """Clip at white, which is 1, then apply a matrix whose rows sum to 1; so a clipped highlight is white."""
    reds, greens, blues = light[0], light[1], light[2]
    rg, rb, gr, gb, br, bg = matrix[0, 1], matrix[0, 2], matrix[1, 0], matrix[1, 2], matrix[2, 0], matrix[2, 1]
    for i in range(len(reds)):
        r, g, b = _capped(reds[i]), _capped(greens[i]), _capped(blues[i])
        # Written as differences, so that grey stays grey to the last bit.
        reds[i] = r + rg * (g - r) + rb * (b - r)
        greens[i] = g + gr * (r - g) + gb * (b - g)
        blues[i] = b + br * (r - b) + bg * (g - b)


@kernel
def encode_srgb(light: np.ndarray, full_scale: np.float32) -> None:
    """The curve is mirrored below 0, and NaN stays NaN."""
    for channel in range(3):
        plane = light[channel]
        for i in range(len(plane)):
            value = _capped(abs(plane[i]))
            root, curve = np.sqrt(np.sqrt(value)) - ONE, np.float32(0)
            for coefficient in CURVE:
                curve = (curve + coefficient) * root
            encoded = curve + ONE if value > TOE else value * TOE_SLOPE
            plane[i] = np.copysign(encoded * full_scale, plane[i])


@formula
def _capped(value: np.float32) -> np.float32:
    return ONE if value > ONE else value
