"""Thresholds by simulation, for detectors that have no table."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from ..._core.settings import integer
from ..._core.values import Value
from ..._numerics.arrays import Booleans, Floats, Seed, by_mask
from ..models._base import Decisions
from ..models._statistic import Statistic, model_of
from ._atoms import TIE, Atoms, Window
from ._base import OperatingPoint, ThresholdMethod
from ._roc import Roc, exact_roc
from ._samples import BATCHES
from ._window_sums import QUICK, Boundary, detection_rate, exact_boundary, finite_rate

_FEWEST_ALARMS = 10
_DOUBT = 0.002  # the chance that a window with lost reports is settled wrongly at an early stage


def _jackknife(rate: Callable[[Window], float], scores: Floats, window: int) -> float:
    """The standard error of a rate that is computed from a pool of scores."""
    if window == 1:
        p = rate([(Atoms.of(scores), 1)])
        return math.sqrt(max(p * (1 - p), 1 / len(scores)) / len(scores))
    batch = np.arange(len(scores)) % BATCHES
    rates = [rate([(Atoms.of(scores[batch != k]), window)]) for k in range(BATCHES)]
    return float(np.std(rates) * math.sqrt(BATCHES - 1))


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
        """By default enough draws for 100 false alarms, within some seconds of work."""
        if draws is None:
            least, most = (2000, 10_000) if model_of(statistic).costly else (100_000, 1_000_000)
            draws = min(max(least, math.ceil(100 / limit), 100 * window), most)
        return cls(draws, seed)

    def pool(self, statistic: Statistic, hypothesis: int) -> Decisions:
        model = model_of(statistic)
        size = min(self.draws, 2000) if hypothesis and model.costly else self.draws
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
        return max(math.ceil(_FEWEST_ALARMS / self.limit), 20 * self.window, 100)

    def check_draws(self) -> None:
        if self.simulation.draws < self.draws_needed:
            raise ValueError(
                f"without a table the threshold is simulated, and pf={self.limit:g} with window={self.window} needs "
                f"draws={self.draws_needed} or more, not {self.simulation.draws}"
            )

    def operating_point(self) -> OperatingPoint:
        """The estimate of the false-alarm rate is kept two standard errors under the limit."""
        self.check_draws()
        limit, window = self.limit, self.window
        scores = self.statistic.llr(self._null_pool)
        h0 = [(Atoms.of(scores), window)]

        def boundary(aim: float) -> tuple[Boundary, float]:
            edge = exact_boundary(h0, aim)
            edge = edge._replace(pf=aim) if self.randomize else edge.strict()
            return edge, _jackknife(lambda part: finite_rate(part, edge, QUICK), scores, window)

        edge, pf_error = boundary(limit / (1 + 2 * boundary(limit)[1] / limit))
        pd, pd_error = self.simulation.detection(self.statistic, edge, window)
        return OperatingPoint(edge, edge.pf, pd, pf_error, pd_error)

    @cached_property
    def _null_pool(self) -> Decisions:
        return self.simulation.pool(self.statistic, 0)

    @cached_property
    def _null_scores(self) -> Callable[[bytes, int], Floats]:
        """The scores of the pool's first instants, with some sensors lost."""

        @lru_cache(maxsize=512)
        def scores(mask: bytes, size: int) -> Floats:
            return self.statistic.llr(np.where(np.frombuffer(mask, bool), np.nan, self._null_pool[:size]))

        return scores

    def chances(self, point: OperatingPoint, lost: Booleans, sums: Floats) -> Floats:
        """A Monte Carlo test that goes on only while a window's p-value may lie on either side of the limit."""
        limit, fired = self.limit, sums > -math.log(self.limit)  # Markov's inequality needs no simulation
        undecided, size, draws = ~fired, 32, self.simulation.draws
        while undecided.any():
            rng, null = np.random.default_rng([self.simulation.seed, size]), np.zeros(size)
            for mask, instants in by_mask(lost):
                scores = self._null_scores(mask.tobytes(), min(max(size, 32 * len(instants)), draws))
                null += sum(np.resize(rng.permutation(scores), size) for _ in instants)
            above = size - np.searchsorted(np.sort(null), sums - TIE * self.window)
            if size * limit >= 30 or size >= draws:
                return (fired | undecided & (above + 1 <= size * limit - math.sqrt(size * limit))).astype(float)
            fired |= undecided & (special.bdtr(above, size, limit) < _DOUBT)
            undecided &= ~fired & (special.bdtrc(above - 1, size, limit) > _DOUBT)
            size = min(4 * size, draws)
        return fired.astype(float)
