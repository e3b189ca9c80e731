"""Refits and standard errors, against differences, closed forms and simulation."""

import numpy as np
import pytest
from scipy import optimize, special

import vinefuse as vf
from tests.models import PAIRS, random_vine
from vinefuse._numerics.folded import fold, unfold
from vinefuse.pair._model import pair_of
from vinefuse.pair.inference._slopes import Trace, differentiate
from vinefuse.vine._edges import wiring_of

TRUTH = vf.Vine(
    vf.Structure.dvine(range(3)),
    {
        (0, 1): vf.PairCopula("clayton", [3.0], 90),
        (1, 2): vf.PairCopula("student", [0.7, 4]),
        (0, 2): vf.PairCopula("gumbel", [1.6]),
    },
    ["a", "b", "c"],
)
U = vf.pseudo_obs(TRUTH.sample(600, rng=0))


def with_parameters(vine, values):
    rest = iter(values)
    pairs = {
        e.conditioned: vf.PairCopula(e.copula.family, [next(rest) for _ in e.copula.parameters], e.copula.rotation)
        for e in vine.edges
    }
    return vf.Vine(vine.structure, pairs, vine.names)


def central(function, x, step=1e-5):
    return np.array([(function(x + shift) - function(x - shift)) / (2 * step) for shift in step * np.eye(len(x))])


@pytest.mark.parametrize("copula", PAIRS, ids=repr)
def test_slopes_of_every_family(copula):
    logits = special.logit(copula.sample(16, rng=0))

    def results(x):
        moved, u = vf.PairCopula(copula.family, x[2:], copula.rotation), special.expit(logits + x[:2])
        return np.array([moved.logpdf(u), special.logit(moved.hfunc2(u)), special.logit(moved.hfunc1(u))])

    start = np.array([0, 0, *copula.parameters])
    values, slopes = differentiate(pair_of(copula), *fold(special.expit(logits).T.copy()))
    np.testing.assert_allclose([values[0], *special.logit(unfold(values[1:]))], results(start), atol=1e-10)
    np.testing.assert_allclose(slopes, central(results, start).swapaxes(0, 1), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_the_gradient_of_a_vine(seed):
    vine = random_vine(5, seed, pairs=[*PAIRS, *[vf.PairCopula("independence")] * 10])
    u = vine.sample(32, rng=0)
    scores, _ = Trace.of(wiring_of(5, vine.edges), fold(u), np.ones(32)).scores()
    expected = central(lambda x: with_parameters(vine, x).logpdf(u), vine.parameters)
    np.testing.assert_allclose(scores, expected, rtol=1e-4, atol=1e-5)


def test_a_sequential_refit_is_the_fit():
    fitted = vf.Vine.fit(U, ["gaussian"])
    start = with_parameters(fitted, [0.1, 0.2, 0.3])
    np.testing.assert_allclose(start.refit(U).parameters, fitted.parameters, atol=1e-5)


def test_the_joint_fit_is_the_maximum():
    sequential, joint = TRUTH.refit(U), TRUTH.refit(U, joint=True)
    best = optimize.minimize(
        lambda x: -with_parameters(TRUTH, x).loglik(U), sequential.parameters, method="Nelder-Mead"
    )
    assert joint.loglik(U) > max(sequential.loglik(U) + 0.01, -best.fun - 1e-6)
    np.testing.assert_allclose(joint.parameters, best.x, rtol=1e-3)
    assert joint.names == TRUTH.names and joint.refit(U, joint=True).loglik(U) >= joint.loglik(U) - 1e-9


@pytest.mark.parametrize("joint", [False, True])
def test_whole_weights_are_repeated_rows(joint):
    weights = np.random.default_rng(0).integers(0, 3, len(U))
    repeated = U.repeat(weights, axis=0)
    fitted = TRUTH.refit(U, joint, weights=weights)
    np.testing.assert_allclose(fitted.parameters, TRUTH.refit(repeated, joint).parameters, rtol=1e-4)
    ours, plain = fitted.covariance(U, joint=joint, weights=weights), fitted.covariance(repeated, joint=joint)
    np.testing.assert_allclose(ours, plain, rtol=1e-5)


@pytest.mark.parametrize("joint", [False, True])
def test_gaussian_errors_have_a_closed_form(joint):
    """With ranks, each estimate is as precise as a sample's partial correlation, and the two in tree 1 covary."""
    r01, r12, partial, n = 0.8, -0.6, 0.5, 20_000
    rhos = {(0, 1): r01, (1, 2): r12, (0, 2): partial}
    truth = vf.Vine(vf.Structure.dvine(range(3)), {k: vf.PairCopula("gaussian", [x]) for k, x in rhos.items()})
    u = vf.pseudo_obs(truth.sample(n, rng=0))
    covariance = n * truth.refit(u, joint).covariance(u, joint=joint)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), 1 - truth.parameters**2, rtol=0.04)
    r02 = r01 * r12 + partial * np.sqrt((1 - r01**2) * (1 - r12**2))
    shared = r02 * (1 - r01**2 - r12**2) - r01 * r12 * (1 - r01**2 - r12**2 - r02**2) / 2
    assert covariance[0, 1] == pytest.approx(shared, abs=0.015)
    if not joint:
        known = truth.refit(u).standard_errors(u, "known")[0] * np.sqrt(n)
        assert known == pytest.approx((1 - r01**2) / np.sqrt(1 + r01**2), rel=0.04)


def test_sequential_errors_are_the_sum_of_each_rows_influence():
    """A row's influence is the slope of the refit in its weight, which passes through every tree."""
    u = TRUTH.sample(150, rng=1)
    fitted = TRUTH.refit(u)
    influence = central(lambda w: fitted.refit(u, weights=1e4 * w).parameters, np.ones(150), 0.02)
    many = np.full(150, 1e4)  # so that terms of the second order vanish
    np.testing.assert_allclose(
        1e4 * fitted.covariance(u, "known", weights=many), influence.T @ influence, rtol=0.01, atol=1e-5
    )


def test_a_parameter_at_its_bound_gets_a_statement():
    u = vf.PairCopula("gaussian", [-0.5]).sample(400, rng=0)
    u = np.column_stack([u, vf.PairCopula("frank", [4.0]).hinv1(np.column_stack([u[:, 1], U[:400, 0]]))])
    pairs = {(0, 1): vf.PairCopula("gumbel", [2.0]), (1, 2): vf.PairCopula("frank", [1.0])}
    vine = vf.Vine(TRUTH.structure, pairs, TRUTH.names).refit(u)
    with pytest.warns(UserWarning, match=r"theta of edge a,b \(at its bound\)"):
        assert np.isnan(vine.standard_errors(u)).tolist() == [True, False]
    assert "at its bound" in repr(vine.summary(u))


def test_the_summary():
    fitted = TRUTH.refit(U)
    table, errors = fitted.summary(U), fitted.standard_errors(U)
    columns = dict(zip(table.header, zip(*table.rows, strict=True), strict=True))
    assert columns["parameter"] == ("theta", "rho", "nu", "theta") and columns["edge"][-1] == "a,c | b"
    np.testing.assert_allclose(np.array(columns["error"], float), errors, rtol=0.01)
    assert float(columns["upper tail"][-1]) == pytest.approx(2 - 2 ** (1 / fitted.parameters[-1]), abs=1e-3)


def test_what_cannot_be_done_is_named():
    intervals = vf.Intervals(U * 0.99, U)
    np.testing.assert_allclose(TRUTH.refit(intervals).parameters, TRUTH.refit(U).parameters, rtol=0.25)
    for call in (TRUTH.covariance, lambda u: TRUTH.refit(u, True), lambda u: TRUTH.conditional_cdf(u, 0)):
        with pytest.raises(ValueError, match="Intervals"):
            call(intervals)
    with pytest.warns(UserWarning, match="far from the sequential estimates"):
        with_parameters(TRUTH, [1.5, 0.7, 4, 1.6]).standard_errors(U)


def test_a_vine_without_parameters():
    vine = vf.Vine(TRUTH.structure, {})
    assert vine.refit(U, joint=True) == vine and vine.covariance(U, joint=True).shape == (0, 0)
    assert vine.parameters.shape == vine.standard_errors(U).shape == (0,)


def test_a_nonparametric_pair_gets_a_statement():
    pairs = {edge.conditioned: edge.copula for edge in TRUTH.refit(U).edges}
    vine = vf.Vine(TRUTH.structure, {**pairs, (0, 1): vf.PairCopula.fit(U[:, :2], "nonparametric")}, TRUTH.names).refit(
        U
    )
    with pytest.warns(UserWarning, match=r"edge a,b is nonparametric; theta of edge a,c \| b \(depends on"):
        errors = vine.standard_errors(U)
    assert errors[:2] == pytest.approx(TRUTH.refit(U).standard_errors(U)[1:3], rel=1e-3) and np.isnan(errors[2])
    with pytest.raises(ValueError, match="has a nonparametric one"):
        vine.refit(U, joint=True)


def test_a_pair_alone_has_the_errors_of_the_first_tree():
    fitted = TRUTH.refit(U)
    pair = fitted.edges[1].copula
    np.testing.assert_allclose(pair.covariance(U[:, 1:]), fitted.covariance(U)[1:3, 1:3])


def test_the_error_of_nu_allows_for_its_skew():
    """The variance of 1 / x for a normal x, by simulation."""
    pair = TRUTH.refit(U).edges[1].copula
    first_order = 100 * pair.standard_errors(U[:, 1:], weights=np.full(len(U), 1e4))[1]
    nu = pair.parameters[1]
    draws = nu / (1 + first_order / nu * np.random.default_rng(0).normal(size=10**5).clip(-3.5, 3.5))
    assert pair.standard_errors(U[:, 1:])[1] == pytest.approx(draws.std(), rel=0.08) and draws.std() > 1.1 * first_order
