"""What is done to a mosaic before it is demosaicked."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstream import bayer
from mcstream.kernels import calibrate, defects
from mcstream.options import Options
from mcstream.pipeline import blocks
from mcstream.pipeline.balance import Gains, camera_gains, grey_world, probes
from mcstream.pipeline.masters import Flat, Master, open_dark, open_flat
from mcstream.readers.source import Pixels, Source
from mcstream.readers.views import Region, View

LEAST_DEFECT = 4  # counts; in a quiet integer picture, rounding alone makes a pixel stand out
NEARLY_CLIPPED = 0.98


def levels_of(source: Source) -> tuple[tuple[float, ...], float]:
    """Black by site of the top-left cell, and white: as stated, or else those of the dtype."""
    return source.black_level or (0.0,) * 4, float(source.white_level or blocks.default_white(source.pixels.dtype))


@dataclass(frozen=True)
class Calibration:
    """`(raw - dark) / flat * gain + pedestal`, then defects. Without a dark, the black level stands in for it."""

    pattern: str
    black: tuple[float, ...]  # by site of the top-left cell
    white: float
    dark: Master | None = None
    flat: Flat | None = None
    gains: Gains | None = None
    fix_defects: bool = False
    for_color: str = "raw"

    @classmethod
    def prepare(
        cls, source: Source, pattern: str, options: Options, probed: Mapping[str, Any], reading: Options
    ) -> "Calibration":
        """Open the masters, and measure what `probed` does not already hold."""
        dark = None if options.dark is None else open_dark(options.dark, source, reading)
        means = probed.get("flat_means")
        flat = None if options.flat is None else open_flat(options.flat, source, pattern, reading, means)
        calibration = cls(pattern, *levels_of(source), dark, flat)
        if options.white_balance == "auto":
            gains = probed.get("white_balance") or grey_world(
                calibration._unclipped_samples(source), pattern, source.name
            )
        elif options.white_balance == "camera" or (options.white_balance is None and options.color == "srgb"):
            gains = camera_gains(source, required=options.white_balance == "camera")
        else:
            gains = options.white_balance
        return replace(
            calibration,
            gains=None if gains is None else (gains[0], gains[1], gains[2]),
            fix_defects=bool(options.fix_defects),
            for_color=options.color,
        )

    @property
    def masters(self) -> list[Master]:
        return [master for master in (self.dark, self.flat) if master]

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(file for master in self.masters for file in master.files)

    @property
    def scales(self) -> bool:
        """Whether it changes the values of sound pixels."""
        uneven_black = len(set(self.black)) > 1 and self.for_color != "raw"
        return bool(self.masters or self.gains or uneven_black)

    @property
    def is_idle(self) -> bool:
        return not self.scales and not self.fix_defects

    @property
    def halo(self) -> int:
        return defects.REACH if self.fix_defects else 0

    @property
    def levels(self) -> tuple[float, float]:
        """Black and white afterwards. A dark takes the black level away; otherwise it stays, the same at each site."""
        black = math.fsum(self.black) / 4
        return (0.0, self.white - black) if self.dark else (black, self.white)

    @property
    def working_bytes(self) -> int:
        """For each pixel: a float32 copy of the input, the result, the repaired result, and reading each master."""
        reading = [8 + (16 if math.prod(master.pixels.shape[:-2]) > 1 else 4) for master in self.masters]
        return 0 if self.is_idle else 8 + 4 * self.fix_defects + 4 * len(reading) + max(reading, default=0)

    def __call__(self, block: np.ndarray, origin: tuple[int, ...], core: Any = (), keep: bool = True) -> np.ndarray:
        """Float32. Within `halo` of a side that is not the image's own edge, the result is not to be trusted."""
        frames = block.reshape(-1, *block.shape[-2:])
        result = (
            self._scaled(frames, origin[-2], origin[-1], keep) if self.scales else frames.astype(np.float32, order="C")
        )
        if self.fix_defects:
            least = float(LEAST_DEFECT * max(self.gains or (1,)) if block.dtype.kind != "f" else 0)
            flawed, result = result, np.empty_like(result)
            for frame, repaired in zip(flawed, result, strict=True):
                defects.repair_frame(frame, self.levels[0], least, repaired)
        return result.reshape(block.shape)[(..., *core)]

    def applied_to(self, pixels: Pixels) -> Pixels:
        """The calibrated mosaic, for whoever reads each place of it only once."""
        return pixels if self.is_idle else _Calibrated(pixels, self)

    def _unclipped_samples(self, source: Source) -> Iterator[np.ndarray]:
        """Light above black, with NaN where the sensor may have clipped."""
        can_clip = source.white_level is not None or source.pixels.dtype.kind != "f"
        evened = replace(self, for_color="linear")
        for origin, raw in probes(source.pixels):
            light = evened(raw, origin, keep=False) - np.float32(self.levels[0])
            yield np.where(can_clip & (raw >= NEARLY_CLIPPED * self.white), np.nan, light)

    def _scaled(self, frames: np.ndarray, top: int, left: int, keep: bool) -> np.ndarray:
        height, width = frames.shape[-2:]
        window = slice(top, top + height), slice(left, left + width)

        def rows(master: Master | None, cell: Any) -> np.ndarray:
            if master:
                return master[window] if keep else master.read(window)
            shifted = np.roll(np.array(cell, np.float32).reshape(2, 2), (top, left), (0, 1))
            return np.ascontiguousarray(np.tile(shifted, (1, width // 2 + 1))[:, :width])

        gains = self.gains or (1, 1, 1)
        dark, flat = rows(self.dark, self.black), rows(self.flat, (1, 1, 1, 1))
        balance = rows(None, [gains[channel] for _, _, channel in bayer.sites(self.pattern)])
        pedestal, white = map(np.float32, self.levels)
        whitens = self.for_color == "srgb" and (self.masters or min(gains) < 1)
        result = np.empty(frames.shape, np.float32)
        for raw, out in zip(frames, result, strict=True):
            raw = np.ascontiguousarray(raw, None if raw.dtype in (np.uint8, np.uint16) else np.float32)
            calibrate.calibrate_frame(raw, dark, flat, balance, pedestal, out)
            if whitens:
                limits = np.float32(min(gains)), np.float32(self.white), pedestal, white - pedestal
                calibrate.whiten_highlights(out, dark, flat, *limits)
        return result


class _Calibrated(View):
    def __init__(self, base: Pixels, calibration: Calibration) -> None:
        super().__init__(base)
        self.calibration, self.dtype = calibration, np.dtype(np.float32)

    def read(self, region: Region) -> np.ndarray:
        *frames, rows, columns = region
        halo = self.calibration.halo
        y, x = max(rows.start - halo, 0), max(columns.start - halo, 0)
        block = self.base[(*frames, slice(y, rows.stop + halo), slice(x, columns.stop + halo))]
        core = slice(rows.start - y, rows.stop - y), slice(columns.start - x, columns.stop - x)
        return self.calibration(block, (y, x), core, keep=False)
