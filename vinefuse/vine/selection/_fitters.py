"""The ways in which an edge gets its copula, and passes conditional variables on to the next tree."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import special

from ..._core.observations import Observations
from ..._core.values import lazy
from ..._numerics.arrays import Floats
from ..._numerics.compiler.cache import compiled
from ..._numerics.folded import to_normal_score
from ..._numerics.kendall import Ranking, ranking
from ...pair._intervals import sample_conditionals
from ...pair._kinds import Choice, PairControls
from ...pair._sample import PairSample, Variable, padded_weights, tau_statistic
from ...pair.families import FAMILIES
from ...pair.parametric._fit import parameter_for_tau
from ...pair.parametric._kernels import FARTHEST
from ...pair.parametric._pair import INDEPENDENCE, ParametricPair

_STRONGEST = FAMILIES["gaussian"].parameters[0].search[1]
# With fewer rows an edge is mostly Python, which threads cannot share.
_GAUSSIAN_ROWS_FOR_THREADS = 50_000
_LIGHT_ROWS_FOR_THREADS = 2500  # for points, and families of one parameter


class Task(NamedTuple):
    """An edge that awaits its copula."""

    tree: int
    """Counted from 1."""
    variables: tuple[int, int]
    arguments: tuple[Variable, Variable]
    wanted: tuple[bool, bool]
    """Whether the next tree uses each argument given the other."""

    def passed_on(self) -> list[Variable | None]:
        """The wanted arguments, which an independent edge leaves as they are."""
        return [x if wanted else None for x, wanted in zip(self.arguments, self.wanted, strict=True)]


Fitted: TypeAlias = tuple[Choice, list[Variable | None]]
"""A copula, and each wanted argument given the other."""


class Fitter(Protocol):
    threaded: bool
    """Whether the edges of a tree gain from threads."""

    def variable(self, column: int) -> Variable: ...

    def fit(self, task: Task) -> Fitted: ...


class SampleFitter:
    """Hands each edge's `PairSample` to a function."""

    def __init__(
        self, data: Observations, choose: Callable[[Task, PairSample], Choice], families: Iterable[str]
    ) -> None:
        self.data, self.choose, self.weights, self.total = data, choose, padded_weights(data), data.total
        light = not data.has_intervals and all(
            name in FAMILIES and len(FAMILIES[name].parameters) < 2 for name in families
        )
        self.threaded = not light or data.rows >= _LIGHT_ROWS_FOR_THREADS

    def variable(self, column: int) -> Variable:
        return Variable.of(self.data, column)

    def fit(self, task: Task) -> Fitted:
        (a, b), rows = task.arguments, self.data.rows
        sample = PairSample(a.values, b.values, self.weights, rows, self.total, a.tau(b, self.data.weights))
        choice = self.choose(task, sample)
        if choice.pair.independent or not any(task.wanted):
            return choice, task.passed_on()
        columns = zip(sample_conditionals(choice.pair, sample)[::-1], task.wanted, strict=True)
        return choice, [Variable(x, rows).ranked() if wanted else None for x, wanted in columns]


class CrossingFitter:
    """Lets another fitter see only the edges that cross a border between the variables. The rest are independent."""

    def __init__(self, fitter: Fitter, border: int) -> None:
        self.fitter, self.border, self.threaded = fitter, border, fitter.threaded

    def variable(self, column: int) -> Variable:
        return self.fitter.variable(column)

    def fit(self, task: Task) -> Fitted:
        if min(task.variables) < self.border <= max(task.variables):
            return self.fitter.fit(task)
        return Choice(INDEPENDENCE, 0.0), task.passed_on()


class _Scores(Variable):
    """Its values are normal scores, without padding."""

    @lazy
    def midpoints(self) -> Floats:
        return special.ndtr(self.values)

    @lazy
    def ranking(self) -> Ranking:
        return ranking(self.values)


@compiled
def _estimate(x: Floats, y: Floats, shares: Floats) -> tuple[float, float, float]:
    """The most likely correlation, with the means of x^2 + y^2 and of x y.

    It is the one root of a cubic that has the sign of the latter.
    """
    squares = product = 0.0
    for i in range(len(x)):
        squares += shares[i] * (x[i] * x[i] + y[i] * y[i])
        product += shares[i] * x[i] * y[i]
    size, rho = abs(product), 1.0
    for _ in range(100):
        step = (((rho - size) * rho + squares - 1) * rho - size) / ((3 * rho - 2 * size) * rho + squares - 1)
        rho -= step
        if abs(step) < 1e-12:
            break
    return math.copysign(rho if rho < _STRONGEST else _STRONGEST, product), squares, product


@compiled
def _residuals(own: Floats, given: Floats, rho: float) -> Floats:
    result, scale = np.empty(len(own)), 1 / math.sqrt((1 - rho) * (1 + rho))
    for i in range(len(own)):
        z = (own[i] - rho * given[i]) * scale
        result[i] = FARTHEST if z > FARTHEST else -FARTHEST if z < -FARTHEST else z
    return result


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
        self.threaded, self.total = self.data.rows >= _GAUSSIAN_ROWS_FOR_THREADS, self.data.total
        self.shares = padded_weights(self.data) / self.total

    @staticmethod
    def suits(data: Observations, controls: PairControls) -> bool:
        return set(controls.families) - {"independence"} == {"gaussian"} and not data.has_intervals

    def variable(self, column: int) -> Variable:
        return _Scores(to_normal_score(self.data.low[:, column]), self.data.rows)

    def fit(self, task: Task) -> Fitted:
        (a, b), (first, second) = task.arguments, task.wanted
        choice = self._choose(a, b, task.tree)
        if choice.pair is INDEPENDENCE:
            return choice, task.passed_on()
        (rho,) = choice.pair.parameters
        return choice, [
            _Scores(_residuals(a.values, b.values, rho), a.rows) if first else None,
            _Scores(_residuals(b.values, a.values, rho), a.rows) if second else None,
        ]

    def _choose(self, a: Variable, b: Variable, tree: int) -> Choice:
        controls, (rho, squares, product) = self.controls, _estimate(a.values, b.values, self.shares)
        if controls.screens or controls.method == "itau":
            tau = a.tau(b, self.data.weights)
            if controls.screened(tau, tau_statistic(tau, self.total)):
                return Choice(INDEPENDENCE, 0.0)
            rho = parameter_for_tau(FAMILIES["gaussian"], tau) if controls.method == "itau" else rho
        rest = (1 - rho) * (1 + rho)
        loglik = self.total / 2 * (rho * (2 * product - rho * squares) / rest - math.log(rest))
        if loglik - self.penalty > controls.floor(self.hurdle(tree)):
            return Choice(ParametricPair("gaussian", (rho,)), loglik)
        return Choice(INDEPENDENCE, 0.0)
