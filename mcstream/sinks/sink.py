"""What an output is told, and what an output that is a plain file must do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from mcstream.sources.source import Source


@dataclass(frozen=True)
class OutputOptions:
    """One field per output flag."""

    chunks: int | None = None
    shards: int | None = None
    compression: str | None = None
    zarr_format: int | None = None
    overwrite: bool = False
    resume: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Result:
    """The RGB picture that a job is going to make."""

    shape: tuple[int, ...]  # (..., y, x, 3)
    dtype: np.dtype
    source: Source  # cut to the frames and the region
    levels: tuple[float, float]  # black and white, in the result's own values
    record: Mapping[str, Any]  # how it is made, as JSON


class FileSink(Protocol):
    """Made from `(path, result, options)`, which refuses what the format cannot hold and writes nothing.

    Blocks `(..., y, x, 3)` arrive in any order, each with the index of its first pixel on every axis but the last.
    """

    @property
    def grain(self) -> tuple[int, int]:
        """Blocks must start at multiples of these rows and columns."""

    @property
    def memory(self) -> int:
        """The most bytes that the sink itself holds."""

    @property
    def encode(self) -> Callable[[tuple[int, ...], np.ndarray], Any]:
        """Runs on the workers, so it pickles small: turns `(origin, block)` into what `put` takes."""

    def begin(self) -> None:
        """Start writing, under a temporary name."""

    def put(self, encoded: Any) -> None:
        """Called by one thread at a time, in the caller's process."""

    def finish(self) -> None:
        """Complete the file and give it its name."""

    def abort(self) -> None:
        """Remove what was begun."""
