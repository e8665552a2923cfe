"""From what the caller asks to a job: open, probe, check and plan. Nothing is written here."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcstream import sinks, sources
from mcstream.errors import OutputError, UsageError
from mcstream.jobs import guards, mending, records
from mcstream.jobs.file_job import FileJob
from mcstream.jobs.job import Job, Work
from mcstream.jobs.memory import Capacity
from mcstream.jobs.recipe import Recipe
from mcstream.jobs.settings import Settings
from mcstream.jobs.zarr_job import ZarrJob
from mcstream.sinks import files
from mcstream.sinks.sink import OutputOptions, Result
from mcstream.sinks.zarr.folder import Folder, open_folder
from mcstream.sinks.zarr.layout import Layout
from mcstream.sinks.zarr.store import Store
from mcstream.sources.source import Source
from mcstream.sources.urls import locate, redact

log = logging.getLogger(__name__)


def prepare(input: Any, output: str | os.PathLike[str], settings: Settings, capacity: Capacity) -> Job:
    location = locate_output(output)
    source = sources.open_source(input, settings.reading, max_piece=capacity.memory)
    return prepare_source(source, location, settings, capacity)


def prepare_source(source: Source, location: str, settings: Settings, capacity: Capacity) -> Job:
    """With an input that is already open, and an output that is located."""
    if sinks.is_zarr(location):
        return _to_zarr(source, location, settings, capacity)
    work = _work(source, settings)
    sink = files.sink_for(location)(location, work.result, settings.writing)  # type: ignore[misc]
    guards.protect(work.files, location, files.existing(location))
    return FileJob(location, sink, work, settings.writing, capacity)


def locate_output(output: str | os.PathLike[str]) -> str:
    """The absolute path or the URL of an output whose format is known."""
    if not isinstance(output, str | os.PathLike) or not os.fspath(output):
        raise UsageError("the output must be a path or a URL, such as out.zarr")
    location = locate(output)
    if not sinks.is_zarr(location) and not files.sink_for(location):
        endings = ", ".join([".zarr", ".ome.zarr", *sorted(files.FORMATS, key=lambda ending: ending[::-1])])
        raise UsageError(f"the name of the output picks its format, and {redact(location)} ends in none of {endings}")
    return location


def _to_zarr(source: Source, location: str, settings: Settings, capacity: Capacity) -> ZarrJob:
    options = settings.writing
    folder = open_folder(location, options.storage_options)
    earlier = _earlier(folder, options)
    probed = earlier.record.get("probed") if earlier and records.same_input(earlier.record, source) else None
    work = _work(source, settings, probed)
    guards.protect([source.name, *work.files], location, [Path(location)])
    if earlier and not _goes_on(earlier, work, options):
        earlier, work = None, _work(source, settings) if probed else work
    return ZarrJob(folder, earlier, work, options, capacity)


def _work(source: Source, settings: Settings, probed: Mapping[str, Any] | None = None) -> Work:
    rows, columns = sources.region_of(source, settings.reading.region)
    pattern = sources.need_pattern(source)
    recipe = Recipe.prepare(
        source, pattern, settings.method, settings.corrections, settings.dtype, probed=probed, reading=settings.reading
    )
    cut = sources.crop(replace(source, pattern=pattern), rows, columns)
    record = records.make(source, (rows, columns), recipe)
    result = Result((*cut.pixels.shape, 3), recipe.dtype, cut, recipe.levels, record)
    return Work(source, (*(0 for _ in cut.axes[:-2]), rows.start, columns.start), recipe, result)


def _earlier(folder: Folder, options: OutputOptions) -> Store | None:
    try:
        return Store.open(folder) if options.resume else None
    except OutputError:
        if not options.overwrite:
            raise
        return None


def _goes_on(earlier: Store, work: Work, options: OutputOptions) -> bool:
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
