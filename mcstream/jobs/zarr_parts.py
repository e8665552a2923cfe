"""The parts of a Zarr output: which remain, and how each is made. Any part may run anywhere, and twice."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from mcstream.jobs.job import Tally
from mcstream.jobs.pools import Pool, checkpoint
from mcstream.jobs.window import Block
from mcstream.sinks.grid import Box, Windows, cells, corner, extent
from mcstream.sinks.zarr import pixels
from mcstream.sinks.zarr.ledger import Ledger, Part, Receipt
from mcstream.sinks.zarr.level import Level
from mcstream.sinks.zarr.store import Store

STRETCH = 16  # parts in a row for one worker of a cluster, which then decodes their shared input once

Blocks = Callable[[Box], Iterator[Block]]


def faults(
    store: Store, receipts: Mapping[Part, Receipt], pool: Pool, workers: int
) -> Iterator[tuple[Part, dict[str, str]]]:
    """Each part with those of its keys that are missing or damaged."""
    with pool.map(_Check(store.ledger), list(receipts.items()), workers, STRETCH) as results:
        yield from ((part, found) for (part, _), found in results)


def remaining(store: Store, pool: Pool, workers: int) -> list[Part]:
    """Those with no receipt or a wrong checksum, and the stages that are made from them."""
    sound = {part for part, found in faults(store, store.ledger.receipts(), pool, workers) if not found}
    parts = store.parts()
    first = next((stage for stage, number in parts if (stage, number) not in sound), math.inf)
    return [part for part in parts if part not in sound or part[0] > first]


def write(store: Store, parts: Sequence[Part], demosaic: Blocks | None, pool: Pool, workers: int, tally: Tally) -> None:
    """Stage after stage. Only the first needs `demosaic`."""
    levels = store.layout.stages
    for stage, windows in enumerate(store.stages):
        if not (numbers := [number for its_stage, number in parts if its_stage == stage]):
            continue
        blocks = _Halve(store.ledger, levels[stage - 1][-1], levels[stage][0]) if stage else demosaic
        assert blocks is not None
        with pool.map(
            _Write(store.ledger, stage, windows, levels[stage], blocks), numbers, workers, STRETCH
        ) as results:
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
        writer = pixels.Writer(self.ledger, self.levels)
        for origin, block in self.blocks(self.windows[number]):
            writer(origin, block)
            del block  # or it would live on beside the next
        self.ledger.sign((self.stage, number), writer.receipt)


@dataclass(frozen=True)
class _Halve:
    ledger: Ledger
    finer: Level
    level: Level

    def __call__(self, window: Box) -> Iterator[Block]:
        for _, box in cells(window, self.level.chunk):
            checkpoint()
            sides = zip(box[-2:], self.finer.shape[-2:], strict=True)
            doubled = (*box[:-2], *(slice(2 * side.start, min(2 * side.stop, length)) for side, length in sides))
            yield corner(box), pixels.halved(pixels.read(self.ledger, self.finer, doubled))


@dataclass(frozen=True)
class _Check:
    ledger: Ledger

    def __call__(self, signed: tuple[Part, Receipt]) -> dict[str, str]:
        return self.ledger.faults(signed[1])
