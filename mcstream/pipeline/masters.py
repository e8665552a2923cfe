"""Master darks and flats: read a window at a time, averaged if they are stacks, and kept for the next frame."""

import logging
import math
import os
import uuid
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mcstream import bayer, readers
from mcstream.errors import Error, InputError
from mcstream.options import OpenOptions, Options
from mcstream.readers.patterns import is_smooth
from mcstream.readers.samples import sample_windows
from mcstream.readers.source import Pixels, Source
from mcstream.storage.spill import Spill

log = logging.getLogger(__name__)

Window = tuple[slice, slice]

KEPT_BYTES = 48 * 2**20  # of each master in each process's memory; the rest waits in a temporary file
KEPT_PIXELS = 2**28  # a larger master is read anew each time, and spares that file
WINDOW_PIXELS = 2**21
EXACT_PIXELS = 2**31  # the means of a larger flat come from a grid of samples
BLIND = 1e-3  # below this share of its colour's mean, a flat says nothing of a pixel


@dataclass(frozen=True)
class Master:
    """A dark, and the base of a flat. It equals its own copies in other tasks, so they share what is kept."""

    source: Source = field(compare=False)
    identity: str

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def pixels(self) -> Pixels:
        return self.source.pixels

    @property
    def memory(self) -> int:
        pixels = math.prod(self.pixels.shape[-2:])
        return min(KEPT_BYTES, 6 * pixels) if pixels <= KEPT_PIXELS else 0  # float32, and halos overlap

    def record(self) -> dict[str, str]:
        return {"name": self.name, "fingerprint": self.source.fingerprint}

    def __getitem__(self, window: Window) -> np.ndarray:
        if not self.memory:
            return self.read(window)
        (kept, seen), key = _kept(self), tuple((part.start, part.stop) for part in window)
        if key in kept:
            return kept[key]
        values = self.read(window)
        if kept.has_room(values) or key in seen:  # a job of one frame never asks twice
            with suppress(OSError):
                kept[key] = values
        seen.add(key)
        return values

    def read(self, window: Window) -> np.ndarray:
        """The float32 values to apply."""
        return self.average(window)

    def average(self, window: Window) -> np.ndarray:
        leading = self.pixels.shape[:-2]
        frames = (self.pixels[(*(slice(i, i + 1) for i in index), *window)] for index in np.ndindex(leading))
        total: np.ndarray = next(frames).astype(np.float64 if math.prod(leading) > 1 else np.float32, order="C")
        if math.prod(leading) > 1:
            for frame in frames:
                total += frame
            total /= math.prod(leading)
        return total.reshape(total.shape[-2:]).astype(np.float32, copy=False)


@dataclass(frozen=True)
class Flat(Master):
    black: tuple[float, ...] = (0, 0, 0, 0)  # by site of the top-left cell
    means: tuple[float, ...] = (1, 1, 1, 1)  # of each site's colour, above black

    def read(self, window: Window) -> np.ndarray:
        """The gains that level it."""
        light = self.light(window)
        for rows, columns, site in _sites(window):
            plane, mean = light[rows, columns], np.float32(self.means[site])
            plane[...] = mean / np.where((plane > BLIND * mean) & (plane < np.inf), plane, mean)
        return light

    def light(self, window: Window) -> np.ndarray:
        light = self.average(window)
        for rows, columns, site in _sites(window) if any(self.black) else ():
            light[rows, columns] -= np.float32(self.black[site])
        return light


def open_dark(dark: Any, source: Source, reading: Options) -> Master:
    opened, identity = _open("dark", dark, source, reading)
    master = Master(opened, identity)
    if opened.pixels.dtype.kind == "f" and source.pixels.dtype.kind != "f" and isinstance(dark, str | os.PathLike):
        _check_scale(master)
    return master


def open_flat(flat: Any, source: Source, pattern: str, reading: Options, means: Any = None) -> Flat:
    """Integers are taken to be as the camera gave them, black level and all; floats, to be free of it."""
    opened, identity = _open("flat", flat, source, reading)
    black = opened.black_level or (source.black_level if opened.pixels.dtype.kind != "f" else None) or (0, 0, 0, 0)
    master = Flat(opened, identity, tuple(black))
    return replace(master, means=tuple(means or _means(master, pattern)))


def _open(kind: str, master: Any, source: Source, reading: Options) -> tuple[Source, str]:
    opened = master if isinstance(master, Source) else _read_like(master, source, reading)
    have, want = opened.pixels.shape[-2:], source.pixels.shape[-2:]
    if have != want:
        raise InputError(
            f"the {kind} {opened.name} is {have[0]} x {have[1]}, but {source.name} is {want[0]} x {want[1]}: "
            f"give a {kind} of the whole frame, taken with the same binning and crop"
        )
    if opened.pattern and source.pattern and opened.pattern != source.pattern:
        log.warning(
            f"the {kind} {opened.name} is {opened.pattern} as stored, but {source.name} is {source.pattern}: "
            "is one of them flipped or shifted?"
        )
    # An array can change between calls under the same name, so nothing kept of it may be used again.
    return opened, f"{opened.name}:{opened.fingerprint}" if isinstance(master, str | os.PathLike) else uuid.uuid4().hex


def _read_like(master: Any, source: Source, reading: Options) -> Source:
    """A file that does not describe itself is read with the flags of the input, if it is of the same kind."""
    try:
        return readers.open_source(master, Options(storage_options=reading.storage_options))
    except Error:
        with suppress(Error):  # three darks show no filter, and so pass for red, green and blue
            stack = readers.open_source(master, Options(axes="TYX", storage_options=reading.storage_options))
            if stack.pixels.shape[-2:] == source.pixels.shape[-2:] and not is_smooth(stack.pixels):
                return stack
        alike = isinstance(master, str | os.PathLike) and _suffix(master) == _suffix(source.name)
        if not alike and reading.width is None:
            raise
    return readers.open_source(master, Options(**reading.of(OpenOptions)).replace(frames=None, region=None, axes=None))


def _suffix(name: Any) -> str:
    return os.path.splitext(os.fspath(name).rstrip("/"))[1].lower()


@lru_cache(maxsize=4)
def _kept(master: Master) -> tuple[Spill, set[Any]]:
    """The windows that this process holds, and those that it has been asked for."""
    return Spill(master.memory), set()


@lru_cache(maxsize=4)  # a batch warns once
def _check_scale(dark: Master) -> None:
    highest = max(np.fmax.reduce(window, axis=None) for window in sample_windows(dark.pixels, grid=2))
    if 0 < highest < 1:
        log.warning(f"the dark {dark.name} runs from 0 to 1 but the input is in counts: save the dark in counts")


@lru_cache(maxsize=16)  # a batch measures once
def _means(flat: Flat, pattern: str) -> tuple[float, ...]:
    """For each site, the mean of its colour over the frame's lit pixels."""
    sums, counts = np.zeros(3), np.zeros(3)
    for window in _cover(flat.pixels):
        light = flat.light(window)
        for rows, columns, channel in bayer.sites(bayer.shifted(pattern, window[0].start, window[1].start)):
            plane = light[rows, columns]
            lit = (plane > 0) & (plane < np.inf)
            sums[channel] += plane.sum(dtype=np.float64, where=lit)
            counts[channel] += np.count_nonzero(lit)
    if not counts.all():
        colour = ("red", "green", "blue")[int(counts.argmin())]
        raise InputError(
            f"the flat {flat.name} has no {colour} above the black level of {max(flat.black):g}: "
            "give an evenly lit frame, and save it as floats if its black is already subtracted"
        )
    # Rounding to float32 removes the trace that the order of summing leaves.
    return tuple(float(np.float32(sums[channel] / counts[channel])) for _, _, channel in bayer.sites(pattern))


def _cover(pixels: Pixels) -> list[Window]:
    """Windows of whole pieces that tile the frame, or an even spread of them where it is vast."""
    (height, width), (piece_height, piece_width) = pixels.shape[-2:], pixels.piece[-2:]
    if height * width > EXACT_PIXELS:
        tops, lefts = ([side * (2 * i + 1) // 64 for i in range(32)] for side in (height, width))
        return [(slice(y, min(y + 64, height)), slice(x, min(x + 64, width))) for y in tops for x in lefts]
    across = min(width, max(1, WINDOW_PIXELS // (piece_height * piece_width)) * piece_width)
    down = max(1, WINDOW_PIXELS // (piece_height * across)) * piece_height
    down = min(down, max(1, 4 * WINDOW_PIXELS // across))
    return [
        (slice(y, min(y + down, height)), slice(x, min(x + across, width)))
        for y in range(0, height, down)
        for x in range(0, width, across)
    ]


def _sites(window: Window) -> list[tuple[slice, slice, int]]:
    """Rows and columns within the window of each site of the frame's top-left cell."""
    top, left = window[0].start, window[1].start
    return [(slice((y - top) % 2, None, 2), slice((x - left) % 2, None, 2), 2 * y + x) for y in (0, 1) for x in (0, 1)]
