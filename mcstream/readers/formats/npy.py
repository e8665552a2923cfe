"""NumPy's NPY. Only its header is parsed by NumPy, so nothing is ever unpickled."""

import io
import math
from contextlib import suppress
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from mcstream import limits
from mcstream.grid import Shape
from mcstream.model.selection import cut_short, whole_frames
from mcstream.model.source import Pixels, Source
from mcstream.model.views import Transposed
from mcstream.options import OpenOptions
from mcstream.readers.axes import check_array
from mcstream.readers.plain import plain_array
from mcstream.record import Record, in_files, reading
from mcstream.storage.files import File

_LONGEST_HEADER = 2**16  # bytes, which only a type with thousands of fields would need
_RETRIES = 3


class ArrayHeader(NamedTuple):
    """What an NPY file says of its array."""

    shape: Shape
    is_fortran: bool  # whether it is stored by columns
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def has_frames(self) -> bool:
        """Return whether the array is stored frame after frame, so that the first of a cut file can be read."""
        is_colour_picture = len(self.shape) == 3 and self.shape[-1] <= 4
        return len(self.shape) > 2 and not self.is_fortran and not is_colour_picture


def read(file: File, options: OpenOptions) -> Source:
    with file.open() as stream:
        array = read_header(stream)
        offset = stream.tell()
    check_array(file.name, array.shape, array.dtype)
    end = offset + array.nbytes
    claimed = array.shape[0] if array.has_frames else 1
    whole = (file.size - offset) // (array.nbytes // claimed)
    count = whole_frames(file.name, claimed, whole, options.frames, cut_short(end, file.size))
    if array.has_frames:
        array = array._replace(shape=(count, *array.shape[1:]))
    header = _record(file, end)
    axes = [""] * len(array.shape)
    if "mosaic" in header.get("mcstream", ()):
        axes[-2:] = "y", "x"
    layout = "uncompressed, by columns" if array.is_fortran else "uncompressed"
    return Source(file.name, "NPY", array_at(file, offset, array), tuple(axes), header=header, layout=layout)


def _record(file: File, end: int) -> dict[str, Record]:
    """Return a header with the record that a result of mcstream has after its samples."""
    if end >= file.size:
        return {}
    with file.open() as stream:
        record = in_files.in_npy(stream, end)
    limits.check_nesting(file.name, record)
    return {reading.KEY: record} if record else {}


def array_at(file: File, offset: int, array: ArrayHeader) -> Pixels:
    """Return the pixels of an array whose values begin at `offset`."""
    if not array.is_fortran:
        return plain_array(file, offset, array.shape, array.dtype)
    backwards = tuple(reversed(range(len(array.shape))))
    return Transposed(plain_array(file, offset, array.shape[::-1], array.dtype), backwards)


def read_header(stream: IO[bytes]) -> ArrayHeader:
    """Return the header at which a stream stands. NumPy would read one of any length before it refused that."""
    major, _ = npy.read_magic(stream)
    field = stream.read(2 if major == 1 else 4)
    length = int.from_bytes(field, "little")
    if length > _LONGEST_HEADER:
        raise ValueError(f"an array's header claims {length:,} bytes")
    read_version = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    header = field + stream.read(length)
    for _ in range(_RETRIES):
        with suppress(SystemError):  # Python 3.11's parser can fail while another thread is in it too
            return ArrayHeader(*read_version(io.BytesIO(header)))
    return ArrayHeader(*read_version(io.BytesIO(header)))
