"""Outputs that are plain files: a file per format, and the table that picks among them."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mcstream.options import Options
from mcstream.writers.files.fits import FitsSink
from mcstream.writers.files.frames import NUMBER, FramesSink, Numbering, record_of_frames
from mcstream.writers.files.imagej import ImageJ
from mcstream.writers.files.npy import NpySink
from mcstream.writers.files.ome_tiff import OmeTiffSink
from mcstream.writers.files.png import PngSink
from mcstream.writers.files.single import SingleFile, local_path
from mcstream.writers.files.tiff import TiffSink
from mcstream.writers.sink import FileSink, Result

Name = str | os.PathLike[str]

# The first suffix that fits is taken.
FORMATS: dict[str, type[SingleFile]] = {
    ".ome.tif": OmeTiffSink,
    ".ome.tiff": OmeTiffSink,
    ".tif": TiffSink,
    ".tiff": TiffSink,
    ".fits": FitsSink,
    ".fit": FitsSink,
    ".fts": FitsSink,
    ".png": PngSink,
    ".npy": NpySink,
}


def sink_for(path: Name) -> Callable[[Name, Result, Options], FileSink] | None:
    """What makes the sink for an output of this name, or None if it is no file format of ours."""
    format = _format_of(path)
    return partial(_sink, format) if format else None


def _sink(format: type[SingleFile], path: Name, result: Result, options: Options) -> FileSink:
    format = ImageJ if options.imagej and format is TiffSink else format
    return FramesSink(format, path, result, options) if _is_numbered(path) else format(path, result, options)


def existing(path: Name) -> list[Path]:
    """The files that writing to `path` would replace."""
    file = local_path(path)
    if _is_numbered(file):
        return Numbering(file).existing()
    return [file] if os.path.lexists(file) else []


def read_record(path: Name) -> dict[str, Any] | None:
    """How a finished output was made, without reading its pixels; None if it is missing or was made elsewhere."""
    if not (format := _format_of(path)):
        return None
    try:
        file = local_path(path)
        record = record_of_frames(format, file) if _is_numbered(file) else format.read_record(file)
    except Exception:  # another program's file can fail in any way
        return None
    return record if isinstance(record, dict) else None


def _format_of(path: Name) -> type[SingleFile] | None:
    name = os.fspath(path).lower()
    return next((format for suffix, format in FORMATS.items() if name.endswith(suffix)), None)


def _is_numbered(path: Name) -> bool:
    return NUMBER.search(Path(path).name) is not None
