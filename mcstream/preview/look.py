"""From counts to a picture that is pleasant to look at. Unlike `develop`, it takes its levels from the pixels."""

from dataclasses import dataclass

import numpy as np

from mcstream.pipeline.balance import Gains
from mcstream.pipeline.development import Development, Matrix

BRIGHTEST = 0.998  # this quantile becomes white
DARKEST = 0.001  # and this one black, where the input states none
MEANS = 0.12, 0.35  # of the light; the midtones of a darker or a lighter picture are bent towards these,
LIFTS = 2.0 ** np.linspace(-3, 3, 25)  # within these factors
EVEN = 0.8  # a field whose darkest part has this share of its brightest holds neither black nor white
UNEVEN_BLACK = 0.05  # of the range; a camera that balances its colours gives each a black of its own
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
    black: np.ndarray | float = 0
    span: float = 1  # from black to white, after the gains
    gains: Gains = (1, 1, 1)
    lift: float = 1

    @classmethod
    def of(cls, rgb: np.ndarray, known: Known, keep_warmth: bool = False) -> "Look":
        """What suits `rgb`. With `keep_warmth`, estimated gains do not hide which of red and blue is stronger."""
        pixels = known.linear(rgb.reshape(-1, 3)[:: rgb.size // 2**20 | 1])
        pixels = pixels[np.isfinite(pixels).all(axis=1)]
        if not len(pixels):
            return cls(known)
        black = _floor(pixels) if known.black is None else known.black
        light = np.maximum(pixels - black, 0)
        saturation = float(light.max()) if known.white is None else known.white - float(np.max(black))
        gains = known.gains or _grey_world(light, saturation)
        if keep_warmth and not known.gains:
            gains = (both := (gains[0] * gains[2]) ** 0.5), 1, both
        # Past the first channel's saturation the others would go on alone, and tint the highlights.
        span = min(float(np.quantile((light * gains).max(axis=1), BRIGHTEST)), saturation * min(gains))
        span = span if span > 0 else float((light * gains).max()) or 1.0
        shares = np.minimum(light[:: len(light) // 2**15 | 1] * gains / span, 1)
        if np.quantile(shares.max(axis=1), DARKEST) > EVEN:
            return cls(known, black, span / MEANS[1], gains)
        means = [_lifted(shares, lift).mean() for lift in LIFTS]
        return cls(known, black, span, gains, float(np.interp(np.clip(shares.mean(), *MEANS), means, LIFTS)))

    def __call__(self, rgb: np.ndarray) -> np.ndarray:
        """8-bit sRGB."""
        return np.concatenate([self._band(band) for band in np.array_split(rgb, 1 + rgb.size // 3 // BAND_PIXELS)])

    def _band(self, rgb: np.ndarray) -> np.ndarray:
        light = (self.known.linear(rgb) - self.black) * np.divide(self.gains, self.span)
        light = np.where(np.isfinite(light), light.clip(0, 1), 0)
        return Development("srgb", 0, 1, np.dtype(np.uint8), self.known.matrix)(_lifted(light, self.lift))


def _lifted(light: np.ndarray, lift: float) -> np.ndarray:
    """Black and white stay, and the shadows are multiplied by `lift`."""
    return light * lift / (1 + (lift - 1) * light)


def _floor(pixels: np.ndarray) -> np.ndarray:
    """The darkest values pass for black only if there is contrast above them: an even field is not black."""
    lows, highs = np.quantile(pixels, (DARKEST, BRIGHTEST), axis=0)
    if lows[1] >= EVEN * highs[1]:
        return np.full(3, min(0.0, pixels.min()))
    return np.minimum(lows, lows.min() + UNEVEN_BLACK * (highs[1] - lows[1]))


def _grey_world(light: np.ndarray, saturation: float) -> Gains:
    unclipped = light[light.max(axis=1) < 0.98 * saturation]
    red, green, blue = map(float, (unclipped if len(unclipped) > len(light) / 10 else light).mean(axis=0, dtype=float))
    if min(red, green, blue) <= 0:
        return 1, 1, 1
    return min(max(green / red, 1 / 8), 8), 1, min(max(green / blue, 1 / 8), 8)
