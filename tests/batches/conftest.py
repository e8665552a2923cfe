import json
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import mcstream


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def put():
    """Writes a mosaic whose pixels depend on its name, and returns its RGB."""

    def put(name, shape=(24, 36), pattern=None, seed=0):
        mosaic = np.random.default_rng(zlib.crc32(name.encode()) + seed).integers(0, 4096, shape, np.uint16)
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".zarr"):
            zarr.create_array(name, data=mosaic, attributes={"bayer_pattern": pattern} if pattern else {})
        elif name.endswith(".npy"):
            np.save(name, mosaic)
        else:
            tifffile.imwrite(name, mosaic)
        return mcstream.demosaic(mosaic, pattern or "RGGB", method="bilinear")

    return put


@pytest.fixture
def batch(cli):
    """Runs a batch into out/, checks its exit code, and returns what --json printed, with its stderr."""

    def batch(*words, code=0, pattern=("--pattern", "RGGB")):
        result = cli("batch", "--out-dir", "out", "--method", "bilinear", "--json", "--workers", 2, *pattern, *words)
        assert result.exit_code == code, result.stderr
        facts = json.loads(result.stdout)
        return {**facts, "stderr": result.stderr, "counts": tuple(map(facts.get, ("done", "skipped", "failed")))}

    return batch


@pytest.fixture
def check():
    """Asserts that a folder holds these outputs, the report, and nothing else."""

    def check(expected, folder="out"):
        paths = (
            path.relative_to(folder) for path in Path(folder).rglob("*") if path.is_file() or path.suffix == ".zarr"
        )
        found = {path.as_posix() for path in paths if ".zarr/" not in path.as_posix()}
        assert found == {*expected, "mcstream-report.jsonl"}
        for name, rgb in expected.items():
            path = f"{folder}/{name}"
            made = zarr.open_array(path, mode="r")[...] if name.endswith(".zarr") else tifffile.imread(path)
            np.testing.assert_array_equal(made, rgb, name, strict=True)

    return check
