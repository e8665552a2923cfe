"""Pools on `distributed`: processes that we start on this machine, or a cluster that we join."""

import logging
import os
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import ExitStack, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any

import cloudpickle
import dask
from distributed import Client, KilledWorker, LocalCluster

from mcstream import __version__
from mcstream.engine import joining, worker
from mcstream.engine.arrays import thread_count
from mcstream.engine.memory import Capacity, default_limit
from mcstream.engine.pools import Pool, Results, Task
from mcstream.errors import JobError
from mcstream.options import Options

COUNT_SECONDS = 2  # between two counts of the workers

log = logging.getLogger(__name__)


def open_cluster(scheduler: Any, options: Options) -> Pool:
    return Processes(options) if scheduler == "processes" else Joined(scheduler, options)


class Cluster(Pool):
    """A task travels as bytes, so the scheduler needs no mcstream, and logs no credentials."""

    client: Client

    def __init__(self, capacity: Capacity) -> None:
        super().__init__(capacity)
        self._owned = ExitStack()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        self.start(self.capacity.workers)
        try:
            call = cloudpickle.dumps((function, arguments))
        except Exception as error:  # whatever a user's array or function raises
            raise JobError(f"this job cannot be sent to workers ({error}): use --scheduler threads") from error
        with joining.connected(self.client):
            task = self.client.submit(worker.entrance(), __version__, call, key=f"mcstream-{uuid.uuid4().hex}")
        future: Future = Future()
        future.add_done_callback(lambda _: task.release())
        task.add_done_callback(partial(self._settle, future))
        return future

    def close(self) -> None:
        self._owned.close()

    def _map(self, function: Task, items: Sequence[Any], workers: int, stretch: int) -> Results:
        self.start(workers)
        runs = _stretches(items, stretch, lambda: self._room(workers))
        submissions = ((run, self.submit(worker.each, function, run)) for run in runs)
        for run, results in self._completed(submissions, lambda: self._room(workers)):
            yield from zip(run, results, strict=True)

    def _room(self, workers: int) -> int:
        """Tasks in flight: each thread has its next one at hand."""
        return 2 * workers

    def _settle(self, future: Future, task: Any) -> None:
        if future.cancelled():
            return
        try:
            with joining.connected(self.client):
                outcome = task.result()
            result, error = (None, JobError(outcome)) if isinstance(outcome, str) else pickle.loads(outcome)
        except KilledWorker:
            result, error = None, JobError("workers keep dying on one part: give them more memory, or read their logs")
        except Exception as failure:
            result, error = None, failure
        with suppress(InvalidStateError):  # cancelled meanwhile
            future.set_exception(error) if error else future.set_result(result)


class Processes(Cluster):
    _started = False

    def __init__(self, options: Options) -> None:
        super().__init__(Capacity(thread_count(options.workers), options.max_memory or default_limit(), "processes"))

    def start(self, workers: int, paths: Sequence[str] = ()) -> None:
        if self._started:
            return
        dashboard = find_spec("bokeh") is not None
        self._owned.callback(_restore_environment, dict(os.environ))
        # Dask's setting returns every freed block to the system, which then has to clear its pages again.
        self._owned.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}))
        try:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": dashboard},
                memory_limit=0,  # the plan keeps to the limit
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            raise JobError(
                f"cannot start worker processes ({error}): a script must call mcstream under "
                "`if __name__ == '__main__':`, or use threads"
            ) from error
        self._owned.enter_context(cluster)
        self.client = self._owned.enter_context(Client(cluster, set_as_default=False))
        self.client.run(worker.ignore_ctrl_c)
        self._started = True
        if dashboard:
            log.info("dashboard: %s", cluster.dashboard_link)


class Joined(Cluster):
    def __init__(self, scheduler: Any, options: Options) -> None:
        with ExitStack() as owned:
            self.client = scheduler if isinstance(scheduler, Client) else owned.enter_context(joining.join(scheduler))
            workers = joining.await_workers(self.client)
            joining.check_workers(self.client, ())
            super().__init__(joining.capacity(workers, options))
            self._owned = owned.pop_all()
        self._most = options.workers
        self._threads, self._counted = self.capacity.workers, time.monotonic()

    def start(self, workers: int, paths: Sequence[str] = ()) -> None:
        if paths:
            joining.check_workers(self.client, paths)

    def watch(self) -> None:
        """Workers come and go."""
        if time.monotonic() - self._counted > COUNT_SECONDS:
            self._threads = sum(each["nthreads"] for each in joining.await_workers(self.client))
            self._counted = time.monotonic()

    def _room(self, workers: int) -> int:
        self.watch()
        return self._most or super()._room(self._threads)


def _stretches(items: Sequence[Any], longest: int, room: Callable[[], int]) -> Iterator[Sequence[Any]]:
    """They shorten towards the end, so that all workers finish together."""
    start = 0
    while start < len(items):
        length = max(1, min(longest, (len(items) - start) // (2 * room())))
        yield items[start : start + length]
        start += length


def _restore_environment(before: dict[str, str]) -> None:
    """Dask sets its workers' variables in our own process."""
    for name in dask.config.get("distributed.nanny.pre-spawn-environ").keys() | {"PYTHONHASHSEED"}:
        os.environ.pop(name, None)
        os.environ.update({name: before[name]} if name in before else {})
