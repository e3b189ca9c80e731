"""The kinds of model that every format version has, for the storage tests."""

import numpy as np
from scipy import stats

import vinefuse as vf
from tests.models import random_vine
from vinefuse.scenarios import Scenario

NETWORK = Scenario("noise", vf.StandardCopula("gaussian", 3, correlation=0.5 + np.eye(3) / 2, names=["a", "b", "ç"]))


def models():
    h0, h1, held = (NETWORK.sample(100, k % 2, rng=k) for k in range(3))
    detector = vf.Detector.fit(h0, h1, bits=[1, 2, 1], direction=["above", "below", "above"])
    raw = vf.Detector.fit(h0, h1, bits=None, margins=(stats.t(9, scale=1.1), [stats.norm(1), None, stats.norm(1)]))
    held[3, 1] = np.nan
    return {
        "pair": vf.PairCopula("tawn", [0.3, 0.8, 2.5], 270),
        "vine": random_vine(5, 0, truncation=3),
        "standard": NETWORK.copula,
        "rule": detector.rule,
        "detector": detector,
        "detector-subsets": vf.Detector.fit(h0, h1, model="vine-subsets"),
        "detector-counts": vf.Detector.fit(h0, h1, bits=5, model="empirical"),
        "detector-boxes": vf.Detector.from_models(*[NETWORK.copula] * 2, stats.norm(), stats.norm(1), bits=5),
        "test-exact": detector.test(0.1, 2, method="exact", randomize=True),
        "test-infinite": vf.FusionRule([0.9, 0.1], [0, 1]).test(0.5, randomize=True),
        "test-gaussian": detector.rule.test(0.1, 2, method="gaussian"),
        "test-simulated": raw.test(0.1, 2, method="exact", draws=500),
        "test-calibrated": detector.test(0.1, 2, calibration=held),
    }


def behaviour(model):
    """Results on fixed inputs, some of them lost."""
    grid = (np.arange(1, 121).reshape(24, 5) * 0.6180339887) % 1
    if isinstance(model, vf.PairCopula | vf.Vine | vf.StandardCopula):
        return model.logpdf(grid[:, : getattr(model, "dim", 2)])
    statistic = getattr(model, "_statistic", model)
    x = np.where(grid > 0.93, np.nan, grid * 4 - 1.5)[:, : statistic.sensors]
    decisions = statistic.quantize(x) if isinstance(statistic, vf.Detector) else np.ceil(x / 3) + 0
    if statistic is model:
        return model.llr(decisions)
    return np.array([model.threshold, model.pf, model.pd, *model.decide(decisions, rng=0), *statistic.llr(decisions)])


def samples():
    return {name: (model, behaviour) for name, model in models().items()}
