"""Making a master: a stack of darks, biases or flats becomes one lazy frame, which an ordinary job writes."""

import logging
import math
import os
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcstream import readers
from mcstream.engine.job import Progress
from mcstream.engine.masters import open_masters, open_three_frames
from mcstream.engine.report import Report
from mcstream.engine.running import run_job
from mcstream.errors import InputError, OutputError, UsageError
from mcstream.model import cards
from mcstream.model.dtypes import default_white
from mcstream.model.fingerprint import digest
from mcstream.model.pattern import period_of
from mcstream.model.samples import sample_windows
from mcstream.model.source import Pixels, Source
from mcstream.options import ExecutorOptions, Options, WritingOptions, flag
from mcstream.pipeline.masters import headers, history
from mcstream.pipeline.masters.flat_baseline import FIX, flat_baseline
from mcstream.pipeline.masters.flats import Normalised
from mcstream.pipeline.masters.hot_pixels import HotPixels
from mcstream.pipeline.masters.master import Master, places_of
from mcstream.pipeline.masters.masters import Masters
from mcstream.pipeline.masters.pixel_lists import TITLE, list_lines
from mcstream.pipeline.masters.stacks import Combined, stored_step
from mcstream.pipeline.masters.units import Units
from mcstream.storage.partial import PartialFile, writing
from mcstream.storage.urls import is_url, locate
from mcstream.words import counted

log = logging.getLogger(__name__)

LIT = 0.15  # no dark reaches this share of the full scale, and no two of its sites differ by this share


def make_master(
    input: object, output: str | os.PathLike[str], options: Options, dry_run: bool, progress: Progress | None
) -> Report:
    """Combine the input's frames into the output, and return what was done."""
    stack = _open_stack(input, options)
    kind = _kind_of(stack, options)
    _check_options(kind, options)
    master = _lazy_master(stack, kind, options)
    list_path = None
    if options.write_bad_pixels is not None:
        list_path = _checked_list_path(options.write_bad_pixels, options, master, output)
    writing_options = Options(
        **options.of(WritingOptions, ExecutorOptions), method="none", dtype=options.dtype, region=options.region
    )
    report = run_job(master, output, writing_options, dry_run, progress)
    if list_path and not dry_run:
        dark = readers.open_cropped(output, Options(storage_options=options.storage_options))
        count = 0.0 if stack.dtype.kind == "f" else 1.0
        _write_list(list_path, HotPixels(Master(dark.pixels, uuid.uuid4().hex), count, dark.pattern))
    return report


def _kind_of(stack: Source, options: Options) -> str:
    """Return what the frames are: what `--kind` says, or else their headers, or else darks."""
    stated = history.stated_kinds(stack) - {"light"}  # which is what programs call a frame by default
    if len(stated) > 1:
        log.warning(f"{stack.name} mixes {' and '.join(sorted(stated))} frames: combine each kind on its own")
    elif options.kind:
        history.check_kind(options.kind, stack)
    elif stated:
        return stated.pop()
    elif _is_lit(stack):
        log.warning(f"{stack.name} is combined as darks, but looks lit: if these are flats, give --kind flat")
    return options.kind or "dark"


def _is_lit(stack: Source) -> bool:
    """Return whether frames are far brighter than darks are, or show the colours of their filter."""
    units = Units(stack)
    black = max(stack.black_level or (0.0,))
    if units.level - black > LIT * (units.full_scale - black):
        return True
    down, along = period_of(stack.pattern)
    windows = np.array(list(sample_windows(stack.pixels, 64, 3, (down, along))), np.float64)
    windows[~np.isfinite(windows)] = units.level
    levels = [np.median(windows[:, y::down, x::along]) for y, x in np.ndindex(down, along)]
    return bool(np.ptp(levels) > max(LIT * max(levels), 16 * units.count))


def _check_options(kind: str, options: Options) -> None:
    """Refuse the options that do not apply to this kind of master."""
    if _is_normalised(kind, options):
        if options.write_bad_pixels is not None:
            raise UsageError("--write-bad-pixels finds them in darks, not in flats")
    elif given := [name for name in ("bias", "flat_dark", "master_white") if name in options.given]:
        raise UsageError(f"{flag(given[0])} is for --kind flat; a master {kind} keeps its bias")


def _is_normalised(kind: str, options: Options) -> bool:
    """Return whether the frames are flats that are to lose their baseline, and to be scaled to a mean of 1.

    Flats that only their headers call so stay in counts unless a baseline is given, so that a job can subtract it.
    """
    has_baseline = options.bias is not None or options.flat_dark is not None
    return kind == "flat" and (options.kind == "flat" or has_baseline)


def _open_stack(input: object, options: Options) -> Source:
    try:
        return readers.open_source(input, options)
    except InputError as error:
        if options.axes is not None:
            raise
        try:
            return open_three_frames(input, options)
        except (InputError, UsageError):
            raise error from None


def _lazy_master(stack: Source, kind: str, options: Options) -> Source:
    """Return the master as a source, which says how it is made in its header and in its fingerprint."""
    how = options.combine or "sigma-clip"
    count = math.prod(stack.shape[:-2])
    headers.check_uniform(kind, stack)
    if count < 3 and how != "mean":
        log.warning(f"{stack.name} holds only {count} of the 3 frames that it takes to reject an outlier")

    inputs = [stack]
    step = 0.0
    if _is_normalised(kind, options):
        masters = Masters(stack, open_masters(stack, options), options)
        frames = _normalised_flats(stack, masters)
        inputs += masters.sources.values()
        treatment = "flat"
    else:
        frames = _with_white(stack)
        treatment = options.kind or "dark"  # a kind that only the headers state changes no pixel
        if how == "sigma-clip" and (step := stored_step(stack.pixels)):
            frames = replace(frames, fixes=(*frames.fixes, "stored_step"))

    fingerprints = [source.fingerprint for source in inputs]
    image_axes = stack.axes[-2:]
    axes = {name: axis for name, axis in stack.metadata.axes.items() if name in image_axes}
    return replace(
        frames,
        pixels=Combined(frames.pixels, how, step),
        axes=image_axes,
        stored_dtype=None,
        known_places=tuple(place for source in inputs for place in source.places or source.known_places),
        fingerprint=digest([treatment, how, options.master_white, stack.black_level, *fingerprints]),
        places=places_of(inputs),
        bits=None,
        times=stack.times and stack.times[:1],
        header=_master_header(stack, kind, how),
        metadata=replace(stack.metadata, axes=axes, frame_headers=None),
    )


def _normalised_flats(stack: Source, masters: Masters) -> Source:
    """Return flats less their baseline, each with a mean of 1. Their black level is 0 if that baseline is known."""
    baseline = flat_baseline(masters, masters.light_units)
    is_baseline_known = masters.sources or stack.black_level or "bias" in history.applied(stack)
    fixes = [FIX] if baseline.is_fixed else []
    if masters.has_stored_steps:
        fixes.append("stored_step")
    return replace(
        stack,
        pixels=Normalised(stack, baseline.term.baseline),
        black_level=(0.0, 0.0, 0.0, 0.0) if is_baseline_known else None,
        white_level=None,
        fixes=(*stack.fixes, *fixes),
    )


def _with_white(stack: Source) -> Source:
    """Return a stack that states the white level of its integers, since its master's floats cannot imply it."""
    if stack.white_level or stack.dtype.kind == "f":
        return stack
    return replace(stack, white_level=default_white(stack.dtype))


def _master_header(stack: Source, kind: str, how: str) -> dict[str, object]:
    """Return the header of a stack's master: its FITS cards, and what the record is to say under "master"."""
    count = math.prod(stack.shape[:-2])
    settings = headers.mean_settings(stack)
    facts = {
        "kind": kind,
        "combine": how,
        "frames": count,
        "settings": settings,
        "row_order": headers.row_order(stack, is_master=False),
    }
    if applied := history.applied(stack):
        facts["applied"] = sorted(applied)
    header = {"fits": stack.header["fits"]} if "fits" in stack.header else {}
    with_cards = cards.changed(
        header, {"IMAGETYP": f"Master {kind.title()}", "NCOMBINE": count, "EXPTIME": settings.get("exposure")}
    )
    return {**with_cards, "master": facts}


def _checked_list_path(name: str, options: Options, master: Source, output: str | os.PathLike[str]) -> Path:
    """Return where the list of bad pixels goes, once it is certain that it replaces nothing of value."""
    location = locate(name)
    if is_url(location):
        raise UsageError("--write-bad-pixels takes a local file")
    path = Path(location)
    if options.region is not None:
        raise UsageError("--write-bad-pixels lists the whole frame: leave out --region")
    taken = [Path(file).resolve() for file in (*master.files, locate(output))]
    if readers.format_of(path) or path.resolve() in taken:
        raise UsageError(
            f"--write-bad-pixels writes a list as text, so give another name than {path.name}, such as bad.txt"
        )
    if path.is_dir() or not path.parent.is_dir():
        raise OutputError(f"{path} cannot be written: give a file in a folder that exists")
    if path.exists() and not options.overwrite:
        with writing(path), path.open("rb") as file:
            is_own_list = file.readline(200) == TITLE.encode()
        if not (options.resume and is_own_list):
            raise OutputError(f"{path} exists: choose another name, or give --overwrite to replace it")
    return path


def _write_list(path: Path, mask: Pixels) -> None:
    lines = list(list_lines(mask))
    with writing(path):
        file = PartialFile(path)
        file.append("".join([TITLE, *lines]).encode())
        file.publish()
    log.info("%s lists %s, each a bad pixel, row or column", path, counted(len(lines), "defect"))
