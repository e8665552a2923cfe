"""How the jobs of a batch share one pool.

Many small jobs fill it best if each runs whole on one worker. A job that is too large a share of the batch for that
is driven from here, as `run` would drive it, and its parts go to the same pool. What does not fit in a share of the
memory runs last, alone.
"""

import os
import tempfile
from collections.abc import Callable, Container, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from mcstream.batches.archives import Unpacker, scratch
from mcstream.batches.convert import Convert, Outcome, Task
from mcstream.batches.finding import Input
from mcstream.engine.executor import POLL_SECONDS, Executor, Threads
from mcstream.engine.memory import DISTRIBUTED, RUNTIME, Capacity, MiB, core_count
from mcstream.errors import Error
from mcstream.readers.fingerprint import digest
from mcstream.storage.urls import is_url

TURNS = 8  # a job runs whole if each worker has so many turns of its size, so that few idle at the end
LEAST_SHARE = 96 * MiB  # beyond the runtime; enough for a frame of a few megapixels

Item = tuple[Input, Task]


def affordable(capacity: Capacity) -> Capacity:
    """With no more workers than each have a useful share of the memory."""
    counts = range(capacity.workers, 0, -1) if capacity.kind != "cluster" else [capacity.workers]
    fewer = (replace(capacity, workers=count) for count in counts)
    return next((each for each in fewer if _share(each) >= LEAST_SHARE), replace(capacity, workers=counts[-1]))


def _share(capacity: Capacity) -> int:
    """The bytes for each thread, beyond those of the processes themselves."""
    if capacity.kind == "threads":
        return (capacity.memory - RUNTIME) // capacity.workers
    if capacity.kind == "processes":
        return (capacity.memory - (capacity.workers + 1) * (RUNTIME + DISTRIBUTED)) // capacity.workers
    return (capacity.memory - RUNTIME - DISTRIBUTED) // capacity.threads_each


@dataclass
class Lanes:
    pool: Executor
    capacity: Capacity
    convert: Convert
    inputs: Container[str]  # of the whole batch
    tell: Callable[[int], None]  # of the bytes of input that are done
    _unpacker: Unpacker = field(default_factory=Unpacker)
    _done: int = 0
    _begun: dict[str, int] = field(default_factory=dict)  # the bytes that are done of jobs in progress

    def run(self, items: Sequence[Item]) -> Generator[tuple[Item, Outcome], None, None]:
        workers = self.capacity.workers
        most = sum(input.stamp.size for input, _ in items) / (TURNS * workers)
        small = [item for item in items if item[0].stamp.size <= most]
        large = [item for item in items if item[0].stamp.size > most]
        rest: list[Item] = []
        # With `shares`, a job is cut as `run` would cut it, so its output does not depend on its lane.
        alone = Capacity(1, RUNTIME + _share(self.capacity), shares=workers)
        yield from self._lane(
            small, lambda _, task: self.pool.submit(self.convert.alone, task, alone), 2 * workers, large
        )
        yield from self._driven(large, min(len(large), workers, core_count()), rest)
        yield from self._driven(rest, 1, [])

    def _driven(self, items: list[Item], at_once: int, deferred: list[Item]) -> Iterator[tuple[Item, Outcome]]:
        if not items:
            return
        whole = self.capacity
        spare = _share(whole) * (whole.threads_each if whole.kind == "cluster" else whole.workers)
        capacity = replace(whole, memory=whole.memory - max(spare, 0) * (at_once - 1) // at_once)
        with Threads(Capacity(at_once, 0)) as drivers:

            def start(input: Input, task: Task) -> Future:
                progress = partial(self._advance, input)
                return drivers.submit(self.convert.on, task, self.pool, capacity, progress, self.inputs, at_once == 1)

            yield from self._lane(items, start, at_once, deferred)

    def _lane(
        self, items: list[Item], start: Callable[[Input, Task], Future], room: int, deferred: list[Item]
    ) -> Iterator[tuple[Item, Outcome]]:
        waiting = iter(items)
        flying: dict[Future, tuple[Item, ExitStack]] = {}
        try:
            while True:
                while len(flying) < room and (item := next(waiting, None)):
                    with ExitStack() as tidy:
                        future = self._started(item, start, tidy)
                        flying[future] = item, tidy.pop_all()
                if not flying:
                    return
                for future in wait(flying, POLL_SECONDS, FIRST_COMPLETED).done:
                    item, tidy = flying.pop(future)
                    tidy.close()
                    outcome = Outcome.failure(error) if (error := future.exception()) else future.result()
                    self._begun.pop(item[0].location, None)
                    if outcome.status == "deferred":
                        deferred.append(item)
                    else:
                        self._done += item[0].stamp.size
                        yield item, outcome
                self.pool.watch()
                self.tell(self._done + sum(list(self._begun.values())))
        finally:
            self._unpacker.close()
            for future, (_, tidy) in flying.items():
                future.cancel()
                tidy.close()

    def _started(self, item: Item, start: Callable[[Input, Task], Future], tidy: ExitStack) -> Future:
        """Members are unpacked here, in their order, since a compressed tar can be read in no other."""
        input, task = item
        if input.archive is None or input.members is None:
            return start(input, task)
        if is_url(task.output) or self.convert.dry_run:
            folder = Path(tempfile.mkdtemp(prefix="mcstream-"))
        else:
            folder = Path(task.output).with_name(f".{digest([os.path.basename(task.output)])}.unpacked")
        copy = tidy.enter_context(scratch(folder)) / input.place[-1]
        try:
            self._unpacker.unpack(input.archive, input.members, copy)
        except Error as error:
            failed: Future = Future()
            failed.set_exception(error)
            return failed
        return start(input, replace(task, location=str(copy)))

    def _advance(self, input: Input, done: int, total: int) -> None:
        self._begun[input.location] = input.stamp.size * done // max(total, 1)
