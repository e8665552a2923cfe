"""Outputs. The name picks the format: `zarr/` has those that workers write, `files/` those that the caller writes."""

import os

from mcstream.errors import UsageError
from mcstream.options import Options
from mcstream.storage.urls import locate, redact
from mcstream.writers import files
from mcstream.writers.files.output import FileOutput
from mcstream.writers.output import Output
from mcstream.writers.zarr.output import ZarrOutput


def is_zarr(name: str) -> bool:
    return name.lower().endswith(".zarr")


def locate_output(output: str | os.PathLike[str]) -> str:
    """Return the absolute path or the URL of an output whose format is known."""
    if not isinstance(output, str | os.PathLike) or not os.fspath(output):
        raise UsageError("the output must be a path or a URL, such as out.zarr")
    location = locate(output)
    if not is_zarr(location) and not files.sink_for(location):
        endings = ", ".join([".zarr", ".ome.zarr", *sorted(files.FORMATS, key=lambda ending: ending[::-1])])
        raise UsageError(f"the name of the output picks its format, and {redact(location)} ends in none of {endings}")
    return location


def open_output(location: str, options: Options) -> Output:
    """Return the output at a location, having written nothing."""
    return ZarrOutput(location, options) if is_zarr(location) else FileOutput(location, options)
