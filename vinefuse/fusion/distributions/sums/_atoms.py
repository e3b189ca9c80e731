"""The distribution of one instant's statistic, and of a window's by enumeration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ...._numerics.arrays import Floats

TIE = 1e-9
"""Statistics that differ by less than this for each instant are equal."""


class Atoms(NamedTuple):
    """The finite values, rising, with their probabilities given that the value is finite."""

    values: Floats
    masses: Floats
    finite: float
    """The probability of a finite value. The rest lies at minus infinity under H0, and at plus under H1."""

    @classmethod
    def of(cls, values: Floats, masses: Floats | None = None) -> Atoms:
        """Without masses, the values are a sample."""
        masses = np.ones(values.shape) if masses is None else masses
        kept = np.isfinite(values) & (masses > 0)
        if not kept.any():
            return cls(np.zeros(1), np.ones(1), 0.0)
        distinct, position = np.unique(values[kept], return_inverse=True)
        total = masses[kept].sum()
        return cls(distinct, np.bincount(position, masses[kept]) / total, total / (total + masses[~kept].sum()))

    def without_top(self, mass: float) -> Atoms:
        """Without the largest values that have less than this mass together. Far out, they coarsen a lattice."""
        kept = self.masses[::-1].cumsum()[::-1] >= mass
        return Atoms(self.values[kept], self.masses[kept], self.finite)

    def require_evidence(self) -> None:
        if np.abs(self.values).max() < TIE and self.finite == 1:
            raise ValueError("the sensors carry no evidence: every pattern is as likely under H0 as under H1")

    def moments(self) -> tuple[float, float]:
        if self.finite < 1:
            raise ValueError(
                "the statistic has no mean or variance: a pattern that is impossible under one hypothesis "
                "makes it infinite. The exact method handles that"
            )
        mean = float((self.masses * self.values).sum())
        return mean, float((self.masses * (self.values - mean) ** 2).sum())

    def finite_variance(self) -> float:
        """The variance of a score, given that it is finite."""
        _, variance = self._replace(finite=1.0).moments()
        return variance


Window: TypeAlias = Sequence[tuple[Atoms, int]]
"""The kinds of instant in a window, each with its number. Lost reports make more than one kind."""


def finite_mass(window: Window) -> float:
    return math.prod(atoms.finite**count for atoms, count in window)


def tie(window: Window) -> float:
    return TIE * sum(count for _, count in window)


class Clusters(NamedTuple):
    """Groups of equal sums, rising, each with its extremes."""

    low: Floats
    high: Floats
    masses: Floats

    def merged(self, tolerance: float) -> Clusters:
        order = np.argsort(self.low, kind="stable")
        low, reach = self.low[order], np.maximum.accumulate(self.high[order])
        starts = np.flatnonzero(np.append(True, low[1:] - reach[:-1] > tolerance))
        return Clusters(low[starts], np.maximum.reduceat(reach, starts), np.add.reduceat(self.masses[order], starts))

    def gaps(self) -> Floats:
        """A threshold below each cluster, and one above the last, all as far from any sum as can be."""
        return np.concatenate([self.low[:1] - 1, (self.high[:-1] + self.low[1:]) / 2, self.high[-1:] + 1])


def enumerate_sums(window: Window, work: float) -> Clusters | None:
    """Every finite sum, or None if that takes more than `work` additions."""
    total, tolerance = Clusters(np.zeros(1), np.zeros(1), np.ones(1)), tie(window)
    for atoms, count in window:
        one = Clusters(atoms.values, atoms.values, atoms.masses).merged(tolerance)
        for left in range(count, 0, -1):
            step = len(total.low) * len(one.low)
            if len(total.low) > 1 and (step + 200) * left > work:
                return None
            if len(one.low) == 1:  # a constant: all its instants at once
                total = Clusters(total.low + left * one.low, total.high + left * one.high, total.masses)
                break
            work -= step
            sums = np.add.outer(one.low, total.low), np.add.outer(one.high, total.high)
            total = Clusters(*(x.ravel() for x in (*sums, np.outer(one.masses, total.masses)))).merged(tolerance)
    return total.merged(tolerance)
