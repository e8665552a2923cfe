"""How much memory there is, and how much a job will take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

from mcstream.options import Options

MiB = 2**20

SHARE = 0.6  # of the machine's memory, unless told otherwise

# What a process takes before it holds a pixel, with room for compiling the kernels.
RUNTIME = 330 * MiB
DISTRIBUTED = 60 * MiB  # on top, for a client with its scheduler, or for a worker


@dataclass(frozen=True)
class Footprint:
    """The most bytes that some work holds, beyond the runtime."""

    thread: int = 0  # for each running task
    shared: int = 0  # likewise, but threads of one process hold at most `shared_limit` of it together
    shared_limit: int = 0
    process: int = 0
    caller: int = 0
    returned: int = 0  # for each task whose result is on its way to the caller


@dataclass(frozen=True)
class Capacity:
    """The workers and the memory that some work may count on, and the one model of what it will take."""

    workers: int  # threads, in all processes
    memory: int  # for all processes on this machine; on a cluster that we joined, for each of its processes
    kind: str = "threads"  # or "processes", or "cluster"
    threads_each: int = 1  # on a cluster, the most in one process
    shares: int = 1  # of a job array, each of which has all this

    @classmethod
    def here(cls, options: Options, kind: str = "threads") -> "Capacity":
        """Return this machine's capacity, as far as the options allow."""
        return cls(options.workers or core_count(), options.max_memory or default_limit(), kind)

    def projected(self, footprint: Footprint, workers: int) -> int:
        """Return the peak resident memory with so many workers, to be compared with `memory`."""
        f = footprint

        def process(threads: int, sharing: int) -> int:
            return RUNTIME + f.process + threads * f.thread + min(sharing * f.shared, f.shared_limit)

        if self.kind == "threads":
            return process(workers, workers) + f.caller + (workers + 2) * f.returned
        caller = RUNTIME + DISTRIBUTED + f.process + f.caller + (2 * workers + 2) * 2 * f.returned
        threads = self.threads_each
        worker = DISTRIBUTED + process(threads, 1) + (threads - 1) * f.shared + 4 * threads * f.returned
        return caller + workers * worker if self.kind == "processes" else max(caller, worker)

    def worker_counts(self) -> range:
        """Return the numbers of workers that may be used, most first. A joined cluster's is not ours to choose."""
        return range(self.workers, self.workers - 1 if self.kind == "cluster" else 0, -1)

    def fit(self, footprint: Footprint) -> int:
        """Return the most workers whose work fits in the memory, or else the fewest that there can be."""
        counts = self.worker_counts()
        return next((count for count in counts if self.projected(footprint, count) <= self.memory), counts[-1])

    def spare(self, footprint: Footprint) -> int:
        """Return the further bytes that each thread may hold, with all workers busy."""
        threads = self.threads_each if self.kind == "cluster" else self.workers
        return (self.memory - self.projected(footprint, self.workers)) // threads


def core_count() -> int:
    """Return the cores that this process may use, by its affinity and its cgroup."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


def size_text(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if size < 1024 or unit == "PiB":
            break
        size /= 1024
    return f"{size:.{0 if size >= 100 or unit == 'bytes' else 1 if size >= 10 else 2}f} {unit}"


@cache
def default_limit() -> int:
    """Return a share of the machine, or of its cgroup's allowance. Of a small one it takes nearly all."""
    allowed = min([psutil.virtual_memory().total, *_cgroup_limits()])
    return int(max(SHARE * allowed, min(0.9 * allowed, 1024 * MiB)))


def _cgroup_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """Yield the limits of this process's group and of all above it, since Slurm sets its own part way up."""
    for line in membership.read_text().splitlines() if os.path.exists(membership) else ():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                yield int((top / folder / name).read_text())
