"""Events caught from quiet data."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import autoregression, run, save, table
from datasets import QUIET, Unit, units
from scipy import ndimage

import vinefuse as vf
from vinefuse import plot

SETS = (*QUIET[:4], "wells", "rivers", "services", *QUIET[4:])
RUN_LENGTHS = (300, 1000, 5000)
GRACE = 20  # rows, since labels are no more exact
SETTLING = 200  # rows for which an event counts as in alarm even if it has settled sooner
LAGS = 2
PERIODS = 5

Alarms = list[tuple[int, int]]
"""The first and the last row in alarm of each event."""
Method = Callable[[list[np.ndarray]], Callable[[int], Callable[[np.ndarray], Alarms]]]
"""From quiet recordings, a run length and a test recording, in turn."""


def ours(quiet: list[np.ndarray]) -> Callable[[int], Callable[[np.ndarray], Alarms]]:
    detector = vf.NoveltyDetector.fit(quiet)

    def last(event: vf.Event) -> int:
        return event.end if event.settled is None else min(event.end, max(event.settled, event.alarm + SETTLING))

    def at(run_length: int) -> Callable[[np.ndarray], Alarms]:
        monitor = detector.monitor(run_length)
        return lambda x: [(event.alarm, last(event)) for event in monitor.events(x)]

    return at


def _runs(marked: np.ndarray, joined: int = 1) -> np.ndarray:
    """The first and the last row of each run of marks. Marks up to `joined` rows apart belong together."""
    rows = np.flatnonzero(marked)
    parts = np.split(rows, np.flatnonzero(np.diff(rows) > joined) + 1)
    return np.array([(part[0], part[-1]) for part in parts if len(part)], int).reshape(-1, 2)


def _hotelling(quiet: list[np.ndarray], lags: int) -> Callable[[np.ndarray], np.ndarray]:
    """EWMAs of the log of T-squared, for the residuals of a vector autoregression or, without lags, the readings."""
    frame = pd.DataFrame(np.vstack(quiet))
    centre, scale = frame.mean(), frame.std().where(frame.std() > 1e-9, 1)

    def design(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = ((pd.DataFrame(x) - centre) / scale).ffill().fillna(0)
        past = [z.shift(lag).fillna(z.iloc[0]) for lag in range(1, lags + 1)]
        return np.column_stack([np.ones(len(z)), *past]), z.to_numpy()

    past, now = map(np.vstack, zip(*map(design, quiet), strict=True))
    slopes = np.linalg.solve(past.T @ past + 1e-4 * len(past) * np.eye(past.shape[1]), past.T @ now)
    precision = np.linalg.inv(np.cov((now - past @ slopes).T) + 1e-4 * np.eye(now.shape[1]))

    def statistics(x: np.ndarray) -> np.ndarray:
        past, now = design(x)
        residuals = now - past @ slopes
        size = pd.Series(np.log1p((residuals @ precision * residuals).mean(axis=1)))
        return np.column_stack([size.ewm(span=span, adjust=False).mean() for span in (1, 4, 16)])

    return statistics


def chart(lags: int) -> Method:
    """A T-squared chart. Its limit comes from the peaks of excursions in held-out periods, with an exponential tail."""

    def fit(quiet: list[np.ndarray]) -> Callable[[int], Callable[[np.ndarray], Alarms]]:
        rows = np.vstack(quiet)
        cuts = np.linspace(0, len(rows), PERIODS + 1).astype(int)
        starts = np.union1d(cuts[:-1], np.cumsum([len(x) for x in quiet])[:-1])
        pieces = list(zip(np.searchsorted(cuts, starts, "right"), np.split(rows, starts[1:]), strict=True))
        models = {k: _hotelling([x for own, x in pieces if own != k], lags) for k in range(1, PERIODS + 1)}
        held = np.vstack([models[k](x) for k, x in pieces])
        middle, upper = np.quantile(held, [0.5, 0.99], axis=0)
        final = _hotelling(quiet, lags)

        def level(statistics: np.ndarray) -> np.ndarray:
            return ((statistics - middle) / np.maximum(upper - middle, 0.05)).max(axis=1)

        levels = level(held)
        floor = np.quantile(levels, 0.9)
        peaks = np.sort([floor, *(levels[a : b + 1].max() for a, b in _runs(levels > floor, GRACE))])[::-1]

        def at(run_length: int) -> Callable[[np.ndarray], Alarms]:
            allowed = len(rows) / run_length
            count = min(int(allowed) if allowed >= 3 else 8, len(peaks) - 1)
            limit = peaks[count] + (peaks[: max(count, 1)].mean() - peaks[count]) * np.log(max(count / allowed, 1))
            return lambda x: [(a, b) for a, b in _runs(level(final(x)) > limit, GRACE)]

        return at

    return fit


def chance(quiet: list[np.ndarray]) -> Callable[[int], Callable[[np.ndarray], Alarms]]:
    rng = np.random.default_rng(len(quiet[0]))
    return lambda run_length: lambda x: [(row, row) for row in np.flatnonzero(rng.random(len(x)) * run_length < 1)]


METHODS: dict[str, Method] = {
    "vinefuse": ours,
    "Chart of prediction errors": chart(LAGS),
    "Chart of readings": chart(0),
    "Chance": chance,
}


class Count(NamedTuple):
    delays: list[int]
    """Of the events that were caught."""
    events: int
    false: int
    repeats: int
    quiet: int
    stuck: int


def _count(labels: np.ndarray, alarms: Alarms) -> Count:
    raised = np.array([first for first, _ in alarms], int)
    quiet = ~ndimage.binary_dilation(labels, iterations=GRACE)
    in_alarm = np.zeros(len(labels), bool)
    for first, last in alarms:
        in_alarm[first : last + 1] = True
    events = _runs(labels)
    hits = ((raised[(raised >= first - GRACE) & (raised <= last + GRACE)], first) for first, last in events)
    delays = [max(rows.min() - first, 0) for rows, first in hits if len(rows)]
    false = int(quiet[raised].sum())
    repeats = max(len(raised) - false - len(delays), 0)
    return Count(delays, len(events), false, repeats, quiet.sum(), (in_alarm & quiet).sum())


@cache
def _units(folder: Path, name: str) -> list[Unit]:
    return units(folder, name)


@cache
def _counts(folder: Path, name: str, method: str) -> dict[int, Count]:
    """A set's totals at each run length."""
    found: dict[int, list[Count]] = {run_length: [] for run_length in RUN_LENGTHS}
    for unit in _units(folder, name):
        at = METHODS[method](unit.quiet)
        for run_length, counts in found.items():
            watch = at(run_length)
            counts += [_count(labels, watch(x)) for x, labels in zip(unit.test, unit.labels, strict=True)]
    return {
        run_length: Count([x for count in counts for x in count.delays], *np.sum([x[1:] for x in counts], axis=0))
        for run_length, counts in found.items()
    }


def _sets(arguments: argparse.Namespace) -> tuple[str, ...]:
    return SETS[1:3] if arguments.quick else SETS


def summary(arguments: argparse.Namespace) -> None:
    """Ten public sets.

    `NoveltyDetector.fit(quiet).monitor(run_length)` has its defaults, which were chosen on these sets. A labelled event
    is caught if a new alarm is raised in it or within 20 rows of it, and any other new alarm is false. An event is in
    alarm until it ends or settles, and a settled one for 200 rows at least. A set has too many false alarms with over
    twice the allowed number, and two more. Figures are means over the sets, and the delay is the median of their median
    delays, in rows. The charts follow Hotelling's T-squared of the readings, or of their errors when two lags predict
    them, by EWMAs of 1, 4 and 16 rows.
    """
    if not arguments.data:
        return

    def row(run_length: int, method: str) -> list[object]:
        counts = [_counts(arguments.data, name, method)[run_length] for name in _sets(arguments)]
        return [
            run_length,
            method,
            f"{np.mean([len(x.delays) / x.events for x in counts]):.2f}",
            f"{np.mean([x.stuck / x.quiet for x in counts]):.1%}",
            sum(x.false > 2 * x.quiet / run_length + 2 for x in counts),
            f"{np.mean([x.repeats / max(len(x.delays), 1) for x in counts]):.2f}",
            f"{np.median([np.median(x.delays) for x in counts if x.delays]):g}",
        ]

    header = ["Run length", "Method", "Share caught", "Quiet time in alarm", "Sets with too many", "Repeats", "Delay"]
    table(header, (row(run_length, method) for run_length in RUN_LENGTHS for method in METHODS))


def each(arguments: argparse.Namespace) -> None:
    """Each set.

    At a run length of 1,000. Each cell has the events caught, the false alarms over the number allowed, the share of
    the quiet rows in alarm, and the median delay in rows.
    """
    if not arguments.data:
        return

    def cell(x: Count) -> str:
        delay = f"{np.median(x.delays):g}" if x.delays else "none"
        return f"{len(x.delays)}, {1000 * x.false / x.quiet:.1f}, {x.stuck / x.quiet:.0%}, {delay}"

    methods = list(METHODS)[:3]
    counts = {name: [_counts(arguments.data, name, method)[1000] for method in methods] for name in _sets(arguments)}
    table(["Set", "Events", *methods], ([name, own[0].events, *map(cell, own)] for name, own in counts.items()))
    unit = _units(arguments.data, "batadal")[0]
    figure = plot.events(vf.NoveltyDetector.fit(unit.quiet).monitor(1000), unit.test, labels=unit.labels, most=5)
    save(figure, arguments, "catches", "Fourteen attacks on a water network")


def budget(arguments: argparse.Namespace) -> None:
    """The budget on stationary sensors.

    The false events in 150,000 fresh rows over the number allowed, after 60,000 training rows of three normal sensors.
    The trained detector has one bit a sensor.
    """
    rng = np.random.default_rng(0)
    fresh_rows = 30_000 if arguments.quick else 150_000

    def rows(autocorrelation: float) -> list[list[object]]:
        quiet, event, fresh = (autoregression(rng, n, 3, autocorrelation) for n in (60_000, 5000, fresh_rows))
        detectors = {"novelty": vf.NoveltyDetector.fit(quiet), "trained": vf.Detector.fit(quiet, event + 1)}
        return [
            [autocorrelation, name, *(f"{len(x.monitor(n).events(fresh)) * n / fresh_rows:.2f}" for n in lengths)]
            for name, x in detectors.items()
        ]

    lengths = (100, 300, 1000, 3000)
    table(["Autocorrelation", "Detector", *map(str, lengths)], (row for x in (0, 0.6, 0.98) for row in rows(x)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # of extrapolated run lengths, and of drift
    run(__doc__, summary, each, budget)
