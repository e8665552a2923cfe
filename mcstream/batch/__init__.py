"""Many inputs in one call: find them, name their outputs, skip what is finished, and run the rest in one pool."""

import logging
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

from mcstream import bayer, blocks, sinks
from mcstream.batch import journal, naming, notices
from mcstream.batch.convert import Convert, Outcome, Task
from mcstream.batch.finding import Input, Search, place_of
from mcstream.batch.history import History
from mcstream.batch.lanes import Item, Lanes, affordable
from mcstream.batch.summary import Summary
from mcstream.errors import InputError, UsageError
from mcstream.jobs.job import Progress
from mcstream.jobs.pools import open_pool
from mcstream.jobs.settings import Settings
from mcstream.sinks import files
from mcstream.sinks.zarr.folder import Local
from mcstream.sources.urls import is_url, locate, redact
from mcstream.streams import check_early

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """One field per flag that `batch` has and `run` has not."""

    out_dir: str
    to: str = "zarr"
    root: str | None = None
    report: str | None = None
    default_pattern: str | None = None
    dry_run: bool = False

    @property
    def ending(self) -> str:
        return "." + self.to.strip().lower().removeprefix(".")


def batch(names: Sequence[str], request: Request, progress: Progress, **options: Any) -> Summary:
    """`options` are those of `run`. Unless it is told to overwrite, a batch resumes."""
    start = time.perf_counter()
    options |= {name: locate(options[name]) for name in ("dark", "flat") if options.get(name)}  # for every worker
    settings = Settings.of(**{"resume": not options.get("overwrite"), **options})
    request = _checked(request, settings)
    with ExitStack() as owner:
        masters = _masters(settings, owner)
        search = Search(names, settings.reading.headerless, owner)
        report = owner.enter_context(
            closing(journal.Journal(locate(request.report or f"{request.out_dir}/{journal.NAME}")))
        )
        extras = [request.default_pattern, *(master.stamp for master in masters.values())]
        history = History(report.entries, settings, extras)
        pairs = _pairs(search, masters, request, history)
        summary = Summary(redact(request.out_dir), report.name, request.dry_run)
        summary.counts["passed over"] = len((search.passed_over | search.inputs).keys()) - len(pairs)
        digest = owner.enter_context(closing(notices.Digest()))
        if not request.dry_run:
            report.begin()

        def note(name: str, outcome: Outcome, input: Input | None = None, output: str = "") -> None:
            facts = {"input": name, "output": redact(output) or None, "status": outcome.status, **outcome.facts}
            if outcome.notices:
                facts["warnings"] = [text for _, text in outcome.notices]
                digest.show(outcome.notices)
            if error := facts.get("error"):
                log.error("%s", error if name in error else f"{name}: {error}")
            summary.add(facts)
            if outcome.facts and not request.dry_run:
                report.add(facts, history.entry(input, outcome) if input else None)

        for name, fault in search.faults.items():
            note(name, Outcome.failure(fault))
        items: list[Item] = []
        for (input, output), verdict in zip(pairs, history.sort_out(pairs), strict=True):
            if isinstance(verdict, Task):
                items.append((input, verdict))
            else:
                note(input.name, verdict, input, output)
        if items:
            lanes = _lanes(items, search, request, settings, progress, owner)
            for (input, task), outcome in owner.enter_context(closing(lanes.run(items))):
                note(input.name, outcome, input, task.output)
    summary.seconds = time.perf_counter() - start
    return summary


def _checked(request: Request, settings: Settings) -> Request:
    """What is wrong for every input is a wrong call, not thousands of failures."""
    check_early(settings)
    endings = [".zarr", ".ome.zarr", *files.FORMATS]
    if request.ending not in endings:
        raise UsageError(f"--to takes {', '.join(ending[1:] for ending in endings)}; not {request.to!r}")
    if not request.out_dir:
        raise UsageError("--out-dir is empty: give a folder, or . for this one")
    if sinks.is_zarr(out_dir := locate(request.out_dir)) or os.path.isfile(out_dir):
        raise UsageError(f"--out-dir takes a folder for many outputs, which {redact(out_dir)} is not; see also --to")
    if format := files.FORMATS.get(request.ending):
        files.local_path(out_dir)
        writing = settings.writing
        if writing.shards is not None or writing.zarr_format is not None:
            raise UsageError("--shards and --zarr-format apply only to Zarr outputs")
        if writing.compression and writing.compression.lower() not in format.compressions:
            raise UsageError(f"for {format.title}, --compression takes {', '.join(format.compressions)}")
    if request.default_pattern and settings.reading.pattern:
        raise UsageError("--pattern applies to every input, so --default-pattern would apply to none: give one of them")
    pattern = request.default_pattern and bayer.parse(request.default_pattern)
    return replace(request, out_dir=out_dir, default_pattern=pattern)


def _masters(settings: Settings, owner: ExitStack) -> dict[str, Input]:
    """The files of the dark and the flat, which may lie among the inputs."""
    found = Search(filter(None, (settings.corrections.dark, settings.corrections.flat)), True, owner)
    for fault in found.faults.values():
        raise InputError(fault)
    return found.inputs


def _pairs(search: Search, masters: dict[str, Input], request: Request, history: History) -> list[tuple[Input, str]]:
    """Each input with its output."""
    search.warn()
    out = place_of(request.out_dir)
    inputs = [input for location, input in search.inputs.items() if location not in masters]
    inputs = [input for input in inputs if not (input.place[: len(out)] == out and _is_ours(input, history))]
    if not inputs and not search.faults:
        raise InputError(
            f"there is no mosaic in {', '.join(map(redact, list(search.tops)[:3]))}; -v lists what is there"
        )
    # From the second run on, a shell's * takes in the folder of outputs, which must not move the root.
    holds_inputs = any(input.place[: len(out)] == out for input in inputs)
    tops = [top for location, top in search.tops.items() if holds_inputs or location != request.out_dir]
    roots = naming.roots([place_of(locate(request.root))] if request.root else tops)
    outputs = {input.location: naming.output_of(input, roots, request.out_dir, request.ending) for input in inputs}
    return [(search.inputs[location], output) for location, output in naming.without_clashes(outputs).items()]


def _is_ours(input: Input, history: History) -> bool:
    """A run that is killed as it claims a store leaves an empty folder."""
    location = input.location
    if input.archive is not None:
        return False
    return (
        history.has_made(location)
        or naming.is_result(location)
        or (os.path.isdir(location) and Local(location).is_empty())
    )


def _lanes(
    items: list[Item], search: Search, request: Request, settings: Settings, progress: Progress, owner: ExitStack
) -> Lanes:
    running = replace(settings.running, scheduler="threads") if request.dry_run else settings.running
    pool = owner.enter_context(open_pool(running))
    capacity = affordable(pool.capacity)
    if capacity.workers < pool.capacity.workers:
        log.info("only %d of %d workers fit in the memory", capacity.workers, pool.capacity.workers)
    if not request.dry_run:
        if capacity.kind != "cluster":
            blocks.warm_up(settings.method)
        if not is_url(request.out_dir):
            os.makedirs(request.out_dir, exist_ok=True)
    pool.start(capacity.workers, [request.out_dir] * (not is_url(request.out_dir)))
    total = sum(input.stamp.size for input, _ in items)
    convert = Convert(settings, request.default_pattern, request.dry_run)
    return Lanes(pool, capacity, convert, search.inputs, lambda done: progress(done, total))
