"""Novelty against its rivals."""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import autoregression, run, table, timed
from datasets import QUIET, Unit, units
from pyod.models.copod import COPOD
from pyod.models.ecod import ECOD
from scipy import stats
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.neighbors import NearestNeighbors

import vinefuse as vf

Scoring = Callable[[np.ndarray], np.ndarray]
WINDOWS = (1, 4, 16)


def _mahalanobis(train: np.ndarray) -> Scoring:
    centre, precision = train.mean(axis=0), np.linalg.inv(np.cov(train.T) + 1e-4 * np.eye(train.shape[1]))
    return lambda x: ((x - centre) @ precision * (x - centre)).sum(axis=1)


def _neighbours(train: np.ndarray) -> Scoring:
    model = NearestNeighbors(n_neighbors=5).fit(train)
    return lambda x: model.kneighbors(x)[0].mean(axis=1)


def _forest(train: np.ndarray) -> Scoring:
    model = IsolationForest(random_state=0).fit(train)
    return lambda x: -model.score_samples(x)


RIVALS: dict[str, tuple[Callable[[np.ndarray], Scoring], int]] = {
    "Mahalanobis": (_mahalanobis, 0),
    "With two lags": (_mahalanobis, 2),
    "5 neighbours": (_neighbours, 0),
    "Isolation forest": (_forest, 0),
    "ECOD": (lambda train: ECOD().fit(train).decision_function, 0),
    "COPOD": (lambda train: COPOD().fit(train).decision_function, 0),
}


def rival_scores(name: str, unit: Unit) -> dict[int, np.ndarray]:
    """On standardised readings, for each number of rows over which the scores are averaged."""
    (fit, lags), quiet = RIVALS[name], np.vstack(unit.quiet)

    def rows(parts: list[np.ndarray]) -> np.ndarray:
        scaled = [(x - quiet.mean(axis=0)) / np.where(np.ptp(quiet, axis=0) > 0, quiet.std(axis=0), 1) for x in parts]
        return np.vstack(
            [np.hstack([z[np.maximum(np.arange(len(z)) - k, 0)] for k in range(lags + 1)]) for z in scaled]
        )

    with warnings.catch_warnings(action="ignore"):  # PyOD takes the skewness of constant sensors
        scores = np.split(fit(rows(unit.quiet))(rows(unit.test)), np.cumsum([len(x) for x in unit.test])[:-1])
    return {n: np.hstack([pd.Series(x).rolling(n, min_periods=1).mean() for x in scores]) for n in WINDOWS}


def fitted(quiet: list[np.ndarray], **options: Any) -> vf.NoveltyDetector:
    with warnings.catch_warnings(action="ignore"):  # of drift
        return vf.NoveltyDetector.fit(quiet, **options)


def scores(detector: vf.NoveltyDetector, unit: Unit) -> np.ndarray:
    return np.hstack([detector.score(detector.quantize(x)) for x in unit.test])


def quality(unit: Unit, values: np.ndarray) -> np.ndarray:
    labels = np.hstack(unit.labels)
    return np.array([roc_auc_score(labels, values), average_precision_score(labels, values)])


def cell(figures: np.ndarray) -> str:
    return ", ".join(f"{x:.3f}" for x in figures)


@cache
def defaults(folder: Path, name: str) -> list[tuple[Unit, vf.NoveltyDetector]]:
    return [(unit, fitted(unit.quiet)) for unit in units(folder, name)]


def _with_means(header: list[str], figures: np.ndarray, names: Any) -> None:
    """`figures` has the shape (sets, columns, figures of a cell)."""
    rows = zip([*names, "mean"], [*figures, figures.mean(axis=0)], strict=True)
    table(["Set", *header], ([name, *map(cell, row)] for name, row in rows))


def _sets(arguments: argparse.Namespace) -> tuple[str, ...]:
    return QUIET[1:3] if arguments.quick else QUIET


def rivals(arguments: argparse.Namespace) -> None:
    """Against the rivals.

    Each cell has the AUC and the average precision of single test rows, as a mean over the set's units and with no
    point adjustment. `NoveltyDetector` has its defaults. Each rival's scores are averaged over the last 1, 4 or 16
    rows, whichever gives it the best mean on these test rows, for each of the two figures. PyOD's ECOD and COPOD rank a
    test row among the other test rows too.
    """
    if not arguments.data:
        return
    pairs = [defaults(arguments.data, name) for name in _sets(arguments)]
    columns = [[np.mean([quality(unit, scores(ours, unit)) for unit, ours in part], axis=0) for part in pairs]]
    for name in RIVALS:
        each = [[[quality(unit, x) for x in rival_scores(name, unit).values()] for unit, _ in part] for part in pairs]
        means = np.array([np.mean(part, axis=0) for part in each])
        columns.append(means[:, means.mean(axis=0).argmax(axis=0), [0, 1]])
    _with_means(["NoveltyDetector", *RIVALS], np.swapaxes(columns, 0, 1), _sets(arguments))


def published(arguments: argparse.Namespace) -> None:
    """Against published figures.

    On Tennessee Eastman the threshold is the tenth-highest score of the quiet test run, and the figure is the mean
    detection rate of the 21 faults. The best that we found is by Rato and Reis (2013), from a second-hand
    transcription. On SKAB the alarms are those of `test(pf=0.01)`, pooled over all test rows.
    """
    if not arguments.data:
        return
    ((unit, detector),) = defaults(arguments.data, "tennessee")
    quiet, *faulty = (detector.score(x) for x in unit.test)
    rate = np.mean([(x[y] > np.sort(quiet)[-10]).mean() for x, y in zip(faulty, unit.labels[1:], strict=True)])
    table(["Tennessee Eastman", "NoveltyDetector", "Best published"], [["Detection rate", f"{rate:.3f}", "0.835"]])
    pairs = defaults(arguments.data, "skab")
    alarms = np.hstack([_alarms(detector, unit)[0] for unit, detector in pairs])
    labels = np.hstack([y for unit, _ in pairs for y in unit.labels])

    def figures(fired: np.ndarray) -> list[str]:
        f1 = 2 * (fired & labels).sum() / (fired.sum() + labels.sum())
        return [f"{f1:.2f}", f"{fired[~labels].mean():.2%}", f"{1 - fired[labels].mean():.2%}"]

    rows = [["NoveltyDetector", *figures(alarms)], ["Top of its leaderboard", "0.78", "13.55%", "28.02%"]]
    table(
        ["SKAB", "F1", "False alarms", "Missed alarms"], [*rows, ["Always raising the alarm", *figures(labels | True)]]
    )


def _alarms(detector: vf.NoveltyDetector, unit: Unit) -> tuple[np.ndarray, bool]:
    with warnings.catch_warnings(action="ignore"):
        test = detector.test(0.01)
    return np.hstack([test.decide(x) for x in unit.test]), test.extrapolated


def rates(arguments: argparse.Namespace) -> None:
    """False-alarm rates for 0.01.

    The simulated sensors are five correlated normal ones. Each cell has the least, the median and the greatest rate of
    10 fits, on 50,000 fresh rows each, and how many of the tests warned that the rate is extrapolated. On the public
    sets, quiet rows just after an event still hold it in memory, and the rig may not have recovered. So the rate is
    also given before each recording's first event.
    """

    def simulated(rows: int, memory: float) -> str:
        found, warned = [], 0
        for rng in map(np.random.default_rng, range(3 if arguments.quick else 10)):
            unit = Unit([autoregression(rng, rows, 5, memory)], [autoregression(rng, 50_000, 5, memory)], [])
            alarms, extrapolated = _alarms(fitted(unit.quiet), unit)
            found, warned = [*found, alarms.mean()], warned + extrapolated
        return f"{', '.join(f'{x:.4f}' for x in np.quantile(found, [0, 0.5, 1]))}; {warned}"

    sizes = (400, 3000, 20_000)
    table(["Training rows", "Independent", "AR(0.8)"], ([f"{n:,}", simulated(n, 0), simulated(n, 0.8)] for n in sizes))

    def real(name: str) -> list[Any]:
        pairs = defaults(arguments.data, name)
        fired, warned = zip(*(_alarms(detector, unit) for unit, detector in pairs), strict=True)
        alarms, labels = np.hstack(fired), [y for unit, _ in pairs for y in unit.labels]
        kinds = ~np.hstack(labels), np.hstack([y.cumsum() == 0 for y in labels]), np.hstack(labels)
        counts = sum(warned), sum(bool(detector.drifting) for _, detector in pairs)
        shares = (f"{alarms[rows].mean():.3f}" if rows.any() else "no such rows" for rows in kinds)
        return [name, *shares, *(f"{n} of {len(pairs)}" for n in counts)]

    if arguments.data:
        header = ["Set", "Quiet rows", "Before any event", "Event rows", "Units extrapolated", "Units with drift"]
        table(header, map(real, _sets(arguments)))


def _with_events(unit: Unit) -> list[np.ndarray]:
    quiet, rng = np.vstack(unit.quiet), np.random.default_rng(0)
    events = np.vstack([x[y] for x, y in zip(unit.test, unit.labels, strict=True)])
    length = min(len(quiet) // 100, len(events))
    for half in np.array_split(quiet, 2):
        start, source = rng.integers(len(half) - length), rng.integers(len(events) - length + 1)
        half[start : start + length] = events[source : source + length]
    return np.split(quiet, np.cumsum([len(x) for x in unit.quiet])[:-1])


def variants(arguments: argparse.Namespace) -> None:
    """Bits, memory and unlabelled events.

    Each cell has the AUC and the average precision, as above. "2% events" replaces two stretches of the training rows
    by the unit's own test events.
    """
    settings: dict[str, dict[str, Any]] = {f"{bits} bit(s)": {"bits": bits} for bits in (1, 2, 4, 8)}
    settings |= {"Raw": {}, "No memory": {"memory": 0}, "2% events": {}}

    def figures(name: str, title: str) -> np.ndarray:
        def detector(unit: Unit, default: vf.NoveltyDetector) -> vf.NoveltyDetector:
            return (
                default
                if title == "Raw"
                else fitted(unit.quiet if settings[title] else _with_events(unit), **settings[title])
            )

        return np.mean(
            [quality(pair[0], scores(detector(*pair), pair[0])) for pair in defaults(arguments.data, name)], 0
        )

    if arguments.data:
        names = _sets(arguments)
        _with_means(list(settings), np.array([[figures(name, title) for title in settings] for name in names]), names)


def simulated(arguments: argparse.Namespace) -> None:
    """What a distance cannot see.

    Five sensors with gamma margins follow a Clayton copula with theta = 4, and one comes loose but keeps its margin. Or
    five AR(0.8) sensors become calm, with half of their spread. The cells are AUCs, after 4,000 training rows. The
    rivals have the best of the six.
    """
    rng, copula = np.random.default_rng(0), vf.StandardCopula("clayton", 5, theta=4.0)
    loose = stats.gamma(2).ppf([copula.sample(4000, rng) for _ in range(3)])
    rng.shuffle(loose[2, :, 2])
    calm = [size * autoregression(rng, 4000, 5, 0.8) for size in (1, 1, 0.5)]

    def rows() -> Iterator[list[str]]:
        for name, (train, *test) in (("One sensor comes loose", loose), ("All become calm", calm)):
            unit = Unit([train], test, [np.zeros(4000, bool), np.ones(4000, bool)])
            theirs = [rival_scores(rival, unit) for rival in RIVALS]
            for memory, windows in ((0, [1]), ("auto", WINDOWS)):
                ours = (scores(fitted(unit.quiet, model=model, memory=memory), unit) for model in ("auto", "vine"))
                best = max(quality(unit, x[n])[0] for x in theirs for n in windows)
                yield [
                    name,
                    "time course" if memory else "single rows",
                    *(f"{quality(unit, x)[0]:.3f}" for x in ours),
                    f"{best:.3f}",
                ]

    table(["Event", "Evidence", '"auto"', '"vine"', "Best rival"], rows())


def speed(arguments: argparse.Namespace) -> None:
    """Speed.

    Forty AR(0.8) sensors, with the code compiled. The memory is the peak of the arrays during a second fit. The rival
    is the isolation forest above.
    """

    def row(rows: int) -> list[str]:
        x = autoregression(np.random.default_rng(0), rows, 40, 0.8)
        start = time.perf_counter()
        detector = fitted([x])
        seconds, forest = time.perf_counter() - start, _forest(x)
        tracemalloc.start()
        fitted([x])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        ours, theirs = timed(lambda: detector.score(x), 2)[0], timed(lambda: forest(x), 2)[0]
        return [
            f"{rows:,}",
            f"{seconds:.1f}",
            f"{peak / 1e6:.0f}",
            f"{round(rows / ours, -3):,.0f}",
            f"{theirs / ours:.2f}",
        ]

    fitted([autoregression(np.random.default_rng(1), 3000, 40, 0.8)])
    header = ["Rows", "Fit (s)", "Memory (MB)", "Rows scored a second", "Ratio of scoring"]
    table(header, map(row, (30_000,) if arguments.quick else (30_000, 300_000)))


if __name__ == "__main__":
    run(__doc__, rivals, published, rates, variants, simulated, speed)
