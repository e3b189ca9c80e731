"""Events on real rigs."""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from common import autoregression, run, save, table
from datasets import QUIET, units
from scipy import stats

import vinefuse as vf
from vinefuse import plot

FAULTS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "shift": lambda x, rng: x + 2.0,
    "noise": lambda x, rng: x + 1.5 * rng.normal(size=len(x)),
    "comes loose": lambda x, rng: rng.permutation(x),
}
MODELS: dict[str, dict[str, Any] | None] = {
    "NoveltyDetector": None,
    '"auto", raw, memory': {"model": "auto", "bits": None, "memory": 16},
    '"auto", raw': {"model": "auto", "bits": None},
    '"auto", 2 bits': {"model": "auto", "bits": 2},
    '"vine", raw': {"model": "vine", "bits": None},
    '"vine", 2 bits': {"model": "vine", "bits": 2},
}


def skab(arguments: argparse.Namespace) -> None:
    """Valve faults on SKAB.

    `model="auto"` learns from the raw readings of units 0 to 7, and watches units 8 to 19 at one false alarm an hour.
    Delays count from the label, and the flow begins to fall up to a minute after that.
    """
    if not arguments.data:
        return
    log = pd.read_csv(arguments.data / "quiet/skab.csv.gz", index_col="time", parse_dates=True)
    log = log.drop(columns=["run", "test"])
    past, now = log[log.unit < 8].groupby("unit"), log[log.unit.between(8, 19)]
    readings, rows = now.drop(columns="label").groupby("unit"), []
    for memory in (0, "auto"):
        monitor = vf.Detector.from_labels(past, "label", model="auto", bits=None, memory=memory).monitor(
            timedelta(hours=1)
        )
        tally, first = (events := monitor.events(readings)).against(now.label), [x.sensors[0] for x in events]
        delay = f"{np.median([x.total_seconds() for x in tally.delays]):.0f}"
        flow = f"{first.count('Volume Flow RateRMS')} of {len(first)}"
        rows.append([memory, tally.caught, tally.missed, delay, tally.false_alarms, tally.repeated, flow])
    table(["Memory", "Caught", "Missed", "Median delay (s)", "False alarms", "Repeated", "Flow named first"], rows)
    save(
        plot.events(monitor, readings, labels=now.label), arguments, "events", "Twelve valve faults on a water circuit"
    )


def servers(arguments: argparse.Namespace) -> None:
    """Naming sensors on ASD.

    Each event has a list of its k sensors. The figure is the mean share of them among the k whose parts add up to most
    over the event, for a `NoveltyDetector` with its defaults. The rival adds up each sensor's squared z-score.
    """
    if not arguments.data:
        return
    causes, found = pd.read_csv(arguments.data / "quiet/asd_causes.csv"), []
    for number, unit in enumerate(units(arguments.data, "asd")):
        quiet, x = np.vstack(unit.quiet), np.vstack(unit.test)
        parts = vf.NoveltyDetector.fit(unit.quiet).explain(x), ((x - quiet.mean(0)) / (quiet.std(0) + 1e-9)) ** 2
        for event in causes[causes.unit == number].itertuples():
            listed = [int(name[1:]) - 1 for name in event.sensors.split()]
            orders = (np.argsort(-own[event.start : event.end + 1].sum(axis=0)) for own in parts)
            found.append([np.isin(order[: len(listed)], listed).mean() for order in orders])
    table(["Events", "explain", "z-score"], [[len(found), *(f"{x:.3f}" for x in np.mean(found, axis=0))]])


def simulated(arguments: argparse.Namespace) -> None:
    """Naming a simulated fault.

    Five normal sensors follow a Clayton copula with theta = 3. One of them shifts by 2 spreads, gains noise of 1.5, or
    comes loose and keeps its margin. A `Detector` learns from 3,000 rows of each hypothesis, in which each sensor is
    at fault in turn. The figure is the share of 50 events of 40 rows in which the faulty sensor has the largest part.
    """
    rng, copula = np.random.default_rng(0), vf.StandardCopula("clayton", 5, theta=3.0)

    def events(fault: str, count: int, rows: int) -> list[np.ndarray]:
        found = [stats.norm.ppf(copula.sample(rows, rng)) for _ in range(count)]
        for k, x in enumerate(found):
            x[:, k % 5] = FAULTS[fault](x[:, k % 5], rng)
        return found

    def share(options: dict[str, Any] | None, fault: str) -> str:
        quiet = stats.norm.ppf(copula.sample(3000, rng))
        detector = (
            vf.Detector.fit(quiet, events(fault, 30, 100), **options) if options else vf.NoveltyDetector.fit(quiet)
        )
        named = detector.explain(events(fault, 50, 40)).sum(axis=1).argmax(axis=1)
        return f"{np.mean(named == np.arange(50) % 5):.2f}"

    table(["Model", *FAULTS], ([name, *(share(options, x) for x in FAULTS)] for name, options in MODELS.items()))


def _shifted(rng: np.random.Generator, labels: np.ndarray, sensors: int = 5) -> np.ndarray:
    x = autoregression(rng, len(labels), sensors, 0.8)
    x[labels, :2] += [2.0, -1.5]
    return x


def timing(arguments: argparse.Namespace) -> None:
    """Starts, ends and repeats.

    Two of five AR(0.8) sensors shift by 2 and -1.5 spreads, in 20 events of 1,000 rows with 300 quiet rows between
    them. The run length is 5,000. Errors and delays are medians, in rows.
    """
    rng, training = np.random.default_rng(0), np.arange(30_000) % 1000 >= 800
    past, labels = _shifted(rng, training), np.arange(26_300) % 1300 >= 300
    x = _shifted(rng, labels)

    def row(name: str, options: dict[str, Any] | None) -> list[Any]:
        detector = (
            vf.Detector.from_labels(past, training, **options)
            if options
            else vf.NoveltyDetector.fit(_shifted(rng, training & False))
        )
        events = detector.monitor(5000).events(x)
        tally, true = events.against(labels), [event for event in events if labels[event.alarm]]
        errors = np.median([((e.start - 300 + 650) % 1300 - 650, (e.end + 1 + 650) % 1300 - 650) for e in true], axis=0)
        return [
            name,
            tally.caught,
            tally.repeated,
            tally.false_alarms,
            *(f"{v:g}" for v in (np.median(tally.delays), *errors)),
        ]

    header = ["Model", "Caught", "Repeated", "False alarms", "Delay", "Error of the start", "Error of the end"]
    table(header, (row(*model) for model in MODELS.items()))


def health(arguments: argparse.Namespace) -> None:
    """Findings on real recordings.

    The findings of `health` in each set's test recordings, and those of them that lie wholly in rows labelled quiet.
    """

    def row(name: str) -> list[Any]:
        found = []
        for unit in units(arguments.data, name):
            findings = vf.NoveltyDetector.fit(unit.quiet, memory=0, truncation=1).health(unit.test)
            found += [(x.kind, not unit.labels[x.recording][x.start : x.end + 1].any()) for x in findings]
        kinds = ("dead", "frozen", "out of range")
        return [name, *(f"{sum(k == kind for k, _ in found)}, {found.count((kind, True))}" for kind in kinds)]

    if arguments.data:
        table(["Set", "Dead", "Frozen", "Out of range"], map(row, QUIET))


def speed(arguments: argparse.Namespace) -> None:
    """A million rows.

    Eight AR(0.8) sensors with times, and an event in every 5,000 rows. The memory is the peak of the arrays beside the
    readings, for the first fifth of the rows.
    """
    rng, count = np.random.default_rng(0), 100_000 if arguments.quick else 1_000_000
    labels, times = np.arange(count) % 5000 >= 4700, pd.date_range("2024", periods=count, freq="s")
    x, past = (pd.DataFrame(_shifted(rng, labels, 8), times) for _ in range(2))

    def rows() -> Iterator[list[Any]]:
        trained = vf.Detector.from_labels(past[:20_000], labels[:20_000], model="auto", bits=None, memory=64)
        for name, detector in (
            ('"auto", raw, memory', trained),
            ("NoveltyDetector", vf.NoveltyDetector.fit(past[:4700])),
        ):
            monitor = detector.monitor(timedelta(hours=1))
            tracemalloc.start()
            monitor.events(x[: count // 5])
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            start, events = time.perf_counter(), monitor.events(x)
            yield [name, len(events), f"{time.perf_counter() - start:.0f}", f"{peak / 1e6:.0f}"]

    table(["Model", "Events", "Time (s)", "Memory (MB)"], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # of extrapolated run lengths, and of drift
    run(__doc__, skab, servers, simulated, timing, health, speed)
