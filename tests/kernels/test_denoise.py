"""The denoising kernel against its plain NumPy twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mcstream.kernels import denoise
from mcstream.quality.poster import poster

ZERO, GAIN, BLACK = np.array([90.0, 100, 80]), np.array([6.0, 3, 4.5]), 110
UNIT = GAIN / [1, 2, 1]
PICTURE = ZERO + GAIN * np.random.default_rng(0).poisson(poster(slice(200, 290), slice(200, 330)) / 40)


def moved(values, y, x):
    return np.roll(values, (-y, -x), (0, 1))


def root(light):
    return (light + denoise.PEDESTAL) / np.sqrt(abs(light) + denoise.PEDESTAL)


def non_local_means(light, scale):
    red, green, blue = root(light[..., 0]), root(light[..., 1] / 2), root(light[..., 2])
    brightness = 2 * root(light.sum(axis=-1) / 4) * scale.brightness
    roots = np.dstack([brightness, (red - 0.87 * blue) * scale.colour, (green - 0.69 * (red + blue)) * scale.colour])
    strict_sum, lenient_sum = scale.own_brightness, scale.own_colour
    to_total = to_colours = 0
    for y, x in np.array(list(np.ndindex(2 * scale.radius + 1, 2 * scale.radius + 1))) - scale.radius:
        if not 0 < y * y + x * x <= scale.radius**2 + 1:
            continue
        squares = np.sum((moved(roots, y * scale.step, x * scale.step) - roots) ** 2, axis=-1, keepdims=True)
        distance = sum(moved(squares, v - 1, u - 1) for v, u in np.ndindex(3, 3)) + (scale.middle - 1) * squares
        strict, lenient = (np.maximum(1 - each, 0) ** 4 for each in (distance, distance / scale.leniency))
        differences = moved(light, y * scale.step, x * scale.step) - light
        to_total = to_total + strict * differences.sum(axis=-1, keepdims=True)
        to_colours = to_colours + lenient * differences
        strict_sum = strict_sum + scale.others_brightness * strict
        lenient_sum = lenient_sum + scale.others_colour * lenient
    total = light.sum(axis=-1, keepdims=True) + to_total / strict_sum
    colours = light + to_colours / lenient_sum
    shares = np.maximum(colours - (BLACK - ZERO) / UNIT, 0) + denoise.PEDESTAL
    detail = total - colours.sum(axis=-1, keepdims=True)
    return colours + detail * shares / shares.sum(axis=-1, keepdims=True)


def twin(rgb):
    reach = denoise.REACH
    light = np.pad((rgb - ZERO) / UNIT, ((reach, reach), (reach, reach), (0, 0)), mode="reflect")
    for scale in denoise.SCALES:
        light = non_local_means(light, scale)
    return light[reach:-reach, reach:-reach] * UNIT + ZERO


def denoised(rgb, dtype=np.float32):
    out = np.empty(rgb.shape, dtype)
    denoise.fill(out, rgb, (0, 0), denoise.Units(ZERO, GAIN, BLACK))
    return out


@pytest.mark.parametrize("rgb", [PICTURE, PICTURE[:3, :33], PICTURE[:40, :40] - 60], ids=["tiles", "thin", "negative"])
def test_the_kernel_equals_its_twin(rgb):
    assert_allclose(denoised(rgb), twin(rgb), atol=0.01)


def test_a_part_equals_that_of_the_whole_in_any_layout():
    planes = np.moveaxis(np.empty((3, 70, 117), np.float32), 0, -1)
    denoise.fill(planes, PICTURE, (13, 5), denoise.Units(ZERO, GAIN, BLACK))
    assert_array_equal(planes, denoised(PICTURE)[13:83, 5:122])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_integers_round_and_saturate(dtype):
    assert_array_equal(denoised(PICTURE, dtype), np.rint(denoised(PICTURE)).clip(0, np.iinfo(dtype).max))


@pytest.mark.parametrize("hole", [np.nan, np.inf, -np.inf])
def test_a_hole_does_not_spread(hole):
    rgb = PICTURE.copy()
    rgb[40, 50, 0] = hole
    assert np.argwhere(~np.isfinite(denoised(rgb))).tolist() == [[40, 50, 0]]


def test_the_scratch_has_a_plane_for_each_pair_of_neighbours():
    assert max(len(denoise._shifts.py_func(scale)) for scale in denoise.SCALES) == denoise.MOST_PAIRS
