"""The step that turns a mosaic into the result's channels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstream import bayer
from mcstream.pipeline.blocks import Levels, Method, demosaic_block
from mcstream.pipeline.methods import choose_for
from mcstream.pipeline.step import Context, Core, Step


@dataclass(frozen=True)
class Demosaicking(Step):
    """Estimates the missing colours with a method."""

    method: Method
    white: float  # the sensor's own, which a dark does not lower

    @classmethod
    def prepare(cls, context: Context) -> "Demosaicking":
        signal, white = context.signal, context.raw.white
        method = choose_for(context.options, context.earlier.get("method"))
        method = method.settled(context.mosaic, signal.pattern, white, signal.black)
        dtype = context.dtype if context.options.color == "raw" else np.dtype(np.float32)
        return cls(replace(signal, dtype=dtype, channels=3), method, white)

    @property
    def halo(self) -> int:
        return self.method.halo

    def record(self) -> dict[str, Any]:
        return {"method": self.method.record(), "kernel_revision": self.method.revision}

    def __call__(self, block: np.ndarray, origin: tuple[int, ...], core: Core, out: np.ndarray | None) -> np.ndarray:
        if out is None:  # in planes, which the next step reads fastest
            shape = (*block.shape[:-2], 3, *(side.stop - side.start for side in core))
            out = np.moveaxis(np.empty(shape, self.signal.dtype), -3, -1)
        pattern = bayer.shifted(self.signal.pattern, *origin[-2:])
        black = Levels(self.signal.black, self.white).shifted(*origin[-2:]).black
        return demosaic_block(
            block, pattern, self.method, core=core, white_level=self.white, black_level=black, out=out
        )
