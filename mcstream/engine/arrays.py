"""`demosaic()`: NumPy in and NumPy out, or anything chunked in and Dask out."""

from __future__ import annotations

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcstream import bayer
from mcstream.errors import InputError, UsageError
from mcstream.pipeline.blocks import Method, demosaic_block
from mcstream.pipeline.methods import choose

_PIXELS_PER_THREAD = 2**18  # less is done before a thread has started


def demosaic(
    mosaic: Any,
    pattern: str | None = None,
    *,
    method: str | Method = "mc",
    dtype: DTypeLike | None = None,
    white_level: float | None = None,
    channel_axis: int = -1,
    workers: int | None = None,
) -> Any:
    """Turn a Bayer mosaic into RGB.

    Parameters
    ----------
    mosaic
        Integers or floats, shaped `(..., y, x)` and at least 2x2: a NumPy, Dask, Zarr or xarray array.
    pattern
        "RGGB", "GRBG", "GBRG" or "BGGR": the top-left 2x2 cell, row by row. It may be left out only where the array
        has the attribute `bayer_pattern`.
    method
        "mc", "mc-plus", "mc-max", "mc-paper", "gbtf", "bilinear", or an `MC` object.
    dtype
        Of the result; by default the mosaic's. Values are never rescaled. Integers round to nearest and saturate at
        the dtype's limits; floats are not clipped.
    white_level
        The value of white, which only "mc-paper" depends on. By default the dtype's largest, or 1.0 for floats.
    channel_axis
        Where the result has its axis of red, green and blue.
    workers
        Threads for a NumPy array; by default one for each core.

    Returns
    -------
    rgb
        Shaped `(..., y, x, 3)`. For a Dask or Zarr array it is a Dask array, and nothing has been computed.

    Notes
    -----
    Measured samples come out unchanged, and the others have float32 precision. The image is mirrored about its edge
    pixels. The result does not depend on the chunks or the workers.

    Examples
    --------
    >>> mosaic = np.tile(np.uint8([[200, 120], [120, 40]]), (3, 4))
    >>> demosaic(mosaic, "RGGB")[0, 0].tolist()
    [200, 120, 40]
    """
    pattern = bayer.parse(getattr(mosaic, "attrs", {}).get("bayer_pattern") if pattern is None else pattern)
    if _is(mosaic, "xarray", "DataArray"):
        options: dict[str, Any] = {"method": method, "dtype": dtype, "white_level": white_level, "workers": workers}
        return _labelled(demosaic(mosaic.data, pattern, channel_axis=channel_axis, **options), mosaic, channel_axis)
    lazy = _is(mosaic, "dask.array", "Array") or _is(mosaic, "zarr", "Array")
    mosaic = mosaic if lazy else np.asarray(mosaic)
    check_mosaic(mosaic.shape, mosaic.dtype)
    if white_level is not None and not (isinstance(white_level, Real) and 0 < white_level < math.inf):
        raise UsageError(f"white_level must be a number above 0, not {white_level!r}")
    if not isinstance(channel_axis, Integral) or not -mosaic.ndim - 1 <= channel_axis <= mosaic.ndim:
        raise UsageError(f"channel_axis {channel_axis!r} is not an axis of a result with {mosaic.ndim + 1} axes")
    threads = thread_count(workers)
    step = _Step(
        pattern,
        choose(method).settled(mosaic, pattern, white_level),
        output_dtype(mosaic.dtype if dtype is None else dtype),
        white_level,
        channel_axis % (mosaic.ndim + 1),
    )
    return _lazily(step, mosaic) if lazy else _on_threads(step, mosaic, threads)


def check_mosaic(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "uif":
        raise InputError(f"a mosaic holds integers or floats, not {dtype}; to read a file, use mcstream.open(path)")
    if any(math.isnan(length) for length in shape):
        raise InputError("the Dask array's shape is unknown: call its compute_chunk_sizes() first")
    if len(shape) > 2 and shape[-1] in (3, 4):
        raise InputError(
            f"an array of shape {shape} has {shape[-1]} channels, so it is already RGB; "
            "if they are equal copies of a mosaic, pass array[..., 0]"
        )
    if len(shape) < 2 or min(shape[-2:]) < 2:
        raise InputError(f"a mosaic is shaped (..., y, x) and is at least 2x2, not {shape}")


def output_dtype(dtype: Any) -> np.dtype:
    try:
        kind = np.dtype(dtype)
    except TypeError:
        kind = np.dtype(object)
    if kind.kind not in "uif":
        raise UsageError(f"dtype must be an integer or float type, such as uint16 or float32, not {dtype!r}")
    return kind.newbyteorder("=")


def thread_count(workers: Any) -> int:
    if workers is None:
        from dask.system import CPU_COUNT  # honours affinity and cgroup quotas

        return CPU_COUNT
    if not isinstance(workers, Integral) or workers < 1:
        raise UsageError(f"workers must be a whole number from 1, not {workers!r}")
    return int(workers)


def _is(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


@dataclass(frozen=True)
class _Step:
    pattern: str
    method: Method
    dtype: np.dtype
    white_level: float | None
    channel_axis: int

    def __call__(self, block: np.ndarray, origin: tuple[int, ...], core: Any, out: Any = None) -> np.ndarray:
        return demosaic_block(
            np.asarray(block),
            bayer.shifted(self.pattern, *origin[-2:]),
            self.method,
            core=core,
            dtype=self.dtype,
            white_level=self.white_level,
            channel_axis=self.channel_axis if out is None else -1,
            out=out,
        )


def _lazily(step: _Step, mosaic: Any) -> Any:
    import dask.array as da

    from mcstream.engine.overlap import map_with_halo

    array = mosaic if isinstance(mosaic, da.Array) else da.from_zarr(mosaic)
    return map_with_halo(step, array, step.method.halo, step.dtype, step.channel_axis)


def _on_threads(step: _Step, mosaic: np.ndarray, threads: int) -> np.ndarray:
    threads = min(threads, mosaic.size // _PIXELS_PER_THREAD)
    if threads <= 1:
        return step(mosaic, (0, 0), None)
    axis = step.channel_axis
    result = np.empty((*mosaic.shape[:axis], 3, *mosaic.shape[axis:]), step.dtype)
    rgb = np.moveaxis(result, axis, -1)

    # More shares than threads, so that a slow core holds nobody up. Whole frames are best: they need no halo.
    shares = 4 * threads
    cut = next((axis for axis, length in enumerate(mosaic.shape[:-2]) if length >= shares), mosaic.ndim - 2)

    def fill(bounds: tuple[int, int]) -> None:
        index = (*[slice(None)] * cut, slice(*bounds))
        if cut < mosaic.ndim - 2:
            step(mosaic[index], (0, 0), None, rgb[index])
        else:
            step(mosaic, (0, 0), (index[-1], slice(None)), rgb[index])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, pairwise(mosaic.shape[cut] * i // shares for i in range(shares + 1))))
    return result


def _labelled(rgb: Any, mosaic: Any, channel_axis: int) -> Any:
    """The result as a DataArray with the mosaic's coordinates, name and attributes."""
    channel = next(name for name in ("channel", "rgb", "rgb_channel") if name not in {*mosaic.dims, *mosaic.coords})
    dims = list(mosaic.dims)
    dims.insert(channel_axis % rgb.ndim, channel)
    attrs = {key: value for key, value in mosaic.attrs.items() if key != "bayer_pattern"}
    labelled = type(mosaic)(rgb, dims=dims, coords=mosaic.coords, attrs=attrs).assign_coords({channel: ["R", "G", "B"]})
    labelled.name = mosaic.name  # the constructor would take a Dask array's key for a name
    return labelled
