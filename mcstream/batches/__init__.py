"""Many inputs in one call: find them, name their outputs, skip what is finished, and run the rest in one pool."""

import logging
import os
import time
from collections.abc import Container, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from mcstream.batches.convert import Convert, Outcome, Task
from mcstream.batches.finding import Input, Search
from mcstream.batches.history import History
from mcstream.batches.journal import NAME, Entry, Journal
from mcstream.batches.lanes import Item, Lanes, affordable
from mcstream.batches.notices import Digest
from mcstream.batches.pairing import pair
from mcstream.batches.request import Request, checked
from mcstream.batches.summary import Summary
from mcstream.engine.job import Progress
from mcstream.engine.scheduler import open_pool
from mcstream.errors import InputError
from mcstream.options import Options
from mcstream.pipeline import blocks
from mcstream.pipeline.methods import choose_for
from mcstream.storage.urls import is_url, locate, redact

log = logging.getLogger(__name__)


def batch(names: Sequence[str], request: Request, progress: Progress, **options: Any) -> Summary:
    """`options` are those of `run`. Unless it is told to overwrite, a batch resumes."""
    start = time.perf_counter()
    options |= {name: locate(options[name]) for name in ("dark", "flat") if options.get(name)}  # for every worker
    settings = Options(**{"resume": not options.get("overwrite"), **options})
    request = checked(request, settings)
    masters, search = _masters(settings), Search(names, settings.headerless)
    search.warn()
    journal = Journal(locate(request.report or f"{request.out_dir}/{NAME}"))
    history = History(journal.entries, settings, [request.default_pattern, *(each.stamp for each in masters.values())])
    pairs = pair(search, masters, request, history)
    summary = Summary(redact(request.out_dir), journal.name, request.dry_run)
    summary.counts["passed over"] = len(search.passed_over | search.inputs) - len(pairs)
    with closing(journal), closing(Digest()) as digest:
        if not request.dry_run:
            journal.begin()
        note = _Note(summary, journal, digest)
        for name, fault in search.faults.items():
            note(name, None, Outcome.failure(fault))
        items: list[Item] = []
        for (input, output), step in zip(pairs, history.next_steps(pairs), strict=True):
            if isinstance(step, Task):
                items.append((input, step))
            else:
                note(input.name, output, step)
        with closing(_outcomes(items, search.inputs, request, settings, progress)) as outcomes:
            for (input, task), outcome in outcomes:
                note(input.name, task.output, outcome, history.entry(input, outcome))
    summary.seconds = time.perf_counter() - start
    return summary


@dataclass(frozen=True)
class _Note:
    """Tells the user, the summary and the report what has become of an input."""

    summary: Summary
    journal: Journal
    digest: Digest

    def __call__(self, name: str, output: str | None, outcome: Outcome, entry: Entry | None = None) -> None:
        facts = {"input": name, "output": output and redact(output), "status": outcome.status, **outcome.facts}
        if outcome.notices:
            facts["warnings"] = [text for _, text in outcome.notices]
            self.digest.show(outcome.notices)
        if error := facts.get("error"):
            log.error("%s", error if name in error else f"{name}: {error}")
        self.summary.add(facts)
        if outcome.facts and not self.summary.dry_run:
            self.journal.add(facts, entry)


def _masters(settings: Options) -> dict[str, Input]:
    """The files of the dark and the flat, which may lie among the inputs."""
    found = Search(filter(None, (settings.dark, settings.flat)), headerless=True)
    if found.faults:
        raise InputError("; ".join(found.faults.values()))
    return found.inputs


def _outcomes(
    items: list[Item], inputs: Container[str], request: Request, settings: Options, progress: Progress
) -> Generator[tuple[Item, Outcome], None, None]:
    if not items:
        return
    total = sum(input.stamp.size for input, _ in items)
    local = [] if is_url(request.out_dir) or request.dry_run else [request.out_dir]
    with open_pool(settings.replace(scheduler="threads") if request.dry_run else settings) as pool:
        capacity = affordable(pool.capacity)
        if capacity.workers < pool.capacity.workers:
            log.info("only %d of %d workers fit in the memory", capacity.workers, pool.capacity.workers)
        if capacity.kind != "cluster" and not request.dry_run:
            blocks.warm_up(choose_for(settings))
        for folder in local:
            os.makedirs(folder, exist_ok=True)
        pool.start(capacity.workers, local)
        convert = Convert(settings, request.default_pattern, request.dry_run)
        yield from Lanes(pool, capacity, convert, inputs, lambda done: progress(done, total)).run(items)
