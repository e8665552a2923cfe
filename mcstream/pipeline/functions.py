"""`calibrate()` and `develop()`: NumPy in and NumPy out, or anything chunked in and Dask out."""

import math
import os
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mcstream import bayer
from mcstream.errors import InputError, UsageError
from mcstream.options import Options
from mcstream.pipeline import blocks
from mcstream.pipeline.arrays import array_source, check_mosaic, output_dtype
from mcstream.pipeline.development import Development, srgb_matrix
from mcstream.pipeline.steps import CORRECTIONS, Pipeline, _Corrected
from mcstream.readers import Source

BAND_PIXELS = 2**21  # of a NumPy mosaic at a time, so that only the result is as large as it


def calibrate(
    mosaic: Any,
    pattern: str | None = None,
    *,
    dark: Any = None,
    flat: Any = None,
    fix_defects: bool = False,
    white_balance: str | Sequence[float] | None = None,
    black_level: float | Sequence[float] | None = None,
    white_level: float | None = None,
    color: str = "raw",
) -> Any:
    """Correct a mosaic before it is demosaicked: dark, flat, white balance and defects, in that order.

    Parameters
    ----------
    mosaic
        Shaped `(..., y, x)`: a NumPy, Dask, Zarr or xarray array.
    pattern
        As for `demosaic`.
    dark, flat
        Arrays or files of the mosaic's height and width; a stack is averaged. The flat is scaled so that each colour
        has a mean of 1, and where it is 0 it changes nothing. A flat of integers is taken to include `black_level`.
    fix_defects
        Replace hot, dead and NaN pixels from neighbours of their colour, two pixels away.
    white_balance
        Gains for red, green and blue, or "auto" for those that make the picture grey on average.
    black_level
        One number, or four for the top-left cell. Gains apply above it. By default 0.
    white_level
        Where the sensor clips. By default the dtype's largest, or 1.0 for floats.
    color
        What `develop` is going to be asked for. "linear" and "srgb" even out four unequal black levels, and "srgb"
        keeps clipped highlights white under a dark, a flat, or a gain below 1.

    Returns
    -------
    calibrated
        A float32 mosaic in counts, not clipped. After a dark, black is 0 and white is lower by the black level;
        otherwise both stay. For a Dask or Zarr array it is a Dask array.

    Notes
    -----
    Two things are read at once, because every chunk needs them: the flat, for its means, and samples of the mosaic
    for "auto". The result does not depend on the chunks.

    Examples
    --------
    >>> calibrate(np.full((2, 2), 110), "RGGB", dark=np.full((2, 2), 10), white_balance=(2, 1, 1.5)).tolist()
    [[200.0, 100.0], [100.0, 150.0]]
    """
    pattern = bayer.parse(getattr(mosaic, "attrs", {}).get("bayer_pattern") if pattern is None else pattern)
    array = _bare(mosaic)
    check_mosaic(array.shape, array.dtype)
    source = array_source(array, pattern, Options(black_level=black_level, white_level=white_level))
    options = Options(
        dark=_master(dark), flat=_master(flat), fix_defects=fix_defects, white_balance=white_balance, color=color
    )
    if options.white_balance == "camera":
        raise UsageError("an array holds no camera white balance: pass mcstream.open(path).white_balance instead")
    pipeline = Pipeline.prepare(source, options, check=False, steps=CORRECTIONS)
    if not isinstance(array, np.ndarray):
        from mcstream.engine.part import map_overlap

        def corrected(block: np.ndarray, origin: tuple[int, ...], core: Any) -> np.ndarray:
            for step in pipeline.active:
                block = step(block, origin, core, None)
            return block[(..., *core)].astype(np.float32, copy=False)

        return _like(mosaic, map_overlap(corrected, array, pipeline.halo, np.dtype(np.float32)))
    result, calibrated = np.empty(array.shape, np.float32), _Corrected(source.pixels, pipeline)
    rows = max(16, BAND_PIXELS // max(1, array.size // array.shape[-2]))
    for top in range(0, array.shape[-2], rows):
        band = (*[slice(None)] * (array.ndim - 2), slice(top, top + rows), slice(None))
        result[band] = calibrated[band]
    return _like(mosaic, result)


def develop(
    rgb: Any,
    color: str = "srgb",
    *,
    black_level: float | Sequence[float] | None = None,
    white_level: float | None = None,
    white_balance: Sequence[float] | None = None,
    color_matrix: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    channel_axis: int = -1,
) -> Any:
    """Turn demosaicked counts into linear light or sRGB.

    Parameters
    ----------
    rgb
        Shaped `(..., y, x, 3)`: a NumPy, Dask, Zarr or xarray array.
    color
        "linear" takes black to 0 and white to full scale. "srgb" then clips at white, and applies the matrix and the
        sRGB curve. "raw" only converts to `dtype`.
    black_level, white_level
        In the values of `rgb`; of four black levels the mean is taken. By default 0, and the dtype's largest or 1.0
        for floats. What `calibrate` returns is float, so after it `white_level` must be given.
    white_balance
        Gains for red, green and blue, if `calibrate` has not applied them.
    color_matrix
        For "srgb": 3x3, from XYZ to the camera's colours, as in a DNG and in `mcstream.open(path).color_matrix`.
    dtype
        Of the result; by default that of `rgb`. Full scale is the largest integer, or 1.0 for floats. Integers round
        and saturate; floats keep negative values.
    channel_axis
        The axis of red, green and blue, in `rgb` and in the result.

    Returns
    -------
    developed
        Shaped like `rgb`. For a Dask or Zarr array it is a Dask array, and nothing has been computed.

    Examples
    --------
    >>> develop(np.uint16([[[100, 280, 1100]]]), black_level=100, white_level=1100, dtype="uint8").tolist()
    [[[0, 118, 255]]]
    """
    options = Options(color=color, white_balance=white_balance)
    array, color, gains = _bare(rgb), options.color, options.white_balance
    is_axis = isinstance(channel_axis, Integral) and -array.ndim <= channel_axis < array.ndim
    if array.ndim < 3 or not is_axis or array.shape[channel_axis] != 3 or array.dtype.kind not in "uif":
        raise InputError(f"develop() takes RGB numbers with 3 at axis {channel_axis}, not {array.dtype} {array.shape}")
    if isinstance(gains, str) or (gains and color == "raw"):
        raise UsageError("develop() takes white_balance as three gains, for linear or srgb; calibrate() does the rest")
    kind = output_dtype(array.dtype if dtype is None else dtype)
    step: Any = partial(blocks.convert, dtype=kind)
    if color != "raw":
        source = array_source(array, None, Options(black_level=black_level, white_level=white_level), "the picture")
        black, white = math.fsum(source.black_level or [0]) / 4, source.white_level or blocks.default_white(array.dtype)
        development = Development(color, black, white, kind, srgb_matrix(color_matrix), gains)
        step = partial(development, channels_from=channel_axis, channels_to=channel_axis)
    if isinstance(array, np.ndarray):
        return _like(rgb, step(array))
    whole_pixels = array.rechunk({channel_axis % array.ndim: 3})
    return _like(rgb, whole_pixels.map_blocks(step, meta=np.empty((0,) * array.ndim, kind)))


def _is_labelled(array: Any) -> bool:
    return hasattr(array, "coords")


def _bare(array: Any) -> Any:
    """A NumPy or a Dask array."""
    if _is_labelled(array):
        array = array.data
    if type(array).__module__.startswith("zarr."):
        import dask.array as da

        return da.from_zarr(array)
    return array if hasattr(array, "dask") else np.asarray(array)


def _like(original: Any, values: Any) -> Any:
    return original.copy(data=values) if _is_labelled(original) else values


def _master(master: Any) -> Any:
    if master is None or isinstance(master, str | os.PathLike | Source):
        return master
    array = _bare(master)
    check_mosaic(array.shape, array.dtype)
    return array_source(array, None, Options(), "array")
