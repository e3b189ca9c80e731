"""The control chart by which a learnt detector raises events, and its design from quiet recordings.

The chart follows two signals, as Alwan and Roberts (1988) propose for dependent readings: the score, which shows how
long an event lasts, and the size of the one-step prediction error, which shows its onset and does not drift. Each is
measured from a slow baseline, and smoothed by EWMAs of several spans. The span 1 is a Shewhart chart, for gross faults.
The baseline's own rise is one more statistic, for slow ramps. The chart's level is the largest of these statistics,
each over its upper quantile in quiet rows, and one limit on that level spends the budget of false events.

References
----------
Alwan, L. C. and Roberts, H. V. (1988). Time-series modeling for statistical process control. Journal of Business and
Economic Statistics 6.

Davison, A. C. and Smith, R. L. (1990). Models for exceedances over high thresholds. Journal of the Royal Statistical
Society B 52.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._core.values import Value, lazy
from ..._numerics.arrays import Floats, Integers, frozen
from ..._numerics.bisection import bisect
from .._tuning import ChartTuning
from ._alarms import ENDED, RAISED, SETTLES, SIGNALS, AlarmRule, Sums, chart_statistics, charts_at_rest, follow

NEVER = np.iinfo(np.int64).max
"""In place of the row at which an event is due to settle."""

_WINSORISED = 0.01  # of the rows at each end, so that a few unlabelled events move no centre or standard deviation
_LEAST_DEVIATION = 0.02  # of a signal that hardly moves in quiet rows; both signals are logarithms
_UPPER = 0.99  # the quantile that scales a statistic: far enough out for alarms, and still shown by 400 rows
_LEAST_SCALE = 0.3  # of that quantile for independent normal signals, where a short recording has shown even less
_BASELINE_SPANS = 10  # quiet rows that hold fewer show too little of how far a baseline wanders
_ONSET = 1.3  # standard deviations; nine quiet rows in ten lie below, so the sum that dates a start stays near 0
_COUNTED = 10  # false events; from so many on they are counted, and with fewer the limit comes from their peaks
_EXTRAPOLATED = 3  # false events; with fewer, the limit lies beyond the peaks that can show it
_TAIL_PEAKS = 8  # give the mean of an exponential tail to a third, and 400 rows hold about so many
_FLOOR = 0.9  # the quantile of the level above which an excursion has a peak
_RUN = 20  # rows; excursions that lie closer are one event
_SEARCH_STEP = 0.85  # by which the limit is lowered until there are too many events
_SPENT = 0.8  # of the budget; a limit that spends less has been stopped by a frequent value of the score
_RETRIES = 5  # of the search then, which together double the Shewhart limit
_LEAST_LIMIT = 0.1  # for quiet rows that never vary, where any rounding would pass a limit of 0


@dataclass(frozen=True, eq=False)
class ControlChart(Value, kind="ControlChart"):
    """All that a monitor keeps of its chart."""

    centres: Floats
    deviations: Floats
    """The mean and the standard deviation of each signal in quiet rows."""
    scales: Floats
    """For each signal, the upper quantile of its EWMAs and then that of the baseline's rise."""
    limit: float
    autocorrelation_time: float
    """Of the quiet scores, in rows. It says how long a faint event must be absent before it counts as over."""
    uses_errors: bool
    """False for a detector without prediction errors, whose chart follows the score alone."""
    follows_drift: bool
    """False for a baseline that never moves."""
    tuning: ChartTuning

    def __post_init__(self) -> None:
        shapes = self.centres.shape, self.deviations.shape, self.scales.shape
        if shapes != ((SIGNALS,), (SIGNALS,), (SIGNALS, len(self.tuning.spans) + 1)):
            raise ValueError("a control chart needs a centre for each signal, and a scale for each statistic")
        positive = np.array([*self.deviations, *self.scales.ravel(), self.limit, self.autocorrelation_time])
        if not (np.isfinite([*self.centres, *positive]).all() and (positive > 0).all()):
            raise ValueError("a control chart needs finite centres, and a positive limit and scales")

    @lazy
    def gains(self) -> Floats:
        """The weight of the latest row in each EWMA."""
        return 2 / (np.array(self.tuning.spans, float) + 1)

    @lazy
    def rule(self) -> AlarmRule:
        tuning = self.tuning
        # A score under 0 speaks against an event, however far above the quiet mean that lies.
        most = max(tuning.most_reference, float(-self.centres[0] / self.deviations[0]))
        return AlarmRule(
            threshold=self.limit,
            recovery=tuning.recovery_rows * tuning.most_reference,
            share=tuning.reference_share,
            least=tuning.least_reference,
            most=most,
            onset=_ONSET,
            baseline_gain=self.follows_drift * 2 / (tuning.baseline_span + 1),
            baseline_clip=tuning.baseline_clip,
            plain=tuning.most_reference,
            is_chart=True,
        )

    def standardised(self, signals: Floats) -> Floats:
        """Signals of shape (rows, 2) as z-scores."""
        return (signals - self.centres) / self.deviations

    def statistics(self, z: Floats) -> Floats:
        """Shape (rows, signals, spans + 1): the statistics along standardised signals, if no alarm were raised."""
        found = np.zeros((len(z), *self.scales.shape))
        state = charts_at_rest(1, len(self.gains))[0]
        chart_statistics(np.ascontiguousarray(z), state, self.gains, np.array(self.rule, float), found)
        return found

    def levels(self, z: Floats) -> Floats:
        """The largest scaled statistic in each row, if no alarm were raised."""
        return (self.statistics(z) / self.scales).max(axis=(1, 2))

    def alarms(self, z: Floats, most: float = math.inf) -> Integers:
        """The rows at which events are raised along standardised signals, up to one more than `most`.

        An event that lasts until it would settle starts the chart anew.
        """
        signals = np.ascontiguousarray(z[:, None])
        marks = np.column_stack([np.arange(len(z)), np.zeros(len(z), np.int64)])
        silent = np.zeros(len(z), bool)
        levels = np.empty((len(z), 1))
        settings = np.array([self.rule], float), self.gains[None].copy(), self.scales[None].copy()
        sums = Sums.at_rest(1)
        charts = charts_at_rest(1, len(self.gains))
        alarms: list[int] = []
        row = 0
        while row < len(z) and len(alarms) <= most:
            due = alarms[-1] + self.tuning.settle if sums.alarmed else NEVER
            rest = signals[row:], marks[row:], silent[row:]
            taken, outcome = follow(*rest, NEVER, due, *settings, *sums, charts, levels[row:])
            row += taken
            if outcome == RAISED:
                alarms.append(row - 1)
            elif outcome == ENDED:
                sums.forget()
            elif outcome == SETTLES:
                sums = Sums.at_rest(1)
                charts = charts_at_rest(1, len(self.gains), np.nan_to_num(z[alarms[-1] : row].mean(axis=0)))
        return np.array(alarms, int)


class Budget(NamedTuple):
    """How many false events the quiet rows may raise."""

    run_length: float
    confidence: float | None = None
    """With which the true run length must reach that. None aims at the run length itself."""

    def allowed(self, rows: int) -> float:
        expected = rows / self.run_length
        if self.confidence is None:
            return expected
        # The Poisson count that would be significantly low at this run length.
        risk = 1 - self.confidence
        allowed, _ = bisect(lambda k: special.gammaincc(k + 1, expected) > risk, 0.0, expected, halvings=30)
        return max(allowed, risk)


def design_chart(
    quiet: Floats, budget: Budget, autocorrelation_time: float, follows_drift: bool, tuning: ChartTuning
) -> ControlChart:
    """The chart for quiet signals of shape (rows, 2) in time order. A detector without errors has NaN for those."""
    # 1. Standardise the signals.
    known = np.nan_to_num(quiet)
    winsorised = known.clip(*np.quantile(known, [_WINSORISED, 1 - _WINSORISED], axis=0))
    centres = frozen(winsorised.mean(axis=0))
    deviations = frozen(np.maximum(winsorised.std(axis=0), _LEAST_DEVIATION))
    ones = np.ones((SIGNALS, len(tuning.spans) + 1))
    uses_errors = not np.isnan(quiet[:, 1]).all()
    time = max(autocorrelation_time, 1.0)
    chart = ControlChart(centres, deviations, ones, 1.0, time, uses_errors, follows_drift, tuning)
    z = chart.standardised(quiet)

    # 2. Give every statistic the same chance of a false alarm, by its upper quantile.
    statistics = chart.statistics(z)
    spans = np.array([*tuning.spans, tuning.baseline_span])
    least = _LEAST_SCALE * special.ndtri(_UPPER) / np.sqrt(spans)
    scales = np.maximum(np.quantile(statistics, _UPPER, axis=0), least)
    scales[0, :-1] *= tuning.score_handicap
    shortness = math.sqrt(min(_BASELINE_SPANS * tuning.baseline_span / len(z), 1))
    scales[0, -1] = max(scales[0, -1], shortness * tuning.least_rise)
    chart = replace(chart, scales=frozen(scales))

    # 3. Set the limit that spends the budget.
    allowed = budget.allowed(len(z))
    if allowed < _COUNTED:
        return _with_limit(chart, _peak_limit(chart.levels(z), allowed))
    for _ in range(_RETRIES):
        chart = _with_limit(chart, _counted_limit(chart, z, allowed))
        if len(chart.alarms(z)) >= _SPENT * allowed:
            break
        # A discrete score can leap from too few events to too many. Move its Shewhart limit out of the way.
        scales = np.array(chart.scales)
        scales[0, 0] /= _SEARCH_STEP
        chart = replace(chart, scales=frozen(scales))
    return chart


def _with_limit(chart: ControlChart, limit: float) -> ControlChart:
    return replace(chart, limit=max(limit, _LEAST_LIMIT) * (1 + 1e-9))  # clear of a level that discrete scores reach


def _counted_limit(chart: ControlChart, z: Floats, allowed: float) -> float:
    """The lowest limit at which the chart raises no more than so many events.

    It is sought from above, since a very low limit raises few events too: they never end.
    """

    def suffices(limit: float) -> bool:
        return len(replace(chart, limit=limit).alarms(z, allowed)) <= allowed

    levels = chart.levels(z)
    limit = max(float(levels.max()), _LEAST_LIMIT)
    lowest = max(float(np.median(levels)), _LEAST_LIMIT)
    while limit > lowest and suffices(_SEARCH_STEP * limit):
        limit *= _SEARCH_STEP
    _, limit = bisect(suffices, _SEARCH_STEP * limit, limit, halvings=7)
    return float(limit)


def _peak_limit(levels: Floats, allowed: float) -> float:
    """The limit that so many excursions of the level would pass, by peaks over a threshold with an exponential tail."""
    # 1. Decluster by runs: one peak for each excursion above the floor.
    floor = float(np.quantile(levels, _FLOOR))
    above = np.flatnonzero(levels > floor)
    if not len(above):
        return floor
    starts = np.flatnonzero(np.diff(above, prepend=-_RUN - 1) > _RUN)
    peaks = np.append(np.sort(np.maximum.reduceat(levels[above], starts))[::-1], floor)
    # 2. Go up from the peak that so many others exceed, by their mean excess for each factor of e.
    count = min(int(allowed) if allowed >= _EXTRAPOLATED else _TAIL_PEAKS, len(peaks) - 1)
    mean_excess = peaks[:count].mean() - peaks[count]
    return float(peaks[count] + mean_excess * math.log(max(count / allowed, 1)))
