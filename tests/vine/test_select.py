from collections import Counter
from itertools import combinations

import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import vinefuse as vf
from tests.models import PAIRS, random_vine
from vinefuse.vine.selection._trees import SHAPES


@pytest.fixture(scope="module")
def sample():
    return vf.pseudo_obs(random_vine(6, 3).sample(700, rng=0))


@pytest.mark.parametrize(("families", "bound"), [(None, -9821.36), ("all", -9835)])
def test_dax(data_folder, families, bound):
    u = np.loadtxt(data_folder / "dax.csv", delimiter=",", skiprows=1)
    assert vf.Vine.fit(u, families).aic(u) <= bound


def test_first_tree_is_the_maximum_spanning_tree(sample):
    weights = np.zeros((6, 6))
    for i, j in combinations(range(6), 2):
        weights[i, j] = -abs(stats.kendalltau(sample[:, i], sample[:, j]).statistic)
    expected = set(zip(*sparse.csgraph.minimum_spanning_tree(weights).nonzero(), strict=True))
    assert {tuple(sorted(edge.conditioned)) for edge in vf.Vine.fit(sample).edges[:5]} == expected


def weights_of(kind, size):
    """Complete graphs that mislead a first draft in different ways."""
    rng, nodes = np.random.default_rng(size), np.arange(size)
    noise, place, block = rng.random((size, size)), rng.random(size), nodes % 7
    weights = {
        "noise": noise,
        "factor": np.outer(place, place),
        "chain": np.exp(-np.abs(place[:, None] - place)),
        "blocks": noise / 10 + (block[:, None] == block),
        "tied": np.round(3 * noise),
        "sparse": noise * (noise > 0.99),
        "zero": 0 * noise,
    }[kind]
    return np.triu(weights, 1) + np.triu(weights, 1).T


def heaviest(weights):
    """The weight of scipy's tree on the whole graph. It takes an entry of 0 for no edge."""
    return weights[sparse.csgraph.minimum_spanning_tree(np.triu(weights.max() + 1 - weights, 1)).nonzero()].sum()


@pytest.mark.parametrize("size", [3, 40, 41, 300])
@pytest.mark.parametrize("kind", ["noise", "factor", "chain", "blocks", "tied", "sparse", "zero"])
def test_discarding_edges_never_changes_the_weight_of_the_tree(kind, size):
    weights = weights_of(kind, size)
    tree = SHAPES["rvine"](weights, np.zeros(size, bool))
    graph = sparse.coo_array((np.ones(len(tree)), tuple(np.transpose(tree))), (size, size))
    assert len(tree) == size - 1 and sparse.csgraph.connected_components(graph.toarray(), directed=False)[0] == 1
    assert sum(weights[edge] for edge in tree) == pytest.approx(heaviest(weights), abs=1e-10)
    assert SHAPES["rvine"](weights.copy(), np.zeros(size, bool)) == tree


@pytest.mark.parametrize("size", [12, 120])
@pytest.mark.parametrize("kind", ["noise", "tied", "zero"])
def test_marked_nodes_get_the_heaviest_tree_of_their_own(kind, size):
    weights, marked = weights_of(kind, size), np.arange(size) % 3 == 1
    tree = SHAPES["rvine"](weights, marked)
    inner = [weights[a, b] for a, b in tree if marked[a] and marked[b]]
    assert len(inner) == marked.sum() - 1
    assert sum(inner) == pytest.approx(heaviest(weights[np.ix_(marked, marked)]))
    rest = np.pad(weights[np.ix_(~marked, ~marked)], (1, 0))  # the marked nodes become one
    rest[0, 1:] = weights[np.ix_(marked, ~marked)].max(axis=0)
    assert sum(weights[edge] for edge in tree) == pytest.approx(sum(inner) + heaviest(rest))


def test_a_wide_first_tree_weighs_as_much_as_that_of_the_peer():
    u = vf.pseudo_obs(random_vine(60, 1, truncation=2).sample(300, rng=0))
    peer = pv.Vinecop.from_data(u, controls=pv.FitControlsVinecop(family_set=[pv.BicopFamily.gaussian], trunc_lvl=1))

    def weight(vine):
        return sum(abs(stats.kendalltau(*u[:, edge.conditioned].T).statistic) for edge in vine.edges)

    ours = vf.Vine.fit(u, ["gaussian"], truncation=1)
    assert weight(ours) == pytest.approx(weight(vf.Vine.from_vinecopulib(peer)), abs=1e-10)


def test_as_good_as_the_peer(sample):
    names = ("indep", "gaussian", "student", "clayton", "gumbel", "frank", "joe")
    controls = pv.FitControlsVinecop(family_set=[getattr(pv.BicopFamily, n) for n in names], preselect_families=False)
    peer = pv.Vinecop.from_data(sample, controls=controls)
    assert vf.Vine.fit(sample).aic(sample) == pytest.approx(peer.aic(sample), abs=0.1)


def test_a_given_structure_recovers_asymmetric_edges():
    truth = random_vine(4, 5, pairs=[c for c in PAIRS if c.family in ("tawn1", "tawn2")])
    u = truth.sample(10_000, rng=0)
    for structure in (truth.structure, truth.structure.matrix):
        fitted = vf.Vine.fit(u, ["tawn1", "tawn2"], structure=structure)
        for ours, true in zip(fitted.edges, truth.edges, strict=True):
            assert (ours.copula.family, ours.copula.rotation) == (true.copula.family, true.copula.rotation)
            assert ours.copula.parameters == pytest.approx(true.copula.parameters, rel=0.1)


@pytest.mark.parametrize(("shape", "degree"), [("cvine", 5), ("dvine", 2)])
def test_selection_among_c_and_d_vines(sample, shape, degree):
    vine = vf.Vine.fit(sample, ["gaussian"], structure=shape)
    for tree in range(1, 5):
        edges = [edge for edge in vine.edges if edge.tree == tree]
        nodes = Counter(frozenset([v, *edge.conditioning]) for edge in edges for v in edge.conditioned)
        assert max(nodes.values()) == (degree + 1 - tree if shape == "cvine" else degree)


@given(st.integers(3, 12), st.integers(0, 11), st.integers(0, 100))
def test_truncation_keeps_the_first_trees(dim, truncation, seed):
    def content(vine):
        kept = (edge for edge in vine.edges if edge.tree <= truncation)
        return {(frozenset(e.conditioned), e.conditioning, e.copula.parameters) for e in kept}

    u = random_vine(dim, seed, truncation=2).sample(60, rng=seed)
    whole, cut = vf.Vine.fit(u, ["frank"]), vf.Vine.fit(u, ["frank"], truncation=truncation)
    assert content(cut) == content(whole)
    assert cut.n_parameters == len(content(whole))
    assert vf.Vine.from_matrices(*cut.to_matrices()) == cut


def test_progress_bar(sample, capsys):
    vf.Vine.fit(sample, progress=True)
    assert "15/15" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": ["frank", "claytn"]}, "unknown family 'claytn'. Did you mean 'clayton'"),
        ({"families": []}, "families is empty"),
        ({"criterion": "AIC"}, "Did you mean 'aic'"),
        ({"structure": vf.Structure.dvine(range(3))}, "structure has 3 variables"),
        ({"truncation": -1}, "truncation must be"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_wrong_options(sample, options, message):
    with pytest.raises(ValueError, match=message):
        vf.Vine.fit(sample, **options)
