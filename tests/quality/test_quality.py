"""The scores, `evaluate`, `demo`, and the floors on Kodak and McMaster."""

import json

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr

from mcstream import MC, demosaic
from mcstream.pipeline.methods import choose
from mcstream.quality import sensor
from mcstream.quality.poster import poster
from mcstream.quality.scores import compare, cpsnr, restored

PICTURE = (poster(slice(280, 430), slice(280, 460)) >> 4).astype(np.uint8)


def test_cpsnr_drops_the_border():
    result = np.full((40, 40, 3), 255, np.uint8)
    result[10:-10, 10:-10] = 0, 0, 3
    assert cpsnr(result, np.zeros_like(result)) == pytest.approx(10 * np.log10(255**2 / 3))


def test_scielab_of_flat_colours_is_their_cielab_difference():
    red, white = (np.full((40, 40, 3), colour, np.uint8) for colour in ((255, 0, 0), 255))
    assert compare(red, white).scielab == pytest.approx(np.linalg.norm([100 - 53.24, 80.09, 67.20]), rel=2e-3)
    assert compare(red, red) == (np.inf, 0)


def test_scielab_forgives_colour_errors_too_fine_to_see():
    grey = np.full((60, 60, 3), 128.0)
    checks = np.where(np.indices((60, 60)).sum(axis=0) % 2, 1, -1)[..., None]
    assert compare(grey + checks * [0, 0, 12], grey).scielab < compare(grey + np.array([0, 0, 12]), grey).scielab / 5


@pytest.fixture(scope="module")
def mean_cpsnr(shared):
    sets = [[imagecodecs.imread(file) for file in (shared / name).iterdir()] for name in ("kodak", "mcmaster")]
    return lambda method: np.array([np.mean([cpsnr(restored(p, method), p) for p in each]) for each in sets])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tone", "floors"),
    [
        ("gbtf", "display", (40.3, 33.8)),
        ("mc-paper", None, (40.2, 33.7)),
        ("mc", "display", (40.1, 35.2)),
        ("mc", None, (39.8, 35.9)),
    ],
)
def test_floors_on_kodak_and_mcmaster(mean_cpsnr, method, tone, floors):
    assert (mean_cpsnr(choose(method, tone=tone)) >= floors).all()


@pytest.mark.slow
def test_the_variational_stage_adds_a_quarter_decibel_on_mcmaster(mean_cpsnr):
    assert mean_cpsnr(MC(tone="display"))[1] - mean_cpsnr(MC(tone="display", iterations=0))[1] >= 0.25


@pytest.mark.parametrize("iterations", [2, 5, 10, 30])
def test_more_iterations_do_little_harm(iterations):
    assert cpsnr(restored(PICTURE, MC(iterations=iterations)), PICTURE) > cpsnr(restored(PICTURE, MC()), PICTURE) - 0.5


def test_evaluate(cli, tmp_path):
    imagecodecs.imwrite(tmp_path / "[a].png", PICTURE)
    tifffile.imwrite(tmp_path / "b.tif", PICTURE.astype(np.uint16) * 257)
    (tmp_path / "notes.txt").write_text("no picture")
    scores = json.loads(cli("evaluate", tmp_path, "--methods", "bilinear,mc", "--json").stdout)["methods"]
    eight, sixteen = scores["mc"]["images"].values()
    assert eight["cpsnr"] == pytest.approx(cpsnr(restored(PICTURE, "mc"), PICTURE))
    assert sixteen["cpsnr"] == pytest.approx(eight["cpsnr"], abs=0.1)
    assert scores["mc"]["scielab"] < scores["bilinear"]["scielab"]
    assert f"{eight['cpsnr']:.2f}" in cli("evaluate", tmp_path / "[a].png", "--method", "mc").stdout


def test_evaluate_by_the_sensor_protocol(cli, tmp_path):
    truth = sensor.sensed(PICTURE)
    imagecodecs.imwrite(tmp_path / "counts.png", truth)
    imagecodecs.imwrite(tmp_path / "srgb.png", PICTURE)
    scores = json.loads(cli("evaluate", tmp_path, "--sensor", "--method", "mc", "--json").stdout)["methods"]["mc"]
    counts, srgb = scores["images"].values()
    assert counts == srgb
    assert scores["cpsnr"] == pytest.approx(sensor.picture_cpsnr(demosaic, truth), abs=1e-3)
    assert scores["noisy_cpsnr"] == pytest.approx(sensor.picture_cpsnr(demosaic, truth, noisy=True), abs=1e-3)
    table = cli("evaluate", tmp_path / "counts.png", "--sensor", "--tone", "display").stdout
    assert "NOISY" in table and "gbtf" in table and f"{scores['cpsnr']:.2f}" not in table


def test_evaluate_refuses_what_is_no_truth(cli, tmp_path):
    imagecodecs.imwrite(tmp_path / "grey.png", PICTURE[..., 0].copy())
    for name in "grey.png", "absent.png":
        result = cli("evaluate", tmp_path / name, "--method", "bilinear")
        assert result.exit_code and name in result.stderr


@pytest.mark.slow
def test_the_demo_can_be_run_twice(cli, tmp_path):
    first, second = (json.loads(cli("demo", tmp_path, "--megapixels", 2, "--json").stdout) for _ in range(2))
    assert first["cpsnr"] == second["cpsnr"] > 30
    mosaic = zarr.open_array(tmp_path / "mosaic.zarr")
    assert np.array_equal(zarr.open_array(tmp_path / "rgb.zarr"), demosaic(mosaic[:], "RGGB"))
    assert imagecodecs.imread(tmp_path / "comparison.png").std() > 20


def test_the_demo_replaces_only_its_own_files(cli, tmp_path):
    (tmp_path / "comparison.png").write_text("mine")
    assert cli("demo", tmp_path).exit_code == 1
    assert (tmp_path / "comparison.png").read_text() == "mine"
