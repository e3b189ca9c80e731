"""Models that are one distribution for each hypothesis."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._core.tables import Table
from ..._numerics.arrays import Floats
from ...joint._copula import JointCopula
from ._base import TABULATED_CELLS, Decisions, SensorModel, log_quotient
from ._hypotheses import DecisionBoxes, Hypothesis, RawReadings
from ._table import PatternTable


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
    def incoherence(self) -> tuple[float, float] | None:
        return self.repaired

    @property
    def tabulated(self) -> bool:
        return self.table is not None

    def tables(self) -> tuple[Floats, Floats]:
        return self.table.tables() if self.table else (self.hypotheses[0].table(), self.hypotheses[1].table())

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        return self.hypotheses[hypothesis].rates

    def score(self, decisions: Table) -> Floats:
        return self.table.score(decisions) if self.table else super().score(decisions)
