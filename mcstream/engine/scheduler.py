"""Which pool a job runs in, from `--scheduler`, an active client and the kind of input."""

import sys
from contextlib import closing
from typing import Any

import numpy as np

from mcstream.engine.arrays import thread_count
from mcstream.engine.memory import Capacity, default_limit
from mcstream.engine.pools import Pool, Threads
from mcstream.options import Options


def open_pool(options: Options, input: Any = None) -> closing[Pool]:
    """A context. No thread or process is started before the first task."""
    scheduler = _active_client() if options.scheduler is None else options.scheduler
    if scheduler in (None, "threads") or _is_in_memory(input):
        return closing(Threads(Capacity(thread_count(options.workers), options.max_memory or default_limit())))
    from mcstream.engine.cluster import open_cluster

    return closing(open_cluster(scheduler, options))


def _active_client() -> Any:
    """Not within a task, which would hold its worker's thread while it waited for others."""
    if not (distributed := sys.modules.get("distributed")):
        return None
    try:
        distributed.get_worker()
        return None
    except ValueError:
        pass
    try:
        return distributed.default_client()
    except ValueError:
        return None


def _is_in_memory(input: Any) -> bool:
    """Such an input would travel whole with every task."""
    store = getattr(input, "store", input)
    return (
        isinstance(input, np.ndarray)
        or isinstance(getattr(input, "data", None), np.ndarray)
        or type(store).__name__ == "MemoryStore"
    )
