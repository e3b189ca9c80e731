"""What all copulas share: the likelihood and its criteria."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.arrays import Floats, Seed
from .observations import Sample
from .tables import read_weights
from .values import Shown

CRITERIA = ("aic", "bic", "loglik")


def penalty(criterion: str, rows: float) -> float:
    """The log-likelihood that one parameter costs."""
    bayesian = math.log(max(rows, 1)) / 2
    return {"aic": 1.0, "bic": bayesian, "mbicv": bayesian, "loglik": 0.0}[criterion]


class Copula(Shown):
    @property
    def n_parameters(self) -> float:
        raise NotImplementedError

    def logpdf(self, u: Sample) -> Floats:
        raise NotImplementedError

    def pdf(self, u: Sample) -> Any:
        """The density at each row. That of an interval is its mean over the interval.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows as `logpdf` takes them.

        Returns
        -------
        ndarray of shape (rows,)
            The densities.

        Examples
        --------
        >>> vf.PairCopula("clayton", [2.0]).pdf([[0.3, 0.6]]).round(3)
        array([0.863])
        """
        logs = self.logpdf(u)
        return [np.exp(part) for part in logs] if isinstance(logs, list) else np.exp(logs)

    def loglik(self, u: Sample, weights: ArrayLike | None = None) -> float:
        """The log-likelihood: the weighted sum of `logpdf`.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows as `logpdf` takes them.
        weights : array_like of shape (rows,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        float
            The sum over the rows.

        Examples
        --------
        >>> round(vf.PairCopula("clayton", [2.0]).loglik([[0.3, 0.6]], weights=[2]), 3)
        -0.296
        """
        return self._weighted(u, weights)[0]

    def aic(self, u: Sample, weights: ArrayLike | None = None) -> float:
        """The Akaike criterion, -2 loglik + 2 n_parameters.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows as `logpdf` takes them.
        weights : array_like of shape (rows,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        float
            The criterion, which is better when it is lower.

        Examples
        --------
        >>> round(vf.PairCopula("clayton", [2.0]).aic([[0.3, 0.6]]), 3)
        2.296
        """
        return self._criterion("aic", u, weights)

    def bic(self, u: Sample, weights: ArrayLike | None = None) -> float:
        """The Bayesian criterion, -2 loglik + log(n) n_parameters, where n is the sum of the weights.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows as `logpdf` takes them.
        weights : array_like of shape (rows,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        float
            The criterion, which is better when it is lower.

        Examples
        --------
        >>> round(vf.PairCopula("clayton", [2.0]).bic([[0.3, 0.6]], weights=[10]), 2)
        5.26
        """
        return self._criterion("bic", u, weights)

    def _weighted(self, u: Sample, weights: ArrayLike | None) -> tuple[float, float]:
        """The log-likelihood, and the sum of the weights."""
        logs = self.logpdf(u)
        counts = read_weights(weights, len(logs), u)
        if counts is None:
            return float(logs.sum()), len(logs)
        return float((logs[counts > 0] * counts[counts > 0]).sum()), float(counts.sum())

    def _criterion(self, criterion: str, u: Sample, weights: ArrayLike | None) -> float:
        loglik, total = self._weighted(u, weights)
        return 2 * (penalty(criterion, total) * self.n_parameters - loglik)


def uniforms(rows: int, columns: int, rng: Seed) -> Floats:
    """Independent draws from the open interval (0, 1)."""
    draws = np.random.default_rng(rng).random((rows, columns))
    return np.maximum(draws, 2.0**-54, out=draws)
