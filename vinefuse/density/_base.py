"""The methods that `Distribution` and `Mixture` share: densities, probabilities, samples and information criteria."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import Names, joined
from .._core.settings import fraction, integer, variable_number
from .._core.tables import Data, read_rows, read_weights
from .._core.values import Shown
from .._numerics.arrays import Floats, Seed
from ..joint._conditions import read_given
from ..joint._regression import at_levels, read_predictors
from ..joint.integration._estimate import Estimate, Integral
from ._conditional import conditional_sample
from ._likelihood import Component
from ._regression import DataRegression


class Density(Shown):
    """A joint distribution on the data's scale. Public methods check their arguments, and call a subclass's hooks."""

    names: Names

    @property
    def dim(self) -> int:
        """The number of variables."""
        raise NotImplementedError

    @property
    def n_parameters(self) -> float:
        """The number of estimated parameters, those of learnt margins included."""
        raise NotImplementedError

    def logpdf(self, x: Data) -> Any:
        """The log-density at each row.

        A count or an atom enters by its probability, and a missing value (NaN) is integrated out. Under a
        `StationaryVine` each row is given the rows before it, and `x` may be a list of recordings, as there.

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
        log_densities, shaped_like_x = self._checked_logpdf(x)
        return shaped_like_x(log_densities)

    def pdf(self, x: Data) -> Any:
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
        log_densities, shaped_like_x = self._checked_logpdf(x)
        return shaped_like_x(np.exp(log_densities))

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
        upper_ends = np.where(np.isnan(rows), np.inf, rows)
        checked_tol = None if tol is None else fraction(tol, "tol")
        return self._cdf(upper_ends, checked_tol).estimate(tol)

    def sample(self, n: int, rng: Seed = None, *, given: Any = None) -> Floats:
        """Draw random rows, freely or under a condition.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        given : dict or frame, optional
            For any variables, by name or number, a value or an interval ``(low, high)`` on the data's scale. Both ends
            belong to the interval, and None leaves one open. A Series, or a frame of n rows, is a condition for each
            row. The draws are made as in `Vine.conditional_sample`, with a warning if they are poor. In a mixture,
            the condition also changes the weights of the components.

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
        n = integer(n, "n", least=0)
        generator = np.random.default_rng(rng)
        low, high = read_given({} if given is None else given, n, self.dim, self.names)
        if np.isinf(low).all() and np.isinf(high).all():
            return self._sample(n, generator)
        return conditional_sample(self._components, low, high, n, self.names, generator)

    def conditional_cdf(self, x: Data, of: str | int) -> Floats:
        """The probability that one variable is at most its value in the row, given the values of all the others.

        A count or an atom among the others stands for its whole interval of probability. `sample` takes any condition.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            Complete rows on the data's scale.
        of : str or int
            The variable, by name or number.

        Returns
        -------
        ndarray of shape (n,)
            The probabilities.

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("gaussian", [0.8]), stats.norm())
        >>> model.conditional_cdf([[1.0, 0.8]], of=1).round(3)
        array([0.5])
        """
        j = variable_number(of, "of", self.dim, self.names)
        table = read_rows(x, "x", self.dim, self.names).finite()
        return DataRegression(self._components, table, j).cdf(table.values[:, j])

    def conditional_quantile(self, x: Data, of: str | int, q: ArrayLike = 0.5) -> Floats:
        """The quantiles of one variable given the values of all the others: the inverse of `conditional_cdf`.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim) or (n, dim - 1)
            Rows on the data's scale. The column of the variable itself is ignored, and may be left out.
        of : str or int
            The variable, by name or number.
        q : float or array_like, default 0.5
            Levels between 0 and 1, as in `Vine.conditional_quantile`.

        Returns
        -------
        ndarray of shape (n,), or (n, levels) for several levels
            On the data's scale.

        Examples
        --------
        >>> from scipy import stats
        >>> model = vf.Distribution(vf.PairCopula("gaussian", [0.8]), stats.norm(10, 2))
        >>> model.conditional_quantile([[12.0]], of=1, q=0.5).round(3)
        array([11.6])
        """
        j = variable_number(of, "of", self.dim, self.names)
        table = read_predictors(x, "x", j, self.dim, self.names).finite()
        regression = DataRegression(self._components, table, j)
        return at_levels(regression.quantiles, q, len(table.values))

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
        loglik, _ = self._loglik_and_size(x, weights)
        return loglik

    def aic(self, x: Data, weights: ArrayLike | None = None) -> float:
        """Compute Akaike's information criterion, ``-2 loglik + 2 n_parameters``.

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
        """The Bayesian information criterion of Schwarz, ``-2 loglik + log(rows) n_parameters``.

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
        loglik, rows = self._loglik_and_size(x, weights)
        return math.log(max(rows, 1)) * self.n_parameters - 2 * loglik

    def _loglik_and_size(self, x: Data, weights: Any) -> tuple[float, float]:
        """The weighted log-likelihood, and the sample size, which is the sum of the weights."""
        log_densities, _ = self._checked_logpdf(x)
        frequencies = read_weights(joined(weights), len(log_densities), x)
        if frequencies is None:
            return float(log_densities.sum()), len(log_densities)
        counted = frequencies > 0  # an impossible row of no weight must not give 0 * inf
        return float(log_densities[counted] @ frequencies[counted]), float(frequencies.sum())

    def _checked_logpdf(self, x: Data) -> tuple[Floats, Callable[[Floats], Any]]:
        """The log-density of each row of a user's `x`, and a function that splits such values as `x` is split."""
        return self._logpdf(self._checked_rows(x)), np.asarray

    def _checked_rows(self, x: Data) -> Floats:
        """Shape (rows, dim), with the columns in the model's order. NaN is a missing value."""
        return read_rows(x, "x", self.dim, self.names).finite(missing=True).values

    # The hooks of a subclass. `x` has been checked, and has the shape (rows, dim).

    @property
    def _components(self) -> list[Component]:
        """The model as a mixture, which for a single distribution has one component."""
        raise NotImplementedError

    def _logpdf(self, x: Floats) -> Floats:
        """Shape (rows,), with missing values integrated out."""
        raise NotImplementedError

    def _cdf(self, x: Floats, tol: float | None) -> Integral:
        """The distribution function with its error. `x` may hold infinities, but no NaN."""
        raise NotImplementedError

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        """Shape (n, dim), under no condition."""
        raise NotImplementedError


def log_density_of(model: Density, x: Floats) -> Floats:
    """`logpdf` for rows that have been checked."""
    return model._logpdf(x)


def cdf_of(model: Density, x: Floats, tol: float | None) -> Integral:
    """`cdf` for rows that have been checked."""
    return model._cdf(x, tol)
