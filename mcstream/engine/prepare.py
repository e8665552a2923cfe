"""From what the caller asks to a job: open, probe, check and plan. Nothing is written here."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcstream import readers, writers
from mcstream.engine import guards, mending, records
from mcstream.engine.file_job import FileJob
from mcstream.engine.job import Job, Work
from mcstream.engine.memory import Capacity
from mcstream.engine.recipe import Recipe
from mcstream.engine.zarr_job import ZarrJob
from mcstream.errors import OutputError, UsageError
from mcstream.options import Options
from mcstream.pipeline.methods import choose_for
from mcstream.readers.source import Source
from mcstream.storage.folder import Folder, open_folder
from mcstream.storage.urls import locate, redact
from mcstream.writers import files
from mcstream.writers.sink import Result
from mcstream.writers.zarr.layout import Layout
from mcstream.writers.zarr.store import Store

log = logging.getLogger(__name__)


def prepare(input: Any, output: str | os.PathLike[str], settings: Options, capacity: Capacity) -> Job:
    location = locate_output(output)
    source = readers.open_source(input, settings, max_piece=capacity.memory)
    return prepare_source(source, location, settings, capacity)


def prepare_source(source: Source, location: str, settings: Options, capacity: Capacity) -> Job:
    """With an input that is already open, and an output that is located."""
    if writers.is_zarr(location):
        return _to_zarr(source, location, settings, capacity)
    work = _work(source, settings)
    sink = files.sink_for(location)(location, work.result, settings)  # type: ignore[misc]
    guards.protect(work.files, location, files.existing(location))
    return FileJob(location, sink, work, settings, capacity)


def locate_output(output: str | os.PathLike[str]) -> str:
    """The absolute path or the URL of an output whose format is known."""
    if not isinstance(output, str | os.PathLike) or not os.fspath(output):
        raise UsageError("the output must be a path or a URL, such as out.zarr")
    location = locate(output)
    if not writers.is_zarr(location) and not files.sink_for(location):
        endings = ", ".join([".zarr", ".ome.zarr", *sorted(files.FORMATS, key=lambda ending: ending[::-1])])
        raise UsageError(f"the name of the output picks its format, and {redact(location)} ends in none of {endings}")
    return location


def _to_zarr(source: Source, location: str, settings: Options, capacity: Capacity) -> ZarrJob:
    options = settings
    folder = open_folder(location, options.storage_options)
    earlier = _earlier(folder, options)
    probed = earlier.record.get("probed") if earlier and records.same_input(earlier.record, source) else None
    work = _work(source, settings, probed)
    guards.protect([source.name, *work.files], location, [Path(location)])
    if earlier and not _goes_on(earlier, work, options):
        earlier, work = None, _work(source, settings) if probed else work
    return ZarrJob(folder, earlier, work, options, capacity)


def _work(source: Source, settings: Options, probed: Mapping[str, Any] | None = None) -> Work:
    rows, columns = readers.region_of(source, settings.region)
    pattern = readers.need_pattern(source)
    recipe = Recipe.prepare(
        source, pattern, choose_for(settings), settings, settings.dtype, probed=probed, reading=settings
    )
    cut = readers.crop(replace(source, pattern=pattern), rows, columns)
    record = records.make(source, (rows, columns), recipe)
    result = Result((*cut.pixels.shape, 3), recipe.dtype, cut, recipe.levels, record)
    return Work(source, (*(0 for _ in cut.axes[:-2]), rows.start, columns.start), recipe, result)


def _earlier(folder: Folder, options: Options) -> Store | None:
    try:
        return Store.open(folder) if options.resume else None
    except OutputError:
        if not options.overwrite:
            raise
        return None


def _goes_on(earlier: Store, work: Work, options: Options) -> bool:
    """Whether to resume. Where that cannot be, `overwrite` must allow a new start."""
    record = mending.as_before(earlier, work.result.record)
    if changed := records.changes(earlier.name, earlier.record, record, options.overwrite):
        if not options.overwrite:
            raise OutputError(records.refusal(earlier.name, changed))
        log.info("starting %s again: %s", earlier.name, changed[0])
        return False
    asked, stored = Layout.choose(earlier.name, work.result, options, earlier.layout.ome), earlier.layout
    fields = {"chunks": "chunk", "shards": "per_shard", "compression": "compression", "zarr_format": "zarr_format"}
    for flag, field in fields.items():
        if getattr(options, flag) and getattr(asked, field) != getattr(stored, field):
            if options.overwrite and earlier.is_finished():
                return False
            log.warning("%s keeps its stored layout, so --%s has no effect", earlier.name, flag.replace("_", "-"))
    return True
