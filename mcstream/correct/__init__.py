"""Per-pixel steps before and after demosaicking."""

from mcstream.correct.calibration import Calibration
from mcstream.correct.development import Development, srgb_matrix
from mcstream.correct.functions import calibrate, develop
from mcstream.correct.options import CorrectOptions

__all__ = ["Calibration", "CorrectOptions", "Development", "calibrate", "develop", "srgb_matrix"]
