import gc
import pickle
from itertools import product

import numpy as np
import pytest
from scipy import interpolate, signal, special, stats

import vinefuse as vf

ONLY = ["nonparametric"]
RNG = np.random.default_rng(0)
GRIDS = [vf.PairCopula("nonparametric", RNG.random((m, m)) ** 6) for m in (2, 3, 8, 31)]
each_grid = pytest.mark.parametrize("copula", GRIDS, ids=lambda copula: str(len(copula.grid)))


def ring(n, seed):
    """Dependence with no Kendall's tau, which no family describes."""
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi, n)
    return np.column_stack([np.cos(angle), np.sin(angle)]) + 0.2 * rng.standard_normal((n, 2))


def knots(copula):
    return np.r_[0, special.ndtr(np.linspace(-3.25, 3.25, len(copula.grid)))[1:-1], 1]


@each_grid
def test_all_functions_are_those_of_a_bilinear_spline(copula):
    spline = interpolate.RectBivariateSpline(knots(copula), knots(copula), copula.grid, kx=1, ky=1)
    u = np.vstack([special.ndtr(1.5 * RNG.standard_normal((40, 2))), [0.5, 0.5]])

    def line(values, end):
        return interpolate.UnivariateSpline(knots(copula), values.ravel(), k=1, s=0).integral(0, end)

    np.testing.assert_allclose(copula.pdf(u), spline.ev(*u.T), rtol=1e-9)
    np.testing.assert_allclose(copula.cdf(u), [spline.integral(0, a, 0, b) for a, b in u], rtol=1e-9)
    np.testing.assert_allclose(copula.hfunc1(u), [line(spline(a, knots(copula)), b) for a, b in u], rtol=1e-9)
    np.testing.assert_allclose(copula.hfunc2(u), [line(spline(knots(copula), b), a) for a, b in u], rtol=1e-9)
    for t in (1e-4, 0.3, 0.99):
        assert [spline.integral(0, t, 0, 1), spline.integral(0, 1, 0, t)] == pytest.approx([t, t], rel=1e-11)


@each_grid
def test_inverses_and_corners(copula):
    u = np.array(list(product([1e-200, 1e-12, 0.01, 0.5, 0.7, 1 - 1e-9], repeat=2)))
    np.testing.assert_allclose(copula.hfunc1(np.c_[u[:, 0], copula.hinv1(u)]), u[:, 1], rtol=1e-9)
    np.testing.assert_allclose(copula.hfunc2(np.c_[copula.hinv2(u), u[:, 1]]), u[:, 0], rtol=1e-9)
    assert copula.pdf([[1e-300, 1e-300]]) == pytest.approx(copula.grid[0, 0])
    assert copula.hfunc1([[0.3, 0], [0.3, 1]]).tolist() == copula.hinv1([[0.3, 0], [0.3, 1]]).tolist() == [0, 1]
    assert copula.cdf([[0, 0.4], [1, 0.4], [0.4, 1]]).tolist() == [0, 0.4, 0.4]


def test_tau_against_a_product_rule():
    copula = GRIDS[2]
    nodes, weights = special.roots_legendre(2)
    half = np.diff(knots(copula))[:, None] / 2
    line, weights = (knots(copula)[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    u = list(product(line, line))
    assert copula.tau == pytest.approx(4 * (copula.cdf(u) * copula.pdf(u)) @ np.outer(weights, weights).ravel() - 1)


@pytest.mark.parametrize(
    "truth",
    [vf.PairCopula("gaussian", [0.98]), vf.PairCopula("clayton", [3], 90), vf.PairCopula("tawn", [0.4, 0.9, 4])],
    ids=repr,
)
def test_a_fit_comes_close_to_the_truth(truth):
    u, fresh = truth.sample(3000, rng=0), truth.sample(20_000, rng=1)
    fitted = vf.PairCopula.fit(u, ONLY)
    assert (truth.logpdf(fresh) - fitted.logpdf(fresh)).mean() < 0.03
    assert fitted.tau == pytest.approx(stats.kendalltau(*u.T).statistic, abs=0.015)
    assert min(stats.kstest(column, "uniform").pvalue for column in fitted.sample(20_000, rng=2).T) > 1e-3


def test_degrees_of_freedom_are_the_optimism_of_the_fit():
    truth = vf.PairCopula.fit(vf.pseudo_obs(ring(3000, 0)), ONLY)
    fresh, optimism, claimed = truth.sample(100_000, rng=0), [], []
    for seed in range(1, 9):
        u = truth.sample(1000, rng=seed)
        fitted = vf.PairCopula.fit(u, ONLY)
        optimism.append(fitted.loglik(u) - truth.loglik(u) - (fitted.loglik(fresh) - truth.loglik(fresh)) / 100)
        claimed.append(fitted.n_parameters)
    assert 0.8 < np.mean(claimed) / np.mean(optimism) < 1.5


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_it_wins_only_where_the_families_fail(criterion):
    def chosen(u):
        return vf.PairCopula.fit(u, ["independence", "gaussian", "gumbel", *ONLY], criterion).family

    assert chosen(vf.pseudo_obs(ring(1000, 0))) == "nonparametric"
    assert chosen(vf.PairCopula("gumbel", [2]).sample(1000, rng=0)) == "gumbel"
    assert chosen(vf.PairCopula("independence").sample(1000, rng=0)) != "nonparametric"


@pytest.mark.parametrize("rounded", [False, True])
def test_whole_weights_are_repeated_rows(rounded):
    x, weights = ring(300, 1), np.random.default_rng(0).integers(0, 4, 300)
    u = vf.pseudo_intervals(np.round(3 * x) if rounded else x)
    rows = np.random.default_rng(1).permutation(np.arange(300).repeat(weights))
    weighted = vf.PairCopula.fit(u, ONLY, weights=weights)
    repeated = vf.PairCopula.fit(vf.Intervals(u.low[rows], u.high[rows]), ONLY)
    np.testing.assert_allclose(weighted.grid, repeated.grid, rtol=1e-4)
    assert weighted.n_parameters == pytest.approx(repeated.n_parameters, rel=1e-4)


@pytest.mark.parametrize(
    "observe",
    [
        lambda x: np.maximum(x, 0.84),
        lambda x: x > 0,
        lambda x: np.c_[np.round(x[:, 0]), x[:, 1]],
        lambda x: np.where(np.random.default_rng(1).random(x.shape) < 0.3, np.nan, x),
    ],
    ids=["zeros", "binary", "rounded", "missing"],
)
def test_intervals_keep_the_dependence(observe):
    truth = vf.PairCopula("gaussian", [0.7])
    u = vf.pseudo_intervals(observe(special.ndtri(truth.sample(4000, rng=0))))
    fitted = vf.PairCopula.fit(u, ONLY)
    assert fitted.tau == pytest.approx(truth.tau, abs=0.04)
    assert fitted.loglik(u) > truth.loglik(u) - 5


def test_a_ring_is_found_in_counts():
    u = vf.pseudo_intervals(np.round(3 * ring(3000, 0)))
    cells, counts = np.unique(np.c_[u.low, u.high], axis=0, return_counts=True)
    saturated = counts @ np.log(counts / 3000 / (cells[:, 2:] - cells[:, :2]).prod(axis=1))
    fitted = vf.PairCopula.fit(u, ["student", *ONLY])
    assert fitted.loglik(u) > 0.9 * saturated and fitted.n_parameters < len(cells)


def test_hard_samples_give_a_copula():
    line = np.arange(1, 2001) / 2001
    for u in (np.c_[line, line + 1e-3 * RNG.random(2000)], np.c_[line, np.abs(line - 0.4)], RNG.random((10, 2))):
        fitted = vf.PairCopula.fit(vf.pseudo_obs(u), ONLY)
        assert np.isfinite(fitted.logpdf(RNG.random((100, 2)))).all() and fitted.loglik(vf.pseudo_obs(u)) > -1
        assert fitted.cdf([[0.3, 1 - 1e-15], [1 - 1e-15, 0.3]]) == pytest.approx(0.3)


def test_in_a_vine_and_a_detector():
    def readings(seed, shape):
        return np.c_[shape(1500, seed), np.random.default_rng(seed).standard_normal(1500)]

    def blob(n, seed):
        return np.c_[ring(n, seed)[:, 0], ring(n, seed + 50)[:, 1]]

    vine = pickle.loads(pickle.dumps(vf.Vine.fit(vf.pseudo_obs(readings(0, ring)), ONLY)))
    draws, cuts = vine.sample(100_000, rng=0), [0.2, 0.3, 0.6]
    gc.collect()
    counts = np.bincount((draws > cuts) @ [4, 2, 1]) / len(draws)
    np.testing.assert_allclose(vine.cell_probabilities(cuts).value.ravel(), counts, atol=0.005)
    assert vine.cdf(cuts).value[0] == pytest.approx(counts[0], abs=0.002) and "grid" in repr(vine)
    detector = vf.Detector.fit(readings(1, blob), readings(2, ring), bits=None, families=ONLY)
    assert detector.llr(readings(3, ring)).mean() > 0.2 > -0.2 > detector.llr(readings(4, blob)).mean()


def test_plots_and_saving(tmp_path):
    from matplotlib.figure import Figure

    from vinefuse import plot

    vine = vf.Vine.fit(vf.pseudo_obs(ring(500, 0)), ONLY)
    vf.save(vine, tmp_path / "vine.json")
    assert vf.load(tmp_path / "vine.json") == vine
    assert plot.contour(vine.edges[0].copula, ax=Figure().subplots()).collections and plot.trees(vine, Figure()).axes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "square grid"),
        ((np.ones((2, 3)),), "square grid"),
        (([[1, -1], [1, 1]],), "not negative"),
        (([[0, 0], [1, 1]],), "row or column of zeros"),
        ((np.ones((2, 2)), 90), "no rotation"),
    ],
)
def test_wrong_grids(arguments, message):
    with pytest.raises(ValueError, match=message):
        vf.PairCopula("nonparametric", *arguments)


def drifting(rows, seed):
    """Two independent sensors that wander slowly, so that any pattern between them is chance."""
    return signal.lfilter([(1 - 0.995**2) ** 0.5], [1, -0.995], np.random.default_rng(seed).normal(size=(rows, 2)), 0)


def test_neighbours_in_time_do_not_vouch_for_each_other():
    fresh, losses = np.random.default_rng(0).random((20_000, 2)), []
    for seed in range(4):
        u = vf.pseudo_obs(drifting(3000, seed))
        fits = (vf.PairCopula.fit(x, ONLY) for x in (u, np.random.default_rng(0).permutation(u)))
        losses.append([-fit.logpdf(fresh).mean() for fit in fits])
    in_order, shuffled = np.mean(losses, axis=0)
    assert in_order < 0.5 * shuffled


def test_a_sorted_table_is_no_recording():
    u = vf.pseudo_obs(ring(1000, 0))
    np.testing.assert_allclose(*(vf.PairCopula.fit(x, ONLY).grid for x in (u, u[u[:, 0].argsort()])), rtol=1e-9)


def test_a_recording_with_ties_losses_and_weights():
    x, weights = np.round(4 * drifting(1500, 0)), np.random.default_rng(0).integers(0, 3, 1500)
    x[200:260, 0] = np.nan
    fitted = vf.PairCopula.fit(vf.pseudo_intervals(x), ONLY, weights=weights)
    assert fitted.cdf([0.3, 1.0]) == pytest.approx(0.3) and fitted.n_parameters >= 1
