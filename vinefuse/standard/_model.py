"""The standard copulas of many variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import Names
from .._core.intervals import Intervals
from .._core.observations import Observations, Sample, read_observations, read_training
from .._core.records import Record, from_record
from .._core.settings import choice, integer, numbers, read_names, read_square
from .._core.summary import Summary
from .._numerics.arrays import Floats, Seed, frozen
from .._numerics.folded import unfold
from .._numerics.spans import SIZE, are_whole, spans_between
from ..joint._conditions import Condition, Draws, by_kind, one_by_one, read_condition, reported
from ..joint._copula import Engine, JointCopula, engine_of
from ..pair._model import PairCopula
from ..vine._conditional import vine_draws
from ..vine._edges import wiring_of
from ..vine._engine import IntervalSweep, VineEngine
from ..vine._model import Vine
from ..vine._structure import Structure
from ..vine._sweep import chained
from ._archimedean import Archimedean, Clayton, Frank, Gumbel, frailty_draws, interval_logpdf, interval_rosenblatt
from ._elliptical import marginal_logpdf
from ._fit import check_bounds, check_signs, estimate, ranges

STANDARD = ("gaussian", "student", "clayton", "gumbel", "frank")

_MAX_DIM = 150  # Student's last tree has nu + dim - 2 degrees of freedom


@dataclass(frozen=True, init=False, repr=False, eq=False)
class StandardCopula(JointCopula, kind="StandardCopula"):
    """A Gaussian, Student t, Clayton, Gumbel or Frank copula of `dim` variables.

    Parameters
    ----------
    family : {"gaussian", "student", "clayton", "gumbel", "frank"}
        The family.
    dim : int
        The number of variables, from 2 to 150.
    correlation : array_like or frame of shape (dim, dim), optional
        A positive definite correlation matrix, for "gaussian" and "student". Labels are matched with `names`.
    nu : float, optional
        The degrees of freedom of "student", from 2 to 50.
    theta : float, optional
        The parameter of "clayton" (1e-6 to 28), "gumbel" (1 to 50) or "frank" (1e-6 to 35, or from -35 with two
        variables).
    names : list of str, optional
        The variables' names. The default is the labels of `correlation`, if it has any.

    Attributes
    ----------
    family, correlation, nu, theta, names
        As given. A parameter that the family does not have is None.

    Examples
    --------
    >>> truth = StandardCopula("gumbel", 4, theta=2.0)
    >>> round(StandardCopula.fit(truth.sample(5000, rng=0), "gumbel").theta, 1)
    2.0
    """

    family: str
    correlation: Floats | None
    nu: float | None
    theta: float | None
    names: Names
    _dim: int

    def __init__(
        self,
        family: str,
        dim: int,
        *,
        correlation: ArrayLike | None = None,
        nu: float | None = None,
        theta: float | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        family, dim = choice(family, "family", STANDARD), integer(dim, "dim", 2, _MAX_DIM)
        wanted = {"gaussian": ["correlation"], "student": ["correlation", "nu"]}.get(family, ["theta"])
        given = {"correlation": correlation, "nu": nu, "theta": theta}
        if [name for name, value in given.items() if value is not None] != wanted:
            raise ValueError(f"the {family} copula takes {' and '.join(wanted)}, and no other parameter")
        if family != "gaussian":
            (low, high), value = ranges(family, dim), numbers(given[wanted[-1]], wanted[-1])
            if value.ndim or not low <= value <= high:
                raise ValueError(f"{family}: {wanted[-1]} = {value} is out of range (from {low:g} to {high:g})")
            given[wanted[-1]] = float(value)
        labels = read_names(names, dim)
        if correlation is not None:
            matrix, labels = read_square(correlation, "correlation", labels)
            given["correlation"] = _read_correlation(matrix, dim)
        self._set(family=family, names=labels, _dim=dim, **given)

    @classmethod
    def fit(cls, u: Sample, family: str, *, weights: ArrayLike | None = None) -> StandardCopula:
        """Estimate the parameters by maximum likelihood.

        The Gaussian correlation is that of the normal scores. With intervals, each correlation comes from the
        likelihood of its own two columns, unless the midpoints of narrow intervals give a more likely matrix.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows on the copula scale.
        family : {"gaussian", "student", "clayton", "gumbel", "frank"}
            The family. The last three have no negative dependence, except for "frank" with two variables. Data that
            have some bring a warning, or a ValueError if it is plain.
        weights : array_like of shape (rows,), optional
            How often each row occurs. The default is once.

        Returns
        -------
        StandardCopula
            The fitted copula.

        References
        ----------
        Hofert, Mächler and McNeil (2012), Likelihood inference for Archimedean copulas in high dimensions under known
        margins, Journal of Multivariate Analysis 110.

        Examples
        --------
        >>> u = vf.PairCopula("frank", [-5.0]).sample(5000, rng=0)
        >>> round(vf.StandardCopula.fit(u, "frank").theta)
        -5
        """
        data = read_training(u, weights=weights).weighty()
        check_signs(data, choice(family, "family", STANDARD), "u", slack=0.0)
        fitted = fitted_standard(data, family)
        check_bounds(family, fitted.dim, fitted.nu, fitted.theta)
        return fitted

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self._dim

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return 1 if self.correlation is None else self.dim * (self.dim - 1) // 2 + (self.nu is not None)

    def logpdf(self, u: Sample) -> Floats:
        """The log-density at each row. For intervals it is the log of their probability over their widths.

        That is exact for the Archimedean families, and for rows of points and missing values. Other intervals under
        "gaussian" and "student" have the sequential likelihood of a vine.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows on the copula scale.

        Returns
        -------
        ndarray of shape (rows,)
            The log-density of each row.

        Examples
        --------
        >>> vf.StandardCopula("clayton", 3, theta=2.0).logpdf([[0.3, 0.4, 0.5]]).round(3)
        array([0.777])
        """
        if isinstance(u, Intervals):
            return self._log_density(read_observations(u, self.dim, self.names))
        return self._engine.logpdf(self._read(u).astype(float, copy=False))

    def rosenblatt(self, u: Sample, *, rng: Seed = 0) -> Floats:
        """Each variable's distribution function given those before it.

        Under the model the results are independent and uniform.

        Parameters
        ----------
        u : array_like, frame or Intervals of shape (rows, dim)
            Rows on the copula scale.
        rng : int or numpy.random.Generator, default 0
            For an interval, the result is drawn uniformly between the values at its ends.

        Returns
        -------
        ndarray of shape (rows, dim)
            Columns that are independent and uniform if the copula is right.

        Examples
        --------
        >>> vf.StandardCopula("clayton", 2, theta=2.0).rosenblatt([[0.3, 0.6]]).round(3)
        array([[0.3, 0.8]])
        """
        if not isinstance(u, Intervals):
            return self._engine.rosenblatt(self._read(u).astype(float, copy=False))
        data = read_observations(u, self.dim, self.names)
        engine = self._engine_for(data)
        if isinstance(engine, Archimedean):
            return interval_rosenblatt(engine, data, rng)
        return engine.rosenblatt(data, rng, None)

    def sample(self, n: int, rng: Seed = None, *, given: Any = None) -> Floats:
        """Draw random rows, freely or under a condition.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : int or numpy.random.Generator, optional
            The source of randomness. The default is a fresh one.
        given : dict, optional
            Values on the copula scale for some of the variables, by name or number, as in `Vine.sample`.

        Returns
        -------
        ndarray of shape (n, dim)
            The rows, on the copula scale.

        Examples
        --------
        >>> vf.StandardCopula("gumbel", 4, theta=2.0).sample(100, rng=0).shape
        (100, 4)
        """
        n = integer(n, "n", least=0)
        if given is None:
            return self._engine.sample(n, rng)
        condition = read_condition(given, n, self.dim, self.names)
        return reported(draw_given(self, condition, n, np.random.default_rng(rng)), condition).values

    def _log_density(self, data: Observations) -> Floats:
        spans = spans_between(data.low, data.high)
        wide, missing = spans[SIZE] > 0, are_whole(spans)
        logs, left, own = np.empty(data.rows), wide.any(axis=1), self._evaluator
        if not left.all():
            points = data.take(~left)
            logs[~left] = own.log_density(points.low) if isinstance(own, Archimedean) else own.logpdf(points, None)
        if self.correlation is not None:
            closed = left & (wide == missing).all(axis=1)
            logs[closed] = marginal_logpdf(data.low[closed], missing[closed], self.correlation, self.nu)
            left &= ~closed
        if left.any():
            engine, rest = self._engine_for(data), data.take(left)
            logs[left] = interval_logpdf(engine, rest) if isinstance(engine, Archimedean) else engine.logpdf(rest, None)
        return logs

    def _engine_for(self, data: Observations) -> Archimedean | IntervalSweep:
        """What evaluates intervals."""
        if self.family == "clayton" and self.theta is not None:
            ends = unfold(np.array([data.low, data.high]))
            return Clayton(self.theta, self.dim, float(ends.min(where=ends > 0, initial=1e-6)))
        return self._evaluator

    @property
    def _evaluator(self) -> Archimedean | IntervalSweep:
        """What evaluates folded rows."""
        if isinstance(self._engine, VineEngine):
            return self._engine.intervals
        assert isinstance(self._engine, Archimedean)
        return self._engine

    @cached_property
    def _engine(self) -> Engine:
        """The Gaussian, Student and Clayton copulas are vines exactly, and so is any copula of two variables."""
        pairs, edges = {}, list(combinations(range(self.dim), 2))
        if self.correlation is not None:
            factor = np.linalg.cholesky(self.correlation)
            partial = factor / np.sqrt(
                np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1] + np.triu(np.ones_like(factor), 1)
            )
            for k, j in edges:
                pairs[k, j] = PairCopula(self.family, [partial[j, k], *([self.nu + k] if self.nu else [])])
        elif self.theta is not None and self.family == "clayton":
            pairs = {(k, j): PairCopula("clayton", [self.theta / (1 + k * self.theta)]) for k, j in edges}
        elif self.theta is not None and self.family == "frank" and self.dim == 2:
            pairs = {(0, 1): PairCopula("frank", [self.theta])}
        elif self.theta is not None:
            return (Gumbel if self.family == "gumbel" else Frank)(self.theta, self.dim)
        return engine_of(Vine(Structure.cvine(range(self.dim)), pairs))

    def _refitted(self, u: Floats) -> StandardCopula:
        return fitted_standard(Observations.of_points(u, self.names), self.family)

    def _record(self) -> Record:
        correlation = None if self.correlation is None else self.correlation.tolist()
        return {**super()._record(), "correlation": correlation}

    @classmethod
    def _from_record(cls, record: Record) -> StandardCopula:
        arguments = {key: record[key] for key in ("family", "dim", "correlation", "nu", "theta")}
        return cls(**arguments, names=from_record(record["names"], Names))

    def _summary(self) -> Summary:
        scalars = [f", {name} = {x:.4g}" for name, x in (("nu", self.nu), ("theta", self.theta)) if x is not None]
        title = f"StandardCopula: {self.family} of {self.dim} variables{''.join(scalars)}"
        names = self.names or [str(v) for v in range(self.dim)]
        if self.correlation is None:
            return Summary(title + (f" ({', '.join(names)})" if self.names else ""))
        rows = [[name, *(f"{x:6.3f}" for x in row)] for name, row in zip(names, self.correlation, strict=True)]
        return Summary(title, ["correlation", *names], rows)


def fitted_standard(data: Observations, family: str) -> StandardCopula:
    """`StandardCopula.fit` for rows that have been checked. It gives no warning."""
    data, dim = data.weighty(), integer(data.dim, "the number of columns", 2, _MAX_DIM)

    def loglik(**parameters: Any) -> float:
        logs = StandardCopula(family, dim, **parameters)._log_density(data)
        return float(logs.sum() if data.weights is None else logs @ data.weights)

    return StandardCopula(family, dim, **estimate(data, family, loglik), names=data.names)


def _read_correlation(values: ArrayLike, dim: int) -> Floats:
    matrix = numbers(values, "correlation")
    if matrix.shape != (dim, dim) or not (np.abs(matrix) <= 1 + 1e-12).all():
        raise ValueError(f"correlation must be a {dim} by {dim} matrix of numbers from -1 to 1")
    if np.abs(matrix - matrix.T).max() > 1e-12 or np.abs(matrix.diagonal() - 1).max() > 1e-12:
        raise ValueError("correlation must be symmetric, with ones on its diagonal")
    if np.linalg.eigvalsh(matrix)[0] < 1e-12:
        raise ValueError("correlation must be positive definite")
    return frozen(matrix)


def draw_given(
    copula: JointCopula, condition: Condition, n: int, rng: np.random.Generator, workers: int | None = None
) -> Draws:
    """n rows of a `Vine` or a `StandardCopula` under the condition. It does not warn of poor ones.

    The standard copulas are the same kind in any order, so their given variables can always come first.
    """
    if isinstance(copula, Vine):
        return vine_draws(wiring_of(copula.dim, copula.edges), condition, n, rng, workers)
    if isinstance(engine := engine_of(copula), Archimedean):
        if condition.low.ndim == 2:
            return one_by_one(condition, lambda one, count: frailty_draws(engine, one, count, rng))
        return frailty_draws(engine, condition, n, rng)

    def reordered_draws(alike: Condition) -> Draws:
        order = np.argsort(np.atleast_2d(alike.is_free * 1 - alike.is_point)[0], kind="stable")
        engine = engine_of(_reordered(copula, order))
        assert isinstance(engine, VineEngine)
        draws = vine_draws(chained(engine.stages), alike.take((..., order)), n, rng, workers)
        return draws._replace(values=draws.values[:, np.argsort(order)])

    return by_kind(condition, reordered_draws) if condition.low.ndim == 2 else reordered_draws(condition)


def _reordered(copula: Any, order: Floats) -> JointCopula:
    """A standard copula of these variables. One without a correlation matrix is the same in any order."""
    if copula.correlation is None:
        return copula
    return type(copula)(copula.family, copula.dim, correlation=copula.correlation[np.ix_(order, order)], nu=copula.nu)
