"""The sensor protocol: scores of linear, unbalanced pictures as they would be displayed, and three generated checks.

docs/quality.md describes each. A demosaicker here is any function of a mosaic and its pattern.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mcstream.model.pattern import Pattern

Demosaicker = Callable[[np.ndarray, str], np.ndarray]

# How a typical camera's three filters respond to linear sRGB light, and how sensitive each is.
CROSSTALK = np.array([[0.65, 0.3, 0.05], [0.1, 0.78, 0.12], [0.03, 0.27, 0.7]])
GAINS = np.array([0.45, 1.0, 0.6])
GAMMA = 2.2
FULL_WELL = 3000  # electrons, in the noisy form of the protocol
BORDER = 10
WHITE = 65535


def seen(light: ArrayLike) -> np.ndarray:
    """Return linear sRGB light `(..., 3)` in the camera's own colours."""
    return np.asarray(light) @ CROSSTALK.T * GAINS


def sensed(picture: np.ndarray) -> np.ndarray:
    """Return an 8-bit sRGB picture as the camera's 16-bit counts."""
    return np.rint(WHITE * seen((picture / 255) ** GAMMA)).astype(np.uint16)


def balance(truth: np.ndarray) -> np.ndarray:
    """Return the gains that make a picture's channel means equal to green's."""
    means = truth.mean(axis=(0, 1), dtype=float)
    return means[1] / means if means.min() > 0 else np.ones(3)


def displayed(counts: np.ndarray, gains: ArrayLike, white: float) -> np.ndarray:
    """Return counts as a display would get them, from 0 to 1: balanced, clipped and gamma-encoded."""
    return np.clip(counts * (np.asarray(gains) / white), 0, 1) ** (1 / GAMMA)


def displayed_cpsnr(result: np.ndarray, truth: np.ndarray, white: float = WHITE, border: int = BORDER) -> float:
    """Return the CPSNR in dB between a result and its truth, both as displayed, without a border."""
    gains = balance(truth)
    inside = np.s_[border : len(truth) - border, border : truth.shape[1] - border]
    error = np.mean((displayed(result[inside], gains, white) - displayed(truth[inside], gains, white)) ** 2)
    return -10 * math.log10(error) if error else math.inf


def with_shot_noise(
    mosaic: np.ndarray, white: float = WHITE, seed: int = 0, full_well: float = FULL_WELL
) -> np.ndarray:
    """Return the mosaic as drawn from `full_well` electrons at white, in its own type."""
    noisy = np.random.default_rng(seed).poisson(mosaic.clip(0) * (full_well / white)) * (white / full_well)
    return (noisy if mosaic.dtype.kind == "f" else np.rint(noisy).clip(0, white)).astype(mosaic.dtype)


def picture_cpsnr(demosaic: Demosaicker, truth: np.ndarray, noisy: bool = False) -> float:
    """Return the protocol's score on a picture of 16-bit counts."""
    mosaic = Pattern("RGGB").sample(truth)
    return displayed_cpsnr(demosaic(with_shot_noise(mosaic) if noisy else mosaic, "RGGB"), truth)


def star_grid(rng: np.random.Generator, fwhm: float, count: int = 8, box: int = 24) -> np.ndarray:
    """Return a Gaussian star near the middle of each of `count` by `count` boxes, with peaks of about 1."""
    offsets = np.arange(box) - (box / 2 + rng.uniform(-1, 1, (2, count, count, 1)))
    down, along = 0.5 ** ((2 * offsets / fwhm) ** 2)
    stars = np.einsum("ijy,ijx,ijc->iyjxc", down, along, rng.uniform(0.6, 1.4, (count, count, 3)))
    return stars.reshape(count * box, count * box, 3)


def flux_error(demosaic: Demosaicker, fwhm: float, seed: int = 0) -> float:
    """Return the RMS relative error of each colour's flux over 64 stars, on a sky that the method is not told of."""
    sky = 1000
    truth = np.rint(sky + 20_000 * GAINS * star_grid(np.random.default_rng(seed), fwhm)).astype(np.uint16)
    result = demosaic(Pattern("RGGB").sample(truth), "RGGB")

    def fluxes(picture: np.ndarray) -> np.ndarray:
        return (picture.astype(float) - sky).reshape(8, 24, 8, 24, 3).sum(axis=(1, 3))

    return float(np.sqrt(np.mean((fluxes(result) / fluxes(truth) - 1) ** 2)))


def sky_shift(demosaic: Demosaicker, electrons: float, seed: int = 0) -> float:
    """Return the largest relative gap between a channel's mean and its measured samples', on a faint, noisy sky."""
    rng = np.random.default_rng(seed)
    light = Pattern("RGGB").sample(np.broadcast_to(electrons * GAINS, (600, 600, 3)))
    mosaic = (rng.poisson(light) + rng.normal(0, 2, light.shape)).astype(np.float32)
    red, green, other_green, blue = mosaic.reshape(300, 2, 300, 2).mean(axis=(0, 2), dtype=float).ravel()
    means = demosaic(mosaic, "RGGB").mean(axis=(0, 1), dtype=float)
    return float(abs(means / [red, (green + other_green) / 2, blue] - 1).max())


def total_flux(picture: np.ndarray) -> np.ndarray:
    """Return each colour's flux in a `star_grid` with boxes of 24: the middle of each box, less the sky around it."""
    count = len(picture) // 24
    boxes = picture.reshape(count, 24, count, 24, 3).swapaxes(1, 2)
    in_aperture = np.pad(np.ones((12, 12), bool), 6)
    sky = boxes[:, :, ~in_aperture].mean(axis=(0, 1, 2), dtype=float)
    return (boxes[:, :, in_aperture] - sky).sum(axis=(0, 1, 2))


def faint_stars(electrons: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return an RGGB mosaic of 900 stars on a sky of this many electrons, and their true flux in each colour.

    The stars have a FWHM of 2.5, and peaks of about 20 times the sky's noise. The read noise is 2.
    """
    rng = np.random.default_rng(seed)
    truth = GAINS * (electrons + 20 * math.sqrt(electrons + 2**2) * star_grid(rng, 2.5, count=30))
    light = Pattern("RGGB").sample(truth)
    return (rng.poisson(light) + rng.normal(0, 2, light.shape)).astype(np.float32), total_flux(truth)


def edge(side: int, degrees: float, sigma: float) -> np.ndarray:
    """Return a straight edge through the middle of a square, from 0 to 1, blurred by a Gaussian."""
    y, x = np.indices((side, side)) - side / 2
    distance = y * math.cos(math.radians(degrees)) - x * math.sin(math.radians(degrees))
    steps = np.linspace(-5, 5, 1001)
    return np.interp(distance / sigma, steps, [(1 + math.erf(step / 2**0.5)) / 2 for step in steps])


def mirror_gap(demosaic: Demosaicker, degrees: float = 35, sigma: float = 0.5) -> float:
    """Return the gap in dB between the scores of a slanted edge, from dark grey to orange, and of its mirror image."""
    grey = np.array([0.05, 0.05, 0.05])
    orange = np.array([0.9, 0.4, 0.05])
    truth = np.rint(WHITE * seen(grey + edge(128, degrees, sigma)[..., None] * (orange - grey))).astype(np.uint16)

    def score(picture: np.ndarray, pattern: str) -> float:
        return displayed_cpsnr(demosaic(Pattern(pattern).sample(picture), pattern), picture)

    return abs(score(truth, "RGGB") - score(truth[:, ::-1], "GRBG"))


def worst_mirror_gap(demosaic: Demosaicker) -> float:
    """Return the largest `mirror_gap` around the circle, in steps of 5 degrees."""
    return max(mirror_gap(demosaic, degrees) for degrees in range(0, 360, 5))
