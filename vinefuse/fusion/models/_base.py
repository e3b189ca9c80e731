"""What every model of the sensors provides."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._core.summary import Summary
from ..._core.tables import Table
from ..._core.values import Value
from ..._numerics.arrays import Floats
from ...joint._copula import JointCopula
from ._cache import PatternCache

Decisions: TypeAlias = NDArray[Any]
"""Sensors along the last axis. NaN is a lost report."""

TABULATED_CELLS = 2**12
"""Up to this size a model computes its whole table at once."""


class SensorModel(Value):
    """The probability of what the sensors send, under H0 and under H1."""

    @property
    def sensors(self) -> int:
        raise NotImplementedError

    @property
    def levels(self) -> tuple[int, ...] | None:
        """How many decisions each sensor has, or None for raw readings."""
        raise NotImplementedError

    @property
    def costly(self) -> bool:
        """Whether a complete row takes an integration, or as long as one."""
        return False

    @property
    def copulas(self) -> tuple[JointCopula | None, JointCopula | None]:
        """The copula of the readings under each hypothesis, if the model is made of one."""
        return None, None

    @property
    def incoherence(self) -> tuple[float, float] | None:
        """The negative probability that had to be repaired under each hypothesis, if the model can have any."""
        return None

    @property
    def tabulated(self) -> bool:
        """Whether `tables` is at hand, and scores and thresholds are to come from it."""
        return False

    def tables(self) -> tuple[Floats, Floats]:
        """The probability of every pattern of decisions under each hypothesis."""
        raise NotImplementedError

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        """For each sensor, the probability of each of its decisions."""
        raise NotImplementedError

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        raise NotImplementedError

    def log_ratio(self, rows: Floats) -> Floats:
        """Of checked rows, with NaN entries integrated out. It is NaN for a row that both hypotheses rule out."""
        raise NotImplementedError

    def explained(self, summary: Summary) -> Summary:
        """A detector's summary, which has a row for each sensor, with what the model can add to it."""
        return summary

    def score(self, decisions: Table) -> Floats:
        """Check the decisions, and give `log_ratio` for each instant in a flat array."""
        if self.levels is None:
            decisions.finite(missing=True)
        else:
            check_levels(decisions, self.levels)
        rows = decisions.values.reshape(-1, self.sensors).astype(float, copy=False)
        return self._cache(rows) if self.levels and self.costly else self.log_ratio(rows)

    @cached_property
    def _cache(self) -> PatternCache:
        return PatternCache(self.log_ratio)


def check_levels(decisions: Table, levels: Sequence[int]) -> None:
    values = decisions.values.astype(float, copy=False)
    valid = np.isnan(values) | ((values >= 0) & (values < np.array(levels)) & (values == np.floor(values)))
    advice = f"Decisions are whole numbers from 0 to {max(levels) - 1}, or NaN for a lost report"
    decisions.refuse(~valid, "is not one of its sensor's decisions", f"{advice}; readings go through quantize first")


def log_quotient(log_p0: Floats, log_p1: Floats) -> Floats:
    """log(p1 / p0), which is NaN where both are 0."""
    with np.errstate(invalid="ignore"):
        return log_p1 - log_p0
