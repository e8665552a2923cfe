"""One step of a pyramid."""

import numpy as np

from mcstream.kernels.jit import formula, kernel


def halve(pixels: np.ndarray) -> np.ndarray:
    """Return the means of the 2x2 cells of `(y, x, channel)`. Integers round half up; an odd edge counts twice."""
    if pixels.dtype == np.float16:  # which Numba lacks
        return halve(pixels.astype(np.float32)).astype(np.float16)
    height, width, channels = pixels.shape
    if height % 2 or width % 2:
        return halve(np.pad(pixels, ((0, height % 2), (0, width % 2), (0, 0)), "edge"))
    half = np.empty((height // 2, width // 2, channels), pixels.dtype)
    mean = _mean_of_floats if pixels.dtype.kind == "f" else _mean_of_integers
    # A tuple's length is known to the compiler, which can then vectorise along the row.
    mean(np.ascontiguousarray(pixels).reshape(height, -1), tuple(range(channels)), half.reshape(height // 2, -1))
    return half


@kernel
def _mean_of_integers(rows: np.ndarray, channels: tuple, half: np.ndarray) -> None:
    for y in range(len(half)):
        top, bottom, out, n = rows[2 * y], rows[2 * y + 1], half[y], len(channels)
        for x in range(len(out) // n):
            for channel in range(n):
                a, b, c, d = _cell(top, bottom, 2 * n * x + channel, n)
                out[n * x + channel] = (np.int64(a) + np.int64(b) + np.int64(c) + np.int64(d) + 2) >> 2


@kernel
def _mean_of_floats(rows: np.ndarray, channels: tuple, half: np.ndarray) -> None:
    for y in range(len(half)):
        top, bottom, out, n = rows[2 * y], rows[2 * y + 1], half[y], len(channels)
        for x in range(len(out) // n):
            for channel in range(n):
                a, b, c, d = _cell(top, bottom, 2 * n * x + channel, n)
                out[n * x + channel] = (np.float64(a) + b + c + d) / 4


@formula
def _cell(top: np.ndarray, bottom: np.ndarray, at: int, step: int) -> tuple:
    left, right = np.uint64(at), np.uint64(at + step)  # unsigned, or each would be checked for counting from the end
    return top[left], top[right], bottom[left], bottom[right]
