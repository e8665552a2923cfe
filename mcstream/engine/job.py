"""A prepared job: all its checks have passed, its plan is made, and nothing is written yet."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcstream.engine.memory import Capacity, size_text
from mcstream.engine.plan import Plan, Reading, Writing, make_plan
from mcstream.engine.pools import Pool
from mcstream.engine.recipe import Recipe
from mcstream.engine.report import Report
from mcstream.engine.tiles import Tiles
from mcstream.engine.window import Demosaic
from mcstream.grid import Shape, Windows, counts
from mcstream.pipeline import blocks
from mcstream.readers.source import Source
from mcstream.writers.sink import Result

Progress = Callable[[int, int], None]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Work:
    """What is to be computed, whatever the output's format."""

    source: Source  # whole, since a region takes its halo from beyond itself
    offset: Shape  # of the region
    recipe: Recipe
    result: Result

    @property
    def files(self) -> tuple[str, ...]:
        return (*self.source.files, *self.recipe.files)

    def plan(self, name: str, writing: Writing, capacity: Capacity, fixed: Windows | None = None) -> Plan:
        pixels, recipe = self.source.pixels, self.recipe
        reading = Reading(
            pixels.shape,
            pixels.piece,
            pixels.dtype.itemsize,
            self.offset,
            recipe.halo,
            recipe.working_bytes,
            recipe.memory,
        )
        return make_plan(name, reading, writing, capacity, fixed)

    def demosaic(self, plan: Plan, unit: Shape | None = None, planar: bool = False) -> Demosaic:
        tiles = Tiles(self.source.pixels, plan.tile)
        return Demosaic(tiles, self.recipe, self.offset, plan.block, unit or plan.windows.step, planar)


class Tally:
    """Counts a job's parts and pixels, and tells the caller."""

    def __init__(self, total: int, progress: Progress | None) -> None:
        self.total, self.progress = total, progress
        self.parts = self.pixels = self.earlier = 0
        self.start = time.perf_counter()

    def begin(self, earlier: int) -> None:
        """The kernels and the workers are ready, and so many pixels are there from an earlier run."""
        self.earlier, self.start = earlier, time.perf_counter()
        self._tell()

    def add(self, pixels: int) -> None:
        self.parts, self.pixels = self.parts + 1, self.pixels + pixels
        self._tell()

    def _tell(self) -> None:
        if self.progress:
            self.progress(self.earlier + self.pixels, self.total)


class Job(ABC):
    name: str  # of the output, without credentials
    work: Work
    plan: Plan
    capacity: Capacity
    finished: bool  # with `resume`: by its record, the output is there and is this very result

    @property
    def pixels(self) -> int:
        return math.prod(self.work.result.shape[:-1])

    @property
    def parts(self) -> int:
        return len(self.plan.windows)

    def execute(self, pool: Pool, progress: Progress | None = None) -> Report:
        """Several threads may each execute a job on one pool."""
        tally = Tally(self.pixels, progress)
        if self.plan.workers < min(self.capacity.workers, len(self.plan.windows)):
            limit = size_text(self.plan.max_memory)
            log.info("only %d of %d workers fit in %s of memory", self.plan.workers, self.capacity.workers, limit)
        self._execute(pool, tally)
        return self.report(tally)

    def report(self, tally: Tally | None = None) -> Report:
        """Without a tally, that of a dry run."""
        result, plan = self.work.result, self.plan
        facts = {
            "halo": plan.halo,
            "window": tuple(map(min, plan.windows.step, result.shape)),
            "block": tuple(map(min, plan.block, result.shape)),
            "blocks": math.prod(counts(result.shape[:-1], plan.block)),
            "workers": plan.workers,
            "scheduler": self.capacity.kind,
            "projected_memory": plan.projected_memory,
            "max_memory": plan.max_memory,
            "output_bytes": math.prod(result.shape) * result.dtype.itemsize,
            **self._storage(),
        }
        done = (tally.parts, tally.pixels, time.perf_counter() - tally.start) if tally else (0, 0, 0.0)
        about = (self.work.source.name, self.name, result.shape, result.dtype.name)
        return Report(*about, self.parts, *done, tally is None, facts, result.record)

    def _start(self, pool: Pool, *paths: str) -> None:
        """Kernels are compiled here once, not by every worker of this machine."""
        if pool.capacity.kind != "cluster":
            blocks.warm_up(self.work.recipe.method)
        pool.start(self.plan.workers, (*self.work.files, *paths))

    def _storage(self) -> dict[str, Any]:
        return {}

    @abstractmethod
    def _execute(self, pool: Pool, tally: Tally) -> None: ...
