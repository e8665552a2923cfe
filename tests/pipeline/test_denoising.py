"""`--denoise` and `--match-greens`, as a user meets them."""

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import mcstream
from mcstream import demosaic
from mcstream.model.pattern import QUAD_BAYER, X_TRANS, Pattern
from mcstream.quality import scenes, sensor
from mcstream.quality.poster import poster

RGGB = Pattern("RGGB")
Y, X = np.indices((240, 240))
# In electrons: a ramp of light on a chequerboard.
SCENE = ((10 + 2 * X) * np.where((Y // 60 + X // 60) % 2, 1, 0.5))[..., None] * sensor.GAINS


def exposed(electrons=SCENE, pattern=RGGB, gain=4.0, read=0.0, black=0.0):
    rng, light = np.random.default_rng(0), pattern.sample(electrons)
    return np.float32(gain * rng.poisson(light) + rng.normal(black, read, light.shape))


def error(rgb, truth):
    return np.sqrt(np.mean((rgb - truth) ** 2))


def record_of(input, folder, **options):
    mcstream.run(input, folder / "out.zarr", method="bilinear", **options)
    return zarr.open_array(folder / "out.zarr").attrs["mcstream"]


@pytest.mark.parametrize("pattern", [RGGB, Pattern("GBRG"), X_TRANS, QUAD_BAYER], ids=lambda pattern: pattern.kind)
def test_noise_falls_by_half_with_any_pattern(pattern):
    mosaic = exposed(pattern=pattern, read=8)
    assert error(demosaic(mosaic, pattern, denoise=True), 4 * SCENE) < 0.5 * error(demosaic(mosaic, pattern), 4 * SCENE)


@pytest.mark.parametrize("method", ["mc", "superpixel"])
@pytest.mark.parametrize("dtype", ["uint16", "float64"])
def test_chunks_never_show(method, dtype):
    frames = np.uint16([exposed(SCENE[:151, :139]), exposed(SCENE[50:201, 30:169])])
    options = {"method": method, "dtype": dtype, "denoise": True, "match_greens": True}
    lazy = demosaic(da.from_array(frames, (1, 67, 101)), "RGGB", **options)
    assert_array_equal(lazy.compute(), demosaic(frames, "RGGB", **options))


def test_superpixels_are_denoised_too():
    truth = 4 * SCENE.reshape(120, 2, 120, 2, 3).mean(axis=(1, 3))
    with_it, without = (demosaic(exposed(), "RGGB", method="superpixel", denoise=flag) for flag in (True, False))
    assert error(with_it, truth) < 0.5 * error(without, truth)


def test_run_stream_batch_and_a_region_agree_with_demosaic(tmp_path):
    mosaic, options = exposed(), {"pattern": "RGGB", "denoise": True, "denoise_strength": 1.5}
    expected = demosaic(mosaic, **options)
    np.save(tmp_path / "in.npy", mosaic)
    mcstream.run(mosaic, tmp_path / "part.npy", region="33:150,21:200", chunks=64, **options)
    mcstream.batch(tmp_path / "in.npy", out_dir=tmp_path / "all", to="npy", **options)
    assert_array_equal(np.load(tmp_path / "part.npy"), expected[33:150, 21:200])
    assert_array_equal(np.load(tmp_path / "all/in.npy"), expected)
    assert_array_equal(next(mcstream.stream([mosaic], **options)), expected)


@pytest.mark.parametrize(("read", "black", "stated"), [(0, 0, 0), (40, 512, 512), (8, 512, None)])
def test_the_probe_finds_and_records_the_model(read, black, stated, tmp_path):
    mosaic = exposed(read=read, black=black)
    found = record_of(
        mosaic,
        tmp_path,
        pattern="RGGB",
        denoise=True,
        black_level=stated,
        white_balance=(2, 1, 1.5) if stated else None,
    )["probed"]["noise"]
    assert found["gain"] == pytest.approx(4, rel=0.2)
    assert found["gain"] * (black + 400 - found["black"]) + found["read"] ** 2 == pytest.approx(1600 + read**2, rel=0.2)


def test_a_stated_gain_counts_only_if_the_pixels_bear_it_out(tmp_path):
    for name, egain, gain in ("shifted", 4, pytest.approx(4)), ("wrong", 0.01, pytest.approx(4, rel=0.2)):
        header = fits.Header({"BAYERPAT": "RGGB", "ROWORDER": "TOP-DOWN", "EGAIN": egain})
        fits.writeto(tmp_path / f"{name}.fits", exposed(), header)
        found = record_of(tmp_path / f"{name}.fits", tmp_path, denoise=True, overwrite=True)["probed"]["noise"]
        assert found["gain"] == gain


def test_a_dng_states_its_gain(tmp_path):
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50706, "B", 4, (1, 4, 0, 0))]
    tags += [(50717, "H", 1, 4000), (51041, "d", 2, (0.001, 0.0))]  # WhiteLevel, NoiseProfile
    tifffile.imwrite(tmp_path / "in.dng", np.uint16(exposed()), photometric="cfa", extratags=tags, metadata=None)
    assert record_of(tmp_path / "in.dng", tmp_path, denoise=True)["probed"]["noise"]["gain"] == 4


def test_resuming_refuses_other_settings(tmp_path):
    mosaic = exposed()
    record_of(mosaic, tmp_path, pattern="RGGB", denoise=True)
    assert record_of(mosaic, tmp_path, pattern="RGGB", denoise=True, resume=True)["denoise"]
    for other in {}, {"denoise": True, "denoise_strength": 2}, {"denoise": True, "noise": (4, 0)}:
        with pytest.raises(mcstream.Error, match="noise"):
            record_of(mosaic, tmp_path, pattern="RGGB", resume=True, **other)


@pytest.mark.parametrize("scale", [1e-9, 1 / 4096, 1e9])
def test_the_scale_of_floats_does_not_matter(scale):
    expected = demosaic(exposed(), "RGGB", denoise=True)
    assert error(demosaic(exposed() * np.float32(scale), "RGGB", denoise=True) / scale, expected) < 0.05


@pytest.mark.parametrize("noise", [None, (4, 8)])
def test_darks_flats_and_white_balance_behave(noise):
    shading = 1.2 - 0.5 * Y / 240
    dark = np.float32(np.random.default_rng(1).normal(500, 60, Y.shape))
    mosaic, gains = exposed(SCENE * shading[..., None], read=8) + dark, (2.2, 1, 1.7)
    options = {"dark": dark, "flat": np.float32(shading), "white_balance": gains}
    with_it = next(mcstream.stream([mosaic], "RGGB", denoise=True, noise=noise, **options))
    without = next(mcstream.stream([mosaic], "RGGB", **options))
    truth = 4 * SCENE * gains * shading.mean()
    assert error(with_it, truth) < 0.5 * error(without, truth)


def test_more_strength_leaves_less_grain():
    flat = exposed(np.full((96, 96, 3), 100))
    grain = [demosaic(flat, "RGGB", denoise=True, denoise_strength=each).std() for each in (0.3, 1, 3)]
    assert grain == sorted(grain, reverse=True)
    assert grain[0] > 3 * grain[2]


@pytest.mark.parametrize("picture", [sensor.sensed(scenes.text(128, stroke=1.2)), np.full((2, 2, 3), 7, np.uint16)])
def test_without_noise_it_says_so_and_changes_nothing(picture, caplog):
    mosaic = RGGB.sample(picture)
    assert_array_equal(demosaic(mosaic, "RGGB", denoise=True), demosaic(mosaic, "RGGB"))
    assert "shows no noise" in caplog.text


def test_a_clean_picture_changes_little():
    truth = np.uint16(poster(slice(0, 400), slice(0, 400), sensed=True))
    with_it, without = (demosaic(RGGB.sample(truth), "RGGB", denoise=flag) for flag in (True, False))
    assert sensor.displayed_cpsnr(with_it, truth) > sensor.displayed_cpsnr(without, truth) - 0.3


@pytest.mark.parametrize("electrons", [5, 20])
def test_a_faint_sky_keeps_its_mean(electrons):
    assert sensor.sky_shift(lambda *given: demosaic(*given, denoise=True), electrons) < 0.01


@pytest.mark.parametrize("sky", [5, 20, 500])
def test_stars_keep_their_flux(sky):
    mosaic, truth = sensor.faint_stars(sky)
    with_it, without = (sensor.total_flux(demosaic(mosaic, "RGGB", denoise=flag)) for flag in (True, False))
    assert with_it.sum() == pytest.approx(truth.sum(), rel=0.03)
    # `mc` itself shifts the colours of stars this faint.
    assert abs(with_it / truth - 1).max() < abs(without / truth - 1).max() + 0.03


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": (4, 2)}, "only steer --denoise"),
        ({"denoise": True, "noise": (0, 0)}, "--noise takes"),
        ({"denoise": True, "noise": "4"}, "--noise takes"),
        ({"denoise": True, "denoise_strength": 0}, "from 0.01 to 100"),
        ({"denoise": True, "method": "none"}, "works on RGB"),
    ],
)
def test_wrong_settings_are_refused(options, cause):
    with pytest.raises(mcstream.UsageError, match=cause):
        demosaic(exposed(), "RGGB", **options)


def test_a_preview_is_denoised(cli, tmp_path):
    np.save(tmp_path / "in.npy", exposed(np.full((200, 200, 3), 50)))
    grain = []
    for flags in [], ["--denoise"]:
        picture = tmp_path / f"{len(flags)}.png"
        assert cli("preview", tmp_path / "in.npy", picture, "--pattern", "RGGB", *flags).exit_code == 0
        with Image.open(picture) as shown:
            grain.append(np.std(shown))
    assert grain[1] < 0.5 * grain[0]


@pytest.mark.parametrize("method", ["mc", "mc-plus", "mc-max", "mc-paper", "gbtf", "bilinear"])
def test_matched_greens_leave_no_ripple(method):
    grey = RGGB.sample(np.broadcast_to(20_000 * sensor.GAINS, (64, 64, 3))) * np.tile(
        [[1, 1.015], [0.985, 1]], (32, 32)
    )
    mosaic = np.float32(np.random.default_rng(0).normal(grey + 500, 10))
    rgb = demosaic(mosaic, "RGGB", method=method, match_greens=True, black_level=500) - 500
    low, high = np.percentile(rgb, (1, 99), axis=(0, 1))
    assert np.all(high - low < 0.01 * rgb.mean(axis=(0, 1)))
    assert_allclose(rgb.mean(axis=(0, 1)), 20_000 * sensor.GAINS, rtol=0.002)


def test_matching_greens_leaves_clipped_highlights_flat():
    mosaic = np.uint16(np.minimum(exposed(20 * SCENE, gain=1) * np.tile([[1, 1.015], [0.985, 1]], (120, 120)), 4095))
    green = demosaic(mosaic, "RGGB", method="bilinear", match_greens=True)[..., 1]
    assert np.all(green[5:55, 185:235] == 4095)
    on_red_rows, on_blue_rows = green[:60:2, 1:58:2], green[1:60:2, :59:2]  # both about column 29
    assert on_red_rows.mean() == pytest.approx(on_blue_rows.mean(), rel=0.005)


def test_greens_in_the_dark_are_kept(caplog):
    mosaic = exposed(0 * SCENE, read=5)
    assert_array_equal(demosaic(mosaic, "RGGB", match_greens=True), demosaic(mosaic, "RGGB"))
    assert "too little even light" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("full_well", "floor"), [(3000, 38.9), (300, 34.8)])
def test_floors_on_noisy_linear_pictures(shared, full_well, floor):
    scores = []
    for truth in map(imagecodecs.imread, (shared / "linear").glob("*.png")):
        mosaic = sensor.with_shot_noise(RGGB.sample(truth), full_well=full_well)
        scores.append(sensor.displayed_cpsnr(demosaic(mosaic, RGGB, denoise=True), truth))
    assert np.mean(scores) >= floor
