"""One scene, saved in every format and variant, gives the same samples and the same RGB."""

import gzip
import pickle
import shutil

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from astropy.io import fits
from PIL import Image
from PIL.PngImagePlugin import PngInfo
from sensor_files import (
    cfa_tags,
    pack,
    pgm_bytes,
    raw_bytes,
    scene,
    ser_bytes,
    write_bare_tiff,
    write_dng,
    write_fits,
    write_ome_zarr,
)

import mcstream

ONE, STACK, DEEP = scene(), scene((5,)), scene((2, 3))
THREE, FOUR, BYTES = STACK[:3], STACK[:4], (ONE >> 2).astype("u1")
SIZE = {"width": 90, "height": 66}
VARIANTS = {}  # file name -> (the mosaic, what writes it, the options to read it)


def variant(name, mosaic, write, **options):
    VARIANTS[name] = mosaic, write, options


def tiff(name, mosaic=ONE, **writing):
    variant(name, mosaic, lambda path, m: tifffile.imwrite(path, m, **writing))


def as_bytes(name, mosaic, encode, **options):
    variant(name, mosaic, lambda path, m: path.write_bytes(encode(m)), **options)


def writer(name, mosaic=ONE, **options):
    return lambda write: variant(name, mosaic, write, **options)


def thrice(mosaic, axis=-1):
    return np.stack([mosaic] * 3, axis)


def opencv():
    return pytest.importorskip("cv2")


tiff("plain.tif")
tiff("strips.TIF", rowsperstrip=7)
tiff("tiles.tiff", tile=(16, 32))
tiff("big-endian.tif", byteorder=">", rowsperstrip=5)
tiff("big.btf", bigtiff=True, tile=(32, 32), byteorder=">", compression="zlib")
for codec in ("zlib", "lzw", "zstd", "lzma", "packbits", "png", "lerc"):
    tiff(f"{codec}.tif", compression=codec, rowsperstrip=16)
tiff("predictor.tif", compression="lzw", predictor=True, byteorder=">", tile=(32, 48))
tiff("jpeg2000.tif", compression="jpeg2000", compressionargs={"reversible": True}, tile=(48, 48))
tiff("jpegxl.tif", compression="jpegxl", compressionargs={"lossless": True})
tiff("ljpeg.tif", compression="jpeg", compressionargs={"lossless": True}, tile=(32, 32))
for kind in ("i2", "u4", "i4", "f2", "f8"):
    tiff(f"{kind}.tif", ONE.astype(kind))
tiff("float-predictor.tif", ONE.astype("f4"), compression="zlib", predictor=True)
tiff("cfa.tif", photometric="cfa", extratags=cfa_tags())
tiff("stack.tif", STACK)
tiff("stack-of-three.tif", THREE, photometric="rgb", planarconfig="separate")
tiff("stack-of-four.tif", FOUR, photometric="rgb", planarconfig="separate")
tiff("three-pages.tif", THREE, photometric="minisblack")
tiff("bare-pages.tif", STACK, metadata=None, compression="zlib")
tiff("one-directory.tif", STACK, truncate=True)
tiff("deep.tif", DEEP, photometric="minisblack")
tiff("deep-in-planes.tif", DEEP, photometric="rgb", planarconfig="separate")
tiff("volume.tif", STACK, tile=(2, 32, 32), volumetric=True, compression="zlib")
tiff("plain-volume.tif", STACK, tile=(2, 32, 32), volumetric=True)
tiff("leading-one.tif", STACK[:1])
tiff("imagej.tif", DEEP, imagej=True, metadata={"axes": "TZYX"})
tiff("imagej-channels.tif", THREE, imagej=True)
tiff("imagej-hyperstack.tif", DEEP, imagej=True, metadata={"axes": "TCYX"})
tiff("imagej-over-4-gb.tif", STACK, imagej=True, truncate=True, byteorder=">", metadata={"axes": "TYX"})
tiff("imagej-lut.tif", BYTES, imagej=True, colormap=np.outer([0, 257, 0], range(256)).astype("u2"))
tiff("grey-palette.tif", BYTES, colormap=np.outer([257] * 3, range(256)).astype("u2"))
tiff("stack.ome.tif", DEEP, photometric="minisblack", metadata={"axes": "TZYX"}, compression="lzw")
tiff("channels.ome.tif", DEEP, photometric="minisblack", metadata={"axes": "TCYX"})
variant("equal.tif", ONE, lambda path, m: tifffile.imwrite(path, thrice(m), photometric="rgb", rowsperstrip=9))
variant("equal-tiles.tif", STACK, lambda path, m: tifffile.imwrite(path, thrice(m), tile=(32, 32), compression="zlib"))
variant("equal-planes.tif", ONE, lambda p, m: tifffile.imwrite(p, thrice(m, 0), photometric="rgb", planarconfig=2))
tiff("two-planes.tif", STACK[:2], photometric="minisblack", planarconfig="separate")
variant("two-samples.tif", STACK[:2], lambda path, m: tifffile.imwrite(path, np.dstack(m), planarconfig="contig"))
tiff("turned.tif", extratags=[(274, "H", 1, 6)])
variant("last-one.tif", STACK, lambda path, m: tifffile.imwrite(path, m[..., None]))
variant("pillow.tif", ONE, lambda path, m: Image.fromarray(m).save(path, compression="tiff_lzw"))
variant("pillow-int.tif", ONE.astype("i4"), lambda path, m: Image.fromarray(m).save(path))
variant("pillow-alpha.tif", BYTES, lambda path, m: Image.fromarray(m).convert("LA").save(path))
variant("opencv.tif", ONE, lambda path, m: opencv().imwrite(str(path), m))
variant("opencv-pages.tif", THREE, lambda path, m: opencv().imwritemulti(str(path), list(m)))

for bits in (10, 12, 14):
    for order, ending in (("<", "le"), (">", "be")):

        @writer(f"{bits}-bits-{ending}.tif")
        def _(path, m, bits=bits, order=order):
            strips = [raw_bytes(m[top : top + 20], bits, "tiff") for top in range(0, len(m), 20)]
            write_bare_tiff(path, m, strips, [(258, "H", [bits]), (278, "I", [20])], order)


@writer("packed-deflate.tif")
def _(path, m):
    strip = imagecodecs.zlib_encode(raw_bytes(m, 10, "tiff"))
    write_bare_tiff(path, m, [strip], [(258, "H", [10]), (259, "H", [8])])


@writer("pillow-pages.tif", STACK)
def _(path, m):
    first, *rest = map(Image.fromarray, m)
    first.save(path, save_all=True, append_images=rest)


@writer("appended.tif", STACK)
def _(path, m):
    for frame in m:
        tifffile.imwrite(path, frame, append=True)


@writer("page-notes.tif", STACK)
def _(path, m):
    with tifffile.TiffWriter(path) as out:
        for number, frame in enumerate(m):
            out.write(frame, metadata=None, description=f"frame {number}")


@writer("with-thumbnail.tif")
def _(path, m):
    with tifffile.TiffWriter(path) as out:
        out.write(np.zeros((7, 9, 3), "u1"), subfiletype=1, metadata=None)
        out.write(m, metadata=None)


@writer("pyramid.ome.tif")
def _(path, m):
    with tifffile.TiffWriter(path) as out:
        out.write(m, subifds=1, tile=(32, 32))
        out.write(m[::2, ::2], subfiletype=1, tile=(32, 32))


@writer("series.ome.tif", STACK, dataset="second")
def _(path, m):
    with tifffile.TiffWriter(path) as out:
        out.write(m[0, :20], metadata={"Name": "first"})
        out.write(m, metadata={"Name": "second", "axes": "TYX"})


variant("plain.dng", ONE, write_dng)
variant("behind-a-preview.DNG", ONE, lambda path, m: write_dng(path, m, preview=True, byteorder=">"))
variant("float.dng", ONE.astype("f4"), lambda p, m: write_dng(p, m, compression="zlib", predictor=34894, tile=(32, 32)))
DNG = [(50706, "B", [1, 4, 0, 0]), (262, "H", [32803]), (33421, "H", [2, 2]), (33422, "B", [0, 1, 1, 2])]


@writer("adobe.dng")
def _(path, m):
    """Each tile is a lossless JPEG of half the width and two components."""
    padded = np.pad(m, ((0, 30), (0, 6)))
    tiles = (padded[y : y + 32, x : x + 32].reshape(32, 16, 2) for y in (0, 32, 64) for x in (0, 32, 64))
    coded = [imagecodecs.jpeg8_encode(tile.copy(), lossless=True, bitspersample=16) for tile in tiles]
    write_bare_tiff(path, m, coded, [*DNG, (259, "H", [7]), (322, "I", [32]), (323, "I", [32])])


@writer("picamera.dng")
def _(path, m):
    tags = [*DNG, (258, "H", [12]), (322, "I", [90]), (323, "I", [66])]
    write_bare_tiff(path, m, [raw_bytes(m, 12, "tiff")], tags, directory_first=True)


@writer("picamera-compressed.dng")
def _(path, m):
    """One lossless JPEG of twice the width and half the height."""
    coded = imagecodecs.ljpeg_encode(m.reshape(33, 180), bitspersample=12)
    write_bare_tiff(path, m, [coded], [*DNG, (258, "H", [12]), (259, "H", [7]), (322, "I", [90]), (323, "I", [66])])


@writer("ljpeg-strip.dng")
def _(path, m):
    coded = imagecodecs.jpeg8_encode(m.reshape(66, 45, 2), lossless=True, bitspersample=14)
    write_bare_tiff(path, m, [coded], [*DNG, (258, "H", [14]), (259, "H", [7])])


@writer("interleaved.dng")
def _(path, m):
    fields = np.block([[m[y::2, x::2] for x in (0, 1)] for y in (0, 1)])
    write_dng(path, fields, tags=[(50975, "H", 1, 2), (52547, "H", 1, 2)], tile=(32, 32), compression="zlib")


variant("unsigned.fits", ONE, write_fits)
for kind in ("i2", "i4", "u4", "f4", "f8"):
    variant(f"{kind}.FIT", ONE.astype(kind), write_fits)
variant("bytes.fts", BYTES, write_fits)
variant("signed-bytes.fits", (BYTES - 128).view("i1"), write_fits)
variant("cube.fits", STACK, write_fits)
variant("three-frames.fits", THREE, write_fits)
variant("three-stated.fits", THREE, lambda path, m: write_fits(path, m, BAYERPAT="RGGB"))
variant("equal-planes.fits", ONE, lambda path, m: write_fits(path, thrice(m, 0), CTYPE3="RGB"))
variant("deep.fits", DEEP, write_fits)
variant("one.fits.gz", ONE, write_fits)
for codec in ("RICE_1", "GZIP_2", "HCOMPRESS_1"):
    variant(f"{codec}.fits.fz", ONE, lambda p, m, codec=codec: write_fits(p, m, {"compression_type": codec}))
variant("cube.fz", STACK, lambda path, m: write_fits(path, m, {"tile_shape": (1, 32, 32)}))
variant(
    "float.fz", ONE.astype("f4"), lambda p, m: write_fits(p, m, {"compression_type": "GZIP_1", "quantize_level": 0})
)
variant("extension.fits", ONE, lambda path, m: fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(m)]).writeto(path))
variant("unpadded.fits", ONE, lambda p, m: p.write_bytes(write_fits(p, m).read_bytes()[: 2880 + m.nbytes]))


@writer("sloppy.fits")
def _(path, m):
    """Cards as capture programs write them: out of the fixed format, unquoted, and not ASCII."""
    cards = ["SIMPLE  =                    T / C# FITS", "BITPIX  = 16", "NAXIS   = 2", "NAXIS1  = 90", "NAXIS2  = 66"]
    cards += ["BZERO   = 3.2768E4", "BSCALE  = 1.0", "CCD-TEMP= -10,5 / \xb0C", "OBJECT  = M 31", "XBAYROFF= '0'"]
    cards += ["BAYERPAT= 'rggb    '", "XPIXSZ  = 3,76", "DATE-OBS= '2024-01-02T03:04:05.1234567'", "END"]
    header = "".join(card.ljust(80) for card in cards).ljust(2880).encode("latin-1")
    path.write_bytes(header + (m ^ 0x8000).astype(">u2").tobytes())


as_bytes("little.ser", STACK, lambda m: ser_bytes(m, bits=10))
as_bytes("big.SER", STACK, lambda m: ser_bytes(m, bits=10, order=">"))
as_bytes("uncounted.ser", STACK, lambda m: ser_bytes(m, bits=10, count=0))
as_bytes("mono.ser", BYTES[None], lambda m: ser_bytes(m, colour=0))

as_bytes("ten-bits.pgm", ONE, pgm_bytes)
as_bytes("comments.PGM", ONE, lambda m: pgm_bytes(m, 65535, "P5 # a camera\n#more\n{}\t{} # size\n{}\n"))
as_bytes("windows.pgm", BYTES, lambda m: pgm_bytes(m, 255, "P5\r\n{} {}\r\n{}\r\n"))
as_bytes("frames.pgm", STACK, lambda m: b"".join(map(pgm_bytes, m)))
as_bytes("text.pgm", ONE, lambda m: b"P2\n90 66\n1023\n" + " ".join(map(str, m.ravel())).encode())
as_bytes("equal.ppm", ONE, lambda m: b"P6 90 66 1023\n" + thrice(m).astype(">u2").tobytes())
as_bytes("grey.png", ONE, imagecodecs.png_encode)
as_bytes("equal.PNG", ONE, lambda m: imagecodecs.png_encode(thrice(m)))
as_bytes("animated.png", STACK, lambda m: imagecodecs.apng_encode(m, photometric="gray"))
as_bytes("lossless.jp2", ONE, lambda m: imagecodecs.jpeg2k_encode(m, reversible=True))
for mode in ("L", "LA", "P", "RGB", "RGBA"):
    variant(f"pillow-{mode}.png", BYTES, lambda path, m, mode=mode: Image.fromarray(m).convert(mode).save(path))
for mode in ("L", "RGB", "RGBA"):
    variant(f"pillow-{mode}.bmp", BYTES, lambda path, m, mode=mode: Image.fromarray(m).convert(mode).save(path))


@writer("gamma.png")
def _(path, m):
    (chunks := PngInfo()).add(b"gAMA", (25000).to_bytes(4))
    chunks.add(b"sBIT", bytes([10]))
    Image.fromarray(m).save(path, pnginfo=chunks)


variant("transparent.png", BYTES, lambda path, m: Image.fromarray(m).save(path, transparency=0))
for ending in ("png", "pgm"):
    variant(f"opencv.{ending}", ONE, lambda path, m: opencv().imwrite(str(path), m))

as_bytes("plain.raw", STACK, np.ndarray.tobytes, bits=10, **SIZE)
as_bytes("bytes.bin", BYTES, np.ndarray.tobytes, pattern="BayerRG8", **SIZE)
as_bytes("big-endian.raw", ONE, lambda m: m.astype(">u2").tobytes(), bits=16, byte_order="big", **SIZE)
as_bytes("padded.raw", STACK, lambda m: b"hello" + raw_bytes(m, 16, None, 192), bits=12, stride=192, offset=5, **SIZE)
for packing, depths in {"mipi": (10, 12, 14), "pfnc": (10, 12, 14), "gige": (10, 12), "tiff": (10, 12, 14)}.items():
    for bits in depths:
        for stride in (None, 176):
            layout = {"bits": bits, "packing": packing, "stride": stride}
            as_bytes(f"{packing}{bits}-{stride}.raw", STACK, lambda m, k=layout: raw_bytes(m, **k), **layout, **SIZE)
as_bytes("v4l2.raw", ONE, lambda m: raw_bytes(m, 10, "mipi"), pattern="SRGGB10P", **SIZE)
as_bytes("genicam.raw", ONE, lambda m: pack(m.ravel(), 12, "pfnc"), pattern="BayerRG12p", **SIZE)

variant("plain.npy", DEEP, np.save)
variant("by-columns.npy", STACK, lambda path, m: np.save(path, np.asfortranarray(m.astype(">u2"))))
variant("equal.npy", ONE, lambda path, m: np.save(path, thrice(m)))
variant("frames-last.npy", STACK, lambda path, m: np.save(path, np.moveaxis(m, 0, -1)), axes="YXT")
variant("stored.npz", STACK, lambda path, m: np.savez(path, mosaic=m, exposure=1.5))
variant("deflated.npz", ONE, lambda path, m: np.savez_compressed(path, a=m, b=m[::2]), dataset="a")


def hdf5(name, mosaic, file=None, **writing):
    @writer(name, mosaic)
    def _(path, m):
        with h5py.File(path, "w", **file or {}) as root:
            root.create_dataset("entry/data", data=m, **writing)
            root["entry/exposure"] = [1, 2, 3]


hdf5("plain.h5", ONE, dtype=">u2")
hdf5("gzip.HDF5", STACK, chunks=(2, 32, 32), compression="gzip", shuffle=True)
hdf5("lzf.h5", DEEP, compression="lzf")
hdf5("matlab.mat", ONE, {"userblock_size": 512})


@writer("netcdf.nc", STACK)
def _(path, m):
    with h5py.File(path, "w") as root:
        dataset = root.create_dataset("counts", data=np.moveaxis(m, 0, -1))
        for axis, name, size in zip(dataset.dims, ("y", "x", "time"), dataset.shape, strict=True):
            root.create_dataset(name, data=np.arange(size)).make_scale(name)
            axis.attach_scale(root[name])


for version in (2, 3):
    variant(
        f"v{version}.zarr", STACK, lambda p, m, v=version: zarr.array(m, store=p, zarr_format=v, chunks=(2, 25, 31))
    )
    variant(f"group-v{version}.ZARR", ONE, lambda path, m, v=version: zarr.save_group(path, raw=m, zarr_format=v))

    @writer(f"xarray-v{version}.zarr", STACK)
    def _(path, m, version=version):
        counts = xarray.DataArray(np.moveaxis(m, 0, -1), dims=("y", "x", "time"), coords={"time": range(5)})
        counts.to_dataset(name="counts").to_zarr(path, zarr_format=version, consolidated=version == 2)


variant("shards.zarr", ONE, lambda path, m: zarr.create_array(path, data=m, chunks=(16, 16), shards=(32, 64)))
variant("columns.zarr", ONE, lambda p, m: zarr.create_array(p, data=m.astype(">u2"), zarr_format=2, order="F"))
variant("equal.zarr", ONE, lambda path, m: zarr.create_array(path, data=thrice(m)))
variant("v4.ome.zarr", DEEP, lambda path, m: write_ome_zarr(path, m[:, None], "tczyx", "0.4"))
variant("v5.ome.zarr", ONE, lambda path, m: write_ome_zarr(path, m[None], "cyx"))
variant("channels.ome.zarr", THREE, lambda path, m: write_ome_zarr(path, m, "cyx"))


@writer("one.zarr.zip")
def _(path, m):
    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=m, chunks=(32, 32))


def folder(name, ending, write, **options):
    @writer(name, STACK, **options)
    def _(path, m):
        path.mkdir()
        for number, frame in zip((1, 2, 10, 11, 100), m, strict=True):
            write(path / f"f{number}.{ending}", frame)
        for side in (f"._f1.{ending}", ".DS_Store", "Thumbs.db", "metadata.txt", "f1.xmp", "display.json"):
            (path / side).write_text("no frame")


folder("tiffs", "tif", tifffile.imwrite)
folder("dngs", "dng", write_dng)
folder("fitses", "FITS", write_fits)
folder("pngs", "png", imagecodecs.imwrite)
folder("raws", "raw", lambda path, m: path.write_bytes(raw_bytes(m, 10, "mipi")), pattern="SRGGB10P", **SIZE)


@pytest.fixture
def saved(request, tmp_path):
    mosaic, write, options = VARIANTS[request.param]
    write(tmp_path / request.param, mosaic)
    return tmp_path / request.param, mosaic, {"pattern": "RGGB", **options}


@pytest.mark.parametrize("saved", VARIANTS, indirect=True)
def test_the_same_samples_and_the_same_rgb(saved, tmp_path, caplog):
    path, mosaic, options = saved
    pixels = mcstream.open(path, **options).pixels
    assert (pixels.shape, pixels.dtype) == (mosaic.shape, mosaic.dtype)

    on_a_worker, rng = pickle.loads(pickle.dumps(pixels)), np.random.default_rng(0)
    for _ in range(6):
        region = tuple(slice(*sorted(rng.choice(size + 1, 2, replace=False))) for size in mosaic.shape)
        np.testing.assert_array_equal(on_a_worker[region], mosaic[region], strict=True)

    mcstream.run(path, tmp_path / "out.npy", method="bilinear", dtype="float32", **options)
    expected = mcstream.demosaic(mosaic, "RGGB", method="bilinear", dtype="float32")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)
    assert not [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("name", ["capture", "misnamed.tif", "misnamed.raw"])
@pytest.mark.parametrize(
    "saved",
    [
        "big.btf",
        "plain.dng",
        "unsigned.fits",
        "one.fits.gz",
        "little.ser",
        "ten-bits.pgm",
        "grey.png",
        "pillow-L.bmp",
        "plain.npy",
        "stored.npz",
        "plain.h5",
        "v2.zarr",
        "v3.zarr",
        "one.zarr.zip",
    ],
    indirect=True,
)
def test_content_decides_the_format(saved, name):
    path, mosaic, options = saved
    source = mcstream.open(shutil.move(path, path.with_name(name)), **options)
    np.testing.assert_array_equal(source.mosaic.compute(scheduler="synchronous"), mosaic)


@pytest.mark.parametrize(
    "saved",
    "strips.TIF predictor.tif adobe.dng cube.fits cube.fz big.SER gzip.HDF5 v3.zarr mipi10-176.raw tiffs".split(),  # noqa: SIM905
    indirect=True,
)
def test_through_a_url(saved):
    import fsspec

    path, mosaic, options = saved
    url = f"memory://{path.parent.name}/{path.name}"
    fsspec.filesystem("memory").put(str(path), url, recursive=True)
    np.testing.assert_array_equal(mcstream.open(url, **options).mosaic.compute(scheduler="synchronous"), mosaic)


def test_a_compressed_file_is_told_to_be_unpacked(tmp_path):
    (path := tmp_path / "video.ser.gz").write_bytes(gzip.compress(ser_bytes(STACK)))
    with pytest.raises(mcstream.InputError, match="gzip"):
        mcstream.open(path)
