"""Colour filter arrays as files state them. Only RGB Bayer passes."""

import numpy as np

from mcstream import bayer
from mcstream.errors import InputError


def bayer_cell(name: str, cell: np.ndarray) -> str:
    """The pattern of a repeating block of colour letters, which may hold the 2x2 cell several times."""
    height, width = cell.shape
    letters = "".join(cell.ravel())
    pattern = "".join(cell[:2, :2].ravel())
    if pattern in bayer.PATTERNS and np.array_equal(cell, np.tile(cell[:2, :2], (height // 2, width // 2))):
        return pattern
    if set(letters) == set("CMYG"):
        raise other_filter(name, "a CMYG")
    if set(letters) == set("RGB") and cell.shape in ((6, 6), (4, 4)):
        raise other_filter(name, "an X-Trans (6x6)" if height == 6 else "a Quad Bayer or other 4x4")
    raise other_filter(name, f"a {height}x{width} ({letters[:16]})")


def other_filter(name: str, kind: str) -> InputError:
    return InputError(f"{name} has {kind} colour filter, not RGB Bayer, which is the only kind that mcstream reads")
