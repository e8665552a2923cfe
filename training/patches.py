"""Endless supplies of exposures: small scenes as simulated sensors see them, as varied as what users bring."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from mcstream.model.pattern import Pattern
from mcstream.quality import scenes, sensor
from mcstream.quality.scenes import Picture

SIDE = 80
WHITE = 255.0**2  # so that compressed samples run to 255
BOX = 20  # the side of a star's box, and the middle 3 by 3 boxes are what the loss sees
MIX = {"photograph": 0.75, "collage": 0.06, "slide": 0.03, "stars": 0.03, "text": 0.02, "chart": 0.11}
MIRRORS = (), (0,), (1,), (0, 1)  # the axes that are flipped
LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class Exposure(NamedTuple):
    mosaic: np.ndarray  # RGGB, with the noise
    truth: Picture  # without it
    gains: np.ndarray  # the sensor's
    black: float = 0.0  # in both, and the method is not told of it


def exposures(
    rng: np.random.Generator, photographs: list[np.ndarray], collages: list[np.ndarray]
) -> Iterator[Exposure]:
    """Yield exposures of every kind of scene."""
    crops = {"photograph": _crops(rng, photographs, 0.6), "collage": _crops(rng, collages, 0)}
    while True:
        kind = rng.choice(list(MIX), p=list(MIX.values()))
        seed = int(rng.integers(1000, 2**31))  # Tests and benchmarks use smaller seeds.
        if kind == "chart":
            yield _page(rng, seed) if rng.random() < 0.78 else _narrow_stars(rng, seed)
            continue
        if kind == "stars":
            sky = scenes.stars(SIDE, fwhm=rng.uniform(1.4, 4.5), spacing=int(rng.integers(9, 24)), seed=seed).picture
            light = (sky - rng.random() * sky.min()) / 255
        elif kind == "text":
            page = scenes.text(SIDE, stroke=rng.uniform(1, 3.5), coloured=rng.random() < 0.5, seed=seed)
            light = cv2.GaussianBlur(scenes.linear(page) / 255, (0, 0), 0.05 + 0.5 * rng.random() ** 2)
        elif kind == "slide":
            light = _stained(rng, next(crops["photograph"]), next(crops["photograph"]))
        else:
            light = next(crops[kind])
        light = np.rot90(light[:: rng.choice([1, -1])], rng.integers(4))
        light = light[..., rng.permutation(3)] if rng.random() < 0.3 else light
        yield _expose(rng, _restyle(rng, np.ascontiguousarray(light)))


def _page(rng: np.random.Generator, seed: int) -> Exposure:
    """Return print as sharp as a sensor can see it. Some has strokes of whole and half pixels, as on a screen."""
    stroke = rng.integers(2, 7) / 2 if rng.random() < 0.2 else 3.2 ** (rng.random() ** 2)
    page = scenes.text(SIDE + 8, stroke=stroke, coloured=rng.random() < 0.8, seed=seed)
    y, x = rng.integers(9, size=2)
    light = scenes.linear(page[y : y + SIDE, x : x + SIDE]) / 255
    crosstalk, gains = _camera(rng)
    truth = np.float32(WHITE * gains * (np.rot90(light, rng.integers(4)) @ crosstalk.T))
    return Exposure(Pattern("RGGB").sample(truth), truth, gains)


def _narrow_stars(rng: np.random.Generator, seed: int) -> Exposure:
    """Return stars that the mosaic undersamples, in pure colours, and mostly above a black level."""
    sky = scenes.stars(SIDE, fwhm=rng.uniform(1.4, 2.6), spacing=int(rng.integers(12, 27)), seed=seed).picture
    gains = _camera(rng)[1]
    truth = WHITE / 255 * gains * sky
    black = rng.uniform(0, 0.07) * WHITE * (rng.random() < 0.7)
    return Exposure(np.float32(_often_noisy(rng, truth) + black), np.float32(truth + black), gains, black)


def _often_noisy(rng: np.random.Generator, truth: Picture) -> np.ndarray:
    """Return a picture's mosaic, half of the time with shot noise."""
    mosaic = Pattern("RGGB").sample(truth)
    if rng.random() < 0.5:
        return mosaic
    step = WHITE / rng.uniform(2000, 10_000)
    return np.float32(step * rng.poisson(mosaic / step))


def mirrored_edges(rng: np.random.Generator) -> Iterator[Exposure]:
    """Yield a clean slanted edge and its three mirror images, and so on."""
    while True:
        degrees, sigma = rng.uniform(0, 360), rng.uniform(0.4, 0.7)
        if rng.random() < 0.15:  # along the grid, which a uniform angle would never be
            degrees = 45 * rng.integers(8)
        share = sensor.edge(SIDE + 1 + rng.integers(4), degrees, sigma)[: SIDE + 1, : SIDE + 1]  # at any half pixel
        if rng.random() < 0.15:  # drawn in whole pixels
            share = cv2.GaussianBlur(np.float32(share > 0.5), (0, 0), sigma)
        one, other = rng.random((2, 3)) ** 2
        if rng.random() < 0.7:
            one, other = np.full(3, rng.uniform(0.01, 0.15)), other * (rng.uniform(0.5, 1) / other.max())
        crosstalk, gains = _camera(rng)
        truth = np.float32(WHITE * gains * ((one + share[..., None] * (other - one)) @ crosstalk.T))
        for each in (np.flip(truth, axes) for axes in MIRRORS):
            yield Exposure(Pattern("RGGB").sample(each[:SIDE, :SIDE]), each[:SIDE, :SIDE], gains)


def star_grids(rng: np.random.Generator) -> Iterator[Exposure]:
    """Yield a star in each box, on a flat sky. Its true flux includes the noise of the box's measured samples."""
    while True:
        gains, rim = _camera(rng)[1], (SIDE - 3 * BOX) // 2
        stars = np.pad(sensor.star_grid(rng, rng.uniform(1.6, 4.5), 3, BOX), ((rim, rim), (rim, rim), (0, 0)))
        sky = np.exp(rng.uniform(np.log(0.005), np.log(0.2))) * (gains if rng.random() < 0.4 else 1)
        truth = np.float32(0.5 * 0.15 ** rng.random() * WHITE * (stars * gains + sky))
        mosaic = _often_noisy(rng, truth)
        noise = (mosaic - Pattern("RGGB").sample(truth))[rim:-rim, rim:-rim]
        sites = noise.reshape(3, BOX // 2, 2, 3, BOX // 2, 2).mean(axis=(1, 4))
        (r, g), (other_g, b) = sites.transpose(1, 3, 0, 2)
        truth[rim:-rim, rim:-rim] += np.dstack([r, (g + other_g) / 2, b]).repeat(BOX, axis=0).repeat(BOX, axis=1)
        yield Exposure(mosaic, truth, gains)


def faint_skies(rng: np.random.Generator) -> Iterator[Exposure]:
    """Yield flat fields of a few electrons. Their truth is the mean of the measured samples."""
    while True:
        gains, electrons = _camera(rng)[1], np.exp(rng.uniform(np.log(7), np.log(100)))
        light = Pattern("RGGB").sample(np.broadcast_to(electrons * gains, (SIDE, SIDE, 3)))
        mosaic = np.float32((rng.poisson(light) + rng.normal(0, rng.uniform(0, 3), light.shape)) * (WHITE / 3000))
        rim = (SIDE - 3 * BOX) // 2
        r, g, other_g, b = (mosaic[rim + y : -rim : 2, rim + x : -rim : 2].mean() for y, x in np.ndindex(2, 2))
        yield Exposure(mosaic, np.full((SIDE, SIDE, 3), [r, (g + other_g) / 2, b], np.float32), gains)


def flat_fields(rng: np.random.Generator) -> Iterator[Exposure]:
    """Yield a flat colour with shot noise, then with the opposite noise, so that a pair's mean shows only bias."""
    while True:
        gains = _camera(rng)[1]
        colour = WHITE * gains * rng.uniform(0.05, 0.8) * np.exp(-abs(rng.normal(0, rng.uniform(0, 2), 3)))
        truth = np.full((SIDE, SIDE, 3), colour, np.float32)
        light = Pattern("RGGB").sample(truth)
        noise = np.sqrt(light * (WHITE / rng.uniform(2000, 10_000))) * rng.standard_normal(light.shape)
        yield from (Exposure(np.float32(light + sign * noise), truth, gains) for sign in (1, -1))


def _crops(rng: np.random.Generator, pictures: list[np.ndarray], halved: float) -> Iterator[Picture]:
    """Yield crops in linear light, favouring detail, and small pictures more than their area would.

    The share `halved` is reduced once more, in linear light, since that is how a pixel mixes the two sides of an edge.
    """
    pictures = [picture for picture in pictures if min(picture.shape[:2]) >= 2 * SIDE]
    stride = 8
    places, odds = [], []
    for index, picture in enumerate(pictures):
        energy = cv2.blur(cv2.Laplacian(picture[..., 1], cv2.CV_32F) ** 2, (SIDE, SIDE))
        inside = np.s_[SIDE // 2 : -SIDE // 2 - stride : stride]
        detail = np.clip(energy[inside, inside], 0, 2000) ** 0.65
        y, x = stride * np.indices(detail.shape).reshape(2, -1)
        places.append(np.stack([np.full_like(y, index), y, x], axis=1))
        odds.append(detail.ravel().astype(np.float64) / detail.size**0.5)
    every_place, chances = np.concatenate(places), np.concatenate(odds)
    while True:
        for index, *corner in rng.choice(every_place, 4096, p=chances / chances.sum()):
            picture, side = pictures[index], 2 * SIDE if rng.random() < halved else SIDE
            corner = corner + rng.integers(stride, size=2) - (side - SIDE) // 2
            y, x = np.clip(corner, 0, np.subtract(picture.shape[:2], side))
            curve = np.float32(((np.arange(256) + 4) / 259) ** rng.uniform(1.9, 3))
            light = cv2.LUT(picture[y : y + side, x : x + side], curve)
            if side > SIDE and rng.random() < 0.4:
                light = cv2.GaussianBlur(light, (0, 0), rng.uniform(0.4, 0.9))
            yield cv2.resize(light, (SIDE, SIDE), interpolation=cv2.INTER_AREA)


def _stained(rng: np.random.Generator, *textures: Picture) -> Picture:
    """Return a microscope's slide: two dyes, each spread as a photograph's texture, that absorb a white light."""
    densities = np.stack([np.sqrt(texture[..., 1] / texture[..., 1].max()) for texture in textures], axis=-1)
    cells = cv2.GaussianBlur(rng.standard_normal((SIDE, SIDE), np.float32), (0, 0), rng.uniform(1, 3))
    densities[..., 0] *= np.clip(rng.uniform(1, 3) * (cells / cells.std() - 0.3), 0.1, 1.5)
    return np.exp(-densities @ np.float32(rng.uniform(0.15, 1, (2, 3)) * rng.uniform(1, 3, (2, 1))))


def _restyle(rng: np.random.Generator, light: Picture) -> Picture:
    """Change the saturation, and at times blur the colour, add a lens's faults, or brighten the highlights."""
    luma = cv2.merge([light @ LUMA] * 3)
    chroma, saturation = light - luma, rng.uniform(0.5, 1.5)
    if rng.random() < 0.45:
        chroma = luma * cv2.GaussianBlur(chroma / (luma + 1e-4), (0, 0), rng.uniform(0.6, 1.4))
    light = np.maximum(luma + np.float32(saturation) * chroma, 0.3 * light)
    if rng.random() < 0.3:
        light = light * (1 + np.float32(rng.uniform(1, 10)) * (luma / luma.max()) ** 4)
    return _aberrate(rng, light) if rng.random() < 0.25 else light


def _aberrate(rng: np.random.Generator, light: Picture) -> Picture:
    """Shift and soften each channel by a fraction of a pixel, as a real lens does."""
    channels = []
    for channel in cv2.split(light):
        shifts = rng.normal(0, 0.025, 2)
        softness = 0.1 * rng.random() ** 2 + abs(shifts).max()
        along_x, along_y = (np.array([softness - shift, 1 - 2 * softness, softness + shift]) for shift in shifts)
        channels.append(cv2.sepFilter2D(channel, -1, along_x, along_y))
    return cv2.merge(channels)


def _camera(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a camera's crosstalk and gains."""
    leaks = sensor.CROSSTALK * (1 - np.eye(3)) * rng.uniform(0.6, 1.25) * rng.uniform(0.7, 1.3, (3, 3))
    gains = sensor.GAINS * np.exp(rng.normal(0, 0.25, 3) * [1, 0, 1])
    return leaks + np.diag(1 - leaks.sum(axis=1)), gains


def _expose(rng: np.random.Generator, light: Picture) -> Exposure:
    """View light through a sensor that may clip, be noisy, and have a black level and unequal greens."""
    if rng.random() < 0.08:  # a finished picture that is given with the default tone
        truth = WHITE * np.minimum(light, 1) ** np.float32(1 / sensor.GAMMA)
        return Exposure(Pattern("RGGB").sample(truth), truth, np.ones(3))
    crosstalk, gains = _camera(rng)
    exposure = np.exp(rng.uniform(np.log(0.2), np.log(1.4)))
    truth = np.minimum(cv2.transform(light, WHITE * exposure * gains[:, None] * crosstalk), np.float32(WHITE))
    mosaic = Pattern("RGGB").sample(truth)
    if rng.random() < 0.27:
        step = WHITE / np.exp(rng.uniform(np.log(1500), np.log(8000 if rng.random() < 0.7 else 100_000)))
        read_noise = rng.uniform(0, 3) * (rng.random() < 0.4) * rng.standard_normal(mosaic.shape)
        mosaic = np.minimum(step * (rng.poisson(mosaic / step) + read_noise), WHITE)
    if rng.random() < 0.05:
        mosaic[::2, 1::2] *= rng.uniform(0.98, 1.02)
    black = rng.uniform(0, 0.07) * WHITE * (rng.random() < 0.08)
    return Exposure(np.float32(mosaic + black), truth + np.float32(black), gains, black)
