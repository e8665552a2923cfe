"""What has gone is an error, and what was never stored is the fill value."""

import shutil

import dask.array as da
import fsspec
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from sensor_files import scene

import mcstream
from mcstream.options import Options
from mcstream.readers import open_source

SPARSE = scene(height=64, width=96) * (np.arange(96) < 64).astype("u2")
LAYOUTS = {"plain": {}, "sharded": {"shards": (32, 32)}, "Fortran": {"zarr_format": 2, "order": "F"}}


@pytest.fixture(params=LAYOUTS)
def store(tmp_path, request):
    zarr.create_array(tmp_path / "in.zarr", data=SPARSE, chunks=(16, 16), **LAYOUTS[request.param])
    return tmp_path / "in.zarr"


@pytest.mark.parametrize("given", [str, zarr.open_array, da.from_zarr, lambda path: da.from_zarr(path) + 0])
def test_a_store_that_is_renamed(store, given):
    source = open_source(given(store), Options())
    assert_array_equal(source.read(), SPARSE)
    store.rename(store.with_name("moved.zarr"))
    with pytest.raises(mcstream.InputError, match=r"in\.zarr is gone"):
        source.read()
    assert not store.exists()


def test_a_chunk_that_is_deleted(store):
    source = open_source(store, Options())
    next(path for path in (store / "c/1/1", store / "1.1") if path.exists()).unlink()
    with pytest.raises(mcstream.InputError, match=r"lost its chunk .*1.1"):
        source.read()


def test_objects_that_vanish(tmp_path):
    zarr.create_array(url := f"memory://{tmp_path.name}/in.zarr", data=SPARSE, chunks=(32, 32))
    source, objects = open_source(url, Options()), fsspec.filesystem("memory")
    assert_array_equal(source.read(), SPARSE)
    objects.rm(f"{url}/c/0/0")
    with pytest.raises(mcstream.InputError, match="lost its chunk c/0/0"):
        source.read()
    objects.rm(url, recursive=True)
    with pytest.raises(mcstream.InputError, match="gone or out of reach"):
        source.read(np.s_[:, 64:])


def write_virtual(path, parts):
    layout = h5py.VirtualLayout((len(parts) + 1, *SPARSE.shape), "u2")  # the last frame has no part
    for number, part in enumerate(parts):
        layout[number] = h5py.VirtualSource(part, "data", SPARSE.shape)[:, :]
    with h5py.File(path, "w") as root:
        root.create_virtual_dataset("all", layout)
    return path


def write_part(path, name="data", data=SPARSE):
    with h5py.File(path, "w") as root:
        root[name] = data


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: write_part(path, "other"), "has no dataset data"),
        (lambda path: write_part(path, data=SPARSE[:10]), "holds less"),
        (lambda path: shutil.move(path, path.with_name("moved.h5")), "is missing"),
    ],
)
def test_a_part_of_a_virtual_dataset(tmp_path, damage, cause):
    for name in ("a.h5", "b.h5"):
        write_part(tmp_path / name)
    source = mcstream.open(path := write_virtual(tmp_path / "in.h5", ["a.h5", "b.h5"]))
    assert_array_equal(source.read(), [SPARSE, SPARSE, 0 * SPARSE])
    assert set(source.places) == set(map(str, tmp_path.iterdir()))
    damage(tmp_path / "b.h5")
    with pytest.raises(mcstream.InputError, match=r"in\.h5"):
        source.read()
    with pytest.raises(mcstream.InputError, match=rf"b\.h5 {cause}"):
        mcstream.open(path)
    with h5py.File(path) as root, pytest.raises(mcstream.InputError, match=cause):
        mcstream.open(root["all"])
