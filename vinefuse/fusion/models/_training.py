"""What a model of the sensors is learnt from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.containers import Names
from ..._core.observations import Observations
from ..._core.tables import Table
from ..._numerics.arrays import Booleans, Floats, Integers
from ..._numerics.folded import fold, width
from ...joint._copula import JointCopula
from ...margins._base import CumulativeMargin, DensityMargin
from ...margins._empirical import EmpiricalMargin
from ...margins._kernel import KernelMargin
from ...margins._known import KnownMargin
from ...margins._learnt import LearntMargin
from ...margins._support import Support
from ...margins._ties import ranked
from ...vine._controls import Controls
from ..quantizers._quantizer import Quantizer
from ._folds import assign_folds
from ._hypotheses import DecisionBoxes
from ._likelihoods import DecisionModel


@dataclass(frozen=True)
class Training:
    """Each pair has H0 first."""

    readings: tuple[Table, Table]
    known_margins: Sequence[Sequence[KnownMargin | None]]
    """For each hypothesis and sensor; None where the margin is to be learnt."""
    controls: Controls
    quantizers: tuple[Quantizer, ...] | None = None
    """None for raw readings."""
    lengths: tuple[Sequence[int], Sequence[int]] | None = None
    """The rows of each recording, as they follow each other in `readings`. None if their order means nothing."""
    executor: Executor | None = None
    tabulate: bool = True
    """False for a model that scores a few rows only, for which a whole table would not pay."""
    selected: Sequence[JointCopula | None] = (None, None)
    """Each hypothesis's copula from a fit to more rows, whose structure and families a vine may take over."""

    def folds(self, count: int, blocks: int) -> list[Integers]:
        """For each hypothesis, the fold of each row. Of rows in time order, each fold gets so many blocks."""
        return [assign_folds(len(x.values), count, blocks if self.lengths else None) for x in self.readings]

    def subset(self, kept: Sequence[Booleans]) -> Training:
        """The rows that are marked for each hypothesis, under the same quantizers."""
        h0, h1 = (table._replace(values=table.values[rows]) for table, rows in zip(self.readings, kept, strict=True))
        lengths = None if self.lengths is None else ([len(h0.values)], [len(h1.values)])
        return replace(self, readings=(h0, h1), lengths=lengths)

    @property
    def names(self) -> Names:
        return self.readings[1].names

    @property
    def sensors(self) -> int:
        return self.readings[0].values.shape[1]

    @cached_property
    def cumulative_margins(self) -> list[list[CumulativeMargin]]:
        return [self._margins(hypothesis, EmpiricalMargin) for hypothesis in (0, 1)]

    def density_margins(self, hypothesis: int) -> tuple[DensityMargin, ...]:
        """A margin that is learnt against a known discrete one has to give probabilities too."""
        margins = self._margins(hypothesis, KernelMargin.fit)
        own, table = self.known_margins[hypothesis], self.readings[hypothesis]
        for j, rival in enumerate(self.known_margins[1 - hypothesis]):
            if rival is not None and rival.has_atoms and own[j] is None:
                fractions = (table.values % 1 > 0) & (np.arange(self.sensors) == j)
                table.refuse(
                    fractions, "is not a count", f"Its margin under the other hypothesis is {rival.describe()}"
                )
                margins[j] = LearntMargin.fit(table.values[:, j], None, Support(integer_valued=True, step=1.0))
        return tuple(margins)

    def _margins(self, hypothesis: int, learn: Callable[[Floats, Floats], Any]) -> list[Any]:
        own, rival = self.readings[hypothesis].values.T, self.readings[1 - hypothesis].values.T
        return [known or learn(x, y) for known, x, y in zip(self.known_margins[hypothesis], own, rival, strict=True)]

    def observations(self, hypothesis: int) -> Observations:
        """The readings on the copula scale, where an atom or a lost reading is an interval."""
        readings = self.readings[hypothesis].values
        low, high = ranked(readings)
        for j, margin in enumerate(self.known_margins[hypothesis]):
            if margin is not None:
                seen = ~np.isnan(readings[:, j])
                if margin.has_atoms:
                    low[seen, j], high[seen, j] = margin.interval(readings[seen, j])
                else:
                    low[seen, j] = high[seen, j] = fold(np.clip(margin.below(readings[seen, j]), 1e-15, 1 - 1e-15))
        return Observations(low, high if (width(low, high) > 0).any() else low, None, self.names)

    def decision_model(self, h0: DecisionBoxes, h1: DecisionBoxes) -> DecisionModel:
        return DecisionModel.of(h0, h1) if self.tabulate else DecisionModel((h0, h1), None)

    def needs_decisions(self, model: str) -> tuple[Quantizer, ...]:
        if self.quantizers is None:
            raise ValueError(f"model={model!r} needs decisions, so it does not go with bits=None")
        return self.quantizers
