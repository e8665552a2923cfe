"""One job as a job array, with no scheduler process: `plan`, any number of `part`s, and `finish`."""

from dataclasses import replace
from functools import partial

from mcstream import readers, writers
from mcstream.engine.executor import Threads, open_executor
from mcstream.engine.job import Job, Progress, Share
from mcstream.engine.memory import Capacity, Footprint
from mcstream.engine.report import Report
from mcstream.engine.resume import Request
from mcstream.errors import JobError, OutputError, UsageError
from mcstream.grid import ceil_div
from mcstream.options import Options, WorkerOptions, table
from mcstream.storage.folder import open_folder
from mcstream.storage.urls import locate, redact
from mcstream.writers.zarr import parts
from mcstream.writers.zarr.output import LAYOUT_FIELDS, ZarrOutput, writing
from mcstream.writers.zarr.store import Split, Store

NOT_STORED = ("overwrite", "resume", *LAYOUT_FIELDS)  # of the flags; the store knows its own layout


class MissingParts(JobError):
    """A job array cannot be finished yet, since the shares with the numbers `missing` are not made."""

    def __init__(self, name: str, missing: list[int]) -> None:
        self.missing = missing
        noun = "part" if len(missing) == 1 else "parts"
        super().__init__(
            f"{name} still lacks {noun} {_as_ranges(missing)}. Run `mcstream part` for each, then finish again"
        )


def plan(input: str, output: str, shares: int, *, dry_run: bool = False, **flags: object) -> Report:
    """Make the store, with all that a share needs in order to start. The flags must be plain JSON values."""
    location = _locate(output)
    options = Options(**flags)
    paths = {name: locate(str(value)) for name, value in flags.items() if table(Options)[name].is_path}
    for path in (locate(input), *paths.values()):
        if path != redact(path):
            raise UsageError(f"the plan would store the credentials of {redact(path)}: put them in the environment")
    kept = {name: value for name, value in flags.items() if name not in NOT_STORED}
    with Threads(Capacity.here(options)) as executor:
        capacity = replace(executor.capacity, shares=shares)
        source = readers.open_source(input, options, max_chunk=capacity.memory)
        writers.check_layout(location, options)
        target = ZarrOutput(location, options)
        job = Job.prepare(source, target, options, capacity)
        if not dry_run:
            job.resume(executor)
            target.store().revised(split={"shares": shares, "input": locate(input), "options": {**kept, **paths}})
    return job.report()


def part(output: str, index: int, progress: Progress | None = None, **flags: object) -> Report:
    """Make what is missing or damaged of one share."""
    store, split = _planned(output)
    if not 0 <= index < split["shares"]:
        raise UsageError(f"{store.name} has the parts 0 to {split['shares'] - 1}, and no part {index}")
    options = Options(**{**split["options"], **flags, "resume": True})
    with open_executor(options) as executor:
        source = readers.open_source(split["input"], options, max_chunk=executor.capacity.memory)
        target = writers.open_output(_locate(output), options)
        job = Job.prepare(source, target, options, executor.capacity, Request(resume=True, is_share=True))
        return job.execute(executor, progress, _share(store, index, split["shares"]))


def finish(output: str, **flags: object) -> Store:
    """Make the coarse levels of a pyramid, and let the output open. It needs no input."""
    store, split = _planned(output)
    planned = {name: value for name, value in split["options"].items() if name in table(WorkerOptions)}
    with open_executor(Options(**planned | flags)) as executor:
        workers = executor.capacity.fit(Footprint(parts.thread_bytes(store)))
        each = partial(executor.each, workers=workers)
        present = parts.intact(store, store.receipts(), each, quickly=True)
        shares = [_share(store, index, split["shares"]) for index in range(split["shares"])]
        missing = [share.index for share in shares if any((0, number) not in present for number in share.numbers)]
        if missing:
            raise MissingParts(store.name, missing)
        if len(present) < len(store.parts()) or not store.is_finished():
            store = store.reopened()
            with writing(store, "run `mcstream finish` again"):
                parts.finish(store, present, each)
    return store


def _share(store: Store, index: int, shares: int) -> Share:
    count = len(store.windows)
    start = ceil_div(index * count, shares)
    stop = ceil_div((index + 1) * count, shares)
    return Share(index, range(start, stop))


def _as_ranges(numbers: list[int]) -> str:
    """Return rising numbers as Slurm's `--array` takes them, such as 0,1,4-7."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ",".join(map(str, run)) for run in runs)


def _locate(output: str) -> str:
    location = writers.locate_output(output)
    if not writers.is_zarr(location):
        raise UsageError(f"only .zarr and .ome.zarr can be written in parts: use `mcstream run` for {redact(location)}")
    return location


def _planned(output: str) -> tuple[Store, Split]:
    folder = open_folder(_locate(output))
    store = Store.open(folder)
    if store is None or store.split is None:
        command = "mcstream plan INPUT OUTPUT --parts N" + ("" if store is None else " --resume")
        raise OutputError(f"{folder.name} is not planned in parts: begin with `{command}`")
    return store, store.split
