"""A master is applied as it was meant, or the user is told."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits

import mcstream

pytestmark = pytest.mark.usefixtures("in_a_folder")

SHAPE = 12, 16
DARK = np.random.default_rng(0).integers(480, 520, SHAPE).astype(np.uint16)
LIGHT = DARK + np.uint16(1000)
SHADING = np.linspace(0.6, 1.4, 6).repeat(2)[:, None] * np.ones(SHAPE)


def calibrated(light, **options):
    mcstream.run(light, "out.npy", pattern="RGGB", method="none", dtype="float32", overwrite=True, **options)
    return np.load("out.npy")


def test_a_dark_from_0_to_1_is_brought_to_16_bits_even_with_a_pixel_at_1(save):
    dark, light = DARK.copy(), LIGHT.copy()
    dark[3, 3] = light[3, 3] = 65535
    result = calibrated(save("light.fits", light), dark=save("dark.fits", np.float32(dark / 65535)))
    np.testing.assert_allclose(result, light - dark, atol=0.01)
    np.testing.assert_array_equal(mcstream.calibrate(light, "RGGB", dark=np.float32(dark / 65535)), result)


def test_an_integer_dark_is_brought_to_lights_from_0_to_1():
    np.testing.assert_allclose(calibrated(np.float32(LIGHT / 65535), dark=DARK), 1000 / 65535, rtol=1e-5)


@pytest.mark.parametrize(
    ("light", "dark", "options", "white", "expected"),
    [
        (LIGHT, np.full(SHAPE, 2, np.uint8), {}, 65535, LIGHT - 514),
        (LIGHT, np.float32(DARK / 4095), {}, 4095, 1000),
        (LIGHT, np.float32(DARK / 4095), {"white_level": 4095}, 4095, 1000),
        (np.float32(LIGHT), np.float32(DARK / 65535), {}, 65535, 1000),
        (np.float32(LIGHT / 4095), DARK, {}, 65535 / 4095, 1000 / 4095),
        (np.full(SHAPE, 50, np.uint8), np.full(SHAPE, 514, np.uint16), {}, 255, 48),
    ],
)
def test_an_uncertain_scale_is_refused_until_it_is_given(light, dark, options, white, expected):
    with pytest.raises(mcstream.InputError, match="--master-white"):
        calibrated(light, dark=dark, **options)
    np.testing.assert_allclose(calibrated(light, dark=dark, master_white=white, **options), expected, rtol=1e-5)


def test_master_white_leaves_a_master_in_the_lights_own_units_alone():
    flat = (DARK + 9000 * SHADING).round().astype(np.uint16)
    light = (DARK + 1000 * SHADING).round().astype(np.uint16)
    result = calibrated(light, dark=np.float32(DARK / 4095), bias=DARK, flat=flat, master_white=4095)
    np.testing.assert_allclose(result, 1000, rtol=1e-3)


@pytest.mark.parametrize(
    ("of_light", "of_dark", "flips"),
    [
        ("TOP-DOWN", "BOTTOM-UP", True),
        ("BOTTOM-UP", "TOP-DOWN", True),
        ("BOTTOM-UP", "BOTTOM-UP", False),
        (None, "BOTTOM-UP", False),
        ("BOTTOM-UP", None, False),
    ],
)
def test_a_master_follows_the_row_order_of_the_light(save, of_light, of_dark, flips):
    light = save("light.fits", LIGHT, **({"ROWORDER": of_light} if of_light else {}))
    dark = save("dark.fits", DARK[::-1] if flips else DARK, **({"ROWORDER": of_dark} if of_dark else {}))
    assert (calibrated(light, dark=dark) == 1000).all()
    mcstream.master(dark, "master.zarr", combine="mean")
    assert (calibrated(light, dark="master.zarr", region="3:8,1:9") == 1000).all()


@pytest.mark.parametrize("side", [12, 16])
@pytest.mark.parametrize("frames", [(), (5,)])
def test_axes_turn_a_master_that_is_stored_the_same_way(side, frames):
    tifffile.imwrite("light.tif", LIGHT[:, :side])
    np.save("dark.npy", np.broadcast_to(DARK[:, :side], (*frames, 12, side)))
    result = calibrated("light.tif", dark="dark.npy", axes="XY")
    assert result.shape == (side, 12) and (result == 1000).all()


def test_a_dark_that_was_only_renamed_resumes_and_a_changed_one_does_not(tmp_path):
    np.save("light.npy", LIGHT)
    np.save("dark.npy", DARK)
    options = {"pattern": "RGGB", "method": "none", "resume": True}
    mcstream.run("light.npy", "out.zarr", dark="dark.npy", **options)
    (tmp_path / "dark.npy").rename("moved.npy")
    assert mcstream.run("light.npy", "out.zarr", dark="moved.npy", **options).parts_done == 0
    np.save("moved.npy", DARK + 1)
    with pytest.raises(mcstream.OutputError, match="dark"):
        mcstream.run("light.npy", "out.zarr", dark="moved.npy", **options)


def test_a_flat_keeps_its_bias_only_with_a_warning(save, caplog):
    light = save("light.fits", (DARK + 1000 * SHADING).round().astype(np.uint16))
    flat = (DARK + 2000 * SHADING).round().astype(np.uint16)
    assert np.ptp(calibrated(light, dark=DARK, flat=flat)) > 100 and "--flat-dark" in caplog.text
    caplog.clear()
    for options in (
        {"bias": DARK, "flat": flat},
        {"dark": DARK, "flat": flat, "flat_dark": DARK},
        {"bias": np.float32(DARK / 65535), "flat": flat},
        {"bias": DARK, "flat": np.float32(flat / 65535)},
        {"bias": DARK, "flat": SHADING},
        {"bias": DARK, "flat": save("flat.fits", 2000 * SHADING, CALSTAT="B")},
    ):
        np.testing.assert_allclose(calibrated(light, **options), 1000, rtol=2e-3)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("card", "near", "far", "word"),
    [
        ("EXPTIME", 60.01, 30, "exposure"),
        ("GAIN", 60, 120, "gain"),
        ("OFFSET", 60, 10, "offset"),
        ("XBINNING", 60, 2, "binning"),
        ("CCD_TEMP", 60.4, 50, "temperature"),
    ],
)
def test_a_dark_that_was_taken_otherwise_is_warned_of(save, caplog, card, near, far, word):
    save("lights/1.fits", LIGHT, **{card: 60})
    save("lights/2.fits", LIGHT, **{card: near})
    calibrated("lights", dark=save("dark.fits", DARK, **{card: 60}))
    assert "WARNING" not in caplog.text
    save("lights/3.fits", LIGHT, **{card: far})
    calibrated("lights", dark="dark.fits")
    assert f"the {word} of the dark" in caplog.text and "1 of 3 frames" in caplog.text


def test_the_dark_is_scaled_for_each_frame(save, caplog):
    current = np.random.default_rng(1).integers(0, 9, SHAPE).astype(np.uint16)
    for number, seconds in enumerate((10, 20, 30)):
        save(f"lights/{number}.fits", LIGHT + seconds * current, EXPTIME=seconds)
    dark = save("dark.fits", DARK + 60 * current, EXPTIME=60)
    for frames in (None, "1:3"):
        np.testing.assert_allclose(calibrated("lights", dark=dark, bias=DARK, scale_dark=True, frames=frames), 1000)
    assert "WARNING" not in caplog.text
    with pytest.raises(mcstream.UsageError, match="--bias"):
        calibrated("lights", dark=dark, scale_dark=True)
    with pytest.raises(mcstream.InputError, match="states no exposure"):
        calibrated(LIGHT, dark=dark, bias=DARK, scale_dark=True)
    mcstream.run("lights", "%d.fits", pattern="RGGB", method="bilinear", dark=dark, bias=DARK, scale_dark=True)
    assert [fits.getval(f"{number}.fits", "EXPTIME") for number in range(3)] == [10, 20, 30]


@pytest.mark.parametrize(
    "option", [{"flat_dark": DARK}, {"scale_dark": True}, {"master_white": 9}, {"combine": "median"}]
)
def test_an_option_that_would_do_nothing_is_refused(option):
    with pytest.raises(mcstream.UsageError, match="applies to a"):
        calibrated(LIGHT, **option)
