"""Vine copulas, and Neyman-Pearson fusion of dependent sensors' decisions.

The public interface is the names below and the modules `scenarios`, `plot` and `sklearn`.
"""

from .assessment._goodness import GoodnessOfFit, goodness_of_fit
from .fusion import Detector, FusionRule, FusionTest, Moments, Roc
from .joint.integration._estimate import Estimate
from .margins import pseudo_obs
from .pair import PairCopula
from .standard._model import StandardCopula
from .storage import load, save
from .vine import Edge, Matrices, RefittedCells, Structure, Vine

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
