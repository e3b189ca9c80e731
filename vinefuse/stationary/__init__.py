"""Stationary vines, for series in which variables depend on each other and on their past."""

from ._model import StationaryVine

__all__ = ["StationaryVine"]
