"""Distributions, mixtures and detectors on tied or repeated readings, for the storage tests."""

import numpy as np
from scipy import stats

import vinefuse as vf
from vinefuse.margins._known import KnownMargin, MixedMargin

GRID = (np.arange(1, 61).reshape(20, 3) * 0.6180339887) % 1
ROWS = np.column_stack([3 * GRID[:, 0], (4 * GRID[:, 1] - 1).clip(0), np.floor(5 * GRID[:, 2])])


def readings(rows, shift, seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, 3)) * 0.7 + rng.normal(size=(rows, 1)) * 0.7 + shift
    return np.column_stack([np.exp(z[:, 0]), z[:, 1].clip(0), stats.poisson(2).ppf(stats.norm.cdf(z[:, 2]))])


def density(model):
    return np.append(model.logpdf(ROWS), model.sample(3, rng=0))


def samples():
    h0, h1, options = readings(150, 0, 0), readings(150, 1, 1), {"families": ["gaussian"]}
    learnt = [vf.Distribution.fit(x, discrete=[2], **options) for x in (h0, h1)]
    mixed = MixedMargin("Mixture", (0.3, 0.7), (KnownMargin("norm", (0.0, 1.0)), KnownMargin("norm", (2.0, 0.5))))
    histogram = stats.rv_histogram(([1, 3, 2], [-1, 0.5, 2, 4]), density=False)
    known = vf.Distribution(learnt[0].copula, [mixed, histogram, stats.poisson(2)])
    repeated = [np.column_stack([x[:, :2], 2 * x[:, 0]]) for x in (h0, h1)]
    return {
        "distribution-known": (known, density),
        "mixture": (vf.Mixture(learnt, [0.6, 0.4]), density),
        "detector-ties-and-copy": (
            vf.Detector.fit(*repeated, model="vine", bits=None, **options),
            lambda model: model.llr(ROWS),
        ),
    }
