import time
from pathlib import Path

import numpy as np
import one_node_slurm
import pytest
import zarr

import mcstream

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def configuration(absent):
    if reason := one_node_slurm.obstacle():
        absent(reason)
    with one_node_slurm.cluster() as environment:
        yield environment["SLURM_CONF"]


@pytest.fixture(autouse=True)
def _slurm(configuration, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", configuration)


def await_empty_queue(call):
    while call("squeue", "--noheader"):
        time.sleep(0.5)


def check(mosaic, store):
    expected = mcstream.demosaic(zarr.open_array(mosaic)[...], "RGGB", channel_axis=0)
    np.testing.assert_array_equal(zarr.open_array(f"{store}/0", mode="r")[...], expected)


def test_the_job_array_as_it_stands(here, call):
    call(str(here / "slurm/submit.sh"))
    await_empty_queue(call)
    assert [log.read_text().count("is done") for log in here.glob("mcstream-part-*.log")] == [1, 1, 1]
    assert "is finished" in next(here.glob("mcstream-finish-*.log")).read_text()
    check("example/mosaic.zarr", "rgb.ome.zarr")


def test_the_job_array_lists_a_failed_part(example, call):
    mosaic, store = (example / "mosaic.zarr").rename('it\'s a "mosaic".zarr'), 'Bob\'s "rgb" 1.zarr'
    script = Path("slurm/part.sbatch")
    script.write_text(script.read_text().replace("\nexec", "\n((SLURM_ARRAY_TASK_ID == 0)) && exec"))
    call("slurm/submit.sh", mosaic, store, 2, "--method", "bilinear")
    await_empty_queue(call)
    assert f"{store} still lacks part 1." in next(Path().glob("mcstream-finish-*.log")).read_text()


def test_dask_jobqueue(example, call):
    mosaic, store = (example / "mosaic.zarr").rename('it\'s a "mosaic".zarr'), 'Bob\'s "rgb" 1.ome.zarr'
    call("python", "dask-jobqueue/on_slurm.py", mosaic, store, "--jobs", 1, "--cores", 2, "--interface", "lo")
    await_empty_queue(call)
    assert "Registered to" in next(Path().glob("slurm-*.out")).read_text()
    check(mosaic, store)
