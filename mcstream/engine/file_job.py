"""A job whose output is a plain file: workers encode their blocks, and the caller writes them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcstream.engine import records
from mcstream.engine.job import Job, Tally, Work
from mcstream.engine.memory import Capacity
from mcstream.engine.plan import BLOCK_PIXELS, Writing
from mcstream.engine.pools import Pool
from mcstream.engine.window import Demosaic
from mcstream.errors import OutputError
from mcstream.grid import Shape, Windows, extent, widened
from mcstream.options import Options
from mcstream.writers import files
from mcstream.writers.sink import FileSink, default_chunk


class FileJob(Job):
    def __init__(self, name: str, sink: FileSink, work: Work, options: Options, capacity: Capacity) -> None:
        self.name, self.sink, self.work, self.capacity = name, sink, work, capacity
        self.finished = self._is_finished(options)
        shape = work.result.shape[:-1]
        chunk = _chunk(shape, sink.grain, options.chunks)
        writing = Writing(shape, 3 * work.result.dtype.itemsize, chunk, caller_bytes=sink.memory, returns_pixels=True)
        self.plan = work.plan(name, writing, capacity)

    def _is_finished(self, options: Options) -> bool:
        if not files.existing(self.name):
            return False
        made = files.read_record(self.name) if options.resume else None
        changes = made and records.changes(self.name, made, self.work.result.record, options.overwrite)
        if made and not changes:
            return True
        if not options.overwrite:
            raise OutputError(records.refusal(self.name, changes) if changes else records.exists(self.name))
        return False

    def _execute(self, pool: Pool, tally: Tally) -> None:
        if self.finished:
            tally.begin(self.pixels)
            return
        self._start(pool)
        windows = self.plan.windows
        try:
            self.sink.begin()
            part = _Encode(self.work.demosaic(self.plan), windows, self.sink.encode)
            tally.begin(0)
            with pool.map(part, range(len(windows)), self.plan.workers) as results:
                for number, encoded in results:
                    while encoded:
                        self.sink.put(encoded.pop(0))
                    tally.add(math.prod(extent(windows[number])))
            self.sink.finish()
        except BaseException:
            self.sink.abort()
            raise


@dataclass(frozen=True)
class _Encode:
    demosaic: Demosaic
    windows: Windows
    encode: Callable[..., Any]

    def __call__(self, number: int) -> list[Any]:
        return [self.encode(origin, pixels) for origin, pixels in self.demosaic(self.windows[number])]


def _chunk(shape: Shape, grain: tuple[int, int], side: int | None) -> Shape:
    """Whole grains, as near the usual chunk as they allow."""
    *leading, height, width = usual = default_chunk(shape, side)
    pixels = max(math.prod(usual), BLOCK_PIXELS) * (1 if grain[1] > 2 * width else 4)
    chunk = widened(widened((*leading, *grain), -1, width, pixels), -2, height, pixels)
    return tuple(map(min, chunk, shape))
