"""From sensors' readings to alarms."""

from __future__ import annotations

from ._detector import Detector
from ._novelty import NoveltyDetector
from ._rule import FusionRule, Moments
from .decisions._monitor import LiveMonitor, Monitor
from .decisions._sequential import SequentialTest, Verdicts
from .decisions._tracking import LiveTest
from .decisions._window import FusionTest
from .thresholds.sums._roc import Roc

__all__ = [
    "Detector",
    "FusionRule",
    "FusionTest",
    "LiveMonitor",
    "LiveTest",
    "Moments",
    "Monitor",
    "NoveltyDetector",
    "Roc",
    "SequentialTest",
    "Verdicts",
]
