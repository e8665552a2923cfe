"""The shipped weights, and what they must do better than `mc`."""

import hashlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest

import mcstream
from mcstream import demosaic
from mcstream.model.pattern import Pattern
from mcstream.pipeline.methods import choose
from mcstream.quality import scenes
from mcstream.quality.poster import poster
from mcstream.quality.scores import cpsnr, restored
from mcstream.quality.sensor import displayed_cpsnr, sensed

WEIGHTS = Path(mcstream.__file__).parent / "weights"
PICTURE = np.uint8(poster(slice(200, 500), slice(200, 500)) >> 4)
SENSORS = scenes.Sensor(), scenes.Sensor(full_well=4000)

pytestmark = pytest.mark.parametrize("method", ["mc-plus", "mc-max"])


def gain_over_mc(method, truth, white=255, tone="display"):
    score = {"display": cpsnr, "sensor": displayed_cpsnr}[tone]
    ours, theirs = (
        score(restored(truth, choose(name, tone=tone), white=white), truth, white) for name in (method, "mc")
    )
    return ours - theirs


@pytest.mark.parametrize("ending", [".npz", "-sensor.npz"])
def test_weights_are_small_and_hold_only_numbers(method, ending):
    assert (WEIGHTS / f"{method}{ending}").stat().st_size < 500_000
    with np.load(WEIGHTS / f"{method}{ending}", allow_pickle=False) as layers:
        assert all(layer.dtype == np.float32 and np.isfinite(layer).all() for layer in layers.values())


def test_an_output_records_the_hash_of_the_weights(method, cli, tmp_path):
    np.save(tmp_path / "in.npy", Pattern("RGGB").sample(PICTURE))
    assert (
        cli("run", tmp_path / "in.npy", tmp_path / "out.zarr", "--pattern", "RGGB", "--method", method).exit_code == 0
    )
    digest = hashlib.sha256((WEIGHTS / f"{method}-sensor.npz").read_bytes()).hexdigest()
    assert f'"weights_sha256": "{digest}"' in (tmp_path / "out.zarr/zarr.json").read_text()


def test_the_parameters_of_mc_are_refused(method):
    with pytest.raises(mcstream.UsageError, match=f"iterations does not apply to the method {method}"):
        choose(method, iterations=3)


def test_the_poster_beats_mc(method):
    assert gain_over_mc(method, PICTURE) > 1


@pytest.mark.parametrize("tone", ["display", "sensor"])
@pytest.mark.parametrize("sensor", SENSORS, ids=["clean", "noisy"])
def test_linear_light_beats_mc(method, sensor, tone):
    assert gain_over_mc(method, sensor.expose(scenes.linear(PICTURE)), sensor.white, tone) > 0.5


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("stroke", [1.2, 2.5])
def test_text_against_mc(method, stroke, coloured):
    page = np.uint8(scenes.text(256, stroke=stroke, coloured=coloured).round())
    assert gain_over_mc(method, page) > 0
    assert gain_over_mc(method, sensed(page), 65535, "sensor") > 0


@pytest.mark.slow
@pytest.mark.parametrize("tone", ["display", "sensor"])
@pytest.mark.parametrize("sensor", SENSORS, ids=["clean", "noisy"])
@pytest.mark.parametrize("fwhm", [1.8, 2.5, 4])
def test_stars_against_mc(method, fwhm, sensor, tone):
    field = scenes.stars(192, fwhm=fwhm)
    counts = sensor.expose(field.picture)
    ours, theirs = (
        field.fluxes(restored(counts, choose(name, tone=tone), white=sensor.white)) / field.fluxes(counts) - 1
        for name in (method, "mc")
    )
    assert np.linalg.norm(ours) < np.linalg.norm(theirs)
    assert gain_over_mc(method, counts, sensor.white, tone) > 0


@pytest.mark.slow
@pytest.mark.parametrize("colour", [(100, 100, 100), (200, 40, 10)])
def test_noise_leaves_no_fixed_pattern(method, colour):
    counts = SENSORS[1].expose(np.full((768, 768, 3), colour))
    rgb = restored(counts, method, white=SENSORS[1].white)
    sites = [rgb[y::2, x::2].mean(axis=(0, 1)) for y, x in np.ndindex(2, 2)]
    assert np.ptp(sites, axis=0).max() < 0.03 * counts.std(axis=(0, 1)).max()


@pytest.mark.parametrize(("gain", "black"), [(1e-9, 0), (1 / 255, 0), (1e9, 0), (64, 2048)])
def test_exposure_and_black_level_do_not_matter(method, gain, black):
    mosaic = Pattern("RGGB").sample(PICTURE) + np.random.default_rng(0).random(PICTURE.shape[:2], np.float32)
    for tone, known in ("display", None), ("sensor", black):
        moved = (demosaic(mosaic * gain + black, "RGGB", method=method, tone=tone, black_level=known) - black) / gain
        assert abs(moved - demosaic(mosaic, "RGGB", method=method, tone=tone)).mean() < 1e-3


def test_the_network_does_not_widen_a_hole(method):
    mosaic = np.float32(Pattern("RGGB").sample(PICTURE))
    mosaic[150, 150] = np.nan
    hole = np.argwhere(np.isnan(demosaic(mosaic, "RGGB", method=method)).any(axis=-1))
    assert abs(hole - 150).max() <= mcstream.MC(tone="display", iterations=0).halo


@pytest.mark.slow
def test_floors_on_kodak_and_mcmaster(method, shared):
    floors = {"mc-plus": (41.15, 37.4), "mc-max": (41.7, 38.2)}[method]
    for name, floor in zip(("kodak", "mcmaster"), floors, strict=True):
        pictures = map(imagecodecs.imread, (shared / name).iterdir())
        assert np.mean([cpsnr(restored(each, choose(method, tone="display")), each) for each in pictures]) >= floor
