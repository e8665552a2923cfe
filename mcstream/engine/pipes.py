"""Frames as bare bytes: headerless mosaics from a pipe, and interleaved RGB into one."""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, count, islice
from queue import SimpleQueue
from typing import Any, BinaryIO

import numpy as np

from mcstream import readers
from mcstream.engine.streams import Converter, Pending, check_early, first_frame
from mcstream.errors import InputError, OutputError, UsageError
from mcstream.options import Options
from mcstream.readers.plain import Layout
from mcstream.readers.source import Source

PIXEL_FORMATS = {"uint8": "rgb24", "uint16": "rgb48le"}  # as ffmpeg names them

log = logging.getLogger(__name__)


def pipe(input: str | BinaryIO, output: BinaryIO, settings: Options) -> None:
    """Write the frames of a file or a pipe until they end, or until nobody reads them."""
    check_early(settings)
    if isinstance(input, str):
        source = readers.open_source(input, settings)
        frames = _frames_of(source)
    else:
        frames = _read(input, settings)
        if (first := next(frames, None)) is None:
            log.warning("no frames came from stdin")
            return
        source = first_frame(first, settings, "stdin")
        frames = chain([first], frames)
    with closing(Converter(source, settings)) as converter:
        log.info("writing %s", describe(source, settings))
        _write(frames, converter, output)


def describe(source: Source, settings: Options) -> str:
    height, width = (side.stop - side.start for side in readers.region_of(source, settings.region))
    dtype = np.dtype(settings.dtype or source.pixels.dtype).name
    words = f"frames of {height} x {width} x 3 {dtype}"
    if dtype not in PIXEL_FORMATS:
        return words
    return f"{words}; for ffmpeg: -f rawvideo -pixel_format {PIXEL_FORMATS[dtype]} -video_size {width}x{height} -i -"


def rehearse(input: str | BinaryIO, settings: Options) -> str:
    """What would be written. A pipe is not read, and a blank frame stands in for its first."""
    check_early(settings)
    if isinstance(input, str):
        source = readers.open_source(input, settings)
    else:
        layout = readers.headerless_layout(settings, "stdin")
        _span(settings.frames)
        blank = np.broadcast_to(np.ones((), layout.dtype), (layout.height, layout.width))
        source = first_frame(blank, settings, "stdin")
    Converter(source, settings).close()
    return describe(source, settings)


def _frames_of(source: Source) -> Iterator[np.ndarray]:
    *leading, height, width = source.pixels.shape
    for index in np.ndindex(*leading):
        frame = source.pixels[(*(slice(i, i + 1) for i in index), slice(0, height), slice(0, width))]
        yield frame.reshape(height, width)


def _read(stream: BinaryIO, options: Options) -> Iterator[np.ndarray]:
    layout, span = readers.headerless_layout(options, "stdin"), _span(options.frames)
    if (offset := options.offset or 0) < 0:
        raise UsageError(f"--offset takes a whole number of at least 0, not {offset}")
    return map(layout.decode, islice(_pieces(stream, layout, offset), *span))


def _span(frames: Any) -> tuple[int, int | None]:
    start, colon, stop = (word.strip() for word in str(frames or ":").partition(":"))
    if all(word.isdecimal() for word in (start, stop) if word):
        first = int(start or 0)
        last = int(stop) if stop else None if colon else first + 1
        if last is None or first < last:
            return first, last
    raise UsageError(f"on a pipe, --frames takes START:STOP, counted from 0 and from the beginning; not {frames!r}")


def _pieces(stream: BinaryIO, layout: Layout, offset: int) -> Iterator[np.ndarray]:
    """The bytes of each frame."""
    size = layout.frame_bytes
    for start in range(0, offset, size):
        wanted = min(size, offset - start)
        if (found := _fill(stream, np.empty(wanted, np.uint8))) < wanted:
            raise InputError(f"stdin ended after {start + found:,} bytes, so nothing follows --offset {offset}")
    unpadded = size - (layout.stride - layout.bytes_of(layout.width) if layout.stride else 0)
    for number in count():
        if not (found := _fill(stream, data := np.empty(size, np.uint8))):
            return
        if found not in (size, unpadded):
            raise InputError(
                f"stdin ended within a frame: {found:,} of its {size:,} bytes came, after {number:,} whole "
                f"frame{'s' * (number != 1)}. If it was not cut off, check --width, --height, --bits and --packing"
            )
        yield data


def _fill(stream: BinaryIO, data: np.ndarray) -> int:
    rest = data.data
    while rest and (found := stream.readinto(rest)):  # type: ignore[attr-defined]
        rest = rest[found:]
    return data.size - len(rest)


def _write(frames: Iterator[np.ndarray], converter: Converter, output: BinaryIO) -> None:
    """A thread writes, so that a frame goes out as soon as it is made, even while the input keeps us waiting."""
    queue: SimpleQueue[Pending | None] = SimpleQueue()
    room, failures = threading.Semaphore(converter.depth), []

    def drain() -> None:
        try:
            for pending in iter(queue.get, None):
                _put(pending.result(), output)
                room.release()
        except Exception as error:
            failures.append(error)
            room.release()

    writer = threading.Thread(target=drain, name="mcstream-writer", daemon=True)
    writer.start()
    try:
        for frame in frames:
            room.acquire()
            if failures:
                break
            queue.put(converter.submit(frame))
    except Exception as error:
        late = [error]
    else:
        late = []
    queue.put(None)
    writer.join()
    for failure in (*failures, *late)[:1]:
        if not isinstance(failure, BrokenPipeError | ConnectionResetError):
            raise failure


def _put(rgb: np.ndarray, output: BinaryIO) -> None:
    rest = np.ascontiguousarray(rgb, rgb.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data
    try:
        while rest:
            rest = rest[output.write(rest) :]
    except (BrokenPipeError, ConnectionResetError):
        raise
    except OSError as error:
        raise OutputError(f"cannot write to stdout: {error.strerror or error}") from error
