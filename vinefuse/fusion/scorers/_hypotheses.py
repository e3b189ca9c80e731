"""The distribution of what the sensors send under one hypothesis, and the models that compare two of them.

On the copula scale a decision is an interval, and a pattern of decisions is a box. A raw reading is an interval of no
width unless it is an atom, and a missing report is the whole unit interval. docs/method/overview.md has the formulas.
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
from ..._numerics.arrays import Booleans, Floats, Integers, by_mask, frozen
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
    """The joint distribution of one row: the sensors' margins, which a subclass holds, joined by a copula."""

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
        """The log-probability or log-density of each row of shape (sensors,), with missing values integrated out."""
        if_independent, intervals = self._independent(decisions)
        if self.copula is None:
            return if_independent
        missing = np.isnan(decisions)
        if self.swept:
            return if_independent + log_dependence(self.copula, intervals, missing, ROUGH)
        return self._integrated(self.copula, if_independent, intervals, missing)

    def _independent(self, decisions: Floats) -> tuple[Floats, Observations]:
        """Each row's log-probability if the sensors were independent, and its intervals on the copula scale."""
        raise NotImplementedError

    def _integrated(
        self, copula: JointCopula, if_independent: Floats, intervals: Observations, missing: Booleans
    ) -> Floats:
        """`log_probability` by integrating the copula's density over the intervals. It may reuse `if_independent`."""
        return if_independent + log_integrated(copula, intervals, missing)

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        """Draws of what the sensors send, shape (n, sensors)."""
        raise NotImplementedError

    def _uniforms(self, n: int, rng: np.random.Generator) -> Floats:
        """Draws from the copula, shape (n, sensors)."""
        return self.copula.sample(n, rng) if self.copula else uniforms(n, self.sensors, rng)


# Raw readings.


@dataclass(frozen=True, eq=False)
class RawReadings(Hypothesis, kind="RawReadings"):
    """The density of readings that are not quantized."""

    margins: tuple[DensityMargin, ...]

    @property
    def sensors(self) -> int:
        return len(self.margins)

    @property
    def costly(self) -> bool:
        return super().costly and any(margin.has_atoms for margin in self.margins)

    def comparable(self, readings: Floats, rival: RawReadings) -> Floats:
        """The readings, clipped to where the margins of this hypothesis and its `rival` can be compared.

        That limits a sensor with just one learnt margin, in whose tails the known margin would win by default.
        """
        lowest = np.full(self.sensors, -np.inf)
        highest = np.full(self.sensors, np.inf)
        for j, (own, other) in enumerate(zip(self.margins, rival.margins, strict=True)):
            if isinstance(own, KnownMargin) and isinstance(other, KnownMargin) and own.has_atoms != other.has_atoms:
                raise ValueError(
                    f"sensor {j} is {own.describe()} under one hypothesis and {other.describe()} under the other. "
                    "The probability of a raw reading cannot be compared with a density: quantize it with bits="
                )
            learnt = [margin for margin in (own, other) if isinstance(margin, KernelMargin)]
            if len(learnt) == 1:
                lowest[j], highest[j] = learnt[0].core
        return np.clip(readings, lowest, highest)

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
    """The distribution for a copula that was fitted to the same readings as the margins."""
    is_vine = copula is not None and isinstance(engine_of(copula), VineEngine)
    if is_vine and any(margin.has_atoms for margin in margins):
        return TiedReadings(copula, margins)
    return RawReadings(copula, margins)


# Decisions.


@dataclass(frozen=True, eq=False)
class DecisionBoxes(Hypothesis, kind="DecisionBoxes"):
    """The distribution of quantized readings. A pattern's probability is the copula's mass in its box."""

    cuts: tuple[Floats, ...]
    """Each sensor's cutoffs on the copula scale, as folded probabilities of shape (levels - 1,)."""
    above: tuple[bool, ...]
    """Whether each sensor's decisions rise with its readings."""

    rough: ClassVar[bool] = False
    """Whether boxes are integrated on few points."""
    counted: ClassVar[bool] = False
    """Whether the dependence comes from counted patterns, and not from the copula."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.above) != self.sensors or not all(map(_are_rising_probabilities, self.cuts)):
            raise ValueError("each sensor needs a direction, and cuts that are rising probabilities")

    @classmethod
    def of(
        cls, copula: JointCopula | None, quantizers: Sequence[Quantizer], margins: Sequence[CumulativeMargin]
    ) -> Self:
        """The distribution of the decisions that these quantizers make of readings with these margins."""
        cuts = [frozen(margin.cuts(quantizer.cutoffs)) for quantizer, margin in zip(quantizers, margins, strict=True)]
        return cls(copula, tuple(cuts), tuple(quantizer.above for quantizer in quantizers))

    @property
    def sensors(self) -> int:
        return len(self.cuts)

    @property
    def levels(self) -> tuple[int, ...]:
        return tuple(len(cuts) + 1 for cuts in self.cuts)

    @cached_property
    def _intervals(self) -> list[Floats]:
        """For each sensor, shape (levels + 1, 2): the ends of each decision, and last those of a missing report."""
        result = []
        for cuts, above in zip(self.cuts, self.above, strict=True):
            ends = np.column_stack(intervals_between(cuts))
            result.append(np.vstack([ends if above else ends[::-1], [ZERO, ONE]]))
        return result

    @cached_property
    def rates(self) -> list[Floats]:
        """For each sensor, the probability of each decision. It is 0 outside a known margin's support."""
        widths = [width(ends[:-1, 0], ends[:-1, 1]) for ends in self._intervals]
        return [np.where(own > TINY, own, 0.0) for own in widths]

    def _independent(self, decisions: Floats) -> tuple[Floats, Observations]:
        # A missing report gets the index -1, where it finds the probability 1 and the whole interval.
        columns = np.where(np.isnan(decisions), -1, decisions).astype(int).T
        with np.errstate(divide="ignore"):
            logs = [np.append(np.log(rates), 0)[column] for rates, column in zip(self.rates, columns, strict=True)]
        ends = [intervals[column].T for intervals, column in zip(self._intervals, columns, strict=True)]
        low, high = np.stack(ends, axis=-1)
        return np.sum(logs, axis=0), Observations(low, high)

    def _integrated(
        self, copula: JointCopula, if_independent: Floats, intervals: Observations, missing: Booleans
    ) -> Floats:
        """Every side is an interval, so all rows go through one integration of boxes, whatever they are missing."""
        logs = if_independent  # which is exact for a row with a single report, and for an impossible one
        needs_copula = ((~missing).sum(axis=1) > 1) & (logs > -np.inf)
        if needs_copula.any():
            boxes = np.hstack([intervals.low[needs_copula], intervals.high[needs_copula]])
            logs[needs_copula] = engine_of(copula).log_boxes(boxes, self.rough)
        return logs

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        u = self._uniforms(n, rng)
        reached = np.column_stack([np.searchsorted(unfold(cuts), u[:, j]) for j, cuts in enumerate(self.cuts)])
        not_reached = [len(cuts) for cuts in self.cuts] - reached
        return np.where(self.above, reached, not_reached).astype(np.uint8)

    def table(self) -> Floats:
        """The probability of every pattern, with an axis for each sensor."""
        if self.copula is None:
            return reduce(np.multiply.outer, self.rates)
        cells = engine_of(self.copula).cells(self.cuts, None).value
        possible = reduce(np.multiply.outer, [rates > 0 for rates in self.rates])
        return self.oriented(cells) * possible

    def interval_table(self, rows: int) -> Floats:
        """`table` by the interval likelihood, for a vine that was fitted with it to so many rows.

        Such a fit all but rules out the patterns that it has not seen. One pseudo-observation of independent sensors
        keeps them from being overwhelming evidence.
        """
        assert self.copula is not None
        patterns = np.indices(self.levels).reshape(self.sensors, -1).T
        _, intervals = self._independent(patterns)
        dependence = np.exp(log_dependence(self.copula, intervals, np.zeros(patterns.shape, bool)))
        if_independent = reduce(np.multiply.outer, self.rates)
        table = (dependence.reshape(self.levels) + 1 / rows) * if_independent
        return table / table.sum()

    def oriented(self, cells: Floats) -> Floats:
        """Turn a table of the copula's cells, in the order of rising readings, into one of patterns of decisions."""
        return np.flip(cells, tuple(j for j, above in enumerate(self.above) if not above))


def _are_rising_probabilities(cuts: Floats) -> bool:
    return bool(cuts.ndim == 1 and (tail(cuts) <= 0.5).all() and (width(*intervals_between(cuts)) >= 0).all())


class RoughBoxes(DecisionBoxes):
    """The boxes of a fold's model. Only the distribution of its scores counts, which a small error hardly widens."""

    rough = True


@dataclass(frozen=True, eq=False)
class SweptBoxes(DecisionBoxes, kind="SweptBoxes"):
    """The boxes of a stack's vine. The sweep is far faster than the integral, and the closer to it the more bits."""

    swept = True


@dataclass(frozen=True, eq=False)
class CountedPatterns(DecisionBoxes, kind="CountedPatterns"):
    """The frequencies of n training patterns, shrunk towards independent sensors with the same rates.

    This is the mean under a Dirichlet prior that is worth sqrt(n) rows. The base class, without a copula, is that
    prior's mean.
    """

    patterns: Integers
    """Shape (n, sensors)."""

    counted = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            self.patterns.dtype != np.uint8
            or self.patterns.shape[1:] != (self.sensors,)
            or (self.patterns >= self.levels).any()
        ):
            raise ValueError("the counted patterns do not match the sensors")

    @property
    def _prior_rows(self) -> float:
        return math.sqrt(len(self.patterns))

    def log_probability(self, decisions: Floats) -> Floats:
        # Count the training patterns that agree with each row on the sensors that it has, by binary search.
        counts = np.empty(len(decisions))
        for missing, rows in by_mask(np.isnan(decisions)):
            wanted = _as_keys(decisions[rows], missing)
            known = np.sort(_as_keys(self.patterns, missing))
            counts[rows] = np.searchsorted(known, wanted, "right") - np.searchsorted(known, wanted)
        with np.errstate(divide="ignore"):
            log_prior_counts = math.log(self._prior_rows) + super().log_probability(decisions)
            log_counts = np.logaddexp(np.log(counts), log_prior_counts)
        return log_counts - math.log(len(self.patterns) + self._prior_rows)

    def sample(self, n: int, rng: np.random.Generator) -> Decisions:
        rows = (rng.random(n) * (len(self.patterns) + self._prior_rows)).astype(int)
        from_training = rows < len(self.patterns)
        resampled = self.patterns[np.where(from_training, rows, 0)]
        return np.where(from_training[:, None], resampled, super().sample(n, rng))

    def table(self) -> Floats:
        counts = self._prior_rows * super().table()
        np.add.at(counts, tuple(self.patterns.T), 1)
        return counts / counts.sum()


def _as_keys(patterns: Decisions, missing: Booleans) -> Decisions:
    """Each row as one string of bytes that can be sorted, with 0 for the `missing` sensors. Shape (rows,)."""
    return np.where(missing, 0, patterns).astype(np.uint8).view(f"V{len(missing)}").ravel()


# The models.


class LikelihoodModel(SensorModel):
    """The log-likelihood ratio of two distributions."""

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
        h0, h1 = self.hypotheses
        return log_quotient(h0.log_probability(rows), h1.log_probability(rows))


@dataclass(frozen=True, eq=False)
class ReadingModel(LikelihoodModel, kind="ReadingModel"):
    """The model of sensors that send their raw readings."""

    hypotheses: tuple[RawReadings, RawReadings]

    @property
    def levels(self) -> None:
        return None

    def log_ratio(self, rows: Floats) -> Floats:
        h0, h1 = self.hypotheses
        return super().log_ratio(h0.comparable(rows, h1))


@dataclass(frozen=True, eq=False)
class DecisionModel(LikelihoodModel, kind="DecisionModel"):
    """The model of sensors that quantize."""

    hypotheses: tuple[DecisionBoxes, DecisionBoxes]
    table: PatternTable | None
    """Where there is one, all scores come from it."""
    repaired: tuple[float, float] | None = None
    """The negative probability that was taken out of each hypothesis's table, for the paper's Algorithm 2."""

    def __post_init__(self) -> None:
        if any(part.levels != self.levels for part in (self.hypotheses[1], self.table) if part):
            raise ValueError("the hypotheses and their table differ in their decisions")

    @classmethod
    def of(cls, h0: DecisionBoxes, h1: DecisionBoxes) -> DecisionModel:
        """The model for two distributions, with a table if their patterns are few enough."""
        if math.prod(h0.levels) > TABULATED_CELLS:
            return cls((h0, h1), None)
        return cls((h0, h1), PatternTable(h0.table(), h1.table()))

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
        if self.table:
            return self.table.tables()
        h0, h1 = self.hypotheses
        return h0.table(), h1.table()

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return self.hypotheses[hypothesis].rates

    def score(self, decisions: Table, state: State = None) -> tuple[Floats, State]:
        return self.table.score(decisions) if self.table else super().score(decisions)
