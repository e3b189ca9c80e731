"""The ways in which an edge gets its copula, and passes conditional variables on to the next tree."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import special

from .._core.lazy import lazy
from .._core.observations import Observations
from .._numerics.arrays import Floats
from .._numerics.folded import to_normal_score
from .._numerics.kendall import Ranking, ranking
from ..pair._candidates import parameter_for_tau
from ..pair._choice import Choice, PairControls
from ..pair._intervals import sample_conditionals
from ..pair._parametric import INDEPENDENCE, ParametricPair
from ..pair._sample import PairSample, padded_weights
from ..pair._scores import FARTHEST
from ..pair._variables import Variable, tau_statistic
from ..pair.families import FAMILIES

_ROWS_FOR_THREADS = 10_000  # with fewer, a Gaussian edge is nearly all Python, which threads cannot share


class Task(NamedTuple):
    """An edge that awaits its copula."""

    tree: int
    """Counted from 1."""
    variables: tuple[int, int]
    arguments: tuple[Variable, Variable]
    wanted: tuple[bool, bool]
    """Whether the next tree uses each argument given the other."""


Fitted: TypeAlias = tuple[Choice, list[Variable | None]]
"""A copula, and each wanted argument given the other."""


class Fitter(Protocol):
    threaded: bool
    """Whether the edges of a tree gain from threads."""

    def variable(self, column: int) -> Variable: ...

    def fit(self, task: Task) -> Fitted: ...


class SampleFitter:
    """Hands each edge's `PairSample` to a function."""

    threaded = True

    def __init__(self, data: Observations, choose: Callable[[Task, PairSample], Choice]) -> None:
        self.data, self.choose, self.weights, self.total = data, choose, padded_weights(data), data.total

    def variable(self, column: int) -> Variable:
        return Variable.of(self.data, column)

    def fit(self, task: Task) -> Fitted:
        (a, b), rows = task.arguments, self.data.rows
        sample = PairSample(a.values, b.values, self.weights, rows, self.total, a.tau(b, self.data.weights))
        choice = self.choose(task, sample)
        if choice.pair.independent or not any(task.wanted):
            return choice, [x if wanted else None for x, wanted in zip(task.arguments, task.wanted, strict=True)]
        columns = zip(sample_conditionals(choice.pair, sample)[::-1], task.wanted, strict=True)
        return choice, [Variable(x, rows).ranked() if wanted else None for x, wanted in columns]


class _Scores(Variable):
    """Its values are normal scores, without padding."""

    @lazy
    def midpoints(self) -> Floats:
        return special.ndtr(self.values)

    @lazy
    def ranking(self) -> Ranking:
        return ranking(self.values)


@dataclass
class GaussianFitter:
    """For points, when every dependent edge is Gaussian.

    Normal scores stay normal scores from tree to tree, and an edge's likelihood depends on them through two sums.
    """

    data: Observations
    controls: PairControls
    penalty: float
    hurdle: Callable[[int], float]
    """For each tree, as in `PairControls.choose`."""

    def __post_init__(self) -> None:
        self.threaded, self.total = self.data.rows >= _ROWS_FOR_THREADS, self.data.total

    @staticmethod
    def suits(data: Observations, controls: PairControls) -> bool:
        return set(controls.families) - {"independence"} == {"gaussian"} and not data.has_intervals

    def variable(self, column: int) -> Variable:
        return _Scores(to_normal_score(self.data.low[:, column]), self.data.rows)

    def fit(self, task: Task) -> Fitted:
        a, b = task.arguments
        choice = self._choose(a, b, task.tree)
        if choice.pair.independent:
            return choice, [x if wanted else None for x, wanted in zip(task.arguments, task.wanted, strict=True)]
        (rho,) = choice.pair.parameters

        def conditional(own: Variable, given: Variable) -> Variable:
            z = own.values - rho * given.values
            z *= ((1 - rho) * (1 + rho)) ** -0.5
            return _Scores(np.maximum(np.minimum(z, FARTHEST, out=z), -FARTHEST, out=z), own.rows)

        return choice, [conditional(a, b) if task.wanted[0] else None, conditional(b, a) if task.wanted[1] else None]

    def _mean(self, x: Floats, y: Floats) -> float:
        weights = self.data.weights
        return float(np.add.reduce(x * y if weights is None else x * y * weights)) / self.total

    def _choose(self, a: Variable, b: Variable, tree: int) -> Choice:
        controls, x, y = self.controls, a.values, b.values
        tau = a.tau(b, self.data.weights) if controls.screens or controls.method == "itau" else 0.0
        if controls.screens and controls.screened(tau, tau_statistic(tau, self.total)):
            return Choice(INDEPENDENCE, 0.0)
        squares, product = self._mean(x, x) + self._mean(y, y), self._mean(x, y)
        rho = parameter_for_tau(FAMILIES["gaussian"], tau) if controls.method == "itau" else _rho(squares, product)
        rest = (1 - rho) * (1 + rho)
        loglik = self.total / 2 * (rho * (2 * product - rho * squares) / rest - math.log(rest))
        if loglik - self.penalty > controls.floor(self.hurdle(tree)):
            return Choice(ParametricPair("gaussian", (rho,)), loglik)
        return Choice(INDEPENDENCE, 0.0)


def _rho(squares: float, product: float) -> float:
    """The maximum likelihood estimate: the one root of a cubic that has the sign of the mean product."""
    size, rho = abs(product), 1.0
    for _ in range(100):
        step = (((rho - size) * rho + squares - 1) * rho - size) / ((3 * rho - 2 * size) * rho + squares - 1)
        rho -= step
        if abs(step) < 1e-12:
            break
    return math.copysign(min(rho, FAMILIES["gaussian"].parameters[0].search[1]), product)
