import pytest
from job_tools import noise, stored


@pytest.fixture(scope="session")
def mosaic():
    """Odd in size, with a region that is all zeros, which Zarr does not store."""
    samples = noise(203, 261)
    samples[:128, :128] = 0
    samples.flags.writeable = False
    return samples


@pytest.fixture
def input(tmp_path, mosaic):
    return stored(tmp_path / "in.zarr", mosaic)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.zarr"
