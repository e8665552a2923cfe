"""What the caller asks of a job, sorted from keywords into a few small objects."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from mcstream import methods
from mcstream.correct import CorrectOptions
from mcstream.errors import UsageError
from mcstream.jobs.memory import parse_size
from mcstream.sinks.sink import OutputOptions
from mcstream.sources.options import InputOptions

PARAMETERS = ("iterations", "tol", "lam", "delta")


@dataclass(frozen=True)
class RunOptions:
    """One field per flag that says where a job runs. None of them changes a pixel."""

    workers: int | None = None
    scheduler: Any = None
    max_memory: Any = None  # bytes, once it is made

    def __post_init__(self) -> None:
        if self.workers is not None and not (isinstance(self.workers, Integral) and int(self.workers) >= 1):
            raise UsageError(f"--workers must be a whole number from 1, not {self.workers!r}")
        if self.max_memory is not None:
            object.__setattr__(self, "max_memory", parse_size(self.max_memory))


@dataclass(frozen=True)
class Settings:
    reading: InputOptions
    method: methods.Method
    corrections: CorrectOptions
    dtype: Any
    writing: OutputOptions
    running: RunOptions

    @classmethod
    def of(cls, **keywords: Any) -> "Settings":
        groups = (InputOptions, CorrectOptions, OutputOptions, RunOptions)
        known = {"method", "dtype", *PARAMETERS, *(field.name for group in groups for field in fields(group))}
        for name in sorted(keywords.keys() - known):
            close = difflib.get_close_matches(name, known, 1)
            raise UsageError(f"there is no option {name!r}" + (f"; is {close[0]!r} meant?" if close else ""))
        given = {name: value for name, value in keywords.items() if value is not None}
        method = methods.choose(given.get("method"), **{name: given[name] for name in PARAMETERS if name in given})
        reading, corrections, writing, running = (_filled(group, given) for group in groups)
        return cls(reading, method, corrections, given.get("dtype"), writing, running)


def _filled(group: type, given: Mapping[str, Any]) -> Any:
    return group(**{field.name: given[field.name] for field in fields(group) if field.name in given})
