"""What all copulas share: the likelihood and its criteria."""

from __future__ import annotations

import math

import numpy as np

from .._numerics.arrays import Floats, Seed
from .tables import Data
from .values import Shown

CRITERIA = ("aic", "bic", "loglik")


def penalty(criterion: str, rows: int) -> float:
    """The log-likelihood that one parameter costs."""
    return {"aic": 1.0, "bic": math.log(max(rows, 1)) / 2, "loglik": 0.0}[criterion]


class Copula(Shown):
    def logpdf(self, u: Data) -> Floats:
        raise NotImplementedError

    @property
    def n_parameters(self) -> int:
        raise NotImplementedError

    def pdf(self, u: Data) -> Floats:
        """The density at each row."""
        return np.exp(self.logpdf(u))

    def loglik(self, u: Data) -> float:
        """The log-likelihood of all rows."""
        return float(self.logpdf(u).sum())

    def aic(self, u: Data) -> float:
        """-2 loglik + 2 n_parameters."""
        return self._criterion("aic", u)

    def bic(self, u: Data) -> float:
        """-2 loglik + log(rows) n_parameters."""
        return self._criterion("bic", u)

    def _criterion(self, criterion: str, u: Data) -> float:
        logs = self.logpdf(u)
        return 2 * (penalty(criterion, len(logs)) * self.n_parameters - float(logs.sum()))


def uniforms(rows: int, columns: int, rng: Seed) -> Floats:
    """Independent draws from the open interval (0, 1)."""
    draws = np.random.default_rng(rng).random((rows, columns))
    return np.maximum(draws, 2.0**-54, out=draws)
