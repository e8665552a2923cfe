"""Pixel sizes, in the units that microscopy formats spell in so many ways."""

import math
from typing import Any

_MICROMETRES = {
    **dict.fromkeys(("angstrom", "å"), 1e-4),
    **dict.fromkeys(("nanometer", "nm"), 1e-3),
    **dict.fromkeys(("micrometer", "micron", "microns", "um", "\u00b5m", "\u03bcm", "\\u00b5m"), 1.0),
    **dict.fromkeys(("millimeter", "mm"), 1e3),
    **dict.fromkeys(("centimeter", "cm"), 1e4),
    **dict.fromkeys(("meter", "m"), 1e6),
}


def in_micrometres(y: tuple[Any, Any], x: tuple[Any, Any]) -> tuple[float, float] | None:
    """A pixel's height and width, each from a value and its unit; None unless both make sense."""
    try:
        height, width = (float(value) * _MICROMETRES[str(unit).lower()] for value, unit in (y, x))
    except (KeyError, TypeError, ValueError):
        return None
    return (height, width) if 0 < height < math.inf and 0 < width < math.inf else None
