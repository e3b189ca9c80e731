"""What the sensors send under one hypothesis.

A decision is an interval of a sensor's reading, and a pattern is a box under the copula. A raw reading is an
interval of no width unless it is an atom, and a lost report is the whole line.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar, Self

import numpy as np

from ..._core.copula import uniforms
from ..._core.observations import Observations
from ..._core.values import Value
from ..._numerics.arrays import Booleans, Floats, Integers, frozen
from ..._numerics.folded import ONE, TINY, ZERO, intervals_between, tail, unfold, width
from ...density._likelihood import ROUGH, log_dependence, log_integrated, on_copula_scale
from ...joint._copula import JointCopula, engine_of
from ...margins._base import CumulativeMargin, DensityMargin
from ...margins._kernel import KernelMargin
from ...margins._known import KnownMargin
from ...vine._engine import VineEngine
from ...vine._model import Vine
from ..quantizers._quantizer import Quantizer
from ._base import Decisions

_QUICK_EDGES = 45  # those of a whole vine of 10 sensors


@dataclass(frozen=True, eq=False)
class Hypothesis(Value):
    copula: JointCopula | None
    """None for independent sensors."""

    def __post_init__(self) -> None:
        if not self.sensors or (self.copula and self.copula.dim != self.sensors):
            raise ValueError("a copula does not match the sensors")

    @property
    def sensors(self) -> int:
        raise NotImplementedError

    @property
    def costly(self) -> bool:
        """Whether a complete row takes an integration, or as long as one."""
        return self.copula is not None

    def log_probability(self, decisions: Floats) -> Floats:
        """Of each row, with its NaN entries integrated out."""
        raise NotImplementedError

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        raise NotImplementedError

    def _uniforms(self, n: int, rng: np.random.Generator) -> Floats:
        return self.copula.sample(n, rng) if self.copula else uniforms(n, self.sensors, rng)


@dataclass(frozen=True, eq=False)
class RawReadings(Hypothesis, kind="RawReadings"):
    margins: tuple[DensityMargin, ...]

    @property
    def sensors(self) -> int:
        return len(self.margins)

    @property
    def costly(self) -> bool:
        return super().costly and any(margin.has_atoms for margin in self.margins)

    def comparable(self, z: Floats, rival: RawReadings) -> Floats:
        """Clip the sensors that have one learnt margin: in its tails, the known one would win by default."""
        pairs = list(zip(self.margins, rival.margins, strict=True))
        for j, (own, other) in enumerate(pairs):
            if isinstance(own, KnownMargin) and isinstance(other, KnownMargin) and own.has_atoms != other.has_atoms:
                raise ValueError(
                    f"sensor {j} is {own.describe()} under one hypothesis and {other.describe()} under the other. "
                    "The probability of a raw reading cannot be compared with a density: quantize it with bits="
                )
        learnt = ([margin for margin in pair if isinstance(margin, KernelMargin)] for pair in pairs)
        return np.clip(z, *np.transpose([some[0].core if len(some) == 1 else (-np.inf, np.inf) for some in learnt]))

    def log_probability(self, decisions: Floats) -> Floats:
        total, data = on_copula_scale(self.margins, decisions)
        return total + self._log_dependence(self.copula, data, np.isnan(decisions)) if self.copula else total

    def _log_dependence(self, copula: JointCopula, data: Observations, lost: Booleans) -> Floats:
        return log_integrated(copula, data, lost)

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        u = self._uniforms(n, rng)
        return np.column_stack([margin.quantile(column) for margin, column in zip(self.margins, u.T, strict=True)])


@dataclass(frozen=True, eq=False)
class TiedReadings(RawReadings, kind="TiedReadings"):
    """Under a vine that was fitted to intervals, complete rows are scored by the likelihood of that fit."""

    @property
    def costly(self) -> bool:
        """No row takes an integration, but the intervals of a large vine take as long."""
        return isinstance(self.copula, Vine) and len(self.copula.edges) > _QUICK_EDGES

    def _log_dependence(self, copula: JointCopula, data: Observations, lost: Booleans) -> Floats:
        return log_dependence(copula, data, lost, ROUGH)


def fitted_readings(copula: JointCopula | None, margins: tuple[DensityMargin, ...]) -> RawReadings:
    tied = copula and isinstance(engine_of(copula), VineEngine) and any(margin.has_atoms for margin in margins)
    return (TiedReadings if tied else RawReadings)(copula, margins)


@dataclass(frozen=True, eq=False)
class DecisionBoxes(Hypothesis, kind="DecisionBoxes"):
    cuts: tuple[Floats, ...]
    """Each sensor's cutoffs on the copula scale, folded."""
    above: tuple[bool, ...]

    rough: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        rising = (
            x.ndim == 1 and (tail(x) <= 0.5).all() and (width(*intervals_between(x)) >= 0).all() for x in self.cuts
        )
        if len(self.above) != self.sensors or not all(rising):
            raise ValueError("each sensor needs a direction, and cuts that are rising probabilities")

    @classmethod
    def of(
        cls, copula: JointCopula | None, quantizers: Sequence[Quantizer], margins: Sequence[CumulativeMargin]
    ) -> Self:
        cuts = (frozen(margin.cuts(q.cutoffs)) for q, margin in zip(quantizers, margins, strict=True))
        return cls(copula, tuple(cuts), tuple(q.above for q in quantizers))

    @property
    def sensors(self) -> int:
        return len(self.cuts)

    @property
    def levels(self) -> tuple[int, ...]:
        return tuple(len(cuts) + 1 for cuts in self.cuts)

    @cached_property
    def _intervals(self) -> list[Floats]:
        """For each sensor, the two ends of each decision, and last those of a lost report."""
        result = []
        for cuts, above in zip(self.cuts, self.above, strict=True):
            ends = np.column_stack(intervals_between(cuts))
            result.append(np.vstack([ends if above else ends[::-1], [ZERO, ONE]]))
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
            logs[joint] = engine_of(self.copula).log_boxes(boxes.reshape(len(boxes), -1), self.rough)
        return logs

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        u = self._uniforms(n, rng)
        reached = np.column_stack([np.searchsorted(unfold(cuts), x) for cuts, x in zip(self.cuts, u.T, strict=True)])
        return np.where(self.above, reached, [len(cuts) for cuts in self.cuts] - reached).astype(np.uint8)

    def table(self) -> Floats:
        if self.copula is None:
            return reduce(np.multiply.outer, self.rates)
        possible = reduce(np.multiply.outer, [rates > 0 for rates in self.rates])
        return self.oriented(engine_of(self.copula).cells(self.cuts, None).value) * possible

    def as_intervals(self, decisions: Integers) -> Observations:
        """Rows of decisions on the copula scale. -1 stands for a lost report."""
        low, high = np.stack([ends[k].T for ends, k in zip(self._intervals, decisions.T, strict=True)], axis=-1)
        return Observations(low, high)

    def interval_table(self) -> Floats:
        """`table` by the likelihood that a vine is fitted to intervals with."""
        assert self.copula is not None
        patterns = np.indices(self.levels).reshape(self.sensors, -1).T
        logs = log_dependence(self.copula, self.as_intervals(patterns), np.zeros(patterns.shape, bool))
        independent = reduce(np.multiply.outer, self.rates)
        table = np.maximum(np.exp(logs).reshape(self.levels) * independent, TINY) * (independent > 0)
        return table / table.sum()

    def oriented(self, cells: Floats) -> Floats:
        """From a copula's cells to patterns of decisions."""
        return np.flip(cells, tuple(j for j, above in enumerate(self.above) if not above))


class RoughBoxes(DecisionBoxes):
    """For the model of a fold. Only the distribution of its scores counts, which a small error hardly widens."""

    rough = True
