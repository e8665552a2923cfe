import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from job_tools import PATTERN, QUICK, contents, expected, noise, opens, stop_half_way
from numpy.testing import assert_array_equal
from ome_zarr_models import v04, v05

import mcstream


@pytest.fixture
def image(tmp_path):
    return tmp_path / "out.ome.zarr"


def validated(image, zarr_format=3):
    """Its levels, as another reader gives them."""
    (v05 if zarr_format == 3 else v04).Image.from_zarr(zarr.open_group(image, mode="r", zarr_format=zarr_format))
    return ngff_zarr.from_ngff_zarr(str(image)).images


def halved(planes):
    odd = [(0, 0)] * (planes.ndim - 2) + [(0, side % 2) for side in planes.shape[-2:]]
    even = np.pad(planes, odd, "edge").astype(float)
    mean = (even[..., ::2, ::2] + even[..., ::2, 1::2] + even[..., 1::2, ::2] + even[..., 1::2, 1::2]) / 4
    return (mean if planes.dtype.kind == "f" else np.floor(mean + 0.5)).astype(planes.dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2},
        {"zarr_format": 3},
        {"shards": 64},
        {"chunks": 26, "dtype": "float32"},
        {"chunks": 25, "shards": 75},
        {"chunks": None},
    ],
    ids=str,
)
def test_every_level_is_valid_and_right(mosaic, input, image, options):
    mcstream.run(input, image, **{**QUICK, **options})
    levels = validated(image, options.get("zarr_format", 3))
    planes = np.moveaxis(expected(mosaic, dtype=options.get("dtype")), -1, 0)
    assert len(levels) > 1 and max(levels[-1].data.shape) <= 256
    for number, level in enumerate(levels):
        assert (tuple(level.dims), level.scale["x"]) == (("c", "y", "x"), 2**number)
        assert_array_equal(np.asarray(level.data), planes, strict=True)
        planes = halved(planes)


@pytest.mark.parametrize(("axes", "dims"), [("TYX", "tcyx"), ("ZYX", "czyx"), ("TZYX", "tczyx"), ("ZTYX", "tczyx")])
def test_axes_are_stored_in_the_order_of_the_specification(image, axes, dims):
    stack = noise(*(2, 5)[: len(axes) - 2], 40, 70)
    mcstream.run(stack, image, pattern=PATTERN, axes=axes, **QUICK)
    full, half, *_ = validated(image)
    assert "".join(full.dims) == dims
    assert_array_equal(np.asarray(full.data), np.einsum(f"{axes.lower()}c->{dims}", expected(stack)))
    assert_array_equal(np.asarray(half.data), halved(np.asarray(full.data)))


def test_too_many_axes_are_refused(image):
    with pytest.raises(mcstream.UsageError, match=r"plain \.zarr"):
        mcstream.run(noise(2, 2, 2, 8, 8), image, pattern=PATTERN)
    assert not image.exists()


def test_colours_windows_and_pixel_size(tmp_path, mosaic, image):
    sizes = {"axes": "YX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}
    tifffile.imwrite(tmp_path / "in.ome.tif", mosaic, metadata=sizes)
    mcstream.run(tmp_path / "in.ome.tif", image, pattern=PATTERN, black_level=64, white_level=4095, **QUICK)
    full, half, *_ = validated(image)
    assert (full.scale["y"], full.scale["x"], half.scale["x"], full.axes_units["x"]) == (0.5, 0.25, 0.5, "micrometer")
    channels = zarr.open_group(image).attrs["ome"]["omero"]["channels"]
    assert [channel["color"] for channel in channels] == ["FF0000", "00FF00", "0000FF"]
    assert channels[0]["window"] == {"min": 0, "max": 65535, "start": 64, "end": 4095}


def test_frame_times_carry_over(shared, image):
    mcstream.run(shared / "sensors/jupiter-rggb.ser", image, method="bilinear")
    full = validated(image)[0]
    assert full.scale["t"] == pytest.approx(0.003475, abs=2e-6) and full.axes_units["t"] == "second"
    assert len(zarr.open_group(image).attrs["mcstream"]["times"]) == 2


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_pyramid_resumes(tmp_path, input, image, zarr_format):
    stop_half_way(input, image, zarr_format=zarr_format, **QUICK)
    assert not opens(image) and not opens(image / "0")
    report = mcstream.run(input, image, resume=True, **QUICK)
    mcstream.run(input, tmp_path / "clean.ome.zarr", zarr_format=zarr_format, **QUICK)
    assert report.parts_done < report.parts and contents(image) == contents(tmp_path / "clean.ome.zarr")
