"""Outputs that are plain files: a file per format, and the table that picks among them."""

import os
from pathlib import Path
from typing import Any

from mcstream.sinks.files.npy import NpySink
from mcstream.sinks.files.single import SingleFile
from mcstream.sinks.files.tiff import TiffSink

FORMATS: dict[str, type[SingleFile]] = {
    ".tif": TiffSink,
    ".tiff": TiffSink,
    ".npy": NpySink,
}


def sink_for(path: str | os.PathLike[str]) -> type[SingleFile] | None:
    name = os.fspath(path).lower()
    return next((sink for suffix, sink in FORMATS.items() if name.endswith(suffix)), None)


def existing(path: str | os.PathLike[str]) -> list[Path]:
    return [Path(path)] if os.path.lexists(path) else []


def read_record(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    sink = sink_for(path)
    try:
        return sink.read_record(Path(path)) if sink else None
    except Exception:
        return None
