"""Mixtures of Gaussian copulas: normal mixtures of several sizes on the sensors' normal scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...._numerics.arrays import Booleans, Floats, frozen
from ....density._normal import Densities, NormalEM, NormalMixtures
from ._member import Examples, Panel, Source, ratios_of_mixtures
from ._scale import Reports, Scale

_SIZES = (1, 1, 2, 4, 8, 16, 32)  # doubling, so that all together cost twice the largest
_MAX_ENTRIES = 25_000  # of all covariance matrices of a hypothesis, which bounds the time to score a row
_MAX_ROWS = 6000  # distinct ones, which bounds the time to fit
_ROUNDS = 10  # of EM; the stack needs varied mixtures more than converged ones
_FREEDOM = 20.0  # of Student's tails: close to normal among the rows, and logarithmic far outside


@dataclass(frozen=True, eq=False)
class GaussianMixtures(Source, kind="GaussianMixtures"):
    """The first axis of the arrays is the hypothesis, and the others are those of `NormalMixtures`.

    The first mixture is one component whose covariance both hypotheses share, with its correlations shrunk. Rows are
    scored with Student's tails, so that a row far from all components is no overwhelming evidence for the least
    distant one.
    """

    sizes: tuple[int, ...]
    log_weights: Floats
    means: Floats
    covariances: Floats
    freedom: float

    name = "Gaussian mixtures"

    def __post_init__(self) -> None:
        arrays, count = (self.log_weights, self.means, self.covariances), sum(self.sizes)
        sensors = self.means.size // max(2 * count, 1)
        shapes = [(2, count), (2, sensors, count), (2, sensors * (sensors + 1) // 2, count)]
        finite = all(np.isfinite(x).all() for x in (*arrays, self.freedom))
        if [x.shape for x in arrays] != shapes or not finite or min(self.sizes) < 1 or self.freedom <= 0:
            raise ValueError("each Gaussian component needs a finite weight, mean and covariance")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> GaussianMixtures:
        sensors, rows = len(examples.scales), examples.size
        most = min(rows / (2 * sensors + 5), _MAX_ENTRIES / sensors / (sensors + 1))
        sizes = tuple(size for size in _SIZES if size <= max(most, 1))
        parts = [_fit_mixtures(*examples.under(k, _MAX_ROWS, rng), examples.scales, sizes, rng) for k in (0, 1)]
        _, log_weights, means, covariances = map(np.array, zip(*parts, strict=True))
        kept = np.where(np.equal(*np.tril_indices(sensors)), 1, rows / (rows + sensors))
        covariances[..., 0] = covariances[..., 0].mean(axis=0) * kept
        log_weights, means, covariances = (frozen(x, np.float32) for x in (log_weights, means, covariances))
        return cls(sizes, log_weights, means, covariances, _FREEDOM)

    def suits(self, scales: Sequence[Scale]) -> bool:
        return self.means.shape[1] == len(scales)

    @cached_property
    def _mixtures(self) -> list[NormalMixtures]:
        arrays = self.log_weights, self.means, self.covariances
        return [NormalMixtures(self.sizes, *(x[k].astype(float) for x in arrays)) for k in (0, 1)]

    @cached_property
    def _densities(self) -> Densities:
        return Densities(NormalMixtures.joined(self._mixtures), self.freedom)

    def log_densities(self, reports: Reports) -> list[Floats]:
        return np.hsplit(self._densities(reports.scores), 2)

    @classmethod
    def panel(cls, fits: Sequence[Self], used: Booleans) -> Panel:
        if not used.any() or any((fit.sizes, fit.freedom) != (fits[0].sizes, fits[0].freedom) for fit in fits):
            return super().panel(fits, used)
        needed = np.flatnonzero(used[:-1] | used[-1])
        parts = [fit._mixtures[k].chosen(needed.tolist()) for k in (0, 1) for fit in fits]
        densities = Densities(NormalMixtures.joined(parts), fits[0].freedom)

        def log_ratios(reports: Reports) -> Floats:
            logs = densities(reports.scores).reshape(-1, 2, len(fits), len(needed))
            if used[-1]:
                return ratios_of_mixtures(logs[:, 0], logs[:, 1])
            ratios = np.zeros((len(logs), len(fits), len(used)))
            ratios[..., needed] = logs[:, 1] - logs[:, 0]
            return ratios

        return log_ratios

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        mixtures = self._mixtures[hypothesis]
        scores = mixtures.draw(self._draw_components(np.exp(mixtures.log_weights), n, rng), rng)
        return np.column_stack([scale.reports_at(z) for scale, z in zip(scales, scores.T, strict=True)])


def _fit_mixtures(
    reports: Reports, counts: Floats, scales: Sequence[Scale], sizes: Sequence[int], rng: np.random.Generator
) -> NormalMixtures:
    """From components around random rows. Single components are exact after one round, unless reports are lost."""
    spreads = np.column_stack([np.append(s.spreads, 0)[x] for s, x in zip(scales, reports.codes.T, strict=True)])
    em = NormalEM(reports.scores, counts, spreads, prior_rows=len(scales) / 2 + 1)
    mixtures = em.around(rng.choice(len(counts), sum(sizes), p=counts / counts.sum()), sizes)
    for _ in range(_ROUNDS if sizes[-1] > 1 or (reports.codes < 0).any() else 1):
        mixtures, _ = em.step(mixtures, rng)
    return mixtures
