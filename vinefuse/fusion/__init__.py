"""From sensors' readings to a Neyman-Pearson test on their decisions."""

from ._detector import Detector
from ._roc import Roc
from ._rule import FusionRule, Moments
from ._test import FusionTest

__all__ = ["Detector", "FusionRule", "FusionTest", "Moments", "Roc"]
