"""Compiled kernels on disk, seen from new processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mcstream

pytestmark = pytest.mark.slow

NOTICE = "compiling"


def run_bilinear(folder, **environment):
    np.save(folder / "in.npy", np.full((8, 8), 7, np.uint8))
    words = "run in.npy out.npy --pattern RGGB --method bilinear --overwrite"
    done = subprocess.run(
        [sys.executable, "-m", "mcstream", *words.split()],
        cwd=folder,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert np.array_equal(np.load(folder / "out.npy"), np.full((8, 8, 3), 7))
    return done.stderr


def test_a_cold_start_says_so_and_compiles_one_method_once(tmp_path):
    cache = tmp_path / "cache"
    assert NOTICE in run_bilinear(tmp_path, NUMBA_CACHE_DIR=str(cache))
    assert [path.name.split(".")[0] for path in cache.rglob("*.nbi")] == ["bilinear"]
    assert NOTICE not in run_bilinear(tmp_path, NUMBA_CACHE_DIR=str(cache))

    for path in cache.rglob("*.nb?"):
        path.write_bytes(b"damaged")
    assert NOTICE in run_bilinear(tmp_path, NUMBA_CACHE_DIR=str(cache))


def test_no_cache_folder_need_be_writable(tmp_path):
    package = tmp_path / "mcstream"  # found first, since the process starts here
    shutil.copytree(Path(mcstream.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "kernels" / "__pycache__"
    blocked.touch()  # even root cannot make a folder of a file, or inside one
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))
    assert NOTICE in run_bilinear(tmp_path, **places)
    assert not list(tmp_path.rglob("*.nbi"))
