"""The metadata of an OME-Zarr image: version 0.5 in Zarr format 3, and 0.4 in format 2."""

import os
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np

from mcstream.errors import UsageError
from mcstream.grid import Shape
from mcstream.writers.sink import Result
from mcstream.writers.zarr.level import Level

CHANNELS = {"R": "FF0000", "G": "00FF00", "B": "0000FF"}


def order(name: str, axes: Sequence[str]) -> Shape:
    """For each stored axis, that of the pixels `(..., y, x, 3)`. OME-Zarr has time, then channel, then space."""
    *leading, y, x = range(len(axes))
    if len(leading) > 2:
        raise UsageError(
            f"{name}: OME-Zarr holds at most two axes before y and x, and the input has {', '.join(axes[:-2])}. "
            "Write a plain .zarr"
        )
    leading.sort(key=lambda axis: _is_depth(axes[axis]) - _is_time(axes[axis]))
    timed = len(leading) == 2 or not any(_is_depth(axes[axis]) for axis in leading)
    return (*leading[:timed], len(axes), *leading[timed:], y, x)


def axis_names(level: Level, result: Result, channel: str = "c") -> list[str]:
    """In stored order."""
    return level.stored(result.source.axes, "rgb" if channel in result.source.axes else channel)


def documents(name: str, levels: Sequence[Level], result: Result) -> dict[str, Any]:
    """The metadata by key; the last makes the image open."""
    base = levels[0]
    arrays = {key: value for level in levels for key, value in level.documents(axis_names(base, result), {}).items()}
    axes, steps = _axes(base, result)
    multiscale: dict[str, Any] = {
        "name": os.path.basename(result.source.name) or os.path.basename(name),
        "axes": axes,
        "datasets": [_dataset(number, steps) for number in range(len(levels))],
        "type": "mean",
        "metadata": {"description": "Each level holds the means of the 2x2 cells of the one before."},
    }
    record: dict[str, Any] = {"mcstream": result.record}
    omero = _omero(result)
    if base.zarr_format == 3:
        attributes = {"ome": {"version": "0.5", "multiscales": [multiscale], "omero": omero}, **record}
        return {**arrays, "zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attributes}}
    attributes = {"multiscales": [{"version": "0.4", **multiscale}], "omero": {"version": "0.4", **omero}, **record}
    return {**arrays, ".zattrs": attributes, ".zgroup": {"zarr_format": 2}}


def _is_depth(name: str) -> bool:
    return name.lower() in ("z", "depth", "plane", "slice")


def _is_time(name: str) -> bool:
    return name.lower() in ("t", "time")


def _axes(base: Level, result: Result) -> tuple[list[dict[str, str]], list[float]]:
    """The description of each stored axis, and its step at full size."""
    channel = base.order.index(len(base.shape))
    kinds = ["time"] * channel + ["channel"] + ["space"] * (len(base.shape) - channel)
    axes = [{"name": name, "type": kind} for name, kind in zip(axis_names(base, result), kinds, strict=True)]
    steps = [1.0] * len(axes)
    if size := result.source.pixel_size:
        steps[-2:] = map(float, size)
        for axis in axes[-2:]:
            axis["unit"] = "micrometer"
    if channel and len(base.shape) == 3 and (interval := _interval(result.source.times or ())):
        steps[0], axes[0]["unit"] = interval, "second"
    return axes, steps


def _interval(times: Sequence[str]) -> float | None:
    """The usual seconds from one frame to the next. The record has every time."""
    try:
        seconds = median((b - a).total_seconds() for a, b in pairwise(map(datetime.fromisoformat, times)))
    except (TypeError, ValueError):
        return None
    return seconds if seconds > 0 else None


def _dataset(number: int, steps: list[float]) -> dict[str, Any]:
    """A pixel of a level lies at the middle of those that it averages."""
    factor = 2**number
    scale = [*steps[:-2], *(step * factor for step in steps[-2:])]
    translation = [0.0] * len(steps[:-2]) + [step * (factor - 1) / 2 for step in steps[-2:]]
    moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": translation}]
    return {"path": str(number), "coordinateTransformations": moves}


def _omero(result: Result) -> dict[str, Any]:
    least, most = black, white = tuple(map(float, result.levels))
    if result.dtype.kind in "iu":
        least, most = np.iinfo(result.dtype).min, np.iinfo(result.dtype).max
    window = {"min": min(least, 0), "max": most, "start": max(black, least), "end": min(white, most)}
    channels = [{"label": label, "color": color, "active": True, "window": window} for label, color in CHANNELS.items()]
    return {"rdefs": {"model": "color"}, "channels": channels}
