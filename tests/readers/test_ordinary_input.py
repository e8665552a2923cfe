"""Ordinary files that were once read wrongly, or without a word."""

import ast
import bz2
import io
import struct
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from sensor_files import picture, raw_bytes, samples, scene, ser_bytes, write_fits

import mcstream
from mcstream.model.pattern_check import need_pattern
from mcstream.options import Options
from mcstream.readers import open_source, read_frames
from mcstream.record.format_1 import in_format_1

STACK = scene((5,))
FAST = {"pattern": "RGGB", "method": "bilinear"}


@pytest.mark.parametrize("cards", [{"BZERO": 32768}, {"BSCALE": 2}, {"BLANK": 489}])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_fits_extension_has_its_own_scaling(tmp_path, cards, dtype):
    primary, stored = fits.PrimaryHDU(np.zeros((2, 2), "i2")), np.full((4, 4), 489, dtype)
    primary.header.update(cards)
    fits.HDUList([primary, fits.ImageHDU(stored)]).writeto(path := tmp_path / "in.fits")
    source = mcstream.open(path, dataset=1)
    assert_array_equal(source.read(), stored, strict=True)
    assert source.fixes == ("scaling",) and next(iter(cards)) not in source.header["fits"]


def test_fits_under_bzip2(tmp_path):
    plain = write_fits(tmp_path / "in.fits", scene(), BAYERPAT="RGGB")
    (path := tmp_path / "in.fits.bz2").write_bytes(bz2.compress(plain.read_bytes()))
    assert_array_equal(samples(path), scene(), strict=True)
    assert mcstream.open(path).pattern == "RGGB"


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_a_png_of_few_bits_keeps_its_values(tmp_path, depth):
    stored = (scene(height=6, width=8) % 2**depth).astype("u1")
    rows = np.packbits(np.unpackbits(stored[..., None], -1)[..., -depth:].reshape(6, -1), -1)
    chunks = {
        b"IHDR": struct.pack(">2I5B", 8, 6, depth, 0, 0, 0, 0),
        b"IDAT": zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes()),
        b"IEND": b"",
    }
    body = (len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4) for kind, data in chunks.items())
    (path := tmp_path / "in.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(body))
    source = mcstream.open(path)
    assert_array_equal(source.read(), stored, strict=True)
    assert (source.white_level, source.fixes) == (2**depth - 1, ("depth",))


def order_of(folder, names):
    for number, name in enumerate(names):
        np.save(folder / f"{name}.npy", np.full((2, 2), number, "u1"))
    return (source := mcstream.open(folder)).read()[:, 0, 0].tolist(), source.fixes


@pytest.mark.parametrize(
    "names",
    [
        "7.05 7.1 7.15",
        "f7 f7.05 f7.5 f10",
        "t0.25s t0.5s t0.75s t1.0s",
        "z_-10 z_-5 z_0 z_5",
        "z_-15 z_-10 z_-5",
        "z-10 z-5 z0 z+5",
        "z--10 z--5 z-0 z-5",
        "z_-1.5 z_-1.25 z_-0.5 z_0.0 z_2.0",
        "t1_z-2 t1_z1 t2_z-2 t2_z-1 t2_z1",
    ],
)
def test_decimals_and_signs_are_numbers(tmp_path, caplog, names):
    assert order_of(tmp_path, names.split()) == (list(range(len(names.split()))), ("order",))
    assert not caplog.text


@pytest.mark.parametrize(
    "names",
    [
        "1.9 1.10 1.11 2.1",
        "1.01 1.99 1.100",
        "cam-1 cam-2 cam-10",
        "2024-01-09 2024-01-10 2024-02-01",
        "2024.1.9 2024.1.15 2024.2.1",
        "Jan-05_12.30.05 Jan-05_12.30.10 Jan-06_01.00.00",
        "L_60.0s_-10.0C_0001 L_60.0s_-10.0C_0002",
    ],
)
def test_counters_and_dates_stay_in_natural_order(tmp_path, caplog, names):
    assert order_of(tmp_path, names.split()) == (list(range(len(names.split()))), ())
    assert not caplog.text


@pytest.mark.parametrize("names", ["1.5 1.25", "z_-1 z_-2 z_-3"])
def test_an_order_that_nothing_decides_draws_a_warning(tmp_path, caplog, names):
    assert order_of(tmp_path, names.split()) == (list(range(len(names.split()))), ())
    assert "read as counters" in caplog.text


@pytest.mark.parametrize("ending", ["npy", "tif"])
def test_results_among_frames_are_no_frames(tmp_path, ending):
    for number in range(2):
        (np.save if ending == "npy" else tifffile.imwrite)(tmp_path / f"f{number}.{ending}", STACK[number])
    for name in ("a", "f0_rgb", "z"):
        mcstream.run(STACK[0], tmp_path / f"{name}.npy", **FAST)
    assert_array_equal(samples(tmp_path), STACK[:2])


def test_a_list_is_a_sequence_in_its_own_order(tmp_path):
    paths = [write_fits(tmp_path / f"{n}.fits", STACK[n], EXPTIME=10 * n) for n in (2, 0, 1)]
    source = mcstream.open(paths, frames="1:")
    assert_array_equal(source.read(), STACK[:2])
    headers = [fits.Header.fromstring(header["fits"]) for header in (source.header, *source.metadata.frame_headers)]
    assert [header["EXPTIME"] for header in headers] == [0, 0, 10]
    mcstream.run(paths, tmp_path / "out.npy", **FAST)
    assert_array_equal(np.load(tmp_path / "out.npy"), mcstream.demosaic(STACK[[2, 0, 1]], **FAST))
    assert open_source(paths, Options()).fingerprint != open_source(paths[::-1], Options()).fingerprint
    with pytest.raises(mcstream.InputError, match=r"out\.npy is already RGB"):
        mcstream.open([*paths, tmp_path / "out.npy"])


@pytest.mark.parametrize("packing", [None, "mipi", "pfnc"])
def test_frames_with_a_header_and_a_trailer(tmp_path, packing):
    data = b"".join(b"H" * 64 + raw_bytes(frame, 10, packing) + b"T" * 7 for frame in STACK)
    (path := tmp_path / "in.raw").write_bytes(b"file" + data)
    raw = {"width": 90, "height": 66, "bits": 10, "packing": packing, "offset": 4}
    framed = {**raw, "frame_header": 64, "frame_trailer": 7}
    assert_array_equal(samples(path, region="3:,5:", **framed), STACK[:, 3:, 5:])
    assert_array_equal(list(read_frames(io.BytesIO(path.read_bytes()), Options(**framed))), STACK)
    with pytest.raises(mcstream.InputError, match="--frame-header 71 or --frame-trailer 71") as refusal:
        mcstream.open(path, **raw)
    assert "--offset 3" not in str(refusal.value)


def test_the_fingerprint_covers_what_decides_the_samples(tmp_path):
    def fingerprint(input, **options):
        return open_source(input, Options(**options)).fingerprint

    np.save(cube := tmp_path / "in.npy", scene((6,), 6, 6))
    turned = [fingerprint(cube, axes=axes) for axes in ("TXY", "YXT", "YTX")]
    assert len({fingerprint(cube), *turned}) == 4
    assert {fingerprint(cube, axes="ZYX"), *map(in_format_1, turned)} == {fingerprint(cube)}
    with h5py.File(path := tmp_path / "in.h5", "w") as root:
        root["a"], root["A"] = STACK[:2]
    assert fingerprint(path, dataset="a") != fingerprint(path, dataset="A")
    assert fingerprint(np.ma.masked_less(STACK, 100)) != fingerprint(np.ma.masked_less(STACK, 200))


def under(cell, rgb):
    side = int(len(cell) ** 0.5)
    channels = np.reshape(["RGB".index(letter) for letter in cell], (side, side))
    y, x = np.indices(rgb.shape[:2])
    return rgb[y, x, channels[y % side, x % side]]


@pytest.mark.parametrize(
    ("cell", "words"),
    [("GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG", "an X-Trans"), ("RRGGRRGGGGBBGGBB", "a quad Bayer"), ("G", "no colour")],
)
def test_pixels_that_are_no_bayer_mosaic(tmp_path, caplog, cell, words):
    need_pattern(mcstream.open(write_fits(tmp_path / "in.fits", under(cell, picture())[1:], BAYERPAT="GRBG")))
    assert len(caplog.records) == 1 and words in caplog.text


def test_noise_draws_a_warning_only_if_it_is_binned(tmp_path, caplog):
    rng = np.random.default_rng(0)
    dark = rng.normal(500, 5, (128, 128)) + rng.normal(0, 3, 128) + 4000 * (rng.random((128, 128)) < 0.001)
    assert need_pattern(mcstream.open(write_fits(tmp_path / "in.fits", dark, BAYERPAT="GRBG"))) == "GRBG"
    assert not caplog.text
    need_pattern(mcstream.open(write_fits(tmp_path / "binned.fits", dark, BAYERPAT="GRBG", XBINNING=2)))
    assert "no colour filter" in caplog.text


@pytest.mark.parametrize("lossless", [False, True])
def test_a_mosaic_in_lossy_jpeg(tmp_path, caplog, lossless):
    arguments = {"compression": "jpeg", "compressionargs": {"lossless": lossless}}
    tifffile.imwrite(tmp_path / "in.tif", (scene() // 4).astype("u1"), **arguments)
    mcstream.open(tmp_path / "in.tif")
    assert ("lossy JPEG" in caplog.text) != lossless


@pytest.mark.parametrize(
    ("factor", "options", "warns"), [(3, {}, True), (3, {"bits": 12}, False), (4, {}, False), (33, {}, False)]
)
def test_twelve_bits_in_a_ser_that_says_sixteen(tmp_path, caplog, factor, options, warns):
    (path := tmp_path / "in.ser").write_bytes(ser_bytes(STACK * np.uint16(factor)))
    mcstream.open(path, **options)
    assert ("--bits 12" in caplog.text) == warns


@pytest.mark.parametrize("ending", ["fits", "tif", "png", "npy", "zarr"])
def test_a_mosaic_that_mcstream_wrote_is_read_again(tmp_path, ending):
    levels = {"black_level": "1,2,3,4", "white_level": 1023}
    mcstream.run(STACK[0], path := tmp_path / f"a.{ending}", pattern="RGGB", method="none", region="1:,0:", **levels)
    source = mcstream.open(path)
    assert (source.pattern, source.black_level, source.white_level) == ("GBRG", (3, 4, 1, 2), 1023)
    assert_array_equal(source.read(), STACK[0, 1:])
    if ending != "zarr":
        assert_array_equal(samples(tmp_path), STACK[:1, 1:])
        write_fits(tmp_path / "light.fits", STACK[1])
        assert_array_equal(samples(tmp_path), STACK[1:2])


def test_an_npy_opens_though_another_thread_upsets_the_parser(tmp_path, monkeypatch):
    literal_eval = ast.literal_eval

    def fail_once(text):
        monkeypatch.setattr(ast, "literal_eval", literal_eval)
        raise SystemError("AST constructor recursion depth mismatch")

    np.save(tmp_path / "in.npy", STACK)
    monkeypatch.setattr(ast, "literal_eval", fail_once)
    assert_array_equal(samples(tmp_path / "in.npy"), STACK)
    assert ast.literal_eval is literal_eval
