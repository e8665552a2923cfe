"""The range of values that a viewer should show, and the notice of a result that will look nearly black."""

import logging

import numpy as np

from mcstream.readers.samples import sample_windows
from mcstream.writers.output import Result

log = logging.getLogger(__name__)

OUTLIERS = 0.001  # share of the samples at each end, such as hot pixels
DARK = 1 / 16  # of the range; 12 bits in 16 reach just this far


def window(result: Result) -> tuple[float, float]:
    """Return the values to show as black and white: the stated levels, or else the range of the probed samples."""
    black, white = map(float, result.levels)
    if result.source.white_level is not None or not (found := _extremes(result)) or found[1] <= black:
        return black, white
    return min(black, found[0]), found[1]


def warn_if_dark(name: object, result: Result, has_window: bool) -> None:
    """Warn if a viewer will show little of the picture. With no window of its own, it shows the whole dtype."""
    is_stated, color = result.source.white_level is not None, result.record.get("color")
    if result.shape[-1] == 1 or color == "srgb" or not (is_stated if has_window else is_stated or color == "raw"):
        return  # a mosaic is not for viewing, a probed window fits, and the pipeline warns of scaling with no white
    black, white = result.levels if has_window else (0, np.iinfo(result.dtype).max if result.dtype.kind in "iu" else 0)
    if not white or not (found := _extremes(result)) or not 0 < found[1] - black < DARK * (white - black):
        return
    if is_stated and found[1] - result.levels[0] < DARK * (result.levels[1] - result.levels[0]):
        way = "add --color srgb or a lower --white-level"
    else:
        way = (
            "add --color srgb" if is_stated else f"add --color srgb --white-level {2 ** int(found[1]).bit_length() - 1}"
        )
    message = "%s will look nearly black in a viewer, as its values reach only about %g of %g. For viewing, %s"
    log.warning(message, name, float(f"{found[1]:.2g}"), white, way)


def _extremes(result: Result) -> tuple[float, float] | None:
    samples = np.concatenate([np.ravel(each) for each in sample_windows(result.source.pixels, 64)]).astype(float)
    if not (samples := samples[np.isfinite(samples)]).size:
        return None
    low, high = np.quantile(samples, [OUTLIERS, 1 - OUTLIERS], method="nearest")
    return float(low), float(high)
