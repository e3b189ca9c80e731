"""Tests of how well a copula describes data."""

from __future__ import annotations

from ._goodness import GoodnessOfFit, goodness_of_fit

__all__ = ["GoodnessOfFit", "goodness_of_fit"]
