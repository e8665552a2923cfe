"""Where white balance comes from. Green's gain is always 1."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from mcstream import bayer
from mcstream.errors import UsageError
from mcstream.readers.samples import sample_origins
from mcstream.readers.source import Pixels, Source

log = logging.getLogger(__name__)

GRID, WINDOW_SIDE = 8, 256
WIDEST_BAND = 4096

Gains = tuple[float, float, float]


def camera_gains(source: Source, required: bool) -> Gains | None:
    if source.white_balance:
        red, green, blue = source.white_balance
        return red / green, 1.0, blue / green
    if required:
        raise UsageError(f"{source.name} holds no camera white balance: give auto, or three gains R,G,B")
    return None


def probes(pixels: Pixels) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Windows spread over the frame and the frames, with their origins; a small frame is covered."""
    height, width = pixels.shape[-2:]
    down = across = min(WINDOW_SIDE, -(-max(height, width) // (2 * GRID)) * 2)
    origins = sample_origins(pixels.shape, down, GRID)
    if width <= WIDEST_BAND:  # a row of windows becomes one read, since each may have to decode a whole frame
        origins, across = [(*origin[:-1], 0) for origin in origins[::GRID]], width
    for *frame, y, x in origins:
        window = pixels[(*(slice(i, i + 1) for i in frame), slice(y, y + down), slice(x, x + across))]
        yield (y, x), window.reshape(window.shape[-2:])


def grey_world(windows: Iterable[np.ndarray], pattern: str, name: str) -> Gains:
    """The gains that make the mean of the windows grey. A cell with a NaN in it does not count."""
    sums = np.zeros(3)
    for window in windows:
        whole = window[: window.shape[0] // 2 * 2, : window.shape[1] // 2 * 2]
        planes = np.stack([whole[rows, columns] for rows, columns, _ in bayer.sites(pattern)])
        totals = np.where(np.isfinite(planes).all(axis=0), planes, 0).sum(axis=(1, 2), dtype=np.float64)
        np.add.at(sums, [channel for _, _, channel in bayer.sites(pattern)], totals)
    red, green, blue = map(float, sums / (1, 2, 1))
    if min(red, green, blue) <= 0:
        log.warning(f"{name} is too dark or too clipped for an automatic white balance, so none is applied")
        return 1.0, 1.0, 1.0
    return round(green / red, 6), 1.0, round(green / blue, 6)
