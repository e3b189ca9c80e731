"""What a distribution and a mixture share, with conditions on the data's scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.containers import Names
from .._core.copula import uniforms
from .._core.settings import fraction, integer
from .._core.tables import Data, label, read_rows, read_weights
from .._core.values import Shown
from .._numerics.arrays import Floats, Seed
from .._numerics.folded import TINY, width
from .._numerics.spans import points_within, spans_between
from ..joint._conditions import Condition, Draws, read_given, warn_if_poor
from ..joint._copula import JointCopula
from ..joint.integration._estimate import Estimate, Integral
from ..margins._base import Margin
from ..standard._model import draw_given

Given: TypeAlias = dict[int, tuple[float, float]]
"""The ends of each given variable, both included. They are equal for a value."""


class Conditioned(NamedTuple):
    """A distribution under a condition."""

    copula: JointCopula | None
    margins: Sequence[Margin]
    given: Given
    condition: Condition
    logs: Floats
    """For each variable, its margin's log-density if it is a point, -inf if its condition is impossible, or else 0."""

    @classmethod
    def of(cls, copula: JointCopula | None, margins: Sequence[Margin], given: Given) -> Conditioned:
        condition, logs = Condition.free(len(margins)), np.zeros(len(margins))
        for j, (low, high) in given.items():
            if low > -np.inf:
                condition.low[j] = margins[j].interval(np.array([low]))[0][0]
            if high < np.inf:
                condition.high[j] = margins[j].interval(np.array([high]))[1][0]
            if not width(condition.low[j], condition.high[j]) > TINY:
                logs[j] = margins[j].logpdf(np.array([low]))[0] if low == high else -np.inf
                condition.high[j] = condition.low[j]
        return cls(copula, margins, given, condition, logs)

    def draw(self, n: int, rng: np.random.Generator) -> Draws:
        """Rows on the data's scale, and the log-density of the condition there."""
        if self.copula:
            draws = draw_given(self.copula, self.condition, n, rng)
        else:
            spans = spans_between(*(np.tile(end, n) for end in self.condition))
            u = points_within(spans, uniforms(n, len(self.margins), rng).ravel()).reshape(n, len(self.margins))
            draws = Draws(u, float(np.log(width(*self.condition)[~self.condition.is_point]).sum()), n, True)
        x = np.column_stack([margin.inverse(u) for margin, u in zip(self.margins, draws.values.T, strict=True)])
        for j, ends in self.given.items():
            x[:, j] = x[:, j].clip(*ends)
        return draws._replace(values=x, log_probability=draws.log_probability + self.logs.sum())


class Density(Shown):
    names: Names

    @property
    def dim(self) -> int:
        """The number of variables."""
        raise NotImplementedError

    @property
    def n_parameters(self) -> float:
        """The number of estimated parameters, those of learnt margins included."""
        raise NotImplementedError

    def logpdf(self, x: Data) -> Floats:
        """The log-density at each row.

        A count or an atom enters by its probability, and a missing value (NaN) is integrated out.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            Rows on the data's scale. Named columns are matched by name.

        Returns
        -------
        ndarray of shape (n,)
            It is ``-inf`` for an impossible row.

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("clayton", [2.0]), [stats.norm(), stats.poisson(3)])
        >>> model.logpdf([[0.0, 2], [np.nan, 2], [0.0, 2.5]]).round(2)
        array([-2.25, -1.5 ,  -inf])
        """
        return self._logpdf(self._read(x))

    def pdf(self, x: Data) -> Floats:
        """The exponential of `logpdf`.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            Rows on the data's scale.

        Returns
        -------
        ndarray of shape (n,)
            The densities.

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("gaussian", [0.6]), stats.norm())
        >>> model.pdf([[0, 0]]).round(3)
        array([0.199])
        """
        return np.exp(self.logpdf(x))

    def cdf(self, x: Data, tol: float | None = None) -> Estimate:
        """The probability that no variable exceeds its value in the row.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            Rows on the data's scale. NaN or infinity leaves a variable free.
        tol : float, optional
            The largest absolute error to accept. The default is that of `Vine.cdf`.

        Returns
        -------
        Estimate
            Its `value` and `error` have the shape (n,).

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("gaussian", [0.5]), stats.norm())
        >>> model.cdf([[0, 0], [0, np.inf]]).value.round(4)
        array([0.3333, 0.5   ])
        """
        rows = read_rows(x, "x", self.dim, self.names).values
        return self._cdf(np.where(np.isnan(rows), np.inf, rows), tol if tol is None else fraction(tol, "tol")).estimate(
            tol
        )

    def sample(self, n: int, rng: Seed = None, *, given: Any = None) -> Floats:
        """Draw random rows, freely or under a condition.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        given : dict, optional
            For any variables, by name or number, a value or an interval ``(low, high)`` on the data's scale. Both ends
            belong to the interval, and None leaves one open. The draws are made as in `Vine.conditional_sample`, with
            a warning if they are poor. In a mixture, the condition also changes the weights of the components.

        Returns
        -------
        ndarray of shape (n, dim)
            All variables, the given ones too.

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("gumbel", [2.0]), {"wind": stats.expon(), "gusts": stats.poisson(3)})
        >>> x = model.sample(1000, rng=0, given={"gusts": (6, None)})
        >>> bool(x[:, 1].min() == 6 and x[:, 0].mean() > 2)
        True
        """
        n, ends = integer(n, "n", least=0), {} if given is None else read_given(given, self.dim, self.names)
        if not ends:
            return self._sample(n, np.random.default_rng(rng))
        (weights, parts), generator = self._conditioned(ends), np.random.default_rng(rng)
        faults = np.isneginf([part.logs for part in parts])
        if faults.any(axis=1).all():
            j = int(faults.sum(axis=0).argmax())
            shown = f"{ends[j][0]:g}" if ends[j][0] == ends[j][1] else ends[j]
            raise ValueError(f"given: {label(self.names, j)} is {shown}, which is impossible under the model")
        possible = np.flatnonzero(~faults.any(axis=1))
        logs = [parts[k].draw(0, generator).log_probability for k in possible] if len(possible) > 1 else [0.0]
        chosen = generator.choice(possible, n, p=special.softmax(np.log(weights[possible]) + logs))
        x, inverse_size = np.empty((n, self.dim)), 0.0
        for k in np.unique(chosen):
            draws = parts[k].draw(int((chosen == k).sum()), generator)
            x[chosen == k] = draws.values
            inverse_size += (len(draws.values) / n) ** 2 / max(draws.effective_size, 1)
        if n:
            warn_if_poor(1 / inverse_size, n)
        return x

    def loglik(self, x: Data, weights: ArrayLike | None = None) -> float:
        """The log-likelihood of all rows.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            Rows on the data's scale.
        weights : array_like of shape (n,), optional
            How often each row counts. The default is once.

        Returns
        -------
        float
            The weighted sum of `logpdf`.

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("gaussian", [0.6]), stats.norm())
        >>> round(model.loglik([[0, 0]], weights=[2]), 2)
        -3.23
        """
        return self._likelihood(x, weights)[0]

    def aic(self, x: Data, weights: ArrayLike | None = None) -> float:
        """The criterion of Akaike, ``-2 loglik + 2 n_parameters``.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            Rows on the data's scale.
        weights : array_like of shape (n,), optional
            How often each row counts. The default is once.

        Returns
        -------
        float
            Lower is better.

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("gaussian", [0.6]), stats.norm())
        >>> round(model.aic([[0, 0]]), 2)
        5.23
        """
        return 2 * (self.n_parameters - self.loglik(x, weights))

    def bic(self, x: Data, weights: ArrayLike | None = None) -> float:
        """The criterion of Schwarz, ``-2 loglik + log(rows) n_parameters``.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            Rows on the data's scale.
        weights : array_like of shape (n,), optional
            How often each row counts. The default is once.

        Returns
        -------
        float
            Lower is better.

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("gaussian", [0.6]), stats.norm())
        >>> round(model.bic([[0, 0], [0, 0]]), 2)
        7.15
        """
        loglik, rows = self._likelihood(x, weights)
        return math.log(max(rows, 1)) * self.n_parameters - 2 * loglik

    def _likelihood(self, x: Data, weights: Any) -> tuple[float, float]:
        logs = self.logpdf(x)
        counts = read_weights(weights, len(logs), x)
        if counts is None:
            return float(logs.sum()), len(logs)
        return float(logs[counts > 0] @ counts[counts > 0]), float(counts.sum())

    def _read(self, x: Data) -> Floats:
        return read_rows(x, "x", self.dim, self.names).finite(missing=True).values

    def _logpdf(self, x: Floats) -> Floats:
        raise NotImplementedError

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def _conditioned(self, given: Given) -> tuple[Floats, list[Conditioned]]:
        """The weights of the components before the condition, and each component under it."""
        raise NotImplementedError

    def _cdf(self, x: Floats, tol: float | None) -> Integral:
        raise NotImplementedError


def log_density_of(model: Density, x: Floats) -> Floats:
    """`logpdf` for rows that have been checked."""
    return model._logpdf(x)


def cdf_of(model: Density, x: Floats, tol: float | None) -> Integral:
    return model._cdf(x, tol)
