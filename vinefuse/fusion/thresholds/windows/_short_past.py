"""Thresholds for the ratio of stationary vines in rows that lack their past, where it is distributed otherwise."""

from __future__ import annotations

import math
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...._numerics.arrays import Floats, Integers
from ...distributions.sums._boundary import exact_boundary
from ...scorers._held_out import HeldOut, has_returned, replay, returning
from ...scorers._score_series import ScoreSeries, sliding_sums
from ...scorers._scorer import Scorer, State
from ._observed import ObservedSums, RateCheck


class ShortPast:
    """Such rows open a recording, or have a report of a sensor that was lost just before."""

    def __init__(self, scorer: Scorer, held_out: HeldOut, limit: float, window: int) -> None:
        self._scorer, self._held_out, self._limit, self._window = scorer, held_out, limit, window
        openings = held_out.openings or ()
        starts = range(0, len(openings) + window, window)
        self._first = np.array([self._threshold([(x, 1) for x in openings[k : k + window]]) for k in starts])
        self._after_losses = cache(lambda rows: self._threshold([(self._returning, rows)] if rows else []))

    def opening_shifts(self, places: Integers, lossy: ArrayLike) -> Floats:
        """How much higher a threshold windows at these places need. A lower one is safe for complete windows only."""
        shifts = self._first.take(places, mode="clip") - self._first[-1]
        return np.where(lossy, np.maximum(shifts, 0), shifts)

    def shifts(self, rows: Floats, places: Integers, before: State) -> Floats:
        """The same, with what follows losses. `before` has the rows before the first window."""
        lost = np.isnan(rows if before is None else np.vstack([before, rows]))
        if not lost.any() or self._held_out.excerpts[0] is None:
            return self.opening_shifts(places, False)
        ages = places[:, None] * self._window + np.arange(self._window)
        counts = has_returned(lost, ages.ravel(), self._scorer.order).reshape(ages.shape).sum(axis=1)
        shifts = self.opening_shifts(places, np.isnan(rows).reshape(len(places), -1).any(axis=1))
        raised = np.array([self._after_losses(count) for count in counts.tolist()]) - self._first[-1]
        return np.where(counts > 0, np.maximum(shifts, np.maximum(raised, 0)), shifts)

    @cached_property
    def _returning(self) -> ScoreSeries:
        assert self._held_out.excerpts[0] is not None
        return returning(self._scorer, self._held_out.excerpts[0])

    def _threshold(self, parts: list[tuple[ScoreSeries, int]]) -> float:
        """For a window that begins with so many rows of each of these scores, and goes on as usual."""
        series, rest = self._held_out.series[0], self._window - sum(count for _, count in parts)
        if parts and parts[0][0].scores.shape != series.scores.shape:
            series = self._usual
        sums = ObservedSums(series, self._window, False, sliding_sums(parts + [(series, rest)] * bool(rest)))
        return RateCheck(sums, self._limit).boundary(exact_boundary, math.inf)[0].threshold

    @cached_property
    def _usual(self) -> ScoreSeries:
        """The scores of the excerpt, which stand beside the `_returning` ones."""
        assert self._held_out.excerpts[0] is not None
        return replay(self._scorer, self._held_out.excerpts[0])(bytes(self._scorer.sensors))
