"""What the caller asks to be done before and after demosaicking."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mcstream.errors import UsageError

COLORS = ("raw", "linear", "srgb")

Gains = tuple[float, float, float]


@dataclass(frozen=True)
class CorrectOptions:
    """One field per correction flag; each takes the flag's text or a natural Python value."""

    dark: Any = None  # a path, a URL, an array or a Source
    flat: Any = None
    fix_defects: bool = False
    white_balance: str | Sequence[float] | None = None
    color: str = "raw"

    def __post_init__(self) -> None:
        for flag, master in (("dark", self.dark), ("flat", self.flat)):
            if isinstance(master, str) and not master:
                raise UsageError(f"--{flag} is empty: give a file, or leave the flag out")
        object.__setattr__(self, "white_balance", parse_balance(self.white_balance))
        object.__setattr__(self, "color", parse_color(self.color))


def parse_color(value: object) -> str:
    name = "raw" if value is None else str(value).strip().lower()
    if name not in COLORS:
        raise UsageError(f"unknown color {value!r}: give one of {', '.join(COLORS)}")
    return name


def parse_balance(value: Any) -> str | Gains | None:
    """None, "camera", "auto", or the gains for red, green and blue."""
    if value is None:
        return None
    if isinstance(value, str) and (word := value.strip().lower()) in ("camera", "auto"):
        return word
    try:
        red, green, blue = map(float, value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        red = green = blue = math.nan
    if not all(1e-6 <= gain <= 1e6 for gain in (red, green, blue)):
        raise UsageError(f"white balance {value!r}: give camera, auto, or three positive gains R,G,B such as 2.1,1,1.6")
    return red, green, blue
