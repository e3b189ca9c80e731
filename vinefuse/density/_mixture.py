"""Mixtures of distributions, for data that come from several regimes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.containers import Names
from .._core.messages import warn
from .._core.records import Record, from_record
from .._core.settings import integer, numbers
from .._core.summary import Summary
from .._core.tables import Data
from .._numerics.arrays import Floats, frozen
from .._numerics.threads import each
from ..joint.integration._estimate import Integral
from ..stationary._model import StationaryVine
from ..vine._controls import Controls
from ._base import Density, cdf_of, log_density_of
from ._distribution import Distribution, component_of
from ._em import least_rows, select_components
from ._likelihood import Component, outranked
from ._readings import read_readings

_SHOWN_VARIABLES = 8  # the printed table must stay narrow enough to read
_THREADED_ROWS = 500  # for fewer rows, starting threads costs more than it saves


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Mixture(Density, kind="Mixture"):
    """A mixture of distributions: each row comes from one component, which has margins and a copula of its own.

    Parameters
    ----------
    components : sequence of Distribution
        They must have the same variables.
    weights : array_like of shape (components,), optional
        Positive shares, which are scaled to sum to 1. By default they are equal.

    Attributes
    ----------
    components : tuple of Distribution
    weights : ndarray of shape (components,)
    names : tuple of str or None

    Examples
    --------
    >>> from scipy import stats
    >>> calm = vf.Distribution(vf.PairCopula("frank", [2.0]), stats.norm(0, 1))
    >>> storm = vf.Distribution(vf.PairCopula("gumbel", [3.0]), stats.norm(4, 2))
    >>> vf.Mixture([calm, storm], [0.9, 0.1])
    Mixture of 2 components in 2 variables
    component  weight  parameters  median of 0  median of 1
    0          0.9     1           0            0
    1          0.1     1           4            4
    """

    components: tuple[Distribution, ...]
    weights: Floats
    names: Names

    def __init__(self, components: Sequence[Distribution], weights: ArrayLike | None = None) -> None:
        parts = tuple(components) if np.iterable(components) else ()
        if not parts or not all(isinstance(part, Distribution) for part in parts):
            raise ValueError("components must be a list of one or more Distributions")
        if any(isinstance(part.copula, StationaryVine) for part in parts):
            raise ValueError("a mixture draws each row alone, so no component may have a StationaryVine")
        names = {part.names for part in parts} - {None}
        if len(names) > 1 or len({part.dim for part in parts}) > 1:
            found = [part.names or part.dim for part in parts]
            raise ValueError(f"the components must have the same variables in the same order, not {found}")
        shares = np.ones(len(parts)) if weights is None else numbers(weights, "weights")
        if shares.shape != (len(parts),) or not ((shares > 0) & (shares < np.inf)).all():
            raise ValueError(f"weights must be {len(parts)} positive numbers, one for each component, not {weights!r}")
        total = shares.sum() if abs(shares.sum() - 1) > 1e-12 else 1  # a saved mixture keeps its last digits
        self._set(components=parts, weights=frozen(shares / total), names=next(iter(names), None))

    @classmethod
    def fit(
        cls,
        x: Data,
        components: int | None = None,
        *,
        discrete: Any = None,
        margins: Any = None,
        bounds: Any = None,
        weights: ArrayLike | None = None,
        **controls: Any,
    ) -> Mixture:
        """Fit by the EM algorithm, starting from the membership probabilities under a Gaussian mixture.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            At least 10 rows on the data's scale. NaN is a missing value.
        components : int, optional
            How many to fit. By default the number is selected, from 1 to 32. A component that is left with fewer than
            10 rows, or 2 for each variable, is dissolved; if the number was given, a warning says so.
        discrete : sequence of str or int, optional
            The columns that hold counts, as in `Distribution.fit`. All components share the counts and the atoms.
        margins : distribution, or sequence or dict of distributions, optional
            Known margins from scipy.stats, which all components share. The others are learnt for each.
        bounds : pair, or sequence or dict of pairs, optional
            The least and the greatest possible value of a column, as in `Distribution.fit`.
        weights : array_like of shape (n,), optional
            How often each row counts. The default is once.
        **controls
            Arguments of `Vine.fit`, such as `families`, `truncation`, `workers` and `progress`.

        Returns
        -------
        Mixture
            Its heaviest component comes first.

        References
        ----------
        Sahin, Ö. and Czado, C. (2022). Vine copula mixture models and clustering for non-Gaussian data. Econometrics
        and Statistics 22.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> x = np.vstack([rng.normal(0, 1, (300, 2)), rng.normal(6, 1, (100, 2))])
        >>> vf.Mixture.fit(x, families=["gaussian"]).weights.round(2)
        array([0.75, 0.25])
        """
        settings = Controls.of_keywords(controls)
        allow_wide = settings.truncation is not None  # a truncated vine may have more columns than rows
        sample = read_readings(x, discrete, margins, bounds, weights, allow_wide)
        count = None if components is None else integer(components, "components", 1, len(sample.values))
        fit = select_components(sample, count, settings)
        heaviest_first = np.argsort(-fit.weights, kind="stable")
        mixture = Mixture([fit.components[k] for k in heaviest_first], fit.weights[heaviest_first])
        if count and len(mixture.components) < count:
            warn(
                f"the mixture has {len(mixture.components)} of the {count} components asked for: the others were left "
                f"with fewer than {least_rows(mixture.dim)} rows, or with no value in some column"
            )
        return mixture

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.components[0].dim

    @property
    def n_parameters(self) -> float:
        """The number of parameters of the components and the weights."""
        return sum(part.n_parameters + 1 for part in self.components) - 1

    def membership(self, x: Data) -> Floats:
        """The posterior probability that each row came from each component.

        Parameters
        ----------
        x : array_like or frame of shape (n, dim)
            Rows on the data's scale. A missing value (NaN) is integrated out.

        Returns
        -------
        ndarray of shape (n, components)
            Each row sums to 1.

        Examples
        --------
        >>> from scipy import stats
        >>> parts = [vf.Distribution(None, [stats.norm(mean), stats.norm(mean)]) for mean in (0, 2)]
        >>> vf.Mixture(parts).membership([[1, 1], [2, np.nan]]).round(2)
        array([[0.5 , 0.5 ],
               [0.12, 0.88]])
        """
        log_joint = self._log_joint(self._checked_rows(x))
        impossible = log_joint.max(axis=0) == -np.inf
        if impossible.any():
            raise ValueError(f"x: row {impossible.argmax()} is impossible under every component")
        return special.softmax(log_joint.T, axis=1)

    @property
    def _components(self) -> list[Component]:
        return [component_of(part, weight) for part, weight in zip(self.components, self.weights, strict=True)]

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        chosen = rng.choice(len(self.weights), n, p=self.weights)
        x = np.empty((n, self.dim))
        for k, component in enumerate(self.components):
            rows = chosen == k
            x[rows] = component.sample(int(rows.sum()), rng)
        return x

    def _log_joint(self, x: Floats) -> Floats:
        """Shape (components, rows): the log of each component's weight times its density."""
        workers = None if len(x) > _THREADED_ROWS else 1
        log_densities = np.array(each(lambda component: log_density_of(component, x), self.components, workers))
        log_joint = log_densities + np.log(self.weights)[:, None]
        ruled_out = outranked(self._components, x).any(axis=2)
        return np.where(ruled_out, -np.inf, log_joint)

    def _logpdf(self, x: Floats) -> Floats:
        return np.logaddexp.reduce(self._log_joint(x), axis=0)

    def _cdf(self, x: Floats, tol: float | None) -> Integral:
        integrals = [cdf_of(component, x, tol) for component in self.components]
        value = self.weights @ np.array([integral.value for integral in integrals])
        error = self.weights @ np.array([integral.error for integral in integrals])
        return Integral(np.minimum(value, 1), error[None])

    def _record(self) -> Record:
        return {"components": self.components, "weights": self.weights}

    @classmethod
    def _from_record(cls, record: Record) -> Mixture:
        components = from_record(record["components"], tuple[Distribution, ...])
        return cls(components, from_record(record["weights"], Floats))

    def _summary(self) -> Summary:
        names = (self.names or range(self.dim))[:_SHOWN_VARIABLES]
        header = ["component", "weight", "parameters", *(f"median of {name}" for name in names)]
        rows = []
        for k, (weight, component) in enumerate(zip(self.weights, self.components, strict=True)):
            medians = [f"{margin.ppf(0.5):.4g}" for margin in component.margins[: len(names)]]
            rows.append([str(k), f"{weight:.3g}", f"{component.n_parameters:g}", *medians])
        return Summary(f"Mixture of {len(rows)} components in {self.dim} variables", header, rows)
