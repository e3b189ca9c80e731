"""Thresholds from the tables of pattern probabilities: the exact one, and the paper's Gaussian limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from ..._core.settings import choice, integer
from ..._numerics.arrays import Booleans, Floats, by_mask
from ..models._base import SensorModel
from ..models._statistic import model_of
from ..models._table import PatternTable, table_of
from ._atoms import Atoms, Window, tie
from ._base import OperatingPoint, ThresholdMethod
from ._roc import Roc, exact_roc, normal_roc
from ._window_sums import (
    QUICK,
    THOROUGH,
    Boundary,
    Effort,
    detection_rate,
    exact_boundary,
    normal_boundary,
    window_moments,
)


def table_windows(table: PatternTable, window: int) -> tuple[Window, Window]:
    """The instants of a window under H0 and under H1."""
    return [(Atoms.of(table.ratios, table.p0), window)], [(Atoms.of(table.ratios, table.p1), window)]


@dataclass(frozen=True, eq=False)
class TabulatedMethod(ThresholdMethod):
    def _boundary(self, h0: Window, effort: Effort) -> Boundary:
        raise NotImplementedError

    @cached_property
    def _table(self) -> PatternTable:
        return table_of(model_of(self.statistic))

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        kinds = tuple((mask.tobytes(), len(instants)) for mask, instants in by_mask(lost))
        return self._boundary_with_losses(kinds).chances(sums)

    @cached_property
    def _boundary_with_losses(self) -> Callable[..., Boundary]:
        atoms = lru_cache(maxsize=1024)(lambda mask: Atoms.of(*self._table.without(np.frombuffer(mask, bool))[:2]))

        @lru_cache(maxsize=4096)
        def boundary(kinds: tuple[tuple[bytes, int], ...]) -> Boundary:
            effort = THOROUGH if len(kinds) == 1 else QUICK  # mixed losses seldom come twice
            return self._boundary([(atoms(mask), count) for mask, count in kinds], effort)

        return boundary


@dataclass(frozen=True, eq=False)
class ExactMethod(TabulatedMethod, kind="ExactMethod"):
    randomize: bool

    @property
    def name(self) -> str:
        return "exact"

    def _boundary(self, h0: Window, effort: Effort) -> Boundary:
        edge = exact_boundary(h0, self.limit, effort)
        return edge if self.randomize else edge.strict()

    def operating_point(self) -> OperatingPoint:
        h0, h1 = table_windows(self._table, self.window)
        edge = self._boundary(h0, THOROUGH)
        return OperatingPoint(edge, self.limit if self.randomize else edge.pf, detection_rate(h1, edge))


@dataclass(frozen=True, eq=False)
class GaussianMethod(TabulatedMethod, kind="GaussianMethod"):
    @property
    def name(self) -> str:
        return "gaussian"

    @property
    def remedy(self) -> str:
        return "the exact method"

    def _boundary(self, h0: Window, effort: Effort) -> Boundary:
        edge = normal_boundary(h0, self.limit)
        return edge._replace(threshold=edge.threshold + tie(h0))

    def operating_point(self) -> OperatingPoint:
        h0, h1 = table_windows(self._table, self.window)
        edge, (mean, variance) = self._boundary(h0, THOROUGH), window_moments(h1)
        pd = float(special.ndtr((mean - edge.threshold) / math.sqrt(max(variance, 1e-300))))
        return OperatingPoint(edge, edge.pf, pd)


def table_roc(table: PatternTable, window: int, method: str) -> Roc:
    curve = exact_roc if choice(method, "method", ("exact", "gaussian")) == "exact" else normal_roc
    return curve(*table_windows(table, integer(window, "window")))


def highest_score(model: SensorModel) -> float:
    """The highest log-likelihood ratio of one instant, as far as a table tells."""
    return float(np.nanmax(table_of(model).ratios)) if model.tabulated else math.inf
