"""The parts of a Zarr output: which remain, and how each is made. Any part may run anywhere, and twice."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from mcstream.engine.job import Tally
from mcstream.engine.memory import RUNTIME, Capacity
from mcstream.engine.pools import Pool, checkpoint
from mcstream.engine.window import Block
from mcstream.grid import Box, Windows, cells, corner, extent
from mcstream.writers.zarr import pixels
from mcstream.writers.zarr.ledger import Ledger, Part, Receipt
from mcstream.writers.zarr.level import Level
from mcstream.writers.zarr.store import Store

STRETCH = 16  # parts in a row for one worker of a cluster, which then decodes their shared input once

Blocks = Callable[[Box, list[int]], Iterator[Block]]  # of a window; the list gains checksums of the input


def faults(
    store: Store, receipts: Mapping[Part, Receipt], pool: Pool, workers: int, quickly: bool = False
) -> Iterator[tuple[Part, dict[str, str]]]:
    """Each part with those of its keys that are missing or, unless it looks `quickly`, damaged."""
    with pool.map(_Check(store.ledger, quickly), list(receipts.items()), workers, STRETCH) as results:
        yield from ((part, found) for (part, _), found in results)


def sound(store: Store, receipts: Mapping[Part, Receipt], pool: Pool, workers: int, quickly: bool = False) -> set[Part]:
    return {part for part, found in faults(store, receipts, pool, workers, quickly) if not found}


def outstanding(store: Store, done: set[Part]) -> list[Part]:
    """The other parts, and the stages that are made from them."""
    parts = store.parts()
    first = next((stage for stage, number in parts if (stage, number) not in done), math.inf)
    return [part for part in parts if part not in done or part[0] > first]


def affordable(store: Store, capacity: Capacity) -> int:
    """The workers that may check or halve at once, where no plan has counted them."""
    base = store.layout.base
    each = (3 * math.prod(base.unit) + 10 * math.prod(base.chunk)) * 3 * base.dtype.itemsize
    return max(1, min(capacity.workers, (capacity.memory - RUNTIME) // each))


def write(store: Store, parts: Sequence[Part], demosaic: Blocks | None, pool: Pool, workers: int, tally: Tally) -> None:
    """Stage after stage. Only the first needs `demosaic`."""
    levels = store.layout.stages
    for stage, windows in enumerate(store.stages):
        if not (numbers := [number for its_stage, number in parts if its_stage == stage]):
            continue
        blocks = _Halve(store.ledger, levels[stage - 1][-1], levels[stage][0]) if stage else demosaic
        assert blocks is not None
        task = _Write(store.ledger, stage, windows, levels[stage], blocks)
        with pool.map(task, numbers, workers, STRETCH) as results:
            for number, _ in results:
                tally.add(0 if stage else math.prod(extent(windows[number])))


@dataclass(frozen=True)
class _Write:
    ledger: Ledger
    stage: int
    windows: Windows
    levels: Sequence[Level]
    blocks: Blocks

    def __call__(self, number: int) -> None:
        self.ledger.check()
        writer, read = pixels.Writer(self.ledger, self.levels), list[int]()
        for origin, block in self.blocks(self.windows[number], read):
            writer(origin, block)
            del block  # or it would live on beside the next
        self.ledger.sign((self.stage, number), Receipt(writer.stored, sum(read)))


@dataclass(frozen=True)
class _Halve:
    ledger: Ledger
    finer: Level
    level: Level

    def __call__(self, window: Box, read: list[int]) -> Iterator[Block]:
        for _, box in cells(window, self.level.chunk):
            checkpoint()
            sides = zip(box[-2:], self.finer.shape[-2:], strict=True)
            doubled = (*box[:-2], *(slice(2 * side.start, min(2 * side.stop, length)) for side, length in sides))
            yield corner(box), pixels.halved(pixels.read(self.ledger, self.finer, doubled))


@dataclass(frozen=True)
class _Check:
    ledger: Ledger
    quickly: bool

    def __call__(self, signed: tuple[Part, Receipt]) -> dict[str, str]:
        return (self.ledger.absences if self.quickly else self.ledger.faults)(signed[1])
