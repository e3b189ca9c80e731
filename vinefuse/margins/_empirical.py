"""Empirical margins: pseudo-observations, and the empirical distribution function that quantizers are designed on."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._core.containers import labelled_like
from .._core.settings import choice
from .._core.tables import Data, read_table
from .._numerics.arrays import Floats, Seed
from .._numerics.folded import fold
from .._numerics.ranks import uniform_ranks
from ._base import CumulativeMargin


def pseudo_obs(x: Data, ties: str = "average", rng: Seed = 0) -> Any:
    """Put continuous data on the copula scale: each column's ranks / (n + 1).

    For counts, rounded readings, atoms or missing values use `pseudo_intervals`. Ranks hide part of the dependence of
    tied data, however the ties are broken.

    Parameters
    ----------
    x : array_like or frame of shape (n, dim) or (n,)
        Finite values on any scale.
    ties : {"average", "random"}, default "average"
        Whether equal values get their mean rank, or their ranks in a random order.
    rng : int or numpy.random.Generator, default 0
        The source of that order.

    Returns
    -------
    ndarray or frame
        Of the shape of `x`, and with its labels: a frame gives a frame, a Series a Series, and other named containers
        an array that keeps the names.

    Examples
    --------
    >>> pseudo_obs([[1.5, 20], [0.2, 20], [9.0, 10]])
    array([[0.5  , 0.625],
           [0.25 , 0.625],
           [0.75 , 0.25 ]])
    """
    table = read_table(x, "x").finite(missing=True)
    values = table.values
    table.refuse(np.isnan(values), "has a missing value, NaN", "Drop such rows, or use vinefuse.pseudo_intervals")
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"x must be a column or a (rows, columns) table, but its shape is {values.shape}")
    at_random = choice(ties, "ties", ("average", "random")) == "random"
    generator = np.random.default_rng(rng) if at_random else None
    u = uniform_ranks(values.reshape(len(values), -1), generator)
    return labelled_like(x, u.reshape(values.shape), table.names)


def between(low: Floats, high: Floats) -> Floats:
    """A cutoff that `high` reaches and `low` does not: their midpoint, or at least the next double above `low`."""
    return np.maximum(low / 2 + high / 2, np.nextafter(low, np.inf))


def _interval_counts(sample: Floats, cutoffs: Floats) -> Floats:
    """Shape (cutoffs + 1,): how much of a sorted sample lies in each interval. An empty one counts as a half."""
    counts = np.diff(np.searchsorted(sample, cutoffs), prepend=0, append=len(sample))
    return np.maximum(counts, 0.5)


class EmpiricalMargin(CumulativeMargin):
    """The empirical distribution of one sensor's readings, counted exactly as a quantizer treats them, ties included.

    `rival` holds the same sensor's readings under the other hypothesis. Missing values are left out.
    """

    def __init__(self, sample: Floats, rival: Floats) -> None:
        self.sample = np.sort(sample[~np.isnan(sample)])
        self.rival = np.sort(rival[~np.isnan(rival)])

    def cuts(self, cutoffs: Floats) -> Floats:
        """The folded probability to lie below each cutoff.

        An empty interval counts as half a reading, but never as more likely than it is under the rival.
        """
        counts = _interval_counts(self.sample, cutoffs)
        rival_counts = _interval_counts(self.rival, cutoffs) * len(self.sample) / len(self.rival)
        empty = counts < 1
        cumulative = np.where(empty, np.minimum(counts, rival_counts), counts).cumsum()
        return fold(cumulative[:-1] / cumulative[-1])

    def below(self, z: Floats) -> Floats:
        return np.searchsorted(self.sample, z) / len(self.sample)

    def landmarks(self) -> Floats:
        return self.sample

    def cutoff(self, rate: float, above: bool, others: Floats) -> float:
        """The cutoff lies midway from the most extreme reading that must not fire to the next known reading."""
        size = len(self.sample)
        may_fire = min(math.floor(rate * size + 1e-9), size - 1)  # a product that is whole but for rounding counts so
        known = np.concatenate([self.sample, others])
        if above:
            last_silent = self.sample[-1 - may_fire]
            firing = known[known > last_silent]
            return float(between(last_silent, firing.min() if firing.size else last_silent))
        first_silent = self.sample[may_fire]
        firing = known[known < first_silent]
        return float(between(firing.max(), first_silent) if firing.size else first_silent)
