"""False alarms and drift.

What each kind of threshold really gives, on rows that nothing has learnt from.
"""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from functools import cache, partial
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import datasets
import numpy as np
from common import mixed_vine, run, save, table, timed

import vinefuse as vf
from tests.fusion.streams import recording
from vinefuse import plot
from vinefuse.fusion._statistic import pipeline_of
from vinefuse.scenarios import Scenario

BITS = {"1 bit": 1, "3 bits": 3, "raw": None}
LAG = 20


def has_data(arguments: Namespace) -> bool:
    if not arguments.data:
        print("Left out, since no folder of data was given.")
    return bool(arguments.data)


def measured(test: vf.FusionTest, decisions: np.ndarray) -> str:
    return f"{test.decide(decisions).mean():.3f} ({test.pf:.3f}{'' if test.method == 'validated' else ', model'})"


def unordered(arguments: Namespace) -> None:
    """The default test on the sets without a time order.

    Each entry is the false-alarm rate on the test rows, and in brackets the one that the test reports. "model" marks a
    test that has kept the model's own threshold. Sampling error is one standard error of the test rows, at each limit.
    """

    def rows():
        for name in datasets.UNORDERED:
            data = datasets.suite(arguments.data, name)
            quiet = data.rows.test[0]
            errors = ", ".join(f"{(pf * (1 - pf) / len(quiet)) ** 0.5:.3f}" for pf in (0.05, 0.01))
            for sent, bits in BITS.items():
                cells = []
                for model in ("vine", "auto"):
                    detector = vf.Detector.fit(*data.train, model=model, bits=bits, ordered=False)
                    cells += [measured(detector.test(pf), detector.quantize(quiet)) for pf in (0.05, 0.01)]
                yield [name, sent, *cells, errors]

    if has_data(arguments):
        table(["Set", "Sensors send", "vine, 0.05", "vine, 0.01", "auto, 0.05", "auto, 0.01", "Sampling error"], rows())


def many_sensors(arguments: Namespace) -> None:
    """Many sensors, learnt from 500 rows.

    One-bit sensors have noise from a random mixed vine of three trees, and a signal of 0.5. The limit is 0.05, and the
    rates are measured on 4,000 fresh rows.
    """

    def row(sensors, truncation):
        network = Scenario("noise", mixed_vine(sensors, depth=3), signal=0.5)
        train, fresh = [network.sample(500, k, rng=k) for k in (0, 1)], network.sample(4000, 0, rng=3)
        vine, auto = vf.Detector.fit(*train, truncation=truncation), vf.Detector.fit(*train, model="auto")
        tests = vine.test(0.05, method="exact"), vine.test(0.05), auto.test(0.05)
        return [sensors, *(measured(test, vine.quantize(fresh)) for test in tests)]

    table(
        ["Sensors", "vine, its own threshold", "vine, default", "auto"], (row(*case) for case in ((32, None), (100, 3)))
    )


def cost(arguments: Namespace) -> None:
    """The cost of the held-out scores.

    They are computed at their first use, after the fit of `model="vine"`. The times are in seconds, and the better of
    two runs.
    """

    def row(name, sent):
        data = datasets.suite(arguments.data, name)
        fits = [timed(partial(vf.Detector.fit, *data.train, bits=BITS[sent], ordered=False), 1) for _ in range(2)]
        times = ((fitting, timed(pipeline_of(detector).held_out, 1)[0]) for fitting, detector in fits)
        return [name, sent, *(f"{min(both):.2f}" for both in zip(*times, strict=True))]

    if has_data(arguments):
        table(
            ["Set", "Sensors send", "Fit", "Scores"], (row(name, sent) for name in datasets.UNORDERED for sent in BITS)
        )


@cache
def learnt(memory: float, bits: int | None, seed: int) -> vf.Detector:
    return vf.Detector.fit(*(recording(100_000, k, memory, seed) for k in (0, 1)), bits=bits, families=["gaussian"])


@cache
def fresh(memory: float, hypothesis: int) -> np.ndarray:
    return recording(1_000_000, hypothesis, memory, seed=99)


def spread(values, digits: int) -> str:
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def serial(arguments: Namespace) -> None:
    """Windows under serial dependence.

    Three AR(1) sensors have a correlation of 0.4 and a signal of 0.7. The limit is 0.01 for a window of 20. Each range
    is over three training sets of 100,000 rows a hypothesis, and is measured on 50,000 fresh windows.
    """

    def row(memory, bits):
        rates = []
        for detector in (learnt(memory, bits, seed) for seed in range(1 if arguments.quick else 3)):
            tests = [detector.test(0.01, 20, method=method, draws=20_000) for method in ("exact", None)]
            sums = [detector.llr(detector.quantize(fresh(memory, k))).reshape(-1, 20).sum(axis=1) for k in (0, 1)]
            rates.append([(x > test.threshold).mean() for test in tests for x in sums])
        return [memory, bits or "raw", *(spread(column, 3) for column in np.transpose(rates))]

    header = ["Autocorrelation", "Bits", "The model's threshold: P_F", "P_D", "The default: P_F", "P_D"]
    table(header, (row(memory, bits) for memory in (0.0, 0.5, 0.8, 0.95) for bits in (1, None)))


def window_delay(changed: np.ndarray, window: int, threshold: float, every: int) -> float:
    """The mean rows from the change to an alarm, for a window that is tested at every so many rows."""
    totals = changed.cumsum(axis=1)
    fired = (totals[:, window:] - totals[:, :-window]).round(9)[:, 100 - window :] > threshold
    fired &= (np.arange(fired.shape[1]) + np.arange(len(fired))[:, None]) % every == 0
    return float(np.where(fired.any(axis=1), fired.argmax(axis=1) + 1, fired.shape[1]).mean())


def sliding_delay(scores: np.ndarray, changed: np.ndarray, run_length: float, window: int) -> float:
    """Of a sliding window that starts again after an alarm, at the lowest threshold that reaches the run length."""
    sums = np.convolve(scores, np.ones(window), "valid").round(9)

    def alarms(threshold):
        count, free = 0, 0
        for row in np.flatnonzero(sums > threshold).tolist():
            count, free = (count + 1, row + window) if row >= free else (count, free)
        return count

    low, high = np.quantile(sums, [0.9, 1])
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if alarms(middle) > len(scores) / run_length else (low, middle)
    return window_delay(changed, window, high, every=1)


def fixed_delay(scores: np.ndarray, changed: np.ndarray, run_length: float, window: int) -> float:
    """Of consecutive windows, where the change comes at any place in its window."""
    sums = scores[: len(scores) // window * window].reshape(-1, window).sum(axis=1).round(9)
    threshold = np.quantile(sums, 1 - window / run_length, method="higher")
    return window_delay(changed, window, threshold, every=window)


def monitor(arguments: Namespace) -> None:
    """The monitor.

    The same sensors, with a run length of 500 asked. It is measured on 1,000,000 fresh rows, for each of the three
    training sets. For the first of them, the delay is measured on 2,000 changes that follow 100 quiet rows. The rivals
    are the best fixed window and the best sliding window of 1 to 96 rows, whose length stands in brackets. Their
    thresholds are set on the fresh rows, to the monitor's own run length.
    """

    def row(memory, bits):
        lengths = []
        for seed in reversed(range(1 if arguments.quick else 3)):
            detector = learnt(memory, bits, seed)
            watch, (quiet, event) = detector.monitor(500), (detector.quantize(fresh(memory, k)) for k in (0, 1))
            lengths.append(len(quiet) / len(watch.alarms(quiet)))
        runs = np.hstack([quiet[:200_000].reshape(2000, 100, 3), event.reshape(2000, 500, 3)])
        delay = np.mean([(alarms := watch.alarms(x))[alarms >= 100][0] - 99 for x in runs])
        scores = detector.llr(quiet), detector.llr(runs)
        sizes = 1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96
        best = (min((rival(*scores, lengths[-1], n), n) for n in sizes) for rival in (fixed_delay, sliding_delay))
        delays = f"{watch.delay:.1f}", f"{delay:.1f}", *(f"{rows:.1f} ({n})" for rows, n in best)
        return [memory, bits or "raw", spread(lengths, 0), *delays]

    header = ["Autocorrelation", "Bits", "Run length", "Reported delay", "Delay", "Fixed window", "Sliding window"]
    table(header, (row(memory, bits) for memory in (0.0, 0.8) for bits in (1, None)))


def sequential(arguments: Namespace) -> None:
    """The sequential test.

    The same sensors, with P_F = 0.01 and P_D = 0.95 asked, on 2,000 fresh runs of 500 rows under each hypothesis.
    The rival is the shortest fixed window that reaches both rates on those same runs.
    """

    def row(memory, bits):
        detector = learnt(memory, bits, 0)
        runs = [detector.quantize(fresh(memory, k)).reshape(2000, -1, 3) for k in (0, 1)]
        results = [detector.sequential(pf=0.01, pd=0.95).decide(x) for x in runs]
        quiet, event = (detector.llr(x).cumsum(axis=1) for x in runs)
        fixed = np.argmax((event > np.quantile(quiet, 0.99, axis=0)).mean(axis=0) >= 0.95) + 1
        rates, rows = ([f"{(r.verdict == 1).mean():.3f}" for r in results], [f"{r.rows.mean():.1f}" for r in results])
        return [memory, bits or "raw", *rates, *rows, fixed]

    header = ["Autocorrelation", "Bits", "P_F", "P_D", "Mean rows under H0", "Under H1", "The fixed window's rows"]
    table(header, (row(memory, bits) for memory in (0.0, 0.8) for bits in (1, None)))


def drift(arguments: Namespace) -> None:
    """A threshold that follows drift.

    The test rows of each set in time order, with the limit 0.05 and `model="auto"`. The live test learns 20 rows
    late which rows were quiet. Each entry is P_F, then P_D.
    """

    def row(name, bits):
        data = datasets.suite(arguments.data, name)
        columns = np.loadtxt(arguments.data / "suite" / f"{name}.csv", delimiter=",", skiprows=1)
        readings, events = columns[columns[:, -1] == 1, :-3], columns[columns[:, -1] == 1, -2] == 1
        detector = vf.Detector.fit(*data.train, model="auto", bits=bits)
        test, decisions = detector.test(0.05), detector.quantize(readings)
        fixed, live, answers = test.decide(decisions), test.start(), []
        live._cache.remember(decisions, detector.llr(decisions))  # the same scores as row by row, and far sooner
        for now, sent in enumerate(decisions):
            answers.append(live.decide(sent))
            if now >= LAG and not events[now - LAG]:
                live.confirm(decisions[now - LAG], answers[now - LAG])
        return [f"{x[~events].mean():.3f}, {x[events].mean():.3f}" for x in (fixed, np.array(answers))]

    if has_data(arguments):
        names = [name for name in datasets.SUITE if name not in datasets.UNORDERED]
        header = ["Set", *(f"{sent}: {kind}" for sent in ("1 bit", "2 bits", "Raw") for kind in ("fixed", "live"))]
        table(header, ([name, *row(name, 1), *row(name, 2), *row(name, None)] for name in names))


def calibration(arguments: Namespace) -> None:
    """Calibration under a wrong model.

    The rule of Chair and Varshney meets five sensors with Clayton noise. The limit is 0.05 at a confidence of 0.95.
    Each entry is the share of 100 repetitions that exceed the limit, and in brackets their mean P_F.
    """
    network = Scenario("noise", vf.StandardCopula("clayton", 5, theta=3), signal=[1.2, 1, 0.8, 0.6, 0.4])
    quiet = network.sample(100_000, 0, rng=0)

    def row(bits, window):
        rates = []
        for rng in map(np.random.default_rng, range(1, 21 if arguments.quick else 101)):
            detector = vf.Detector.fit(*(network.sample(500, k, rng) for k in (0, 1)), model="independent", bits=bits)
            sums = detector.llr(detector.quantize(quiet)).reshape(-1, window).sum(axis=1)
            ways = {"method": "exact"}, {}, {"calibration": network.sample(500 * window, 0, rng)}
            rates.append([(sums > detector.test(0.05, window, draws=2000, **way).threshold).mean() for way in ways])
        return [bits or "raw", window, *(f"{(x > 0.05).mean():.0%} ({x.mean():.3f})" for x in np.transpose(rates))]

    header = ["Bits", "Window", "The model's threshold", "The default, from 500 rows", "Calibrated on 500 windows"]
    table(header, (row(*case) for case in ((1, 1), (1, 5), (None, 1))))


def one_row(arguments: Namespace) -> None:
    """One row at a time.

    The time in microseconds for a row of three one-bit sensors.
    """
    detector = learnt(0.0, 1, 0)
    rows, test = list(detector.quantize(recording(5000))), detector.test(0.05)
    calls = {"LiveMonitor.update": detector.monitor(500).start().update, "LiveTest.decide": test.start().decide}
    calls["FusionTest.decide"] = test.decide
    table(list(calls), [[f"{timed(lambda f=f: list(map(f, rows)))[0] * 1e6 / len(rows):.1f}" for f in calls.values()]])


def picture(arguments: Namespace) -> None:
    """A monitor at work.

    Three simulated sensors send two bits each, and `model="auto"` has learnt from their recordings. The run length is
    1,000 rows, and the events are shaded.
    """
    detector = vf.Detector.fit(recording(20_000, 0, 0.5), recording(3000, 1, 0.5, shift=1), model="auto", bits=2)
    events = np.arange(1500) % 500 >= 440
    decisions = detector.quantize(recording(1500, 0, 0.5, seed=1) + events[:, None])
    save(
        plot.monitor(detector.monitor(1000), decisions, events=events).figure, arguments, "monitor", "A monitor's level"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # what the tests warn of shows in the figures
    run(__doc__, unordered, many_sensors, cost, serial, monitor, sequential, drift, calibration, one_row, picture)
