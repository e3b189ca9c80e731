"""Tests of how well a copula describes data."""

from __future__ import annotations

from ._comparison import Comparison, Significance, compare
from ._goodness import GoodnessOfFit, goodness_of_fit

__all__ = ["Comparison", "GoodnessOfFit", "Significance", "compare", "goodness_of_fit"]
