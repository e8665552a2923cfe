"""Patterns, levels, axes and times, as each format states them."""

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from sensor_files import (
    pgm_bytes,
    rationals,
    samples,
    scene,
    ser_bytes,
    write_dng,
    write_fits,
    write_micro_manager,
    write_ome_zarr,
)

import mcstream

TICKS = [638714186360635742 + 10**5 * frame for frame in range(5)]


@pytest.mark.parametrize("preview", [False, True])
def test_dng_with_an_odd_active_area(tmp_path, preview):
    matrices = np.arange(9) / 10 - 0.3, np.arange(9) / 20 - 0.1
    tags = [
        (50829, "I", 4, (3, 5, 69, 95)),
        (50713, "H", 2, (2, 2)),
        rationals(50714, [10, 20.5, 30, 40]),
        (50717, "H", 1, 1000),
        rationals(50728, [0.25, 0.5, 0.4]),
        rationals(50721, matrices[0], "2i"),
        rationals(50722, matrices[1], "2i"),
        (50778, "H", 1, 21),
        (50779, "H", 1, 17),
    ]
    path = write_dng(tmp_path / "in.dng", np.pad(scene(), ((3, 2), (5, 4))), "GRBG", tags, preview)
    source = mcstream.open(path)
    np.testing.assert_array_equal(source.pixels[:, :], scene())
    assert (source.pattern, source.black_level, source.white_level) == ("GRBG", (10, 20.5, 30, 40), 1000)
    assert source.white_balance == pytest.approx((2, 1, 1.25))
    np.testing.assert_allclose(np.ravel(source.color_matrix), matrices[0], atol=1e-9)
    part = mcstream.open(path, region="1:9,3:9")
    assert (part.pattern, part.black_level) == ("GBRG", (40, 30, 20.5, 10))


def test_dng_values_past_the_table_take_its_last_entry(tmp_path):
    table = np.arange(600) * 100
    path = write_dng(tmp_path / "in.dng", scene(), tags=[(50712, "H", 600, table.tolist())])
    np.testing.assert_array_equal(samples(path), table[np.minimum(scene(), 599)])


def test_dng_black_by_rows_and_columns(tmp_path):
    tags = [(50714, "H", 1, 100), rationals(50715, [1, 3] * 45, "2i"), rationals(50716, [-5, 5] * 33, "2i")]
    assert mcstream.open(write_dng(tmp_path / "in.dng", scene(), tags=tags)).black_level == (96, 98, 106, 108)


def test_dng_fields_of_unequal_size(tmp_path):
    mosaic = scene(height=65)
    stored = np.concatenate([mosaic[field::3] for field in range(3)])
    path = write_dng(tmp_path / "in.dng", stored, tags=[(50975, "H", 1, 3)])
    np.testing.assert_array_equal(samples(path), mosaic)
    np.testing.assert_array_equal(samples(path, region="5:7,1:9"), mosaic[5:7, 1:9])


@pytest.mark.parametrize(
    ("height", "cards", "pattern"),
    [
        (66, {}, "RGGB"),
        (66, {"ROWORDER": "TOP-DOWN"}, "RGGB"),
        (66, {"ROWORDER": "BOTTOM-UP"}, "GBRG"),
        (65, {"ROWORDER": "BOTTOM-UP"}, "RGGB"),
        (66, {"ROWORDER": "BOTTOM-UP", "YBAYROFF": 1}, "RGGB"),
        (66, {"XBAYROFF": 1}, "GRBG"),
        (66, {"XBAYROFF": 3.0, "YBAYROFF": -1}, "BGGR"),
        (66, {"XBAYROFF": 2}, "RGGB"),
        (66, {"BAYERPAT": "bggr"}, "BGGR"),
        (66, {"BAYERPAT": "NONE"}, None),
        (66, {"BAYERPAT": "INVALID"}, None),
    ],
)
@pytest.mark.parametrize("tiles", [None, {}])
def test_fits_pattern(tmp_path, height, cards, pattern, tiles):
    source = mcstream.open(
        write_fits(tmp_path / "in.fits", scene(height=height), tiles, **{"BAYERPAT": "RGGB", **cards})
    )
    assert source.pattern == pattern
    np.testing.assert_array_equal(source.pixels[:, :], scene(height=height))


@pytest.mark.parametrize("tiles", [None, {}])
@pytest.mark.parametrize(("factor", "zero", "blank"), [(1, 0, -9), (1, 32768, -9), (0.5, 100, -9), (2, 0, None)])
def test_fits_scale_and_blank(tmp_path, tiles, factor, zero, blank):
    stored = scene().astype("i2")
    stored[3, 4] = -9
    unit = fits.ImageHDU(stored) if tiles is None else fits.CompImageHDU(stored)
    unit.header.update(BSCALE=factor, BZERO=zero, **{"BLANK": blank} if blank else {})
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(path := tmp_path / "in.fits")
    expected = np.where(stored == blank, np.nan, stored * float(factor) + zero)
    np.testing.assert_array_equal(samples(path), expected.astype("f4"), strict=True)


def test_fits_extensions_are_chosen_by_name_or_number(tmp_path):
    units = [fits.PrimaryHDU(), fits.ImageHDU(scene(), name="SCI"), fits.ImageHDU(scene() // 2, name="ERR")]
    units[0].header["BAYERPAT"] = "GRBG"
    fits.HDUList(units).writeto(path := tmp_path / "in.fits")
    with pytest.raises(mcstream.UsageError, match=r"--dataset.*SCI.*ERR"):
        mcstream.open(path)
    assert mcstream.open(path, dataset="sci").pattern == "GRBG"
    np.testing.assert_array_equal(samples(path, dataset="2"), scene() // 2)


@pytest.mark.parametrize("count", [None, 0])
def test_ser_times_follow_their_frames(tmp_path, count):
    (path := tmp_path / "in.ser").write_bytes(ser_bytes(scene((5,)), count=count, ticks=TICKS, file_id=b"SharpCap"))
    assert mcstream.open(path, frames="3:").times == ("2025-01-02T12:43:56.0935742Z", "2025-01-02T12:43:56.1035742Z")
    np.testing.assert_array_equal(samples(path), scene((5,)))


def test_ser_of_a_crashed_capture(tmp_path, caplog):
    (path := tmp_path / "in.ser").write_bytes(ser_bytes(scene((5,)), count=0)[:-100])
    np.testing.assert_array_equal(samples(path), scene((5,))[:4])
    assert "4 whole" in caplog.text


def test_ser_that_follows_the_specification(tmp_path, caplog):
    data = bytearray(ser_bytes(scene((2,))))
    data[22] = 1
    (path := tmp_path / "in.ser").write_bytes(data)
    mcstream.open(path)
    assert "--byte-order" in caplog.text
    np.testing.assert_array_equal(samples(path, byte_order="little"), scene((2,)))


def test_pgm_white_is_its_maximum(tmp_path):
    (path := tmp_path / "in.pgm").write_bytes(pgm_bytes(scene(), 1000))
    assert mcstream.open(path).white_level == 1000


@pytest.mark.parametrize("first", [9, 10, 13, 32, 35])
def test_pgm_samples_that_look_like_header(tmp_path, first):
    (path := tmp_path / "in.pgm").write_bytes(pgm_bytes(mosaic := np.full((4, 6), first, "u1"), 255))
    np.testing.assert_array_equal(samples(path), mosaic)


def test_axes_and_pixel_sizes(tmp_path):
    deep = scene((2, 5))
    ome = {"axes": "ZTYX", "PhysicalSizeX": 250, "PhysicalSizeY": 0.25, "PhysicalSizeXUnit": "nm"}
    tifffile.imwrite(tmp_path / "in.ome.tif", deep, metadata=ome)
    tifffile.imwrite(tmp_path / "in.tif", deep, imagej=True, resolution=(4, 4), metadata={"axes": "TZYX", "unit": "um"})
    write_ome_zarr(tmp_path / "in.zarr", deep[:, None], "tczyx")
    for name, axes in {"in.ome.tif": "ztyx", "in.tif": "tzyx", "in.zarr": "tzyx"}.items():
        source = mcstream.open(tmp_path / name)
        assert (source.axes, source.pixel_size) == (tuple(axes), (0.25, 0.25))
    assert mcstream.open(tmp_path / "in.zarr", dataset="1").pixel_size == (0.5, 0.5)


def test_an_ome_tiff_in_several_files(tmp_path, caplog):
    """As Bio-Formats and Micro-Manager split a long series."""
    places = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="t{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(5)
    )
    for t, frame in enumerate(scene((5,))):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{t}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SignificantBits="10" '
            f'SizeX="90" SizeY="66" SizeC="1" SizeZ="1" SizeT="5"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
            f"{places}</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"t{t}.ome.tif", frame, description=description, metadata=None, byteorder=">")
    for path in (tmp_path, tmp_path / "t2.ome.tif"):
        np.testing.assert_array_equal(samples(path), scene((5,)))
        assert mcstream.open(path).white_level == 1023
    (tmp_path / "t3.ome.tif").unlink()
    with pytest.raises(mcstream.InputError, match="--frames 0:3"):
        mcstream.open(tmp_path / "t0.ome.tif")
    (tmp_path / "copy").mkdir()
    alone = (tmp_path / "t2.ome.tif").rename(tmp_path / "copy" / "t2.ome.tif")
    np.testing.assert_array_equal(samples(alone), scene((5,))[2])
    assert "not beside it" in caplog.text


def test_micro_manager(tmp_path):
    stack = scene((5,))
    write_micro_manager(tmp_path / "run_MMStack.ome.tif", stack[:3], 0, 5)
    np.testing.assert_array_equal(samples(tmp_path / "run_MMStack.ome.tif"), stack[:3])  # as if stopped early
    write_micro_manager(tmp_path / "run_MMStack_1.ome.tif", stack[3:], 3, 5)
    for path in (tmp_path, tmp_path / "run_MMStack_1.ome.tif"):
        source = mcstream.open(path)
        assert (source.format, source.axes, source.white_level) == ("Micro-Manager TIFF", ("t", "y", "x"), 1023)
        np.testing.assert_array_equal(samples(path), stack)


def test_a_plate_lists_its_images(tmp_path):
    path = tmp_path / "plate.ome.zarr"
    plate = zarr.open_group(
        path, mode="w", attributes={"ome": {"plate": {"wells": [{"path": "A/1"}, {"path": "B/2"}]}}}
    )
    for number, well in enumerate(("A/1", "B/2")):
        plate.create_group(well)
        write_ome_zarr(path / well / "0", scene()[None] + number, "cyx")
    with pytest.raises(mcstream.UsageError, match=r"--dataset.*A/1/0.*B/2/0"):
        mcstream.open(path)
    for found in (samples(path, dataset="B/2/0"), samples(path, dataset="B/2"), samples(path / "B/2/0")):
        np.testing.assert_array_equal(found, scene() + 1)


def test_the_attribute_bayer_pattern(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=scene(), attributes={"bayer_pattern": "grbg"})
    with h5py.File(tmp_path / "in.h5", "w") as root:
        root.create_dataset("a", data=scene()).attrs["bayer_pattern"] = np.bytes_("GRBG")
        root["b"] = scene()
    assert (
        mcstream.open(tmp_path / "in.zarr").pattern == mcstream.open(tmp_path / "in.h5", dataset="/a").pattern == "GRBG"
    )
    assert mcstream.open(tmp_path / "in.zarr", axes="XY").pattern == "GBRG"
    with pytest.raises(mcstream.UsageError, match=r"--dataset from: a \(66, 90\), b"):
        mcstream.open(tmp_path / "in.h5")
