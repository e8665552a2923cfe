"""One step of a pyramid."""

import numpy as np

from mcstream.kernels.jit import formula, kernel


def halve(pixels: np.ndarray) -> np.ndarray:
    """The means of the 2x2 cells of `(y, x, channel)`. Integers round half up; an odd edge counts twice."""
    if pixels.dtype == np.float16:  # which Numba lacks
        return halve(pixels.astype(np.float32)).astype(np.float16)
    height, width, channels = pixels.shape
    half = np.empty((-(-height // 2), -(-width // 2), channels), pixels.dtype)
    (_mean_of_floats if pixels.dtype.kind == "f" else _mean_of_integers)(np.ascontiguousarray(pixels), half)
    return half


@kernel
def _mean_of_integers(pixels: np.ndarray, half: np.ndarray) -> None:
    for y in range(half.shape[0]):
        for x in range(half.shape[1]):
            for channel in range(half.shape[2]):
                a, b, c, d = _cell(pixels, y, x, channel)
                half[y, x, channel] = (np.int64(a) + np.int64(b) + np.int64(c) + np.int64(d) + 2) >> 2


@kernel
def _mean_of_floats(pixels: np.ndarray, half: np.ndarray) -> None:
    for y in range(half.shape[0]):
        for x in range(half.shape[1]):
            for channel in range(half.shape[2]):
                a, b, c, d = _cell(pixels, y, x, channel)
                half[y, x, channel] = (np.float64(a) + b + c + d) / 4


@formula
def _cell(pixels: np.ndarray, y: int, x: int, c: int) -> tuple:
    top, bottom = 2 * y, min(2 * y + 1, pixels.shape[0] - 1)
    left, right = 2 * x, min(2 * x + 1, pixels.shape[1] - 1)
    return pixels[top, left, c], pixels[top, right, c], pixels[bottom, left, c], pixels[bottom, right, c]
