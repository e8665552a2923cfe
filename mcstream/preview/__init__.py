"""Pictures to look at."""

from mcstream.preview.sheet import save_png, side_by_side

__all__ = ["save_png", "side_by_side"]
