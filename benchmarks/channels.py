"""Fusion over fading links."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from common import run, save, table, timed
from scipy import stats
from sklearn.metrics import roc_auc_score, roc_curve

import vinefuse as vf
from vinefuse.scenarios import Scenario

PF = 0.01


def _detected(quiet: np.ndarray, changed: np.ndarray) -> float:
    """At the measured false-alarm rate, which a rule with ties reaches by deciding at random."""
    pf, pd, _ = roc_curve(np.repeat([0, 1], [len(quiet), len(changed)]), np.append(quiet, changed))
    return float(np.interp(PF, pf, pd))


def _rules(shifts: np.ndarray, snr_db: float, rows: int) -> dict[str, float]:
    rng, variance, channel = np.random.default_rng(0), 10 ** (-snr_db / 10), vf.Channel.rayleigh(snr_db)
    copulas = [vf.StandardCopula("gaussian", 8, correlation=rho + (1 - rho) * np.eye(8)) for rho in (0.5, 0.0)]
    ours, naive = (vf.Detector.from_models(x, x, stats.norm(), list(map(stats.norm, shifts)), 0.05) for x in copulas)
    sent = np.array([ours.quantize(stats.norm.ppf(copulas[0].sample(rows, rng)) + k * shifts) for k in (0, 1)])
    gains = rng.rayleigh(0.5**0.5, sent.shape)
    signals = gains * (2 * sent - 1) + rng.normal(0, variance**0.5, sent.shape)
    ratios = 2 * gains * signals / variance
    scores = {
        "vinefuse": ours.through(channel).llr(ratios),
        "Independent ratio": naive.through(channel).llr(ratios),
        "Chair-Varshney": naive.llr(1 * (signals > 0)),
        "Maximal ratio": ratios.sum(axis=2),
        "Equal gain": signals.sum(axis=2),
    }
    return {name: _detected(*x) for name, x in scores.items()}


def fading(arguments: argparse.Namespace) -> None:
    """Dependent sensors over fading links.

    Eight sensors share a normal noise with a correlation of 0.5, and each fires on 5% of the quiet rows. An event
    raises all by 1.5 spreads, or four by 2 and the others by 0.5. The links have Rayleigh fading with known gains. The
    cells are detection rates at a measured false-alarm rate of 0.01, on 200,000 instants of each hypothesis. All rules
    know the sensors' own rates. Chair-Varshney takes the signs of what is received for the decisions.
    """
    cases, levels = {"Equal signals": np.full(8, 1.5), "Unequal signals": np.repeat([2.0, 0.5], 4)}, range(-5, 25, 5)
    figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for (title, shifts), ax in zip(cases.items(), axes, strict=True):
        found = {x: _rules(shifts, x, 20_000 if arguments.quick else 200_000) for x in levels}
        rows = ([f"{x} dB", *(f"{pd:.3f}" for pd in row.values())] for x, row in found.items())
        table([title, *found[0]], rows)
        for name, marker in zip(found[0], "os^vD", strict=True):
            ax.plot(levels, [row[name] for row in found.values()], marker=marker, markersize=4, label=name)
        ax.set(title=title, xlabel="Signal-to-noise ratio (dB)")
    axes[0].set(ylabel="Detection rate at a false-alarm rate of 0.01", ylim=(0, None))
    axes[1].legend()
    save(figure, arguments, "channels", "Detection against the signal-to-noise ratio, for five fusion rules")


def textbook(arguments: argparse.Namespace) -> None:
    """Independent sensors.

    Eight sensors with local rates of 0.05 and 0.5, and Rayleigh fading with known gains. The reference is another
    program's simulation of the best rule, at a false-alarm rate of 0.01.
    """
    copula = vf.StandardCopula("gaussian", 8, correlation=np.eye(8))
    detector = vf.Detector.from_models(copula, copula, stats.norm(), stats.norm(stats.norm.isf(0.05)), 0.05)

    def row(snr_db: int, reference: float) -> list[Any]:
        curve = detector.through(vf.Channel.rayleigh(snr_db)).roc(draws=1_000_000)
        return [snr_db, f"{np.interp(PF, curve.pf, curve.pd):.3f}", reference]

    table(["SNR (dB)", "vinefuse", "Reference"], map(row, (0, 5, 10), (0.455, 0.699, 0.818)))


def mixtures(arguments: argparse.Namespace) -> None:
    """The error beyond a table.

    Fourteen sensors with Clayton noise (theta = 1) have too many patterns for a detector's own table, but `rule` still
    sums over all of them. The error is that of `llr` against this sum, on 4,000 rows of each hypothesis.
    """
    network = Scenario("noise", vf.StandardCopula("clayton", 14, theta=1.0), signal=np.linspace(0.2, 1.5, 14))
    samples, labels = [network.sample(4000, k, rng=k) for k in (0, 1)], np.repeat([0, 1], 4000)
    fresh = np.vstack([network.sample(4000, k, rng=2 + k) for k in (0, 1)])

    def rows() -> Iterator[list[Any]]:
        for model in ("clayton", "auto"):
            detector = vf.Detector.fit(*samples, model=model)
            for p in (0.01, 0.05, 0.2):
                heard = detector.through(channel := vf.Channel.flipping(p))
                received = channel.transmit(detector.quantize(fresh), rng=0)
                ours, exact = heard.llr(received), heard.rule.llr(received)
                areas = (f"{roc_auc_score(labels, x):.4f}" for x in (ours, exact))
                yield [model, p, f"{np.std(ours - exact):.3f}", f"{exact.std():.2f}", *areas]

    table(["Model", "Flipped", "Spread of the error", "Spread of the ratio", "AUC", "AUC of the sum"], rows())


def learnt(arguments: argparse.Namespace) -> None:
    """Learnt detectors.

    Sensors with Clayton noise, 3,000 training rows of each hypothesis, and Rayleigh fading at 5 dB. The default test
    for 0.05 is measured on 20,000 fresh rows, beside the same test on the signs by the detector without a channel.
    """

    def row(sensors: int, model: str) -> list[Any]:
        network = Scenario(
            "noise", vf.StandardCopula("clayton", sensors, theta=1.0), signal=np.linspace(0.2, 1.5, sensors)
        )
        detector = vf.Detector.fit(*(network.sample(3000, k, rng=k) for k in (0, 1)), model=model, truncation=3)
        seconds, heard = timed(lambda: detector.through(vf.Channel.rayleigh(5)), 1)
        quiet, changed = (
            heard.channel.transmit(heard.quantize(network.sample(20_000, k, rng=2 + k)), k) for k in (0, 1)
        )
        test, blind = heard.test(0.05), detector.test(0.05).decide(1 * (quiet[:2000] > 0)).mean()
        rates = (f"{x:.3f}" for x in (test.decide(quiet).mean(), test.decide(changed).mean(), blind))
        return [
            sensors,
            model,
            *rates,
            f"{seconds:.1f}",
            f"{round(len(quiet) / timed(lambda: heard.llr(quiet), 2)[0], -3):,.0f}",
        ]

    header = ["Sensors", "Model", "False alarms", "Detected", "False alarms without", "through (s)", "Rows a second"]
    table(header, (row(sensors, model) for sensors in (10, 32) for model in ("vine", "auto")))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # of tests that fall short of their limit
    run(__doc__, fading, textbook, mixtures, learnt)
