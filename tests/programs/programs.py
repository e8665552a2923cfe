"""Each program, as a function from an output's path to what the program makes of it."""

import json
import subprocess
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import openslide
import pyvips
import rasterio
import tensorstore
import xarray
from astropy.io import fits
from astropy.wcs import WCS
from napari_ome_zarr import napari_get_reader

IMAGEJ = "/usr/share/java/ij.jar"  # of Debian's package imagej


class Seen(NamedTuple):
    pixels: np.ndarray  # (y, x, 3)
    scale: tuple | None = None  # y, x
    origin: tuple | None = None  # of the first pixel's centre


def ask_imagej(paths):
    """Return what ImageJ says of each file, with its samples as `(t, z, c, y, x)`, or None if it opens nothing."""
    java = ["java", "-Djava.awt.headless=true", "-cp", IMAGEJ, Path(__file__).with_name("Describe.java"), *paths]
    lines = subprocess.run(java, capture_output=True, text=True, check=True).stdout.splitlines()
    said = [json.loads(line.removeprefix("RESULT ")) for line in lines if line.startswith("RESULT ")]
    for path, answer in zip(paths, said, strict=True):
        if answer:
            x, y, _, z, t = answer["xyczt"]
            answer["samples"] = np.fromfile(f"{path}.samples", ">f4").reshape(t, z, -1, y, x)
    return said


def imagej(path):
    [said] = ask_imagej([path])
    planes = said["samples"].reshape(3, *said["samples"].shape[-2:])
    scale = said["steps"][2:] if said["unit"] == "micron" else None
    return Seen(np.moveaxis(planes, 0, -1), scale, said["origin"][1:])


def slide(path):
    with openslide.OpenSlide(path) as image:
        pixels = np.array(image.read_region((0, 0), 0, image.dimensions))[..., :3]
        return Seen(pixels, [float(image.properties.get(f"openslide.mpp-{side}", "nan")) for side in "yx"])


def vips(path):
    image = pyvips.Image.new_from_file(path)
    return Seen(image.numpy(), (1e3 / image.yres, 1e3 / image.xres))  # it counts pixels in a millimetre


def opencv(path):
    return Seen(cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)[..., ::-1])


def gdal(path):
    with rasterio.open(path) as image:
        scale = (image.transform.e, image.transform.a)
        return Seen(
            np.moveaxis(image.read(), 0, -1), scale, image.xy(0, 0)[::-1] if image.crs == "EPSG:32633" else None
        )


def labelled(path):
    [image] = xarray.open_zarr(path).data_vars.values()
    y, x = image.y.values, image.x.values
    return Seen(image.sel(channel=["R", "G", "B"]).values, (y[1] - y[0], x[1] - x[0]), (y[0], x[0]))


def napari(path):
    [(levels, said, _)] = napari_get_reader(str(path))(str(path))
    return Seen(np.moveaxis(np.asarray(levels[0]), said["channel_axis"], -1), said["scale"], said["affine"].translate)


def store(path):
    member = {"ome": "0", "variable": "image"}.get(path.name.split(".")[-2], "")
    pixels = tensorstore.open({"driver": "zarr3", "kvstore": {"driver": "file", "path": f"{path / member}/"}}).result()
    order = [pixels.domain.labels.index(name) for name in "yx"]
    return Seen(np.moveaxis(pixels.read().result(), order, (0, 1)))


def astropy(path):
    planes, header = fits.getdata(path, header=True, memmap=False)
    (x, next_x), (y, next_y), _ = WCS(header).pixel_to_world_values([0, 1], [0, 1], [0, 0])
    scale = (next_y - y, next_x - x) if header["CUNIT1"] == header["CUNIT2"] == "um" else None
    return Seen(np.moveaxis(planes, 0, -1), scale, (y, x))


PROGRAMS = {
    "ImageJ": imagej,
    "OpenSlide": slide,
    "libvips": vips,
    "OpenCV": opencv,
    "GDAL": gdal,
    "xarray": labelled,
    "napari": napari,
    "tensorstore": store,
    "astropy": astropy,
}
