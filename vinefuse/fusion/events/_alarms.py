"""The compiled loops that decide, row by row, when an event is raised and when it is over.

A detector raises an event by its control chart (`_chart.py`) or, if its scores are known likelihood ratios, by Page's
CUSUM. In both cases a second CUSUM then adds up the evidence that the event is over, and the event ends where that sum
last was 0. Several detectors run side by side, and an event lasts while any of them is in alarm.

References
----------
Page, E. S. (1954). Continuous inspection schemes. Biometrika 41.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Booleans, Floats, Integers
from ..._numerics.compiler.cache import compiled, inlined

SIGNALS = 2
"""A chart follows the score and, if the detector has one, the size of the prediction error."""

NOTHING, RAISED, ENDED, SETTLES = range(4)
"""What can happen at a row."""

# The columns of `Sums.values` and `Sums.marks`, of a chart's state, and of `AlarmRule`.
_SUM, _SHARP_SUM, _ALARMED, _EVIDENCE, _ROWS = range(5)
_START, _SHARP_START, _END = range(3)
BASELINE, _LOWEST, _EWMAS = range(3)
_THRESHOLD, _RECOVERY, _SHARE, _LEAST, _MOST, _ONSET, _SUDDEN, _GAIN, _CLIP, _PLAIN, _IS_CHART = range(11)


class AlarmRule(NamedTuple):
    """The numbers by which one detector raises and ends events."""

    threshold: float
    """The CUSUM statistic, or the chart's level, above which an event is raised."""
    recovery: float
    """The sum of evidence that ends an event."""
    share: float
    least: float
    most: float
    """A row is evidence for the end if it lies under this `share` of the event's mean, held within these bounds."""
    onset: float
    """The reference value of the sum that dates a sudden start."""
    sudden: float = 0.0
    """A CUSUM takes that start if that sum holds this share of its own."""
    baseline_gain: float = 0.0
    baseline_clip: float = 0.0
    """Each quiet row moves a chart's baseline by the gain times its distance, which counts up to the clip."""
    plain: float = 1.0
    """The reference value for which a chart's `recovery` is meant. A fainter event must be absent for longer."""
    is_chart: bool = False

    def reference(self, mean: float) -> float:
        """The value under which a row is evidence for the end of an event with this mean."""
        return min(max(self.share * mean, self.least), self.most)


class Sums(NamedTuple):
    """The running sums of each detector. A mark is a row's number and its tick."""

    values: Floats
    marks: Integers

    @classmethod
    def at_rest(cls, detectors: int) -> Sums:
        return cls(np.zeros((detectors, 5)), np.zeros((detectors, 3, 2), np.int64))

    @property
    def alarmed(self) -> bool:
        """Whether any detector is in alarm."""
        return bool(self.values[:, _ALARMED].any())

    @property
    def start(self) -> Integers:
        """The mark of the row at which the present event began. It is known at its alarm."""
        return min(self.marks[self.values[:, _ALARMED] > 0, _START], key=lambda mark: mark[0])

    @property
    def end(self) -> Integers:
        """The mark of the last row that the present event is known to have reached."""
        return max(self.marks[self.values[:, _ROWS] > 0, _END], key=lambda mark: mark[0])

    def first_level(self, rule: AlarmRule) -> float:
        """The first detector's CUSUM statistic, which after an alarm falls from the threshold as the event ends."""
        total = float(self.values[0, _SUM])
        return rule.threshold * (1 - total / rule.recovery) if self.values[0, _ALARMED] else total

    def raisers(self, trained: list[bool]) -> tuple[int, ...]:
        """The detectors that have raised the present event, by their evidence.

        A trained one comes first if it was in alarm for half as long as any, since novelty answers to all events.
        """
        evidence = self.values[:, _EVIDENCE]
        rows = self.values[:, _ROWS]
        knows = trained & (2 * rows >= rows.max())
        return tuple(sorted(np.flatnonzero(rows).tolist(), key=lambda k: (not knows[k], -evidence[k])))

    def forget(self) -> None:
        """Clear the evidence of an event that has ended."""
        self.values[:, _EVIDENCE:] = 0


def charts_at_rest(detectors: int, spans: int, baselines: Floats | float = 0.0) -> Floats:
    """The state of the charts: for each detector and signal its baseline, the lowest so far, and its EWMAs."""
    charts = np.zeros((detectors, SIGNALS, _EWMAS + spans))
    charts[..., BASELINE] = baselines
    charts[..., _LOWEST] = np.maximum(baselines, 0)
    return charts


def baselines_of(charts: Floats) -> Floats:
    """What is taken from each signal, of shape (detectors, signals). A rig that is calmer than in training gets 0."""
    return np.maximum(charts[..., BASELINE], 0)


def error_level(chart: Floats, scales: Floats) -> float:
    """One chart's statistic for the prediction error of the latest row alone."""
    return float(chart[1, _EWMAS] / scales[1, 0])


@inlined
def _chart_step(signals: Floats, chart: Floats, gains: Floats, rule: Floats, in_alarm: bool) -> None:
    """Advance one chart by a row. Its baseline stands still during an alarm, so that no event can pollute it."""
    for k in range(SIGNALS):
        if math.isnan(signals[k]):
            continue
        excess = signals[k] - max(chart[k, BASELINE], 0.0)
        for s in range(len(gains)):
            chart[k, _EWMAS + s] += gains[s] * (excess - chart[k, _EWMAS + s])
        if not in_alarm:
            distance = min(max(signals[k] - chart[k, BASELINE], -rule[_CLIP]), rule[_CLIP])
            chart[k, BASELINE] += rule[_GAIN] * distance
            chart[k, _LOWEST] = min(chart[k, _LOWEST], max(chart[k, BASELINE], 0.0))


@inlined
def _highest_ewma(chart: Floats, scales: Floats, spans: int) -> float:
    """The largest of the EWMAs with the first so many spans, each as a multiple of its scale."""
    level = 0.0
    for k in range(SIGNALS):
        for s in range(spans):
            level = max(level, chart[k, _EWMAS + s] / scales[k, s])
    return level


@inlined
def _rise(chart: Floats) -> float:
    """How far the baseline of the score has crept up."""
    return chart[0, BASELINE] - chart[0, _LOWEST]


@compiled
def chart_statistics(signals: Floats, chart: Floats, gains: Floats, rule: Floats, found: Floats) -> None:
    """Run a chart that never alarms. For each row and signal, `found` gets the EWMAs and then the baseline's rise."""
    for i in range(len(signals)):
        _chart_step(signals[i], chart, gains, rule, False)
        for k in range(SIGNALS):
            for s in range(len(gains)):
                found[i, k, s] = chart[k, _EWMAS + s]
        found[i, 0, len(gains)] = _rise(chart)


@inlined
def _page_step(sums: Floats, marks: Integers, column: int, value: float, row: Integers) -> None:
    """Advance one of Page's sums, and mark the row at which it leaves 0."""
    if sums[column] == 0:
        marks[column, 0] = row[0]
        marks[column, 1] = row[1]
    sums[column] = max(sums[column] + value, 0.0)


@inlined
def _is_overtaken(signals: Floats, rules: Floats, scales: Floats, values: Floats, charts: Floats) -> bool:
    """Whether a row's score leaps so far above the mean of the present event that it must be a further fault."""
    for k in range(len(values)):
        if rules[k, _IS_CHART] and values[k, _ALARMED]:
            mean = values[k, _EVIDENCE] / values[k, _ROWS]
            leap = signals[k, 0] - max(charts[k, 0, BASELINE], 0.0) - mean
            if leap > max(mean, rules[k, _THRESHOLD] * scales[k, 0, 0]):
                return True
    return False


@inlined
def _is_fading(values: Floats) -> bool:
    """Whether every detector in alarm has begun to gather evidence that the event is over."""
    for k in range(len(values)):  # noqa: SIM110, since numba compiles no generators
        if values[k, _ALARMED] and values[k, _SUM] == 0:
            return False
    return True


@inlined
def _rest(sums: Floats, chart: Floats) -> None:
    """End one detector's alarm. Its statistics start from 0 again, and its baselines stay."""
    sums[_SUM] = sums[_SHARP_SUM] = sums[_ALARMED] = 0.0
    for k in range(SIGNALS):
        for s in range(_EWMAS, chart.shape[1]):
            chart[k, s] = 0.0


@inlined
def _look_for_end(
    score: float, excess: float, beyond: bool, telling: bool, elapsed: int, rule: Floats, sums: Floats, chart: Floats
) -> tuple[float, float]:
    """Add a row to the evidence that an event is over. Returns any new evidence for the event, and the level.

    `beyond` says that the row passes the Shewhart limit, and `telling` that it has the readings to speak for an end.
    `elapsed` counts the rows since the last evidence for the event.
    """
    mean = sums[_EVIDENCE] / sums[_ROWS]
    reference = min(max(rule[_SHARE] * mean, rule[_LEAST]), rule[_MOST])
    evidence = 0.0
    if beyond:  # the rows in between count as the event's mean, since they may have been silent
        evidence = excess + mean * (elapsed - 1)
        sums[_SUM] = 0.0
    elif telling:
        evidence = score - reference - sums[_SUM]
        sums[_SUM] = max(-evidence, 0.0)
        if rule[_IS_CHART] and evidence > 0:  # the mean of a chart's event includes its reference value
            evidence += reference * elapsed

    recovery = rule[_RECOVERY]
    if rule[_IS_CHART]:
        recovery *= max(rule[_PLAIN] / reference, reference / rule[_PLAIN])
        recovery = min(recovery, max(rule[_RECOVERY], sums[_EVIDENCE]))  # a mere blip is soon outweighed
    if sums[_SUM] > recovery:
        _rest(sums, chart)
        return evidence, 0.0
    return evidence, 1 - sums[_SUM] / recovery


@inlined
def _look_for_alarm(
    row: int, rule: Floats, scales: Floats, sums: Floats, marks: Integers, chart: Floats
) -> tuple[float, float]:
    """Hold a detector's statistic against its threshold. Returns the evidence for a new event, and the level."""
    spans = scales.shape[1] - 1
    creep = _rise(chart) / scales[0, spans]
    statistic = max(_highest_ewma(chart, scales, spans), creep) if rule[_IS_CHART] else sums[_SUM]
    if statistic <= rule[_THRESHOLD]:
        return 0.0, statistic / rule[_THRESHOLD]

    if rule[_IS_CHART] or sums[_SHARP_SUM] > rule[_SUDDEN] * sums[_SUM]:
        marks[_START, 0] = marks[_SHARP_START, 0]
        marks[_START, 1] = marks[_SHARP_START, 1]
    marks[_END, 0] = marks[_START, 0] - 1
    evidence = sums[_SHARP_SUM] + rule[_ONSET] * (row - marks[_END, 0]) if rule[_IS_CHART] else sums[_SUM]
    if rule[_IS_CHART] and creep > rule[_THRESHOLD]:
        # A slow change, which the baseline gives back. It has lasted for about the baseline's span.
        sums[_ROWS] = 2 / rule[_GAIN]
        sums[_EVIDENCE] = _rise(chart) * sums[_ROWS]
        chart[0, BASELINE] = chart[0, _LOWEST]
    sums[_SUM] = 0.0
    sums[_ALARMED] = 1.0
    return evidence, 1.0


@compiled
def follow(
    signals: Floats,
    rows: Integers,
    silent: Booleans,
    grown: int,
    due: int,
    rules: Floats,
    gains: Floats,
    scales: Floats,
    values: Floats,
    marks: Integers,
    charts: Floats,
    levels: Floats,
) -> tuple[int, int]:
    """Advance until an event is raised, ends or settles. Return the number of rows taken, and what has happened.

    `signals` has the shape (rows, detectors, signals), and `rows` has their marks. `silent` marks the rows that lack
    the present event's leading sensor. That event settles at the first row from the number `due` on that supports it.
    Before a row that overtakes it, it ends if it was fading, and otherwise settles from the number `grown` on.
    `rules`, `gains` and `scales` are those of the detectors. `values`, `marks` and `charts` are their state. `levels`
    gets their statistics as shares of the threshold, which after an alarm fall from 1 to 0 as the event ends.
    """
    for i in range(len(signals)):
        if _is_overtaken(signals[i], rules, scales, values, charts):
            if _is_fading(values):
                for k in range(len(values)):
                    _rest(values[k], charts[k])
                return i, ENDED
            if rows[i, 0] >= grown:
                return i, SETTLES
        before = False
        after = False
        supported = False
        for k in range(len(values)):
            sums = values[k]
            rule = rules[k]
            chart = charts[k]
            in_alarm = sums[_ALARMED] > 0
            before = before or in_alarm

            # 1. Measure the row from the baselines. A row without any reading leaves everything as it is.
            score = signals[i, k, 0] - max(chart[0, BASELINE], 0.0)
            error = signals[i, k, 1] - max(chart[1, BASELINE], 0.0)
            excess = error if error > score else score
            counts = not math.isnan(score)
            if counts and rule[_IS_CHART]:
                _chart_step(signals[i, k], chart, gains[k], rule, in_alarm)

            # 2. Look for the end of the detector's alarm, or else for a new one.
            if in_alarm:
                beyond = rule[_IS_CHART] > 0 and counts and _highest_ewma(chart, scales[k], 1) > rule[_THRESHOLD]
                telling = counts and not (rule[_IS_CHART] and silent[i])
                elapsed = rows[i, 0] - marks[k, _END, 0]
                evidence, level = _look_for_end(score, excess, beyond, telling, elapsed, rule, sums, chart)
            else:
                if counts:  # Page's sums, which date the start
                    _page_step(sums, marks[k], _SUM, score, rows[i])
                    _page_step(sums, marks[k], _SHARP_SUM, excess - rule[_ONSET], rows[i])
                evidence, level = _look_for_alarm(rows[i, 0], rule, scales[k], sums, marks[k], chart)
            levels[i, k] = level

            # 3. New evidence carries the event on to this row.
            if evidence > 0:
                supported = True
                sums[_EVIDENCE] += evidence
                sums[_ROWS] += rows[i, 0] - marks[k, _END, 0]
                marks[k, _END, 0] = rows[i, 0]
                marks[k, _END, 1] = rows[i, 1]
            after = after or sums[_ALARMED] > 0
        if before != after:
            return i + 1, RAISED if after else ENDED
        if before and supported and rows[i, 0] >= due:
            return i + 1, SETTLES
    return len(signals), NOTHING
