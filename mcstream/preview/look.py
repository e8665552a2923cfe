"""From counts to a picture that is pleasant to look at. Unlike `develop`, it takes its levels from the pixels."""

from dataclasses import dataclass

import numpy as np

from mcstream.correct.development import Development, Matrix
from mcstream.correct.options import Gains

BRIGHTEST = 0.998  # this quantile becomes white
DARKEST = 0.001  # and this one black, where the input states none
LEAST_MEAN = 0.06  # of the light; the shadows of a darker picture are lifted towards it,
MOST_LIFT = 8  # but by no more than this
BAND_PIXELS = 2**18


@dataclass(frozen=True)
class Known:
    """What an input states of its values. Levels and gains that are None are estimated."""

    black: float | None = None
    white: float | None = None
    gains: Gains | None = None
    matrix: Matrix | None = None
    srgb_white: float | None = None  # full scale, if the values have been through the sRGB curve

    def linear(self, rgb: np.ndarray) -> np.ndarray:
        values = rgb.astype(np.float32)
        if self.srgb_white is None:
            return values
        values = np.maximum(values / self.srgb_white, 0)
        return self.srgb_white * np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


@dataclass(frozen=True)
class Look:
    known: Known
    black: float = 0
    span: float = 1  # from black to white, after the gains
    gains: Gains = (1, 1, 1)
    lift: float = 1

    @classmethod
    def of(cls, rgb: np.ndarray, known: Known) -> "Look":
        """What suits `rgb`."""
        pixels = known.linear(rgb.reshape(-1, 3)[:: rgb.size // 2**20 | 1])
        pixels = pixels[np.isfinite(pixels).all(axis=1)]
        if not len(pixels):
            return cls(known)
        black = _floor(pixels) if known.black is None else known.black
        light = np.maximum(pixels - black, 0)
        saturation = float(light.max()) if known.white is None else known.white - black
        gains = known.gains or _grey_world(light, saturation)
        # Past the first channel's saturation the others would go on alone, and tint the highlights.
        span = min(float(np.quantile((light * gains).max(axis=1), BRIGHTEST)), saturation * min(gains))
        span = span if span > 0 else float((light * gains).max()) or 1.0
        mean = float(np.minimum(light * gains / span, 1).mean())
        return cls(known, black, span, gains, float(np.clip(LEAST_MEAN / max(mean, 1e-9), 1, MOST_LIFT)))

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """8-bit sRGB."""
        return np.concatenate([self._band(band) for band in np.array_split(rgb, 1 + rgb.size // 3 // BAND_PIXELS)])

    def _band(self, rgb: np.ndarray) -> np.ndarray:
        light = np.clip((self.known.linear(rgb) - self.black) * np.divide(self.gains, self.span), 0, 1)
        light *= self.lift / (1 + (self.lift - 1) * light)
        return Development("srgb", 0, 1, np.dtype(np.uint8), self.known.matrix)(light)


def _floor(pixels: np.ndarray) -> float:
    """The darkest values pass for black only if there is contrast above them: an even field is not black."""
    low, high = np.quantile(pixels[:, 1], (DARKEST, BRIGHTEST))
    return float(np.quantile(pixels, DARKEST)) if low < 0.9 * high else min(0.0, float(pixels.min()))


def _grey_world(light: np.ndarray, saturation: float) -> Gains:
    unclipped = light[light.max(axis=1) < 0.98 * saturation]
    red, green, blue = map(float, (unclipped if len(unclipped) > len(light) / 10 else light).mean(axis=0, dtype=float))
    if min(red, green, blue) <= 0:
        return 1, 1, 1
    return min(max(green / red, 1 / 8), 8), 1, min(max(green / blue, 1 / 8), 8)
