"""The design of Page's CUSUM: its threshold, its average run length (ARL) between false alarms, and its delay."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.arrays import Booleans, Floats
from ..._numerics.bisection import bisect
from ..distributions._markov_chain import MAX_RUN_LENGTH, run_lengths
from ..distributions._recorded_stream import RecordedStream
from ..distributions._scores import UNCHECKED, Hypotheses, RecordedScores, ScoreDistribution, TableScores
from ..distributions._window_sums import safe_rate
from ..scorers._score_series import ScoreSeries

MAX_THRESHOLD = 1e9  # far beyond any sum of finite scores that ends in an alarm

_DOUBLINGS = 60  # of the range in which a threshold is sought; scores that need more do not fall under H0
_FIRST_RISE = 1e-4  # of a threshold that the lattice has set too low, which is less than one of its points
_ROUNDING = 1e-6  # of an enumerated run length, whose last paths are left out
_DELAYS = 5  # so many independent delays give their mean to about a third
_SLOW_STATES = 30  # independent states of one long event, among which the rare weak ones decide the mean delay
_MANY_CAUGHT = 0.25  # of the events; they are then long enough for a falling sum to mean that one left no trace
_PATIENCE = 3  # times the usual delay; an event that lasts so long without an alarm has been missed, not cut short


class AlarmThreshold(NamedTuple):
    """A threshold with its average run length under H0."""

    value: float
    run_length: float
    warnings: list[str]
    """Why the run length is extrapolated, if it is."""


class CusumDesign(NamedTuple):
    """All that a monitor keeps of its design."""

    threshold: float
    run_length: float
    interval: tuple[float, float]
    """A 95% confidence interval for the run length."""
    delay: float | None
    """None for a detector that knows no event."""
    caught: float | None
    """The share of the training events that raise an alarm, if there are any in time order."""
    target_run_length: float | None
    """The run length to keep while sensors are missing, or None to leave the scores of such rows as they are."""
    extrapolated: bool
    notes: tuple[str, ...]


def design_cusum(hypotheses: Hypotheses, threshold: AlarmThreshold, target_run_length: float) -> CusumDesign:
    """Complete a threshold with the interval for its run length, and with its delay."""
    null = hypotheses.null
    value, run_length, warnings = threshold
    delay, caught, delay_warnings = _delay(hypotheses, value)
    low, high = null.run_length_interval(value, run_length)
    return CusumDesign(
        threshold=value,
        run_length=run_length,
        interval=(min(low, run_length), max(high, run_length)),
        delay=delay,
        caught=caught,
        target_run_length=target_run_length,
        extrapolated=bool(warnings) or UNCHECKED in null.warnings,
        notes=(*warnings, *null.warnings, *delay_warnings),
    )


def alarm_threshold(null: ScoreDistribution, run_length: float) -> AlarmThreshold:
    """The lowest threshold that reaches the run length, with a margin for what recorded scores leave uncertain."""
    if not isinstance(null, RecordedScores):
        return _from_model(null, run_length)
    if null.is_dependent:
        return _from_counted_alarms(null, run_length)
    return _from_independent_sample(null, run_length)


def given_threshold(null: ScoreDistribution, value: float) -> AlarmThreshold:
    """A threshold of the user's own, with the run length that it gives."""
    run_length = min(null.run_length(value), MAX_RUN_LENGTH)
    if not isinstance(null, RecordedScores):
        return AlarmThreshold(value, run_length, [])
    countable = null.stream.countable(value) if null.is_dependent else None
    return AlarmThreshold(value, run_length, _warnings(null, countable, run_length))


def calibrated_threshold(null: RecordedScores, run_length: float, confidence: float) -> AlarmThreshold:
    """The lowest threshold whose alarms are so few that a shorter run length would give more, with this confidence.

    The count is taken as Poisson, after its clusters have been divided out. No model enters.
    """
    stream = null.stream
    fewest_run_lengths = -math.log1p(-confidence)  # even no alarm at all would show nothing in fewer
    if stream.rows < fewest_run_lengths * run_length:
        raise ValueError(
            f"calibration has {stream.rows} rows, but run_length={run_length:g} at confidence={confidence:g} needs at "
            f"least {math.ceil(fewest_run_lengths * run_length)}"
        )
    # 1. See how the alarms cluster.
    countable = _countable_threshold(null, run_length)
    dependent = null.series.is_dependent(tuning=null.tuning.serial)
    cluster_size = stream.cluster_size(countable) if dependent else null.series.multiplicity
    # 2. Find the count of clusters that would be significantly low at the run length that was asked for.
    expected = stream.rows / run_length / cluster_size
    allowed, _ = bisect(lambda k: special.gammaincc(k + 1, expected) > 1 - confidence, 0.0, expected, halvings=30)
    # 3. Take the lowest threshold with so few.
    value = stream.lowest_threshold(allowed * cluster_size)
    if dependent:
        value *= stream.joining_factor(countable)
    if value > MAX_THRESHOLD:
        raise ValueError(
            f"no threshold reaches run_length={run_length:g}: too many rows of calibration are impossible under H0"
        )
    reached = max(stream.least_run_length(value, cluster_size, confidence), run_length)
    warnings = _warnings(null, countable if dependent else None, run_length, fewest_run_lengths)
    return AlarmThreshold(value, reached, warnings)


def _from_model(null: ScoreDistribution, run_length: float) -> AlarmThreshold:
    value, reached = _from_markov_chain(null, run_length, 1 / run_length)
    if isinstance(null, TableScores):
        # The chain blurs the few sums of a table. So enumerate them, and raise the threshold if it falls short.
        rise = _FIRST_RISE * value
        while (enumerated := null.enumerated_run_length(value)) and enumerated < run_length * (1 - _ROUNDING):
            value += rise
            rise *= 2
        reached = max(enumerated or reached, run_length)
    return AlarmThreshold(value, reached, [])


def _from_independent_sample(null: RecordedScores, run_length: float) -> AlarmThreshold:
    distinct_rows = null.rows / null.series.multiplicity
    rate = safe_rate(1 / run_length, distinct_rows, null.tuning.streams.tolerance, null.tuning.rates)
    value, reached = _from_markov_chain(null, 1 / rate, 1 / run_length)
    # However rare high scores are among so many rows, they can show no longer a run than that.
    reached = min(reached, max(null.rows, run_length))
    return AlarmThreshold(value, reached, _warnings(null, None, run_length))


def _from_markov_chain(null: ScoreDistribution, run_length: float, smallest_rate: float) -> tuple[float, float]:
    """For independent scores, the lowest threshold that reaches the run length, and the run length that it has."""
    atoms = null.atoms(smallest_rate)
    atoms.require_evidence()
    tuning = null.tuning.streams
    # 1. Guess an upper bound. A random walk without drift reaches its standard deviation times the root of its rows.
    root_mean_square = math.sqrt(atoms.masses @ atoms.values**2)
    highest = 1.5 * root_mean_square * (math.sqrt(run_length) + 2) or 1.0
    if null.scorer.is_ratio:  # Lorden's bound, which is far lower unless the signal is faint
        highest = min(highest, 1.05 * math.log(run_length) + 0.1)
    # 2. Solve the chain for all thresholds up to there, and double the bound until one well inside suffices.
    for _ in range(_DOUBLINGS):
        thresholds, lengths = run_lengths(atoms, 0, highest, tuning.run_length_points)
        first = int(np.argmax(lengths >= run_length))
        if lengths[-1] >= run_length and first < 0.98 * len(lengths):
            break
        highest *= 2
    else:
        raise ValueError(f"no threshold reaches run_length={run_length:g}: under H0 the scores rise on average")
    # 3. The run length jumps at each likely sum. Move on to the next threshold that is clear of such a jump.
    candidates = np.arange(first, first + 15 * tuning.blur)
    jumps = lengths[candidates + tuning.blur] / lengths[np.maximum(candidates - tuning.blur, 0)]
    chosen = candidates[np.argmax(jumps <= 1.01 * jumps.min())]
    return float(thresholds[chosen]), float(lengths[chosen])


def _from_counted_alarms(null: RecordedScores, run_length: float) -> AlarmThreshold:
    """For dependent scores, by running the CUSUM along the recordings."""
    stream = null.stream
    tuning = null.tuning.streams
    # 1. Allow as many alarms as the run length does, less a margin for their effective number.
    countable = _countable_threshold(null, run_length)
    effective_rows = stream.rows / stream.cluster_size(countable)
    allowed = stream.rows * safe_rate(1 / run_length, effective_rows, tuning.tolerance, null.tuning.rates)
    value = stream.lowest_threshold(allowed)
    if allowed >= tuning.clustered_alarms:
        # 2a. The plain count is optimistic for a threshold that was chosen by it. So claim more than the run length
        # that was asked for only as far as a lower confidence bound supports that.
        reached = max(stream.least_run_length(value, 1.0, tuning.confidence), run_length)
    else:
        # 2b. Too few to count: extrapolate from the highest threshold that has enough.
        start, slope = stream.extrapolation(null.scorer.is_ratio)
        log_shortfall = max(math.log(tuning.clustered_alarms * run_length / stream.rows), 0)
        value = max(start + slope * log_shortfall, value)
        reached = run_length
    # 3. Allow for the dependence that joining short recordings has hidden.
    value *= stream.joining_factor(countable)
    return AlarmThreshold(value, reached, _warnings(null, countable, run_length))


def _countable_threshold(null: RecordedScores, run_length: float) -> float:
    """The threshold that gives this run length on the recordings, or a lower one if its alarms are too few to count."""
    return null.stream.lowest_threshold(max(null.stream.rows / run_length, null.tuning.streams.clustered_alarms))


def _warnings(
    null: RecordedScores, countable: float | None, run_length: float, alarms: float | None = None
) -> list[str]:
    """A warning if the scores hold too few independent `alarms` to check the run length.

    For dependent scores, `countable` is a threshold at which their alarms can be studied. Otherwise it is None.
    """
    tuning = null.tuning
    rows_for_alarms = (alarms or tuning.rates.fewest_alarms) * run_length
    length_needed = None
    if countable is None:
        rows_needed = rows_for_alarms * null.series.multiplicity
    else:
        climb = null.stream.climb(countable)
        length_needed = null.stream.length_needed(climb)
        rows_needed = max(
            rows_for_alarms * null.stream.cluster_size(countable),
            (alarms or tuning.streams.clustered_alarms) * run_length,
            null.series.rows_needed(math.ceil(min(climb, tuning.streams.longest_climb)), tuning.serial),
        )
    if rows_needed <= null.rows and length_needed is None:
        return []
    text = f"The average run length is extrapolated. To check it needs about {math.ceil(rows_needed)} rows under H0"
    if length_needed:
        text += f", in recordings of {length_needed} rows or more"
    text += f", and {null.rows} were scored"
    if countable is not None or null.series.copies:
        text += f", with an effective sample size of about {null.effective_size:.0f}"
    return [f"{text}. Record more quiet rows, ask for a shorter run length, or count the false events in use."]


class _Delay(NamedTuple):
    rows: float | None
    caught: float | None
    """The share of the recorded events that raise an alarm."""
    warnings: list[str]


def _delay(hypotheses: Hypotheses, threshold: float) -> _Delay:
    """The mean delay of an alarm. Each recording under H1 counts as one event."""
    null, alternative = hypotheses
    if not isinstance(alternative, RecordedScores):
        return _Delay(alternative.run_length(threshold) if alternative else None, None, [])
    events = alternative.stream
    delays = events.first_alarms(threshold)
    caught = np.isfinite(delays)
    # Short events may not show their own dependence, so that of the quiet scores counts too.
    time = null.series.autocorrelation.time() if isinstance(null, RecordedScores) and null.is_dependent else 1.0
    reason = None
    if alternative.is_dependent:
        counted = _not_missed(events, delays)
        delay = _joined_delay(alternative, counted, threshold)
        time = max(time, alternative.series.long_memory_time(alternative.tuning.serial) * _SLOW_STATES / _DELAYS)
        if 2 * caught.sum() < counted.sum():
            reason = f"only {caught.sum()} of {len(caught)} training events last until an alarm"
    else:
        counted = np.ones(len(delays), bool)
        delay = alternative.run_length(threshold)
    effective = max(events.lengths[counted].sum() / (delay + time), caught.sum()) / alternative.series.multiplicity
    if not reason and effective < _DELAYS:
        reason = (
            f"the training events give an effective sample size of about {effective:.1f} delays, and a check needs "
            f"{_DELAYS}"
        )
    share = None if alternative.series.lengths is None else float(caught.mean())
    warnings = [f"The delay is extrapolated: {reason}. Give more events, or longer ones."] if reason else []
    return _Delay(delay, share, warnings)


def _not_missed(events: RecordedStream, delays: Floats) -> Booleans:
    """Marks the events that were caught, or that merely ended too soon. `delays` is infinite for one not caught."""
    caught = np.isfinite(delays)
    if not caught.any():
        return np.ones(len(delays), bool)
    brief = events.lengths < _PATIENCE * np.median(delays[caught])
    rising = np.add.reduceat(events.scores, events.starts) > 0
    return caught | (brief & (rising | (caught.mean() < _MANY_CAUGHT)))


def _joined_delay(alternative: RecordedScores, counted: Booleans, threshold: float) -> float:
    """The mean delay in the counted events. They are joined, so that one which ends too soon goes on in the next."""
    events = alternative.stream
    series = ScoreSeries(events.scores[np.repeat(counted, events.lengths)], events.lengths[counted])
    joined = RecordedStream(series, alternative.tuning)
    starts = joined.starts if counted.sum() >= _DELAYS else None  # few events are entered at all their rows
    sums, rows = joined.walks(-math.inf, threshold, reflect=True, starts=starts)
    alarms = (sums > threshold).sum()
    return float(rows.sum() / alarms) if alarms else math.inf
