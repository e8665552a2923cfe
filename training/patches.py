"""An endless supply of full-colour patches, as varied as what users bring."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from mcstream.quality import scenes
from mcstream.quality.scenes import Picture
from training.drawings import collage

SIDE = 80
COLLAGES = 200
LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True)
class Mix:
    """The share of each kind of patch. All but the stars are made linear with the chance `linear`."""

    photograph: float
    collage: float
    stars: float
    text: float
    linear: float


def patches(rng: np.random.Generator, photographs: list[Picture], mix: Mix) -> Iterator[Picture]:
    """Yield patches on the scale 0 to 255."""
    crops = {
        "photograph": _crops(rng, photographs),
        "collage": _crops(rng, [collage(rng, photographs) for _ in range(COLLAGES)]),
    }
    while True:
        kind = rng.choice([*crops, "stars", "text"], p=[mix.photograph, mix.collage, mix.stars, mix.text])
        seed = int(rng.integers(1000, 2**31))  # Tests and benchmarks use smaller seeds.
        if kind == "stars":
            fwhm, spacing = rng.uniform(1.4, 4.5), int(rng.integers(9, 24))
            yield _expose(rng, scenes.stars(SIDE, fwhm=fwhm, spacing=spacing, seed=seed).picture)
            continue
        if kind == "text":
            stroke, coloured = rng.uniform(1, 3.5), rng.random() < 0.5
            patch = scenes.text(SIDE, stroke=stroke, coloured=coloured, seed=seed)
        else:
            patch = next(crops[kind])
        patch = _restyle(rng, _turn(rng, patch))
        yield _expose(rng, scenes.linear(patch)) if rng.random() < mix.linear else np.rint(patch)


def recolour(picture: Picture, saturation: float, blur: float = 0) -> Picture:
    """Scale a picture's chroma, and blur it with a Gaussian of deviation `blur`."""
    luma = (picture @ LUMA)[..., None]
    chroma = picture - luma
    if blur:
        chroma = cv2.GaussianBlur(chroma, (0, 0), blur)
    return np.clip(luma + saturation * chroma, 0, 255)


def _crops(rng: np.random.Generator, pictures: list[Picture]) -> Iterator[Picture]:
    """Yield crops, favouring detail, and small pictures more than their area would."""
    pictures = [picture for picture in pictures if min(picture.shape[:2]) >= 2 * SIDE]
    stride = 8
    places, odds = [], []
    for index, picture in enumerate(pictures):
        energy = cv2.blur((cv2.Laplacian(picture, -1) ** 2).mean(axis=-1), (SIDE, SIDE))
        inside = np.s_[SIDE // 2 : -SIDE // 2 - stride : stride]
        detail = np.clip(energy[inside, inside], 0, 1500) ** 0.6
        y, x = stride * np.indices(detail.shape).reshape(2, -1)
        places.append(np.stack([np.full_like(y, index), y, x], axis=1))
        odds.append(detail.ravel().astype(np.float64) / detail.size**0.5)
    every_place, chances = np.concatenate(places), np.concatenate(odds)
    while True:
        for index, *corner in rng.choice(every_place, 4096, p=chances / chances.sum()):
            y, x = corner + rng.integers(stride, size=2)
            yield pictures[index][y : y + SIDE, x : x + SIDE]


def _turn(rng: np.random.Generator, patch: Picture) -> Picture:
    patch = np.rot90(patch[:: rng.choice([1, -1])], rng.integers(4))
    return np.ascontiguousarray(patch[..., rng.permutation(3)] if rng.random() < 0.5 else patch)


def _restyle(rng: np.random.Generator, patch: Picture) -> Picture:
    """Make a patch pale and fine, as after chroma subsampling, or vivid, or leave it be."""
    style = rng.random()
    if style < 0.38:
        if rng.random() < 0.5:
            patch = cv2.addWeighted(patch, 1.5, cv2.GaussianBlur(patch, (0, 0), 0.7), -0.5, 0)
        patch = patch + rng.uniform(0, 2) * _grain(rng, 1)
        patch = recolour(patch, rng.uniform(0.4, 1.2), rng.uniform(0.6, 1.6))
        return np.clip(patch + rng.uniform(0, 0.7) * _grain(rng, 3), 0, 255)
    if style < 0.85:
        patch = recolour(patch, rng.uniform(1, 2.2))
        if rng.random() < 0.5:  # Coloured light, and a tone curve for each channel.
            gains, powers = np.exp(rng.normal(0, 0.25, (2, 3))).astype(np.float32)
            patch = 255 * gains / gains.max() * (patch / 255) ** powers
        if rng.random() < 0.5:
            patch = _aberrate(rng, patch)
    return np.clip(patch + 2.5 * rng.random() ** 2 * _grain(rng, 3), 0, 255)


def _grain(rng: np.random.Generator, channels: int) -> Picture:
    return rng.standard_normal((SIDE, SIDE, channels), np.float32)


def _aberrate(rng: np.random.Generator, patch: Picture) -> Picture:
    """Shift and soften each channel by a fraction of a pixel, as a real lens does."""
    channels = []
    for channel in cv2.split(patch):
        softness = 0.14 * rng.random() ** 2
        along_x, along_y = (
            np.array([softness - shift, 1 - 2 * softness, softness + shift]) for shift in rng.normal(0, 0.05, 2)
        )
        channels.append(cv2.sepFilter2D(channel, -1, along_x, along_y))
    return cv2.merge(channels)


def _expose(rng: np.random.Generator, light: Picture) -> Picture:
    """View light through an unbalanced sensor that may be noisy and may clip."""
    exposure = 255 / max(light.max(), 1) * (rng.uniform(1, 2.5) if rng.random() < 0.2 else 1)
    red, blue = rng.uniform(0.35, 1.05, 2)
    full_well = np.exp(rng.uniform(np.log(500), np.log(50_000))) if rng.random() < 0.6 else None
    sensor = scenes.Sensor(black=0, gains=(red, 1, blue), full_well=full_well)
    counts = sensor.expose(light * exposure, int(rng.integers(2**31)))
    return counts.astype(np.float32) * (255 / sensor.white)
