"""What a Zarr store holds, as Zarr itself reads it."""

import json
import subprocess
import sys

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import mcstream

FRAMES = np.random.default_rng(0).integers(1, 4096, (2, 40, 150), dtype="uint16")
QUICK = {"pattern": "GRBG", "chunks": 16, "workers": 1}


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr"])
@pytest.mark.parametrize("layout", [{"shards": 32}, {"zarr_format": 2, "compression": "none"}])
def test_one_channel_is_a_plain_mosaic(cli, tmp_path, name, layout):
    mcstream.run(FRAMES[0], tmp_path / name, method="none", **QUICK, **layout)
    array = zarr.open_array(tmp_path / name / ("0" if "ome" in name else ""), mode="r")
    assert_array_equal(array[...], FRAMES[0], strict=True)
    assert array.attrs["bayer_pattern"] == mcstream.open(tmp_path / name).pattern == "GRBG"
    assert cli("verify", tmp_path / name).exit_code == 0


def test_the_keys_of_the_plan(tmp_path):
    mcstream.run(FRAMES, tmp_path / "out.zarr", method="bilinear", **QUICK)
    plan = json.loads((tmp_path / "out.zarr/.mcstream/plan.json").read_text())
    assert list(plan) == ["format", "identity", "layout", "windows", "split", "documents"] and plan["format"] == 2
    assert " ".join(plan["windows"]) == "shape step shift across"
    layout = "shape chunk per_shard order dtype compression zarr_format ome levels depth channels variable"
    assert set(layout.split()) <= plan["layout"].keys()


def test_a_chunk_that_is_lost_during_the_run_keeps_the_store_unfinished(tmp_path):
    output = tmp_path / "out.zarr"

    def lose(done, total):
        if done == total:
            (output / "c/0/0/0/0").write_bytes(b"")

    with pytest.raises(mcstream.OutputError, match=r"c/0/0/0/0 was written, and is now damaged.*--resume"):
        mcstream.run(FRAMES, output, method="bilinear", progress=lose, **QUICK)
    assert not (output / "zarr.json").exists()


@pytest.mark.slow
def test_the_threads_of_numcodecs_are_left_alone_and_do_not_matter(tmp_path):
    code = """if True:
        import numcodecs, numpy as np, pathlib, zarr
        numcodecs.blosc.use_threads = True
        import mcstream
        mosaic = np.random.default_rng(0).integers(0, 64, (1024, 1024), dtype="uint16")
        mcstream.run(mosaic, "a.zarr", pattern="RGGB", method="bilinear", workers=1)
        assert numcodecs.blosc.use_threads is True
        numcodecs.blosc.use_threads = False
        theirs = numcodecs.Blosc("lz4", 5, 2).encode(zarr.open("a.zarr")[:])
        assert pathlib.Path("a.zarr/c/0/0/0").read_bytes() == theirs
    """
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
