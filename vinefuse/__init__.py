"""Vine copulas, and Neyman-Pearson fusion of dependent sensors' decisions.

The public interface is the names below and the modules `scenarios`, `plot` and `sklearn`.
"""

from ._storage import load, save
from .fusion import Detector, FusionRule, FusionTest, Moments, Roc
from .margins import pseudo_obs
from .pair import PairCopula
from .vine import (
    Edge,
    Estimate,
    GoodnessOfFit,
    Matrices,
    RefittedCells,
    StandardCopula,
    Structure,
    Vine,
    goodness_of_fit,
)

__version__ = "0.1.0"

__all__ = [
    "Detector",
    "Edge",
    "Estimate",
    "FusionRule",
    "FusionTest",
    "GoodnessOfFit",
    "Matrices",
    "Moments",
    "PairCopula",
    "RefittedCells",
    "Roc",
    "StandardCopula",
    "Structure",
    "Vine",
    "goodness_of_fit",
    "load",
    "pseudo_obs",
    "save",
]
