"""Thresholds from a model's own distribution: its table, the paper's Gaussian limit of that, or draws from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from ...._core.settings import choice, integer
from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Seed
from ..._statistic import Statistic, model_of, scorer_of
from ...distributions.sums._atoms import FEWEST_ALARMS, Atoms, Window, tie
from ...distributions.sums._boundary import (
    QUICK,
    THOROUGH,
    Boundary,
    Effort,
    detection_rate,
    exact_boundary,
    finite_rate,
    normal_boundary,
    window_moments,
)
from ...distributions.sums._roc import Roc, exact_roc, normal_roc
from ...scorers._scorer import Decisions
from ...scorers._sensor_model import PatternTable, table_of
from ._losses import SAMPLE_ROWS, LossThresholds, with_losses
from ._method import OperatingPoint, ThresholdMethod

_SIMULATED_ALARMS = 2 * FEWEST_ALARMS  # a simulated rate is kept two standard errors under its limit, which takes more
_AIMED_ALARMS = 100  # give a rate a standard error of 10%
_LOSSY_ALARMS = 30  # for each mask of lost reports, where each draw takes an integration
_BATCHES = 20  # of the jackknife, whose estimate is then good to about a sixth
_CHEAP_DRAWS, _COSTLY_DRAWS = (100_000, 1_000_000), (2000, 10_000)
"""The least and the most draws by default. The most take some seconds."""


def table_windows(table: PatternTable, window: int) -> tuple[Window, Window]:
    """The instants of a window under H0 and under H1."""
    return [(Atoms.of(table.ratios, table.p0), window)], [(Atoms.of(table.ratios, table.p1), window)]


@dataclass(frozen=True, eq=False)
class TabulatedMethod(ThresholdMethod):
    def _boundary(self, h0: Window, rate: float, effort: Effort = THOROUGH) -> Boundary:
        raise NotImplementedError

    @property
    def _windows(self) -> tuple[Window, Window]:
        return table_windows(table_of(model_of(self.statistic)), self.window)

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        return self._with_losses.chances(point.boundary.threshold, lost, sums)

    @cached_property
    def _with_losses(self) -> LossThresholds:
        return with_losses(self, self.limit, self._boundary)


@dataclass(frozen=True, eq=False)
class ExactMethod(TabulatedMethod, kind="ExactMethod"):
    randomize: bool

    @property
    def name(self) -> str:
        return "exact"

    def _boundary(self, h0: Window, rate: float, effort: Effort = THOROUGH) -> Boundary:
        return exact_boundary(h0, rate, effort, randomize=self.randomize)

    def operating_point(self) -> OperatingPoint:
        h0, h1 = self._windows
        edge = self._boundary(h0, self.limit)
        return OperatingPoint(edge, self.limit if self.randomize else edge.pf, detection_rate(h1, edge))


@dataclass(frozen=True, eq=False)
class GaussianMethod(TabulatedMethod, kind="GaussianMethod"):
    @property
    def name(self) -> str:
        return "gaussian"

    @property
    def remedy(self) -> str:
        return "the exact method"

    @cached_property
    def _with_losses(self) -> LossThresholds:
        """The paper's approximation stays what it is, whatever the training rows show."""
        return LossThresholds(self, self.limit, self._boundary)

    def _boundary(self, h0: Window, rate: float, effort: Effort = THOROUGH) -> Boundary:
        edge = normal_boundary(h0, rate)
        return edge._replace(threshold=edge.threshold + tie(h0))

    def operating_point(self) -> OperatingPoint:
        h0, h1 = self._windows
        edge, (mean, variance) = self._boundary(h0, self.limit), window_moments(h1)
        pd = float(special.ndtr((mean - edge.threshold) / math.sqrt(max(variance, 1e-300))))
        return OperatingPoint(edge, edge.pf, pd)


def table_roc(table: PatternTable, window: int, method: str) -> Roc:
    curve = exact_roc if choice(method, "method", ("exact", "gaussian")) == "exact" else normal_roc
    return curve(*table_windows(table, integer(window, "window")))


def _jackknife(rate: Callable[[Window], float], scores: Floats, window: int) -> float:
    """The standard error of a rate that is computed from a pool of scores."""
    if window == 1:
        p = rate([(Atoms.of(scores), 1)])
        return math.sqrt(max(p * (1 - p), 1 / len(scores)) / len(scores))
    batch = np.arange(len(scores)) % _BATCHES
    rates = [rate([(Atoms.of(scores[batch != k]), window)]) for k in range(_BATCHES)]
    return float(np.std(rates) * math.sqrt(_BATCHES - 1))


def seed_from(rng: Seed) -> int:
    return int(np.random.default_rng(rng).integers(2**53))


@dataclass(frozen=True, eq=False)
class Simulation(Value, kind="Simulation"):
    """Single instants drawn from a model. The distribution of a window's sum is the convolution of their scores."""

    draws: int
    seed: int

    def __post_init__(self) -> None:
        self._set(draws=integer(self.draws, "draws", 100), seed=integer(self.seed, "seed", 0))

    @classmethod
    def of(cls, statistic: Statistic, draws: int | None, seed: int, limit: float, window: int) -> Simulation:
        """By default there are enough draws for `_AIMED_ALARMS`, and as many for each instant of a window."""
        if draws is None:
            least, most = _COSTLY_DRAWS if scorer_of(statistic).costly else _CHEAP_DRAWS
            draws = min(max(least, math.ceil(_AIMED_ALARMS / limit), _AIMED_ALARMS * window), most)
        return cls(draws, seed)

    def pool(self, statistic: Statistic, hypothesis: int) -> Decisions:
        model = model_of(statistic)
        size = min(self.draws, _COSTLY_DRAWS[0]) if hypothesis and model.costly else self.draws
        return model.sample(hypothesis, size, np.random.default_rng([self.seed, hypothesis]))

    def roc(self, statistic: Statistic, window: int) -> Roc:
        return exact_roc(*([(Atoms.of(statistic.llr(self.pool(statistic, k))), window)] for k in (0, 1)))

    def detection(self, statistic: Statistic, edge: Boundary, window: int) -> tuple[float, float]:
        """The detection rate and its standard error."""
        scores = statistic.llr(self.pool(statistic, 1))
        pd = detection_rate([(Atoms.of(scores), window)], edge)
        return pd, _jackknife(lambda h1: detection_rate(h1, edge, QUICK), scores, window)


@dataclass(frozen=True, eq=False)
class SimulatedMethod(ThresholdMethod, kind="SimulatedMethod"):
    simulation: Simulation
    randomize: bool

    @property
    def name(self) -> str:
        return "simulated"

    @property
    def draws_needed(self) -> int:
        return max(math.ceil(_SIMULATED_ALARMS / self.limit), _BATCHES * self.window, 100)

    def check_draws(self) -> None:
        if self.simulation.draws < self.draws_needed:
            raise ValueError(
                f"without a table the threshold is simulated, and pf={self.limit:g} with window={self.window} needs "
                f"draws={self.draws_needed} or more, not {self.simulation.draws}"
            )

    def operating_point(self) -> OperatingPoint:
        edge, pf_error = self.quiet_boundary()
        pd, pd_error = self.simulation.detection(self.statistic, edge, self.window)
        return OperatingPoint(edge, edge.pf, pd, pf_error, pd_error)

    def quiet_boundary(self) -> tuple[Boundary, float]:
        """With the standard error of its false-alarm rate, which is kept two of those under the limit."""
        self.check_draws()
        limit, window = self.limit, self.window
        scores = self.statistic.llr(self._null_pool)
        h0 = [(Atoms.of(scores), window)]

        def boundary(aim: float) -> tuple[Boundary, float]:
            edge = exact_boundary(h0, aim, randomize=self.randomize)
            edge = edge._replace(pf=aim) if self.randomize else edge
            return edge, _jackknife(lambda part: finite_rate(part, edge, QUICK), scores, window)

        return boundary(limit / (1 + 2 * boundary(limit)[1] / limit))

    @cached_property
    def _null_pool(self) -> Decisions:
        return self.simulation.pool(self.statistic, 0)

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        return self._with_losses.chances(point.boundary.threshold, lost, sums)

    @cached_property
    def _with_losses(self) -> LossThresholds:
        """The rate is kept one standard error under the limit."""
        rows = self._null_pool[: max(SAMPLE_ROWS, math.ceil(_LOSSY_ALARMS / self.limit))]
        rate = self.limit / (1 + 1 / math.sqrt(self.limit * len(rows)))
        return with_losses(self, rate, partial(exact_boundary, randomize=self.randomize), rows)
