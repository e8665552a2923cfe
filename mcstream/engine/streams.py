"""`stream()`: frames in, RGB frames out, in order, on all cores."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from mcstream import readers
from mcstream.engine.arrays import check_mosaic, output_dtype, thread_count
from mcstream.engine.memory import RUNTIME, default_limit, size_text
from mcstream.engine.recipe import Recipe
from mcstream.errors import InputError, JobError, UsageError
from mcstream.options import Options, StreamOptions, check_names, table
from mcstream.pipeline import blocks
from mcstream.pipeline.methods import choose_for
from mcstream.readers.formats.array import ArrayPixels
from mcstream.readers.names import expand
from mcstream.readers.source import Source

BAND_PIXELS, THINNEST_BAND = 2**22, 64  # a larger frame is shared among threads, in bands of at least so many rows


def stream(
    frames: Iterable[Any], pattern: str, *, channel_axis: int = -1, read_ahead: int | None = None, **options: Any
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
        As for `mcstream.run`: `method`, `iterations`, `tol`, `lam`, `delta`, `dtype`, `black_level`, `white_level`,
        `bits`, `region`, `dark`, `flat`, `fix_defects`, `white_balance`, `color`, `workers` and `max_memory`. What
        must be measured, for `tol` and `white_balance="auto"`, is measured on the first frame.

    Yields
    ------
    rgb
        A new array `(y, x, 3)` for each frame. An error comes after the frames before it.

    Examples
    --------
    >>> frames = (np.full((4, 6), level, np.uint8) for level in (10, 20))
    >>> [rgb[0, 0].tolist() for rgb in stream(frames, "RGGB")]
    [[10, 10, 10], [20, 20, 20]]
    """
    check_names(options, table(StreamOptions), "stream()")
    if read_ahead is not None and not (isinstance(read_ahead, Integral) and read_ahead >= 0):
        raise UsageError(f"read_ahead must be a whole number from 0, not {read_ahead!r}")
    if channel_axis not in range(-3, 3):
        raise UsageError(f"channel_axis {channel_axis!r} is not an axis of a result with 3 axes")
    if pattern is None:
        raise UsageError("stream() needs the pattern: RGGB, GRBG, GBRG or BGGR")
    try:
        mosaics = iter(frames)
    except TypeError:
        raise UsageError(f"stream() takes an iterable of frames, not {type(frames).__name__}") from None
    settings = Options(pattern=pattern, **options)
    check_early(settings)
    return _in_order(_copies(mosaics), settings, channel_axis, read_ahead)


def check_early(settings: Options) -> None:
    """What is wrong whatever the frames are should not wait for the first."""
    expand(settings)
    choose_for(settings)
    if settings.dtype is not None:
        output_dtype(settings.dtype)


@dataclass(frozen=True)
class Pending:
    """A frame in the making."""

    bands: list[Future]
    joined: np.ndarray | None = None  # what they fill, if there are several

    def done(self) -> bool:
        return all(band.done() for band in self.bands)

    def result(self) -> np.ndarray:
        made = [band.result() for band in self.bands]
        return made[0] if self.joined is None else self.joined


class Converter:
    """Threads that take frames like those of `source` through a job's recipe. Callers keep `depth` in the making."""

    def __init__(
        self, source: Source, settings: Options, channel_axis: int = -1, read_ahead: int | None = None
    ) -> None:
        pattern, reading = readers.need_pattern(source), settings
        self.recipe = Recipe.prepare(source, pattern, choose_for(settings), settings, settings.dtype, reading=reading)
        self.shape, self.channel_axis = source.pixels.shape[-2:], channel_axis % 3
        self.region = None if reading.region is None else readers.region_of(source, reading.region)
        self.workers = thread_count(settings.workers)
        wanted = 1 + (self.workers if read_ahead is None else read_ahead)
        self.depth = min(wanted, self._affordable(source, settings.max_memory or default_limit()))
        self._threads = ThreadPoolExecutor(self.workers, "mcstream")
        blocks.warm_up(self.recipe.method)

    def submit(self, frame: np.ndarray) -> Pending:
        if frame.shape != self.shape and (self.region or self.recipe.calibration.masters):
            raise InputError(f"a frame of {frame.shape} follows those of {self.shape}, which the options were made for")
        rows, columns = self.region or (slice(0, frame.shape[0]), slice(0, frame.shape[1]))
        height, width = rows.stop - rows.start, columns.stop - columns.start
        count = max(-(-self.workers // self.depth), -(-height * width // BAND_PIXELS))
        if (count := min(count, height // THINNEST_BAND)) <= 1:
            return Pending([self._threads.submit(self._rgb, frame, rows, columns)])
        shape = [height, width]
        shape.insert(self.channel_axis, 3)
        joined = np.empty(shape, self.recipe.dtype)

        def fill(top: int, bottom: int) -> None:
            band = self._rgb(frame, slice(rows.start + top, rows.start + bottom), columns)
            np.moveaxis(joined, self.channel_axis, -1)[top:bottom] = np.moveaxis(band, self.channel_axis, -1)

        edges = (height * i // count for i in range(count + 1))
        return Pending([self._threads.submit(fill, *band) for band in pairwise(edges)], joined)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _rgb(self, frame: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        halo = max(self.recipe.halo, 2)
        y, x = max(rows.start - halo, 0), max(columns.start - halo, 0)
        core = slice(rows.start - y, rows.stop - y), slice(columns.start - x, columns.stop - x)
        return self.recipe(frame[y : rows.stop + halo, x : columns.stop + halo], (y, x), core, self.channel_axis - 3)

    def _affordable(self, source: Source, limit: int) -> int:
        """The frames that fit, beside one that is being read and one that the caller has."""
        pixels, result = math.prod(self.shape), 3 * self.recipe.dtype.itemsize
        frame = pixels * (source.pixels.dtype.itemsize + result)
        working = self.workers * min(pixels, BAND_PIXELS) * (self.recipe.working_bytes + result)
        fixed = RUNTIME + self.recipe.memory + working + frame
        if fixed + frame > limit:
            raise JobError(
                f"frames of {self.shape[0]} x {self.shape[1]} need at least {size_text(fixed + frame)} of memory, and "
                f"the limit is {size_text(limit)}: raise --max-memory, or write a file or a Zarr store"
            )
        return (limit - fixed) // frame


def first_frame(frame: np.ndarray, settings: Options, name: str) -> Source:
    """A stream's first frame stands for all of it."""
    return readers.open_source(Source(name, "stream", ArrayPixels(frame), ("y", "x")), settings.replace(frames=None))


def _copies(mosaics: Iterator[Any]) -> Iterator[np.ndarray]:
    dtype = None
    for number, mosaic in enumerate(mosaics):
        frame = np.asarray(mosaic)
        try:
            check_mosaic(frame.shape, frame.dtype)
        except InputError as error:
            hint = ". For a single mosaic, use demosaic()" * (frame.ndim == 1)
            raise InputError(f"frame {number}: {error}{hint}") from None
        if frame.ndim > 2:
            raise InputError(f"frame {number} has the shape {frame.shape}: give frames (y, x), one at a time")
        native = frame.dtype.newbyteorder("=")
        if native != (dtype := native if dtype is None else dtype):
            raise InputError(f"frame {number} is {native} and those before it are {dtype}: convert them to one type")
        yield frame.astype(native, order="C")


def _in_order(
    frames: Iterator[np.ndarray], settings: Options, channel_axis: int, read_ahead: int | None
) -> Generator[np.ndarray, None, None]:
    if (frame := next(frames, None)) is None:
        return
    with closing(
        Converter(first_frame(frame, settings, "the stream"), settings, channel_axis, read_ahead)
    ) as converter:
        flying = deque([converter.submit(frame)])
        while True:
            while flying and (len(flying) >= converter.depth or flying[0].done()):
                yield flying.popleft().result()
            try:
                flying.append(converter.submit(next(frames)))
            except Exception as error:
                while flying:
                    yield flying.popleft().result()
                if isinstance(error, StopIteration):
                    return
                raise
