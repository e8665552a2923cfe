"""From an array as stored to a mosaic `(..., y, x)`: which axis is which, and what to do with channels."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcstream.errors import InputError, UsageError
from mcstream.readers.patterns import are_mosaics
from mcstream.readers.samples import sample_windows
from mcstream.readers.source import Pixels, Source
from mcstream.readers.views import OneChannel, Transposed, planes

SAMPLES = "s"
_CHANNELS = ("c", "channel", "channels", "rgb", "color", "colour", "band")


def check_array(name: str, shape: Sequence[int], dtype: object) -> None:
    """Refuse what is no image at all."""
    if getattr(dtype, "kind", "") not in ("u", "i", "f"):
        raise InputError(f"{name} holds values of type {dtype}, but a mosaic is made of integers or floats")
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(f"{name} has the shape {tuple(shape)}, but a mosaic has rows and columns, at least 2x2")


def labelled(names: Sequence[object], shape: Sequence[int]) -> tuple[str, ...]:
    """The axis names that an array states, with an axis of 1, 3 or 4 channels marked as colour samples."""
    lowered = [str(name or "").lower() for name in names] if len(names) == len(shape) else [""] * len(shape)
    return tuple(
        SAMPLES if name in _CHANNELS and size in (1, 3, 4) else name for name, size in zip(lowered, shape, strict=True)
    )


def as_mosaic(source: Source, given: str | Sequence[str] | None) -> Source:
    """Drop the channel axis and put rows and columns last. No pixel is read."""
    pixels = source.pixels
    names = _parse(given, source) if given is not None else _stated(source)
    # Unless told otherwise, tifffile and ImageJ store three or four frames as the planes of a colour picture.
    if given is None and SAMPLES in names[:-2] and _are_frames(pixels, names.index(SAMPLES)):
        names[names.index(SAMPLES)] = ""
    if SAMPLES in names:
        axis = names.index(SAMPLES)
        if pixels.shape[axis] > 4:
            raise InputError(
                f"{source.name} has {pixels.shape[axis]} channels, but a mosaic has one. If each is a mosaic, give "
                f"that axis another name with --axes"
            )
        pixels = OneChannel(pixels, axis, source.name)
        del names[axis]
    y, x = names.index("y"), names.index("x")
    order = (*(axis for axis in range(len(names)) if axis not in (y, x)), y, x)
    if order != tuple(range(len(names))):
        pixels = Transposed(pixels, order)
    if min(pixels.shape[-2:]) < 2:
        raise InputError(f"{source.name} has the shape {source.pixels.shape}, but a mosaic is at least 2x2")
    source = replace(source, pixels=pixels, axes=_completed([names[axis] for axis in order]))
    return _transposed(source) if x < y else source


def _are_frames(pixels: Pixels, axis: int) -> bool:
    if pixels.shape[axis] == 1:
        return False
    first, second = (np.stack(list(sample_windows(plane, 64, 2))) for plane in planes(pixels, axis)[:2])
    return not np.array_equal(first, second, equal_nan=True) and are_mosaics(pixels, axis)


def _stated(source: Source) -> list[str]:
    names, shape = list(source.axes), source.pixels.shape
    if len(shape) > 2 and shape[-1] in (1, 3, 4) and SAMPLES not in names and names[-1] not in ("x", "y", "t", "z"):
        names[-1] = SAMPLES
    others = [axis for axis, name in enumerate(names) if name != SAMPLES]
    if len(others) < 2:
        names, others = ["", ""], [0, 1]
    # Rows stay in stored order, so of the two image axes the first is y, whatever the file calls it.
    image = [axis for axis in others if names[axis] in ("y", "x")]
    y, x = image if len(image) == 2 else others[-2:]
    return [{y: "y", x: "x"}.get(axis, "" if axis in image else name) for axis, name in enumerate(names)]


def _parse(given: str | Sequence[str], source: Source) -> list[str]:
    words = re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else list(given)
    shape = source.pixels.shape
    names = [str(name).lower() for name in (words[0] if isinstance(given, str) and len(words) == 1 else words)]
    if len(names) == len(shape) - 1 and SAMPLES not in names and SAMPLES in (stated := _stated(source)):
        names.insert(stated.index(SAMPLES), SAMPLES)
    if len(names) != len(shape) or len(set(names)) != len(names) or not {"y", "x"} <= set(names):
        raise UsageError(
            f"--axes {given!r} does not fit {source.name}: its shape {shape} needs {len(shape)} different names, "
            f"with Y and X among them"
        )
    if names[-1] in _CHANNELS or any(n in _CHANNELS and size == 1 for n, size in zip(names, shape, strict=True)):
        return list(labelled(names, shape))
    return names


def _completed(names: list[str]) -> tuple[str, ...]:
    """Call the unnamed axes t, z, and then by their numbers."""
    spare = iter([name for name in ("t", "z") if name not in names])
    return tuple(
        name if name and name not in names[:axis] else next(spare, f"axis{axis}") for axis, name in enumerate(names)
    )


def _transposed(source: Source) -> Source:
    pattern, black, size = source.pattern, source.black_level, source.pixel_size
    return replace(
        source,
        pattern=pattern and pattern[0] + pattern[2] + pattern[1] + pattern[3],
        black_level=black and (black[0], black[2], black[1], black[3]),
        pixel_size=size and (size[1], size[0]),
    )
