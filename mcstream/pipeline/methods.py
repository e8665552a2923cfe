"""The demosaicking methods: each is a frozen object that knows its parameters, its halo and its kernel."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from mcstream import bayer
from mcstream.errors import UsageError
from mcstream.kernels import bilinear, chroma, curvature, gbtf, green, mc, tiles
from mcstream.kernels.raster import raster
from mcstream.kernels.scale import Scale
from mcstream.options import MethodOptions, Options
from mcstream.pipeline.blocks import Method, demosaic_block
from mcstream.pipeline.learned import MCMax, MCPlus
from mcstream.readers.samples import sample_windows

MAX_ITERATIONS = 200  # the halo must leave a tile some core
_PUBLISHED_TAPS = (0.2, 0.2, 0.2, 0.2, 0.2)
_PAPER: dict[str, Any] = {
    **{"iterations": 10, "lam": 0.002, "h": 5.0, "r1": 40.0, "r2": 40.0, "r3": 100.0, "r4": 100.0, "delta": 0.6},
    **{"taps": _PUBLISHED_TAPS, "local_lam": 0.0, "local_unit": 0.0, "local_slope": 0.0},
}


@dataclass(frozen=True)
class Bilinear(Method):
    name: ClassVar[str] = "bilinear"
    halo: ClassVar[int] = bilinear.HALO

    def fill(self, rgb: np.ndarray, mosaic: np.ndarray, corner: tuple[int, int], pattern: str, white: float) -> None:
        bilinear.bilinear(tiles.block(mosaic, rgb, corner, bayer.red_site(pattern), self.halo))


@dataclass(frozen=True)
class GBTF(Method):
    name: ClassVar[str] = "gbtf"
    halo: ClassVar[int] = gbtf.HALO

    def fill(self, rgb: np.ndarray, mosaic: np.ndarray, corner: tuple[int, int], pattern: str, white: float) -> None:
        gbtf.gbtf(tiles.block(mosaic, rgb, corner, bayer.red_site(pattern), self.halo), _PUBLISHED_TAPS)


@dataclass(frozen=True)
class Initial:
    """Your own first estimate of green, for `MC(initial=...)`.

    Parameters
    ----------
    function
        Takes a 2-D float32 mosaic and its pattern, and returns green of the same shape. It is called on pieces of
        the image, from several threads. Its outermost `reach` pixels are dropped, so it needs no care for edges.
    reach
        The farthest that it looks from a pixel, in rows or columns.
    name
        Stands for the function in an output's record, so change it when the function changes.
    """

    function: Callable[[np.ndarray, str], np.ndarray]
    reach: int
    name: str

    def __post_init__(self) -> None:
        if not callable(self.function) or not isinstance(self.name, str):
            raise UsageError("Initial takes a function, its reach and a name, in that order")
        object.__setattr__(self, "reach", _number("reach", self.reach, 0, 1024, whole=True))

    def green(self, mosaic: np.ndarray, pattern: str) -> np.ndarray:
        margin = self.reach + self.reach % 2
        padded = np.pad(mosaic.astype(np.float32), margin, mode="reflect")
        estimate = np.asarray(self.function(padded, pattern), np.float32)
        if estimate.shape != padded.shape:
            raise UsageError(f"the initial estimate {self.name!r} gave {estimate.shape} for a mosaic of {padded.shape}")
        return estimate[margin : margin + mosaic.shape[0], margin : margin + mosaic.shape[1]]


@dataclass(frozen=True, kw_only=True)
class MC(Method):
    """Mean-curvature demosaicking. The defaults are the method `mc`; `MC.paper()` is `mc-paper`.

    Parameters
    ----------
    iterations
        Of the variational stage, 0 to 200; each adds a pixel to the halo. By default 1; with `tol` it is the most,
        and by default 50.
    tol
        The paper's stop rule. It becomes an iteration count before the run, from sample windows of the input.
    lam, h, r1, r2, r3, r4
        The paper's weight of curvature, grid step and penalties (equations 3 to 5).
    delta
        The paper's share of red and blue that the refinement leaves alone, 0 to 1 (equation 10).
    taps
        Five weights by which the first stage averages colour differences outwards; they sum to 1.
    local_lam
        Adds to `lam` where colour differences are rough along both rows and columns. By default it falls as the
        iterations rise, since each goes only a part of the way to the minimum.
    local_unit
        The "1" of equations 2 and 10, as a multiple of the local roughness. At 0 it is 1/255 of the white level.
    local_slope
        How far red and blue may take more or less of green's detail than all of it, 0 to 1.
    initial
        Another method, its name, or an `Initial`, whose green replaces that of the first stage.

    Examples
    --------
    >>> MC.paper(lam=20, iterations=30).halo
    41

    References
    ----------
    Chen, Jia, Wen and Xie, "Bayer Demosaicking Using Optimized Mean Curvature over RGB channels".
    """

    iterations: int | None = None
    tol: float | None = None
    lam: float = 0.0
    h: float = 0.29
    r1: float = 1.7
    r2: float = 0.14
    r3: float = 3.0
    r4: float = 68.0
    delta: float = 0.065
    taps: green.Taps = (0.4, 0.3, 0.15, 0.1, 0.05)
    local_lam: float | None = None
    local_unit: float = 0.78
    local_slope: float = 0.43
    initial: Method | Initial | str | None = None

    def __post_init__(self) -> None:
        count = self.iterations if self.iterations is not None else 1 if self.tol is None else 50
        count = _number("iterations", count, 0, MAX_ITERATIONS, whole=True)
        if self.local_lam is None:
            object.__setattr__(self, "local_lam", default_local_lam(count))
        checked = {
            "iterations": count,
            "tol": None if self.tol is None else _number("tol", self.tol, 1e-12, 1),
            "taps": _taps(self.taps),
            "initial": self.initial if isinstance(self.initial, Initial | None) else choose(self.initial),
            **{name: _number(name, getattr(self, name), 0, 1) for name in ("delta", "local_slope")},
            **{name: _number(name, getattr(self, name), 0, 1e6) for name in ("lam", "local_lam", "local_unit")},
            **{name: _number(name, getattr(self, name), 1e-3, 1e6) for name in ("h", "r1", "r2", "r3", "r4")},
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def paper(cls, **parameters: Any) -> MC:
        """The paper's printed parameters, with any overrides."""
        return cls(**{**_PAPER, **({"iterations": None} if parameters.get("tol") else {}), **parameters})

    @property
    def name(self) -> str:
        return "mc" if self.local_unit else "mc-paper"

    @property
    def halo(self) -> int:
        first = self.initial.reach if isinstance(self.initial, Initial) else getattr(self.initial, "halo", 0)
        return self._kernel_halo + max(first - green.REACH, 0)

    @property
    def _kernel_halo(self) -> int:
        return green.REACH + curvature.reach.py_func(self.iterations) + chroma.REACH

    @property
    def in_pieces(self) -> bool:
        return self.initial is not None

    def record(self) -> dict[str, Any]:
        initial: Any = self.initial
        if initial is not None:
            initial = (
                {"name": initial.name, "reach": initial.reach} if isinstance(initial, Initial) else initial.record()
            )
        return {**super().record(), "taps": list(self.taps), "initial": initial}

    def settled(self, mosaic: Any, pattern: str, white_level: float | None = None) -> MC:
        method = self
        if isinstance(self.initial, Method):
            method = replace(self, initial=self.initial.settled(mosaic, pattern, white_level))
        if self.tol is None:
            return method
        return replace(
            method, tol=None, iterations=method._stop(list(sample_windows(mosaic, 64)), pattern, white_level)
        )

    def _stop(self, windows: list[np.ndarray], pattern: str, white_level: float | None) -> int:
        """The first count that meets the stop rule. Steps grow before they shrink, so it applies past their peak."""

        def green_after(count: int) -> np.ndarray:
            method = replace(self, tol=None, iterations=count)
            rgb = [
                demosaic_block(window, pattern, method, dtype="float32", white_level=white_level) for window in windows
            ]
            return np.nan_to_num(np.array(rgb, np.float64)[..., 1], posinf=0, neginf=0)

        assert self.iterations is not None and self.tol is not None
        before, peak = green_after(0), 0.0
        for count in range(1, self.iterations):
            after = green_after(count)
            step = float(np.linalg.norm(after - before))
            if step <= min(peak, self.tol * np.linalg.norm(after)):
                return count
            before, peak = after, max(peak, step)
        return self.iterations

    def fill(self, rgb: np.ndarray, mosaic: np.ndarray, corner: tuple[int, int], pattern: str, white: float) -> None:
        assert self.iterations is not None and self.local_lam is not None
        initial = mosaic
        if isinstance(self.initial, Initial):
            initial = np.ascontiguousarray(self.initial.green(mosaic, pattern))
        elif isinstance(self.initial, Method):
            planes = demosaic_block(mosaic, pattern, self.initial, dtype="float32", white_level=white, channel_axis=0)
            initial = planes[1]
        extra = curvature.state_bytes(self.iterations)
        mc.mc(
            tiles.block(mosaic, rgb, corner, bayer.red_site(pattern), self._kernel_halo, extra),
            self.taps,
            raster(initial),
            Scale(0.0 if self.local_unit else white / 255, self.local_unit),
            curvature.Model(self.iterations, self.lam, self.local_lam, self.h, self.r1, self.r2, self.r3, self.r4),
            chroma.Refinement(self.delta, self.local_slope),
        )


# Each row makes its method from the parameters that were given.
METHODS: dict[str, Callable[..., Method]] = {
    "mc": MC,
    "mc-plus": MCPlus,
    "mc-max": MCMax,
    "mc-paper": MC.paper,
    "gbtf": GBTF,
    "bilinear": Bilinear,
}


def choose(method: Any = None, **parameters: Any) -> Method:
    """The method of that name, or that very method, with those of the parameters that are not None."""
    parameters = {name: value for name, value in parameters.items() if value is not None}
    name = "mc" if method is None else method.strip().lower().replace("_", "-") if isinstance(method, str) else None
    if name not in METHODS and not isinstance(method, Method):
        raise UsageError(f"unknown method {method!r}: give one of {', '.join(METHODS)}, or an MC object")
    chosen: Any = METHODS[name]() if name else method
    for parameter in parameters:
        if not isinstance(chosen, MC) or parameter not in {field.name for field in fields(MC)}:
            raise UsageError(f"{parameter} does not apply to the method {chosen.name}; it is for mc and mc-paper")
    if not parameters:
        return chosen
    return METHODS[name](**parameters) if name else replace(chosen, **parameters)


def choose_for(options: Options) -> Method:
    """Return the method that the options ask for."""
    return choose(**options.of(MethodOptions))


def default_local_lam(iterations: int, early: float = 35.0, lasting: float = 2.1) -> float:
    count = max(iterations, 1)
    return early / count**3 + lasting * min(1, 10 / count)


def _number(name: str, value: Any, least: float, most: float, whole: bool = False) -> Any:
    is_number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most):
        raise UsageError(f"{name} must be a {'whole ' * whole}number from {least:g} to {most:g}, not {value!r}")
    return int(value) if whole else float(value)


def _taps(taps: Any) -> green.Taps:
    checked = tuple(_number("each of the taps", tap, -1, 1) for tap in np.ravel(taps))
    if len(checked) != 5 or not math.isclose(sum(checked), 1, abs_tol=1e-6):
        raise UsageError(f"taps must be five numbers that sum to 1, not {taps!r}")
    return checked
