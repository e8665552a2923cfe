"""Nothing is destroyed that is not the job's own output."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import mcstream
from mcstream.storage.guards import protect

MOSAIC = np.random.default_rng(0).integers(1, 4096, (64, 96), dtype="uint16")
QUICK = {"pattern": "RGGB", "method": "bilinear", "chunks": 32, "workers": 1}


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def store(tmp_path):
    path = tmp_path / "all.zarr/in.zarr"
    zarr.create_group(path.parent).create_array(path.name, data=MOSAIC, chunks=(32, 32))
    return path


class Opaque:
    """An array whose place nothing can find."""

    shape, dtype, ndim = MOSAIC.shape, MOSAIC.dtype, 2

    def __init__(self, path):
        self.spelled = [ord(letter) for letter in str(path)]

    def __getitem__(self, box):
        return zarr.open_array("".join(map(chr, self.spelled)), mode="r")[box]


OPENINGS = {
    "dask": lambda path: da.from_zarr(str(path))[::-1] + 1,
    "mosaic": lambda path: mcstream.open(path).mosaic,
    "source": mcstream.open,
    "file URL": lambda path: path.as_uri(),
    "store at a file URL": lambda path: zarr.open_array(path.as_uri(), mode="r"),
    "fsspec store": lambda path: zarr.open_array(zarr.storage.FsspecStore.from_url(path.as_uri()), mode="r"),
}


@pytest.mark.parametrize("output", [".", "..", "rgb.zarr", "rgb.tif"])
@pytest.mark.parametrize("opening", OPENINGS)
def test_an_output_may_not_be_hold_or_lie_within_its_input(tmp_path, store, opening, output):
    before = files(tmp_path)
    with pytest.raises(mcstream.UsageError, match="which this job reads"):
        mcstream.run(OPENINGS[opening](store), store / output, overwrite=True, **QUICK)
    assert files(tmp_path) == before


def test_nor_its_dark(tmp_path, store):
    with pytest.raises(mcstream.UsageError, match="which this job reads"):
        mcstream.run(MOSAIC, store, dark=da.from_zarr(str(store)), overwrite=True, **QUICK)


@pytest.mark.parametrize(
    "place",
    [
        "s3a://bucket//in.zarr/",
        "s3://bucket/in.zarr/0",
        "zip://inner::s3://bucket/in.zarr/a.zip",
        "https://bucket.s3.example.com/in.zarr?token=1",
        "http://127.0.0.1:9000/bucket/in.zarr",
    ],
)
def test_other_spellings_of_a_url(place):
    with pytest.raises(mcstream.UsageError, match="is or holds"):
        protect([place], "s3://bucket/in.zarr", [])
    protect([place], "s3://bucket/in.zarr2.zarr", [])


def test_an_input_that_cannot_be_found_is_kept_until_the_result_is_whole(tmp_path, store):
    before = files(store)

    def stop(done, total):
        assert files(store) == before
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mcstream.run(da.from_array(Opaque(store), name="opaque"), store, overwrite=True, progress=stop, **QUICK)
    assert files(store) == before
    mcstream.run(da.from_array(Opaque(store), name="opaque"), store, overwrite=True, resume=True, **QUICK)
    assert_array_equal(zarr.open_array(store, mode="r")[...], mcstream.demosaic(MOSAIC, "RGGB", method="bilinear"))
    assert sorted(path.name for path in store.parent.iterdir()) == ["in.zarr", "zarr.json"]


def test_a_linked_output_stays_linked(tmp_path, store):
    link = tmp_path / "link.zarr"
    link.symlink_to(store)
    for pattern in ("RGGB", "BGGR"):  # in place of another program's store, and then of a result
        mcstream.run(MOSAIC, link, overwrite=True, **{**QUICK, "pattern": pattern})
        assert link.is_symlink() and zarr.open_array(store, mode="r").attrs["mcstream"]["pattern"] == pattern


@pytest.mark.parametrize("flags", [(), ("--resume",)])
@pytest.mark.parametrize(("file", "output"), [("b.tif", "b.tif"), ("b.zarr", "b.zarr"), ("b7.tif", "b%d.tif")])
def test_a_second_input_in_the_place_of_the_output(cli, tmp_path, file, output, flags):
    tifffile.imwrite(tmp_path / "a.tif", MOSAIC)
    (zarr.save_array if file.endswith("zarr") else tifffile.imwrite)(tmp_path / file, MOSAIC)
    words = "run", tmp_path / "a.tif", tmp_path / output, "--pattern", "RGGB", "--method", "bilinear"
    before, refusal = files(tmp_path), cli(*words, *flags)
    assert refusal.exit_code == 1 and files(tmp_path) == before
    assert "not a result of mcstream" in refusal.stderr and "mcstream batch" in refusal.stderr
    assert "--overwrite" not in refusal.stderr + cli("verify", tmp_path / output).output
    assert cli(*words, "--overwrite").exit_code == 0
    assert "--overwrite" in cli(*words).stderr
