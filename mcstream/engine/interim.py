"""Arrays and pipes as input, until the readers take them."""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any, BinaryIO

import numpy as np

from mcstream import readers
from mcstream.errors import InputError, UsageError
from mcstream.options import Options
from mcstream.pipeline.arrays import array_source, check_mosaic
from mcstream.readers.plain import Layout


def open_array(array: Any, options: Options) -> Any:
    pattern = options.pattern or getattr(array, "attrs", {}).get("bayer_pattern")
    array = array.data if hasattr(array, "coords") else array
    if type(array).__module__.startswith("zarr."):
        import dask.array as da

        array = da.from_zarr(array)
    array = array if hasattr(array, "dask") else np.asarray(array)
    check_mosaic(array.shape, array.dtype)
    return array, array_source(array, pattern, options), tuple(range(array.ndim))


def read_frames(stream: BinaryIO, options: Options) -> Iterator[np.ndarray]:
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
