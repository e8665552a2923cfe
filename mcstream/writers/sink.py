"""What a format that is a plain file must do."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from mcstream.writers.output import Result, default_chunk

__all__ = ["FileSink", "Result", "default_chunk"]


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
