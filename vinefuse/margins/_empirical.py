"""Margins that are the sample itself."""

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
    values, names, _ = table = read_table(x, "x").finite(missing=True)
    table.refuse(np.isnan(values), "has a missing value, NaN", "Drop such rows, or use vinefuse.pseudo_intervals")
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"x must be a column or a (rows, columns) table, but its shape is {values.shape}")
    generator = np.random.default_rng(rng) if choice(ties, "ties", ("average", "random")) == "random" else None
    u = uniform_ranks(values.reshape(len(values), -1), generator).reshape(values.shape)
    return labelled_like(x, u, names)


def between(low: Floats, high: Floats) -> Floats:
    """A cutoff that `high` reaches and `low` does not."""
    return np.maximum(low / 2 + high / 2, np.nextafter(low, np.inf))


class EmpiricalMargin(CumulativeMargin):
    """Counts the sample exactly as a quantizer treats it, ties included. `rival` is the other hypothesis's sample.

    Lost readings are left out.
    """

    def __init__(self, sample: Floats, rival: Floats) -> None:
        self.sample, self.rival = np.sort(sample[~np.isnan(sample)]), np.sort(rival[~np.isnan(rival)])

    def cuts(self, cutoffs: Floats) -> Floats:
        """The folded probability to lie below each cutoff.

        An empty interval counts as half a reading, but never as more likely than it is under the rival.
        """
        own, other = (
            np.maximum(np.diff(np.searchsorted(x, cutoffs), prepend=0, append=len(x)), 0.5)
            for x in (self.sample, self.rival)
        )
        counts = np.where(own < 1, np.minimum(own, other * len(self.sample) / len(self.rival)), own).cumsum()
        return fold(counts[:-1] / counts[-1])

    def below(self, z: Floats) -> Floats:
        return np.searchsorted(self.sample, z) / len(self.sample)

    def landmarks(self) -> Floats:
        return self.sample

    def cutoff(self, rate: float, above: bool, others: Floats) -> float:
        """The most generous cutoff that fires at most at this rate, midway to the next known reading."""
        allowed = min(math.floor(rate * len(self.sample) + 1e-9), len(self.sample) - 1)
        known = np.concatenate([self.sample, others])
        if above:
            silent = self.sample[-1 - allowed]
            beyond = known[known > silent]
            return float(between(silent, beyond.min() if beyond.size else silent))
        silent = self.sample[allowed]
        beyond = known[known < silent]
        return float(between(beyond.max(), silent) if beyond.size else silent)
