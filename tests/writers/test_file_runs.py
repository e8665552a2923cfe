"""Single-file outputs from end to end, read back by other libraries."""

import json

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

import mcstream

READERS = {
    ".tif": tifffile.imread,
    ".ome.tif": tifffile.imread,
    ".fits": lambda path: np.moveaxis(fits.getdata(path, memmap=False), -3, -1),
    ".png": imagecodecs.imread,
    ".npy": np.load,
}
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.8, "CRVAL2": -5.4, "CRPIX1": 30.5, "CRPIX2": 20}
SKY |= {"CDELT1": -1e-3, "CDELT2": 1e-3}


def noise(*shape):
    return np.random.default_rng(0).integers(0, 4096, shape, np.uint16)


@pytest.fixture
def ran(cli):
    def run(*words):
        result = cli("run", *words)
        assert result.exit_code == 0, result.stderr
        return result

    return run


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("shape", [(2, 2), pytest.param((1203, 2111), marks=pytest.mark.slow)])
def test_a_file_holds_what_demosaic_gives(ran, tmp_path, suffix, shape):
    np.save(tmp_path / "in.npy", mosaic := noise(*shape))
    ran(tmp_path / "in.npy", output := tmp_path / f"out{suffix}", "--pattern", "GBRG", "--workers", 2)
    np.testing.assert_array_equal(READERS[suffix](output), mcstream.demosaic(mosaic, "GBRG"))
    assert {path.name for path in tmp_path.iterdir()} == {"in.npy", output.name}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.fits", "out.npy", "out_%d.fits"])
def test_the_blocks_of_a_part_are_joined_into_long_rows(tmp_path, name):
    mosaic, how = noise(1030, 8300), {"pattern": "RGGB", "method": "bilinear"}
    plan = mcstream.run(mosaic, tmp_path / name, workers=1, **how).plan
    assert plan["block"][-1] < plan["window"][-1]
    [output] = tmp_path.iterdir()
    assert np.array_equal(READERS[output.suffix](output), mcstream.demosaic(mosaic, **how))


@pytest.mark.parametrize("suffix", READERS)
def test_numbered_frames_count_from_zero_within_frames_and_a_region(ran, tmp_path, suffix):
    np.save(tmp_path / "in.npy", mosaic := noise(5, 60, 70))
    flags = "--pattern", "RGGB", "--frames", "2:5", "--region", "3:50,5:41"
    ran(tmp_path / "in.npy", tmp_path / "out" / f"frame_%05d{suffix}", *flags)
    frames = sorted((tmp_path / "out").iterdir())
    assert [frame.name for frame in frames] == [f"frame_0000{index}{suffix}" for index in range(3)]
    expected = mcstream.demosaic(mosaic, "RGGB")[2:5, 3:50, 5:41]
    np.testing.assert_array_equal([READERS[suffix](frame) for frame in frames], expected)


@pytest.mark.slow
def test_processes_write_the_same_file_as_threads(tmp_path):
    np.save(tmp_path / "in.npy", noise(700, 900))
    np.save(tmp_path / "flat.npy", 9000 + noise(2, 700, 900))
    options = {"pattern": "RGGB", "flat": tmp_path / "flat.npy", "chunks": 128, "workers": 1}
    for scheduler in ("threads", "processes"):
        mcstream.run(tmp_path / "in.npy", tmp_path / f"{scheduler}.ome.tif", scheduler=scheduler, **options)
    for level in range(4):
        images = (tifffile.imread(tmp_path / f"{name}.ome.tif", level=level) for name in ("threads", "processes"))
        np.testing.assert_array_equal(*images)


def test_fits_keeps_the_header_the_row_order_and_the_sky_and_drops_the_mosaic(ran, tmp_path):
    bayer_cards = {"BAYERPAT": "RGGB", "XBAYROFF": 0, "YBAYROFF": 0}
    kept = {"ROWORDER": "BOTTOM-UP", "OBJECT": "M 42", "EXPTIME": 30.0, "DATE-OBS": "2025-01-02T03:04:05.600"}
    header = fits.Header({**bayer_cards, **kept, **SKY, "HISTORY": "captured"})
    fits.writeto(tmp_path / "in.fits", mosaic := noise(40, 60), header, checksum=True)
    ran(tmp_path / "in.fits", tmp_path / "out.fits", "--region", "3:30,10:60")
    with fits.open(tmp_path / "out.fits") as file:
        file.verify("exception")
        cube, made = file[0].data, file[0].header
        np.testing.assert_array_equal(cube, mcstream.demosaic(mosaic, "GBRG", channel_axis=0)[:, 3:30, 10:60])
    assert {key: made[key] for key in kept} == kept and list(made["HISTORY"]) == ["captured"]
    assert not {*bayer_cards, "CHECKSUM"} & set(made)
    before, after = (WCS(cards, naxis=2, fix=False) for cards in (header, made))
    np.testing.assert_allclose(after.pixel_to_world_values(0, 0), before.pixel_to_world_values(10, 3), rtol=1e-12)


def test_each_numbered_fits_frame_has_its_own_time(ran, tmp_path):
    dates = [f"2025-01-02T03:0{minute}:00" for minute in range(3)]
    (tmp_path / "in").mkdir()
    for index, date in enumerate(dates):
        fits.writeto(tmp_path / "in" / f"{index}.fits", noise(8, 8), fits.Header({"DATE-OBS": date}))
    ran(tmp_path / "in", tmp_path / "out_%d.fits", "--pattern", "RGGB")
    assert [fits.getval(tmp_path / f"out_{index}.fits", "DATE-OBS") for index in range(3)] == dates


def test_the_times_of_a_capture_reach_ome_tiff(ran, shared, tmp_path):
    ran(capture := shared / "sensors" / "jupiter-rggb.ser", tmp_path / "out.ome.tif")
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as file:
        assert file.series[0].axes == "TYXS"
        planes = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Plane"]
        np.testing.assert_array_equal(file.asarray(), mcstream.demosaic(mcstream.open(capture).mosaic, "RGGB"))
    assert [plane["DeltaT"] for plane in planes] == pytest.approx([0, 0.0034749], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("out.png", [], "one frame, not 2"),
        ("out_%d.png", ["--dtype", "float32"], "cannot hold float32"),
        ("out.fits", ["--compression", "zstd"], "no compression"),
        ("out.tif", ["--dark", ""], "--dark is empty"),
        ("in.npy", ["--overwrite"], "which this job reads"),
        ("dark.npy", ["--overwrite", "--dark", "dark.npy"], "which this job reads"),
    ],
)
def test_what_cannot_be_written_is_refused_by_a_dry_run(cli, tmp_path, monkeypatch, name, flags, message):
    monkeypatch.chdir(tmp_path)
    for input in ("in.npy", "dark.npy"):
        np.save(input, noise(2, 8, 8))
    result = cli("run", "in.npy", name, "--pattern", "RGGB", "--dry-run", *flags)
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize("name", [*(f"out{suffix}" for suffix in READERS), "out_%d.png"])
def test_a_finished_file_is_kept_unless_overwrite_is_given(cli, ran, tmp_path, name):
    np.save(tmp_path / "in.npy", noise(20, 30))
    job = tmp_path / "in.npy", tmp_path / name, "--pattern", "RGGB"
    ran(*job)
    assert "--overwrite" in cli("run", *job).stderr
    assert json.loads(ran(*job, "--resume", "--json").stdout)["parts_done"] == 0
    assert "white_balance was null" in cli("run", *job, "--resume", "--white-balance", "2,1,2").stderr
    assert json.loads(ran(*job, "--overwrite", "--json").stdout)["parts_done"] == 1


@pytest.mark.parametrize("name", ["out.ome.tif", "out.png", "out_%d.fits"])
def test_an_interrupted_run_leaves_nothing(tmp_path, name):
    def interrupt(done, total):
        assert all(path.name.startswith(".") for path in tmp_path.iterdir())
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mcstream.run(noise(64, 64), tmp_path / name, pattern="RGGB", progress=interrupt)
    assert not list(tmp_path.iterdir())
