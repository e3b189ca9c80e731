"""The Gaussian, Student t and Archimedean copulas of many variables."""

from __future__ import annotations

from ._model import StandardCopula

__all__ = ["StandardCopula"]
