"""An output that is a plain file: workers encode their blocks, and the caller writes them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from mcstream.grid import Shape, Windows, widened
from mcstream.options import Options
from mcstream.writers import files
from mcstream.writers.output import CHUNK_SIDE, Each, Output, PartWriter, Result, Writing, default_chunk, exists


class FileOutput(Output):
    """A file, or numbered files. It has its name only when it is whole, so it is either finished or not begun."""

    def __init__(self, location: str, options: Options) -> None:
        self.name, self.options = location, options
        self.earlier = files.read_record(location) if options.resume else None

    def replaced(self) -> Sequence[str]:
        return [str(path) for path in files.existing(self.name)]

    def accept(self, result: Result, resume: bool) -> Writing:
        self.sink = files.sink_for(self.name)(self.name, result, self.options)  # type: ignore[misc]
        self.resumes = self.is_finished = resume
        if not resume and not self.options.overwrite and self.replaced():
            raise exists(self.name)
        shape = result.shape[:-1]
        chunk = _chunk(shape, self.sink.grain, self.options.chunks)
        return Writing(shape, result.pixel_bytes, chunk, caller_bytes=self.sink.memory, returns_pixels=True)

    def cut(self, windows: Windows) -> Mapping[str, Any]:
        self._parts = len(windows)
        return {}

    def done(self, each: Each, numbers: Sequence[int] | None = None) -> Mapping[int, int]:
        return dict.fromkeys(range(self._parts), 0) if self.is_finished else {}

    @contextmanager
    def begin(self, share: int | None = None) -> Iterator[Callable[[int], PartWriter]]:
        try:
            self.sink.begin()
            yield partial(_Encoder, self.sink.encode)
        except BaseException:
            self.sink.abort()
            raise

    def commit(self, written: list[Any]) -> None:
        while written:
            self.sink.put(written.pop(0))

    def finish(self, each: Each) -> int:
        self.sink.finish()
        return 0


class _Encoder:
    channel_axis = -1

    def __init__(self, encode: Callable[[Shape, np.ndarray], Any], number: int) -> None:
        self._encode, self._encoded = encode, list[Any]()

    def add(self, origin: Shape, pixels: np.ndarray) -> None:
        self._encoded.append(self._encode(origin, pixels))

    def close(self, checksum: int) -> list[Any]:
        return self._encoded


def _chunk(shape: Shape, grain: tuple[int, int], side: int | None) -> Shape:
    """Return whole grains, as near the usual chunk as they allow."""
    *leading, height, width = usual = default_chunk(shape, side)
    pixels = max(math.prod(usual), CHUNK_SIDE**2) * (1 if grain[1] > 2 * width else 4)
    chunk = widened(widened((*leading, *grain), -1, width, pixels), -2, height, pixels)
    return tuple(map(min, chunk, shape))
