"""Copulas of many variables: regular vines, and the standard copulas to compare them with."""

from ._edges import Edge
from ._estimate import Estimate
from ._goodness import GoodnessOfFit, goodness_of_fit
from ._matrices import Matrices
from ._model import Vine
from ._standard import StandardCopula
from ._structure import Structure
from ._subsets import RefittedCells

__all__ = [
    "Edge",
    "Estimate",
    "GoodnessOfFit",
    "Matrices",
    "RefittedCells",
    "StandardCopula",
    "Structure",
    "Vine",
    "goodness_of_fit",
]
