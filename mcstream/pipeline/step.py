"""What a step of the pipeline is, and what passes from one step to the next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mcstream.options import Options
from mcstream.readers.source import Pixels, Source

Core = tuple[slice, slice]


@dataclass(frozen=True)
class Signal:
    """What the values between two steps mean."""

    pattern: str
    black: tuple[float, ...]  # by site of the top-left cell
    white: float
    dtype: np.dtype
    count: float = 0.0  # the worth of one of the sensor's counts, or 0 where the samples were never whole numbers
    channels: int = 1
    binning: int = 1

    @property
    def levels(self) -> tuple[float, float]:
        """Return one black for all sites, and white."""
        return math.fsum(self.black) / 4, self.white


@dataclass(frozen=True)
class Context:
    """All that a step may consult while it is prepared."""

    source: Source
    options: Options
    earlier: Mapping[str, Any]  # the record of the run that is being resumed; empty for a new one
    before: tuple["Step", ...]
    raw: Signal  # of the source
    signal: Signal  # as it reaches the step
    mosaic: Pixels  # the source after the corrections so far
    dtype: np.dtype  # of the pipeline's result

    def probed(self, key: str) -> Any:
        """Return what the earlier run measured under this key, or None."""
        return (self.earlier.get("probed") or {}).get(key)


@dataclass(frozen=True)
class Step(ABC):
    """One thing that is done to every block. It pickles small, and any thread may call it."""

    signal: Signal  # as it leaves the step

    @classmethod
    @abstractmethod
    def prepare(cls, context: Context) -> Self:
        """Return the step that the options ask for, having measured what it must know of the whole input."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return its keys of the record. Those under "probed" and "corrections" are merged with other steps'."""

    @abstractmethod
    def __call__(self, block: np.ndarray, origin: tuple[int, ...], core: Core, out: np.ndarray | None) -> np.ndarray:
        """Return the block after this step. `origin` is the place of its first sample in the source.

        A correction returns a float32 mosaic as large as the block. Demosaicking cuts that down to the `core`. From
        there on a block is `(..., y, x, channels)`, and the last step writes it to `out`.
        """

    @property
    def is_idle(self) -> bool:
        """Whether it would change nothing, and so is passed over."""
        return False

    @property
    def halo(self) -> int:
        """The farthest that a sample's influence reaches, in rows or columns."""
        return 0

    @property
    def working_bytes(self) -> int:
        """The bytes that it needs for each pixel of a block."""
        return 0

    @property
    def memory(self) -> int:
        """The bytes that each process keeps between blocks."""
        return 0

    @property
    def sources(self) -> tuple[Source, ...]:
        """The inputs that it reads, such as a dark."""
        return ()
