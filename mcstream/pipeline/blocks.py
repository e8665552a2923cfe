"""One block of a mosaic through a method's kernel, whatever its dtype and layout. Every road to RGB ends here."""

import dataclasses
import logging
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numba.core import event
from numpy.typing import DTypeLike

from mcstream import bayer
from mcstream.kernels.raster import DTYPES, fits

_PIECE = 512  # side of what is converted at a time, where a kernel cannot work in place

log = logging.getLogger(__name__)


class Method(ABC):
    """A frozen dataclass of parameters."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def halo(self) -> int:
        """The farthest that a sample's influence reaches, in rows or columns."""

    @property
    def in_pieces(self) -> bool:
        """Whether `fill` allocates in proportion to its mosaic, and so must be given small ones."""
        return False

    @abstractmethod
    def fill(self, rgb: np.ndarray, mosaic: np.ndarray, corner: tuple[int, int], pattern: str, white: float) -> None:
        """Fill `rgb` `(y, x, 3)` from the part of the 2-D mosaic at `corner`. Both pass `raster.fits`."""

    def record(self) -> dict[str, Any]:
        """The name and every parameter, as JSON."""
        parameters = dataclasses.fields(self)  # type: ignore[arg-type]
        return {"name": self.name, **{field.name: getattr(self, field.name) for field in parameters}}

    def settled(self, mosaic: Any, pattern: str, white_level: float | None = None) -> Self:
        """The method with whatever depends on the whole input decided, from samples of it."""
        return self


def default_white(dtype: DTypeLike) -> float:
    kind: np.dtype = np.dtype(dtype)
    return 1.0 if kind.kind == "f" else float(np.iinfo(kind).max)


def convert(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Cast without wrapping: integers round to nearest and saturate, and NaN becomes 0."""
    kind: np.dtype = np.dtype(dtype)
    if kind.kind == "f" or np.can_cast(values.dtype, kind):
        with np.errstate(over="ignore"):
            return values.astype(kind, copy=False)
    limits = np.iinfo(kind)
    if values.dtype.kind != "f":
        own = np.iinfo(values.dtype)
        return values.clip(max(limits.min, own.min), min(limits.max, own.max)).astype(kind)
    rounded = np.rint(values, dtype=np.result_type(values.dtype, np.float32))
    # The largest integer may have no float of its own, so it is filled in after the cast.
    above = rounded >= limits.max
    result = np.where(above | np.isnan(rounded), 0, np.maximum(rounded, limits.min)).astype(kind)
    result[above] = limits.max
    return result


def demosaic_block(
    block: np.ndarray,
    pattern: str,
    method: Method,
    *,
    core: tuple[slice, slice] | None = None,
    dtype: DTypeLike | None = None,
    white_level: float | None = None,
    channel_axis: int = -1,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """RGB for the `core` rows and columns of `block` `(..., y, x)`, which is mirrored at its own edges."""
    *frames, height, width = block.shape
    rows, columns = core or (slice(None), slice(None))
    (top, bottom, _), (left, right, _) = rows.indices(height), columns.indices(width)
    shape = [*frames, bottom - top, right - left]
    if out is None:
        laid_out = shape.copy()
        laid_out.insert(channel_axis % (block.ndim + 1), 3)
        out = np.empty(laid_out, block.dtype.newbyteorder("=") if dtype is None else dtype)
    rgb = np.moveaxis(out, channel_axis, -1)
    if rgb.shape != (*shape, 3) or not rgb.flags.writeable:
        raise ValueError(f"the result for {tuple(shape)} cannot be written to this array of {out.shape}")
    white = default_white(block.dtype) if white_level is None else float(white_level)
    for frame in np.ndindex(*frames) if rgb.size else ():
        direct = fits(block[frame]) and fits(rgb[frame]) and not method.in_pieces
        (method.fill if direct else _Converting(method).fill)(rgb[frame], block[frame], (top, left), pattern, white)
    return out


@dataclasses.dataclass(frozen=True)
class _Converting:
    """Runs a method on float32 copies of small pieces."""

    method: Method

    def fill(self, rgb: np.ndarray, mosaic: np.ndarray, corner: tuple[int, int], pattern: str, white: float) -> None:
        halo = self.method.halo
        exact = next((kind for kind in DTYPES if np.can_cast(mosaic.dtype, kind)), None)
        for y in range(0, rgb.shape[0], _PIECE):
            for x in range(0, rgb.shape[1], _PIECE):
                target = rgb[y : y + _PIECE, x : x + _PIECE]
                top, left = corner[0] + y, corner[1] + x
                bottom, right = top + target.shape[0], left + target.shape[1]
                y0, x0 = max(top - halo, 0), max(left - halo, 0)
                piece = np.ascontiguousarray(convert(mosaic[y0 : bottom + halo, x0 : right + halo], exact or "float32"))
                result = target if fits(target) else np.empty(target.shape, np.float32)
                self.method.fill(result, piece, (top - y0, left - x0), bayer.shifted(pattern, y0, x0), white)
                if result is not target:
                    target[...] = convert(result, rgb.dtype)
                if exact is None:  # float32 has rounded the measured samples
                    for rows, columns, channel in bayer.sites(bayer.shifted(pattern, top, left)):
                        measured = mosaic[top:bottom, left:right][rows, columns]
                        target[rows, columns, channel] = convert(measured, rgb.dtype)


def warm_up(method: Method) -> None:
    """Load the method's kernel, or compile it and say so."""
    with event.install_listener("numba:compile", _Announcer(method.name)):
        demosaic_block(np.zeros((2, 2), np.uint16), "RGGB", method)


class _Announcer(event.Listener):
    def __init__(self, name: str) -> None:
        self.name, self.said = name, False

    def on_start(self, event: Any) -> None:
        if not self.said:
            log.info("compiling the %s kernels for this processor; later runs start at once", self.name)
        self.said = True

    def on_end(self, event: Any) -> None:
        pass
