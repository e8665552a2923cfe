"""Inputs: whatever holds a mosaic becomes a `Source`, which is lazy pixels and what is known of the sensor."""

from mcstream.sources.formats import format_of, is_hidden, is_store
from mcstream.sources.formats.raw import headerless_layout
from mcstream.sources.opening import open, open_picture, open_rgb, open_source
from mcstream.sources.options import InputOptions
from mcstream.sources.patterns import likely_patterns, need_pattern
from mcstream.sources.select import crop, region_of
from mcstream.sources.source import Pixels, Source

__all__ = [
    "InputOptions",
    "Pixels",
    "Source",
    "crop",
    "format_of",
    "headerless_layout",
    "is_hidden",
    "is_store",
    "likely_patterns",
    "need_pattern",
    "open",
    "open_picture",
    "open_rgb",
    "open_source",
    "region_of",
]
