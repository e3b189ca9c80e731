"""Margins and a copula as one distribution, by Sklar's theorem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import Names, joined
from .._core.copula import uniforms
from .._core.named import named_columns
from .._core.recordings import read_time_series
from .._core.records import Record, from_record
from .._core.settings import one_or_each, read_names
from .._core.summary import Summary
from .._core.tables import Data, read_weights
from .._numerics.arrays import Floats, Seed
from .._numerics.folded import ONE, TINY, ZERO, unfold
from ..joint._copula import JointCopula, engine_of
from ..joint.integration._estimate import Integral
from ..margins._base import Margin
from ..pair._model import PairCopula
from ..stationary._model import StationaryVine, fitted_stationary, folded_paths, lagged_names
from ..vine._controls import Controls
from ..vine._edges import warn_of_bounds
from ..vine._model import Vine, as_joint, fitted_vine
from ._base import Density
from ._likelihood import Component, log_likelihood, margin_log_densities, on_copula_scale, series_likelihood
from ._readings import Readings, read_margin, read_readings


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Distribution(Density, kind="Distribution"):
    """A joint distribution on the data's own scale: a margin for each variable, and a copula that joins them.

    Parameters
    ----------
    copula : Vine, StandardCopula, PairCopula, StationaryVine or None
        A pair is kept as a vine of two variables. None makes the variables independent. With a `StationaryVine` it is
        the distribution of a series, whose rows depend on their past.
    margins : distribution, or sequence or dict of distributions
        One for all variables, one for each, or one for each name. Each is a continuous or discrete distribution of
        scipy.stats, or a margin of another `Distribution`.
    names : sequence of str, optional
        The names of the variables. The default is the copula's, or else the keys of `margins`.

    Attributes
    ----------
    copula : Vine, StandardCopula, StationaryVine or None
    margins : tuple
        Each has the methods `pdf`, `logpdf`, `cdf` and `ppf`.
    names : tuple of str or None

    Examples
    --------
    >>> from scipy import stats
    >>> vf.Distribution(vf.PairCopula("gumbel", [2.0]), {"wind": stats.weibull_min(2), "gusts": stats.poisson(3)})
    Distribution of 2 variables, joined by a Vine of 1 parameter(s)
    variable  margin
    wind      scipy.stats.weibull_min(2, 0, 1)
    gusts     scipy.stats.poisson(3, 0)
    """

    copula: JointCopula | StationaryVine | None
    margins: tuple[Margin, ...]
    names: Names

    def __init__(
        self, copula: JointCopula | PairCopula | StationaryVine | None, margins: Any, names: Sequence[str] | None = None
    ) -> None:
        if isinstance(copula, PairCopula):
            copula = as_joint(copula)
        if copula is not None and not isinstance(copula, JointCopula | StationaryVine):
            raise ValueError(
                f"copula must be a Vine, a StandardCopula, a PairCopula, a StationaryVine or None, not {copula!r}"
            )
        if copula:
            dim = copula.dim
        elif isinstance(margins, Sized):
            dim = max(len(margins), 1)
        else:
            dim = 1

        # The names are those given, or else the copula's, or else the keys of the margins.
        copula_names = copula.names if copula else None
        if names is None and isinstance(margins, Mapping) and all(isinstance(key, str) for key in margins):
            names = copula_names or (list(margins) if len(margins) == dim else None)
        checked_names = read_names(names, dim) or copula_names
        if copula_names and checked_names != copula_names:
            raise ValueError(f"names is {checked_names}, but the copula's variables are {copula_names}")

        checked_margins = one_or_each(margins, "margins", dim, checked_names, read_margin)
        self._set(copula=copula, margins=tuple(checked_margins), names=checked_names)

    @classmethod
    def fit(
        cls,
        x: Data,
        discrete: Any = None,
        margins: Any = None,
        *,
        bounds: Any = None,
        weights: ArrayLike | None = None,
        order: int | str | None = None,
        **controls: Any,
    ) -> Distribution:
        """Learn the margins, and then select a vine by the likelihood of the intervals that they give.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            At least 10 rows on the data's scale, within the limits of `Vine.fit`. NaN is a missing value.
        discrete : sequence of str or int, optional
            The columns that hold counts, by name or number. By default, those of whole numbers that often recur.
            In any other column, a value that recurs far more often than its neighbours becomes an atom.
        margins : distribution, or sequence or dict of distributions, optional
            Known margins from scipy.stats. A column that has None, or that a dict leaves out, is learnt.
        bounds : pair, or sequence or dict of pairs, optional
            The least and the greatest possible value of a column, with None for no bound. By default a column keeps
            its sign, and stays within [-1, 1] if all its values do.
        weights : array_like of shape (n,), optional
            How often each row counts. The default is once.
        order : int or "auto", optional
            Makes `x` a recording in time order, or a list of them, and the copula a `StationaryVine` of this order.
        **controls
            Arguments of `Vine.fit`, such as `families`, `truncation`, `workers` and `progress`.

        Returns
        -------
        Distribution
            Its copula is a `Vine`, unless `order` is given.

        References
        ----------
        Joe, H. and Xu, J. J. (1996). The estimation method of inference functions for margins for multivariate models.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> rain = rng.normal(size=500).clip(0)
        >>> model = vf.Distribution.fit({"rain": rain, "calls": rng.poisson(1 + 3 * rain)}, discrete=["calls"])
        >>> model.margins[0]
        Margin: continuous from 0, atoms at 0 (52.4%)
        """
        settings = Controls.of_keywords(controls)
        allow_wide = settings.truncation is not None  # a truncated vine may have more columns than rows
        if order is None:
            sample = read_readings(x, discrete, margins, bounds, weights, allow_wide)
            model = fitted_distribution(sample, settings)
            warn_of_bounds(model.copula.edges if isinstance(model.copula, Vine) else (), model.names)
            return model

        # A series: the margins come from the rows of all recordings together, and the copula from their order.
        (values, names, _), lengths, several = read_time_series(x, "x")
        counts = read_weights(joined(weights), len(values), None if several else x)
        learnt = read_readings(named_columns(values, names), discrete, margins, bounds, counts, allow_wide).margins()
        _, data = on_copula_scale(learnt, values)
        copula = fitted_stationary(replace(data, weights=counts, names=names), lengths, order, settings)
        warn_of_bounds(copula.edges, lagged_names(copula))
        return Distribution(copula, learnt)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.margins)

    @property
    def n_parameters(self) -> float:
        """The number of parameters of the copula and of the learnt margins."""
        of_margins = sum(margin.n_parameters for margin in self.margins)
        of_copula = self.copula.n_parameters if self.copula else 0
        return of_margins + of_copula

    def forecast(self, n: int, past: Data | None = None, rng: Seed = None, *, paths: int | None = None) -> Floats:
        """Draw paths of a series that continue a given past. The copula must be a `StationaryVine`.

        Parameters
        ----------
        n : int
            The number of rows of each path.
        past : array_like or frame of shape (rows, dim), optional
            The rows before, on the data's scale. NaN is a missing value. Without any, a path is one of `sample`.
        rng : int or numpy.random.Generator, optional
            The source of randomness. By default the draws are fresh.
        paths : int, optional
            How many independent paths to draw. Their quantiles are a forecast with its intervals.

        Returns
        -------
        ndarray of shape (n, dim), or (paths, n, dim)
            The new rows, on the data's scale.

        Examples
        --------
        >>> from scipy import stats
        >>> chain = vf.StationaryVine(None, [{(0, 0): vf.PairCopula("gaussian", [0.5])}])
        >>> paths = vf.Distribution(chain, stats.norm(10)).forecast(2, [[14.0]], rng=0, paths=1000)
        >>> paths.mean(axis=0).round().ravel()
        array([12., 11.])
        """
        if not isinstance(self.copula, StationaryVine):
            raise ValueError(
                "a forecast needs a StationaryVine as the copula, which Distribution.fit gives with order="
            )
        history = None
        if past is not None:
            table, lengths, _ = read_time_series(past, "past", self.dim, self.names)
            impossible = margin_log_densities(self.margins, table.values) == -np.inf
            table.refuse(impossible & ~np.isnan(table.values), "is impossible")
            _, data = on_copula_scale(self.margins, table.values)
            history = (data, lengths)
        u = folded_paths(self.copula, n, history, rng, paths)
        return np.stack([margin.inverse(u[..., j]) for j, margin in enumerate(self.margins)], axis=-1)

    @property
    def _row_copula(self) -> JointCopula | None:
        """The copula, for work that takes the rows to be independent. A series is refused."""
        if isinstance(self.copula, StationaryVine):
            raise ValueError(
                "this needs rows that are independent, and the copula is a StationaryVine. Use forecast to continue a "
                "past, or Distribution(model.copula.cross_section, model.margins) for one instant"
            )
        return self.copula

    @property
    def _components(self) -> list[Component]:
        return [component_of(self)]

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        if isinstance(self.copula, StationaryVine):
            return self.forecast(n, rng=rng)
        u = self.copula.sample(n, rng) if self.copula else uniforms(n, self.dim, rng)
        return np.column_stack([margin.quantile(column) for margin, column in zip(self.margins, u.T, strict=True)])

    def _checked_logpdf(self, x: Data) -> tuple[Floats, Callable[[Floats], Any]]:
        if not isinstance(self.copula, StationaryVine):
            return super()._checked_logpdf(x)
        recordings = read_time_series(x, "x", self.dim, self.names)
        log_densities = series_likelihood(self.margins, self.copula, recordings.table.values, recordings.lengths)
        return log_densities, recordings.as_given

    def _logpdf(self, x: Floats) -> Floats:
        return log_likelihood(self.margins, self._row_copula, x)

    def _cdf(self, x: Floats, tol: float | None) -> Integral:
        # On the copula scale, this is the probability of the box from 0 to F(x). Infinite values are set afterwards.
        finite = np.where(np.isinf(x), 0.0, x)
        high = np.column_stack([margin.interval(z)[1] for margin, z in zip(self.margins, finite.T, strict=True)])
        high = np.where(x == np.inf, ONE, high)
        possible = (x > -np.inf).all(axis=1) & (unfold(high) > TINY).all(axis=1)
        copula = self._row_copula
        if copula is None:
            return Integral(unfold(high).prod(axis=1) * possible, np.zeros((1, len(x))))
        boxes = np.hstack([np.full_like(high, ZERO), high])
        value, deviations = engine_of(copula).boxes(boxes, tol)
        return Integral(value * possible, deviations * possible)

    @classmethod
    def _from_record(cls, record: Record) -> Distribution:
        copula = from_record(record["copula"], JointCopula | StationaryVine | None)
        margins = from_record(record["margins"], tuple[Margin, ...])
        return cls(copula, margins, from_record(record["names"], Names))

    def _summary(self) -> Summary:
        title = f"Distribution of {self.dim} variables"
        if self.copula:
            title += f", joined by a {type(self.copula).__name__} of {self.copula.n_parameters:g} parameter(s)"
        labels = self.names or range(self.dim)
        rows = [[str(label), margin.describe()] for label, margin in zip(labels, self.margins, strict=True)]
        return Summary(title, ["variable", "margin"], rows)


def component_of(model: Distribution, weight: float = 1.0) -> Component:
    """A distribution as a component of a mixture. A series is refused."""
    return Component(weight, model._row_copula, model.margins)


def fitted_distribution(sample: Readings, controls: Controls) -> Distribution:
    """`Distribution.fit` for rows and settings that have been checked.

    It estimates in two steps, as the method of inference functions for margins does (Joe and Xu 1996): first each
    margin alone, and then the copula with the margins held fixed.
    """
    margins = sample.margins()
    if len(margins) == 1:
        return Distribution(None, margins, sample.names)
    _, data = on_copula_scale(margins, sample.values)
    data = replace(data, weights=sample.weights, names=sample.names)
    if controls.condense:
        data = data.narrowed()
    return Distribution(fitted_vine(data, controls), margins)
