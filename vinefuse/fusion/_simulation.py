"""Thresholds by simulation, for detectors that have no table."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._numerics.arrays import Booleans, Floats
from . import _law
from ._atoms import TIE, Atoms, Window
from ._law import Boundary
from ._roc import Roc, exact_roc
from ._statistic import Decisions, by_mask
from ._test import FusionTest, Thresholds
from ._thresholds import warn_if_silent

if TYPE_CHECKING:
    from ._detector import Detector

_BATCHES = 20
_FEWEST_ALARMS = 10
_DOUBT = 0.002  # the chance that a window with lost reports is settled wrongly at an early stage


def default_draws(costly: bool, limit: float, window: int) -> int:
    """Enough for 100 false alarms, within some seconds of work."""
    least, most = (2000, 10_000) if costly else (100_000, 1_000_000)
    return min(max(least, math.ceil(100 / limit), 100 * window), most)


def _jackknife(rate: Callable[[Window], float], scores: Floats, window: int) -> float:
    """The standard error of a rate that is computed from a pool of scores."""
    if window == 1:
        p = rate([(Atoms.of(scores), 1)])
        return math.sqrt(max(p * (1 - p), 1 / len(scores)) / len(scores))
    batch = np.arange(len(scores)) % _BATCHES
    rates = [rate([(Atoms.of(scores[batch != k]), window)]) for k in range(_BATCHES)]
    return float(np.std(rates) * math.sqrt(_BATCHES - 1))


@dataclass(frozen=True, eq=False)
class SimulatedThresholds(Thresholds):
    """Single instants are drawn from the model, and a window's law is the convolution of their scores."""

    detector: Detector
    draws: int
    seed: int

    @property
    def method(self) -> str:
        return "simulated"

    def _pool(self, hypothesis: int) -> Decisions:
        size = min(self.draws, 2000) if hypothesis and self.detector._costly else self.draws
        return self.detector._sources[hypothesis].sample(size, np.random.default_rng([self.seed, hypothesis]))

    def roc(self, window: int) -> Roc:
        return exact_roc(*([(Atoms.of(self.detector.llr(self._pool(k))), window)] for k in (0, 1)))

    def detection(self, edge: Boundary, window: int) -> tuple[float, float]:
        """The detection rate and its standard error."""
        scores = self.detector.llr(self._pool(1))
        pd = _law.detection_rate([(Atoms.of(scores), window)], edge)
        return pd, _jackknife(lambda h1: _law.detection_rate(h1, edge, _law.QUICK), scores, window)

    def test(self, limit: float, window: int, randomize: bool) -> FusionTest:
        """The estimate of the false-alarm rate is kept two standard errors under the limit."""
        needed = max(math.ceil(_FEWEST_ALARMS / limit), 20 * window, 100)
        if self.draws < needed:
            raise ValueError(
                f"without a table the threshold is simulated, and pf={limit:g} with window={window} needs "
                f"draws={needed} or more, not {self.draws}"
            )
        scores = self.detector.llr(self._null_pool)
        h0 = [(Atoms.of(scores), window)]

        def boundary(aim: float) -> tuple[Boundary, float]:
            edge = _law.boundary(h0, aim)
            edge = edge._replace(pf=aim) if randomize else edge._replace(lower=edge.threshold, share=0.0)
            return edge, _jackknife(lambda part: _law.finite_rate(part, edge, _law.QUICK), scores, window)

        edge, pf_error = boundary(limit / (1 + 2 * boundary(limit)[1] / limit))
        pd, pd_error = self.detection(edge, window)
        rates = edge.pf, pd, pf_error, pd_error
        return warn_if_silent(
            FusionTest(window, limit, edge.threshold, *rates, edge.lower, edge.share, self.detector, self)
        )

    @cached_property
    def _null_pool(self) -> Decisions:
        return self._pool(0)

    @cached_property
    def _null_scores(self) -> Callable[[bytes, int], Floats]:
        """The scores of the pool's first instants, with some sensors lost."""

        @lru_cache(maxsize=512)
        def scores(mask: bytes, size: int) -> Floats:
            return self.detector.llr(np.where(np.frombuffer(mask, bool), np.nan, self._null_pool[:size]))

        return scores

    def chances(self, test: FusionTest, lost: Booleans, sums: Floats) -> Floats:
        """A Monte Carlo test that goes on only while a window's p-value may lie on either side of the limit."""
        limit, fired = test.limit, sums > -math.log(test.limit)  # Markov's inequality needs no simulation
        undecided, size = ~fired, 32
        while undecided.any():
            rng, null = np.random.default_rng([self.seed, size]), np.zeros(size)
            for mask, instants in by_mask(lost):
                scores = self._null_scores(mask.tobytes(), min(max(size, 32 * len(instants)), self.draws))
                null += sum(np.resize(rng.permutation(scores), size) for _ in instants)
            above = size - np.searchsorted(np.sort(null), sums - TIE * test.window)
            if size * limit >= 30 or size >= self.draws:
                return (fired | undecided & (above + 1 <= size * limit - math.sqrt(size * limit))).astype(float)
            fired |= undecided & (special.bdtr(above, size, limit) < _DOUBT)
            undecided &= ~fired & (special.bdtrc(above - 1, size, limit) > _DOUBT)
            size = min(4 * size, self.draws)
        return fired.astype(float)
