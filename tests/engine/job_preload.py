"""What the fork server of job_tools.py holds ready, so that a command starts in a tenth of the time."""

import dask.array  # noqa: F401
import job_tools
import pytest  # noqa: F401

import mcstream.engine.job_array  # noqa: F401
from mcstream.writers.zarr.parts import halved

halved(job_tools.expected(job_tools.noise(8, 8)))
