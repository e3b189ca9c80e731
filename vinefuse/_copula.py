"""What all copulas share: the likelihood and its criteria, and the checks on data to fit."""

from __future__ import annotations

import math
import warnings

import numpy as np

from ._input import Data, Names, Table, label, read_rows
from ._numerics.arrays import Floats, Seed
from ._value import Shown

MAX_VARIABLES = 1000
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


def read_sample(u: Data, width: int | None = None, names: Names = None) -> Table:
    """Read copula-scale data for a fit, refusing data that no copula density can describe."""
    table = read_rows(u, "u", width, names).enough_to_fit()
    rows, columns = table.values.shape
    if not 2 <= columns <= MAX_VARIABLES:
        raise ValueError(f"u has {columns} column(s), and a copula takes from 2 to {MAX_VARIABLES} variables")
    table.on_copula_scale()
    seen: dict[bytes, int] = {}
    for j, column in enumerate(table.values.T):
        _, ranks, counts = np.unique(column, return_inverse=True, return_counts=True)
        name = label(table.names, j)
        if len(counts) == 1:
            raise ValueError(f"u: {name} is constant, so it has no dependence to fit. Drop it")
        twin = seen.setdefault(min(ranks.tobytes(), (len(counts) - 1 - ranks).tobytes()), j)
        if twin != j:
            raise ValueError(
                f"u: {name} is perfectly dependent on {label(table.names, twin)} (a duplicate, or a monotone "
                "function of it), so the copula has no density. Drop one of them"
            )
        if counts.max() > max(rows / 5, 5):
            warnings.warn(
                f"u: {name} has heavy ties ({counts.max()} of {rows} rows share a value), which bias the fit. "
                "Spread them with pseudo_obs(x, ties='random')",
                stacklevel=3,
            )
    return table
