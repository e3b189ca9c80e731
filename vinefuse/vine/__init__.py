"""Regular vine copulas."""

from __future__ import annotations

from ..joint._conditions import ConditionalSample
from ._edges import Edge
from ._model import Vine
from ._structure import Structure
from ._subsets import RefittedCells
from .exchange._matrices import Matrices

__all__ = ["ConditionalSample", "Edge", "Matrices", "RefittedCells", "Structure", "Vine"]
