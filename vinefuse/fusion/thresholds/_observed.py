"""The distribution of a window's sum, as held-out scores show it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..models._held_out import ScoreSeries
from ._atoms import Atoms, Window
from ._samples import BATCHES, convolution_error, with_tail
from ._serial import autocorrelation, is_dependent, sliding_sums
from ._window_sums import Boundary, finite_rate

FEWEST_ALARMS = 5
"""The data can check a rate if they are worth so many independent alarms at it."""


class Evidence(NamedTuple):
    """What the scores say about a rate."""

    rate: float
    error: float
    trials: float
    """The number of independent windows that would give this error."""


class ObservedSums:
    """Independent rows are convolved, which uses them best. Dependent ones give the sums of their own windows.

    If the recordings are too short to hold enough windows, a window counts as fewer independent rows, each of which
    is repeated so often that the sum has the variance that the autocorrelation gives.
    """

    def __init__(self, series: ScoreSeries, window: int) -> None:
        self.series, self.window = series, window
        self.dependent = is_dependent(series, window)
        self.inflation = autocorrelation(series).inflation(window) if self.dependent else 1.0
        # A window's sum is that of `_terms` independent draws from `_sample`.
        self._sample, self._terms = series.present, window
        self._sliding = self.dependent and len(sums := sliding_sums(series, window)) >= max(5 * window, BATCHES)
        if self._sliding:
            self._sample, self._terms = sums, 1
        elif self.dependent:
            self._terms = max(math.floor(window / self.inflation), 1)
            self._sample = series.present * (window / self._terms)

    @cached_property
    def instants(self) -> Window:
        return [(Atoms.of(self._sample), self._terms)]

    def instants_with_tail(self, limit: float, highest_score: float) -> Window:
        """With the unseen scores beyond the sample's highest, as far as they matter for this rate."""
        ceiling = highest_score * self.window / self._terms
        worth = len(self._sample) / self._rows_for_a_trial
        return [(with_tail(self._sample, 1e-3 * limit / self._terms, ceiling, worth), self._terms)]

    @cached_property
    def _rows_for_a_trial(self) -> float:
        return self.window - 1 + autocorrelation(self.series).memory() if self.dependent else 1.0

    def evidence(self, edge: Boundary) -> Evidence:
        """The rate of deciding H1 at this boundary."""
        trials = len(self._sample) / self._rows_for_a_trial
        if self._sliding:
            fired = edge.chances(self._sample)
            rate, means = float(fired.mean()), [batch.mean() for batch in np.array_split(fired, BATCHES)]
            error = max(float(np.std(means, ddof=1)) / math.sqrt(BATCHES), math.sqrt(rate * (1 - rate) / len(fired)))
        else:
            rate = float(finite_rate(self.instants, edge))
            error = convolution_error(self.instants[0][0], len(self._sample), self._terms, edge)
            error *= math.sqrt(self._rows_for_a_trial)
        if error > 0 and 0 < rate < 1:
            trials = min(rate * (1 - rate) / error**2, len(self._sample) if self._terms == 1 else math.inf)
            return Evidence(rate, math.sqrt(rate * (1 - rate) / trials), trials)
        return Evidence(rate, 1 / max(trials, 1), trials)

    def rows_needed(self, limit: float, at_limit: Evidence) -> int | None:
        """The rows that a check of this rate would take, or None if there are enough."""
        rows = len(self.series.present)
        needed = FEWEST_ALARMS / limit * (1 if self._sliding else self._rows_for_a_trial)
        if limit * at_limit.trials < FEWEST_ALARMS:
            per_trial = rows / at_limit.trials if limit * rows >= FEWEST_ALARMS else 0
            needed = FEWEST_ALARMS / limit * max(per_trial, self._rows_for_a_trial)
        return math.ceil(needed) if needed > rows else None
