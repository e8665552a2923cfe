"""Where tasks run: in the caller's thread, on threads or on a cluster; and the one loop that keeps them in flight."""

import concurrent.futures
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import Any, TypeVar

import numpy as np

from mcstream.engine.memory import Capacity
from mcstream.options import Options

POLL_SECONDS = 0.25

Item = TypeVar("Item")
Results = Generator[tuple[Any, Any], None, None]

_running = threading.local()  # has `is_stopped` while the thread is within `until`


def completed(
    submissions: Iterator[tuple[Item, Future]],
    room: Callable[[], int],
    *,
    in_order: bool = False,
    idle: Callable[[], None] | None = None,
) -> Generator[tuple[Item, Future], None, None]:
    """Draw on `submissions` while fewer than `room()` are in flight, and yield each as it ends, or else `in_order`.

    It calls `idle` now and then while it waits. Closing it cancels what is in flight.
    """
    flying: dict[Future, Item] = {}
    try:
        while True:
            while len(flying) < room() and not (in_order and flying and next(iter(flying)).done()):
                if (submission := next(submissions, None)) is None:
                    break
                flying[submission[1]] = submission[0]
            if not flying:
                return
            checkpoint()
            awaited = [next(iter(flying))] if in_order else flying
            if future := next(iter(wait(awaited, POLL_SECONDS, FIRST_COMPLETED).done), None):
                yield flying.pop(future), future
            elif idle:
                idle()
    finally:
        for future in flying:
            future.cancel()


class Executor(concurrent.futures.Executor):
    """An executor that knows its capacity. This one runs each task at once, for a job that is itself a task."""

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity

    def start(self, workers: int, paths: Sequence[str] = ()) -> None:
        """Get ready for tasks that need the local `paths`. Only the first call decides the number of workers."""

    def warm_up(self, load: Callable[[], None]) -> None:
        """Load the kernels, so that they are compiled once and not by every worker of this machine."""
        load()

    def watch(self) -> None:
        """Raise if the tasks in flight will never end."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*arguments, **keywords))
        return future

    def each(
        self, function: Callable[[Any], Any], items: Sequence[Any], workers: int, heavy: bool = False
    ) -> closing[Results]:
        """Return a context that gives each item with its result, in any order. Leaving it stops the rest.

        If the results are `heavy`, no more are in flight than keep `workers` busy, and they come in order, so that
        the file that is made of them has the same bytes each time.
        """
        self.start(workers)
        return closing(self._each(function, items, workers, heavy))

    def _each(self, function: Callable[[Any], Any], items: Sequence[Any], workers: int, heavy: bool) -> Results:
        ended = threading.Event()
        submissions = ((item, self.submit(until, ended.is_set, function, item)) for item in items)
        try:
            with closing(completed(submissions, lambda: self._room(workers), in_order=heavy)) as futures:
                yield from ((item, future.result()) for item, future in futures)
        finally:
            ended.set()

    def _room(self, workers: int) -> int:
        return 1


class Threads(Executor):
    """Threads of this process. None is started before the first task."""

    _pool: ThreadPoolExecutor | None = None

    def start(self, workers: int, paths: Sequence[str] = ()) -> None:
        if self._pool is None:
            self._pool, self._threads = ThreadPoolExecutor(workers, "mcstream"), workers
            self._closed = threading.Event()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        self.start(self.capacity.workers)
        assert self._pool is not None
        return self._pool.submit(until, self._closed.is_set, function, *arguments, **keywords)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        if self._pool is not None:
            self._closed.set()
            self._pool.shutdown(wait, cancel_futures=cancel_futures)

    def _room(self, workers: int) -> int:
        return workers + (workers >= self._threads)  # one more may wait, if no thread is free to start it


def open_executor(options: Options, input: Any = None) -> Executor:
    """Return the executor that `--scheduler`, an active client and the kind of input call for."""
    scheduler = _active_client() if options.scheduler is None else options.scheduler
    if scheduler in (None, "threads") or _is_in_memory(input):
        return Threads(Capacity.here(options))
    from mcstream.engine.cluster import Joined, Processes

    return Processes(options) if scheduler == "processes" else Joined(scheduler, options)


def until(is_stopped: Callable[[], bool], function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call `function`, whose checkpoints raise once `is_stopped()` is true."""
    outer = getattr(_running, "is_stopped", bool)
    _running.is_stopped = lambda: is_stopped() or outer()
    try:
        return function(*arguments, **keywords)
    finally:
        _running.is_stopped = outer


def checkpoint() -> None:
    """Raise if this thread's job has stopped. A part calls it between its blocks."""
    if getattr(_running, "is_stopped", bool)():
        raise CancelledError


def _active_client() -> Any:
    """Return the default client, except within a task, which would hold its thread while it waited for others."""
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
    """Return whether the input would travel whole with every task."""
    store = getattr(input, "store", input)
    return (
        isinstance(input, np.ndarray)
        or isinstance(getattr(input, "data", None), np.ndarray)
        or type(store).__name__ == "MemoryStore"
    )
