"""The detector beside its baselines, on the public data sets and on simulated networks. Test rows only score."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from functools import partial

import datasets
import matplotlib.pyplot as plt
import numpy as np
from common import mixed_vine, run, save, table, timed
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score, roc_curve

import vinefuse as vf
from vinefuse.scenarios import Scenario

RULES = {"vine": "vine", "Chair-Varshney": "independent", "counting": "empirical"}
QUANTIZERS = {
    "1 bit, local P_F 0.1": {},
    "1 bit, joint": {"thresholds": "joint"},
    "2 bits, quantiles": {"bits": 2},
    "2 bits, joint": {"bits": 2, "thresholds": "joint"},
    "3 bits, quantiles": {"bits": 3},
    "3 bits, joint": {"bits": 3, "thresholds": "joint"},
    "raw readings": {"bits": None},
}
PF = 0.05


def data_sets(arguments: Namespace) -> dict[str, datasets.Split]:
    if not arguments.data:
        print("Left out: give --data.")
        return {}
    return {"MAGIC": datasets.magic(arguments.data), "occupancy": datasets.occupancy(arguments.data)}


def stacked(pair):
    return np.vstack(pair), np.repeat([0, 1], [len(x) for x in pair])


def quality(labels, scores) -> np.ndarray:
    """The AUC, and P_D where the measured P_F is 0.05."""
    pf, pd, _ = roc_curve(labels, scores)
    return np.array([roc_auc_score(labels, scores), np.interp(PF, pf, pd)])


def compare(train, test, **options) -> dict[str, np.ndarray]:
    """Every rule on the same decisions."""
    (x, labels), results = stacked(test), {}
    for name, model in RULES.items():
        if model != "empirical" or options.get("bits", 1):
            detector = vf.Detector.fit(*train, model=model, **options)
            results[name] = quality(labels, detector.llr(detector.quantize(x)))
    known, truth = stacked(train)
    booster = HistGradientBoostingClassifier(random_state=0).fit(detector.quantize(known), truth)
    return results | {"boosting": quality(labels, booster.decision_function(detector.quantize(x)))}


def cells(results: dict[str, np.ndarray], names=(*RULES, "boosting")) -> list[str]:
    best = max(round(results[name][0], 3) for name in names if name in results and name != "true model")

    def cell(name):
        auc, pd = results[name]
        return f"{f'**{auc:.3f}**' if round(auc, 3) == best else f'{auc:.3f}'}, {pd:.3f}"

    return [cell(name) if name in results else "" for name in names]


def mean(runs: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.mean([results[name] for results in runs], axis=0) for name in runs[0]}


def all_data(arguments: Namespace) -> None:
    """All training rows: test AUC, and P_D at P_F = 0.05."""
    splits = data_sets(arguments)
    results = {
        (name, q): compare(*split, **options) for name, split in splits.items() for q, options in QUANTIZERS.items()
    }
    table(["Data", "Sensors send", *RULES, "boosting"], ([*key, *cells(row)] for key, row in results.items()))
    if splits:
        figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
        shown = [q for q in QUANTIZERS if "quantiles" not in q]
        for ax, name in zip(axes, splits, strict=True):
            for rule in (*RULES, "boosting"):
                ax.plot([results[name, q].get(rule, [np.nan])[0] for q in shown], "o-", label=rule)
            ax.set_xticks(range(len(shown)), [q.replace(", ", "\n").replace("raw ", "raw\n") for q in shown])
            ax.set(title=name, ylabel="Test AUC")
        axes[0].legend()
        save(figure, arguments, "bits")


def little_data(arguments: Namespace) -> None:
    """100 random training rows for each hypothesis: the mean of several draws."""

    def row(name, split, quantizer):
        generators = map(np.random.default_rng, range(2 if arguments.quick else 10))
        samples = ([rng.choice(x, 100, replace=False) for x in split.train] for rng in generators)
        return [
            name,
            quantizer,
            *cells(mean([compare(train, split.test, **QUANTIZERS[quantizer]) for train in samples])),
        ]

    chosen = ["1 bit, local P_F 0.1", "1 bit, joint", "2 bits, joint", "raw readings"]
    rows = (row(name, split, quantizer) for name, split in data_sets(arguments).items() for quantizer in chosen)
    table(["Data", "Sensors send", *RULES, "boosting"], rows)


def many_sensors(arguments: Namespace) -> None:
    """Noise from a random mixed vine, signal 0.5, one bit, 500 training rows: the mean of several networks."""

    def one(sensors, seed):
        network = Scenario("noise", mixed_vine(sensors, seed, depth=3), signal=0.5)
        train, test = ([network.sample(n, k, rng=[seed, n, k]) for k in (0, 1)] for n in (500, 2000))
        sides = vf.Detector.fit(*train, model="independent")
        truth = vf.Detector.from_models(
            *[network.copula] * 2,
            stats.norm(),
            stats.norm(0.5),
            thresholds=sides.thresholds,
            direction=sides.directions,
        )
        x, labels = stacked(test)
        return compare(train, test) | {"true model": quality(labels, truth.llr(truth.quantize(x)))}

    names, seeds = (*RULES, "boosting", "true model"), range(1 if arguments.quick else 3)
    table(["Sensors", *names], ([n, *cells(mean([one(n, seed) for seed in seeds]), names)] for n in (16, 32)))

    def cost(sensors, truncation):
        network = Scenario("noise", mixed_vine(sensors, depth=3), signal=0.5)
        fit = partial(
            vf.Detector.fit, network.sample(500, 0, rng=0), network.sample(500, 1, rng=1), truncation=truncation
        )
        seconds, detector = timed(fit)
        patterns = np.unique(detector.quantize(network.sample(1000, 1, rng=2)), axis=0)
        rate, start = len(patterns) / timed(partial(detector.llr, patterns), 1)[0], time.perf_counter()
        test = detector.test(PF)
        waited, fresh = time.perf_counter() - start, detector.quantize(network.sample(4000, 0, rng=3))
        calibrated = detector.test(PF, calibration=network.sample(1000, 0, rng=4), draws=100)
        times = f"{seconds:.1f}", f"{rate:.0f}", f"{waited:.0f}"
        measured = (f"{t.decide(fresh).mean():.3f}" for t in (test, calibrated))
        return [sensors, truncation or "all", *times, f"{test.pf:.3f} ± {test.pf_error:.3f}", *measured]

    header = ["Sensors", "Trees", "Fit (s)", "New patterns a second", "Threshold (s)"]
    table(
        [*header, "Model's P_F", "Measured P_F", "Calibrated on 1,000 rows"],
        (cost(*case) for case in ((32, None), (100, 3))),
    )


def calibration(arguments: Namespace) -> None:
    """A wrong model (Chair-Varshney on dependent noise), asked for P_F = 0.05 at confidence 0.95, 200 times."""
    network = Scenario("noise", vf.StandardCopula("clayton", 5, theta=3), signal=[1.2, 1, 0.8, 0.6, 0.4])
    fresh = network.sample(500_000, 0, rng=0)

    def row(bits, window):
        rates = []
        for seed in range(1, 21 if arguments.quick else 201):
            rng = np.random.default_rng(seed)
            h0, h1, held = (
                network.sample(500, 0, rng),
                network.sample(500, 1, rng),
                network.sample(500 * window, 0, rng),
            )
            detector = vf.Detector.fit(h0, h1, model="independent", bits=bits)
            sums = detector.llr(detector.quantize(fresh)).reshape(-1, window).sum(axis=1)
            tests = detector.test(PF, window, draws=5000), detector.test(PF, window, calibration=held, draws=100)
            rates.append([(sums > test.threshold).mean() for test in tests])
        return [bits or "raw", window, *(f"{(x > PF).mean():.1%} ({x.mean():.3f})" for x in np.transpose(rates))]

    header = ["Bits", "Window", "Model's threshold: violations (mean P_F)", "Calibrated on 500 windows"]
    table(header, (row(*case) for case in ((1, 1), (1, 5), (None, 1))))


def drift(arguments: Namespace) -> None:
    """Occupancy, P_F = 0.05 at confidence 0.95, with 300 calibration windows of 5 rows: 200 splits."""
    splits = data_sets(arguments)
    if not splits:
        return
    train, (later, _) = splits["occupancy"]
    size, fitting = 1500, len(train[0]) // 2
    earlier = train[0][fitting:]

    def shuffled(rng):
        return np.split(rng.permutation(later), [size])

    def in_order(rng):
        return np.split(np.roll(later, rng.integers(len(later)), axis=0), [size])

    def across_files(rng):
        start = rng.integers(len(earlier) - size)
        return earlier[start : start + size], later

    def cell(detector, split):
        rates = []
        for held, rest in (split(np.random.default_rng(seed)) for seed in range(20 if arguments.quick else 200)):
            with warnings.catch_warnings(action="ignore"):  # a test that never fires shows as a P_F of 0
                test = detector.test(PF, 5, calibration=held, draws=100)
            rates.append(test.decide(detector.quantize(rest[: len(rest) // 5 * 5])).mean())
        return f"{(np.array(rates) > PF).mean():.1%} ({np.mean(rates):.3f})"

    detectors = [vf.Detector.fit(train[0][:fitting], train[1], bits=bits) for bits in (2, None)]
    cases = {
        "test file, rows shuffled": shuffled,
        "test file, in time order": in_order,
        "training file, then test file": across_files,
    }
    header = ["Calibration and use", "2 bits: violations (mean P_F)", "Raw readings"]
    table(header, ([name, *(cell(detector, split) for detector in detectors)] for name, split in cases.items()))


if __name__ == "__main__":
    run(__doc__, all_data, little_data, many_sensors, calibration, drift)
