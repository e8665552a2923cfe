"""The parts of a Zarr output: writing one, checking them, and making a pyramid's later stages from the first."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from mcstream.errors import OutputError
from mcstream.grid import Box, Shape, Windows, box_at, cells, corner, counts, extent, times, within
from mcstream.kernels.halve import halve
from mcstream.storage.folder import Folder
from mcstream.writers.output import Each
from mcstream.writers.zarr import receipts
from mcstream.writers.zarr.claim import Claim
from mcstream.writers.zarr.level import Level
from mcstream.writers.zarr.receipts import Part, Receipt, Sums
from mcstream.writers.zarr.store import Store


class Writer:
    """The writer of one part, which leaves a receipt when it is closed.

    It takes blocks of whole chunks of the first of `levels`, halves them for the others, and stores each full file.
    """

    def __init__(self, claim: Claim, stage: int, levels: Sequence[Level], number: int) -> None:
        claim.check()
        self._claim, self._part, self._levels = claim, (stage, number), levels
        self._stored: Sums = {}
        self._waiting: dict[str, dict[Shape, bytes]] = defaultdict(dict)  # the chunks of shards that are not yet full
        self.channel_axis = -1 if levels[0].order[-1] == len(levels[0].shape) else -3  # as they are stored

    def add(self, origin: Shape, pixels: np.ndarray) -> None:
        for number, level in enumerate(self._levels):
            if number:
                origin, pixels = (*origin[:-2], origin[-2] // 2, origin[-1] // 2), halved(pixels)
            for index, box in cells(box_at(origin, pixels.shape[:-1]), level.chunk):
                self._add_chunk(level, index, level.encode(pixels[within(box, origin)]))

    def close(self, checksum: int) -> None:
        receipts.write(self._claim, self._part, Receipt(self._stored, checksum))

    def _add_chunk(self, level: Level, index: Shape, chunk: bytes) -> None:
        per_shard = level.per_shard or (1,) * len(index)
        file, place = zip(*map(divmod, index, per_shard), strict=True)
        key = level.key(file)
        self._waiting[key][place] = chunk
        axes = zip(per_shard, counts(level.shape, level.chunk), times(file, per_shard), strict=True)
        if len(self._waiting[key]) == math.prod(min(most, total - before) for most, total, before in axes):
            buffers = level.pack(self._waiting.pop(key))
            self._claim.write(key, buffers)
            self._stored[key] = receipts.sums_of(buffers)


def faults(
    store: Store, found: Mapping[Part, Receipt], each: Each, quickly: bool = False
) -> Iterator[tuple[Part, dict[str, str]]]:
    """Yield each part with those of its keys that are missing or damaged; `quickly`, by their sizes alone."""
    with each(partial(_check, store.folder, quickly), list(found.items())) as results:
        yield from ((part, keys) for (part, _), keys in results)


def intact(store: Store, found: Mapping[Part, Receipt], each: Each, quickly: bool = False) -> set[Part]:
    """Return the parts whose keys are as their receipts say."""
    return {part for part, keys in faults(store, found, each, quickly) if not keys} if found else set()


def finish(store: Store, intact: set[Part], each: Each) -> int:
    """Make what is missing or outdated of the later stages, let the store open, and return the parts made."""
    first_remade = next((part[0] for part in store.parts() if part not in intact), math.inf)
    made = 0
    for stage, windows in list(enumerate(store.stages))[1:]:
        numbers = [number for number in range(len(windows)) if stage > first_remade or (stage, number) not in intact]
        write_stage(store, stage, numbers, each)
        made += len(numbers)
    store.finish()
    return made


def write_stage(store: Store, stage: int, numbers: Sequence[int], each: Each) -> None:
    """Make these parts of a later stage from the last level of the stage before."""
    finer, levels = store.layout.stages[stage - 1][-1], store.layout.stages[stage]
    with each(partial(_halve, store.claim, stage, store.stages[stage], finer, levels), numbers) as results:
        for _ in results:
            pass


def thread_bytes(store: Store) -> int:
    """Return the most that a thread holds while it checks or halves a part."""
    base = store.layout.base
    return (3 * math.prod(base.file_shape) + 10 * math.prod(base.chunk)) * base.channels * base.dtype.itemsize


def halved(pixels: np.ndarray) -> np.ndarray:
    """Return the next level of `(..., y, x, channels)`, laid out in memory as planes, like the chunks of OME-Zarr."""
    planes = np.moveaxis(pixels, -1, -3)
    half = np.stack([halve(planes[index][..., None])[..., 0] for index in np.ndindex(planes.shape[:-2])])
    return np.moveaxis(half.reshape(*planes.shape[:-2], *half.shape[-2:]), -3, -1)


def _check(folder: Folder, quickly: bool, item: tuple[Part, Receipt]) -> dict[str, str]:
    return receipts.faults(folder, item[1].stored, quickly)


def _halve(claim: Claim, stage: int, windows: Windows, finer: Level, levels: Sequence[Level], number: int) -> None:
    writer = Writer(claim, stage, levels, number)
    for _, box in cells(windows[number], levels[0].chunk):
        sides = zip(box[-2:], finer.shape[-2:], strict=True)
        doubled = (*box[:-2], *(slice(2 * side.start, min(2 * side.stop, length)) for side, length in sides))
        writer.add(corner(box), halved(_read(claim, finer, doubled)))
    writer.close(0)


def _read(claim: Claim, level: Level, box: Box) -> np.ndarray:
    """Return what an earlier stage has written. Unlike Zarr, this takes no missing chunk for zeros."""
    *leading, height, width = extent(box)
    pixels = np.moveaxis(np.empty((*leading, level.channels, height, width), level.dtype), -3, -1)
    for file, share in cells(box, level.file_shape):
        key = level.key(file)
        data = claim.folder.read(key)
        for index, wanted in cells(share, level.chunk):
            place = tuple(i % n for i, n in zip(index, counts(level.file_shape, level.chunk), strict=True))
            try:
                chunk = level.decode(level.unpack(data or b"", place))
            except Exception as error:  # each codec has errors of its own
                claim.check()
                raise OutputError(f"{claim.folder.name}/{key} is missing or damaged") from error
            pixels[within(wanted, corner(box))] = chunk[within(wanted, times(index, level.chunk))]
    return pixels
