"""What the sensors send under one hypothesis.

A decision is an interval of a sensor's reading, and a pattern is a box under the copula. A raw reading is an
interval of no width, and a lost report is the whole line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from .._copula import uniforms
from .._numerics.arrays import Floats, Integers
from .._numerics.prob import TINY, unfold
from .._value import Value
from ..margins._kernel import KernelMargin
from ..margins._known import KnownMargin
from ..vine._joint import JointCopula
from ._statistic import Decisions, by_loss


@dataclass(frozen=True, eq=False)
class Source(Value):
    copula: JointCopula | None
    """None for independent sensors."""

    def log_probability(self, decisions: Floats) -> Floats:
        """Of each row, with its NaN entries integrated out."""
        raise NotImplementedError

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        raise NotImplementedError

    def _uniforms(self, n: int, sensors: int, rng: np.random.Generator) -> Floats:
        return self.copula.sample(n, rng) if self.copula else uniforms(n, sensors, rng)


@dataclass(frozen=True, eq=False)
class Readings(Source):
    margins: tuple[KernelMargin | KnownMargin, ...]

    def uniform(self, z: Floats) -> Floats:
        return np.column_stack([margin.uniform(column) for margin, column in zip(self.margins, z.T, strict=True)])

    def log_probability(self, decisions: Floats) -> Floats:
        lost = np.isnan(decisions)
        z = np.where(lost, 0.0, decisions)
        logs = np.column_stack([margin.logpdf(column) for margin, column in zip(self.margins, z.T, strict=True)])
        dependence = self.copula._log_margins(np.where(lost, np.nan, self.uniform(z))) if self.copula else 0.0
        return np.where(lost, 0.0, logs).sum(axis=1) + dependence

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        u = self._uniforms(n, len(self.margins), rng)
        return np.column_stack([margin.quantile(column) for margin, column in zip(self.margins, u.T, strict=True)])


@dataclass(frozen=True, eq=False)
class Boxes(Source):
    cuts: tuple[Floats, ...]
    """Each sensor's thresholds on the copula scale, folded."""
    above: tuple[bool, ...]

    @cached_property
    def _intervals(self) -> list[Floats]:
        """For each sensor, the two ends of each decision, and last those of a lost report."""
        result = []
        for cuts, above in zip(self.cuts, self.above, strict=True):
            ends = np.column_stack([np.append(0.0, cuts), np.append(cuts, -0.0)])
            result.append(np.vstack([ends if above else ends[::-1], [0.0, -0.0]]))
        return result

    @cached_property
    def rates(self) -> list[Floats]:
        """For each sensor, the probability of each decision."""
        ends = (interval[:-1].T for interval in self._intervals)
        return [np.maximum(np.where(low < 0, high - low, unfold(high) - low), TINY) for low, high in ends]

    def log_probability(self, decisions: Floats) -> Floats:
        index = np.where(np.isnan(decisions), -1, decisions).astype(int)
        logs = np.sum([np.append(np.log(p), 0)[k] for p, k in zip(self.rates, index.T, strict=True)], axis=0)
        joint = (index >= 0).sum(axis=1) > 1
        if self.copula and joint.any():
            boxes = np.stack([ends[k] for ends, k in zip(self._intervals, index[joint].T, strict=True)], axis=-1)
            logs[joint] = self.copula._log_boxes(boxes.reshape(len(boxes), -1))
        return logs

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        u = self._uniforms(n, len(self.cuts), rng)
        reached = np.column_stack([np.searchsorted(unfold(cuts), x) for cuts, x in zip(self.cuts, u.T, strict=True)])
        return np.where(self.above, reached, [len(cuts) for cuts in self.cuts] - reached).astype(np.uint8)

    def table(self) -> Floats:
        if self.copula is None:
            return reduce(np.multiply.outer, self.rates)
        return self.oriented(self.copula._cells(self.cuts, None).value)

    def oriented(self, cells: Floats) -> Floats:
        """From a copula's cells to patterns of decisions."""
        return np.flip(cells, tuple(j for j, above in enumerate(self.above) if not above))


@dataclass(frozen=True, eq=False)
class Counts(Boxes):
    """The training patterns, smoothed by sqrt(n) imaginary rows of independent sensors with the same rates."""

    patterns: Integers

    @property
    def _imaginary(self) -> float:
        return math.sqrt(len(self.patterns))

    def log_probability(self, decisions: Floats) -> Floats:
        counts = np.empty(len(decisions))
        for lost, rows in by_loss(np.isnan(decisions)):
            asked, seen = (
                np.where(lost, 0, x).astype(np.uint8).view(f"V{len(lost)}") for x in (decisions[rows], self.patterns)
            )
            seen = np.sort(seen.ravel())
            counts[rows] = np.searchsorted(seen, asked.ravel(), "right") - np.searchsorted(seen, asked.ravel())
        with np.errstate(divide="ignore"):
            smoothed = np.logaddexp(np.log(counts), math.log(self._imaginary) + super().log_probability(decisions))
        return smoothed - math.log(len(self.patterns) + self._imaginary)

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        row = (rng.random(n) * (len(self.patterns) + self._imaginary)).astype(int)
        real = row < len(self.patterns)
        return np.where(real[:, None], self.patterns[row * real], super().sample(n, rng))

    def table(self) -> Floats:
        table = self._imaginary * super().table()
        np.add.at(table, tuple(self.patterns.T), 1)
        return table / table.sum()
