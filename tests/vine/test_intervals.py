from itertools import product

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats

import vinefuse as vf
from tests.models import PAIRS, random_vine

SIMPLE = [copula for copula in PAIRS if copula.family in ("gaussian", "clayton", "frank")]
FAMILIES = ["independence", "gaussian", "clayton", "frank"]


def counted(u, columns, mean=3):
    """With these columns seen only as Poisson counts."""
    margin, low, high = stats.poisson(mean), u.copy(), u.copy()
    x = margin.ppf(u[:, columns])
    low[:, columns], high[:, columns] = margin.cdf(x - 1), margin.cdf(x)
    return vf.Intervals(low, high)


@pytest.mark.parametrize("seed", range(3))
def test_the_probabilities_of_all_cells_sum_to_one(seed):
    cuts, cells = np.array([0, 1e-9, 0.3, 0.31, 1]), np.array(list(product(range(4), repeat=4)))
    u = vf.Intervals(cuts[cells], cuts[cells + 1])
    assert random_vine(4, seed, pairs=SIMPLE).pdf(u) @ (u.high - u.low).prod(axis=1) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("columns", [[0, 1, 2, 3, 4], [1, 3]])
def test_the_likelihood_is_the_peers(columns):
    vine = random_vine(5, 1, pairs=SIMPLE)
    u, peer = counted(vine.sample(200, rng=0), columns, mean=1), pv.Vinecop.from_json(vine.to_vinecopulib())
    peer.var_types = ["d" if j in columns else "c" for j in range(5)]
    differences = vine.logpdf(u) - np.log(peer.pdf(np.hstack([u.high, u.low])))
    assert np.quantile(np.abs(differences), 0.8) < 1e-7  # the peer takes a narrow interval as a point


def test_narrow_intervals_are_points():
    vine = random_vine(5, 2, pairs=SIMPLE)
    u = vine.sample(300, rng=0)
    assert vine.logpdf(vf.Intervals(u * (1 - 1e-13), u)) == pytest.approx(vine.logpdf(u), abs=1e-7)
    assert np.array_equal(vine.logpdf(vf.Intervals(u, u)), vine.logpdf(u))
    assert vine.rosenblatt(vf.Intervals(u, u)) == pytest.approx(vine.rosenblatt(u), abs=1e-12)


def test_a_missing_last_variable_leaves_the_density_of_the_others():
    pairs = {(0, 1): SIMPLE[1], (1, 2): SIMPLE[0], (0, 2): SIMPLE[2]}
    vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), pairs)
    u = vine.sample(50, rng=0)
    lost = vf.Intervals(u * [1, 1, 0], np.maximum(u, [0, 0, 1]))
    assert vine.logpdf(lost) == pytest.approx(SIMPLE[1].logpdf(u[:, :2]), abs=1e-12)


def test_the_transform_gives_independent_uniforms():
    vine = vf.Vine(vf.Structure.cvine([1, 0, 2]), {(1, 0): SIMPLE[1], (1, 2): SIMPLE[0], (0, 2): SIMPLE[-1]})
    u = counted(vine.sample(5000, rng=0), [0, 2])
    w = vine.rosenblatt(u)
    assert stats.chisquare(np.histogramdd(w, 4, [(0, 1)] * 3)[0].ravel()).pvalue > 0.001
    assert np.array_equal(w, vine.rosenblatt(u, workers=1)) and not np.array_equal(w, vine.rosenblatt(u, rng=1))


def test_columns_are_matched_by_name():
    x = pd.DataFrame(random_vine(3, 0, pairs=SIMPLE).sample(200, rng=0), columns=list("abc")).round(1)
    vine = vf.Vine.fit(vf.pseudo_intervals(x), FAMILIES)
    assert vine.names == ("a", "b", "c")
    assert vine.loglik(vf.pseudo_intervals(x[["c", "a", "b"]])) == vine.loglik(vf.pseudo_intervals(x)) > 10


def test_a_fit_recovers_a_vine_from_counts_and_gaps():
    pairs = {(0, 1): SIMPLE[1], (1, 2): vf.PairCopula("gaussian", [0.7]), (0, 2): vf.PairCopula("frank", [-3.0])}
    truth = vf.Vine(vf.Structure.dvine([0, 1, 2]), pairs)
    x = truth.sample(4000, rng=0)
    x[:, 0], x[::3, 2] = stats.poisson(2).ppf(x[:, 0]), np.nan
    fitted = vf.Vine.fit(vf.pseudo_intervals(x), FAMILIES)
    assert [(edge.conditioned, edge.copula.family) for edge in fitted.edges] == [
        (edge.conditioned, edge.copula.family) for edge in truth.edges
    ]
    assert [e.copula.tau for e in fitted.edges] == pytest.approx([e.copula.tau for e in truth.edges], abs=0.03)


@pytest.mark.parametrize("intervals", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {"families": FAMILIES, "criterion": "bic"},
        {"families": FAMILIES, "tree_criterion": "rho", "method": "itau", "independence_level": 0.05},
        {"families": FAMILIES[:2], "criterion": "mbicv", "truncation": "auto"},
    ],
)
def test_whole_weights_equal_repeated_rows(settings, intervals):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(120, 5)) + rng.normal(size=(120, 1)), rng.integers(0, 6, 120)
    u = vf.pseudo_intervals(np.where(rng.random(x.shape) < 0.1, np.nan, x.round())) if intervals else vf.pseudo_obs(x)
    repeated = u[np.repeat(np.arange(120), weights)]
    ours, expected = vf.Vine.fit(u, weights=weights, **settings), vf.Vine.fit(repeated, **settings)
    assert ours.structure == expected.structure
    for edge, other in zip(ours.edges, expected.edges, strict=True):
        assert edge.copula.family == other.copula.family
        assert edge.copula.parameters == pytest.approx(other.copula.parameters, rel=1e-6)
    for criterion in ("loglik", "aic", "bic", "mbicv"):
        assert getattr(ours, criterion)(u, weights) == pytest.approx(getattr(ours, criterion)(repeated), rel=1e-12)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_an_estimate_does_not_depend_on_the_unit_of_its_weights(scale):
    u, weights = SIMPLE[1].sample(300, rng=0), np.random.default_rng(1).random(300)
    estimates = [vf.PairCopula.fit(u, ["clayton"], weights=w).parameters for w in (weights, scale * weights)]
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-6)


def test_weights_that_sum_to_one_are_questioned():
    with pytest.warns(UserWarning, match="weights sum to 1"):
        vf.Vine.fit(SIMPLE[1].sample(300, rng=0), FAMILIES, weights=np.full(300, 1 / 300))


@pytest.mark.parametrize("family", ["gaussian", "frank"])
def test_bic_counts_the_weights_as_rows(family):
    """The gain of the dependent copula lies between the costs of a parameter for 20 rows and for 2,000."""
    samples, weights = np.random.default_rng(0).random((200, 20, 2)), np.full(20, 100)
    u = next(u for u in samples if 1.6 < 100 * vf.PairCopula.fit(u, [family]).loglik(u) < 3.7)
    for model in (vf.PairCopula, vf.Vine):
        counts = [model.fit(u, ["independence", family], name, weights=weights).n_parameters for name in ("aic", "bic")]
        assert counts == [1, 0]
