"""All that happens to the pixels of a job: calibrate, demosaic, develop."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstream import bayer, blocks, kernels
from mcstream.correct import CorrectOptions
from mcstream.errors import UsageError
from mcstream.methods import Method
from mcstream.sources.options import InputOptions
from mcstream.sources.source import Source


@dataclass(frozen=True)
class Recipe:
    pattern: str
    method: Method
    dtype: np.dtype
    levels: tuple[float, float]
    files: tuple[str, ...] = ()
    working_bytes: int = 0
    memory: int = 0

    @classmethod
    def prepare(
        cls,
        source: Source,
        pattern: str,
        method: Method,
        corrections: CorrectOptions,
        dtype: Any = None,
        *,
        probed: Mapping[str, Any] | None = None,
        reading: InputOptions | None = None,
    ) -> "Recipe":
        if corrections != CorrectOptions():
            raise UsageError("corrections are not available yet")
        white = source.white_level or blocks.default_white(source.pixels.dtype)
        black = float(np.mean(source.black_level or 0))
        method = method.settled(source.pixels, pattern, white)
        return cls(pattern, method, np.dtype(dtype or source.pixels.dtype), (black, white))

    @property
    def halo(self) -> int:
        return self.method.halo

    def record(self) -> dict[str, Any]:
        return {
            "method": self.method.record(),
            "kernel_revision": kernels.REVISION,
            "pattern": self.pattern,
            "white_level": self.levels[1],
            "dtype": self.dtype.name,
            "probed": {},
        }

    def __call__(
        self, block: np.ndarray, origin: tuple[int, ...], core: tuple[slice, slice], channel_axis: int = -1
    ) -> np.ndarray:
        pattern = bayer.shifted(self.pattern, *origin[-2:])
        return blocks.demosaic_block(
            block,
            pattern,
            self.method,
            core=core,
            dtype=self.dtype,
            white_level=self.levels[1],
            channel_axis=channel_axis,
        )
