"""One job as a job array, with no scheduler process: `plan`, any number of `part`s, and `finish`.

What the user calls a part here is a share: a run of the job's own parts.
"""

import math
import os
from dataclasses import replace
from itertools import groupby
from typing import Any

from mcstream import writers
from mcstream.engine import records, zarr_parts
from mcstream.engine.job import Progress, Tally
from mcstream.engine.prepare import locate_output, prepare
from mcstream.engine.report import Report
from mcstream.engine.scheduler import open_pool
from mcstream.engine.zarr_job import ZarrJob, writing
from mcstream.errors import JobError, OutputError, UsageError
from mcstream.grid import extent
from mcstream.options import Options
from mcstream.storage.folder import open_folder
from mcstream.storage.urls import locate, redact
from mcstream.writers.zarr.ledger import Part
from mcstream.writers.zarr.store import Store

PATHS = ("dark", "flat")
NOT_KEPT = ("overwrite", "resume", "chunks", "shards", "compression", "zarr_format")  # the store knows its layout


def plan(input: str, output: str, shares: int, *, dry_run: bool = False, **options: Any) -> Report:
    """Make the store, with all that a share needs in order to start. `options` must be plain JSON values."""
    location = _locate(output)
    kept = {name: locate(value) if name in PATHS else value for name, value in options.items() if name not in NOT_KEPT}
    split = {"shares": shares, "input": locate(input), "options": kept}
    for path in (locate(input), *(kept[name] for name in PATHS if name in kept)):
        if path != redact(path):
            raise UsageError(f"the plan would store the credentials of {redact(path)}: put them in the environment")
    settings = Options(**options)
    with open_pool(settings.replace(scheduler="threads")) as pool:
        job = prepare(input, location, settings, replace(pool.capacity, shares=shares))
        assert isinstance(job, ZarrJob)
        if not dry_run:
            job.catch_up(pool)
            job.store().revised(split=split)
    return job.report()


def part(output: str, share: int, progress: Progress | None = None, **running: Any) -> Report:
    """Make what is missing or damaged of one share."""
    store, split = _planned(output)
    if not 0 <= share < split["shares"]:
        raise UsageError(f"{store.name} has the parts 0 to {split['shares'] - 1}, and no part {share}")
    settings = Options(**{**split["options"], **running, "resume": True})
    with open_pool(settings) as pool:
        job = prepare(split["input"], _locate(output), settings, pool.capacity)
        assert isinstance(job, ZarrJob)
        if not records.same_kernels(store.record, job.work.result.record):
            raise JobError(f"{store.name} was planned with other kernels: use that mcstream, or `plan --resume` again")
        job.catch_up(pool)
        parts = _parts_of(store, share, split["shares"])
        sound = zarr_parts.sound(store, store.ledger.receipts(parts), pool, job.plan.workers)
        pixels = {part: math.prod(extent(store.windows[part[1]])) for part in parts}
        tally = Tally(sum(pixels.values()), progress)
        job.start(pool)
        tally.begin(sum(pixels[part] for part in sound))
        if todo := [part for part in parts if part not in sound]:
            with writing(store, f"run part {share} again"):
                zarr_parts.write(store, todo, job.demosaic(), pool, job.plan.workers, tally)
        return job.report(tally)


def finish(output: str, **running: Any) -> Store:
    """Make the coarse levels of a pyramid, and let the output open. It needs no input."""
    store, split = _planned(output)
    planned = {name: value for name, value in split["options"].items() if name in ("workers", "max_memory")}
    with open_pool(Options(**{**planned, **running})) as pool:
        workers = zarr_parts.affordable(store, pool.capacity)
        present = zarr_parts.sound(store, store.ledger.receipts(), pool, workers, quickly=True)
        shares = range(split["shares"])
        if missing := [k for k in shares if not present.issuperset(_parts_of(store, k, len(shares)))]:
            raise MissingParts(store.name, missing)
        if (todo := zarr_parts.outstanding(store, present)) or not store.is_finished():
            store = store.reopened()
            with writing(store, "run `mcstream finish` again"):
                zarr_parts.write(store, todo, None, pool, workers, Tally(0, None))
                store.finish()
    return store


class MissingParts(JobError):
    def __init__(self, name: str, missing: list[int]) -> None:
        self.missing = missing
        runs = ([k for _, k in run] for _, run in groupby(enumerate(missing), lambda pair: pair[1] - pair[0]))
        listed = ",".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ",".join(map(str, run)) for run in runs)
        super().__init__(f"{name} has missing parts: {listed}. Run `mcstream part` for each, then finish again")


def _parts_of(store: Store, share: int, shares: int) -> list[Part]:
    first, last = (-(-k * len(store.windows) // shares) for k in (share, share + 1))
    return [(0, number) for number in range(first, last)]


def _locate(output: str | os.PathLike[str]) -> str:
    location = locate_output(output)
    if not writers.is_zarr(location):
        raise UsageError(f"only .zarr and .ome.zarr can be written in parts: use `mcstream run` for {redact(location)}")
    return location


def _planned(output: str) -> tuple[Store, Any]:
    folder = open_folder(_locate(output))
    store = Store.open(folder)
    if store is None or store.split is None:
        command = "mcstream plan INPUT OUTPUT --parts N" + ("" if store is None else " --resume")
        raise OutputError(f"{folder.name} is not planned in parts: begin with `{command}`")
    return store, store.split
