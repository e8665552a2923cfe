"""How much memory there is, and how much a job will take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

MiB = 2**20

SHARE = 0.6  # of the machine's memory, unless told otherwise

# What a process takes before it holds a pixel, with room for compiling the kernels.
RUNTIME = 330 * MiB
DISTRIBUTED = 60 * MiB  # on top, for a client with its scheduler, or for a worker


@dataclass(frozen=True)
class Capacity:
    """What a plan may count on."""

    workers: int  # threads, in all processes
    memory: int  # for all processes on this machine; on a cluster that we joined, for each of its processes
    kind: str = "threads"  # or "processes", or "cluster"
    threads_each: int = 1  # on a cluster, the most in one process
    shares: int = 1  # of a job array, each of which has all this


@dataclass(frozen=True)
class Footprint:
    """The most bytes that a job holds, beyond the runtime."""

    thread: int  # for each running part
    shared: int  # likewise, but threads of one process hold at most `shared_limit` of it together
    shared_limit: int
    process: int
    caller: int
    returned: int  # for each part whose result is on its way to the caller

    def projected(self, capacity: Capacity, workers: int) -> int:
        """Peak RSS, to be compared with `capacity.memory`."""
        if capacity.kind == "threads":
            return self._process(workers, workers) + self.caller + (workers + 2) * self.returned
        caller = RUNTIME + DISTRIBUTED + self.process + self.caller + (2 * workers + 2) * 2 * self.returned
        threads = capacity.threads_each
        worker = DISTRIBUTED + self._process(threads, 1) + (threads - 1) * self.shared + 4 * threads * self.returned
        return caller + workers * worker if capacity.kind == "processes" else max(caller, worker)

    def _process(self, threads: int, sharing: int) -> int:
        return RUNTIME + self.process + threads * self.thread + min(sharing * self.shared, self.shared_limit)


def size_text(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if size < 1024 or unit == "PiB":
            break
        size /= 1024
    return f"{size:.{0 if size >= 100 or unit == 'bytes' else 1 if size >= 10 else 2}f} {unit}"


@cache
def default_limit() -> int:
    """A share of the machine, or of the job's or the container's allowance. Of a small one it takes nearly all."""
    allowed = min([psutil.virtual_memory().total, *_cgroup_limits()])
    return int(max(SHARE * allowed, min(0.9 * allowed, 1024 * MiB)))


def _cgroup_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """Those of this process's group and of all above it, since Slurm and systemd set theirs part way up."""
    for line in membership.read_text().splitlines() if os.path.exists(membership) else ():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                yield int((top / folder / name).read_text())
