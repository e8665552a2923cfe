import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from mcstream.cli import main

# No test may look for real credentials.
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_ACCESS_KEY_ID="dummy", AWS_SECRET_ACCESS_KEY="dummy")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def absent():
    """Call it when something that a test needs is missing: a skip, but in CI a failure."""
    return pytest.fail if os.environ.get("CI") == "true" else pytest.skip


@pytest.fixture(scope="session")
def shared(absent):
    """The folder of data that may not be shipped: `kodak/`, `mcmaster/` and `sensors/`."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        absent(f"no test data at {folder}")
    return folder


@pytest.fixture
def cli():
    """Runs a command in this process; the result has `exit_code`, `stdout` and `stderr`."""
    return lambda *words: CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
