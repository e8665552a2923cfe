"""What marks an output as finished comes only after its bytes are on the disk."""

import os
import sys

import numpy as np
import pytest

import mcstream

FRAMES = np.random.default_rng(0).integers(0, 4096, (2, 64, 96), dtype="uint16")
QUICK = {"pattern": "RGGB", "method": "bilinear", "workers": 1}


@pytest.mark.skipif(sys.platform == "win32", reason="needs inode numbers")
@pytest.mark.parametrize(
    ("name", "mark", "options"),
    [
        ("out.zarr", "out.zarr/zarr.json", {"chunks": 32}),
        ("out.zarr", "out.zarr/.zarray", {"zarr_format": 2}),
        ("out.ome.zarr", "out.ome.zarr/zarr.json", {"chunks": 32, "shards": 64}),
        ("out.tif", "out.tif", {}),
        ("out.npy", "out.npy", {}),
        ("frame-%d.png", "frame-0.png", {}),
    ],
)
def test_every_file_is_synced_before_the_output_is_finished(monkeypatch, tmp_path, name, mark, options):
    synced, synced_in_time, fsync = set(), set(), os.fsync

    def noting(descriptor):
        fsync(descriptor)
        status = os.fstat(descriptor)
        synced.add(status.st_ino)
        if not (tmp_path / mark).exists():
            synced_in_time.add((status.st_ino, status.st_size))

    monkeypatch.setattr(os, "fsync", noting)
    mcstream.run(FRAMES, tmp_path / name, **QUICK, **options)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert tmp_path / mark in files
    assert [path for path in files if (path.stat().st_ino, path.stat().st_size) not in synced_in_time] == []
    assert all(path.stat().st_ino in synced for path in tmp_path.glob("*.zarr/**/c/**"))


def test_a_sync_that_fails_leaves_no_finished_output(monkeypatch, tmp_path):
    def failing(descriptor):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(mcstream.OutputError, match="Input/output error"):
        mcstream.run(FRAMES, tmp_path / "out.tif", **QUICK)
    assert not list(tmp_path.iterdir())
