"""Per-pixel steps before and after demosaicking."""

from mcstream.correct.options import CorrectOptions

__all__ = ["CorrectOptions"]
