"""Every cell of the manual's table of outputs against programs, tried with 8 and with 16 bits."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from programs import PROGRAMS

import mcstream

OUTPUTS = {
    "`.tif`": ("out.tif", {}),
    "`.tif --imagej`": ("imagej.tif", {"imagej": True}),
    "`.tif --pyramid`": ("pyramid.tif", {"pyramid": True}),
    "`.ome.tif`": ("out.ome.tif", {}),
    "`.png`": ("out.png", {}),
    "`.fits`": ("out.fits", {}),
    "`.zarr`": ("out.zarr", {}),
    "`.zarr --variable`": ("out.variable.zarr", {"variable": "image"}),
    "`.ome.zarr`": ("out.ome.zarr", {}),
}
SHAPE, CORNER = (546, 730), (6, 10)  # the region from this corner is 540 x 720
ON_STAGE = {"scale": (0.5, 0.25), "origin": (-2000.0, 3000.0)}  # micrometres
ON_MAP = {"scale": (-20.0, 10.0), "origin": (4_599_990.0, 500_005.0)}  # metres


def manual():
    """Return the table's cells by output and program."""
    text = (Path(__file__).parents[2] / "docs" / "outputs.md").read_text().partition("## Which program opens what")[2]
    table = next(paragraph for paragraph in text.split("\n\n") if paragraph.startswith("|"))
    heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    return {(row[0], program): cell for row in rows for program, cell in zip(heading[1:], row[1:], strict=True)}


def write_on_stage(path, mosaic):
    (height, width), (y, x) = ON_STAGE.values()
    plane = {"PositionY": [y], "PositionX": [x], "PositionYUnit": ["\u00b5m"], "PositionXUnit": ["\u00b5m"]}
    tifffile.imwrite(path, mosaic, ome=True, metadata={"PhysicalSizeY": height, "PhysicalSizeX": width, "Plane": plane})


def write_on_map(path, mosaic):
    (height, width), (y, x) = ON_MAP.values()
    transform = rasterio.Affine(width, 0, x - width / 2, 0, height, y - height / 2)
    with rasterio.open(path, "w", "GTiff", *SHAPE[::-1], 1, "EPSG:32633", transform, mosaic.dtype) as file:
        file.write(mosaic, 1)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The folder of outputs and their pixels, by whether the input lies on the map, and by dtype."""
    found = {}
    for is_on_map, write in enumerate((write_on_stage, write_on_map)):
        for dtype in ("uint8", "uint16"):
            folder = tmp_path_factory.mktemp(dtype)
            write(folder / "in.tif", mosaic := np.random.default_rng(0).integers(0, np.iinfo(dtype).max, SHAPE, dtype))
            how = {"pattern": "RGGB", "method": "bilinear"}
            for name, options in OUTPUTS.values():
                mcstream.run(folder / "in.tif", folder / name, region="{}:,{}:".format(*CORNER), **how, **options)
            found[is_on_map, dtype] = folder, mcstream.demosaic(mosaic, **how)[CORNER[0] :, CORNER[1] :]
    return found


def verdict(program, path, pixels, scale, origin):
    """Return how much the program gets right: each word includes those before it."""
    seen = None
    with suppress(Exception):  # each program refuses in its own way
        seen = program(path)
    if seen is None or not np.array_equal(seen.pixels, pixels):
        return "no"
    if seen.scale is None or not np.allclose(seen.scale, scale, rtol=1e-5):
        return "pixels"
    moved = np.add(origin, np.multiply(CORNER, scale))
    return "position" if seen.origin is not None and np.allclose(seen.origin, moved, rtol=0, atol=1e-3) else "scale"


def test_the_table_has_every_output_and_program():
    assert set(manual()) == {(output, program) for output in OUTPUTS for program in PROGRAMS}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("program", PROGRAMS)
def test_a_cell_says_what_the_program_does(made, output, program):
    is_on_map, found = program == "GDAL", []
    for dtype in ("uint8", "uint16"):
        folder, pixels = made[is_on_map, dtype]
        place = ON_MAP if is_on_map else ON_STAGE
        found.append(verdict(PROGRAMS[program], folder / OUTPUTS[output][0], pixels, **place))
    said = manual()[output, program]
    assert found == ([said.removesuffix("*"), "no"] if said.endswith("*") else [said, said])
