from itertools import product

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import vinefuse as vf
from tests.models import archimedean_cdf, archimedean_cells, one_factor

CORRELATION = one_factor([0.9, -0.5, 0.7, 0.6])
MODELS = [
    vf.StandardCopula("gaussian", 4, correlation=CORRELATION),
    vf.StandardCopula("student", 4, correlation=CORRELATION, nu=5),
    *(vf.StandardCopula(family, 4, theta=theta) for family, theta in [("clayton", 2), ("gumbel", 2), ("frank", 6)]),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.family)


@each_model
def test_sampling_fitting_and_rosenblatt(model):
    u = model.sample(8000, rng=0)
    w = model.rosenblatt(u)
    assert min(stats.kstest(column, "uniform").pvalue for column in (*u.T, *w.T)) > 1e-3
    assert np.abs(np.corrcoef(w.T) - np.eye(4)).max() < 0.04
    fitted = vf.StandardCopula.fit(u, model.family)
    assert (fitted.theta or fitted.nu or 0) == pytest.approx(model.theta or model.nu or 0, rel=0.1)
    if model.correlation is not None:
        np.testing.assert_allclose(fitted.correlation, CORRELATION, atol=0.03)


@pytest.mark.parametrize("model", MODELS[2:], ids=lambda model: model.family)
def test_archimedean_cells_and_cdf(model):
    cuts = [0.9, 0.8, 0.95, 0.3]
    exact, (value, error) = archimedean_cells(model.family, model.theta, cuts), model.cell_probabilities(cuts)
    np.testing.assert_allclose(value, exact, rtol=0.01)
    assert (np.abs(value - exact) <= 4 * error).all()
    corner = model.cdf(cuts)
    assert abs(corner.value[0] - exact.flat[0]) <= 4 * corner.error[0] < 1e-3


def test_negative_dependence_is_refused_where_it_cannot_be_expressed():
    with pytest.raises(ValueError, match="cannot express negative dependence"):
        vf.StandardCopula.fit(vf.PairCopula("gaussian", [-0.5]).sample(300, rng=0), "gumbel")


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gumbel", {"theta": 0.5}, "out of range"),
        ("student", {"correlation": np.eye(2)}, "takes correlation and nu"),
        ("gaussian", {"correlation": np.ones((2, 2))}, "positive definite"),
    ],
)
def test_wrong_parameters(family, options, message):
    with pytest.raises(ValueError, match=message):
        vf.StandardCopula(family, 2, **options)


@pytest.mark.parametrize("cuts", [[1 - 1e-6] * 3, [1e-9, 1e-6, 0.3], [1 - 1e-12, 1 - 1e-9, 0.5, 0.01]])
@pytest.mark.parametrize(
    ("family", "theta"),
    [*(("gumbel", x) for x in (1, 1 + 1e-6, 1.02, 2, 12, 50)), *(("frank", x) for x in (1e-6, 0.5, 5, 35))],
)
def test_archimedean_cells_in_the_far_tails(family, theta, cuts):
    value, error = vf.StandardCopula(family, len(cuts), theta=theta).cell_probabilities(cuts)
    exact = archimedean_cells(family, theta, cuts, digits=300)
    np.testing.assert_allclose(value, exact, rtol=1e-6, atol=1e-25)
    assert (np.abs(value - exact) <= 3 * error + 1e-9 * exact + 1e-25).all()


def test_one_negative_pair_is_named():
    with pytest.warns(UserWarning, match="cannot express negative dependence, but column 0 and column 1"):
        vf.StandardCopula.fit(MODELS[0].sample(1000, rng=0), "clayton")


@pytest.mark.parametrize("family", ["clayton", "gumbel"])
def test_slightly_negative_dependence_brings_a_warning(family):
    with pytest.warns(UserWarning, match="cannot express negative dependence"):
        vf.StandardCopula.fit(vf.PairCopula("gaussian", [-0.04]).sample(1000, rng=0), family)


def test_an_estimate_at_its_bound_brings_a_warning():
    with pytest.warns(UserWarning, match="bound of the frank copula"):
        vf.StandardCopula.fit(vf.PairCopula("gaussian", [0.999]).sample(300, rng=0), "frank")


def test_frank_of_two_variables_takes_negative_dependence():
    model = vf.StandardCopula("frank", 2, theta=-6)
    assert vf.StandardCopula.fit(model.sample(4000, rng=0), "frank").theta == pytest.approx(-6, abs=0.3)
    np.testing.assert_allclose(model.cell_probabilities([0.3, 0.8]).value, archimedean_cells("frank", -6, [0.3, 0.8]))
    with pytest.raises(ValueError, match="out of range"):
        vf.StandardCopula("frank", 3, theta=-1)


def test_a_labelled_correlation_goes_by_name():
    frame = pd.DataFrame(CORRELATION, index=list("abcd"), columns=list("abcd"))
    assert vf.StandardCopula("gaussian", 4, correlation=frame, names=list("cabd")).correlation[1, 2] == frame.a.b


def test_student_is_at_the_maximum_of_the_likelihood():
    u = MODELS[1].sample(300, rng=0)[:, :3]
    fitted = vf.StandardCopula.fit(u, "student")

    def loss(p):
        shape, x = [[1, p[0], p[1]], [p[0], 1, p[2]], [p[1], p[2], 1]], stats.t.ppf(u, p[3])
        return stats.t.logpdf(x, p[3]).sum() - stats.multivariate_t(shape=shape, df=p[3]).logpdf(x).sum()

    start = [*fitted.correlation[np.triu_indices(3, 1)], fitted.nu]
    assert -optimize.minimize(loss, start, method="Nelder-Mead").fun == pytest.approx(fitted.loglik(u), abs=1e-4)


@pytest.mark.parametrize("digits", [None, 2])
def test_student_on_nearly_collinear_columns(digits):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 12)) + 0.03 * rng.normal(size=(500, 12))
    u = vf.pseudo_intervals(x.round(digits)) if digits else vf.pseudo_obs(x)
    student, gaussian = (vf.StandardCopula.fit(u, family).loglik(u) for family in ("student", "gaussian"))
    assert student > gaussian > 0.95 * vf.StandardCopula.fit(vf.pseudo_obs(x), "gaussian").loglik(vf.pseudo_obs(x))


@each_model
def test_whole_weights_are_repeated_rows(model):
    u, weights = model.sample(200, rng=0), np.random.default_rng(0).integers(0, 4, 200)
    weighted = vf.StandardCopula.fit(u, model.family, weights=weights)
    repeated = vf.StandardCopula.fit(u.repeat(weights, axis=0), model.family)
    np.testing.assert_allclose(weighted.logpdf(u), repeated.logpdf(u), atol=1e-4)
    assert weighted.bic(u, weights) == pytest.approx(repeated.bic(u.repeat(weights, axis=0)))


@pytest.mark.parametrize(
    ("family", "theta"), [("clayton", 1e-6), ("clayton", 0.3), ("clayton", 12), ("gumbel", 3), ("frank", 6)]
)
@mp.workdps(250)
def test_archimedean_intervals_against_mpmath(family, theta):
    """A point is a very narrow interval here."""
    low = [[0, 0.2, 0.5], [0.3, 0, 0.9], [1e-9, 1e-8, 0], [0.4, 0.4, 0.7], [1 - 1e-9, 0.999, 0.99]]
    high = [[0.3, 0.6, 1], [0.3, 1, 0.9], [1e-9, 2e-8, 1e-7], [0.4 + 1e-12, 0.4001, 0.7], [1, 0.999, 1]]

    def exact(lower, upper):
        sides = [(mp.mpf(a), mp.mpf(b) + mp.mpf(10) ** -30 * (a == b)) for a, b in zip(lower, upper, strict=True)]
        corners = (([side[k] for side, k in zip(sides, ks, strict=True)], sum(ks)) for ks in product((0, 1), repeat=3))
        mass = sum((-1) ** (3 - ups) * archimedean_cdf(family, theta, x) for x, ups in corners if min(x) > 0)
        return float(mp.log(mass / mp.fprod(b - a for a, b in sides)))

    found = vf.StandardCopula(family, 3, theta=theta).logpdf(vf.Intervals(low, high))
    np.testing.assert_allclose(found, list(map(exact, low, high)), atol=1e-6)


@each_model
def test_fits_and_transforms_of_counts_and_gaps(model):
    x = model.sample(800, rng=0)
    unrounded = vf.StandardCopula.fit(vf.pseudo_obs(x), model.family)
    x[:, :2] = stats.poisson(1).ppf(x[:, :2])
    x[np.random.default_rng(1).random(x.shape) < 0.1] = np.nan
    u = vf.pseudo_intervals(x)
    fitted = vf.StandardCopula.fit(u, model.family)
    if model.correlation is None:
        assert fitted.theta == pytest.approx(unrounded.theta, rel=0.1)
    else:
        np.testing.assert_allclose(fitted.correlation, unrounded.correlation, atol=0.05)
    assert np.abs(np.corrcoef(fitted.rosenblatt(u).T) - np.eye(4)).max() < 0.12
