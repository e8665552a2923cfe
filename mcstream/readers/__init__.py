"""Inputs: whatever holds a mosaic becomes a `Source`, which is lazy pixels and what is known of the sensor."""

from mcstream.readers.formats import format_of, is_hidden, is_store
from mcstream.readers.formats.raw import headerless_layout, read_frames
from mcstream.readers.opening import datasets, open, open_array, open_picture, open_rgb, open_source
from mcstream.readers.patterns import likely_patterns, need_pattern
from mcstream.readers.select import crop, region_of
from mcstream.readers.source import Pixels, Source

__all__ = [
    "Pixels",
    "Source",
    "crop",
    "datasets",
    "format_of",
    "headerless_layout",
    "is_hidden",
    "is_store",
    "likely_patterns",
    "need_pattern",
    "open",
    "open_array",
    "open_picture",
    "open_rgb",
    "open_source",
    "read_frames",
    "region_of",
]
