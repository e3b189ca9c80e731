"""Labelled recordings, whole and in time order, and how much memory they support."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._core.labelled import LabelledRows
from ..._core.recordings import positions
from ..._core.settings import integer
from ..._core.tables import Table
from ..._numerics.arrays import Booleans, Floats, Integers
from ._folds import Fold, Layout, split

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
