"""Copulas of two variables."""

from ._model import PairCopula

__all__ = ["PairCopula"]
