"""What one detector hands to its alarm rule for each row of readings: its score, and its prediction error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..._core.tables import Table
from ..._core.values import lazy
from ..._numerics.arrays import Booleans, Floats, Integers, by_mask
from .._pipeline import Pipeline, WeightedScores
from ..distributions._scores import RecordedScores
from ..scorers._scorer import State, bounded
from ._alarms import SIGNALS, AlarmRule
from ._changes import Expectation
from ._chart import ControlChart

_CACHED_SETS = 1024  # of missing sensors, which is one for each sensor of the largest detector


class MissingShifts:
    """By how much the mean quiet score rises while sensors are missing.

    A likelihood ratio tends to 0 as its sensors fall silent. That lies above its quiet mean, and would pass for an
    event on a chart.
    """

    def __init__(self, null: RecordedScores) -> None:
        self._null = null
        self._mean: Callable[[bytes], float] = lru_cache(_CACHED_SETS)(self._mean_without)

    def of(self, missing: Booleans) -> Floats:
        """The rise for each row of `missing`, of shape (rows, sensors)."""
        sensors = missing.shape[1]
        shifts = np.zeros(len(missing))
        if not missing.any():
            return shifts
        if sensors <= self._null.tuning.missing.few_sensors:
            for mask, rows in by_mask(missing):
                shifts[rows] = self._rise(mask)
            return shifts
        # Many sensors can be missing in too many ways, so their single rises are added. No ratio rises beyond 0.
        for j in np.flatnonzero(missing.any(axis=0)):
            shifts += missing[:, j] * self._rise(np.arange(sensors) == j)
        ceiling = -self._mean(bytes(sensors)) * missing.mean(axis=1)
        return np.maximum(shifts, ceiling)

    def _rise(self, mask: Booleans) -> float:
        return max(self._mean(mask.tobytes()) - self._mean(bytes(len(mask))), 0.0)

    def _mean_without(self, mask: bytes) -> float:
        return float(self._null.without(np.frombuffer(mask, bool)).series.present.mean())


@dataclass(frozen=True)
class WatchedMonitor:
    """One detector's monitor, as a `Watch` uses it."""

    scores: WeightedScores
    columns: Integers
    """Its sensors, among those that are watched."""
    rule: AlarmRule
    trained: bool
    chart: ControlChart | None = None
    """None for a CUSUM."""
    shifts: MissingShifts | None = None

    @property
    def pipeline(self) -> Pipeline:
        return self.scores.pipeline

    @property
    def expectation(self) -> Expectation:
        return Expectation(self.pipeline.quiet_readings, self.columns)

    @lazy
    def gains(self) -> Floats:
        return self.chart.gains if self.chart else np.ones(len(self.pipeline.tuning.chart.spans))

    @lazy
    def scales(self) -> Floats:
        return self.chart.scales if self.chart else np.ones((SIGNALS, len(self.gains) + 1))

    def signals(
        self, readings: Floats, first_row: int, time_index: int, states: tuple[State, State]
    ) -> tuple[Floats, tuple[State, State]]:
        """The signals of the next readings of all watched sensors, of shape (rows, 2), and the states after them.

        A chart gets them as z-scores. A CUSUM gets its weighted scores, and NaN in place of errors.
        """
        pipeline = self.pipeline
        decisions = Table(pipeline.send(readings[:, self.columns], first_row), pipeline.names, "readings")
        signals = np.full((len(readings), SIGNALS), np.nan)
        state, missing = states
        if self.chart is None:
            signals[:, 0], state, missing = self.scores.next(decisions, time_index, state, missing)
            return signals, (state, missing)

        scores, after = pipeline.next_scores(decisions, state)
        signals[:, 0] = bounded(scores)
        if self.shifts:
            signals[:, 0] -= self.shifts.of(np.isnan(readings[:, self.columns]))
        if self.chart.uses_errors:
            signals[:, 1] = pipeline.scorer.prediction_errors(pipeline.scorer.checked(decisions), state)
        return self.chart.standardised(signals), (after, None)

    def named(self, readings: Floats, first_row: int, run_in: int) -> tuple[int, ...]:
        """The sensors with the largest parts in the scores of these rows. The first `run_in` only fill the memory."""
        skipped = run_in if self.pipeline.scorer.memoryless else 0
        own = readings[skipped:, self.columns]
        parts = self.pipeline.explain(own, np.array([len(own)]), first_row + skipped)[run_in - skipped :].sum(axis=0)
        if self.chart:  # a sensor without a reading has the part 0, which would lead if the others' are negative
            parts[np.isnan(own[run_in - skipped :]).all(axis=0)] = parts.min() - 1
        count = np.sum(parts >= self.pipeline.tuning.events.named * np.abs(parts.max()))
        return tuple(self.columns[np.argsort(-parts, kind="stable")[: max(count, 1)]].tolist())
