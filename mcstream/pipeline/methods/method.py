"""What every demosaicking method has: a name, a halo, a record, and a way to fill a block."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mcstream import kernels
from mcstream.errors import UsageError
from mcstream.model.pattern import Pattern, shifted_cell
from mcstream.model.samples import Sliceable


class Levels(NamedTuple):
    """The counts that a mosaic has in the dark, and where it clips."""

    black: tuple[float, ...]  # of each site of a square cell that repeats from the top left, row by row
    white: float

    def shifted(self, top: int, left: int) -> "Levels":
        """Return the levels of the part of the mosaic that starts at this row and column."""
        return Levels(shifted_cell(self.black, top, left), self.white)


class Method(ABC):
    """A way to estimate the missing colours. Each is a frozen dataclass of its parameters."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    tone: str | None = "display"

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def halo(self) -> int:
        """The farthest that a sample's influence reaches, in rows or columns."""

    @property
    def revision(self) -> int:
        """The revision of the kernels that this method runs. Pixels of two revisions are never mixed."""
        if self.tone == "sensor":
            return kernels.REVISION + kernels.SENSOR_REVISION
        return kernels.REVISION

    @property
    def allocates(self) -> bool:
        """Whether `fill` allocates in proportion to its mosaic, and so must be given small ones."""
        return False

    @property
    def thread_bytes(self) -> int:
        """The scratch that a thread keeps for this method, if it is too much to pass over."""
        return 0

    @abstractmethod
    def fill(self, rgb: np.ndarray, mosaic: np.ndarray, corner: tuple[int, int], pattern: str, levels: Levels) -> None:
        """Fill `rgb` `(y, x, 3)` from the part of the 2-D mosaic at `corner`. Both pass `raster.fits`."""

    def for_pattern(self, pattern: Pattern) -> "Method":
        """Return the method whose kernel takes this pattern: this one for Bayer, and for others one like it, if any."""
        if not pattern.is_bayer:
            raise UsageError(
                f"the method {self.name} is for Bayer only, and this pattern is {pattern.kind}: "
                "choose mc, bilinear or superpixel"
            )
        return self

    def _parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def record(self) -> dict[str, Any]:
        """Return the name and every parameter, as JSON."""
        return {"name": self.name, **self._parameters()}

    def settled(
        self,
        mosaic: Sliceable,
        pattern: str,
        white_level: float | None = None,
        black_level: Sequence[float] | None = None,
    ) -> Self:
        """Return the method with whatever depends on the whole input decided, from samples of it."""
        return self
