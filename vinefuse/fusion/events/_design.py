"""From the distribution of a detector's quiet scores to the rule by which it raises and ends events."""

from __future__ import annotations

import numpy as np

from .._pipeline import WeightedScores
from .._tuning import EventTuning
from ..distributions._scores import RecordedScores
from ..thresholds._cusum import CusumDesign
from ._alarms import AlarmRule
from ._chart import Budget, ControlChart, design_chart
from ._signals import MissingShifts, WatchedMonitor


def chart_for(null: RecordedScores, budget: Budget, follows_drift: bool) -> ControlChart:
    """The control chart that spends this budget on the recorded quiet rows."""
    series = null.series
    errors = np.full(len(series.scores), np.nan) if null.errors is None else null.errors
    signals = np.column_stack([series.scores, errors])[~np.isnan(series.scores)]
    if series.lengths is None:
        signals = np.random.default_rng(0).permutation(signals)
    elif null.errors is None:  # the stream bridges the short gaps of incomplete rows, which would hide dependence
        signals = np.column_stack([null.stream.scores, np.full(null.stream.rows, np.nan)])
    return design_chart(signals, budget, series.autocorrelation.time(), follows_drift, null.tuning.chart)


def watched_monitor(
    scores: WeightedScores, null: RecordedScores | None, design: CusumDesign, chart: ControlChart | None
) -> WatchedMonitor:
    """A monitor as a `Watch` uses it. Without a chart, its CUSUM raises the events."""
    pipeline = scores.pipeline
    columns = np.arange(pipeline.sensors)
    trained = design.delay is not None
    if chart is None:
        rule = _cusum_rule(design.threshold, pipeline.recorded_scores(0, settled=True), pipeline.tuning.events)
        return WatchedMonitor(scores, columns, rule, trained)
    needs_shifts = null and null.reference and not pipeline.scorer.standardised
    shifts = MissingShifts(null) if null and needs_shifts else None
    return WatchedMonitor(scores, columns, chart.rule, trained, chart, shifts)


def _cusum_rule(threshold: float, null: RecordedScores | None, tuning: EventTuning) -> AlarmRule:
    """Known ratios are timed against 0. Learnt ones, in a file of version 0.3, against up to one standard deviation."""
    mean = float(null.series.present.mean()) if null else 0.0
    deviation = float(null.series.present.std()) if null else 0.0
    # With twice the threshold, chance ends an event far more seldom than it starts one.
    least, most = (max(odds, -rows * mean) for odds, rows in (tuning.least_recovery, tuning.most_recovery))
    recovery = min(max(2 * threshold, least), most)
    return AlarmRule(threshold, recovery, tuning.faded, 0.0, deviation, onset=deviation, sudden=tuning.sudden)
