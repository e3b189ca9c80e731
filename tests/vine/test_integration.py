import threading
from itertools import combinations

import mpmath as mp
import numpy as np
import pytest

import vinefuse as vf
from tests.models import (
    PAIRS,
    archimedean_cdf,
    archimedean_cells,
    clayton_vine,
    gaussian_vine,
    one_factor,
    one_factor_cells,
    random_structure,
    random_vine,
)
from vinefuse._numerics.folded import ONE, ZERO, fold, unfold
from vinefuse.joint._copula import engine_of
from vinefuse.vine.integration._tabulated import ScoreSweep, Tables


def closed_form(kind, dim):
    """A vine on a random structure, its cuts and its exact cells."""
    cuts, structure = np.linspace(0.95, 0.8, dim), random_structure(dim, dim)
    if kind == "clayton":
        return clayton_vine(2.5, structure), cuts, archimedean_cells("clayton", 2.5, cuts)
    loadings = np.linspace(0.9, 0.5, dim) * np.where(np.arange(dim) % 4 == 1, -1, 1)
    return gaussian_vine(one_factor(loadings), structure), cuts, one_factor_cells(loadings, cuts)


@pytest.mark.parametrize("kind", ["gaussian", "clayton"])
@pytest.mark.parametrize("dim", [2, 3, 4, 5, 7, 10])
def test_cells_against_closed_forms(kind, dim):
    vine, cuts, exact = closed_form(kind, dim)
    value, error = vine.cell_probabilities(cuts)
    miss = np.abs(value - exact)
    assert value.min() > 0 and value.sum() == pytest.approx(1, abs=1e-13)
    assert (miss <= 3 * error).mean() >= 0.95
    if dim <= 3:
        assert miss.max() < 1e-9
    elif dim <= 5:
        assert (miss / exact).max() < 0.01
    else:
        assert miss.sum() / 2 < 3e-3 and np.median(miss / exact) < 0.02
        assert np.median(error / exact) < 0.02


@pytest.mark.parametrize("cuts", [[1e-9, 1e-7, 0.5], [1 - 1e-9, 1 - 1e-6, 1e-4]])
def test_rare_cells_keep_their_digits(cuts):
    vine = clayton_vine(1.0, vf.Structure.cvine([1, 2, 0]))
    np.testing.assert_allclose(vine.cell_probabilities(cuts).value, archimedean_cells("clayton", 1, cuts), rtol=1e-5)


@pytest.mark.parametrize("dim", [3, 5])
def test_several_cuts_for_a_variable(dim):
    loadings, cuts = np.linspace(0.8, 0.4, dim), [[0.2, 0.5, 0.9], 0.7, [0.4, 0.6], 0.5, 0.9][:dim]
    value = gaussian_vine(one_factor(loadings), random_structure(dim, 1)).cell_probabilities(cuts).value
    np.testing.assert_allclose(value, one_factor_cells(loadings, cuts), rtol=5e-3)


@pytest.mark.parametrize("dim", [3, 4, 6])
def test_mixed_vines_against_counted_samples(dim):
    vine, cuts, n = random_vine(dim, 7), np.linspace(0.3, 0.8, dim), 400_000
    counts = np.bincount((vine.sample(n, rng=0) > cuts) @ 2 ** np.arange(dim)[::-1], minlength=2**dim)
    cells = vine.cell_probabilities(cuts)
    expected = n * cells.value.ravel()
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected + 1)).all()
    corner = vine.cdf(cuts)
    assert abs(corner.value[0] - cells.value.flat[0]) < 4 * (corner.error[0] + cells.error.flat[0])


def test_a_tolerance_is_met_or_reported():
    vine, cuts, exact = closed_form("clayton", 5)
    value, error = vine.cell_probabilities(cuts, tol=2e-7)
    assert error.max() <= 2e-7 and np.abs(value - exact).max() < 8e-7
    vine, cuts, _ = closed_form("clayton", 3)
    with pytest.warns(UserWarning, match="limit of work"):
        vine.cdf(cuts, tol=1e-18)


@pytest.mark.parametrize(("dim", "tol"), [(2, None), (3, None), (3, 1e-5), (4, None), (4, 1e-3), (8, None), (8, 1e-5)])
def test_cdf_and_its_error(dim, tol):
    u = np.random.default_rng(dim).random((40, dim)) ** 0.3
    u[0, 0], u[1] = 1, 1
    exact = [float(archimedean_cdf("clayton", 1.5, row)) for row in u]
    value, error = clayton_vine(1.5, random_structure(dim, 0)).cdf(u, tol)
    assert (np.abs(value - exact) <= 3 * error).mean() >= 0.95
    assert error.max() <= (tol or {2: 1e-9, 3: 1e-9, 4: 1e-6, 8: 1e-4}[dim])


def test_cdf_at_zero():
    assert random_vine(3, 0).cdf([0.5, 0, 0.5]).value.tolist() == [0]


@pytest.mark.parametrize("dim", [3, 6])
def test_copula_set(dim):
    vine, cuts, _ = closed_form("clayton", dim)
    found = vine.copula_set(cuts)
    assert list(found) == [s for size in range(2, dim + 1) for s in combinations(range(dim), size)]
    for subset, (value, error) in found.items():
        assert abs(value - archimedean_cdf("clayton", 2.5, cuts[list(subset)])) <= 4 * error < 1e-4


def test_is_deterministic():
    first, second = (random_vine(5, 1).cell_probabilities(0.8).value for _ in range(2))
    assert np.array_equal(first, second)


def test_refitted_subsets_agree_when_the_family_is_closed_under_margins():
    loadings = np.array([0.8, 0.7, 0.6, 0.5])
    u = vf.StandardCopula("gaussian", 4, correlation=one_factor(loadings)).sample(20_000, rng=0)
    vine = vf.Vine.fit(u, ["gaussian"], structure=vf.Structure.dvine(range(4)))
    result = vine.refitted_cells(u, 0.8, ["gaussian"])
    assert result.refitted == ((0, 2), (0, 3), (1, 3), (0, 1, 3), (0, 2, 3))
    assert result.negative_cells == 0
    np.testing.assert_allclose(result.value, one_factor_cells(loadings, [0.8] * 4), atol=2e-3)


def test_refitted_subsets_are_incoherent_on_magic_and_get_repaired(data_folder):
    table = np.loadtxt(data_folder / "magic.csv", str, delimiter=",", skiprows=1)
    u = vf.pseudo_obs(table[table[:, -1] == "h"][:2000, [0, 1, 2, 5, 9]].astype(float))
    result = vf.Vine.fit(u).refitted_cells(u, 0.9)
    assert result.negative_cells > 0 and result.negative_mass > 1e-3
    assert result.value.min() > 0
    assert [result.value.take(1, axis).sum() for axis in range(5)] == pytest.approx([0.1] * 5, abs=1e-6)


@pytest.mark.parametrize(
    ("dim", "cuts", "message"),
    [(3, [0.9, 0.9], "one for each of the 3"), (3, [0.9, 1, 0.9], "cuts of column 1"), (40, 0.9, "too large")],
)
def test_wrong_cuts(dim, cuts, message):
    with pytest.raises(ValueError, match=message):
        random_vine(dim, 0, truncation=1).cell_probabilities(cuts)


@pytest.mark.parametrize(("dim", "truncation"), [(2, 1), (3, 1), (3, 2), (4, 1), (4, 2), (4, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_the_cdf_of_few_variables_is_a_corner_of_their_cells(dim, truncation, seed):
    vine, u = random_vine(dim, seed, truncation), np.random.default_rng(seed).uniform(0.05, 0.95, dim)
    corner, cells = vine.cdf(u, tol=1e-7), vine.cell_probabilities(u, tol=1e-5)
    assert corner.error[0] <= 1e-7 and corner.value[0] == pytest.approx(cells.value.flat[0], abs=1e-5)


def test_a_tiny_cdf_keeps_its_digits_under_rotation():
    turned = vf.PairCopula("clayton", [2], 90)
    vine, u = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 2): turned}), [1e-12, 0.5, 1e-4]
    assert vine.cdf(u).value[0] == pytest.approx(0.5 * turned.cdf([u[::2]])[0], rel=1e-6)


@pytest.mark.parametrize("method", ["cdf", "cell_probabilities", "copula_set"])
@pytest.mark.parametrize("copula", [random_vine(5, 1), vf.StandardCopula("frank", 5, theta=3)], ids=["vine", "frank"])
def test_workers_are_honoured_and_change_nothing(copula, method, monkeypatch):
    argument = np.full((20, 5), 0.8) if method == "cdf" else 0.8
    several = getattr(copula, method)(argument, 1e-2, workers=3)
    monkeypatch.setattr(threading.Thread, "start", None)
    np.testing.assert_equal(getattr(copula, method)(argument, 1e-2, workers=1), several)


def boxes_of(copula, fired, cut):
    low, high = np.where(fired, fold(np.array(cut)), ZERO), np.where(fired, ONE, fold(np.array(cut)))
    return engine_of(copula).log_boxes(np.hstack([low, high]))


@pytest.mark.parametrize(("theta", "cut"), [(0.7, 0.9), (2.0, 0.3), (1.0, 1e-3), (1.0, 1e-9)])
def test_patterns_of_many_variables_against_the_closed_form(theta, cut):
    copula, fired = clayton_vine(theta, random_structure(16, 0)), np.random.default_rng(0).random((40, 16))
    fired = copula.sample(40, rng=0) > cut if cut > 0.1 else fired < 0.01

    @mp.workdps(100)
    def exact(ones):
        terms = (
            mp.binomial(ones, k) * (-1) ** k * archimedean_cdf("clayton", theta, [cut] * (16 - ones + k))
            for k in range(ones + 1)
        )
        return float(mp.log(sum(terms)))

    logs = boxes_of(copula, fired, cut)
    assert np.abs(logs - [exact(int(ones)) for ones in fired.sum(axis=1)]).mean() < 0.1
    assert boxes_of(copula, fired[::-3], cut).tolist() == logs[::-3].tolist()


@pytest.mark.parametrize("copula", [*PAIRS, vf.PairCopula("nonparametric", 1 + np.eye(9))], ids=repr)
def test_a_table_is_close_to_its_pair(copula):
    stages = engine_of(vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): copula})).stages
    sweep, u = ScoreSweep(Tables(stages, 0.003)), np.random.default_rng(0).random((2000, 2))
    a, w = sweep.tape.inputs(2)
    sweep.draw(stages[0], a)
    drawn = sweep.draw(stages[1], w)
    first_given_second = sweep.nodes[stages[1].chain[0].outputs[0]] if stages[1].chain else a
    program = sweep.tape.program([drawn, first_given_second, sweep.condition(stages[1], drawn)])
    b, reverse, back = unfold(program(fold(u))).T
    exact = copula.hinv1(u)
    for ours, truth in ((b, exact), (reverse, copula.hfunc2(np.c_[u[:, 0], exact])), (back, u[:, 1])):
        assert np.abs(ours - truth).mean() < 1e-3
