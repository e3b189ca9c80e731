"""Vine copulas, and Neyman-Pearson fusion of dependent sensors' decisions.

The public interface is the names below and the modules `scenarios`, `plot` and `sklearn`.
"""

from ._core.intervals import Intervals, pseudo_intervals
from .assessment import Comparison, Significance, compare
from .assessment._goodness import GoodnessOfFit, goodness_of_fit
from .density import Distribution, Mixture
from .fusion import (
    Channel,
    Combination,
    CombinedMonitor,
    Detector,
    Event,
    Events,
    Finding,
    Findings,
    FusionRule,
    FusionTest,
    LiveCombinedMonitor,
    LiveMonitor,
    LiveTest,
    Moments,
    Monitor,
    NoveltyDetector,
    Roc,
    SequentialTest,
    Tally,
    Verdicts,
    combine,
)
from .joint.integration._estimate import Estimate
from .margins import pseudo_obs
from .pair import PairCopula
from .standard._model import StandardCopula
from .stationary import StationaryVine
from .storage import load, save
from .vine import ConditionalSample, Edge, Matrices, RefittedCells, Structure, Vine

__version__ = "0.3.0"

__all__ = [
    "Channel",
    "Combination",
    "CombinedMonitor",
    "Comparison",
    "ConditionalSample",
    "Detector",
    "Distribution",
    "Edge",
    "Estimate",
    "Event",
    "Events",
    "Finding",
    "Findings",
    "FusionRule",
    "FusionTest",
    "GoodnessOfFit",
    "Intervals",
    "LiveCombinedMonitor",
    "LiveMonitor",
    "LiveTest",
    "Matrices",
    "Mixture",
    "Moments",
    "Monitor",
    "NoveltyDetector",
    "PairCopula",
    "RefittedCells",
    "Roc",
    "SequentialTest",
    "Significance",
    "StandardCopula",
    "StationaryVine",
    "Structure",
    "Tally",
    "Verdicts",
    "Vine",
    "combine",
    "compare",
    "goodness_of_fit",
    "load",
    "pseudo_intervals",
    "pseudo_obs",
    "save",
]
