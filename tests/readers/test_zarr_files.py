import pickle

import numcodecs
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from zarr import codecs

import mcstream
from mcstream.readers.formats.zarr_chunks import ChunkFiles, pixels_of

DIRECT = [
    {},
    {"dtype": "uint8", "compressors": None},
    {"dtype": "float32", "fill_value": np.nan, "compressors": codecs.GzipCodec()},
    {"compressors": codecs.BloscCodec(shuffle="bitshuffle"), "fill_value": 7},
    {"serializer": codecs.BytesCodec(endian="big")},
    {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    {"zarr_format": 2, "dtype": ">u2", "fill_value": None, "compressors": numcodecs.Blosc()},
    {"zarr_format": 2, "compressors": None, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
]
BY_THE_LIBRARY = [
    {"shards": (2, 32, 32)},
    {"filters": codecs.TransposeCodec(order=(2, 1, 0))},
    {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]},
    {"zarr_format": 2, "order": "F"},
    {"zarr_format": 2, "filters": numcodecs.Delta("u2")},
]


@pytest.mark.parametrize("layout", DIRECT + BY_THE_LIBRARY, ids=range(len(DIRECT + BY_THE_LIBRARY)))
def test_chunk_files_read_as_the_library_reads_them(tmp_path, layout):
    array = zarr.create_array(tmp_path, name="a/b", shape=(5, 41, 50), chunks=(2, 16, 16), **{"dtype": "u2", **layout})
    array[:, 16:] = np.random.default_rng(0).integers(0, 256, (5, 25, 50))
    pixels = pickle.loads(pickle.dumps(pixels_of(zarr.open_array(tmp_path, path="a/b", mode="r"))))
    assert isinstance(pixels, ChunkFiles) != any(layout is other for other in BY_THE_LIBRARY)
    for region in (np.s_[:, :, :], np.s_[1:4, 15:33, 7:49]):
        assert_array_equal(pixels[region], array[region])


@pytest.mark.parametrize("compressor", [None, codecs.BloscCodec(), codecs.ZstdCodec(), codecs.GzipCodec()])
@pytest.mark.parametrize("kept", [0, 10, -50])
def test_a_chunk_that_is_cut_short_is_an_error(tmp_path, compressor, kept):
    samples = np.random.default_rng(0).integers(0, 4096, (64, 64), "u2")
    zarr.create_array(tmp_path / "in.zarr", data=samples, compressors=compressor)
    chunk = tmp_path / "in.zarr/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[:kept])
    with pytest.raises(mcstream.InputError, match="cannot read the samples"):
        mcstream.open(tmp_path / "in.zarr").pixels[:, :]
