"""`--dataset all`: every position of an acquisition in one OME-Zarr collection."""

import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from ome_zarr_models import v04, v05

import mcstream
from mcstream import kernels

HOW = {"pattern": "RGGB", "method": "bilinear", "dataset": "all", "workers": 1}
PLACES = {"A<1>": (0, 0), "A2": (0, 90), "B1": (-40, 0)}  # micrometres
TILES = [np.random.default_rng(n).integers(0, 1000 * (n + 1), (20 + n, 30), np.uint16) for n in range(3)]


@pytest.fixture
def scan(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "scan.ome.tif") as file:
        for tile, (name, (y, x)) in zip(TILES, PLACES.items(), strict=True):
            plane = {"PositionY": [y], "PositionX": [x], "PositionYUnit": ["\u00b5m"], "PositionXUnit": ["\u00b5m"]}
            file.write(tile, metadata={"Name": name, "PhysicalSizeY": 2, "PhysicalSizeX": 3, "Plane": plane})
    return path


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.ome.zarr"


def ome(path):
    attributes = zarr.open_group(path, mode="r").attrs.asdict()
    return attributes.get("ome", attributes)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and ".mcstream" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files}


def stop_in_the_second_image(scan, output, **options):
    def stop(done, total):
        if done > TILES[0].size:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mcstream.run(scan, output, progress=stop, **HOW, **options)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_each_position_is_an_image_in_its_place(scan, output, zarr_format):
    report = mcstream.run(scan, output, zarr_format=zarr_format, **HOW)
    assert "3 images" in str(report) and report.pixels_done == sum(tile.size for tile in TILES)
    assert (ome(output)["bioformats2raw.layout"], ome(output / "OME")["series"]) == (3, ["0", "1", "2"])
    images = ElementTree.parse(output / "OME" / "METADATA.ome.xml").findall("{*}Image")
    assert [image.get("Name") for image in images] == list(PLACES)
    assert [images[2].find("{*}Pixels").get(key) for key in ("SizeY", "SizeC", "DimensionOrder")] == [
        "22",
        "3",
        "XYZCT",
    ]
    for number, (name, place) in enumerate(PLACES.items()):
        (v05 if zarr_format == 3 else v04).Image.from_zarr(group := zarr.open_group(output / str(number), mode="r"))
        assert_array_equal(group["0"], mcstream.demosaic(TILES[number], "RGGB", method="bilinear", channel_axis=0))
        [image] = (stated := ome(output / str(number)))["multiscales"]
        scale, translation = image["datasets"][0]["coordinateTransformations"]
        assert (image["name"], scale["scale"], translation["translation"]) == (name, [1, 2, 3], [0, *place])
        assert stated["omero"]["channels"][0]["window"]["end"] == pytest.approx(3000, rel=0.02)


def test_an_automatic_white_balance_is_the_same_for_all(scan, output):
    mcstream.run(scan, output, white_balance="auto", **HOW)
    gains = {tuple(zarr.open_group(output / name, mode="r").attrs["mcstream"]["white_balance"]) for name in "012"}
    assert len(gains) == 1 and mcstream.run(scan, output, white_balance="auto", resume=True, **HOW).parts_done == 0


def test_it_opens_only_when_complete_and_resumes(cli, scan, output, tmp_path):
    stop_in_the_second_image(scan, output, zarr_format=2)
    with pytest.raises(FileNotFoundError):
        zarr.open(output, mode="r")
    said = json.loads(cli("info", output, "--json").stdout)
    assert not said["finished"] and 0 < said["parts_done"] < said["parts"]
    assert "unfinished" in cli("verify", output).output
    with pytest.raises(mcstream.OutputError, match="give --resume"):
        mcstream.run(scan, output, **HOW)
    with pytest.raises(mcstream.OutputError, match="cannot resume"):
        mcstream.run(scan, output, resume=True, dtype="float32", **HOW)
    report = mcstream.run(scan, output, resume=True, **HOW)
    mcstream.run(scan, tmp_path / "clean.ome.zarr", zarr_format=2, **HOW)
    assert 0 < report.parts_done < report.parts and contents(output) == contents(tmp_path / "clean.ome.zarr")
    assert cli("verify", output).exit_code == 0 and json.loads(cli("info", output, "--json").stdout)["finished"]


def test_other_kernels_remake_the_finished_images_only_of_an_unfinished_one(cli, scan, output, tmp_path, monkeypatch):
    stop_in_the_second_image(scan, output)
    monkeypatch.setattr(kernels, "REVISION", kernels.REVISION + 1)
    report = mcstream.run(scan, output, resume=True, **HOW)
    mcstream.run(scan, tmp_path / "clean.ome.zarr", **HOW)
    assert report.parts_done == report.parts
    assert contents(output) == contents(tmp_path / "clean.ome.zarr")
    assert cli("verify", output).exit_code == 0

    monkeypatch.setattr(kernels, "REVISION", kernels.REVISION + 1)
    assert mcstream.run(scan, output, resume=True, **HOW).parts_done == 0


def test_damage_is_found_and_repaired(cli, scan, output):
    mcstream.run(scan, output, **HOW)
    clean = contents(output)
    (output / "1/0/c/0/0/0").write_bytes(b"damaged")
    shutil.rmtree(output / "2")
    said = json.loads(cli("verify", output, "--json").stdout)
    assert (said["ok"], said["damaged"], said["parts_missing"]) == (False, ["1/0/c/0/0/0"], 1)
    assert mcstream.run(scan, output, resume=True, **HOW).parts_done == 2 and contents(output) == clean


def test_an_image_and_a_collection_replace_each_other_only_when_told(scan, output, tmp_path):
    one = {**HOW, "dataset": 0}
    mcstream.run(scan, output, **one)
    image = contents(output)
    with pytest.raises(mcstream.OutputError, match="--overwrite"):
        mcstream.run(scan, output, resume=True, **HOW)
    assert mcstream.run(scan, output, overwrite=True, dry_run=True, **HOW).plan["images"] == 3
    assert contents(output) == image
    stop_in_the_second_image(scan, output, overwrite=True)
    assert {path.name for path in output.iterdir()} == {"0", "1", "OME"}
    with pytest.raises(mcstream.OutputError, match="--overwrite"):
        mcstream.run(scan, output, resume=True, **one)
    mcstream.run(scan, output, overwrite=True, **one)
    assert contents(output) == image


def test_a_collection_never_replaces_its_input(output):
    group = zarr.open_group(output, mode="w")
    group["a"], group["b"] = TILES[:2]
    before = contents(output)
    with pytest.raises(mcstream.UsageError, match="which this job reads"):
        mcstream.run(output, output, overwrite=True, **HOW)
    assert contents(output) == before


def test_only_ome_zarr_holds_a_collection(scan, tmp_path):
    with pytest.raises(mcstream.UsageError, match=r"must end in \.ome\.zarr"):
        mcstream.run(scan, tmp_path / "out.tif", **HOW)


def test_an_array_that_is_named_all_is_still_picked(tmp_path):
    np.savez(tmp_path / "in.npz", all=TILES[0], other=TILES[1])
    assert mcstream.run(tmp_path / "in.npz", tmp_path / "out.npy", **HOW).shape == (20, 30, 3)
