import dataclasses

import numpy as np
import pytest
from scipy import special, stats

import vinefuse as vf
from tests.models import PAIRS, TYPICAL
from vinefuse.pair.families import FAMILIES

each_pair = pytest.mark.parametrize("copula", PAIRS, ids=repr)


def grid():
    """Points and weights of the trapezoidal rule on the logit scale."""
    z = np.linspace(-24, 24, 481)
    u, w = special.expit(z), special.expit(z) * special.expit(-z) * (z[1] - z[0])
    return np.stack(np.meshgrid(u, u), axis=-1).reshape(-1, 2), np.outer(w, w).ravel()


@each_pair
def test_density_integrates_to_one_and_tau_is_its_integral(copula):
    points, weights = grid()
    assert copula.pdf(points) @ weights == pytest.approx(1, abs=1e-8)
    assert 1 - 4 * (copula.hfunc1(points) * copula.hfunc2(points)) @ weights == pytest.approx(copula.tau, abs=1e-8)


@each_pair
def test_tail_dependence_is_the_limit(copula):
    t = 1e-12
    upper = (2 - copula.hfunc1([1 - t, 1 - t]) - copula.hfunc2([1 - t, 1 - t]))[0]
    assert copula.tail_dependence == pytest.approx((copula.cdf([t, t])[0] / t, upper), abs=2e-3)


@each_pair
def test_from_tau_inverts_tau(copula):
    names = [p.name for p in FAMILIES[copula.family].parameters]
    fixed = {name: x for name, x in zip(names, copula.parameters, strict=True) if name not in ("theta", "rho")}
    found = vf.PairCopula.from_tau(copula.family, copula.tau, copula.rotation, **fixed)
    assert found.parameters == pytest.approx(copula.parameters, rel=1e-9)


def test_elliptical_cdf_against_scipy():
    u = np.random.default_rng(0).random((20, 2))
    for rho in (-0.9999, 0.3, 0.9999):
        exact = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(special.ndtri(u))
        np.testing.assert_allclose(vf.PairCopula("gaussian", [rho]).cdf(u), exact, atol=1e-11)
        at_medians = vf.PairCopula("student", [rho, 2.5]).cdf([0.5, 0.5])
        assert at_medians == pytest.approx(0.25 + np.arcsin(rho) / (2 * np.pi), abs=1e-11)


def test_values_of_vinecopula(vinecopula):
    assert len(vinecopula["pairs"]) == 40
    for case in vinecopula["pairs"]:
        matrices = ([[0, 0], [case[key], 0]] for key in ("family", "par", "par2"))
        copula = vf.Vine.from_matrices([[2, 0], [1, 1]], *matrices).edges[0].copula
        for method in ("pdf", "hfunc1", "hfunc2"):
            np.testing.assert_allclose(getattr(copula, method)(case["u"]), case[method], rtol=1e-11)
        assert copula.tau == pytest.approx(case["tau"], abs=1e-3 if copula.family == "frank" else 2e-7)


@pytest.mark.parametrize("family", TYPICAL)
def test_exact_ends_where_they_are_defined(family):
    copula = vf.PairCopula(family, TYPICAL[family])
    assert copula.cdf([[0, 0.3], [0.3, 0], [1, 0.3], [0.3, 1], [1, 1]]).tolist() == [0, 0, 0.3, 0.3, 1]
    assert copula.hfunc1([[0.3, 0], [0.3, 1]]).tolist() == copula.hinv2([[0, 0.3], [1, 0.3]]).tolist() == [0, 1]
    with pytest.raises(ValueError, match="column 0 is exactly 0 or 1"):
        copula.hfunc1([[1, 0.3]])


def test_a_row_does_not_depend_on_its_neighbours():
    u = np.random.default_rng(0).random((37, 2)) ** 5
    for family, values in TYPICAL.items():
        copula = vf.PairCopula(family, values)
        assert copula.hinv1(u).tolist() == [copula.hinv1(row)[0] for row in u]


def test_is_an_immutable_value():
    copula = vf.PairCopula("clayton", np.array([[2]]), rotation=180)
    assert {copula} == {eval(repr(copula), vars(vf))}
    with pytest.raises(dataclasses.FrozenInstanceError):
        copula.rotation = 0
    assert not np.array_equal(copula.sample(5), copula.sample(5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gumble", [2]), "Did you mean 'gumbel'"),
        (("gumbel", [0.5]), "theta = 0.5 is out of range"),
        (("clayton", [np.nan]), "theta = nan is out of range"),
        (("gaussian", [1]), "strictly between -1 and 1"),
        (("student", [0.5]), r"takes the parameters \(rho, nu\)"),
        (("joe", [2], 45), "rotation must be"),
        (("frank", [2], 90), "takes no rotation"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        vf.PairCopula(*arguments)


def test_tau_out_of_reach():
    with pytest.raises(ValueError, match="out of range: clayton at rotation 0 reaches"):
        vf.PairCopula.from_tau("clayton", -0.3, rotation=0)
    with pytest.raises(ValueError, match="give all but one"):
        vf.PairCopula.from_tau("bb1", 0.3)
