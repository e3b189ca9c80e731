"""What the sensors send under one hypothesis.

A decision is an interval of a sensor's reading, and a pattern is a box under the copula. A raw reading is an
interval of no width unless it is an atom, and a lost report is the whole line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from .._copula import uniforms
from .._numerics.arrays import Floats, Integers, distinct_rows
from .._numerics.prob import TINY, unfold, width
from .._value import Value
from ..margins._kernel import KernelMargin
from ..margins._known import KnownMargin
from ..vine._joint import JointCopula
from ._statistic import Decisions, by_mask


@dataclass(frozen=True, eq=False)
class Source(Value):
    copula: JointCopula | None
    """None for independent sensors."""

    @property
    def costly(self) -> bool:
        """Whether a complete row takes an integration."""
        return self.copula is not None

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

    @property
    def costly(self) -> bool:
        return super().costly and any(margin.has_atoms for margin in self.margins)

    def comparable(self, z: Floats, rival: Readings) -> Floats:
        """Clip the sensors that have one learnt margin: in its tails, the known one would win by default."""
        pairs = zip(self.margins, rival.margins, strict=True)
        learnt = ([margin for margin in pair if isinstance(margin, KernelMargin)] for pair in pairs)
        return np.clip(z, *np.transpose([some[0].core if len(some) == 1 else (-np.inf, np.inf) for some in learnt]))

    def log_probability(self, decisions: Floats) -> Floats:
        lost = np.isnan(decisions)
        z = np.where(lost, 0.0, decisions)
        logs = np.column_stack([margin.logpdf(column) for margin, column in zip(self.margins, z.T, strict=True)])
        total = np.where(lost, 0.0, logs).sum(axis=1)
        if self.copula is None:
            return total
        low, high = np.stack([margin.interval(x) for margin, x in zip(self.margins, z.T, strict=True)], axis=-1)
        low[lost], high[lost] = 0.0, -0.0
        widths, joint = width(low, high), np.flatnonzero((~lost).sum(axis=1) > 1)
        for kinds, group in by_mask(np.hstack([widths > 0, lost])[joint]):
            rows, wide = joint[group], kinds[: len(self.margins)]
            boxes = np.hstack([low[rows], high[rows]])
            boxes, position = distinct_rows(boxes) if wide.any() else (boxes, np.arange(len(rows)))
            total[rows] += self.copula._log_mixed(boxes, wide)[position] - np.log(widths[rows][:, wide]).sum(axis=1)
        return total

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
        """For each sensor, the probability of each decision. It is 0 outside a known margin's support."""
        return [np.where(x > TINY, x, 0.0) for x in (width(*ends[:-1].T) for ends in self._intervals)]

    def log_probability(self, decisions: Floats) -> Floats:
        index = np.where(np.isnan(decisions), -1, decisions).astype(int)
        with np.errstate(divide="ignore"):
            logs = np.sum([np.append(np.log(p), 0)[k] for p, k in zip(self.rates, index.T, strict=True)], axis=0)
        joint = ((index >= 0).sum(axis=1) > 1) & (logs > -np.inf)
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
        possible = reduce(np.multiply.outer, [rates > 0 for rates in self.rates])
        return self.oriented(self.copula._cells(self.cuts, None).value) * possible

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
        for lost, rows in by_mask(np.isnan(decisions)):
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
