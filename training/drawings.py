"""Generated pictures with what wallpapers lack: fences, wires, print and hard edges."""

import string

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mcstream.quality.scenes import Picture

SIZE = 256
OVERSAMPLING = 4


def collage(rng: np.random.Generator, photographs: list[np.ndarray]) -> Picture:
    """Pile up shapes of many sizes, each with a colour and a photograph's texture."""
    side = SIZE * OVERSAMPLING
    saturation = rng.uniform(0.1, 1)
    canvas = np.full((side, side, 3), 128, np.float32)
    tilt = rng.choice([0, rng.normal(0, 0.06), rng.uniform(0, np.pi)])
    for extent in np.sort(np.exp(rng.uniform(np.log(30), np.log(700), 110)).astype(int))[::-1]:
        y, x = rng.integers(side - extent, size=2)
        angle = tilt + rng.integers(2) * np.pi / 2 + rng.normal(0, 0.02)
        if rng.random() < 0.25:
            angle = rng.uniform(0, np.pi)
        cover = _shape(rng, extent, angle)
        grey = rng.uniform(10, 245)
        colour = grey + saturation * rng.random() ** 0.5 * (rng.uniform(0, 255, 3) - grey)
        paint = _texture(rng, photographs, extent) * colour.astype(np.float32)
        np.copyto(canvas[y : y + extent, x : x + extent], paint, where=cover[..., None])
    # A lens blurs light, not gamma-coded values.
    light = cv2.GaussianBlur(canvas * canvas, (0, 0), rng.uniform(0.5, 2.2))
    light = cv2.resize(light, (SIZE, SIZE), interpolation=cv2.INTER_AREA)
    return np.minimum(np.sqrt(light), 255)


def _shape(rng: np.random.Generator, extent: int, angle: float) -> np.ndarray:
    kind = rng.choice(["box", "ellipse", "wire", "fence", "print"], p=[0.25, 0.2, 0.2, 0.2, 0.15])
    if kind == "print":
        return _print(rng, extent)
    y, x = np.ogrid[-1 : 1 : extent * 1j, -1 : 1 : extent * 1j]
    u = np.float32(x * np.cos(angle)) + np.float32(y * np.sin(angle))
    v = np.float32(y * np.cos(angle)) - np.float32(x * np.sin(angle))
    pixel = 2 * OVERSAMPLING / extent
    if kind == "ellipse":
        return u**2 + (v / rng.uniform(0.2, 1)) ** 2 < 1
    if kind == "wire":
        return abs(v + rng.normal(0, 0.15) * u**2) < pixel * rng.uniform(0.2, 1.5)
    box = (abs(u) < 0.8) & (abs(v) < rng.uniform(0.2, 0.8))
    if kind == "box":
        return box
    period = pixel * np.exp(rng.uniform(np.log(2.1), np.log(10)))
    phase = u * (1 + rng.normal(0, 0.08) * u + rng.normal(0, 0.04) * v) / period
    return box & (phase - np.floor(phase) < rng.uniform(0.2, 0.8))


def _print(rng: np.random.Generator, extent: int) -> np.ndarray:
    height = int(OVERSAMPLING * rng.uniform(7, 24))
    characters = list(string.ascii_letters + string.digits + " " * 8)
    lines = rng.choice(characters, (min(extent // height + 1, 5), 2 * extent // height + 1))
    page = Image.new("1", (extent, extent))
    words = "\n".join("".join(line) for line in lines)
    ImageDraw.Draw(page).text((0, 0), words, fill=1, font=ImageFont.load_default(height))
    return np.rot90(np.asarray(page), rng.integers(4))


def _texture(rng: np.random.Generator, photographs: list[np.ndarray], extent: int) -> np.ndarray:
    """Return a crop of a photograph as factors around 1."""
    photograph = photographs[rng.integers(len(photographs))]
    side = min(extent // 3, *photograph.shape[:2])
    y, x = rng.integers(np.subtract(photograph.shape[:2], side) + 1)
    crop = photograph[y : y + side, x : x + side] + np.float32(30)
    factors = (crop / crop.mean(axis=(0, 1))) ** rng.uniform(0, 1)
    return cv2.resize(factors, (extent, extent), interpolation=cv2.INTER_LINEAR)
