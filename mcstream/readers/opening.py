"""From what the caller names to a checked mosaic, in the same steps for every format."""

import functools
import logging
import math
import os
from dataclasses import replace
from typing import Any

from mcstream.errors import InputError, UsageError
from mcstream.options import OpenOptions, Options, check_names, table
from mcstream.readers import fingerprint, formats, levels, names, sequence
from mcstream.readers.axes import SAMPLES, as_mosaic, check_array
from mcstream.readers.patterns import is_smooth
from mcstream.readers.samples import sample_windows
from mcstream.readers.select import crop, region_of, take_frames
from mcstream.readers.source import Pixels, Source
from mcstream.readers.views import Named, Transposed, Window
from mcstream.storage.files import File, reading
from mcstream.storage.urls import is_url, locate, redact

log = logging.getLogger(__name__)


def open(input: Any, **options: Any) -> Source:
    """Open a Bayer mosaic without loading it.

    Parameters
    ----------
    input
        A file, a Zarr store, a folder or glob of frames, an fsspec URL, or a NumPy, Dask or Zarr array.
    **options
        The input flags of `mcstream run`: `pattern`, `dataset`, `axes`, `black_level`, `white_level`, `frames`,
        `region`; for headerless files `width`, `height`, `bits`, `packing`, `stride`, `offset`, `byte_order`; and
        `storage_options` for a URL.

    Returns
    -------
    Source
        `mosaic` is a Dask array `(..., y, x)` of the stored values, rows in stored order. `pattern`, `black_level`
        (four values, for the top-left cell row by row), `white_level`, `white_balance`, `color_matrix`, `pixel_size`
        and `times` are None where neither the file nor an option states them.

    Raises
    ------
    InputError
        If the input is missing, damaged, or not a Bayer mosaic.
    UsageError
        If an option is wrong or missing.
    """
    check_names(options, table(OpenOptions), "open()")
    source = _mosaic(input, Options(**options), None)
    return crop(source, *region_of(source, options.get("region")))


def open_source(input: Any, options: Options, *, max_chunk: int | None = None, max_piece: int | None = None) -> Source:
    """The mosaic in `input` for a job: with its fingerprint, and `options.frames` applied but not `options.region`."""
    source = _mosaic(input, options, max_chunk or max_piece)
    if source.identify is None:
        return source
    with reading(source.name, "it", options.storage_options):
        return replace(source, fingerprint=source.identify() + source.fingerprint, identify=None)


def _mosaic(input: Any, options: Options, max_chunk: int | None) -> Source:
    options = names.expand(options)
    stored = input if isinstance(input, Source) else _stored(input, options)
    if "mcstream" in stored.header:
        raise InputError(f"{stored.name} is already RGB: it is a result of mcstream. Give the mosaic instead")
    _check_chunk(stored, max_chunk)
    source = take_frames(as_mosaic(stored, options.axes), options.frames)
    if len(source.axes) < len(stored.axes):
        for _ in sample_windows(source.pixels, 64, 3):
            pass  # reading is what compares the channels
    elif options.axes is None and stored.axes == ("",) * 3 and source.pixels.shape[0] == 3 and is_smooth(source.pixels):
        message = "%s looks like the planes of an RGB picture, but is taken as 3 frames; --axes TYX confirms that"
        log.warning(message, source.name)
    source = levels.with_levels(levels.with_depth(source, options), options)
    if options.pattern in (None, source.pattern):
        return source
    if source.pattern is not None:
        message = "%s: --pattern %s overrides the file's own %s (from %s)"
        log.warning(message, source.name, options.pattern, source.pattern, source.pattern_origin)
    return replace(source, pattern=options.pattern, pattern_origin="--pattern")


def open_rgb(input: Any, options: Options | None = None) -> tuple[Pixels, Any]:
    """A colour picture as pixels `(..., y, x, 3)`, with the record of how mcstream made it, or None."""
    source = open_picture(input, options or Options())
    return source.pixels, source.header.get("mcstream")


def open_picture(input: Any, options: Options) -> Source:
    """A colour picture as a source whose last axis is R, G and B."""
    stored = _stored(input, options.replace(axes=None))
    pixels, axes = stored.pixels, stored.axes
    axis = next((axes.index(name) for name in (SAMPLES, "c") if name in axes), len(axes) - 1)
    if len(axes) < 3 or pixels.shape[axis] not in (3, 4) or axes[axis] == "x":
        raise InputError(f"{stored.name} is not an RGB picture: its shape is {pixels.shape}")
    order = (*(other for other in range(len(axes)) if other != axis), axis)
    pixels = Window(Transposed(pixels, order), (*[slice(None)] * (len(axes) - 1), slice(0, 3)))
    return replace(stored, pixels=pixels, axes=(*(axes[other] for other in order[:-3]), "y", "x", "c"))


def _stored(input: Any, options: Options) -> Source:
    if isinstance(input, str | os.PathLike):
        if not os.fspath(input):
            raise UsageError("the input's name is empty")
        location = locate(input)
        with reading(redact(location) if is_url(location) else location, "it", options.storage_options):
            source = _at(location, options)
    elif type(input).__module__.startswith("zarr.") or hasattr(input, "supports_listing"):
        from mcstream.readers.formats import zarr

        with reading("the Zarr input"):
            source = zarr.wrap(input, options)
    else:
        from mcstream.readers.formats import array

        source = array.wrap(input, options)
    check_array(source.name, source.pixels.shape, source.pixels.dtype)
    return replace(source, pixels=Named(source.pixels, source.name, options.storage_options))


def _at(location: str, options: Options) -> Source:
    found = sequence.find(location, options)
    if not isinstance(found, File):
        return sequence.read(location, found, options)
    kind = formats.recognise(found, options)
    if options.dataset is not None and not formats.FORMATS[kind].datasets:
        raise UsageError(f"{found.name} holds one image; leave out --dataset")
    if options.headerless and kind != "raw":
        log.info("%s has a header of its own, so --width and --height do not apply", found.name)
    source = formats.read(kind, found, options)
    if source.identify:
        return source
    files = [found, *(File.at(other) for other in source.files if other != found.location)]
    return replace(source, identify=functools.partial(fingerprint.of_reading, files, options))


def _check_chunk(source: Source, limit: int | None) -> None:
    pixels = source.pixels
    size = math.prod(pixels.chunk) * pixels.dtype.itemsize
    if limit is not None and size > limit:
        raise InputError(
            f"{source.name} is stored in chunks of {'x'.join(map(str, pixels.chunk))} that decode only whole, to "
            f"{size / 2**20:,.1f} MiB each, but the memory limit leaves {limit / 2**20:,.1f} MiB. Raise --max-memory, "
            f"or save it in smaller tiles or chunks"
        )
