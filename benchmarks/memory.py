"""The time course

`Detector.from_labels(model="auto", memory="auto")` stands beside the same call without memory, and beside two rivals
that use the past too. They are scikit-learn's `HistGradientBoostingClassifier(l2_regularization=1)` and
`ExtraTreesClassifier(100, min_samples_leaf=3)`, on each report with its trailing mean, deviation and distance from that
mean over 4, 16 and 64 rows. For all of them, memory restarts with each unbroken stretch of training or test rows.
"""

from __future__ import annotations

import argparse
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import autoregression, run, table, timed
from datasets import IN_TIME, Labelled, labelled
from sklearn.ensemble import ExtraTreesClassifier, HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

import vinefuse as vf

BITS = {"1 bit": 1, "raw": None}
RIVALS = {
    "boosting": lambda: HistGradientBoostingClassifier(l2_regularization=1, random_state=0),
    "extra trees": lambda: ExtraTreesClassifier(100, min_samples_leaf=3, random_state=0, n_jobs=-1),
}
RUN_LENGTH = 1000


def _sets(arguments: argparse.Namespace) -> tuple[str, ...]:
    return () if not arguments.data else IN_TIME[:2] if arguments.quick else IN_TIME


def _fitted(train: Labelled, **options: Any) -> vf.Detector:
    with warnings.catch_warnings(action="ignore"):  # of sensors that never fire
        return vf.Detector.from_labels(*train, model="auto", **options)


@cache
def _case(folder: Path, name: str, bits: int | None) -> tuple[Labelled, Labelled, list[vf.Detector], list[float]]:
    """The two parts of a set, the detectors with and without memory, and the seconds that each takes to fit."""
    train, test = labelled(folder, name)
    seconds, detectors = zip(
        *(timed(lambda m=m: _fitted(train, bits=bits, memory=m), 1) for m in ("auto", 0)), strict=True
    )
    return train, test, list(detectors), list(seconds)


def _scores(detector: vf.Detector, part: Labelled) -> list[np.ndarray]:
    return [detector.score(detector.quantize(x)) for x in part.recordings]


def _trailing(detector: vf.Detector, part: Labelled) -> np.ndarray:
    def features(reports: pd.DataFrame) -> np.ndarray:
        windows = [reports.rolling(n, min_periods=1) for n in (4, 16, 64)]
        return np.hstack([reports, *(x for w in windows for x in (w.mean(), w.std(ddof=0), reports - w.mean()))])

    return np.vstack([features(pd.DataFrame(detector.quantize(x), dtype=float)) for x in part.recordings])


def detection(arguments: argparse.Namespace) -> None:
    """Detection.

    Each cell has the test AUC of single rows, and the detection rate at a measured false-alarm rate of 0.01.
    """

    def figures(name: str, bits: int | None) -> np.ndarray:
        train, test, detectors, _ = _case(arguments.data, name, bits)
        known, new, labels = _trailing(detectors[1], train), _trailing(detectors[1], test), np.hstack(test.labels)
        theirs = [rival().fit(known, np.hstack(train.labels)).predict_proba(new)[:, 1] for rival in RIVALS.values()]
        scores = [np.hstack(_scores(detector, test)) for detector in detectors] + theirs
        return np.array(
            [(roc_auc_score(labels, x), np.mean(x[labels] > np.quantile(x[~labels], 0.99))) for x in scores]
        )

    for sent, bits in BITS.items() if arguments.data else ():
        found = [figures(name, bits) for name in _sets(arguments)]
        memories = [_case(arguments.data, name, bits)[2][0].memory for name in _sets(arguments)]
        rows = zip([*_sets(arguments), "mean"], [*memories, ""], [*found, np.mean(found, axis=0)], strict=True)
        table(
            [sent, "Memory chosen", "With memory", "Without", *RIVALS],
            ([name, memory, *(f"{auc:.3f}, {pd:.2f}" for auc, pd in row)] for name, memory, row in rows),
        )


def _delays(detector: vf.Detector, test: Labelled) -> np.ndarray:
    """The rows from each event's start to its first alarm, or infinity. The monitor's level is 0 at that start."""
    scores = _scores(detector, test)
    quiet = np.hstack(
        [
            x[(y.cumsum() == 0) | (np.convolve(y, np.ones(65))[: len(y)] == 0)]
            for x, y in zip(scores, test.labels, strict=True)
        ]
    )
    threshold = _threshold(quiet, len(quiet) // RUN_LENGTH)
    found = []
    for x, y in zip(scores, test.labels, strict=True):
        for start, stop in np.flatnonzero(np.diff(np.r_[0, y, 0])).reshape(-1, 2):
            found.append(next(iter(_alarms(x[start:stop], threshold)), np.inf) + 1)
    return np.array(found)


def _alarms(scores: np.ndarray, threshold: float) -> list[int]:
    level, found = 0.0, []
    for row, score in enumerate(scores.tolist()):
        if (level := max(level + score, 0)) > threshold:
            level, found = 0.0, [*found, row]
    return found


def _threshold(quiet: np.ndarray, alarms: int) -> float:
    return next(h for h in np.geomspace(0.01, 1e5, 300) if len(_alarms(quiet, h)) <= alarms)


def delays(arguments: argparse.Namespace) -> None:
    """Delays of monitors.

    Each CUSUM gets the lowest threshold that raises one false alarm in 1,000 of the quiet test rows, without the 64
    after an event. A cell has the median delay of the test events in rows, where a missed event counts as endless, and
    the share that is caught.
    """

    def cell(found: np.ndarray) -> str:
        return f"{np.sort(found)[(len(found) - 1) // 2]:g}, {np.isfinite(found).mean():.0%}".replace("inf", "none")

    for sent, bits in BITS.items() if arguments.data else ():
        cases = [_case(arguments.data, name, bits) for name in _sets(arguments)]
        found = [[_delays(detector, test) for detector in detectors] for _, test, detectors, _ in cases]
        rows = zip([*_sets(arguments), "all"], [*found, map(np.hstack, zip(*found, strict=True))], strict=True)
        table([sent, "With memory", "Without"], ([name, *map(cell, pair)] for name, pair in rows))


def rates(arguments: argparse.Namespace) -> None:
    """False-alarm rates for 0.01.

    Five correlated AR(0.8) sensors, of which two shift in a quarter of 20,000 training rows. Each cell has the least
    and the greatest rate of 3 fits with `memory=32`, on 30,000 fresh rows each.
    """

    def measured(seed: int, bits: int | None) -> list[float]:
        rng, labels = np.random.default_rng(seed), np.arange(20_000) % 600 >= 450
        x = autoregression(rng, len(labels), 5, 0.8) + np.outer(labels, [1.2, -0.8, 0, 0, 0])
        detector = _fitted(Labelled([x], [labels]), bits=bits, memory=32)
        quiet = detector.quantize(autoregression(rng, 30_000, 5, 0.8))
        with warnings.catch_warnings(action="ignore"):
            single, longer = detector.test(0.01), detector.test(0.01, 10)
        return [x.mean() for x in (single.decide(quiet), longer.decide(quiet), single.decide(quiet[::3, None]))]

    def row(sent: str) -> list[str]:
        found = np.array([measured(seed, BITS[sent]) for seed in range(3)])
        return [sent, *(f"{x.min():.4f}, {x.max():.4f}" for x in found.T)]

    table(["Reports", "Single rows", "Windows of 10", "A recording's first row"], map(row, BITS))


def speed(arguments: argparse.Namespace) -> None:
    """Speed.

    The times of the fits above, and of one more row in a live monitor with memory.
    """

    def row(name: str, sent: str) -> list[str]:
        _, test, (detector, _), (ours, plain) = _case(arguments.data, name, BITS[sent])
        with warnings.catch_warnings(action="ignore"):
            live, rows = detector.monitor(RUN_LENGTH).start(), detector.quantize(max(test.recordings, key=len))[:200]
        seconds = timed(lambda: [live.update(x) for x in rows], 3)[0] / len(rows)
        return [name, sent, f"{ours:.1f}", f"{plain:.1f}", f"{ours / plain:.1f}", f"{1000 * seconds:.2f}"]

    header = ["Set", "Reports", "Fit with memory (s)", "Without (s)", "Their ratio", "Live row (ms)"]
    table(header, (row(name, sent) for sent in BITS for name in _sets(arguments)))


if __name__ == "__main__":
    run(__doc__, rates, detection, delays, speed)
