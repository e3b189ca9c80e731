"""From sensors' readings to alarms."""

from __future__ import annotations

from ._combination import Combination, CombinedMonitor, LiveCombinedMonitor, combine
from ._detector import Detector
from ._novelty_detector import NoveltyDetector
from ._rule import FusionRule, Moments
from .channels._channel import Channel
from .decisions._monitor import LiveMonitor, Monitor
from .decisions._sequential import SequentialTest, Verdicts
from .decisions._tracking import LiveTest
from .decisions._window import FusionTest
from .distributions.sums._roc import Roc
from .events._results import Event, Events, Finding, Findings, Tally

__all__ = [
    "Channel",
    "Combination",
    "CombinedMonitor",
    "Detector",
    "Event",
    "Events",
    "Finding",
    "Findings",
    "FusionRule",
    "FusionTest",
    "LiveCombinedMonitor",
    "LiveMonitor",
    "LiveTest",
    "Moments",
    "Monitor",
    "NoveltyDetector",
    "Roc",
    "SequentialTest",
    "Tally",
    "Verdicts",
    "combine",
]
