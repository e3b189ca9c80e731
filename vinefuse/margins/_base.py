"""What the other layers ask of a margin."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._core.summary import Summary
from .._core.values import Shown, Value
from .._numerics.arrays import Booleans, Floats
from .._numerics.folded import fold, unfold


class CumulativeMargin:
    """A margin that can tell the probability of an interval, which is all that a quantizer needs."""

    def cuts(self, cutoffs: Floats) -> Floats:
        """The folded probability to lie below each cutoff, strictly between 0 and 1."""
        raise NotImplementedError

    def below(self, z: Floats) -> Floats:
        """The plain probability to lie below each reading."""
        raise NotImplementedError

    def landmarks(self) -> Floats:
        """Readings between which cutoffs are worth trying."""
        raise NotImplementedError

    def cutoff(self, rate: float, above: bool, others: Floats) -> float:
        """The most generous cutoff that fires at most at this rate. `others` are further readings that occur."""
        raise NotImplementedError


class DensityMargin(Value):
    """A margin that gives the likelihood of a raw reading."""

    @property
    def has_atoms(self) -> bool:
        """Whether some readings are intervals on the copula scale."""
        raise NotImplementedError

    def interval(self, z: Floats) -> list[Floats]:
        """The probability transform, as two folded ends that differ only at an atom."""
        raise NotImplementedError

    def transform(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """`logpdf` and the two ends of `interval`, which may share their work. It has no `log_floor`."""
        low, high = self.interval(z)
        return self.logpdf(z), low, high

    def quantile(self, u: Floats) -> Floats:
        raise NotImplementedError

    def inverse(self, level: Floats) -> Floats:
        """The quantiles at folded probabilities."""
        return self.quantile(unfold(level))

    def logpdf(self, z: Floats) -> Floats:
        raise NotImplementedError


class Margin(DensityMargin, Shown):
    """The distribution of one variable of a `Distribution`. Its methods take a number or an array of any shape."""

    def is_atom(self, z: Floats) -> Booleans:
        """Whether `logpdf` is the log of a probability at each value, and not that of a density."""
        raise NotImplementedError

    def log_floor(self, z: Floats) -> Floats:
        """The log-density of stray values, below which `logpdf` does not fall. They have no place in a copula."""
        return np.full(np.shape(z), -np.inf)

    def inverse(self, level: Floats) -> Floats:
        raise NotImplementedError

    def quantile(self, u: Floats) -> Floats:
        return self.inverse(fold(u))

    @property
    def n_parameters(self) -> int:
        """The number of parameters that were estimated."""
        return 0

    def describe(self) -> str:
        """A few words for a table."""
        raise NotImplementedError

    def cdf(self, x: ArrayLike) -> Floats:
        """The probability to be at most `x`.

        Parameters
        ----------
        x : array_like
            Values on the data's scale.

        Returns
        -------
        ndarray
            Of the shape of `x`.
        """
        return unfold(self.interval(np.asarray(x, float))[1])[()]

    def pdf(self, x: ArrayLike) -> Floats:
        """The density at `x` or, at a count or an atom, its probability.

        Parameters
        ----------
        x : array_like
            Values on the data's scale.

        Returns
        -------
        ndarray
            Of the shape of `x`.
        """
        return np.exp(self.logpdf(np.asarray(x, float)))

    def ppf(self, q: ArrayLike) -> Floats:
        """The least value whose `cdf` reaches `q`.

        Parameters
        ----------
        q : array_like
            Probabilities from 0 to 1.

        Returns
        -------
        ndarray
            Of the shape of `q`.
        """
        levels = np.asarray(q, float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError("q must hold probabilities from 0 to 1")
        return self.quantile(levels)[()]

    def _summary(self) -> Summary:
        return Summary(f"Margin: {self.describe()}")
