"""A two-worker `distributed` cluster against two threads, and what a chunk costs the scheduler."""

import json
import logging
import math
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil
from measure import markdown
from zarr_jobs import mib, mosaic, run, scratch, warm_up

import mcstream
from mcstream.engine.executor import open_executor
from mcstream.options import Options

DASK = (sys.executable, "-m", "dask")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def cluster(file: Path) -> Iterator[psutil.Process]:
    """`dask scheduler` and two of `dask worker`. It gives the scheduler's process."""
    from distributed import Client

    worker = ("worker", "--nthreads", "1", "--no-nanny", "--local-directory", file.parent)
    with ExitStack() as stack:
        processes = []
        for words in (("scheduler", "--port", "0"), worker, worker):
            command = [*DASK, *words, *LOOPBACK, "--scheduler-file", file]
            processes.append(stack.enter_context(psutil.Popen(command, stderr=subprocess.DEVNULL)))
            stack.callback(processes[-1].kill)
        with Client(scheduler_file=str(file)) as client:
            client.wait_for_workers(2, timeout=60)
        yield processes[0]


def processor_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def seconds_per_task(file: Path, scheduler: psutil.Process, tasks: int = 300) -> float:
    """The scheduler's processor time for an empty task that is sent as a part is. The first round warms up."""
    with open_executor(Options(scheduler=file)) as executor:
        for count in (8, tasks):
            before = processor_seconds(scheduler)
            with executor.each(abs, range(count), executor.capacity.workers, heavy=True) as results:
                list(results)
        return (processor_seconds(scheduler) - before) / tasks


def adaptive_growth(input: Path, output: Path, most: int = 4) -> int:
    """Return the most workers that an adaptive cluster has during one job."""
    from distributed import LocalCluster

    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=0, threads_per_worker=1, memory_limit="2GiB", **quiet) as adaptive:
        adaptive.adapt(minimum=1, maximum=most)
        seen = []
        mcstream.run(
            input, output, scheduler=adaptive, progress=lambda *_: seen.append(len(adaptive.scheduler.workers))
        )
    shutil.rmtree(output)
    return max(seen)


def checksums(output: Path) -> dict[str, list[int]]:
    """Of the stored chunks. The output is removed."""
    (receipts,) = output.glob(".mcstream/*/receipts.jsonl")
    found = {key: sums for line in receipts.read_text().splitlines() for key, sums in json.loads(line)["keys"].items()}
    shutil.rmtree(output)
    return found


def main() -> None:
    with scratch(__doc__) as (folder, quick):
        side, file, output = 4096 if quick else 32768, folder / "scheduler.json", folder / "out.zarr"
        input = mosaic(folder / "in.zarr", side, side)
        warm_up(folder, "mc")
        runs, sums = {}, {}
        for scheduler in ("threads", "processes"):
            runs[scheduler] = run(input, output, "--scheduler", scheduler, "--workers", 2, keep=True)
            sums[scheduler] = checksums(output)
        with cluster(file) as process:
            run(mosaic(folder / "small.zarr", 4096, 4096), output, "--scheduler", file)  # the workers' start-up
            before = processor_seconds(process)
            time.sleep(idle := 1 if quick else 5)
            resting = (processor_seconds(process) - before) / idle
            before = processor_seconds(process)
            runs["cluster"] = joined = run(input, output, "--scheduler", file, keep=True)
            spent = processor_seconds(process) - before
            sums["cluster"] = checksums(output)
            task = seconds_per_task(file, process)
        grown = adaptive_growth(input, output)
    names = {"threads": "2 threads", "processes": "`--scheduler processes`", "cluster": "2 of `dask worker`"}
    rows = [
        (
            names[kind],
            f"{each.rate:.0f}",
            f"{each.rate / runs['threads'].rate:.2f}",
            "yes" if sums[kind] == sums["threads"] else "NO",
            "" if kind == "cluster" else f"{mib(each.peak)} of {mib(each.projected)}",
        )
        for kind, each in runs.items()
    ]
    title = f"{side} x {side}, `mc`, start-up aside"
    print(markdown((title, "MP/s", "Speed / threads", "Same bytes", "Peak RSS, of projected"), rows), "\n")
    chunks, parts = joined.pixels / math.prod(joined.plan["chunks"][:2]), joined.plan["parts"]
    figures = [
        ("Workers that an adaptive cluster of 1 to 4 grows to", grown),
        ("Scheduler's processor time per task", f"{1000 * task:.1f} ms"),
        ("Scheduler's processor time per chunk of 1024 x 1024", f"{1000 * spent / chunks:.2f} ms"),
        ("The same per part", f"{1000 * spent / parts:.1f} ms"),
        ("Of that, what it takes when idle", f"{min(1, resting * joined.seconds / spent):.0%}"),
        ("A worker's time per chunk", f"{1000 * 2 * joined.working / chunks:.1f} ms"),
    ]
    print(markdown(("Figure", "Value"), figures))


if __name__ == "__main__":
    main()
