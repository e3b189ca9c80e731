"""Distributions on the data's own scale: margins joined by a copula, and mixtures of those."""

from ._distribution import Distribution
from ._mixture import Mixture

__all__ = ["Distribution", "Mixture"]
