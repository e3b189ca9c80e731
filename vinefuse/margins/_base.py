"""The interfaces of a margin, which is the distribution of one variable.

A quantizer needs only a `CumulativeMargin`, and a likelihood a `DensityMargin`. A `Margin` is what users see in a
`Distribution`. A *folded* probability is p up to 1/2 and -(1 - p) above, which keeps the digits of both tails: see
_numerics/folded.py. An *atom* is a value with a probability of its own.
"""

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
        """The probability to lie strictly below each reading, not folded."""
        raise NotImplementedError

    def landmarks(self) -> Floats:
        """Increasing readings that cover the distribution, between which a search for cutoffs should look."""
        raise NotImplementedError

    def cutoff(self, rate: float, above: bool, others: Floats) -> float:
        """The cutoff at which a sensor fires as often as it can, with a probability of at most `rate`.

        It fires on high readings if `above`, and otherwise on low ones. `others` are further readings that occur.
        """
        raise NotImplementedError


class DensityMargin(Value):
    """A margin that gives the likelihood of a raw reading."""

    @property
    def has_atoms(self) -> bool:
        """Whether some values have a probability of their own, and so are intervals on the copula scale."""
        raise NotImplementedError

    def interval(self, z: Floats) -> list[Floats]:
        """The probability integral transform: the folded F(z-) and F(z), which differ only at an atom."""
        raise NotImplementedError

    def transform(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """`logpdf` and the two ends of `interval`, which may share their work. `Margin.log_floor` is not applied."""
        low, high = self.interval(z)
        return self.logpdf(z), low, high

    def quantile(self, u: Floats) -> Floats:
        """The quantiles at probabilities that are not folded."""
        raise NotImplementedError

    def inverse(self, folded: Floats) -> Floats:
        """The quantiles at folded probabilities."""
        return self.quantile(unfold(folded))

    def logpdf(self, z: Floats) -> Floats:
        """The log-density at each value or, at an atom, the log of its probability."""
        raise NotImplementedError


class Margin(DensityMargin, Shown):
    """The distribution of one variable of a `Distribution`. Its methods take a number or an array of any shape."""

    def is_atom(self, z: Floats) -> Booleans:
        """Whether `logpdf` is the log of a probability at each value, and not that of a density."""
        raise NotImplementedError

    def log_floor(self, z: Floats) -> Floats:
        """A lower limit of `logpdf`. A value that falls to it is *stray*, and gets no term from the copula."""
        return np.full(np.shape(z), -np.inf)

    def inverse(self, folded: Floats) -> Floats:
        raise NotImplementedError

    def quantile(self, u: Floats) -> Floats:
        return self.inverse(fold(u))

    @property
    def n_parameters(self) -> int:
        """The number of parameters that were estimated."""
        return 0

    def describe(self) -> str:
        """A short description of the margin, for the printed table of a model."""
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
        _, high = self.interval(np.asarray(x, float))
        return unfold(high)[()]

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
        probabilities = np.asarray(q, float)
        if not ((probabilities >= 0) & (probabilities <= 1)).all():
            raise ValueError("q must hold probabilities from 0 to 1")
        return self.quantile(probabilities)[()]

    def _summary(self) -> Summary:
        return Summary(f"Margin: {self.describe()}")
