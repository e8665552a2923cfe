"""The plan: how a job is cut into parts and blocks so that it fits in memory. Only arithmetic happens here.

From small to large: a chunk is what the output stores; a block, of whole chunks, is one call of the kernel; a window,
of whole blocks, is one part of the job and one `map_overlap` graph.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from mcstream.engine.memory import Capacity, Footprint, MiB, size_text
from mcstream.errors import JobError
from mcstream.grid import Shape, Windows, counts, times, widened

BLOCK_PIXELS = 2**20
WINDOW_PIXELS, WINDOW_WIDTH, WINDOW_BLOCKS = 2**23, 4096, 64
PARTS_PER_WORKER = 4  # where the job is small; with fewer, workers idle at the end
DECODED_AT_ONCE = 12  # pieces, by a reader that has threads of its own
READER = 40 * MiB  # what the readers' own cache may hold


@dataclass(frozen=True)
class Reading:
    """What the input asks of a plan."""

    shape: Shape  # of the whole mosaic
    piece: Shape
    itemsize: int
    offset: Shape  # of the region
    halo: int
    working_bytes: int  # the recipe's, for each pixel of a block
    process_bytes: int


@dataclass(frozen=True)
class Writing:
    """What the output asks of a plan."""

    shape: Shape  # (..., y, x)
    pixel_bytes: int
    chunk: Shape
    per_shard: Shape | None = None
    shard_by_window: bool = False  # each window will become a shard
    shard_copies: float = 0  # of a shard, that its writer holds
    block_copies: float = 4  # the result, a padded chunk, the codec's buffer and its output
    process_bytes: int = 0
    caller_bytes: int = 0
    returns_pixels: bool = False  # to the caller, who writes them
    across: bool = False  # the output is best written row by row


@dataclass(frozen=True)
class Plan:
    windows: Windows
    block: Shape
    tile: Shape  # the grid on which the input is read, and shared between parts; 0 where an axis is not cut
    halo: int
    workers: int
    projected_memory: int
    max_memory: int


def make_plan(name: str, reading: Reading, writing: Writing, capacity: Capacity, fixed: Windows | None = None) -> Plan:
    """The fastest plan that fits: smaller windows are tried first, then fewer workers."""
    needs = []
    for workers in [capacity.workers] if capacity.kind == "cluster" else range(capacity.workers, 0, -1):
        for shares in (True, False):
            for windows in [fixed] if fixed else _candidates(reading, writing, workers * capacity.shares):
                block = _block(writing, windows.step)
                tile = _tile(reading, windows.step, block) if shares else (0,) * len(block)
                busy = min(workers, len(windows))
                needs.append(_footprint(reading, writing, windows, block, tile).projected(capacity, busy))
                if needs[-1] <= capacity.memory:
                    return Plan(windows, block, tile, reading.halo, busy, needs[-1], capacity.memory)
    raise JobError(_refusal(name, min(needs), reading, writing, capacity))


def _candidates(reading: Reading, writing: Writing, workers: int) -> Iterator[Windows]:
    shape, largest = writing.shape, WINDOW_PIXELS * (2 if writing.shard_by_window else 1)  # for fewer files
    pixels = min(largest, math.prod(shape) // (PARTS_PER_WORKER * workers))
    while True:
        unit = (
            times(writing.chunk, writing.per_shard)
            if writing.per_shard
            else _squarish(writing.chunk, shape, min(BLOCK_PIXELS, pixels // 4))
        )
        step = _window(unit, reading.piece, shape, min(pixels, WINDOW_BLOCKS * max(math.prod(unit), BLOCK_PIXELS)))
        shift = (0,) * len(step) if writing.shard_by_window else _shift(reading, unit, step, shape)
        yield Windows(shape, step, shift, writing.across or reading.piece[-1] > step[-1])
        if step == unit and (writing.per_shard or unit == writing.chunk):
            return
        pixels = min(pixels, math.prod(step)) // 2


def _squarish(cell: Shape, shape: Shape, pixels: int) -> Shape:
    """Whole cells, about square, which keeps the halo's share low; then as many frames as `pixels` allow."""
    cell = widened(cell, -1, min(shape[-1], math.isqrt(pixels)), pixels)
    for axis in (-2, -1, *reversed(range(len(shape) - 2))):
        cell = widened(cell, axis, shape[axis], pixels)
    return cell


def _window(unit: Shape, piece: Shape, shape: Shape, pixels: int) -> Shape:
    """Wide, because the next window lies below and shares the input's pieces, while those at the sides are decoded
    again. Before that it is as deep as the pieces are."""
    leading = list(reversed(range(len(shape) - 2)))
    wishes = [*((axis, piece[axis]) for axis in leading), (-1, max(WINDOW_WIDTH, piece[-1]))]
    for axis, length in (*wishes, *((axis, shape[axis]) for axis in (-2, -1, *leading))):
        unit = widened(unit, axis, min(length, shape[axis]), pixels)
    return unit


def _shift(reading: Reading, unit: Shape, step: Shape, shape: Shape) -> Shape:
    """Windows whose edges run through the middle of the input's pieces touch one piece fewer on each axis."""

    def best(axis: int) -> int:
        piece, offset, halo = reading.piece[axis], reading.offset[axis], reading.halo
        if step[axis] >= shape[axis] or step[axis] % piece:
            return 0
        shifts = range(0, min(piece, step[axis]), unit[axis])
        return min(
            shifts, key=lambda cut: (offset - cut + step[axis] + halo - 1) // piece - (offset - cut - halo) // piece
        )

    return (*(0 for _ in shape[:-2]), best(-2), best(-1))


def _block(writing: Writing, step: Shape) -> Shape:
    """Whole chunks that divide a shard, or else the window."""
    outer = writing.per_shard or counts(step, writing.chunk)
    wish = _squarish(writing.chunk, times(writing.chunk, outer), min(BLOCK_PIXELS, math.prod(step) // 4))
    pairs = zip(counts(wish, writing.chunk), outer, strict=True)
    return times(writing.chunk, (next(n for n in range(most, 0, -1) if whole % n == 0) for most, whole in pairs))


def _tile(reading: Reading, step: Shape, block: Shape) -> Shape:
    """Large pieces are read whole, so that the next window can have the rest. Frames are read a block at a time."""
    *depths, height, width = reading.piece
    leading = times(depths, counts(block[:-2], depths))
    return (*leading, height if height > step[-2] // 32 else 0, width if width > step[-1] // 16 else 0)


def _footprint(reading: Reading, writing: Writing, windows: Windows, block: Shape, tile: Shape) -> Footprint:
    halos = (*(0 for _ in block[:-2]), reading.halo, reading.halo)
    window = [
        min(size + 2 * halo + 4, length) for size, halo, length in zip(windows.step, halos, reading.shape, strict=True)
    ]
    touched = [_touched(reading, windows, axis, halos[axis], side) or window[axis] for axis, side in enumerate(tile)]
    one_read = [min(side, size) or size for side, size in zip(tile, touched, strict=True)]
    pieces = math.prod(
        -(-size // piece) + (not side and piece < length)
        for size, side, piece, length in zip(one_read, tile, reading.piece, reading.shape, strict=True)
    )
    decoding = math.prod(one_read) + 2 * min(pieces, DECODED_AT_ONCE) * math.prod(reading.piece)
    haloed = math.prod(min(size + 3 * halo, length) for size, halo, length in zip(block, halos, window, strict=True))
    result = math.prod(min(size + halo, length) for size, halo, length in zip(block, halos, writing.shape, strict=True))
    shard = windows.step if writing.shard_by_window else times(writing.chunk, writing.per_shard or (0,) * len(block))
    on_input = haloed * (2 * reading.itemsize + reading.working_bytes) + math.prod(window) * reading.itemsize
    on_output = (
        max(result, math.prod(writing.chunk)) * writing.block_copies + math.prod(shard) * writing.shard_copies
    ) * writing.pixel_bytes
    return Footprint(
        thread=int(on_input + on_output),
        shared=(math.prod(touched) + decoding) * reading.itemsize,
        shared_limit=(math.prod(reading.shape) * 4 if all(tile) else 2**62) * reading.itemsize,
        process=READER + reading.process_bytes + writing.process_bytes,
        caller=writing.caller_bytes,
        returned=math.prod(map(min, windows.step, writing.shape)) * writing.pixel_bytes * writing.returns_pixels,
    )


def _touched(reading: Reading, windows: Windows, axis: int, halo: int, side: int) -> int:
    """The most that the tiles of any window span along an axis; 0 if it is not cut into tiles."""
    if not side:
        return 0
    step, margin = windows.step[axis], halo and max(halo, 2)
    period = math.gcd(step, side)  # windows start at every multiple of it within a tile
    worst = side - period + (reading.offset[axis] - windows.shift[axis] - margin) % period
    return min(-(-(worst + step + 2 * margin) // side) * side, reading.shape[axis])


def _refusal(name: str, least: int, reading: Reading, writing: Writing, capacity: Capacity) -> str:
    ways = ["raise --max-memory"]
    if capacity.kind != "threads":
        ways.append("use --scheduler threads" if capacity.kind == "processes" else "give the workers more memory")
    if math.prod(times(writing.chunk, writing.per_shard or (1,) * len(writing.chunk))) > BLOCK_PIXELS // 4:
        ways.append("give a new output smaller --shards" if writing.per_shard else "give a new output smaller --chunks")
    if (piece := math.prod(reading.piece) * reading.itemsize) > least // 16:
        ways.append(f"store the input in smaller pieces than {size_text(piece)}")
    where = " in each process" if capacity.kind == "cluster" else ""
    return (
        f"{name} needs at least {size_text(least + MiB - 1)} of memory{where}, and the limit is "
        f"{size_text(capacity.memory)}: {', or '.join(ways)}"
    )
