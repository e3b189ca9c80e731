"""From sensors' readings to a Neyman-Pearson test on their decisions."""

from ._detector import Detector
from ._rule import FusionRule, Moments
from .decisions._window import FusionTest
from .thresholds._roc import Roc

__all__ = ["Detector", "FusionRule", "FusionTest", "Moments", "Roc"]
