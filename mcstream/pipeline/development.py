"""What is done to RGB counts after demosaicking."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstream.errors import UsageError
from mcstream.kernels import develop
from mcstream.pipeline import blocks
from mcstream.pipeline.balance import Gains
from mcstream.pipeline.step import Context, Core, Step

Matrix = tuple[tuple[float, ...], ...]

STRIP_PIXELS = 2**15  # so that every step finds its input in the cache
XYZ_FROM_SRGB = ((0.4124564, 0.3575761, 0.1804375), (0.2126729, 0.7151522, 0.072175), (0.0193339, 0.119192, 0.9503041))


@dataclass(frozen=True)
class Development:
    color: str  # "linear" or "srgb"
    black: float
    white: float
    dtype: np.dtype
    matrix: Matrix | None = None  # balanced camera RGB to linear sRGB
    gains: Gains | None = None  # for counts that were not balanced before demosaicking

    def __post_init__(self) -> None:
        if not self.black < self.white < np.inf:
            raise UsageError(f"the black level {self.black:g} must be below the white level {self.white:g}")

    @property
    def levels(self) -> tuple[float, float]:
        """Black and white afterwards."""
        return 0.0, 1.0 if self.dtype.kind == "f" else float(np.iinfo(self.dtype).max)

    def __call__(
        self, rgb: np.ndarray, channels_from: int = -1, channels_to: int = -1, result: np.ndarray | None = None
    ) -> np.ndarray:
        planes = np.moveaxis(rgb, channels_from, -3)
        shape = [*planes.shape[:-3], *planes.shape[-2:]]
        shape.insert(channels_to % rgb.ndim, 3)
        result = np.empty(shape, self.dtype) if result is None else result
        out = np.moveaxis(result, channels_to, -3)
        rows = max(1, STRIP_PIXELS // max(1, planes.shape[-1]))
        for frame in np.ndindex(planes.shape[:-3]):
            for top in range(0, planes.shape[-2], rows):
                strip = self._developed(planes[frame][:, top : top + rows])
                for channel in range(3):  # NumPy is slow where the last axis of a copy is short
                    out[frame][channel, top : top + rows] = strip[channel]
        return result

    def _developed(self, counts: np.ndarray) -> np.ndarray:
        light = np.subtract(counts, np.float32(self.black), dtype=np.float32, order="C")
        light /= np.float32(self.white - self.black)
        if self.gains:
            light *= np.array(self.gains, np.float32)[:, None, None]
        full_scale = np.float32(self.levels[1])
        if self.color == "linear":
            light *= full_scale
        else:
            if self.matrix:
                develop.mix(light.reshape(3, -1), np.array(self.matrix, np.float32))
            develop.encode_srgb(light.reshape(3, -1), full_scale)
        return blocks.convert(light, self.dtype)


@dataclass(frozen=True)
class Color(Step):
    """The step that turns demosaicked counts into linear light or sRGB."""

    development: Development | None

    @classmethod
    def prepare(cls, context: Context) -> "Color":
        color, signal = context.options.color, context.signal
        if color == "raw":
            return cls(signal, None)
        matrix = srgb_matrix(context.source.color_matrix) if color == "srgb" else None
        development = Development(color, *signal.levels, context.dtype, matrix)
        return cls(replace(signal, black=(0.0,) * 4, white=development.levels[1], dtype=context.dtype), development)

    @property
    def is_idle(self) -> bool:
        return self.development is None

    @property
    def working_bytes(self) -> int:
        return 12

    def record(self) -> dict[str, Any]:
        return {"color": self.development.color if self.development else "raw"}

    def __call__(self, block: np.ndarray, origin: tuple[int, ...], core: Core, out: np.ndarray | None) -> np.ndarray:
        assert self.development
        return self.development(block, result=out)


def srgb_matrix(camera_from_xyz: Any) -> Matrix | None:
    """From a DNG ColorMatrix, the matrix that takes balanced camera RGB to linear sRGB, and white to white."""
    if camera_from_xyz is None:
        return None
    try:
        camera_from_srgb = np.array(camera_from_xyz, np.float64).reshape(3, 3) @ XYZ_FROM_SRGB
        with np.errstate(all="raise"):
            matrix = np.linalg.inv(camera_from_srgb / camera_from_srgb.sum(axis=1, keepdims=True))
        return tuple(map(tuple, np.asarray_chkfinite(matrix).round(9).tolist()))
    except (ValueError, TypeError, FloatingPointError) as error:
        raise UsageError(f"the colour matrix {camera_from_xyz!r} is not an invertible 3 x 3 matrix") from error
