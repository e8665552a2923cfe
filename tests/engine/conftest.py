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


@pytest.fixture
def damaged(tmp_path):
    """An input with an unreadable chunk near its end, where no probe looks, and the samples that it should have."""
    samples = noise(64, 2000)
    path = stored(tmp_path / "damaged.zarr", samples)
    (path / "c/0/30").write_bytes(b"damaged")
    return path, samples
