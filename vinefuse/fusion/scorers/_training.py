"""What a model of the sensors is learnt from.

`LabelledSeries` has the rows in time order, as the user gave them. `Training` has them sorted by hypothesis, together
with the settings of the fit.
"""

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
from ._held_out import HeldOut, series_and_reference
from ._hypotheses import DecisionBoxes, DecisionModel
from ._sensor_model import SensorModel

MAX_MEMORY = 10_000  # rows; the first rows of a recording are checked on some hundred pieces of that length

_FOLDS = 5  # of a model with memory; each is one period, as for the stack
_FEWEST_ROWS = 5  # of each hypothesis that a fold learns from
_FAINT = 0.05  # an autocorrelation under which the order of the rows is of no use, even if it is significant
_FAINT_LAGS = 10  # at which that is looked for; a dependence that a memory can use shows within them
_QUICK_TABLE = 3  # sensors; beyond that, integrating the rare patterns alone costs less than a fold's whole table
_LEAST_TAIL = 1e-15  # keeps a reading that a known margin all but rules out inside the unit interval


class LabelledSeries(NamedTuple):
    """The training rows of a detector in their own order, each with its hypothesis."""

    readings: Table
    """Shape (rows, sensors)."""
    events: Booleans
    """Shape (rows,): whether each row is under H1."""
    layout: Layout
    whats: tuple[str, str]
    """What messages call the rows under H0, and those under H1."""

    @classmethod
    def of(cls, rows: LabelledRows, ordered: bool) -> LabelledSeries:
        """The series for the user's rows. Copies of rows are looked for under each hypothesis separately."""
        readings, lengths, events, whats, _ = rows
        layout = Layout(len(events), lengths if ordered else None)
        groups = np.arange(len(events))
        for own in (~events, events):
            own_layout = Layout.of(readings.values[own], layout.take(own).lengths)
            groups[own] = np.flatnonzero(own)[own_layout.leaders]
        return cls(readings, events, layout._replace(groups=groups).without_lone_groups(), whats)

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        """The layouts of the rows under H0 and under H1, whose recordings end wherever the label changes."""
        h0 = self.layout.take(~self.events)
        h1 = self.layout.take(self.events)
        return h0.without_lone_groups(), h1.without_lone_groups()

    @property
    def places(self) -> Integers:
        """Each row's time index, which counts from 0 in every recording."""
        assert self.layout.lengths is not None
        return positions(self.layout.lengths)

    def in_order(self, values: Floats) -> Floats:
        """Put values into the order of these rows, from that of `Training`, which has all rows of H0 first."""
        result = np.empty_like(values)
        result[np.argsort(self.events, kind="stable")] = values
        return result

    def aftermath(self, memory: int) -> Booleans:
        """Whether each row has an event among the `memory` rows before it in its recording."""
        events_before = np.append(0, self.events.cumsum())
        row = np.arange(len(self.events))
        earliest = row - np.minimum(self.places, memory)
        return events_before[row] > events_before[earliest]

    def folds(self, memory: int) -> list[Fold]:
        """Stratified folds over these rows. None learns from a row that lies within `memory` of one that it holds."""
        folds = []
        for by_hypothesis in split(self.layouts, _FOLDS, 1):
            held = self.in_order(by_hypothesis.held)
            if held.any():
                folds.append(Fold(by_hypothesis.number, ~self.layout.near(held, memory), held))
        return folds

    def shortfall(self, memory: int) -> str | None:
        """Why the recordings do not support this memory, as the end of a sentence. None if they do."""
        lengths = self.layout.lengths
        if lengths is None:
            return "needs rows in time order, so it does not go with ordered=False"
        length_by_row = np.repeat(lengths, lengths)
        usual_quiet = int(np.median(length_by_row[~self.events]))
        if usual_quiet < 2 * memory:
            return f"needs quiet recordings of {2 * memory} rows, and these have {usual_quiet}"
        longest_with_event = length_by_row[self.events].max()
        if longest_with_event < memory:
            return f"is longer than the recordings of events, of which the longest has {longest_with_event} rows"
        folds = self.folds(memory)
        for own, what in ((~self.events, "quiet"), (self.events, "event")):
            if any((each.train & own).sum() < _FEWEST_ROWS for each in folds):
                return f"is too long for the {own.sum()} {what} rows: with a gap of that length, a fold has none left"
        return None

    def read_memory(self, memory: Any) -> int | None:
        """The user's `memory` as a number of rows that the recordings support, or None for "auto"."""
        if isinstance(memory, str):
            if memory != "auto":
                raise ValueError(f"memory must be a number of rows or 'auto', not {memory!r}")
            return None
        rows = integer(memory, "memory", 0, MAX_MEMORY)
        shortfall = self.shortfall(rows) if rows else None
        if shortfall:
            raise ValueError(f"memory={rows} {shortfall}")
        return rows

    def has_order(self) -> bool:
        """Whether anything is serially dependent. If not, summing the scores of single rows is the best use of time."""
        if self.layout.lengths is None:
            return False

        # The labels count only if they change within a recording.
        labels_change = (np.diff(self.events) & (self.places[1:] > 0)).any()
        if labels_change and _is_autocorrelated(self.layout, self.events.astype(float)):
            return True

        # Ranks show a persistent location, and their distance from the middle shows a persistent scale.
        for own, layout in zip((~self.events, self.events), self.layouts, strict=True):
            for column in self.readings.values[own].T:
                ranks = layout.series(column).ranks.scores
                if _is_autocorrelated(layout, ranks) or _is_autocorrelated(layout, np.abs(ranks - 0.5)):
                    return True
        return False


def _is_autocorrelated(layout: Layout, values: Floats) -> bool:
    """Whether the serial dependence of the values is both significant and large enough to matter."""
    series = layout.series(values)
    return series.is_dependent() and np.abs(series.autocorrelation.values[1 : _FAINT_LAGS + 1]).max() > _FAINT


@dataclass(frozen=True)
class Training:
    """The training rows by hypothesis, with the settings of the fit.

    Each pair has H0 first. An array over "all rows" has those of H0 and then those of H1.
    """

    readings: tuple[Table, Table]
    """Each of shape (rows, sensors)."""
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

    @property
    def names(self) -> Names:
        return self.readings[1].names

    @property
    def sensors(self) -> int:
        return self.readings[0].values.shape[1]

    @lazy
    def decisions(self) -> Floats:
        """What the sensors sent, shape (all rows, sensors). Without quantizers, these are the readings."""
        return np.vstack([quantized(table.values, self.quantizers) for table in self.readings], dtype=float)

    @property
    def labels(self) -> Integers:
        """The hypothesis of each row, shape (all rows,)."""
        return np.repeat([0, 1], [layout.rows for layout in self.layouts])

    @property
    def groups(self) -> Integers:
        """The first row of each row's group of copies, shape (all rows,)."""
        h0, h1 = self.layouts
        return np.append(h0.leaders, h1.leaders + h0.rows)

    @property
    def lengths(self) -> Integers:
        """The lengths of the recordings of all rows, which must be in time order."""
        return np.concatenate([layout.lengths for layout in self.layouts if layout.lengths is not None])

    def parted(self, values: Floats) -> list[Floats]:
        """Split an array over all rows into two views: that of H0 and that of H1."""
        return np.split(values, [self.layouts[0].rows])

    # Cross-validation.

    def subset(self, kept: Booleans, most: int | None = None, seed: int = 0) -> Training:
        """The `kept` rows under the same quantizers, or a random choice of `most` of them for each hypothesis."""
        masks = self.parted(kept.copy())
        if most:
            rng = np.random.default_rng(seed)
            for mask in masks:
                shuffled = rng.permutation(np.flatnonzero(mask))
                mask[shuffled[most:]] = False
        h0, h1 = (table._replace(values=table.values[mask]) for table, mask in zip(self.readings, masks, strict=True))
        layouts = self.layouts[0].take(masks[0]), self.layouts[1].take(masks[1])
        return replace(self, readings=(h0, h1), layouts=layouts)

    def for_folds(self) -> Training:
        """The same rows, with the settings for a model that scores one fold and is then dropped."""
        return replace(self, controls=replace(self.controls, progress=False), tabulate=self.sensors <= _QUICK_TABLE)

    def supports(self, folds: Sequence[Fold]) -> bool:
        """Whether every fold has rows of both hypotheses to learn from."""
        return all(mask.any() for each in folds for mask in self.parted(each.train))

    def held_out(self, scores: Floats, *, required: bool) -> HeldOut:
        """Pack the held-out scores of all rows, with a reference sample of each hypothesis's decisions."""
        discrete = self.quantizers is not None
        decisions0, decisions1 = self.parted(self.decisions)
        scores0, scores1 = self.parted(scores)
        series0, reference0 = series_and_reference(decisions0, scores0, self.layouts[0], discrete)
        series1, reference1 = series_and_reference(decisions1, scores1, self.layouts[1], discrete)
        return HeldOut((series0, series1), (reference0, reference1), required)

    # Margins, and the data for a copula.

    @cached_property
    def cumulative_margins(self) -> list[list[CumulativeMargin]]:
        """The distribution function for each hypothesis and sensor: the known one, or else the empirical one."""
        return [self._margins(hypothesis, EmpiricalMargin) for hypothesis in (0, 1)]

    def density_margins(self, hypothesis: int) -> tuple[DensityMargin, ...]:
        """Each sensor's density under one hypothesis: the known one, or else a kernel estimate."""
        margins = self._margins(hypothesis, KernelMargin.fit)

        # A ratio compares like with like. So a margin that is learnt against a known discrete one is discrete too.
        table = self.readings[hypothesis]
        for j, rival in enumerate(self.known_margins[1 - hypothesis]):
            if rival is not None and rival.has_atoms and self.known_margins[hypothesis][j] is None:
                fractional = (table.values % 1 > 0) & (np.arange(self.sensors) == j)
                advice = f"Its margin under the other hypothesis is {rival.describe()}"
                table.refuse(fractional, "is not a count", advice)
                margins[j] = LearntMargin.fit(table.values[:, j], None, Support(integer_valued=True, step=1.0))
        return tuple(margins)

    def _margins(self, hypothesis: int, estimate: Callable[[Floats, Floats], Any]) -> list[Any]:
        """Each sensor's known margin, or an `estimate` from its readings under this hypothesis and under the other."""
        own = self.readings[hypothesis].values
        rival = self.readings[1 - hypothesis].values
        return [known or estimate(own[:, j], rival[:, j]) for j, known in enumerate(self.known_margins[hypothesis])]

    def observations(self, hypothesis: int) -> Observations:
        """The pseudo-observations of one hypothesis, in which an atom or a missing reading is an interval.

        They are ranks or, under a known margin, its probability integral transform.
        """
        readings = self.readings[hypothesis].values
        low, high = ranked(readings)
        for j, margin in enumerate(self.known_margins[hypothesis]):
            if margin is None:
                continue
            observed = ~np.isnan(readings[:, j])
            values = readings[observed, j]
            if margin.has_atoms:
                low[observed, j], high[observed, j] = margin.interval(values)
            else:
                points = fold(np.clip(margin.below(values), _LEAST_TAIL, 1 - _LEAST_TAIL))
                low[observed, j] = points
                high[observed, j] = points
        has_intervals = (width(low, high) > 0).any()
        return Observations(low, high if has_intervals else low, None, self.names)

    # Models of decisions.

    def decision_model(self, h0: DecisionBoxes, h1: DecisionBoxes) -> DecisionModel:
        """The model for these two distributions, with a table of all patterns if that is wanted and small enough."""
        return DecisionModel.of(h0, h1) if self.tabulate else DecisionModel((h0, h1), None)

    def needs_decisions(self, model: str) -> tuple[Quantizer, ...]:
        """The quantizers, or an error which says that the model of this name cannot take raw readings."""
        if self.quantizers is None:
            raise ValueError(f"model={model!r} needs decisions, so it does not go with bits=None")
        return self.quantizers


class CrossFitted(NamedTuple):
    """What a learner returns if it has scored its own training rows out of fold."""

    model: SensorModel
    scores: Floats
    """Shape (all rows,)."""
