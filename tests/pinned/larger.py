"""Models with more sensors, rows and memory than those of `tests.samples`, for the paths that only such models take."""

import warnings

import numpy as np
from scipy import stats

import vinefuse as vf
from tests.pinned.readings import quiet
from tests.pinned.results import timed

GAUSSIAN = {"families": ["gaussian"]}


def short(x):
    """Readings with few digits, so that their files are small."""
    return np.round(x * 2**16) / 2**16


def of_novelty():
    x = short(quiet(700, 7, seed=10))
    x[:, 1] += np.linspace(-4, 4, len(x))  # drifts
    x[:, 2] = 0.5
    names = list("abcdefg")
    novelty = vf.NoveltyDetector.fit(timed(x, names), truncation=1, **GAUSSIAN)
    steady = vf.NoveltyDetector.fit(short(quiet(1200, 6, seed=11)), model="vine", memory=16, truncation=1, **GAUSSIAN)
    alone = vf.NoveltyDetector.fit(short(quiet(400, 3, seed=12, autocorrelation=0)), memory=0, **GAUSSIAN)
    wide = vf.NoveltyDetector.fit(short(quiet(300, 8, seed=21)), model="vine", memory=4, truncation=1, **GAUSSIAN)
    return {
        "monitor-novelty": novelty.monitor(300),
        "monitor-novelty-vine": steady.monitor(100),
        "test-novelty-vine": steady.test(0.05, 3),
        "monitor-novelty-no-memory": alone.monitor(1000),
        "test-novelty-wide": wide.test(0.05, 2),
    }


def of_memory():
    labels = np.arange(600) % 100 >= 70
    x = short(quiet(600, 12, seed=13) + 2.5 * labels[:, None] * (np.arange(12) % 2))
    return {"monitor-memory": vf.Detector.from_labels(x, labels, model="auto", bits=None, memory=16).monitor(100)}


def of_dependent_rows():
    h0 = short(quiet(1500, 6, seed=14))
    h0[np.random.RandomState(0).rand(*h0.shape) < 0.02] = np.nan
    h1 = short(quiet(600, 6, seed=15) + 1.2)
    margins = stats.norm(0), stats.norm(1.2)
    detector = vf.Detector.fit(h0, h1, model="independent", bits=None, margins=margins)
    brief = vf.Detector.fit(np.split(h0[:600], 100), h1[:100], model="independent", bits=None, margins=margins)
    return {
        "test-dependent": detector.test(0.05, 4),
        "test-dependent-rare": detector.test(0.001, 4),
        "test-short-recordings": brief.test(0.05, 6),
        "test-calibrated-dependent": brief.test(0.05, 2, calibration=short(quiet(1200, 6, seed=16)), draws=500),
        "monitor-dependent": detector.monitor(60),
        "monitor-dependent-rare": detector.monitor(5000),
        "monitor-short-recordings": brief.monitor(100),
        "sequential-dependent": detector.sequential(0.05, 0.9),
    }


def of_a_slow_background():
    """It cancels while both sensors report, and returns when one is lost. So losses call for stricter bounds."""

    def readings(rows, seed):
        background = quiet(rows, 1, seed, autocorrelation=0.9)
        return short(0.9 * background + 0.44 * quiet(rows, 2, seed + 1, autocorrelation=0))

    options = {"model": "gaussian", "bits": None, "margins": (stats.norm(0), [stats.norm(1), stats.norm(0)])}
    h0 = readings(3000, seed=22)
    h0[100:2900:200, 0] = np.nan
    h0[1010:1025, 1] = np.nan
    h1 = readings(600, seed=24) + np.array([1, 0])
    detector = vf.Detector.fit(h0, h1, **options)
    brief = vf.Detector.fit(np.split(readings(2400, seed=26), 80), h1[:100], **options)
    few = vf.Detector.fit(np.split(readings(150, seed=28), 25), h1[:100], **options)
    return {
        "monitor-background": detector.monitor(100),
        "monitor-background-short-recordings": brief.monitor(200),
        "sequential-background": detector.sequential(0.05, 0.9),
        "test-background": detector.test(0.05, 3),
        "test-background-few-windows": few.test(0.1, 6, method="validated"),
        "test-background-calibrated": few.test(0.02, 1, calibration=readings(2000, seed=30), draws=500),
    }


def of_independent_rows():
    h0 = short(quiet(1000, 3, seed=17, autocorrelation=0))
    h1 = short(quiet(300, 3, seed=18, autocorrelation=0) + 1.0)
    detector = vf.Detector.fit(h0, h1, model="gaussian", bits=None, margins=(stats.norm(0), stats.norm(1)))
    known = vf.Detector.from_models(*detector.copulas, stats.norm(0), stats.norm(1), bits=None)
    return {
        "test-independent": detector.test(0.002, 2, method="validated"),
        "test-known": known.test(0.005, 2, draws=20_000),
        "test-known-lenient": known.test(0.05, 1, draws=8000),
        "detector-certain": vf.Detector.from_models(*known.copulas, stats.uniform(-3, 6), stats.norm(1), bits=None),
        "monitor-independent": detector.monitor(1000),
        "monitor-known": known.monitor(500, draws=2000),
        "sequential-independent": detector.sequential(0.01, 0.9),
    }


def of_channels():
    h0 = quiet(200, 7, seed=19, autocorrelation=0)
    h1 = quiet(200, 7, seed=20, autocorrelation=0) + 1.0
    detector = vf.Detector.fit(h0, h1, model="empirical", bits=2)
    bits = vf.Detector.fit(h0[:, :3], h1[:, :3], model="independent")
    return {
        "detector-channel-mixtures": detector.through(vf.Channel.flipping(0.05, bits=2)),
        "detector-channel-fading": bits.through(vf.Channel.rayleigh(25, known_gains=False)),
    }


def larger_models():
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # many rates are extrapolated, by design
        groups = of_novelty, of_memory, of_dependent_rows, of_a_slow_background, of_independent_rows, of_channels
        return {name: model for group in groups for name, model in group().items()}
