"""The previews: the whole frame, a part of it at 1:1, and either for each pattern or each method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstream import bayer, readers
from mcstream.engine import guards, records
from mcstream.errors import OutputError, UsageError
from mcstream.options import CorrectionOptions, MethodOptions, OpenOptions, Options, table
from mcstream.pipeline import blocks, methods
from mcstream.preview.look import Look
from mcstream.preview.sheet import save_png, side_by_side
from mcstream.preview.subject import Subject, open_subject
from mcstream.preview.thumbnail import as_rgb, sampled, thumbnail
from mcstream.readers.samples import sample_origins
from mcstream.writers.files.single import local_path

SIDE = 1600
PANEL_SIDE = 1000  # of each pattern's picture
DETAIL_SIDE = 400  # of the part on which methods are compared
LARGEST_CROP = 2**25  # pixels, of all panels together

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Request:
    reading: Options
    corrections: Options
    method: blocks.Method
    methods: Sequence[blocks.Method] = ()
    patterns: bool = False
    size: int | None = None
    overwrite: bool = False

    @classmethod
    def of(cls, **flags: Any) -> "Request":
        def take(names: Sequence[str]) -> dict[str, Any]:
            return {name: flags.pop(name) for name in names if name in flags}

        reading = Options(**take(list(table(OpenOptions))))
        corrections = Options(**take(list(table(CorrectionOptions))))
        choice = take(list(table(MethodOptions)))
        listed = flags.pop("methods", None)
        if listed is not None and (choice or flags.get("patterns")):
            raise UsageError(f"--methods does not go with --{next(iter(choice), 'patterns')}: give one of them")
        if "size" in flags and (listed is not None or reading.region is not None):
            raise UsageError("--region and --methods show pixels at 1:1: leave out --size")
        names = () if listed is None else methods.METHODS if listed == "all" else listed.split(",")
        return cls(reading, corrections, methods.choose(**choice), [methods.choose(name) for name in names], **flags)


def preview(input: str, output: str, request: Request) -> dict[str, Any]:
    """Write the PNG, and say what it shows."""
    if not output.lower().endswith(".png"):
        raise UsageError(f"a preview is a PNG, so its name ends in .png, unlike {output}")
    path = local_path(output)
    subject = open_subject(input, request.reading, request.corrections)
    guards.protect(subject.files, str(path), [path])
    if path.is_dir():
        raise OutputError(f"{path} is a folder: choose another name for the preview")
    if path.exists() and not request.overwrite:
        raise OutputError(records.exists(str(path)))
    if not subject.is_mosaic and (request.patterns or request.methods):
        raise UsageError(f"{subject.source.name} is already RGB: --patterns and --methods need the mosaic")
    window = _window(subject, request)
    panels = _panels(subject, request, window)
    if subject.bottom_up:
        panels = {label: panel[::-1] for label, panel in panels.items()}
    compares = request.patterns or request.methods
    picture = side_by_side(panels, 2 if len(panels) == 4 else 3) if compares else panels[""]
    save_png(path, picture)
    return {
        "output": str(path),
        "shape": picture.shape,
        "region": window and [[side.start, side.stop] for side in window],
        "panels": list(panels) if compares else [],
    }


def _window(subject: Subject, request: Request) -> Window | None:
    """The part to show at 1:1, or None for a small copy of the whole."""
    if request.reading.region is not None:
        rows, columns = window = readers.region_of(subject.source, request.reading.region)
        count = len(request.methods) or (4 if request.patterns else 1)
        if count * (rows.stop - rows.start) * (columns.stop - columns.start) > LARGEST_CROP:
            side = math.isqrt(LARGEST_CROP // count)
            raise UsageError(f"--region is shown at 1:1, up to {side} x {side}: take less, or use `mcstream run`")
        return window
    if request.methods:
        return _most_detailed(subject)
    height, width = subject.frame.shape[:2]
    return (slice(0, height), slice(0, width)) if max(height, width) <= _side(request) else None


def _side(request: Request) -> int:
    return request.size or (PANEL_SIDE if request.patterns else SIDE)


def _panels(subject: Subject, request: Request, window: Window | None) -> dict[str, np.ndarray]:
    """A crop is lit like the whole frame, since its own colour would pass for a cast."""
    if request.patterns:
        patterns: dict[str, Any] = {p + " (stated)" * (p == subject.source.pattern): p for p in bayer.PATTERNS}
    else:
        patterns = {"": readers.need_pattern(subject.source) if subject.is_mosaic else None}
    if window is None:
        small = thumbnail(subject.reduced(_side(request)), _side(request))
    else:
        small = thumbnail(subject.frame, 512) if max(subject.frame.shape[:2]) <= 4096 else sampled(subject.frame)
    panels = {}
    for label, pattern in patterns.items():
        look = Look.of(rgb := as_rgb(small, pattern), subject.known, keep_warmth=request.patterns)
        for method in request.methods or [request.method]:
            shown = rgb if window is None else _crop(subject, window, pattern, method)
            panels[method.name if request.methods else label] = look(shown)
    return panels


def _crop(subject: Subject, window: Window, pattern: str | None, method: blocks.Method) -> np.ndarray:
    if pattern is None:
        return subject.frame[window]
    white = subject.known.white or blocks.default_white(subject.source.pixels.dtype)
    method = method.settled(subject.frame, pattern, white)
    blocks.warm_up(method)
    (rows, columns), margin = window, max(method.halo, 2)
    top, left = max(rows.start - margin, 0), max(columns.start - margin, 0)
    block = subject.frame[top : rows.stop + margin, left : columns.stop + margin]
    core = slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left)
    shifted = bayer.shifted(pattern, top, left)
    return blocks.demosaic_block(block, shifted, method, core=core, dtype=np.float32, white_level=white)


def _most_detailed(subject: Subject) -> Window:
    """Methods differ where samples of one colour do."""
    height, width = subject.frame.shape

    def detail(window: Window) -> float:
        samples = np.nan_to_num(subject.frame[window].astype(np.float64), posinf=0, neginf=0)
        return float(np.abs(samples[2:] - samples[:-2]).sum() + np.abs(samples[:, 2:] - samples[:, :-2]).sum())

    corners = sample_origins((height, width), DETAIL_SIDE, grid=5)
    windows = [(slice(y, min(y + DETAIL_SIDE, height)), slice(x, min(x + DETAIL_SIDE, width))) for y, x in corners]
    return max(windows, key=detail)
