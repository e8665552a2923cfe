"""Bayer mosaics of any size to RGB.

The names in `__all__` are the public interface; every submodule is private. They load on first use, so that the
command line starts without Numba, Dask or Zarr.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcstream.errors import Error, InputError, JobError, OutputError, UsageError

if TYPE_CHECKING:
    from mcstream.api import demosaic, run, stream
    from mcstream.batches import batch
    from mcstream.batches.report import BatchReport
    from mcstream.engine.report import Report
    from mcstream.pipeline.combining import master
    from mcstream.pipeline.functions import calibrate, develop
    from mcstream.pipeline.methods import MC, Initial
    from mcstream.readers import Source, open

__version__ = "0.2.0"

_HOMES = {
    "MC": "pipeline.methods",
    "BatchReport": "batches.report",
    "Initial": "pipeline.methods",
    "batch": "batches",
    "Report": "engine.report",
    "Source": "readers",
    "calibrate": "pipeline.functions",
    "demosaic": "api",
    "develop": "pipeline.functions",
    "master": "pipeline.combining",
    "open": "readers",
    "run": "api",
    "stream": "api",
}

__all__ = [
    "MC",
    "BatchReport",
    "Error",
    "Initial",
    "InputError",
    "JobError",
    "OutputError",
    "Report",
    "Source",
    "UsageError",
    "batch",
    "calibrate",
    "demosaic",
    "develop",
    "master",
    "open",
    "run",
    "stream",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mcstream' has no attribute {name!r}")
    return getattr(import_module(f"mcstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
