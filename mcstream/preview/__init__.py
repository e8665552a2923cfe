"""Pictures to look at: of a mosaic or a result, whole or in part, and comparisons side by side."""

from mcstream.preview.pictures import Request, preview
from mcstream.preview.sheet import save_png, side_by_side

__all__ = ["Request", "preview", "save_png", "side_by_side"]
