"""The threshold of a CUSUM, its mean number of rows between false alarms, and its delay."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._numerics.arrays import Booleans
from ...._numerics.bisection import bisect
from ..._statistic import UNCHECKED
from ...distributions.sums._atoms import FEWEST_ALARMS, TIE, Atoms, cautious
from ...scorers._score_series import ScoreSeries
from ._enumerated import enumerated_run_length
from ._paths import RecordedScores
from ._sources import ScoreSource
from ._walks import run_lengths

MAX_RUN_LENGTH = 1e15  # up to which the lattice keeps its digits
MAX_THRESHOLD = 1e9  # far beyond any sum of finite scores that ends in an alarm

_CLUSTERED_ALARMS = 2 * FEWEST_ALARMS  # on dependent rows, where the bursts of so few alarms are hard to see
_TOLERANCE = 1.5  # two standard errors above the rate of alarms; from 16 independent alarms on it costs no delay
_CAUTION = 1.25  # a slope from so few alarms is uncertain, and too many false alarms are the worse error
_BLUR = 4  # lattice points by which the sharing of scores can move a short sum
_FIRST_RISE = 1e-4  # of a threshold that the lattice has set too low, which is less than one of its points
_ROUNDING = 1e-6  # of an enumerated run length, whose last paths are left out
_STEEP_CLIMB = 20  # rows; a longer climb to an alarm means weak evidence, whose run length is no more sensitive
_LIKELY = 0.84  # one standard error
_OUTSIDE = 0.025  # on each side of the interval for a run length
_PARTS = 5  # of a simulation, whose spread gives that interval
_DELAYS = 5  # so many independent delays give their mean to about a third
_SLOW_STATES = 30  # independent states of one long event, among which the rare weak ones decide the mean delay
_MANY = 0.25  # if so many events are caught, they are long enough for a falling sum to mean that one left no trace
_PATIENCE = 3  # times the usual delay; an event that lasts so long without an alarm has been missed, not cut short


class CusumDesign(NamedTuple):
    threshold: float
    run_length: float
    interval: tuple[float, float]
    delay: float | None
    """None for a detector that knows no event."""
    caught: float | None
    """The share of the training events that raise an alarm, if there are any in time order."""
    limit: float | None
    """The run length to keep while reports are lost, or None to leave their scores as they are."""
    extrapolated: bool
    notes: tuple[str, ...]


class Threshold(NamedTuple):
    value: float
    run_length: float
    doubts: list[str]
    """Why the run length is extrapolated, if it is."""


def design_cusum(source: ScoreSource, threshold: Threshold, limit: float) -> CusumDesign:
    value, run_length, doubts = threshold
    delay, caught, notes = _delay(source, value)
    low, high = _interval(source, value, run_length)
    interval, extrapolated = (min(low, run_length), max(high, run_length)), bool(doubts) or UNCHECKED in source.doubts()
    return CusumDesign(
        value, run_length, interval, delay, caught, limit, extrapolated, (*doubts, *source.doubts(), *notes)
    )


def threshold_for(source: ScoreSource, run_length: float) -> Threshold:
    """The lowest that reaches the run length, with a margin for what the scores leave uncertain."""
    series, quiet = source.series(0), source.recorded(0)
    if quiet is None:
        rate = cautious(1 / run_length, len(series.present) / (series.copies or 1), _TOLERANCE) if series else None
        value, reached = _from_lattice(
            source.atoms(0, 1 / run_length), 1 / rate if rate else run_length, source.scorer.is_ratio
        )
        if source.method == "exact":
            value, reached = _confirmed(source.atoms(0), value, reached, run_length)
        if series:  # however rare high scores are among so many rows, they can show no more than that
            reached = min(reached, max(len(series.present), run_length))
        return Threshold(value, reached, _doubts(series, None, value, run_length))
    rows = len(quiet.scores)
    plain = _lowest_with(quiet, max(rows / run_length, _CLUSTERED_ALARMS))
    allowed = rows * cautious(1 / run_length, rows / quiet.cluster_size(plain), _TOLERANCE)
    if allowed >= _CLUSTERED_ALARMS:
        value = _lowest_with(quiet, allowed)
        reached = max(_shown(quiet, value, 1.0, _LIKELY), run_length)
    else:
        start, slope = _line(quiet, source.scorer.is_ratio)
        value = max(
            start + slope * max(math.log(_CLUSTERED_ALARMS * run_length / rows), 0), _lowest_with(quiet, allowed)
        )
        reached = run_length
    return Threshold(value * _joins(quiet, plain), reached, _doubts(series, quiet, plain, run_length))


def run_length_at(source: ScoreSource, value: float) -> Threshold:
    """For a threshold of the user's own."""
    series, quiet = source.series(0), source.recorded(0)
    if quiet is None:
        run_length = min(_mean_run(source, 0, value), MAX_RUN_LENGTH)
        if series:
            run_length = min(_on_lattice(source.atoms(0, 1 / run_length), 0, value), MAX_RUN_LENGTH)
        return Threshold(value, run_length, _doubts(series, None, value, run_length))
    rows, plain = len(quiet.scores), min(value, _lowest_with(quiet, _CLUSTERED_ALARMS))
    effective = value / _joins(quiet, plain)
    alarms: float = quiet.alarms(effective)
    if alarms < _CLUSTERED_ALARMS:
        start, slope = _line(quiet, source.scorer.is_ratio)
        fitted = _CLUSTERED_ALARMS * math.exp(-max(effective - start, 0) / max(slope, TIE))
        alarms = max(alarms, fitted, rows / MAX_RUN_LENGTH)
    return Threshold(value, rows / alarms, _doubts(series, quiet, plain, rows / alarms))


def calibrated_threshold(series: ScoreSeries, run_length: float, confidence: float) -> Threshold:
    """The lowest whose alarms are so few that a shorter run length would give more, with this confidence.

    The count is taken as Poisson, after bursts have been divided out. No model enters.
    """
    quiet, least = RecordedScores(series), -math.log1p(-confidence)
    rows = len(quiet.scores)
    if rows < least * run_length:
        raise ValueError(
            f"calibration has {rows} rows, but run_length={run_length:g} at confidence={confidence:g} needs at "
            f"least {math.ceil(least * run_length)}"
        )
    plain, dependent = _lowest_with(quiet, max(rows / run_length, _CLUSTERED_ALARMS)), series.is_dependent()
    cluster = quiet.cluster_size(plain) if dependent else series.copies or 1.0
    expected = rows / run_length / cluster
    allowed = bisect(lambda k: special.gammaincc(k + 1, expected) > 1 - confidence, 0.0, expected, halvings=30)[0]
    value = _lowest_with(quiet, allowed * cluster) * (_joins(quiet, plain) if dependent else 1)
    if value > MAX_THRESHOLD:
        raise ValueError(
            f"no threshold reaches run_length={run_length:g}: too many rows of calibration are impossible under H0"
        )
    doubts = _doubts(series, quiet if dependent else None, plain, run_length, least)
    return Threshold(value, max(_shown(quiet, value, cluster, confidence), run_length), doubts)


def _shown(quiet: RecordedScores, value: float, cluster: float, confidence: float) -> float:
    """A lower confidence bound for the run length. The plain count flatters a threshold that was chosen by it."""
    return len(quiet.scores) / cluster / float(special.gammaincinv(quiet.alarms(value) / cluster + 1, confidence))


def _doubts(
    series: ScoreSeries | None,
    quiet: RecordedScores | None,
    value: float,
    run_length: float,
    alarms: float | None = None,
) -> list[str]:
    """Whether the scores are worth enough independent `alarms`. `quiet` is given if they are dependent."""
    if series is None:
        return []
    rows, length, worth = len(series.present), None, ""
    needed = (alarms or FEWEST_ALARMS) * run_length * (series.copies or 1)
    if quiet:
        bursts = (alarms or FEWEST_ALARMS) * run_length * quiet.cluster_size(value)
        climb = quiet.climb(value)
        slow, length = series.rows_needed(math.ceil(min(climb, _STEEP_CLIMB))), quiet.length_needed(climb)
        needed = max(bursts, (alarms or _CLUSTERED_ALARMS) * run_length, slow)
    if quiet or series.copies:
        worth = f", which are worth about {series.effective_size():.0f} independent ones"
    if needed <= rows and length is None:
        return []
    return [
        f"The run length is extrapolated. To check it needs about {math.ceil(needed)} rows under H0"
        f"{f', in recordings of {length} rows or more' if length else ''}, and {rows} were scored{worth}."
    ]


def _on_lattice(atoms: Atoms, hypothesis: int, value: float) -> float:
    return float(run_lengths(atoms, hypothesis, value)[1][-1])


def _mean_run(source: ScoreSource, hypothesis: int, value: float) -> float:
    """The mean rows to an alarm, for independent scores. The sums of a known table are enumerated if they are few."""
    atoms = source.atoms(hypothesis)
    enumerated = enumerated_run_length(atoms, hypothesis, value) if source.method == "exact" else None
    return enumerated or _on_lattice(atoms, hypothesis, value)


def _confirmed(atoms: Atoms, value: float, reached: float, run_length: float) -> tuple[float, float]:
    """The lattice's threshold with its true run length, raised if that falls short and the sums can be enumerated."""
    rise = _FIRST_RISE * value
    while (true := enumerated_run_length(atoms, 0, value)) and true < run_length * (1 - _ROUNDING):
        value += rise
        rise *= 2
    return value, max(true or reached, run_length)


def _from_lattice(atoms: Atoms, run_length: float, is_ratio: bool) -> tuple[float, float]:
    """The lowest threshold that reaches the run length, moved off any sum at which the run length jumps."""
    atoms.require_evidence()
    spread = math.sqrt(atoms.masses @ atoms.values**2)
    highest = 1.5 * spread * (math.sqrt(run_length) + 2) or 1.0  # enough even for scores without a drift
    if is_ratio:  # Lorden's bound, which is far lower unless the signal is faint
        highest = min(highest, 1.05 * math.log(run_length) + 0.1)
    for _ in range(60):
        thresholds, lengths = run_lengths(atoms, 0, highest)
        first = int(np.argmax(lengths >= run_length))
        if lengths[-1] >= run_length and first < 0.98 * len(lengths):
            break
        highest *= 2
    else:
        raise ValueError(f"no threshold reaches run_length={run_length:g}: under H0 the scores rise on average")
    places = np.arange(first, first + 15 * _BLUR)
    jumps = lengths[places + _BLUR] / lengths[np.maximum(places - _BLUR, 0)]
    chosen = places[np.argmax(jumps <= 1.01 * jumps.min())]
    return float(thresholds[chosen]), float(lengths[chosen])


def _lowest_with(quiet: RecordedScores, alarms: float) -> float:
    """The lowest threshold that raises no more alarms, a little clear of the sum at which their count falls."""
    top = math.log(float(np.maximum(quiet.scores, 0).sum()) * 2 + 1e-6)
    return math.exp(bisect(lambda x: quiet.alarms(math.exp(x)) <= alarms, math.log(TIE), top, halvings=25)[1] + 1e-4)


def _line(quiet: RecordedScores, is_ratio: bool) -> tuple[float, float]:
    """The highest threshold with enough alarms to count, and its rise for each factor of e by which they fall.

    A right model on independent rows has the slope 1, and a Brownian motion that of its variance and drift.
    """
    near, far = (_lowest_with(quiet, times * _CLUSTERED_ALARMS) for times in (4, 1))
    drift = quiet.scores.mean()
    brownian = quiet.scores.var() * quiet.series.autocorrelation.time() / (-2 * drift) if drift < 0 else 0.0
    return far, _CAUTION * max((far - near) / math.log(4), 1.0 if is_ratio else 0.0, brownian)


def _joins(quiet: RecordedScores, value: float) -> float:
    """The factor by which a threshold is too low because short recordings end before their dependence does."""
    climb, correlation = quiet.climb(value), quiet.series.autocorrelation
    return max(correlation.inflation(math.ceil(climb)) / correlation.time(), 1) if quiet.length_needed(climb) else 1.0


def _interval(source: ScoreSource, value: float, run_length: float) -> tuple[float, float]:
    """Garwood's interval for the count of independent alarms, or Student's from the parts of a simulation."""
    if series := source.series(0):
        quiet = RecordedScores(series)
        cluster = series.copies or 1.0
        if source.recorded(0):
            plain = min(value, _lowest_with(quiet, _CLUSTERED_ALARMS))
            cluster, value = quiet.cluster_size(plain), value / _joins(quiet, plain)
        alarms, rows = quiet.alarms(value) / cluster, len(quiet.scores) / cluster
        most, fewest = special.gammaincinv([alarms + 1, alarms], [1 - _OUTSIDE, _OUTSIDE])
        return max(float(rows / most), 1.0), float(rows / fewest) if fewest > 0 else math.inf
    if source.scorer.tabulated:
        return run_length, run_length
    logs = np.log([_on_lattice(source.atoms(0, part=slice(k, None, _PARTS)), 0, value) for k in range(_PARTS)])
    factor = math.exp(special.stdtrit(_PARTS - 1, 1 - _OUTSIDE) * logs.std(ddof=1) / math.sqrt(_PARTS))
    return max(run_length / factor, 1.0), run_length * factor


def _delay(source: ScoreSource, value: float) -> tuple[float | None, float | None, list[str]]:
    """The delay, the share of the training events that are caught, and any doubt. Each recording is one event."""
    series, quiet = source.series(1), source.recorded(0)
    if series is None:
        return _mean_run(source, 1, value) if source.scorer.is_ratio else None, None, []
    events, doubt = RecordedScores(series), ""
    rows = events.first_alarms(value)
    caught, kept = np.isfinite(rows), np.ones(len(rows), bool)
    time = quiet.series.autocorrelation.time() if quiet else 1.0  # short events may not show their own dependence
    if source.recorded(1) is None:
        delay = _on_lattice(source.atoms(1), 1, value)
    else:
        if caught.any():
            rising = np.add.reduceat(events.scores, events.lengths.cumsum() - events.lengths) > 0
            unfinished = (events.lengths < _PATIENCE * np.median(rows[caught])) & (rising | (caught.mean() < _MANY))
            kept = caught | unfinished
        delay, time = _joined_delay(events, kept, value), max(time, series.longest_time * _SLOW_STATES / _DELAYS)
        if 2 * caught.sum() < kept.sum():
            doubt = f"only {caught.sum()} of {len(caught)} training events last until an alarm"
    worth = max(events.lengths[kept].sum() / (delay + time), caught.sum()) / (series.copies or 1)
    if not doubt and worth < _DELAYS:
        doubt = f"the training events are worth about {worth:.1f} independent delays, and a check needs {_DELAYS}"
    share = None if series.lengths is None else float(caught.mean())
    return delay, share, [f"The delay is extrapolated: {doubt}."] if doubt else []


def _joined_delay(events: RecordedScores, kept: Booleans, value: float) -> float:
    """Of the events that have not been missed. One that has merely ended too soon goes on in the next."""
    lengths = events.lengths[kept]
    joined = RecordedScores(ScoreSeries(events.scores[np.repeat(kept, events.lengths)], lengths))
    sums, rows = joined.walks(-math.inf, value, True, lengths.cumsum() - lengths if len(lengths) >= _DELAYS else None)
    return float(rows.sum() / alarms) if (alarms := (sums > value).sum()) else math.inf
