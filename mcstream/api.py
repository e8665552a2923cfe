"""The public functions that demosaic: an array, a stream of frames, or a whole input into an output."""

import os
from collections.abc import Callable, Generator, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, Unpack

import numpy as np
from numpy.typing import DTypeLike

from mcstream import bayer, readers, writers
from mcstream.engine import arrays, streams
from mcstream.engine.collection import Jobs, images_of
from mcstream.engine.executor import open_executor
from mcstream.engine.follow import catch_up, follow
from mcstream.engine.job import Job
from mcstream.engine.report import Report
from mcstream.errors import UsageError
from mcstream.options import Options, RunOptions, StreamOptions, check_names, table, takes
from mcstream.pipeline.blocks import Method
from mcstream.pipeline.steps import Pipeline


def demosaic(
    mosaic: Any,
    pattern: str | None = None,
    *,
    method: str | Method = "mc",
    tone: str | None = None,
    dtype: DTypeLike | None = None,
    black_level: float | Sequence[float] | None = None,
    white_level: float | None = None,
    channel_axis: int = -1,
    workers: int | None = None,
) -> Any:
    """Turn a Bayer mosaic into RGB.

    Parameters
    ----------
    mosaic
        Integers or floats, shaped `(..., y, x)` and at least 2x2: a NumPy, Dask, Zarr, xarray or torch array, or what
        `mcstream.open` returns. An xarray's dimensions `y` and `x` may stand anywhere. Masked samples count as NaN.
    pattern
        "RGGB", "GRBG", "GBRG" or "BGGR": the top-left 2x2 cell, row by row. It may be left out only for a `Source`
        that knows it, or an array with the attribute `bayer_pattern`.
    method
        "mc", "mc-plus", "mc-max", "mc-paper", "gbtf", "bilinear", "superpixel", or an `MC` object.
    tone
        "sensor" for linear counts as a camera gives them, or "display" for a mosaic that is already white-balanced
        and gamma-encoded. By default "sensor", except for "mc-paper".
    dtype
        Of the result; by default the mosaic's. Values are never rescaled. Integers round to nearest and saturate at
        the dtype's limits; floats are not clipped.
    black_level
        The value of black: one number, or four for the top-left cell. It is not subtracted, but the tone "sensor"
        estimates better if it knows it. By default a `Source`'s own, or 0.
    white_level
        The value of white, which only "mc-paper" depends on. By default the dtype's largest, or 1.0 for floats.
    channel_axis
        Where the result has its axis of red, green and blue.
    workers
        Threads for a NumPy array; by default one for each core.

    Returns
    -------
    rgb
        Shaped `(..., y, x, 3)`, with half the rows and columns for "superpixel". For a lazy mosaic it is a Dask array,
        and nothing has been computed. For an xarray it is an xarray, with the coordinates.

    Raises
    ------
    InputError
        If the array is no mosaic.
    UsageError
        If an argument is wrong, or the pattern is missing.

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
    if white_level is not None and not (isinstance(white_level, Real) and 0 < white_level < np.inf):
        raise UsageError(f"white_level must be a number above 0, not {white_level!r}")
    levels = {"black_level": black_level, "white_level": white_level}
    stated = pattern if pattern is None else bayer.parse(pattern)
    options = Options(pattern=stated, method=method, tone=tone, dtype=dtype, workers=workers, **levels)
    samples, source, order = readers.open_array(mosaic, options)
    bayer.parse(source.pattern)
    axis = _axis(channel_axis, samples.ndim + 1)
    pipeline = Pipeline.prepare(source, options, check=False)
    if isinstance(samples, np.ndarray):
        result = arrays.at_once(pipeline, samples, axis, options.workers)
    else:
        result = arrays.lazily(pipeline, samples, axis)
    result = result.squeeze(axis) if pipeline.channels == 1 else result
    return arrays.labelled(result, mosaic, order, axis, pipeline) if hasattr(mosaic, "coords") else result


@takes(RunOptions)
def run(
    input: Any,
    output: str | os.PathLike[str],
    *,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[RunOptions],
) -> Report:
    """Demosaic a mosaic of any size into a file or a Zarr store, in bounded memory.

    Parameters
    ----------
    input
        Anything that `mcstream.open` takes: a path, a URL, a list of frames, an array or a Zarr store.
    output
        A path or, for Zarr, a URL. Its ending picks the format: `.zarr`, `.ome.zarr`, `.tif`, `.ome.tif`, `.fits`,
        `.png` or `.npy`.
    dry_run
        Make every check and the plan, and write nothing.
    progress
        Called in the caller's thread with the pixels that are done and their total.
    **options
        The flags of `mcstream run`, with `_` for `-`, such as `pattern="RGGB"`, `max_memory="2GiB"` or `resume=True`.
        `method` may be an object such as `MC(...)`, and `scheduler` a `distributed.Client`.

    Returns
    -------
    Report
        What was done, or in a dry run what would be.

    Raises
    ------
    UsageError, InputError, OutputError, JobError
        Whatever can be checked is checked before anything is written. A Zarr output keeps its finished parts.

    Examples
    --------
    >>> mosaic = np.tile(np.uint8([[200, 120], [120, 40]]), (3, 4))
    >>> run(mosaic, "rgb.zarr", pattern="RGGB").shape
    (6, 8, 3)
    """
    check_names(options, table(RunOptions), "run()")
    checked = Options(**options)
    streams.check_early(checked)
    if checked.idle is not None and not checked.follow:
        raise UsageError("--idle says when --follow ends: add --follow, or leave it out")
    location = writers.locate_output(output)
    with open_executor(checked, input) as executor:
        if checked.follow:
            return follow(input, location, checked, executor, progress, dry_run)
        if datasets := images_of(input, checked):
            job: Job | Jobs = Jobs.open(input, datasets, location, checked, executor.capacity)
        else:
            source = readers.open_source(input, checked, max_chunk=executor.capacity.memory)
            target = writers.open_output(location, checked)
            if report := catch_up(source, target, checked, executor, progress, dry_run):
                return report
            job = Job.prepare(source, target, checked, executor.capacity)
        return job.report() if dry_run else job.execute(executor, progress)


@takes(StreamOptions)
def stream(
    frames: Iterable[Any],
    pattern: str,
    *,
    channel_axis: int = -1,
    read_ahead: int | None = None,
    **options: Unpack[StreamOptions],
) -> Generator[np.ndarray, None, None]:
    """Demosaic frames as they come, and yield them in order.

    Parameters
    ----------
    frames
        Any iterable of mosaics `(y, x)` of one dtype, even an endless one. It is advanced in the caller's thread, and
        each frame is copied, so a camera may reuse its buffer.
    pattern
        "RGGB", "GRBG", "GBRG" or "BGGR", or a camera's name such as "BayerRG12".
    channel_axis
        Where a result has its axis of red, green and blue.
    read_ahead
        The most frames that are taken beyond the one that is yielded next; by default one for each worker. With 0, all
        workers share each frame, and it is yielded before the next is asked for.
    **options
        Those of `mcstream.run` that choose the method, the corrections, the levels and the workers. What must be
        measured, as for `tol` and `white_balance="auto"`, is measured on the first frame.

    Yields
    ------
    rgb
        A new array `(y, x, 3)` for each frame.

    Raises
    ------
    UsageError
        At once, if an option is wrong.
    InputError
        After the frames before it, if a frame is no mosaic or differs in type from the first.

    Examples
    --------
    >>> frames = (np.full((4, 6), level, np.uint8) for level in (10, 20))
    >>> [rgb[0, 0].tolist() for rgb in stream(frames, "RGGB")]
    [[10, 10, 10], [20, 20, 20]]
    """
    check_names(options, table(StreamOptions), "stream()")
    if read_ahead is not None and not (isinstance(read_ahead, Integral) and read_ahead >= 0):
        raise UsageError(f"read_ahead must be a whole number from 0, not {read_ahead!r}")
    if pattern is None:
        raise UsageError("stream() needs the pattern: RGGB, GRBG, GBRG or BGGR")
    try:
        mosaics = iter(frames)
    except TypeError:
        raise UsageError(f"stream() takes an iterable of frames, not {type(frames).__name__}") from None
    checked = Options(pattern=pattern, **options)
    streams.check_early(checked)
    return streams.of_arrays(mosaics, checked, _axis(channel_axis, 3), read_ahead)


def _axis(channel_axis: Any, axes: int) -> int:
    if not isinstance(channel_axis, Integral) or not -axes <= int(channel_axis) < axes:
        raise UsageError(f"channel_axis {channel_axis!r} is not an axis of a result with {axes} axes")
    return int(channel_axis) % axes
