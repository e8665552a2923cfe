"""Bayer, X-Trans and other sensor mosaics of any size to RGB.

The names in `__all__` are the public interface; every submodule is private. They load on first use, so that the
command line starts without Numba, Dask or Zarr.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcstream.errors import Error, InputError, JobError, OutputError, UsageError
from mcstream.version import __version__ as __version__

if TYPE_CHECKING:
    from mcstream.api.batching import batch
    from mcstream.api.combining import master
    from mcstream.api.corrections import calibrate, develop
    from mcstream.api.demosaicking import demosaic
    from mcstream.api.opening import open
    from mcstream.api.running import run
    from mcstream.api.streaming import stream
    from mcstream.batches.report import BatchReport
    from mcstream.engine.report import Report
    from mcstream.model.source import Source
    from mcstream.pipeline.methods import MC, Initial


_HOMES = {
    "MC": "pipeline.methods",
    "BatchReport": "batches.report",
    "Initial": "pipeline.methods",
    "Report": "engine.report",
    "Source": "model.source",
    "batch": "api.batching",
    "calibrate": "api.corrections",
    "demosaic": "api.demosaicking",
    "develop": "api.corrections",
    "master": "api.combining",
    "open": "api.opening",
    "run": "api.running",
    "stream": "api.streaming",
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
