"""What a model of the sensors is learnt from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.containers import Names
from ..._core.labelled import LabelledRows
from ..._core.observations import Observations
from ..._core.recordings import positions
from ..._core.settings import integer
from ..._core.tables import Table
from ..._core.values import lazy
from ..._numerics.arrays import Booleans, Floats, Integers
from ..._numerics.folded import fold, width
from ...joint._copula import JointCopula
from ...margins._base import CumulativeMargin, DensityMargin
from ...margins._empirical import EmpiricalMargin
from ...margins._kernel import KernelMargin
from ...margins._known import KnownMargin
from ...margins._learnt import LearntMargin
from ...margins._support import Support, ranked
from ...vine._controls import Controls
from ..quantizers._quantizer import Quantizer, quantized
from ._folds import Fold, Layout, split
from ._hypotheses import DecisionBoxes, DecisionModel
from ._sensor_model import SensorModel

MAX_MEMORY = 10_000  # rows; the first rows of a recording are checked on some hundred pieces of that length

_FOLDS = 5  # each is one period, as for the stack
_FEWEST_ROWS = 5  # of each hypothesis that a fold learns from
_FAINT = 0.05  # a correlation between neighbours, under which their order is worth nothing even if it is sure


class LabelledSeries(NamedTuple):
    """The training rows of a detector."""

    readings: Table
    events: Booleans
    layout: Layout
    whats: tuple[str, str]

    @classmethod
    def of(cls, rows: LabelledRows, ordered: bool) -> LabelledSeries:
        """Copies are looked for under each hypothesis."""
        readings, lengths, events, whats, _ = rows
        layout, groups = Layout(len(events), lengths if ordered else None), np.arange(len(events))
        for own in (~events, events):
            groups[own] = groups[own][Layout.of(readings.values[own], layout.take(own).lengths).leaders]
        return cls(readings, events, layout._replace(groups=groups).without_lone_groups(), whats)

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        """Of the rows under each hypothesis, whose recordings end where the label changes."""
        first, second = (self.layout.take(own) for own in (~self.events, self.events))
        return first.without_lone_groups(), second.without_lone_groups()

    @property
    def places(self) -> Integers:
        assert self.layout.lengths is not None
        return positions(self.layout.lengths)

    def in_order(self, values: Floats) -> Floats:
        """From values for the rows of H0 and then those of H1."""
        result = np.empty_like(values)
        result[np.argsort(self.events, kind="stable")] = values
        return result

    def aftermath(self, memory: int) -> Booleans:
        """The rows that have an event within their memory."""
        counts, row = np.append(0, self.events.cumsum()), np.arange(len(self.events))
        return counts[row] > counts[row - np.minimum(self.places, memory)]

    def folds(self, memory: int) -> list[Fold]:
        """Each has its share of both hypotheses. No row that it learns from has one of its own within the memory."""
        held = [self.in_order(fold.held) for fold in split(self.layouts, _FOLDS, 1)]
        return [Fold(k, ~self.layout.near(own, memory), own) for k, own in enumerate(held) if own.any()]

    def shortfall(self, memory: int) -> str | None:
        """Why the recordings do not support this memory, if they do not."""
        if (lengths := self.layout.lengths) is None:
            return "needs rows in time order, so it does not go with ordered=False"
        around = np.repeat(lengths, lengths)
        if (usual := int(np.median(around[~self.events]))) < 2 * memory:
            return f"needs quiet recordings of {2 * memory} rows, and these have {usual}"
        if (longest := around[self.events].max()) < memory:
            return f"is longer than the recordings of events, of which the longest has {longest} rows"
        for own, what in ((~self.events, "quiet"), (self.events, "event")):
            if any((fold.train & own).sum() < _FEWEST_ROWS for fold in self.folds(memory)):
                return f"is too long for the {own.sum()} {what} rows: with a gap of that length, a fold has none left"
        return None

    def read_memory(self, memory: Any) -> int | None:
        """None stands for "auto"."""
        if isinstance(memory, str):
            if memory != "auto":
                raise ValueError(f"memory must be a number of rows or 'auto', not {memory!r}")
            return None
        if (rows := integer(memory, "memory", 0, MAX_MEMORY)) and (cause := self.shortfall(rows)):
            raise ValueError(f"memory={rows} {cause}")
        return rows

    def has_order(self) -> bool:
        """Whether labels that change, or under either hypothesis a sensor's level or spread, depend on their past.

        Where none does, adding up the scores of single rows is already the best use of time.
        """

        def depends(layout: Layout, values: Floats) -> bool:
            series = layout.series(values)
            return series.is_dependent() and np.abs(series.autocorrelation.values[1:11]).max() > _FAINT

        if self.layout.lengths is None:
            return False
        if (np.diff(self.events) & (self.places[1:] > 0)).any() and depends(self.layout, 1.0 * self.events):
            return True
        for own, layout in zip((~self.events, self.events), self.layouts, strict=True):
            for column in self.readings.values[own].T:
                ranks = layout.series(column).ranks.scores
                if depends(layout, ranks) or depends(layout, np.abs(ranks - 0.5)):
                    return True
        return False


_QUICK_TABLE = 3  # sensors; beyond that, integrating the rare patterns alone costs less than a fold's whole table


@dataclass(frozen=True)
class Training:
    """Each pair has H0 first. Where the rows of both are numbered or marked together, those of H0 come first too."""

    readings: tuple[Table, Table]
    layouts: tuple[Layout, Layout]
    known_margins: Sequence[Sequence[KnownMargin | None]]
    """For each hypothesis and sensor; None where the margin is to be learnt."""
    controls: Controls
    quantizers: tuple[Quantizer, ...] | None = None
    """None for raw readings."""
    executor: Executor | None = None
    tabulate: bool = True
    """False for a model that scores a few rows only, for which a whole table would not pay."""
    selected: Sequence[JointCopula | None] = (None, None)
    """Each hypothesis's copula from a fit to more rows, whose structure and families a vine may take over."""

    def subset(self, kept: Booleans, most: int | None = None, seed: int = 0) -> Training:
        """The marked rows under the same quantizers, or a random choice of `most` of them for each hypothesis."""
        rng, marks = np.random.default_rng(seed), self.parted(kept.copy())
        for part in marks if most else ():
            part[rng.permutation(np.flatnonzero(part))[most:]] = False
        h0, h1 = (table._replace(values=table.values[rows]) for table, rows in zip(self.readings, marks, strict=True))
        first, second = map(Layout.take, self.layouts, marks)
        return replace(self, readings=(h0, h1), layouts=(first, second))

    def for_folds(self) -> Training:
        """For a model that scores one fold, and is then dropped."""
        return replace(self, controls=replace(self.controls, progress=False), tabulate=self.sensors <= _QUICK_TABLE)

    def parted(self, values: Floats) -> list[Floats]:
        """Values for all rows, as those of H0 and those of H1."""
        return np.split(values, [self.layouts[0].rows])

    @lazy
    def decisions(self) -> Floats:
        """What the sensors sent, in all rows."""
        return np.vstack([quantized(table.values, self.quantizers) for table in self.readings], dtype=float)

    @property
    def labels(self) -> Integers:
        """The hypothesis of each row."""
        return np.repeat([0, 1], [layout.rows for layout in self.layouts])

    @property
    def groups(self) -> Integers:
        """The first row of each row's group."""
        return np.append(self.layouts[0].leaders, self.layouts[1].leaders + self.layouts[0].rows)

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


class CrossFitted(NamedTuple):
    """What a learner returns if it has scored its own training rows out of fold."""

    model: SensorModel
    scores: Floats
