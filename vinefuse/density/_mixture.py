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

_SHOWN_VARIABLES = 8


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
        """Fit by expectation and maximisation, from the memberships of a mixture of normal distributions.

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
        sample = read_readings(x, discrete, margins, bounds, weights, settings.truncation is not None)
        count = None if components is None else integer(components, "components", 1, len(sample.values))
        state = select_components(sample, count, settings)
        order = np.argsort(-state.weights, kind="stable")
        mixture = Mixture([state.components[k] for k in order], state.weights[order])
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
        """The probability that each row came from each component.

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
        logs = self._joint(self._read(x))
        if (impossible := logs.max(axis=0) == -np.inf).any():
            raise ValueError(f"x: row {impossible.argmax()} is impossible under every component")
        return special.softmax(logs.T, axis=1)

    @property
    def _parts(self) -> list[Component]:
        return list(map(component_of, self.components, self.weights))

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        chosen = rng.choice(len(self.weights), n, p=self.weights)
        x = np.empty((n, self.dim))
        for k, part in enumerate(self.components):
            x[chosen == k] = part.sample(int((chosen == k).sum()), rng)
        return x

    def _joint(self, x: Floats) -> Floats:
        """The log of each component's weight times its density, with shape (components, rows)."""
        logs = np.array(each(lambda part: log_density_of(part, x), self.components, None if len(x) > 500 else 1))
        return np.where(outranked(self._parts, x).any(axis=2), -np.inf, logs + np.log(self.weights)[:, None])

    def _logpdf(self, x: Floats) -> Floats:
        return np.logaddexp.reduce(self._joint(x), axis=0)

    def _cdf(self, x: Floats, tol: float | None) -> Integral:
        parts = [cdf_of(part, x, tol) for part in self.components]
        value, error = (self.weights @ np.array([getattr(part, name) for part in parts]) for name in ("value", "error"))
        return Integral(np.minimum(value, 1), error[None])

    def _record(self) -> Record:
        return {"components": self.components, "weights": self.weights}

    @classmethod
    def _from_record(cls, record: Record) -> Mixture:
        return cls(from_record(record["components"], tuple[Distribution, ...]), from_record(record["weights"], Floats))

    def _summary(self) -> Summary:
        names = (self.names or range(self.dim))[:_SHOWN_VARIABLES]
        rows = [
            [
                str(k),
                f"{weight:.3g}",
                f"{part.n_parameters:g}",
                *(f"{m.ppf(0.5):.4g}" for m in part.margins[: len(names)]),
            ]
            for k, (weight, part) in enumerate(zip(self.weights, self.components, strict=True))
        ]
        header = ["component", "weight", "parameters", *(f"median of {name}" for name in names)]
        return Summary(f"Mixture of {len(rows)} components in {self.dim} variables", header, rows)
