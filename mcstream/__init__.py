"""Bayer mosaics of any size to RGB.

The names in `__all__` are the public interface; every submodule is private. They load on first use, so that the
command line starts without Numba, Dask or Zarr.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcstream.errors import Error, InputError, JobError, OutputError, UsageError

if TYPE_CHECKING:
    from mcstream.arrays import demosaic
    from mcstream.correct import calibrate, develop
    from mcstream.jobs import run
    from mcstream.methods import MC, Initial
    from mcstream.sources import open
    from mcstream.streams import stream

__version__ = "0.1.0"

_HOMES = {
    "MC": "methods",
    "Initial": "methods",
    "calibrate": "correct",
    "demosaic": "arrays",
    "develop": "correct",
    "open": "sources",
    "run": "jobs",
    "stream": "streams",
}

__all__ = [
    "MC",
    "Error",
    "Initial",
    "InputError",
    "JobError",
    "OutputError",
    "UsageError",
    "calibrate",
    "demosaic",
    "develop",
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
