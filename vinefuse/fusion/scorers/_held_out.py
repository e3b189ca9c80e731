"""What a detector keeps of its training rows to set thresholds: their held-out scores, and a reference sample."""

from __future__ import annotations

from dataclasses import dataclass
from threading import Lock
from typing import Any, Protocol

import numpy as np

from ..._core.records import Record, from_record, later, saved_as
from ..._core.values import Value
from ..._numerics.arrays import Booleans, Floats, Integers, frozen
from ._folds import Layout, in_stretches
from ._score_series import ScoreSeries, SerialTuning
from ._scorer import Decisions, Scorer

_ENOUGH_COMPLETE = 500  # rows, which check a rate of 0.01 however many others have missing reports
_KEPT_ENTRIES = 100_000  # of each hypothesis, which bounds a saved file
_KEPT_ROWS = 2000  # however many sensors there are, for 20 alarms at a rate of 0.01


@dataclass(frozen=True, eq=False)
class ReferenceSample(Value, kind="Excerpt"):
    """A bounded sample of the decisions under one hypothesis, which can be scored again with sensors removed."""

    rows: Decisions
    """Shape (rows, sensors), without missing reports. If the order of the rows means nothing, it is random."""
    complete: Booleans | None
    """Marks where these stand among all rows of the sampled stretches, or None if the order means nothing."""
    lengths: Integers | None
    """The rows of each sampled stretch, the incomplete ones included."""
    copies: float | None
    """As in `ScoreSeries`."""

    def __post_init__(self) -> None:
        if self.rows.ndim != 2 or not self.rows.size or not np.isfinite(self.rows).all():
            raise ValueError("a reference sample needs rows without missing reports")
        if self.complete is not None and (self.complete.dtype != bool or self.complete.sum() != len(self.rows)):
            raise ValueError("a reference sample needs one place in time for each of its rows")
        self.series(np.zeros(len(self.rows)))

    @classmethod
    def of(cls, rows: Floats, layout: Layout, discrete: bool) -> ReferenceSample:
        """Complete rows at random or, if their order counts, in a few stretches that keep their serial dependence."""
        complete = np.isnan(rows).sum(axis=1) == 0
        most = max(_KEPT_ENTRIES // rows.shape[1], _KEPT_ROWS)
        if layout.lengths is None:
            chosen = np.random.default_rng(0).permutation(np.flatnonzero(complete))[:most]
            kept = np.isin(np.arange(len(rows)), chosen)
            marks = None
        else:
            kept = in_stretches(complete, most)
            chosen = np.flatnonzero(kept & complete)
            marks = frozen(complete[kept], bool)
        outline = layout.take(kept).series(np.zeros(kept.sum()))
        return cls(frozen(rows[chosen], np.uint8 if discrete else float), marks, outline.lengths, outline.copies)

    def shuffled(self) -> Decisions:
        """The rows in a fixed random order."""
        return self.rows if self.lengths is None else np.random.default_rng(0).permutation(self.rows)

    def series(self, values: Floats) -> ScoreSeries:
        """The time series that has these values, one for each of the `rows`, in their places."""
        scores = np.zeros(len(values)) if self.complete is None else np.where(self.complete, 0.0, np.nan)
        return ScoreSeries(scores, self.lengths, self.copies).like(values)

    def is_dependent(self, tuning: SerialTuning) -> bool:
        """Whether any sensor's reports are serially dependent, even if that cancels in their joint score."""
        if self.lengths is None:
            return False
        return any(self.series(column).is_dependent(tuning=tuning) for column in self.rows.T)

    def rescored(self, scorer: Scorer, missing: Booleans | bool = False) -> ScoreSeries:
        """The scores of the rows, with the marked sensors missing throughout."""
        lengths = None
        if self.lengths is not None and self.complete is not None:
            complete_by_end = self.complete.cumsum()[self.lengths.cumsum() - 1]
            lengths = np.diff(complete_by_end, prepend=0)
        scores = scorer.score_each(np.where(missing, np.nan, self.rows), lengths)
        return self.series(finite(scores))

    def rescored_after_outage(self, scorer: Scorer) -> ScoreSeries:
        """The scores of the rows, each after a past in which a random half of the sensors was missing."""
        # Each row ends a short recording of its own, which has the past that its score is conditioned on.
        order = scorer.order
        row_numbers = np.arange(len(self.rows))[:, None] - np.arange(order, -1, -1)
        recordings = self.rows[np.maximum(row_numbers, 0)].astype(float)
        lots = np.random.default_rng(0).random(self.rows.shape).argsort(axis=1)
        missing = lots < (scorer.sensors + 1) // 2
        recordings[:, :-1] += np.where(missing, np.nan, 0)[:, None]
        last_scores = scorer.score_each(recordings)[order :: order + 1]
        return self.series(finite(last_scores))


def series_and_reference(
    rows: Floats, scores: Floats, layout: Layout, discrete: bool
) -> tuple[ScoreSeries, ReferenceSample | None]:
    """What is kept of the scored rows under one hypothesis.

    Thresholds are set for complete rows, so those with missing reports are left out if enough others remain.
    Otherwise the series has all rows as they came, and there is no reference sample.
    """
    complete = ~np.isnan(rows).any(axis=1)
    if complete.mean() < 0.5 and complete.sum() < _ENOUGH_COMPLETE:
        return layout.series(finite(scores)), None
    series = layout.series(np.where(complete, finite(scores), np.nan))
    return series, ReferenceSample.of(rows, layout, discrete)


def finite(scores: Floats) -> Floats:
    """The scores, with each infinite one just beyond all others. Known margins can rule out a hypothesis."""
    others = scores[np.isfinite(scores)]
    return np.clip(scores, others.min(initial=0) - 1, others.max(initial=0) + 1)


@dataclass(frozen=True, eq=False)
class HeldOut(Value, kind="HeldOut"):
    """The cross-validated scores of a detector's training rows. Each pair has H0 first."""

    series: tuple[ScoreSeries, ScoreSeries | None]
    """The out-of-fold score of each training row. A frequent pattern of decisions keeps the final model's score, which
    no single row has moved; see `CrossValidation`. A detector without H1 has none there."""
    references: tuple[ReferenceSample | None, ReferenceSample | None] = saved_as("excerpts")
    """None under a hypothesis that has too few complete rows."""
    required: bool = saved_as("required")
    """Whether thresholds come from these scores even where they agree with the model's own distribution."""
    startup: tuple[ScoreSeries, ...] | None = saved_as("openings", absent_earlier=True)
    """The H0 scores with only 0, 1, ... rows of past, if those can be larger than with the whole past."""
    simulated: bool | None = later()
    """Whether the rows are a simulated path of a known model, and no training rows."""
    settled: ScoreSeries | None = later()
    """The H0 scores without the rows that remember an event. An alarm that lingers there is no new false alarm."""
    errors: Floats | None = later()
    """The held-out prediction error of each H0 row, for a scorer that has any."""

    def __post_init__(self) -> None:
        errors = self.errors
        if errors is not None and (errors.shape != self.series[0].scores.shape or not np.isfinite(errors).all()):
            raise ValueError("each held-out score needs one finite prediction error")


class HeldOutJob(Protocol):
    """The work of computing held-out scores, with all that it needs."""

    def run(self) -> HeldOut | None:
        """The scores, or None if the training rows do not allow for folds."""


@dataclass(frozen=True, init=False, eq=False)
class DeferredHeldOut(Value, kind="DeferredHeldOut"):
    """Held-out scores, or the job that will give them.

    Cross-validation costs about as much as the fit itself, and a program that sets no threshold should not pay for it.
    So the job waits until `computed` is first called. Saving, pickling and comparing call it too.
    """

    _result: HeldOut | None

    def __init__(self, result: HeldOut | None = None, *, job: HeldOutJob | None = None) -> None:
        self._set(_result=result, _job=job, _lock=Lock())

    def computed(self) -> HeldOut | None:
        """Run the job if it is still waiting, and return the scores. None means that there were too few rows."""
        state = vars(self)
        if state.get("_job") is not None:
            with state["_lock"]:
                if state["_job"] is not None:  # unless another thread has run it meanwhile
                    self._set(_result=state["_job"].run(), _job=None)  # which lets go of the training rows
        return self._result

    def __getstate__(self) -> dict[str, Any]:
        return {"_result": self.computed()}

    def _record(self) -> Record:
        return {"result": self.computed()}

    @classmethod
    def _from_record(cls, record: Record) -> DeferredHeldOut:
        return cls(from_record(record["result"], HeldOut | None))
