"""What is kept of the rows that set a threshold: their scores, and enough of them to score again with losses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from threading import Lock
from typing import Any, Protocol

import numpy as np

from ..._core.records import Record, from_record, later
from ..._core.values import Value, lazy
from ..._numerics.arrays import Booleans, Floats, Integers, frozen
from ._folds import Layout, in_stretches
from ._score_series import ScoreSeries
from ._scorer import Decisions, Scorer

_ENOUGH_COMPLETE = 500  # rows, which check a rate of 0.01 however many others have losses
_KEPT_ENTRIES = 100_000  # of each hypothesis, which bounds a saved file
_KEPT_ROWS = 2000  # however many sensors there are, for 20 alarms at a rate of 0.01
_CACHED_ROWS = 2**20  # of the series of all masks, which with their ranks and sums take some 100 MB


@dataclass(frozen=True, eq=False)
class ReferenceSample(Value, kind="Excerpt"):
    """A bounded part of the decisions under one hypothesis."""

    rows: Decisions
    """Those without a lost report. If their order means nothing, it is random."""
    complete: Booleans | None
    """Where these stand among all rows in time order, or None if the order means nothing."""
    lengths: Integers | None
    copies: float | None

    def __post_init__(self) -> None:
        if self.rows.ndim != 2 or not self.rows.size or not np.isfinite(self.rows).all():
            raise ValueError("an excerpt needs rows without losses")
        if self.complete is not None and (self.complete.dtype != bool or self.complete.sum() != len(self.rows)):
            raise ValueError("an excerpt needs one place in time for each of its rows")
        self.series(np.zeros(len(self.rows)))

    @classmethod
    def of(cls, rows: Floats, layout: Layout, discrete: bool) -> ReferenceSample:
        complete, most = np.isnan(rows).sum(axis=1) == 0, max(_KEPT_ENTRIES // rows.shape[1], _KEPT_ROWS)
        if layout.lengths is None:
            chosen = np.random.default_rng(0).permutation(np.flatnonzero(complete))[:most]
            kept = np.isin(np.arange(len(rows)), chosen)
        else:
            kept = in_stretches(complete, most)
            chosen = np.flatnonzero(kept & complete)
        frame = layout.take(kept).series(np.zeros(kept.sum()))
        places = None if layout.lengths is None else frozen(complete[kept], bool)
        return cls(frozen(rows[chosen], np.uint8 if discrete else float), places, frame.lengths, frame.copies)

    def shuffled(self) -> Decisions:
        return self.rows if self.lengths is None else np.random.default_rng(0).permutation(self.rows)

    def series(self, values: Floats) -> ScoreSeries:
        """A value for each of the `rows`, in its place."""
        scores = np.zeros(len(values)) if self.complete is None else np.where(self.complete, 0.0, np.nan)
        return ScoreSeries(scores, self.lengths, self.copies).like(values)

    @lazy
    def is_dependent(self) -> bool:
        """Whether any sensor's reports depend on each other in time, even if that cancels in their joint score."""
        return self.lengths is not None and any(self.series(column).is_dependent() for column in self.rows.T)


def replay(scorer: Scorer, excerpt: ReferenceSample) -> Callable[[bytes], ScoreSeries]:
    """A function that scores the excerpt with a mask of sensors lost throughout. It remembers the latest masks."""
    lengths = None
    if excerpt.lengths is not None and excerpt.complete is not None:
        lengths = np.diff(excerpt.complete.cumsum()[excerpt.lengths.cumsum() - 1], prepend=0)

    @lru_cache(max(_CACHED_ROWS // len(excerpt.rows), 2))
    def scores(mask: bytes) -> ScoreSeries:
        return excerpt.series(
            finite(scorer.score_each(np.where(np.frombuffer(mask, bool), np.nan, excerpt.rows), lengths))
        )

    return scores


def returning(scorer: Scorer, excerpt: ReferenceSample) -> ScoreSeries:
    """The scores of the excerpt's rows, each after a past in which a random half of the sensors was lost."""
    rows, order = excerpt.rows, scorer.order
    windows = rows[np.maximum(np.arange(len(rows))[:, None] - np.arange(order, -1, -1), 0)].astype(float)
    lost = np.random.default_rng(0).random(rows.shape).argsort(axis=1) < (scorer.sensors + 1) // 2
    windows[:, :-1] += np.where(lost, np.nan, 0)[:, None]
    return excerpt.series(finite(scorer.score_each(windows)[order :: order + 1]))


def has_returned(lost: Booleans, places: Integers, order: int) -> Booleans:
    """Whether a sensor reports that was lost within `order` rows, in the last rows of `lost`, which have `places`."""
    now, result = np.arange(len(lost) - len(places), len(lost)), np.zeros(len(places), bool)
    for lag in range(1, order + 1):
        result |= (np.minimum(places, now) >= lag) & (lost[np.maximum(now - lag, 0)] & ~lost[now]).any(axis=1)
    return result


def series_and_reference(
    rows: Floats, scores: Floats, layout: Layout, discrete: bool
) -> tuple[ScoreSeries, ReferenceSample | None]:
    """Thresholds are set for complete rows, so those with losses are left out if enough others remain.

    Otherwise the series has all rows as they came, and there is no excerpt.
    """
    complete = ~np.isnan(rows).any(axis=1)
    if complete.mean() < 0.5 and complete.sum() < _ENOUGH_COMPLETE:
        return layout.series(finite(scores)), None
    return layout.series(np.where(complete, finite(scores), np.nan)), ReferenceSample.of(rows, layout, discrete)


def finite(scores: Floats) -> Floats:
    """Known margins can rule out a hypothesis. Such a row just counts as the most extreme of all."""
    others = scores[np.isfinite(scores)]
    return np.clip(scores, others.min(initial=0) - 1, others.max(initial=0) + 1)


@dataclass(frozen=True, eq=False)
class HeldOut(Value, kind="HeldOut"):
    """Each pair has H0 first."""

    series: tuple[ScoreSeries, ScoreSeries | None]
    """The score of each training row under a model that has not seen it. A detector without H1 has none there."""
    excerpts: tuple[ReferenceSample | None, ReferenceSample | None]
    required: bool
    """Whether thresholds come from these scores even where they agree with the model."""
    openings: tuple[ScoreSeries, ...] | None = later()
    """The H0 scores with only 0, 1, ... rows of past, if those can be larger than with the whole past."""
    simulated: bool | None = later()
    """Whether the rows are a path of a known model."""
    settled: ScoreSeries | None = later()
    """The H0 scores without the rows that remember an event. An alarm that lingers there is no new false alarm."""

    @property
    def method(self) -> str:
        """The name of a threshold from these scores."""
        return "simulated" if self.simulated else "validated"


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
