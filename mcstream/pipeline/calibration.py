"""The step that applies the dark, the flat and the white balance, in one pass."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcstream import bayer
from mcstream.kernels import calibrate
from mcstream.pipeline.balance import Gains, camera_gains, grey_world, probes
from mcstream.pipeline.masters import Flat, Master, open_dark, open_flat
from mcstream.pipeline.step import Context, Core, Signal, Step
from mcstream.readers.source import Source

NEARLY_CLIPPED = 0.98


@dataclass(frozen=True)
class Calibration(Step):
    """`(raw - dark) / flat * gain + pedestal`. Without a dark, the black level stands in for it."""

    raw: Signal
    dark: Master | None = None
    flat: Flat | None = None
    gains: Gains | None = None
    for_color: str = "raw"

    @classmethod
    def prepare(cls, context: Context) -> "Calibration":
        source, options, raw = context.source, context.options, context.signal
        dark = None if options.dark is None else open_dark(options.dark, source, options)
        means = context.probed("flat_means")
        flat = None if options.flat is None else open_flat(options.flat, source, raw.pattern, options, means)
        # A dark takes the black level away; otherwise it stays, the same at each site.
        black, white = raw.levels
        black, white = (0.0, white - black) if dark else (black, white)
        step = cls(replace(raw, black=(black,) * 4, white=white, dtype=np.dtype(np.float32)), raw, dark, flat)
        if options.white_balance == "auto":
            gains = context.probed("white_balance") or grey_world(step._unclipped(source), raw.pattern, source.name)
        elif options.white_balance == "camera" or (options.white_balance is None and options.color == "srgb"):
            gains = camera_gains(source, required=options.white_balance == "camera")
        else:
            gains = options.white_balance
        step = replace(step, gains=gains and (gains[0], gains[1], gains[2]), for_color=options.color)
        return replace(step, signal=raw if step.is_idle else replace(step.signal, count=raw.count * max(gains or [1])))

    @property
    def masters(self) -> list[Master]:
        return [master for master in (self.dark, self.flat) if master]

    @property
    def sources(self) -> tuple[Source, ...]:
        return tuple(master.source for master in self.masters)

    @property
    def is_idle(self) -> bool:
        uneven_black = len(set(self.raw.black)) > 1 and self.for_color != "raw"
        return not (self.masters or self.gains or uneven_black)

    @property
    def working_bytes(self) -> int:
        """A float32 copy of the input, the result, and reading each master."""
        reading = [8 + (16 if math.prod(master.pixels.shape[:-2]) > 1 else 4) for master in self.masters]
        return 8 + 4 * len(reading) + max(reading, default=0)

    @property
    def memory(self) -> int:
        return sum(master.memory for master in self.masters)

    def record(self) -> dict[str, Any]:
        return {
            "black_level": self.raw.black,
            "white_level": self.raw.white,
            "dark": self.dark and self.dark.record(),
            "flat": self.flat and self.flat.record(),
            "white_balance": self.gains,
            "probed": {"flat_means": self.flat and self.flat.means, "white_balance": self.gains},
        }

    def __call__(self, block: np.ndarray, origin: tuple[int, ...], core: Core, out: np.ndarray | None) -> np.ndarray:
        return self._scaled(block.reshape(-1, *block.shape[-2:]), origin[-2], origin[-1], True).reshape(block.shape)

    def _unclipped(self, source: Source) -> Iterator[np.ndarray]:
        """Yield windows of the light above black, with NaN where the sensor may have clipped."""
        can_clip = source.white_level is not None or source.pixels.dtype.kind != "f"
        for origin, raw in probes(source.pixels):
            light = self._scaled(raw[None], *origin, keep=False)[0] - np.float32(self.signal.levels[0])
            yield np.where(can_clip & (raw >= NEARLY_CLIPPED * self.raw.white), np.nan, light)

    def _scaled(self, frames: np.ndarray, top: int, left: int, keep: bool) -> np.ndarray:
        height, width = frames.shape[-2:]
        window = slice(top, top + height), slice(left, left + width)

        def rows(master: Master | None, cell: Any) -> np.ndarray:
            if master:
                return master[window] if keep else master.read(window)
            shifted = np.roll(np.array(cell, np.float32).reshape(2, 2), (top, left), (0, 1))
            return np.ascontiguousarray(np.tile(shifted, (1, width // 2 + 1))[:, :width])

        gains = self.gains or (1, 1, 1)
        dark, flat = rows(self.dark, self.raw.black), rows(self.flat, (1, 1, 1, 1))
        balance = rows(None, [gains[channel] for _, _, channel in bayer.sites(self.raw.pattern)])
        pedestal, white = map(np.float32, self.signal.levels)
        whitens = self.for_color == "srgb" and (self.masters or min(gains) < 1)
        result = np.empty(frames.shape, np.float32)
        for raw, out in zip(frames, result, strict=True):
            raw = np.ascontiguousarray(raw, None if raw.dtype in (np.uint8, np.uint16) else np.float32)
            calibrate.calibrate_frame(raw, dark, flat, balance, pedestal, out)
            if whitens:
                limits = np.float32(min(gains)), np.float32(self.raw.white), pedestal, white - pedestal
                calibrate.whiten_highlights(out, dark, flat, *limits)
        return result
