"""Arrays that the caller already holds: NumPy, Dask, xarray, or anything else with a shape, a dtype and slices."""

import functools
import logging
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcstream import bayer
from mcstream.errors import InputError, UsageError
from mcstream.options import Options
from mcstream.readers import fingerprint
from mcstream.readers.axes import check_array, labelled
from mcstream.readers.samples import sample_windows
from mcstream.readers.source import Source
from mcstream.readers.views import Reader, Region
from mcstream.storage.files import File

log = logging.getLogger(__name__)

_HASHED_AT_ONCE = 2**20  # samples


class ArrayPixels(Reader):
    def __init__(self, array: Any) -> None:
        chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
        super().__init__(array.shape, array.dtype, chunks)
        self.array = array

    def read(self, region: Region) -> np.ndarray:
        part = self.array[region]
        if hasattr(part, "compute"):
            part = part.compute(scheduler="synchronous")  # this already runs within a task
        return np.asarray(part, self.dtype)


def wrap(array: Any, options: Options) -> Source:
    names, attributes = getattr(array, "dims", ()), getattr(array, "attrs", {})
    if isinstance(names, tuple) and names:
        array = array.data
    if not all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__")):
        raise UsageError(f"the input must be a path, a URL, an array or a Zarr store, not {type(array).__name__}")
    kind = "Dask" if hasattr(array, "dask") else "NumPy" if isinstance(array, np.ndarray) else type(array).__name__
    name = f"<{kind} array>"
    if any(map(math.isnan, array.shape)):
        raise InputError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
    check_array(name, array.shape, array.dtype)
    pixels = ArrayPixels(array)
    return Source(
        name,
        f"{kind} array",
        pixels,
        labelled(names if isinstance(names, tuple) else (), array.shape),
        identify=functools.partial(_fingerprint, pixels),
        places=(backing,) if (backing := _file_behind(array)) else (),
        **stated_pattern(name, attributes, options),
    )


def stated_pattern(name: str, attributes: Mapping[str, Any], options: Options) -> dict[str, Any]:
    """The fields of a `Source` that the attribute `bayer_pattern` gives."""
    value = attributes.get("bayer_pattern")
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if value is None:
        return {}
    try:
        pattern = bayer.parse(value.decode(errors="replace") if isinstance(value, bytes) else value)
    except UsageError as error:
        if options.pattern is not None:
            return {}
        raise InputError(f"{name}, attribute bayer_pattern: {error}; --pattern overrides it") from None
    return {"pattern": pattern, "pattern_origin": "the attribute bayer_pattern"}


def warn_of_scaling(name: str, attributes: Mapping[str, Any]) -> None:
    """xarray and netCDF may store floats as integers with a scale."""
    if np.any(attributes.get("scale_factor", 1) != 1) or np.any(attributes.get("add_offset", 0) != 0):
        log.warning("%s: the stored values are used; its scale_factor and add_offset are not applied", name)


def _fingerprint(pixels: ArrayPixels) -> str:
    return fingerprint.digest(_identity(pixels))


def _identity(pixels: ArrayPixels) -> Iterator[object]:
    array = pixels.array
    yield pixels.shape, pixels.dtype.str
    backing = _file_behind(array)
    if isinstance(array, np.ndarray) and (backing is None or array.nbytes <= fingerprint.WHOLE):
        distinct = array[tuple(slice(None if step else 1) for step in array.strides)]  # of a broadcast array
        checksum = 0
        for run in np.nditer(
            np.asarray(distinct), ["external_loop", "buffered"], order="C", buffersize=_HASHED_AT_ONCE
        ):
            checksum = zlib.crc32(np.ascontiguousarray(run).data, checksum)
        yield checksum
        return
    yield array.name if hasattr(array, "dask") else ""
    if backing:
        yield fingerprint.of_files([File.at(backing)])
    yield from (window.tobytes() for window in sample_windows(pixels, grid=2))


def _file_behind(array: Any) -> str | None:
    """Of a memory map or an h5py dataset."""
    path = getattr(getattr(array, "file", array), "filename", None)
    return os.path.abspath(path) if isinstance(path, str | os.PathLike) and os.path.isfile(path) else None
