"""What an output is told, and what an output that is a plain file must do."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mcstream.grid import Shape
from mcstream.readers.source import Source

CHUNK_SIDE = 1024
WHOLE_FRAME = 2**21  # pixels; a frame of no more is not cut
SMALLEST_CHUNK = 2**18  # pixels; frames of less are grouped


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


def default_chunk(shape: Shape, side: int | None = None) -> Shape:
    """The chunk for a picture `(..., y, x)`, with the `side` that the user has asked for."""
    *leading, height, width = shape
    if not side and height * width <= WHOLE_FRAME:
        chunk = [height, width]
        for length in reversed(leading):
            chunk.insert(0, max(1, min(length, SMALLEST_CHUNK // math.prod(chunk))))
        return tuple(chunk)
    return (*(1 for _ in leading), min(height, side or CHUNK_SIDE), min(width, side or CHUNK_SIDE))
