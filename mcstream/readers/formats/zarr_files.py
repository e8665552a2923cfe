"""The samples of a Zarr array in the usual layout on disk: a file for each chunk, with one codec or none.

The library would decode them on threads of its own, which takes twice as long and leaves each thread's heap swollen.
"""

import os
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore

from mcstream.grid import cells, corner, extent, times, within
from mcstream.readers.formats.array import ArrayPixels
from mcstream.readers.views import Reader, Region

CODECS = ("blosc", "zstd", "gzip")  # their bytes say all that is needed to decode them


def pixels_of(array: zarr.Array) -> Reader:
    """Any other array is read through the library."""
    metadata: Any = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        plain, dtype = metadata["order"] == "C" and not array.filters, array.dtype
        codecs = [codec.codec_id for codec in array.compressors]  # type: ignore[union-attr]
    else:
        first, *others = metadata["codecs"]
        plain = first["name"] == "bytes" and not metadata.get("storage_transformers")
        dtype = array.dtype.newbyteorder(first.get("configuration", {}).get("endian", "little"))
        codecs = [codec["name"] for codec in others]
    if plain and type(array.store) is LocalStore and codecs in ([], *([name] for name in CODECS)):
        return _ChunkFiles(array, os.path.join(array.store.root, array.path), dtype, codecs)
    return ArrayPixels(array)


class _ChunkFiles(Reader):
    def __init__(self, array: zarr.Array, folder: str, stored: np.dtype, codecs: list[str]) -> None:
        super().__init__(array.shape, array.dtype, array.chunks)
        self.folder, self.stored, self.metadata = folder, stored, array.metadata
        self.codec = numcodecs.get_codec({"id": codecs[0]}) if codecs else None

    def read(self, region: Region) -> np.ndarray:
        samples = np.empty(extent(region), self.dtype)
        for index, box in cells(region, self.chunk):
            samples[within(box, corner(region))] = self._chunk(index)[within(box, times(index, self.chunk))]
        return samples

    def _chunk(self, index: tuple[int, ...]) -> np.ndarray:
        try:
            with open(os.path.join(self.folder, self.metadata.encode_chunk_key(index)), "rb") as file:
                data = file.read()
        except FileNotFoundError:
            os.stat(self.folder)  # if the whole array is gone, that is no run of empty chunks
            fill = self.metadata.fill_value
            return np.broadcast_to(np.array(0 if fill is None else fill, self.dtype), self.chunk)
        if isinstance(self.codec, numcodecs.Blosc) and int.from_bytes(data[12:16], "little") > len(data):
            raise EOFError("a chunk is shorter than its header says")  # Blosc would read beyond its end
        return np.frombuffer(self.codec.decode(data) if self.codec else data, self.stored).reshape(self.chunk)
