"""The parts of a Zarr output: writing one, checking them, and making a pyramid's later stages from the first."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from mcstream.grid import Shape, Windows, cells, corner
from mcstream.writers.output import Each
from mcstream.writers.zarr import pixels
from mcstream.writers.zarr.ledger import Ledger, Part, Receipt
from mcstream.writers.zarr.level import Level
from mcstream.writers.zarr.store import Store


class Writer:
    """The writer of one part, which leaves a receipt when it is closed."""

    def __init__(self, ledger: Ledger, stage: int, levels: Sequence[Level], number: int) -> None:
        ledger.check()
        self._ledger, self._part, self._chunks = ledger, (stage, number), pixels.Writer(ledger, levels)
        self.channel_axis = -3 if levels[0].prefix else -1  # OME-Zarr stores planes

    def add(self, origin: Shape, block: np.ndarray) -> None:
        self._chunks(origin, block)

    def close(self, checksum: int) -> None:
        self._ledger.sign(self._part, Receipt(self._chunks.stored, checksum))


def faults(
    store: Store, receipts: Mapping[Part, Receipt], each: Each, quickly: bool = False
) -> Iterator[tuple[Part, dict[str, str]]]:
    """Yield each part with those of its keys that are missing or, unless it looks `quickly`, damaged."""
    with each(partial(_check, store.ledger, quickly), list(receipts.items())) as results:
        yield from ((part, found) for (part, _), found in results)


def intact(store: Store, receipts: Mapping[Part, Receipt], each: Each, quickly: bool = False) -> set[Part]:
    """Return the parts whose keys are as their receipts say."""
    return {part for part, found in faults(store, receipts, each, quickly) if not found} if receipts else set()


def finish(store: Store, intact: set[Part], each: Each) -> int:
    """Make what is missing or outdated of the later stages, let the store open, and return the parts made."""
    every, levels, made = store.parts(), store.layout.stages, 0
    first_remade = next((part[0] for part in every if part not in intact), math.inf)
    for stage, windows in list(enumerate(store.stages))[1:]:
        numbers = [n for n in range(len(windows)) if stage > first_remade or (stage, n) not in intact]
        with each(partial(_halve, store.ledger, stage, windows, levels[stage - 1][-1], levels[stage]), numbers) as done:
            made += sum(1 for _ in done)
    store.finish()
    return made


def thread_bytes(store: Store) -> int:
    """Return the most that a thread holds while it checks or halves a part."""
    base = store.layout.base
    return (3 * math.prod(base.unit) + 10 * math.prod(base.chunk)) * 3 * base.dtype.itemsize


def _check(ledger: Ledger, quickly: bool, item: tuple[Part, Receipt]) -> dict[str, str]:
    return (ledger.absences if quickly else ledger.faults)(item[1])


def _halve(ledger: Ledger, stage: int, windows: Windows, finer: Level, levels: Sequence[Level], number: int) -> None:
    writer = Writer(ledger, stage, levels, number)
    for _, box in cells(windows[number], levels[0].chunk):
        sides = zip(box[-2:], finer.shape[-2:], strict=True)
        doubled = (*box[:-2], *(slice(2 * side.start, min(2 * side.stop, length)) for side, length in sides))
        writer.add(corner(box), pixels.halved(pixels.read(ledger, finer, doubled)))
    writer.close(0)
