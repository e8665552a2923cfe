"""The layouts that other programs need, how bright a result will look in them, and what resuming makes of them."""

import json

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import mcstream
from mcstream.writers.files import imagej

HOW = {"pattern": "RGGB", "method": "bilinear"}
LAYOUTS = [("out.tif", {"imagej": True}), ("out.tif", {"pyramid": True}), ("out.zarr", {"variable": "image"})]


def noise(*shape, dtype=np.uint16, most=4096):
    return np.random.default_rng(0).integers(0, most, shape).astype(dtype)


@pytest.mark.parametrize(("axes", "dtype"), [("YX", "uint8"), ("ZTYX", "uint16"), ("TZYX", "float32")])
def test_a_hyperstack_has_its_planes_in_the_order_of_imagej(tmp_path, axes, dtype):
    stack = noise(*(2, 5)[: len(axes) - 2], 21, 31, dtype=dtype, most=200)
    mcstream.run(stack, tmp_path / "out.tif", axes=axes, imagej=True, chunks=16, **HOW)
    stored = "TZCYX" if len(axes) > 2 else "CYX"
    expected = np.einsum(f"{axes}C->{stored}", mcstream.demosaic(stack, **HOW))
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["mode"]) == (stored, "composite")
        assert_array_equal(file.asarray(), expected, strict=True)
        assert_array_equal([page.asarray() for page in file.pages], expected.reshape(-1, 21, 31))


def test_a_hyperstack_past_4_gib_has_one_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(imagej, "CLASSIC_LIMIT", 1000)
    mcstream.run(stack := noise(2, 20, 30), tmp_path / "out.tif", imagej=True, **HOW)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert len(file.pages) == 1
        assert_array_equal(file.asarray(), mcstream.demosaic(stack, channel_axis=1, **HOW))


def test_a_hyperstack_shows_each_channel_of_the_input_in_three_colours(tmp_path):
    mcstream.run(stack := noise(2, 20, 30), tmp_path / "out.tif", axes="CYX", imagej=True, **HOW)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert [table[:, -1].argmax() for table in file.imagej_metadata["LUTs"]] == [0, 1, 2] * 2
        assert_array_equal(file.asarray().reshape(2, 3, 20, 30), mcstream.demosaic(stack, channel_axis=1, **HOW))


def test_a_pyramid_has_its_levels_as_pages(tmp_path):
    for name, options in (("pages.tif", {"pyramid": True}), ("inner.ome.tif", {})):
        mcstream.run(noise(70, 100), tmp_path / name, chunks=32, **options, **HOW)
    with tifffile.TiffFile(tmp_path / "pages.tif") as file:
        assert [page.is_reduced for page in file.pages] == [False, True, True] and len(file.series) == 1
        for level, page in enumerate(file.pages):
            assert_array_equal(page.asarray(), tifffile.imread(tmp_path / "inner.ome.tif", level=level))


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif"])
@pytest.mark.parametrize("shape", [(540, 720), (1000, 1000), (40, 40)])
def test_an_8_bit_tile_is_whole_kib_as_libtiff_needs(tmp_path, name, shape):
    mcstream.run(np.zeros(shape, np.uint8), tmp_path / name, **HOW)
    with tifffile.TiffFile(tmp_path / name) as file:
        assert not any(size % 1024 for size in file.pages.first.databytecounts)


def test_tiles_that_libtiff_refuses_draw_a_warning(tmp_path, caplog):
    mcstream.run(noise(64, 64, dtype=np.uint8), tmp_path / "out.tif", chunks=48, **HOW)
    assert "multiple of 32" in caplog.text


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("o.ome.tif", {"imagej": True}, "--imagej applies only to .tif"),
        ("o.zarr", {"pyramid": True}, "--pyramid applies only to .tif"),
        ("o.ome.zarr", {"variable": "image"}, "--variable applies only to .zarr"),
        ("o.tif", {"imagej": True, "pyramid": True}, "give only one"),
        ("o.tif", {"imagej": True, "compression": "zstd"}, "no compression"),
        ("o.tif", {"imagej": True, "dtype": "float64"}, "cannot hold float64"),
        ("o.tif", {"pyramid": True}, "one frame, not 2"),
        *(("o.zarr", {"variable": name}, "plain name") for name in ("", "../up", "x", "channel", "zarr.json")),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(tmp_path, name, options, message):
    with pytest.raises(mcstream.UsageError, match=message):
        mcstream.run(noise(2, 8, 8), tmp_path / name, **options, **HOW)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "layout"), LAYOUTS)
@pytest.mark.parametrize("plain_first", [True, False])
def test_an_output_in_another_layout_is_not_finished(cli, tmp_path, name, layout, plain_first):
    job = noise(20, 30), tmp_path / name
    first, second = ({}, layout) if plain_first else (layout, {})
    mcstream.run(*job, **first, **HOW)
    assert mcstream.run(*job, resume=True, **first, **HOW).parts_done == 0
    with pytest.raises(mcstream.OutputError, match=next(iter(layout))):
        mcstream.run(*job, resume=True, **second, **HOW)
    report = mcstream.run(*job, resume=True, overwrite=True, **second, **HOW)
    assert report.parts_done == 1 and cli("verify", job[1]).exit_code == 0
    assert json.loads(cli("info", job[1], "--json").stdout)["record"] == report.record


@pytest.mark.parametrize(
    ("options", "end"),
    [({}, 4095), ({"white_level": 9000}, 9000), ({"white_balance": "3,1,1"}, 12285), ({"region": "0:32,:"}, 1023)],
)
def test_the_display_window_is_stated_or_probed(tmp_path, caplog, options, end):
    mosaic = noise(256, 256)
    mosaic[:32] //= 4
    mcstream.run(mosaic, tmp_path / "out.ome.zarr", **options, **HOW)
    window = zarr.open_group(tmp_path / "out.ome.zarr").attrs["ome"]["omero"]["channels"][0]["window"]
    assert (window["start"], window["end"]) == (0, pytest.approx(end, rel=0.02))
    mcstream.run(mosaic, tmp_path / "out.tif", imagej=True, **options, **HOW)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.imagej_metadata["Ranges"] == (0, window["end"]) * 3
    assert "nearly black" not in caplog.text


@pytest.mark.parametrize(
    ("name", "options", "way"),
    [
        ("o.png", {}, "--color srgb --white-level 4095"),
        ("o_%d.tif", {"white_level": 4095}, "add --color srgb"),
        ("o.ome.zarr", {"white_level": 65535}, "a lower --white-level"),
        ("o.png", {"color": "srgb", "white_level": 4095}, None),
        ("o.tif", {"color": "linear", "white_level": 4095}, None),
        ("o.fits", {}, None),
        ("o.zarr", {}, None),
    ],
)
def test_a_result_that_will_look_black_names_the_way_out(tmp_path, caplog, name, options, way):
    mcstream.run(noise(64, 64), tmp_path / name, **options, **HOW)
    notices = [message for message in caplog.messages if "nearly black" in message]
    assert [way in notice for notice in notices] == ([True] if way else [])
