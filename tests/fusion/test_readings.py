"""Training readings that are tied, lost or repeated."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import vinefuse as vf

GAUSSIAN = {"families": ["gaussian"]}
OLD_ROWS_AND_SCORES = [
    [0.0, -0.0, np.nan, -0.3809798034946761],
    [1.2382699209864876, 0.0, 0.06912420360138105, 0.7342087093739371],
    [0.0, 2.0, 0.005212596161309535, 0.5703049602545334],
    [0.5598683612057406, 1.0, 1.1142667639590362, -0.11927934277199892],
    [1.2303625758189252, 0.0, np.nan, 0.558929521405525],
]


def draw(rows, hypothesis, seed=0, rho=0.5):
    rng = np.random.default_rng([seed, hypothesis])
    return rho**0.5 * rng.normal(size=(rows, 1)) + (1 - rho) ** 0.5 * rng.normal(size=(rows, 3)) + 0.9 * hypothesis


def auc(detector, widen):
    h0, h1 = (detector.llr(detector.quantize(widen(draw(3000, k, seed=1)))) for k in (0, 1))
    return stats.mannwhitneyu(h1, h0).statistic / 3000**2


@pytest.mark.parametrize(
    ("model", "bits"),
    [(model, 1) for model in ("vine", "independent", "empirical", "vine-subsets", "gaussian")]
    + [(model, None) for model in ("vine", "independent", "gaussian")],
)
def test_lost_training_readings_change_little(model, bits):
    complete = [draw(3000, k) for k in (0, 1)]
    holed = [np.where(np.random.default_rng(5).random(x.shape) < 0.3, np.nan, x) for x in complete]
    first, second = (vf.Detector.fit(*pair, model=model, bits=bits, **GAUSSIAN) for pair in (complete, holed))
    rows = first.quantize(draw(300, 1, seed=1))
    assert np.abs(first.llr(rows) - second.llr(rows)).mean() < 0.13


@pytest.mark.parametrize("model", ["vine", "gaussian"])
def test_atoms_keep_the_correlation(model):
    detector = vf.Detector.fit(
        *((draw(4000, k, rho=0.7)[:, :2] - 0.84).clip(0) for k in (0, 1)), model=model, **GAUSSIAN
    )
    copula = detector.copulas[0]
    rho = copula.edges[0].copula.parameters[0] if model == "vine" else copula.correlation[0, 1]
    assert rho == pytest.approx(0.7, abs=0.04)


def test_without_ties_the_vine_is_that_of_the_ranks():
    h0, h1 = draw(300, 0), draw(300, 1)
    assert vf.Detector.fit(h0, h1, model="vine", **GAUSSIAN).copulas[0] == vf.Vine.fit(vf.pseudo_obs(h0), **GAUSSIAN)


def test_an_old_file_with_atoms_keeps_its_values():
    table, detector = np.array(OLD_ROWS_AND_SCORES), vf.load(Path(__file__).parents[1] / "saved/atoms-version1.json")
    np.testing.assert_allclose(detector.llr(table[:, :3]), table[:, 3], rtol=1e-8)


@pytest.mark.parametrize("noise", [0, 1e-3, 0.03, 0.1])
@pytest.mark.parametrize(("model", "bits"), [("vine", None), ("gaussian", None), ("vine", 1)])
def test_a_near_copy_does_not_hurt(noise, model, bits):
    def twice(x):
        return np.column_stack([np.exp(-x[:, 0] - noise * np.random.default_rng(7).normal(size=len(x))), x[:, :2]])

    plain, doubled = (
        auc(vf.Detector.fit(*(widen(draw(600, k)) for k in (0, 1)), model=model, bits=bits, **GAUSSIAN), widen)
        for widen in (lambda x: x[:, :2], twice)
    )
    assert doubled > plain - 0.006


def test_a_copy_stands_in_for_its_lost_original():
    h0, h1 = (np.column_stack([x, 5 - 2 * x[:, 0]]) for x in (draw(500, 0), draw(500, 1)))
    detector = vf.Detector.fit(h0, h1, model="vine", bits=None, **GAUSSIAN)
    assert detector.llr([np.nan, 0, 1, 3]) == pytest.approx(detector.llr([1, 0, 1, 3])) and "repeats" in repr(detector)


@pytest.mark.parametrize(
    ("fault", "best"),
    [(lambda e: e + 0.1, stats.norm.cdf(2**0.5)), (lambda e: 3 * e, 2 / np.pi * np.arctan(3))],
    ids=["offset", "noise"],
)
def test_a_disagreement_between_twins_stays_evidence(fault, best):
    """`best` is the AUC of the twins' difference, which holds all the evidence."""

    def rows(n, hypothesis, seed):
        rng = np.random.default_rng([seed, hypothesis])
        x, error = rng.normal(size=n), 0.05 * rng.normal(size=n)
        return np.column_stack([x, x + (fault(error) if hypothesis else error)])

    detector = vf.Detector.fit(rows(2000, 0, 0), rows(2000, 1, 0), model="vine", bits=None, **GAUSSIAN)
    h0, h1 = (rows(3000, k, 1) for k in (0, 1))
    found = stats.mannwhitneyu(detector.llr(h1), detector.llr(h0)).statistic / 3000**2
    assert found > best - 0.07 and "repeats" not in repr(detector)
