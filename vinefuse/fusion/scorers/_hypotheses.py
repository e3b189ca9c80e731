"""What the sensors send under one hypothesis, and the models that are one such distribution for each.

A decision is an interval of a sensor's reading, and a pattern is a box under the copula. A raw reading is an
interval of no width unless it is an atom, and a lost report is the whole line.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar, Self

import numpy as np

from ..._core.copula import uniforms
from ..._core.observations import Observations
from ..._core.tables import Table
from ..._core.values import Value
from ..._numerics.arrays import Booleans, Floats, frozen
from ..._numerics.folded import ONE, TINY, ZERO, intervals_between, tail, unfold, width
from ...density._likelihood import ROUGH, log_dependence, log_integrated, on_copula_scale
from ...joint._copula import JointCopula, engine_of
from ...margins._base import CumulativeMargin, DensityMargin
from ...margins._kernel import KernelMargin
from ...margins._known import KnownMargin
from ...vine._engine import VineEngine
from ...vine._model import Vine
from ..quantizers._quantizer import Quantizer
from ._scorer import Decisions, State
from ._sensor_model import TABULATED_CELLS, PatternTable, SensorModel, log_quotient

_QUICK_EDGES = 45  # those of a whole vine of 10 sensors


@dataclass(frozen=True, eq=False)
class Hypothesis(Value):
    copula: JointCopula | None
    """None for independent sensors."""

    swept: ClassVar[bool] = False
    """Whether a complete row gets the interval likelihood, by one sweep through the vine, in place of the integral."""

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
        alone, data = self._independent(decisions)
        lost = np.isnan(decisions)
        if self.copula is None:
            return alone
        if self.swept:
            return alone + log_dependence(self.copula, data, lost, ROUGH)
        return self._integrated(self.copula, alone, data, lost)

    def _independent(self, decisions: Floats) -> tuple[Floats, Observations]:
        """Each row's log-probability for independent sensors, and its intervals on the copula scale."""
        raise NotImplementedError

    def _integrated(self, copula: JointCopula, alone: Floats, data: Observations, lost: Booleans) -> Floats:
        return alone + log_integrated(copula, data, lost)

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

    def _independent(self, decisions: Floats) -> tuple[Floats, Observations]:
        return on_copula_scale(self.margins, decisions)

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        u = self._uniforms(n, rng)
        return np.column_stack([margin.quantile(column) for margin, column in zip(self.margins, u.T, strict=True)])


@dataclass(frozen=True, eq=False)
class TiedReadings(RawReadings, kind="TiedReadings"):
    """Under a vine that was fitted to intervals, complete rows are scored by the likelihood of that fit."""

    swept = True

    @property
    def costly(self) -> bool:
        """No row takes an integration, but the intervals of a large vine take as long."""
        return isinstance(self.copula, Vine) and len(self.copula.edges) > _QUICK_EDGES


def fitted_readings(copula: JointCopula | None, margins: tuple[DensityMargin, ...]) -> RawReadings:
    tied = copula and isinstance(engine_of(copula), VineEngine) and any(margin.has_atoms for margin in margins)
    return (TiedReadings if tied else RawReadings)(copula, margins)


@dataclass(frozen=True, eq=False)
class DecisionBoxes(Hypothesis, kind="DecisionBoxes"):
    cuts: tuple[Floats, ...]
    """Each sensor's cutoffs on the copula scale, folded."""
    above: tuple[bool, ...]

    rough: ClassVar[bool] = False
    counted: ClassVar[bool] = False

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

    def _independent(self, decisions: Floats) -> tuple[Floats, Observations]:
        columns = np.where(np.isnan(decisions), -1, decisions).astype(int).T
        with np.errstate(divide="ignore"):
            logs = np.sum([np.append(np.log(p), 0)[k] for p, k in zip(self.rates, columns, strict=True)], axis=0)
        low, high = np.stack([ends[k].T for ends, k in zip(self._intervals, columns, strict=True)], axis=-1)
        return logs, Observations(low, high)

    def _integrated(self, copula: JointCopula, alone: Floats, data: Observations, lost: Booleans) -> Floats:
        """Every side is an interval, so all rows go through one integration of boxes, whatever they have lost."""
        if (joint := ((~lost).sum(axis=1) > 1) & (alone > -np.inf)).any():
            alone[joint] = engine_of(copula).log_boxes(np.hstack([data.low[joint], data.high[joint]]), self.rough)
        return alone

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        u = self._uniforms(n, rng)
        reached = np.column_stack([np.searchsorted(unfold(cuts), x) for cuts, x in zip(self.cuts, u.T, strict=True)])
        return np.where(self.above, reached, [len(cuts) for cuts in self.cuts] - reached).astype(np.uint8)

    def table(self) -> Floats:
        if self.copula is None:
            return reduce(np.multiply.outer, self.rates)
        possible = reduce(np.multiply.outer, [rates > 0 for rates in self.rates])
        return self.oriented(engine_of(self.copula).cells(self.cuts, None).value) * possible

    def interval_table(self, rows: int) -> Floats:
        """`table` by the likelihood that a vine has been fitted to so many rows of intervals with.

        Such a fit all but rules out the patterns that it has not seen. One imaginary row of independent sensors keeps
        them from being overwhelming evidence.
        """
        assert self.copula is not None
        patterns = np.indices(self.levels).reshape(self.sensors, -1).T
        logs = log_dependence(self.copula, self._independent(patterns)[1], np.zeros(patterns.shape, bool))
        independent = reduce(np.multiply.outer, self.rates)
        table = (np.exp(logs).reshape(self.levels) + 1 / rows) * independent
        return table / table.sum()

    def oriented(self, cells: Floats) -> Floats:
        """From a copula's cells to patterns of decisions."""
        return np.flip(cells, tuple(j for j, above in enumerate(self.above) if not above))


class RoughBoxes(DecisionBoxes):
    """For the model of a fold. Only the distribution of its scores counts, which a small error hardly widens."""

    rough = True


@dataclass(frozen=True, eq=False)
class SweptBoxes(DecisionBoxes, kind="SweptBoxes"):
    """For a member of a stack. The sweep is far faster than the integral, and the closer to it the more bits."""

    swept = True


class LikelihoodModel(SensorModel):
    hypotheses: tuple[Hypothesis, Hypothesis]

    def __post_init__(self) -> None:
        if self.hypotheses[0].sensors != self.hypotheses[1].sensors:
            raise ValueError("the two hypotheses differ in their sensors")

    @property
    def sensors(self) -> int:
        return self.hypotheses[0].sensors

    @property
    def costly(self) -> bool:
        return any(hypothesis.costly for hypothesis in self.hypotheses)

    @property
    def copulas(self) -> tuple[JointCopula | None, JointCopula | None]:
        return self.hypotheses[0].copula, self.hypotheses[1].copula

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        return self.hypotheses[hypothesis].sample(n, rng)

    def log_ratio(self, rows: Floats) -> Floats:
        return log_quotient(*(hypothesis.log_probability(rows) for hypothesis in self.hypotheses))


@dataclass(frozen=True, eq=False)
class ReadingModel(LikelihoodModel, kind="ReadingModel"):
    """For sensors that send their raw readings."""

    hypotheses: tuple[RawReadings, RawReadings]

    @property
    def levels(self) -> None:
        return None

    def log_ratio(self, rows: Floats) -> Floats:
        h0, h1 = self.hypotheses
        return super().log_ratio(h0.comparable(rows, h1))


@dataclass(frozen=True, eq=False)
class DecisionModel(LikelihoodModel, kind="DecisionModel"):
    """For sensors that quantize."""

    hypotheses: tuple[DecisionBoxes, DecisionBoxes]
    table: PatternTable | None
    """Where there is one, all scores come from it."""
    repaired: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if any(part.levels != self.levels for part in (self.hypotheses[1], self.table) if part):
            raise ValueError("the hypotheses and their table differ in their decisions")

    @classmethod
    def of(cls, h0: DecisionBoxes, h1: DecisionBoxes) -> DecisionModel:
        small = math.prod(h0.levels) <= TABULATED_CELLS
        return cls((h0, h1), PatternTable(h0.table(), h1.table()) if small else None)

    @property
    def levels(self) -> tuple[int, ...]:
        return self.hypotheses[0].levels

    @property
    def counts_patterns(self) -> bool:
        return self.hypotheses[0].counted

    @property
    def incoherence(self) -> tuple[float, float] | None:
        return self.repaired

    @property
    def tabulated(self) -> bool:
        return self.table is not None

    def tables(self) -> tuple[Floats, Floats]:
        return self.table.tables() if self.table else (self.hypotheses[0].table(), self.hypotheses[1].table())

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return self.hypotheses[hypothesis].rates

    def score(self, decisions: Table, state: State = None) -> tuple[Floats, State]:
        return self.table.score(decisions) if self.table else super().score(decisions)
