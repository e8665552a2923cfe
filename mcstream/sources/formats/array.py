"""Arrays that the caller already holds: NumPy, Dask, xarray, or anything else with a shape, a dtype and slices."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcstream import bayer
from mcstream.errors import InputError, UsageError
from mcstream.samples import sample_windows
from mcstream.sources import fingerprint
from mcstream.sources.axes import check_array, labelled
from mcstream.sources.options import InputOptions
from mcstream.sources.source import Source
from mcstream.sources.views import Reader, Region

_HASHED = 2**30  # bytes of a NumPy array that are hashed in full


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


def wrap(array: Any, options: InputOptions) -> Source:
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
        fingerprint.digest(_identity(pixels)),
        files=(str(array.filename),) if isinstance(array, np.memmap) and array.filename else (),
        **stated_pattern(name, attributes, options),
    )


def stated_pattern(name: str, attributes: Mapping[str, Any], options: InputOptions) -> dict[str, Any]:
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


def _identity(pixels: ArrayPixels) -> Iterator[object]:
    array = pixels.array
    yield pixels.shape, pixels.dtype.str
    if isinstance(array, np.ndarray):
        rows = math.prod(array.shape[:-1])
        if array.nbytes <= _HASHED and array.flags.c_contiguous:
            yield np.asarray(array).data
        else:
            for row in fingerprint.spread(rows, 2**16 if array.nbytes <= _HASHED else 2**10):
                yield array[np.unravel_index(row, array.shape[:-1])].tobytes()
    else:
        yield array.name if hasattr(array, "dask") else ""
        yield from (window.tobytes() for window in sample_windows(pixels, grid=2))
