import io
import warnings
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from scipy import stats

import vinefuse as vf
from tests.models import PAIRS, random_structure, random_vine
from vinefuse.pair.parametric import _fit

FAMILIES = ["independence", "gaussian", "clayton", "gumbel", "frank"]
SIMPLE = [copula for copula in PAIRS if copula.family in FAMILIES]


def factor_data(rows, dim, seed=0):
    rng = np.random.default_rng(seed)
    return vf.pseudo_obs(rng.normal(size=(rows, dim)) + rng.exponential(size=(rows, 2)) @ rng.normal(size=(2, dim)))


U = factor_data(400, 6)


def test_without_rotations():
    assert any(edge.copula.rotation for edge in vf.Vine.fit(U, FAMILIES).edges)
    assert not any(edge.copula.rotation for edge in vf.Vine.fit(U, FAMILIES, rotations=False).edges)
    negative = vf.PairCopula("clayton", [3.0], 90).sample(300, rng=0)
    assert 0 < vf.PairCopula.fit(negative, ["gumbel"], rotations=False).tau < 1e-4


@pytest.mark.parametrize("family", ["gaussian", "student", "clayton", "gumbel", "frank", "joe"])
@pytest.mark.parametrize("rho", [-0.97, -0.3, 0.1, 0.7])
def test_inversion_gives_the_samples_tau(family, rho):
    u = vf.PairCopula("student", [rho, 4]).sample(500, rng=0)
    fitted = vf.PairCopula.fit(u, [family], method="itau")
    assert fitted.tau == pytest.approx(stats.kendalltau(*u.T).statistic, abs=1e-11)
    if family == "student":
        rho, nu = fitted.parameters
        assert all(fitted.loglik(u) > vf.PairCopula(family, [rho, nu * f]).loglik(u) for f in (0.99, 1.01))


@pytest.mark.parametrize("families", [["gaussian"], ["frank"]])
def test_the_threshold_and_the_test_of_independence(families):
    u = vf.PairCopula("gaussian", [0.15]).sample(300, rng=1)
    tau, pvalue = stats.kendalltau(*u.T, method="asymptotic")
    for name, kept, dropped in (
        ("threshold", 0.999 * tau, 1.001 * tau),
        ("independence_level", 1.001 * pvalue, 0.999 * pvalue),
    ):
        for value, count in ((kept, 1), (dropped, 0)):
            assert vf.PairCopula.fit(u, families, **{name: value}).n_parameters == count
            assert vf.Vine.fit(u, families, **{name: value}).n_parameters == count


def test_the_test_of_independence_holds_its_level_on_ties():
    samples = np.random.default_rng(0).random((200, 200, 2)) < 0.3
    fits = [vf.PairCopula.fit(vf.pseudo_intervals(x), ["gaussian"], independence_level=0.1) for x in samples]
    assert 10 <= sum(fit.n_parameters for fit in fits) <= 32


@pytest.mark.parametrize(
    ("criterion", "measure"),
    [("rho", stats.spearmanr), (lambda x, y: np.mean((x < 0.2) & (y < 0.2)) + x @ y / 1e6,) * 2, (stats.pearsonr,) * 2],
)
def test_the_first_tree_maximises_the_tree_criterion(criterion, measure):
    u, graph = factor_data(60, 9), nx.Graph()
    for a, b in combinations(range(9), 2):
        value = measure(u[:, a], u[:, b])
        graph.add_edge(a, b, weight=abs(getattr(value, "statistic", value)))
    edges = vf.Vine.fit(u, ["frank"], tree_criterion=criterion, truncation=1).edges
    assert nx.utils.edges_equal([edge.conditioned for edge in edges], nx.maximum_spanning_tree(graph).edges)


def test_mbicv_is_the_peers_and_guides_the_choice():
    vine = vf.Vine.fit(U, FAMILIES, "mbicv")
    assert vine.mbicv(U) == pytest.approx(pv.Vinecop.from_json(vine.to_vinecopulib()).mbicv(U, 0.9), rel=1e-6)
    outcomes = set()
    for seed in range(12):
        u = vf.PairCopula("frank", [0.6]).sample(300, rng=seed)
        options = [vf.Vine.fit(u, [name]) for name in ("independence", "frank")]
        chosen = vf.Vine.fit(u, ["independence", "frank"], "mbicv")
        assert chosen.mbicv(u) == pytest.approx(min(option.mbicv(u) for option in options))
        outcomes.add((chosen.n_parameters, vf.Vine.fit(u, ["independence", "frank"], "bic").n_parameters))
    assert outcomes == {(0, 0), (1, 0), (1, 1)}


@pytest.mark.parametrize("criterion", ["aic", "mbicv"])
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_automatic_truncation_finds_the_depth(criterion, depth):
    pairs = {(k, k + t): vf.PairCopula("frank", [6 / t**1.5]) for t in range(1, depth + 1) for k in range(7 - t)}
    truth = vf.Vine(vf.Structure.dvine(range(7)), pairs)
    fitted = vf.Vine.fit(truth.sample(1500, rng=0), FAMILIES, criterion, structure=truth, truncation="auto")
    assert fitted.truncation == depth and fitted.structure == truth.structure


@pytest.mark.parametrize("shape", [None, "cvine", "dvine"])
@pytest.mark.parametrize("truncation", [None, 0, 1, 2])
def test_given_variables_come_first(shape, truncation):
    frame = pd.DataFrame(U, columns=list("abcdef"))
    for given in (["f"], [4, 1], ["a", "d", 5], [5, 3, 2, 1, 0]):
        vine = vf.Vine.fit(frame, ["gaussian"], structure=shape, truncation=truncation, given=given)
        numbers = {"abcdef".index(key) if isinstance(key, str) else key for key in given}
        assert set(vine.structure.order[: len(given)]) == numbers


def test_a_given_structure_is_reordered_if_it_can_be():
    path = vf.Structure.dvine(range(6))
    plain, led = (vf.Vine.fit(U, ["frank"], structure=path, given=given) for given in (None, [3, 2]))
    assert set(led.structure.order[:2]) == {2, 3} and led.loglik(U) == pytest.approx(plain.loglik(U))
    with pytest.raises(ValueError, match="cannot come first"):
        vf.Vine.fit(U, ["frank"], structure=path, given=[0, 2])


def test_a_vine_as_the_structure_matches_its_names():
    frame = pd.DataFrame(U, columns=list("abcdef"))
    vine = vf.Vine.fit(frame, ["gaussian"])
    again = vf.Vine.fit(frame[list("fedcba")], ["gaussian"], structure=vine)
    assert again.structure == vine.structure and again.loglik(frame) == pytest.approx(vine.loglik(frame))


@pytest.mark.parametrize("weights", [None, np.arange(400) % 3])
def test_the_gaussian_shortcut_finds_what_the_general_fit_does(weights):
    vine = vf.Vine.fit(U, ["gaussian"], weights=weights)
    start = vf.Vine(vine.structure, {edge.conditioned: vf.PairCopula("gaussian", [0.1]) for edge in vine.edges})
    assert vine.parameters == pytest.approx(start.refit(U, weights=weights).parameters, abs=1e-6)


def test_giving_up_hopeless_searches_changes_no_choice(monkeypatch):
    samples = [vf.pseudo_obs(truth.sample(rows, rng=rows)) for truth in PAIRS[:14] for rows in (20, 100, 1000)]
    samples += [np.random.default_rng(seed).random((60, 2)) for seed in range(40)]
    with warnings.catch_warnings(action="ignore"):
        quick = [vf.PairCopula.fit(u) for u in samples]
        monkeypatch.setattr(_fit, "UNIMODAL", ())
        full = [vf.PairCopula.fit(u) for u in samples]
    assert [(c.family, c.rotation) for c in quick] == [(c.family, c.rotation) for c in full]
    assert all(
        a.loglik(u) == pytest.approx(b.loglik(u), abs=1e-6) for a, b, u in zip(quick, full, samples, strict=True)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rotations": "no"}, "True or False"),
        ({"method": "itau", "families": "all"}, "cannot fit bb1"),
        ({"method": "tau"}, "Did you mean 'itau'"),
        ({"threshold": -0.1}, "threshold"),
        ({"threshold": np.nan}, "threshold"),
        ({"independence_level": 5}, "independence_level"),
        ({"truncation": "best"}, "'auto'"),
        ({"tree_criterion": "kendall"}, "tree_criterion"),
        ({"tree_criterion": lambda x, y: np.nan}, "one finite number"),
        ({"given": ["z"]}, "'z'"),
    ],
)
def test_a_bad_setting_is_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        vf.Vine.fit(U, **settings)


def complaints(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in seen]


def test_columns_that_are_not_uniform_get_one_warning():
    x = np.random.default_rng(0).beta(8, 2, size=(1000, 3))
    (message,) = complaints(lambda: vf.Vine.fit(x, ["gaussian"]))
    assert "column 0" in message and "2 more" in message and "pseudo_obs" in message
    assert complaints(lambda: vf.Vine.fit(vf.Intervals(x / 4, x / 3), ["gaussian"]))
    for seed in range(50):
        assert not complaints(lambda seed=seed: vf.Vine.fit(np.random.default_rng(seed).random((12, 3)), "gaussian"))


def test_ties_are_sent_to_pseudo_intervals():
    x = np.maximum(U - 0.8, 0)
    (message,) = complaints(lambda: vf.Vine.fit(vf.pseudo_obs(x), ["gaussian"]))
    assert "pseudo_intervals" in message
    assert not complaints(lambda: vf.Vine.fit(vf.pseudo_intervals(x), ["gaussian"], truncation=1))


def test_only_a_bound_that_hurts_gets_a_warning():
    rng = np.random.default_rng(0)
    u = vf.pseudo_obs(rng.normal(size=(500, 1)) + 0.02 * rng.normal(size=(500, 4)))
    (message,) = complaints(lambda: vf.Vine.fit(u, ["frank"], truncation=1))
    assert "frank with theta = 35" in message and "2 more" in message
    light = vf.PairCopula("frank", [0.1]).sample(2000, rng=0)
    assert not complaints(lambda: vf.PairCopula.fit(light, ["student"]))
    assert not complaints(lambda: vf.PairCopula.fit(1 - u[:, :2] * [1, -1] - [0, 1], ["gumbel"], rotations=False))


@pytest.mark.parametrize("tau", [1.0, -1, np.nan])
def test_no_member_has_perfect_dependence(tau):
    with pytest.raises(ValueError, match="between -1 and 1"):
        vf.PairCopula.from_tau("gaussian", tau)


def test_more_columns_than_rows():
    u, file = factor_data(80, 1050), io.BytesIO()
    vine = vf.Vine.fit(u[:40], ["gaussian"], truncation=2, workers=1)
    vf.save(vine, file)
    assert vine.loglik(u[40:]) > 0 and len(file.getvalue()) < 1e6 and len(repr(vine.structure)) < 200
    assert vf.load(io.BytesIO(file.getvalue())) == vine
    assert vine.inverse_rosenblatt(vine.rosenblatt(u[:3])) == pytest.approx(u[:3])
    with pytest.raises(ValueError, match="truncation="):
        vf.Vine.fit(u)


@pytest.mark.parametrize("seed", range(5))
def test_a_completed_structure_is_valid_and_equals_its_array(seed):
    structure = vf.Vine.fit(factor_data(50, 12, seed), ["gaussian"], truncation=1 + seed).structure
    assert vf.Structure(structure.matrix) == structure
    assert pv.RVineStructure.from_matrix(structure.matrix[::-1].astype(np.uint64), check=True).dim == 12
    assert np.array_equal(vf.Structure(random_structure(12, seed).matrix).matrix, random_structure(12, seed).matrix)


@pytest.mark.parametrize("shape", [(4,), (1, 4), (3, 4)])
def test_a_few_rows_get_the_values_of_many(shape):
    vine = random_vine(4, 0, pairs=SIMPLE)
    u = vine.sample(100, rng=0)
    few = u.ravel()[: np.prod(shape)].reshape(shape)
    for rows in (few, np.asfortranarray(few), np.broadcast_to(few, shape)):
        assert np.array_equal(vine.logpdf(rows), vine.logpdf(u)[: few.size // 4])
    with pytest.raises(ValueError, match="missing value"):
        vine.logpdf(few * np.nan)


def test_automatic_truncation_looks_past_an_empty_tree():
    pairs = {(k, k + t): vf.PairCopula("frank", [4.0]) for t in (1, 3) for k in range(7 - t)}
    truth = vf.Vine(vf.Structure.dvine(range(7)), pairs)
    assert vf.Vine.fit(truth.sample(1500, rng=0), FAMILIES, "bic", structure=truth, truncation="auto").truncation == 3
