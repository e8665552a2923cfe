"""What a TIFF's description says, in the dialects of OME, ImageJ, Micro-Manager and tifffile."""

import json
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from tifffile import TiffFile

from mcstream.options import Options
from mcstream.readers.formats.array import stated_pattern
from mcstream.readers.units import in_micrometres


def fields(name: str, tiff: TiffFile, page: Any, series: int, options: Options) -> dict[str, Any]:
    """Fields of a `Source`. A description that makes no sense gives none."""
    found: dict[str, Any] = {"pixel_size": _resolution(tiff, page)}
    text = tiff.pages.first.description
    if tiff.is_ome:
        with suppress(ElementTree.ParseError, IndexError, ValueError):
            image = ElementTree.fromstring(text).findall("{*}Image")[series]
            text = image.findtext("{*}Description", "")
            found |= _ome(image.findall("{*}Pixels")[0].attrib, page)
    if tiff.is_micromanager:
        with suppress(KeyError, TypeError, ValueError):
            stated = page.tags["MicroManagerMetadata"].value
            found = _depth(page, int(stated["BitDepth"])) | found
    notes = _json(text)
    header = {"mcstream": notes["mcstream"]} if "mcstream" in notes else {}
    return {**found, "header": header, **stated_pattern(name, notes, options)}


def _json(text: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(notes := json.loads(text), dict):
            return notes
    return {}


def _resolution(tiff: TiffFile, page: Any) -> tuple[float, float] | None:
    """Dots per inch are a printer's default far more often than a measurement, so they do not count."""
    unit = "cm" if page.resolutionunit == 3 else tiff.is_imagej and (tiff.imagej_metadata or {}).get("unit")
    with suppress(TypeError, ValueError, ZeroDivisionError):
        (y, per_y), (x, per_x) = page.tags.valueof("YResolution"), page.tags.valueof("XResolution")
        return in_micrometres((per_y / y, unit), (per_x / x, unit))
    return None


def _ome(pixels: dict[str, str], page: Any) -> dict[str, Any]:
    sides = ((pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "YX")
    found: dict[str, Any] = {"pixel_size": size} if (size := in_micrometres(*sides)) else {}
    return found | _depth(page, int(pixels.get("SignificantBits", 0)))


def _depth(page: Any, bits: int) -> dict[str, Any]:
    return (
        {"bits": bits, "white_level": 2.0**bits - 1} if page.dtype == "uint16" and 8 < bits < page.bitspersample else {}
    )
