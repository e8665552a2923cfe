"""The median and the sigma-clipped mean of a stack, for many pixels side by side."""

import numpy as np

from mcstream.kernels.jit import kernel, stage
from mcstream.kernels.vector import LANES, floats, load, maximum, minimum, store

WIDTH = 2 * LANES  # pixels that are sorted together; 200 frames of them fit the first-level cache
SIGMAS = 3.0
SIGMA_PER_MAD = 1.482602218505602  # of a normal distribution


@kernel
def combine(stack: np.ndarray, pairs: np.ndarray, clips: bool, least_sigma: float, out: np.ndarray) -> None:
    """Fill `out` from `stack` `(frames, pixels)`, leaving out samples that are not finite.

    With `clips`, a pixel is the mean of its samples within `SIGMAS` of their median, and otherwise that median.
    `pairs` is a sorting network for so many frames.
    """
    frames, pixels = stack.shape
    values, distances = np.zeros((frames, WIDTH), np.float32), np.zeros((frames, WIDTH), np.float32)
    counts, kept, sums = np.empty(WIDTH, np.int32), np.empty(WIDTH, np.int32), np.empty(WIDTH, np.float64)
    medians, limits = np.empty(WIDTH, np.float32), np.empty(WIDTH, np.float32)
    for start in range(0, pixels, WIDTH):
        width = min(WIDTH, pixels - start)
        counts[:] = 0
        for frame in range(frames):
            samples, row = stack[frame, start : start + width], values[frame]
            for i in range(width):
                value = np.float32(samples[i])
                is_finite = abs(value) < np.inf
                row[i] = value if is_finite else np.float32(np.inf)  # which sorts last
                counts[i] += is_finite
        _medians(values, pairs, counts, medians)
        if not clips:
            for i in range(width):
                out[start + i] = medians[i]
            continue
        for frame in range(frames):
            for i in range(WIDTH):
                distances[frame, i] = abs(values[frame, i] - medians[i])
        _medians(distances, pairs, counts, limits)
        for i in range(WIDTH):
            limits[i], kept[i], sums[i] = SIGMAS * max(SIGMA_PER_MAD * limits[i], least_sigma), 0, 0
        for frame in range(frames):
            for i in range(WIDTH):
                is_kept = abs(values[frame, i] - medians[i]) <= limits[i]
                sums[i] += values[frame, i] if is_kept else np.float32(0)
                kept[i] += is_kept
        for i in range(width):
            out[start + i] = sums[i] / kept[i]


@stage
def _medians(values: np.ndarray, pairs: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
    """Sort each column in place, and find the median of its first `counts` values."""
    flat = floats(np.intp(values.ctypes.data))
    for pair in range(len(pairs)):
        for lane in range(0, WIDTH, LANES):
            low, high = pairs[pair, 0] * WIDTH + lane, pairs[pair, 1] * WIDTH + lane
            one, other = load(flat, low), load(flat, high)
            store(flat, low, minimum(one, other))
            store(flat, high, maximum(one, other))
    for i in range(WIDTH):
        count = counts[i]
        out[i] = (np.float64(values[(count - 1) // 2, i]) + values[count // 2, i]) / 2 if count else np.nan


def sorting_network(count: int) -> np.ndarray:
    """Return the pairs to compare and exchange, by Batcher's merge exchange (Knuth, algorithm 5.2.2 M)."""
    places, pairs = np.arange(count, dtype=np.int32), [np.empty((0, 2), np.int32)]
    p = top = 1 << max(count - 1, 1).bit_length() - 1
    while p:
        q, r, d = top, 0, p
        while d:
            lows = places[(places + d < count) & (places & p == r)]
            pairs.append(np.stack([lows, lows + d], axis=1))
            q, r, d = q // 2, p, q - p
        p //= 2
    return np.concatenate(pairs)
