"""Promised rates

A figure that carries no warning should be within a factor of two on the unsafe side, in 19 of 20 fits. This page counts
how often that holds, and how often vinefuse warns instead.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product

import datasets
import numpy as np
from common import run, table
from detection import data_sets, keep_to_one_thread
from scipy import signal

import vinefuse as vf

SHIFT = np.array([1.0, 0.0, 0.6])
DETECTORS = (("vine", 2), ("vine", 1), ("auto", 2), ("gaussian", 3), ("independent", None))
PATHS, PATH_ROWS, RUN_ROWS = 20, 6000, 1000
DELAY_NOTE = "The delay is extrapolated"
LOSSES = ("none", "dead", "outages")


def autoregression(phi: float) -> Callable:
    def draw(rows: int, rng: np.random.Generator) -> np.ndarray:
        shocks = np.append(rng.normal(), (1 - phi**2) ** 0.5 * rng.normal(size=rows - 1))
        return signal.lfilter([1], [1, -phi], shocks)

    return draw


def daily_cycle(rows: int, rng: np.random.Generator) -> np.ndarray:
    days = np.arange(rows) / 1440
    return np.sin(2 * np.pi * days) * rng.normal(1.35, 0.4, int(days[-1]) + 1)[days.astype(int)]


def regimes(rows: int, rng: np.random.Generator) -> np.ndarray:
    spells = (rng.random(rows) < 1 / 200).cumsum()
    state = rng.choice(3, spells[-1] + 1, p=[0.45, 0.45, 0.1])[spells]
    return np.array([-0.7, 0.3, 1.8])[state] + np.array([0.4, 0.6, 1.0])[state] * rng.normal(size=rows)


def long_memory(rows: int, rng: np.random.Generator) -> np.ndarray:
    """Fractional Gaussian noise, by embedding its covariance in a circulant matrix."""
    covariance = np.diff(np.abs(np.arange(-1, rows + 2)) ** 1.7, 2) / 2
    spectrum = np.fft.fft(np.append(covariance, covariance[-2:0:-1])).real.clip(0) / (2 * rows)
    return np.fft.fft(spectrum**0.5 * (rng.normal(size=(2 * rows, 2)) @ [1, 1j])).real[:rows]


PROCESSES = {
    "independent": autoregression(0),
    "AR(0.8)": autoregression(0.8),
    "AR(0.98)": autoregression(0.98),
    "daily cycle": daily_cycle,
    "regimes": regimes,
    "long memory": long_memory,
}


def record(process: str, rows: int, rng: np.random.Generator) -> np.ndarray:
    background, *own = (PROCESSES[process](rows, rng) for _ in range(4))
    return np.outer(background, [0.8, 0.8, 0]) + 0.35 * np.transpose(own) + 0.5 * rng.normal(size=(rows, 3))


@cache
def fresh(process: str, losses: str) -> np.ndarray:
    rng = np.random.default_rng(999)
    x = np.array([record(process, PATH_ROWS, rng) for _ in range(PATHS)])
    if losses == "dead":
        x[..., 1] = np.nan
    if losses == "outages":
        spells = (rng.random(x.shape) < 1 / 100).cumsum(axis=1)
        x[np.take_along_axis(rng.random(x.shape) < 0.25, spells, axis=1)] = np.nan
    return x


def told(call: Callable, *arguments, **options) -> tuple:
    """The result, and whether there was a warning that its rate is extrapolated."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, any("extrapolated" in (text := str(w.message)) and not text.startswith(DELAY_NOTE) for w in seen)


def excesses(process: str, rows: int, seed: int) -> dict[tuple[str, str], float | None]:
    """For each figure and kind of loss, the true error rate over the promised one. It is None after a warning."""
    rng, (model, bits) = np.random.default_rng([rows, seed]), DETECTORS[seed % len(DETECTORS)]
    h0, h1 = record(process, rows, rng), record(process, min(rows, 20_000), rng) + SHIFT
    detector = vf.Detector.fit(
        h0, h1, model=model, bits=bits, families=["gaussian"] if model in ("vine", "auto") else None
    )

    def sent(losses: str, hypothesis: int, length: int) -> np.ndarray:
        return detector.quantize(fresh(process, losses) + hypothesis * SHIFT).reshape(-1, length, 3)

    def of_window(test: vf.FusionTest, losses: str) -> float:
        promised = test.pf if losses == "none" and test.pf else test.limit
        return test.decide(sent(losses, 0, test.window)).mean() / promised

    def of_monitor(monitor: vf.Monitor, losses: str) -> float:
        alarms = sum(len(monitor.alarms(path)) for path in sent(losses, 0, PATH_ROWS))
        return (monitor.run_length if losses == "none" else 500) * alarms / (PATHS * PATH_ROWS)

    def of_wald(wald: vf.SequentialTest, losses: str) -> float:
        quiet, changed = (wald.decide(sent(losses, k, RUN_ROWS)).verdict for k in (0, 1))
        return max((quiet == 1).mean() / 0.05, (changed == 0).mean() / 0.1)

    figures = {f"window {n}": (told(detector.test, 0.01, n, draws=20_000), of_window) for n in (1, 20)}
    figures["monitor"] = told(detector.monitor, 500), of_monitor
    figures["Wald"] = told(detector.sequential, 0.05, 0.9), of_wald
    results = {}
    for losses, (name, ((made, warned), measure)) in product(LOSSES, figures.items()):
        excess, later = (None, True) if warned else told(measure, made, losses)
        results[name, losses] = None if later else excess
    (monitor, _), _ = figures["monitor"]
    delays = [np.append(monitor.alarms(x), RUN_ROWS)[0] + 1 for x in sent("none", 1, RUN_ROWS)]
    noted = any(note.startswith(DELAY_NOTE) for note in monitor.notes)
    return results | {("delay", "none"): None if noted else np.mean(delays) / monitor.delay}


def grid(arguments: Namespace) -> None:
    """Simulated sensors

    Two of three sensors share a background, and each has a part of its own and white noise. The background and the own
    parts follow the process of the row: an autoregression, a cycle of 1,440 rows whose height changes from day to day,
    three regimes that are drawn anew every 200 rows on average, or fractional Gaussian noise with H = 0.85. An event
    raises the first and the third sensor, so the second serves as a reference. H1 has 20,000 rows at most.

    Each case is fitted 20 times, by turns as a vine on 2 bits and on 1 bit, auto on 2 bits, a Gaussian copula on 3 bits
    and independent raw sensors. Asked for are P_F = 0.01, a run length of 500, and Wald's test for 0.05 and 0.9. They
    are measured on 20 fresh recordings of 6,000 rows: complete, with the reference dead, and with each sensor out for
    a quarter of the time, in spells of about 100 rows. So each cell has 60 figures, or 20 of the monitor's delay, which
    is for complete rows. It shows how many of those without a warning are off by more than a factor of two on the
    unsafe side, and how many have no warning.
    """
    cases = list(product(PROCESSES, (2000, 20_000, 100_000), range(5 if arguments.quick else 20)))
    cells, by_losses = defaultdict(lambda: defaultdict(list)), defaultdict(lambda: defaultdict(list))
    with ProcessPoolExecutor(initializer=keep_to_one_thread) as pool:
        for (process, rows, _), results in zip(cases, pool.map(excesses, *zip(*cases, strict=True)), strict=True):
            for (figure, losses), excess in results.items():
                for row in (cells[process, f"{rows:,}"], by_losses["*all*", losses]):
                    row[figure] += [] if excess is None else [excess > 2]

    figures = list(next(iter(cells.values())))
    for title, counts in (("Rows", cells), ("Losses", by_losses)):
        rows = (
            [*key, *(f"{sum(row[x])} of {len(row[x])}" if x in row else "" for x in figures)]
            for key, row in counts.items()
        )
        table(["Process", title, *figures], rows)


def on_recordings(data: datasets.Recordings, bits: int | None) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        detector = vf.Detector.fit(*data.train, model="auto", bits=bits)
        monitor = detector.monitor(500)
    quiet, events = ([monitor.alarms(detector.quantize(x)) for x in part] for part in data.test)
    alarms, rows, delays = sum(map(len, quiet)), sum(map(len, data.test[0])), [x[0] + 1 for x in events if len(x)]
    return [
        "{:.0f} to {:.0f}".format(*monitor.run_length_interval) + (", extrapolated" if monitor.extrapolated else ""),
        f"{rows / alarms:.0f} ({alarms})" if alarms else f"over {rows} (0)",
        f"{monitor.caught:.0%}, {monitor.delay:.0f}",
        f"{len(delays) / len(events):.0%}, " + (f"{np.mean(delays):.0f}" if delays else "none"),
    ]


def recordings(arguments: Namespace) -> None:
    """Real recordings

    A monitor of `model="auto"` is asked for a run length of 500, and watches each test recording from its first row.
    The number of false alarms stands in brackets. An event is a stretch of rows under H1, and the measured delay is the
    mean over the events that are caught.
    """
    sets = {name: data for name, data in data_sets(arguments, datasets.SUITE[3:]).items() if data.ordered}
    cases = list(product(sets, (2, None)))
    with ProcessPoolExecutor(initializer=keep_to_one_thread) as pool:
        results = pool.map(on_recordings, [sets[name] for name, _ in cases], [bits for _, bits in cases])
        header = [
            "Set",
            "Bits",
            "Reported interval",
            "Run length",
            "Reported: caught, delay",
            "Measured: caught, delay",
        ]
        table(header, ([name, bits or "raw", *row] for (name, bits), row in zip(cases, results, strict=True)))


if __name__ == "__main__":
    run(__doc__, grid, recordings)
