"""Finding and replacing hot, dead and NaN pixels.

A defect stands far outside its ring, the eight nearest samples of its own site, and leaves the four pixels that touch
it alone. Light that came through a lens, even a sharp star, spills into those.
"""

import numpy as np

from mcstream.kernels.jit import formula, kernel, stage

REACH = 2

RING_SPREADS = np.float32(3)  # a defect leaves the ring by so many of the ring's own spreads,
TOUCHING_SPREADS = 2  # and so many more of the touching colours',
LEAST_RISE, LEAST_FALL = 0.25, 0.5  # and by this share of the ring's height above black
SPILL = 1 / 16  # two touching pixels that follow by this share of the excess show real detail;
CLEAR_SPILL = 1 / 4  # a diagonal one must follow by this, and a touching one that does is enough,
TWIN = 1 / 2  # unless it follows by so much that it may be a defect too

RING = ((0, 2), (2, 0), (2, 2), (2, -2), (0, -2), (-2, 0), (-2, -2), (-2, 2))  # opposites are four apart


@kernel
def repair_frame(frame: np.ndarray, black: float, least_excess: float, out: np.ndarray) -> None:
    height, width = frame.shape
    doubtful = np.ones(width, np.bool_)
    scratch = np.empty((3, 8), np.float64)
    for y in range(height):
        if REACH <= y < height - REACH:
            _screen(frame[y - 2], frame[y], frame[y + 2], np.float32(least_excess), doubtful)
        else:
            doubtful[:] = True
        row, result = frame[y], out[y]
        for x in range(width):
            result[x] = row[x]
        for x in range(width):
            if doubtful[x] and (not np.isfinite(row[x]) or _is_defect(frame, y, x, black, least_excess, scratch)):
                result[x] = _replacement(frame, y, x, scratch[0])


@kernel
def replacements(frame: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with a new value for each of these pixels, which are NaN; it is NaN where the whole ring is."""
    scratch = np.empty(8, np.float64)
    for i in range(len(out)):
        out[i] = _replacement(frame, rows[i], columns[i], scratch)


@kernel
def mark_outliers(frame: np.ndarray, limit: float, out: np.ndarray) -> None:
    """Mark the pixels that are not finite, or lie further than `limit` from the median of their ring."""
    scratch = np.empty(8, np.float64)
    for y in range(frame.shape[0]):
        for x in range(frame.shape[1]):
            value, close = np.float64(frame[y, x]), 0
            for dy, dx in RING:
                close += abs(value - _at(frame, y + dy, x + dx)) <= limit
            out[y, x] = not np.isfinite(value)
            if close <= 4 and not out[y, x]:  # otherwise the median is among the close ones
                ring = _gather(frame, y, x, RING, scratch)
                if len(ring) >= 3:
                    out[y, x] = abs(value - (ring[len(ring) // 2] + ring[(len(ring) - 1) // 2]) / 2) > limit


@stage
def _screen(above: np.ndarray, row: np.ndarray, below: np.ndarray, least: np.float32, doubtful: np.ndarray) -> None:
    """Clear nearly every pixel, and never a defect, in a quick pass that is free of branches."""
    for x in range(len(row) - 4):
        value = row[x + 2]
        a0, a1, a2, a3 = _sorted(above[x], above[x + 2], above[x + 4], row[x])
        b0, b1, b2, b3 = _sorted(below[x], below[x + 2], below[x + 4], row[x + 4])
        low, high = min(max(a0, b0), min(a1, b1)), max(min(a3, b3), max(a2, b2))  # second from each end
        total = above[x] + above[x + 2] + above[x + 4] + row[x] + value + row[x + 4]
        total += below[x] + below[x + 2] + below[x + 4]
        ordinary = max(value - high, low - value) <= max(RING_SPREADS * (high - low), least)
        doubtful[x + 2] = not (ordinary & (total - total == 0))


@formula
def _sorted(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    a, b, c, d = min(a, b), max(a, b), min(c, d), max(c, d)
    a, c, b, d = min(a, c), max(a, c), min(b, d), max(b, d)
    return a, min(b, c), max(b, c), d


@stage
def _is_defect(frame: np.ndarray, y: int, x: int, black: float, least_excess: float, scratch: np.ndarray) -> bool:
    """Return whether a pixel is a defect. One other nearby, in the ring or touching, does not hide it."""
    ring = _gather(frame, y, x, RING, scratch[0])
    if len(ring) < 3:
        return False
    trim = 1 if len(ring) > 3 else 0
    low, high, value = ring[trim], ring[-1 - trim], frame[y, x]
    if value > high:
        sign, excess, alone, least = 1, value - high, value - ring[-1], LEAST_RISE * (high - black)
    else:
        sign, excess, alone, least = -1, low - value, ring[0] - value, LEAST_FALL * (low - black)
    beside = _gather(frame, y, x, ((0, -1), (0, 1), (-2, -1), (-2, 1), (2, -1), (2, 1)), scratch[1])
    across = _gather(frame, y, x, ((-1, 0), (1, 0), (-1, -2), (1, -2), (-1, 2), (1, 2)), scratch[2])
    roughness = RING_SPREADS * (high - low) + TOUCHING_SPREADS * (_spread(beside) + _spread(across))
    if excess <= max(roughness * 8 / len(ring), least, least_excess):  # few samples understate a spread
        return False
    followers = int(alone < excess / 2)
    for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        flanks = _at(frame, y + dy + 2 * dx, x + dx + 2 * dy) + _at(frame, y + dy - 2 * dx, x + dx - 2 * dy)
        spill = sign * (_at(frame, y + dy, x + dx) - flanks / 2) / excess
        followers += int(spill > SPILL) + int(CLEAR_SPILL < spill < TWIN)
    corners = _gather(frame, y, x, ((-1, -1), (-1, 1), (1, -1), (1, 1)), scratch[1])
    if len(corners) == 4:
        for corner in corners:
            followers += sign * (corner - corners[1 if sign > 0 else 2]) > CLEAR_SPILL * excess
    return followers < 2


@stage
def _replacement(frame: np.ndarray, y: int, x: int, scratch: np.ndarray) -> float:
    """Return the mean of the two opposite neighbours that agree best; failing those, the ring's median."""
    best, least = np.nan, np.inf
    for dy, dx in RING[:4]:
        one, other = _at(frame, y + dy, x + dx), _at(frame, y - dy, x - dx)
        if abs(one - other) < least:
            best, least = (one + other) / 2, abs(one - other)
    ring = _gather(frame, y, x, RING, scratch)
    if len(ring) == 0:
        return frame[y, x]
    if least <= 2 * _spread(ring):  # at an edge the only pair may hold another defect
        return best
    sloped = _from_one_side(frame, y, x)
    if len(ring) == 3 and np.isfinite(sloped):
        return sloped
    return (ring[len(ring) // 2] + ring[(len(ring) - 1) // 2]) / 2


@formula
def _from_one_side(frame: np.ndarray, y: int, x: int) -> float:
    """Return a corner's value by the slope of its neighbours, as far as the nearest two go."""
    dy, dx = (2 if y < REACH else -2), (2 if x < REACH else -2)
    one, other = _at(frame, y + dy, x), _at(frame, y, x + dx)
    sloped = one + other - _at(frame, y + dy, x + dx)
    return min(max(sloped, min(one, other)), max(one, other)) if np.isfinite(sloped) else np.nan


@stage
def _gather(frame: np.ndarray, y: int, x: int, steps: tuple, scratch: np.ndarray) -> np.ndarray:
    """Return the finite samples at these steps from a pixel, sorted."""
    count = 0
    for dy, dx in steps:
        value = _at(frame, y + dy, x + dx)
        if np.isfinite(value):
            place = count
            while place and scratch[place - 1] > value:
                scratch[place] = scratch[place - 1]
                place -= 1
            scratch[place] = value
            count += 1
    return scratch[:count]


@formula
def _spread(ordered: np.ndarray) -> float:
    return ordered[-2] - ordered[1] if len(ordered) > 3 else 0.0


@formula
def _at(frame: np.ndarray, y: int, x: int) -> float:
    inside = 0 <= y < frame.shape[0] and 0 <= x < frame.shape[1]
    return np.float64(frame[y, x]) if inside else np.nan
