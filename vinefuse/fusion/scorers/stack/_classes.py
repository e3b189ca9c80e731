"""Latent classes: mixtures of independent sensors, for decisions.

Mixtures of several sizes lie side by side along the last axis of each array, so that one loop serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics.arrays import Floats, Integers, frozen
from ...._numerics.compiler.cache import compiled
from ...._numerics.threads import checkpoint
from ._member import Examples, Source
from ._scale import Reports, Scale

_SIZES = (2, 4, 8, 16, 32, 64)  # doubling, so that all together cost twice the largest
_ROWS_PER_CLASS = 10  # fewer would estimate no rate
_MAX_ROWS = 10_000  # distinct ones, which bounds the time
_ROUNDS = 25  # of EM, which is stopped early, since its later rounds overfit
_PRIOR_ROWS = 2.0  # with the rates of all rows, in each class: Laplace's rule
_BLUR = 0.02  # the share of a count that goes to a neighbouring level, since the levels have an order
_LEAST_RATE = 1e-6  # keeps a log-ratio finite
_RESCALE = 32  # so many rates of at least _LEAST_RATE cannot underflow


@compiled
def _expect(codes: Integers, counts: Floats, weights: Floats, rates: Floats, ends: Integers, tally: Floats) -> Floats:
    """Each row's log-probability under each mixture. Its count is shared among the classes and added to `tally`.

    `tally` is shaped like `rates`, with one more sensor in whose first decision every row is counted.
    """
    sensors, classes = codes.shape[1], len(weights)
    logs, joint = np.zeros((len(codes), len(ends) - 1)), np.empty(classes)
    for i in range(len(codes)):
        for k in range(classes):
            joint[k] = weights[k]
        for j in range(sensors):
            if codes[i, j] >= 0:
                factors = rates[j, codes[i, j]]
                for k in range(classes):
                    joint[k] *= factors[k]
            if (j + 1) % _RESCALE == 0 or j + 1 == sensors:
                for mixture in range(len(ends) - 1):
                    part, total = joint[ends[mixture] : ends[mixture + 1]], 0.0
                    for k in range(len(part)):
                        total += part[k]
                    scale = 1 / total
                    for k in range(len(part)):
                        part[k] = max(part[k] * scale, 1e-100)
                    if not len(counts):
                        logs[i, mixture] += math.log(total)
        for j in range(sensors + 1 if len(counts) else 0):
            code = codes[i, j] if j < sensors else 0
            if code >= 0:
                cell, count = tally[j, code], counts[i]
                for k in range(classes):
                    cell[k] += count * joint[k]
    return logs


@dataclass(frozen=True, eq=False)
class LatentClasses(Source, kind="LatentClasses"):
    """The first axis of the arrays is the hypothesis."""

    sizes: tuple[int, ...]
    weights: Floats
    rates: Floats
    """The probability of each sensor's decisions in each class, with shape (2, sensors, decisions, classes)."""

    name = "latent classes"

    def __post_init__(self) -> None:
        classes = sum(self.sizes)
        shaped = self.weights.shape == (2, classes) and self.rates.shape[::3] == (2, classes) and self.rates.ndim == 4
        if not shaped or min(self.sizes) < 1 or not all(((x > 0) & (x <= 1)).all() for x in (self.weights, self.rates)):
            raise ValueError("latent classes need a weight and rates between 0 and 1 for each class")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> LatentClasses:
        sizes = tuple(size for size in _SIZES if size <= max(examples.size / _ROWS_PER_CLASS, 2))
        levels = np.array([len(scale.knots) for scale in examples.scales])
        return cls.of((examples.under(k, _MAX_ROWS, rng) for k in (0, 1)), levels, sizes, rng)

    @classmethod
    def of(
        cls, samples: Iterable[tuple[Reports, Floats]], levels: Integers, sizes: Sequence[int], rng: np.random.Generator
    ) -> LatentClasses:
        """From the rows of each hypothesis, with their counts."""
        parts = [_fit_classes(*sample, levels, sizes, rng) for sample in samples]
        return cls(tuple(sizes), *(frozen(arrays, np.float32) for arrays in zip(*parts, strict=True)))

    def suits(self, scales: Sequence[Scale]) -> bool:
        return self.rates.shape[1:3] == (len(scales), max(len(scale.knots) for scale in scales))

    @cached_property
    def _parameters(self) -> list[tuple[Floats, Floats, Integers]]:
        ends = np.cumsum([0, *self.sizes])
        return [(self.weights[k].astype(float), self.rates[k].astype(float), ends) for k in (0, 1)]

    def log_densities(self, reports: Reports) -> list[Floats]:
        return [_expect(reports.codes, np.empty(0), *part, np.empty((0, 0, 0))) for part in self._parameters]

    def sample(self, hypothesis: int, n: int, scales: Sequence[Scale], rng: np.random.Generator) -> Floats:
        classes, rows = self._draw_components(self.weights[hypothesis], n, rng), np.empty((n, len(scales)))
        for j, scale in enumerate(scales):
            below = self.rates[hypothesis, j, : len(scale.knots) - 1].cumsum(axis=0)
            rows[:, j] = (rng.random(n) >= below[:, classes]).sum(axis=0)
        return rows


def _fit_classes(
    reports: Reports, counts: Floats, levels: Integers, sizes: Sequence[int], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The EM algorithm. Each class starts near a random row, and is drawn towards the rates of all rows."""
    codes, ends, decisions = reports.codes, np.cumsum([0, *sizes]), np.arange(levels.max())
    possible = decisions < levels[:, None]
    overall = np.array([np.bincount(x + 1, counts, len(decisions) + 1)[1:] for x in codes.T]) + 0.5 * possible
    overall = (overall / overall.sum(axis=1, keepdims=True))[..., None]
    distance = np.abs(decisions[:, None] - decisions)
    blur = (_BLUR * (levels[:, None, None] - 2) ** 0.5) ** distance * possible[:, :, None]
    blur /= np.where(possible[:, None], blur.sum(axis=1, keepdims=True), 1)

    def smoothed(tally: Floats) -> Floats:
        cells = np.einsum("jab,jbk->jak", blur, tally) + _PRIOR_ROWS * overall
        return np.maximum(cells / cells.sum(axis=1, keepdims=True), _LEAST_RATE)

    seeds = codes[rng.choice(len(codes), ends[-1], p=counts / counts.sum())]
    start = (seeds.T[:, None] == decisions[:, None]) + 0.3 * overall * rng.random((*possible.shape, ends[-1]))
    weights, rates = np.repeat(1 / np.array(sizes), sizes), smoothed(_PRIOR_ROWS * start)
    for _ in range(_ROUNDS):
        checkpoint()
        tally = np.zeros((len(levels) + 1, *rates.shape[1:]))
        _expect(codes, counts, weights, np.ascontiguousarray(rates), ends, tally)
        weights, rates = (tally[-1, 0] + 1) / (counts.sum() + np.repeat(sizes, sizes)), smoothed(tally[:-1])
    return weights, rates
