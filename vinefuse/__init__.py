"""Vine copulas, and Neyman-Pearson fusion of dependent sensors' decisions.

The public interface is the names below and the modules `scenarios`, `plot` and `sklearn`.
"""

from ._core.intervals import Intervals, pseudo_intervals
from .assessment import Comparison, Significance, compare
from .assessment._goodness import GoodnessOfFit, goodness_of_fit
from .density import Distribution, Mixture
from .fusion import (
    Detector,
    FusionRule,
    FusionTest,
    LiveMonitor,
    LiveTest,
    Moments,
    Monitor,
    NoveltyDetector,
    Roc,
    SequentialTest,
    Verdicts,
)
from .joint.integration._estimate import Estimate
from .margins import pseudo_obs
from .pair import PairCopula
from .standard._model import StandardCopula
from .stationary import StationaryVine
from .storage import load, save
from .vine import ConditionalSample, Edge, Matrices, RefittedCells, Structure, Vine

__version__ = "0.2.0"

__all__ = [
    "Comparison",
    "ConditionalSample",
    "Detector",
    "Distribution",
    "Edge",
    "Estimate",
    "FusionRule",
    "FusionTest",
    "GoodnessOfFit",
    "Intervals",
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
    "Verdicts",
    "Vine",
    "compare",
    "goodness_of_fit",
    "load",
    "pseudo_intervals",
    "pseudo_obs",
    "save",
]
