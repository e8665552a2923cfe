"""The same 2 GB of samples from each input format, beside Zarr, under a memory limit of 1 GiB."""

import argparse
import shutil
import struct
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import tifffile
import zarr
from astropy.io import fits
from measure import MCSTREAM, markdown, measure

from mcstream import bayer

LIMIT, TARGET = 2**30, 0.7
BAND = 1024  # rows that are written at once

Shape = tuple[int, ...]


def bands(shape: Shape) -> Iterator[np.ndarray]:
    """Rows of a 12-bit mosaic with a sensor's noise, frame after frame."""
    y, x = np.ogrid[:BAND, : shape[-1]]
    colours = np.stack([1500 + 500 * c + 900 * np.sin(y * np.pi / 256 + x / (90 + 40 * c)) for c in range(3)], -1)
    band = (bayer.sample(colours, "RGGB") + np.random.default_rng(0).normal(0, 12, colours.shape[:2])).astype("<u2")
    for number in range(int(np.prod(shape[:-1])) // BAND):
        yield np.roll(band, 2 * number, axis=1)


def write_bytes(path: Path, shape: Shape, header: bytes = b"", encode: Callable = np.asarray) -> None:
    with open(path, "wb") as stream:
        stream.write(header)
        stream.writelines(encode(band) for band in bands(shape))


def write_zarr(path: Path, shape: Shape) -> None:
    """With LZ4, from which a job runs faster than from Zarr's default codec."""
    chunks = (*[1] * (len(shape) - 2), BAND, 1024)
    codec = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="u2", compressors=codec)
    for (*frame, row), band in zip(np.ndindex(*shape[:-2], shape[-2] // BAND), bands(shape), strict=True):
        array[(*frame, slice(row * BAND, (row + 1) * BAND))] = band


def write_ser(path: Path, shape: Shape) -> None:
    frames, height, width = shape
    write_bytes(path, shape, struct.pack("<14s7i136x", b"LUCAM-RECORDER", 0, 8, 0, width, height, 12, frames))


def write_mipi(path: Path, shape: Shape) -> None:
    def packed(band: np.ndarray) -> np.ndarray:
        left, right = band[:, ::2], band[:, 1::2]
        return np.stack([left >> 4, right >> 4, left & 15 | (right & 15) << 4], -1).astype("u1")

    write_bytes(path, shape, encode=packed)


def write_fits(path: Path, shape: Shape) -> None:
    sides = {f"NAXIS{axis}": size for axis, size in enumerate(reversed(shape), 1)}
    header = fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": len(shape), **sides, "BZERO": 32768})
    write_bytes(path, shape, header.tostring().encode(), lambda band: (band ^ 0x8000).astype(">u2"))
    with open(path, "ab") as stream:
        stream.write(bytes(-stream.tell() % 2880))


def write_tiff(path: Path, shape: Shape) -> None:
    """One strip for each page."""
    offset, _ = tifffile.imwrite(path, shape=shape, dtype="u2", photometric="minisblack", returnoffset=True)
    with open(path, "r+b") as stream:
        stream.seek(offset)
        stream.writelines(bands(shape))


FORMATS = {
    "Zarr": ("in.zarr", write_zarr),
    "SER": ("in.ser", write_ser),
    "raw": ("in.raw", write_bytes),
    "raw, MIPI 12 bits": ("mipi.raw", write_mipi),
    "FITS": ("in.fits", write_fits),
    "TIFF": ("in.tif", write_tiff),
}


def convert(name: str, shape: Shape, method: str, where: str | None) -> tuple[float, int]:
    file, write = FORMATS[name]
    flags = ["--pattern", "RGGB", "--method", method, "--max-memory", "1GiB", "-q"]
    if file.endswith(".raw"):
        flags += ["--width", shape[-1], "--height", shape[-2], "--bits", 12, *["--packing", "mipi"] * ("MIPI" in name)]
    folder = Path(tempfile.mkdtemp(dir=where))
    try:
        write(folder / file, shape)
        usage = measure(*MCSTREAM, "run", folder / file, folder / "out.zarr", *flags)
    finally:
        shutil.rmtree(folder)
    return usage.seconds, usage.peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="34 MB instead of 2 GB")
    parser.add_argument("--method", default="mc", help="bilinear makes reading count the most")
    parser.add_argument("--dir", help="where the files go; they need up to 8 GB")
    options = parser.parse_args()
    video, frame = ((4, 2048, 2048), (4096, 4096)) if options.quick else ((240, 2048, 2048), (31744, 31744))
    cases = {video: ("Zarr", "SER", "raw, MIPI 12 bits"), frame: ("Zarr", "raw", "FITS", "TIFF")}
    convert("raw, MIPI 12 bits", (1, BAND, 1024), options.method, options.dir)  # compiles the kernels
    rows = []
    for shape, names in cases.items():
        results = {name: convert(name, shape, options.method, options.dir) for name in names}
        for name, (seconds, peak) in results.items():
            ratio = results["Zarr"][0] / seconds
            met = "met" if ratio >= TARGET and peak <= LIMIT else "MISSED"
            speed = f"{np.prod(shape) / 1e6 / seconds:.1f}"
            rows.append((name, " x ".join(map(str, shape)), speed, f"{ratio:.2f}", f"{peak / 2**20:.0f}", met))
    header = ("Input", "Shape", "MP/s", f"Of Zarr's speed (target {TARGET})", "Peak MiB (limit 1024)", "Targets")
    print(f"`mcstream run --method {options.method} --max-memory 1GiB` to Zarr, whole process\n")
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
