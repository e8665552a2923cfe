"""What the methods must achieve on a sensor's counts, with default options."""

from functools import partial

import imagecodecs
import numpy as np
import pytest

from mcstream import demosaic
from mcstream.model.pattern import Pattern
from mcstream.quality import sensor
from mcstream.quality.poster import DETAIL, poster

pytestmark = pytest.mark.slow
best_three = pytest.mark.parametrize("method", ["mc", "mc-plus", "mc-max"])


def using(method):
    return partial(demosaic, method=method)


@pytest.fixture(scope="module")
def mean_cpsnr(shared):
    pictures = [imagecodecs.imread(file) for file in sorted((shared / "linear").glob("*.png"))]
    return lambda method, noisy=False: np.mean([sensor.picture_cpsnr(method, each, noisy) for each in pictures])


def test_the_protocol_gives_the_known_scores_of_bilinear(mean_cpsnr):
    assert mean_cpsnr(using("bilinear")) == pytest.approx(32.93, abs=0.01)
    assert mean_cpsnr(using("bilinear"), noisy=True) == pytest.approx(31.81, abs=0.03)


@pytest.mark.parametrize(
    ("method", "clean", "noisy"),
    [("gbtf", 40.4, 35.8), ("mc", 40.9, 36.35), ("mc-plus", 41.7, 37.0), ("mc-max", 42.2, 37.45)],
)
def test_floors_on_linear_pictures(mean_cpsnr, method, clean, noisy):
    assert mean_cpsnr(using(method)) >= clean
    assert mean_cpsnr(using(method), noisy=True) >= noisy


@pytest.mark.parametrize(
    ("gain", "black", "dtype", "loss"),
    [(1 / 65535, 0, "float32", 0.001), (4095 / 65535, 0, "uint16", 0.55), (0.94, 3932, "uint16", 1)],
)
def test_mc_needs_no_levels(mean_cpsnr, gain, black, dtype, loss):
    def stored_otherwise(mosaic, pattern):
        stored = (mosaic * gain + black).round(0 if dtype == "uint16" else 30).astype(dtype)
        return (demosaic(stored, pattern) - float(black)) / gain

    assert mean_cpsnr(stored_otherwise) >= mean_cpsnr(demosaic) - loss


@best_three
@pytest.mark.parametrize(("fwhm", "bound"), [(1.8, 0.05), (2.5, 0.025), (4, 0.01)])
def test_stars_keep_their_flux(method, fwhm, bound):
    assert sensor.flux_error(using(method), fwhm) <= bound


@best_three
@pytest.mark.parametrize("electrons", [1, 5, 20])
def test_a_faint_sky_keeps_its_level(method, electrons):
    assert sensor.sky_shift(using(method), electrons) <= 0.01


@best_three
def test_an_edge_scores_as_its_mirror_image_does(method):
    assert sensor.mirror_gap(using(method)) <= 0.3


@pytest.mark.parametrize("method", ["mc-plus", "mc-max"])
def test_the_networks_treat_mirror_images_alike_at_any_angle(method):
    assert sensor.worst_mirror_gap(using(method)) <= 0.3


@pytest.mark.parametrize("method", ["gbtf", "mc", "mc-plus"])
@pytest.mark.parametrize("dtype", ["uint16", "float64"])  # the second is converted in squares, at odd corners too
def test_a_known_black_is_taken_off_at_each_site(method, dtype):
    light = Pattern("GBRG").sample(poster(slice(0, 40), slice(0, 600), sensed=True))
    black = np.tile([[300, 200], [420, 300]], (20, 300))  # green, blue; red, green
    rgb = demosaic((light + black).astype(dtype), "GBRG", method=method, black_level=black[:2, :2].ravel(), dtype="f4")
    assert abs(rgb - [420, 300, 200] - demosaic(light, "GBRG", method=method, dtype="f4")).max() < 1e-3


@pytest.mark.parametrize("method", ["gbtf", "mc", "mc-plus"])
def test_clipped_highlights_and_eight_bits_beat_bilinear(method):
    counts = poster(*DETAIL, sensed=True)
    for truth, white in (np.minimum(4 * counts, 4095), 4095), ((counts >> 4).astype(np.uint8), 255):
        ours, plain = (demosaic(Pattern("RGGB").sample(truth), "RGGB", method=name) for name in (method, "bilinear"))
        assert sensor.displayed_cpsnr(ours, truth, white) > sensor.displayed_cpsnr(plain, truth, white) + 2


@pytest.mark.parametrize("method", ["gbtf", "mc", "mc-plus"])
def test_negative_counts_are_kept(method):
    mosaic = np.random.default_rng(0).normal(-50, 3, (100, 100)).astype(np.float32)
    assert demosaic(mosaic, "RGGB", method=method).mean(axis=(0, 1)) == pytest.approx(-50, abs=0.3)
