"""Whether the values of a picture suit the output's dtype."""

import logging

import numpy as np

from mcstream.model.samples import sample_windows
from mcstream.pipeline.methods import choose_for
from mcstream.pipeline.steps.calibration import Calibration
from mcstream.pipeline.steps.step import Context

log = logging.getLogger(__name__)

NOTICEABLE = 0.1  # share of the samples


def check_range(context: Context) -> None:
    """Warn if samples show that much of the picture would clip or be lost in the dark."""
    source = context.source
    color = context.options.color
    is_scaled = any(isinstance(step, Calibration) and not step.is_idle for step in context.before)
    if color == "raw" and np.can_cast(np.float32 if is_scaled else source.dtype, context.dtype):
        return
    samples = np.array(list(sample_windows(context.mosaic, 64, grid=3)), np.float64)
    samples = samples[np.isfinite(samples)]
    if not samples.any():
        return
    if color == "raw":
        _check_counts(samples, context.dtype, source.name, is_rgb=choose_for(context.options).name != "none")
    else:
        black, white = context.signal.levels
        light = (samples - black) / (white - black)
        clips = color == "srgb" or context.dtype.kind != "f"
        _check_light(light, clips, source.white_level is not None, source.name)


def _check_counts(samples: np.ndarray, dtype: np.dtype, name: str, is_rgb: bool) -> None:
    """Warn if `dtype` would lose much of these finite values, which raw output never rescales."""
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    above = np.mean(samples > float(limits.max))
    below = np.mean(samples < float(limits.min))
    way_out = "give --dtype float32 to keep the values"
    if is_rgb:
        way_out += ", or --color linear to scale them to fit"
    if above > NOTICEABLE:
        log.warning(f"{above:.0%} of {name} is above {limits.max} and will clip in {dtype}: {way_out}")
    elif below > NOTICEABLE:
        log.warning(f"{below:.0%} of {name} is below {limits.min} and will clip in {dtype}: give --dtype float32")
    elif dtype.kind != "f" and np.quantile(np.abs(samples), 0.99) < 4 and np.any(samples % 1):
        log.warning(f"nearly all of {name} is below 4, so rounding to {dtype} will leave little of it: {way_out}")


def _check_light(light: np.ndarray, clips: bool, white_is_stated: bool, name: str) -> None:
    """Warn if the levels do not suit these finite values, in which black is 0 and white is 1."""
    above = np.mean(light > 1)
    below = np.mean(light < 0)
    if clips and above > 0.5:
        log.warning(f"{above:.0%} of {name} is above the white level and will clip: give a higher --white-level")
    elif clips and below > 0.75:
        log.warning(f"{below:.0%} of {name} is below black and will clip: check --black-level and --dark")
    elif not white_is_stated and light.max() <= 1 / 16:
        log.warning(f"{name} states no white level and will be very dark: give --white-level (4095 for 12 bits)")
