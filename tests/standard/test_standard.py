import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import vinefuse as vf
from tests.models import archimedean_cdf, archimedean_cells, one_factor

CORRELATION = one_factor([0.9, -0.5, 0.7, 0.6])
MODELS = [
    vf.StandardCopula("gaussian", 4, correlation=CORRELATION),
    vf.StandardCopula("student", 4, correlation=CORRELATION, nu=5),
    *(vf.StandardCopula(family, 4, theta=theta) for family, theta in [("clayton", 2), ("gumbel", 2), ("frank", 6)]),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.family)


def test_elliptical_densities_against_scipy():
    u = np.random.default_rng(0).random((30, 4))
    joints = stats.multivariate_normal(cov=CORRELATION), stats.multivariate_t(shape=CORRELATION, df=5)
    for model, joint, margin in zip(MODELS, joints, (stats.norm, stats.t(5)), strict=False):
        x = margin.ppf(u)
        np.testing.assert_allclose(model.logpdf(u), joint.logpdf(x) - margin.logpdf(x).sum(axis=1), atol=1e-8)


@pytest.mark.parametrize(
    ("family", "theta"), [("clayton", 2), ("gumbel", 1), ("gumbel", 8), ("frank", 1e-6), ("frank", 35)]
)
@mp.workdps(120)
def test_archimedean_densities_against_mpmath(family, theta):
    u = [[0.2, 0.5, 0.3, 0.4], [1e-9, 1e-8, 1e-9, 1e-7], [1 - 1e-9, 1 - 1e-8, 1 - 1e-9, 1 - 1e-9]]
    exact = [mp.log(mp.diff(lambda *x: archimedean_cdf(family, theta, x), row, (1,) * 4)) for row in u]
    np.testing.assert_allclose(vf.StandardCopula(family, 4, theta=theta).logpdf(u), np.array(exact, float), 1e-9, 1e-9)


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
