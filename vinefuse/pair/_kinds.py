"""The registry of the kinds of pair copula, and the choice of one copula among their families."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.messages import warn
from .._core.observations import Observations
from .._core.settings import choice, fraction, numbers
from .._core.tables import MIN_ROWS, read_table
from .._core.values import lazy
from ._base import Pair
from ._sample import PairSample
from .families import FAMILIES
from .nonparametric._pair import GridPair
from .parametric._fit import tau_settles
from .parametric._pair import INDEPENDENCE, ParametricPair

KINDS: tuple[type[Pair], ...] = (ParametricPair, GridPair)

Families: TypeAlias = str | Iterable[str] | None

_DEFAULT = ("independence", "gaussian", "student", "clayton", "gumbel", "frank", "joe")

METHODS = ("mle", "itau")


def _kinds_by_family() -> dict[str, type[Pair]]:
    return {family: kind for kind in KINDS for family in kind.families()}


def make_pair(family: str, parameters: ArrayLike, rotation: int) -> Pair:
    kinds = _kinds_by_family()
    family = choice(family, "family", kinds)
    names = tuple(p.name for p in FAMILIES[family].parameters) if family in FAMILIES else None
    values = read_table(parameters, "parameters", names=names).values if names else numbers(parameters, "parameters")
    return kinds[family].checked(family, values, rotation)


def read_families(families: Families) -> tuple[str, ...]:
    """The names, in the order of the registries."""
    if families is None:
        families = _DEFAULT
    elif isinstance(families, str):
        families = [name for name in FAMILIES if name != "tawn"] if families == "all" else [families]
    known = _kinds_by_family()
    names = {choice(name, "family", known) for name in families}
    if not names:
        raise ValueError("families is empty: name at least one")
    return tuple(name for name in known if name in names)


class Choice(NamedTuple):
    pair: Pair
    loglik: float


@dataclass(frozen=True)
class PairControls:
    """The arguments of `PairCopula.fit` that say what may be chosen, once they have been checked."""

    families: tuple[str, ...]
    rotations: bool
    method: str
    threshold: float
    independence_level: float | None
    condense: bool = field(default=False, kw_only=True)
    """Whether parametric families may be fitted to a `condensed` sample, where the exact maximum is not promised."""

    @lazy
    def _offers(self) -> list[tuple[type[Pair], list[str]]]:
        """The families of each kind, but for independence."""
        names = [name for name in self.families if name != "independence"]
        shares = ((kind, [name for name in names if name in kind.families()]) for kind in KINDS)
        return [(kind, share) for kind, share in shares if share]

    @property
    def screens(self) -> bool:
        """Whether a pair may be declared independent without a fit."""
        return self.threshold > 0 or self.independence_level is not None

    def screened(self, tau: float, statistic: float) -> bool:
        """Whether this tau, or this normal statistic of a test, is too small to bother with."""
        level = self.independence_level
        return abs(tau) < self.threshold or (level is not None and 2 * special.ndtr(-abs(statistic)) > level)

    def floor(self, hurdle: float) -> float:
        """The score that a dependent copula must beat."""
        return hurdle if "independence" in self.families else -math.inf

    def choose(self, sample: PairSample, penalty: float, hurdle: float = 0.0) -> Choice:
        """A parameter costs `penalty` of the log-likelihood, and any dependence at all costs `hurdle`."""
        best, leading = Choice(INDEPENDENCE, 0.0), self.floor(hurdle)
        if self.screens and self.screened(sample.tau, sample.independence_statistic()):
            return best
        for kind, names in self._offers:
            if kind is ParametricPair:
                settings = {"rotations": self.rotations, "invert_tau": self.method == "itau"}
                rows = sample.condensed() if self.condense else sample
                pair, score = ParametricPair.best_fit(rows, names, penalty, floor=leading, **settings)
            else:
                pair, score = kind.best_fit(sample, names, penalty)
            if score > leading:
                best, leading = Choice(pair, score + penalty * pair.n_parameters), score
        return best

    def warn_of_light_weights(self, data: Observations, criterion: str) -> None:
        """Weights that sum to 1 stand for one row, in which no dependence is worth its parameters."""
        if data.total < MIN_ROWS and ((len(self.families) > 1 and criterion != "loglik") or self.screens):
            warn(
                f"the weights sum to {data.total:.3g}, so the choice among copulas sees only that many rows: a weight "
                "is how often its row occurs. Scale the weights to sum to the number of rows"
            )


def read_pair_controls(
    families: Families, rotations: bool, method: str, threshold: float, independence_level: float | None
) -> PairControls:
    names, method = read_families(families), choice(method, "method", METHODS)
    if not isinstance(rotations, bool | np.bool_):
        raise ValueError(f"rotations must be True or False, not {rotations!r}")
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 <= float(threshold) <= 1:
        raise ValueError(f"threshold must be a size of Kendall's tau, from 0 to 1, not {threshold!r}")
    unsettled = [name for name in names if name in FAMILIES and not tau_settles(FAMILIES[name])]
    if method == "itau" and unsettled:
        raise ValueError(
            f"method='itau' cannot fit {', '.join(unsettled)}: tau does not settle their parameters. "
            "Leave them out of families, or use method='mle'"
        )
    level = None if independence_level is None else fraction(independence_level, "independence_level")
    return PairControls(names, bool(rotations), method, float(threshold), level)
