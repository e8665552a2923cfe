"""One input of a batch: the job that `run` would make of it, with any failure turned into words."""

import logging
import math
import time
import traceback
from collections.abc import Container
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from typing import Any

from mcstream import readers, writers
from mcstream.batches import stamps
from mcstream.batches.naming import is_result
from mcstream.batches.notices import Notice, kept
from mcstream.engine.executor import Executor
from mcstream.engine.job import Job, Progress
from mcstream.engine.memory import Capacity
from mcstream.errors import Error, InputError
from mcstream.options import Options
from mcstream.readers.formats.array import ArrayPixels
from mcstream.readers.source import Pixels
from mcstream.writers.status import status

LOADED_BYTES = 2**24

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Task:
    name: str  # of the input
    location: str = field(repr=False)  # of the input, or of its unpacked copy
    output: str = field(repr=False)
    changed: bool = False  # the input is another than when its output was made, and the settings are not
    anew: bool = False  # whatever is there is to be replaced


@dataclass
class Outcome:
    """The status is "done", "skipped", "failed", "passed over" or, in a dry run, "planned". It is "deferred" if the
    job needs more than it was given."""

    status: str
    facts: dict[str, Any] = field(default_factory=dict)  # for the report
    mark: str | None = None  # of the finished output
    others: dict[str, str] | None = None
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def failure(cls, error: BaseException | str) -> "Outcome":
        expected = isinstance(error, Error | OSError | str)
        return cls("failed", {"error": str(error) if expected else f"{type(error).__name__}: {error}"})


@dataclass(frozen=True)
class Convert:
    """It pickles small."""

    settings: Options
    default_pattern: str | None
    dry_run: bool

    def alone(self, task: Task, capacity: Capacity) -> Outcome:
        """In this thread, which is a worker's."""
        return self.on(task, Executor(capacity), capacity)

    def on(
        self,
        task: Task,
        pool: Executor,
        capacity: Capacity,
        progress: Progress | None = None,
        inputs: Container[str] | None = None,
        last_try: bool = False,
    ) -> Outcome:
        """`inputs` are those of the whole batch, which a worker is not told."""
        with kept() as said:
            try:
                outcome = self._outcome(task, pool, capacity, progress, inputs)
            except CancelledError:
                raise
            except Exception as error:
                log.debug("%s", traceback.format_exc())
                outcome = Outcome.failure(error)
                if "--max-memory" in str(error) and not last_try:
                    return Outcome("deferred")
                if isinstance(error, InputError) and is_result(task.location):
                    return Outcome("passed over")
        named = [(kind, _renamed(text, task)) for kind, text in said]
        outcome.notices = list(dict.fromkeys(named))
        if "error" in outcome.facts:
            outcome.facts["error"] = _renamed(outcome.facts["error"], task)
        return outcome

    def _outcome(
        self, task: Task, pool: Executor, capacity: Capacity, progress: Progress | None, inputs: Container[str] | None
    ) -> Outcome:
        start = time.perf_counter()
        job = self._prepare(task, capacity, is_alone=inputs is None)
        others = [file for file in job.source.files if file != task.location]
        if others and inputs is None:
            return Outcome("deferred")
        if any(file < task.location and file in (inputs or ()) for file in others):
            return Outcome("passed over")  # one image in several files, of which the first stands for all
        result = job.result
        facts = {"shape": result.shape, "dtype": result.dtype.name, "pattern": result.record["pattern"]}
        if self.dry_run:
            return Outcome(
                "skipped" if job.output.is_finished else "planned",
                {**facts, "pixels": math.prod(result.shape[:-1]) * (not job.output.is_finished)},
            )
        marks = {file: found.mark for file in others if (found := stamps.stamp(file))}
        report = job.execute(pool, progress)
        facts |= {"pixels": report.pixels_done, "seconds": round(time.perf_counter() - start, 3)}
        made = stamps.stamp(task.output)
        state = "skipped" if job.output.is_finished and not report.parts_done else "done"
        return Outcome(state, facts, made and made.mark, marks or None)

    def _prepare(self, task: Task, capacity: Capacity, is_alone: bool) -> Job:
        settings = self.settings
        if task.anew:
            settings = settings.replace(overwrite=True, resume=False)
        elif task.changed and (earlier := status(task.output)) and earlier.record["source"]["name"] == task.name:
            settings = settings.replace(overwrite=True)
        source = readers.open_source(task.location, settings, max_piece=capacity.memory)
        source = replace(source, name=task.name, pixels=_loaded(source.pixels) if is_alone else source.pixels)
        if source.pattern is None and self.default_pattern:
            source = replace(source, pattern=self.default_pattern, pattern_origin="--default-pattern")
        return Job.prepare(source, writers.open_output(task.output, settings), settings, capacity)


def _loaded(pixels: Pixels) -> Pixels:
    """For a small input, one read costs less than the many little ones of a job's checks."""
    if math.prod(pixels.shape) * pixels.dtype.itemsize > LOADED_BYTES:
        return pixels
    loaded = ArrayPixels(pixels[tuple(slice(0, length) for length in pixels.shape)])
    loaded.piece = pixels.piece  # so that the plan is the same
    return loaded


def _renamed(text: str, task: Task) -> str:
    return text.replace(task.location, task.name)
