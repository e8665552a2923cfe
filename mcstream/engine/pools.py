"""Where parts run: in the caller's thread, on threads, or on a cluster."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing
from contextvars import ContextVar
from itertools import islice
from typing import Any

from mcstream.engine.memory import Capacity

POLL_SECONDS = 0.25

Task = Callable[[Any], Any]
Results = Generator[tuple[Any, Any], None, None]

is_cancelled: ContextVar[Callable[[], bool]] = ContextVar("is_cancelled")


def checkpoint() -> None:
    """A part calls this between its blocks, so that it stops soon after its job has."""
    if is_cancelled.get(bool)():
        raise CancelledError


class Pool:
    """This one runs everything at once, in the caller's thread: for a small job that is itself a task of a pool."""

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity

    def start(self, workers: int, paths: Sequence[str] = ()) -> None:
        """Be ready to run tasks that need the local `paths`. Only the first call decides the number of workers."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*arguments))
        return future

    def map(self, function: Task, items: Sequence[Any], workers: int, stretch: int = 1) -> closing[Results]:
        """A context that gives each item with its result, in any order. Only what keeps `workers` busy is in flight,
        and leaving the context cancels that. A cluster may give one worker a `stretch` of items in a row."""
        return closing(self._map(function, items, workers, stretch))

    def _map(self, function: Task, items: Sequence[Any], workers: int, stretch: int) -> Results:
        for item in items:
            checkpoint()
            yield item, function(item)

    def close(self) -> None:
        pass

    def watch(self) -> None:
        """Called while waiting for tasks; raises if they will never end."""

    def _completed(self, submissions: Iterator[tuple[Any, Future]], room: Callable[[], int]) -> Results:
        """Draw on `submissions` while fewer than `room()` are in flight, and give each label with its result."""
        flying: dict[Future, Any] = {}
        try:
            while True:
                flying.update((future, label) for label, future in islice(submissions, max(0, room() - len(flying))))
                if not flying:
                    return
                checkpoint()
                if future := next(iter(wait(flying, POLL_SECONDS, FIRST_COMPLETED).done), None):
                    yield flying.pop(future), future.result()
                else:
                    self.watch()
        finally:
            for future in flying:
                future.cancel()


class Threads(Pool):
    _executor: ThreadPoolExecutor | None = None

    def start(self, workers: int, paths: Sequence[str] = ()) -> None:
        if self._executor is None:
            self._executor, self._threads = ThreadPoolExecutor(workers, "mcstream"), workers
            self._closed = threading.Event()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        self.start(self.capacity.workers)
        assert self._executor is not None
        return self._executor.submit(until, self._closed.is_set, function, *arguments)

    def _map(self, function: Task, items: Sequence[Any], workers: int, stretch: int) -> Results:
        self.start(workers)
        ended = threading.Event()
        submissions = ((item, self.submit(until, ended.is_set, function, item)) for item in items)
        room = workers + (workers >= self._threads)  # one more may wait, if no thread is free to start it
        try:
            yield from self._completed(submissions, lambda: room)
        finally:
            ended.set()

    def close(self) -> None:
        if self._executor is not None:
            self._closed.set()
            self._executor.shutdown(cancel_futures=True)


def until(stopped: Callable[[], bool], function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`, whose checkpoints raise once `stopped()` is true."""
    outer = is_cancelled.get(bool)
    token = is_cancelled.set(lambda: stopped() or outer())
    try:
        return function(*arguments)
    finally:
        is_cancelled.reset(token)
