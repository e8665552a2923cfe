"""All that happens to the pixels of a job: calibrate, demosaic, develop."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstream import bayer, kernels
from mcstream.engine.arrays import output_dtype
from mcstream.options import Options
from mcstream.pipeline.blocks import Method, demosaic_block
from mcstream.pipeline.calibration import Calibration
from mcstream.pipeline.development import Development, srgb_matrix
from mcstream.pipeline.ranges import check_range
from mcstream.readers.source import Source


@dataclass(frozen=True)
class Recipe:
    """A block function for `overlap.map_with_halo`, whose origins count from the corner of the whole source."""

    calibration: Calibration
    method: Method
    development: Development | None
    dtype: np.dtype
    camera: Mapping[str, Any]  # what a later look at the result needs to know of the source

    @classmethod
    def prepare(
        cls,
        source: Source,
        pattern: str,
        method: Method,
        corrections: Options,
        dtype: Any = None,
        *,
        probed: Mapping[str, Any] | None = None,
        reading: Options | None = None,
    ) -> "Recipe":
        """Find what must be known of the whole input, or take it from the `probed` of an earlier record."""
        dtype = output_dtype(source.pixels.dtype if dtype is None else dtype)
        calibration = Calibration.prepare(source, pattern, corrections, probed or {}, reading or Options())
        development = None
        if corrections.color != "raw":
            matrix = srgb_matrix(source.color_matrix) if corrections.color == "srgb" else None
            development = Development(corrections.color, *calibration.levels, dtype, matrix)
        check_range(source, calibration, dtype)
        method = method.settled(calibration.applied_to(source.pixels), pattern, calibration.white)
        camera = {key: getattr(source, key) for key in ("white_balance", "color_matrix", "bottom_up")}
        return cls(calibration, method, development, dtype, camera)

    @property
    def pattern(self) -> str:
        return self.calibration.pattern

    @property
    def halo(self) -> int:
        return self.calibration.halo + self.method.halo

    @property
    def levels(self) -> tuple[float, float]:
        """Black and white, in the result's own values."""
        return (self.development or self.calibration).levels

    @property
    def files(self) -> tuple[str, ...]:
        return self.calibration.files

    @property
    def working_bytes(self) -> int:
        """For each pixel of a block, beyond the block and its result."""
        return self.calibration.working_bytes + (12 if self.development else 0)

    @property
    def memory(self) -> int:
        """The bytes that each process keeps between blocks."""
        return sum(master.memory for master in self.calibration.masters)

    def record(self) -> dict[str, Any]:
        steps = self.calibration
        probed = {"flat_means": steps.flat and steps.flat.means, "white_balance": steps.gains}
        return _as_json(
            {
                "method": self.method.record(),
                "kernel_revision": kernels.REVISION,
                "pattern": steps.pattern,
                "black_level": steps.black,
                "white_level": steps.white,
                "dark": steps.dark and steps.dark.record(),
                "flat": steps.flat and steps.flat.record(),
                "fix_defects": steps.fix_defects,
                "white_balance": steps.gains,
                "color": steps.for_color,
                "dtype": self.dtype.name,
                "levels": self.levels,
                "camera": dict(self.camera),
                "probed": {key: value for key, value in probed.items() if value},
            }
        )

    def __call__(
        self, block: np.ndarray, origin: tuple[int, ...], core: tuple[slice, slice], channel_axis: int = -1
    ) -> np.ndarray:
        rgb = demosaic_block(
            block if self.calibration.is_idle else self.calibration(block, origin),
            bayer.shifted(self.pattern, *origin[-2:]),
            self.method,
            core=core,
            dtype=np.float32 if self.development else self.dtype,
            white_level=self.calibration.white,
            channel_axis=-3 if self.development else channel_axis,
        )
        return self.development(rgb, -3, channel_axis) if self.development else rgb


def _as_json(record: dict[str, Any]) -> dict[str, Any]:
    """With lists for tuples, so that it equals itself when it is read back."""
    return json.loads(json.dumps(record, default=float))
