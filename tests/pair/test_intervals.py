from itertools import product

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import vinefuse as vf
from tests.models import PAIRS
from tests.pair import reference
from vinefuse.pair.parametric._pair import ParametricPair

SPANS = [
    (0.0, 0.8),
    (0.2, 0.45),
    (0.6, 1.0),
    (0.3, 0.31),
    (0.7, 0.7001),
    (0.4, 0.4 + 1e-13),
    (0.0, 1e-30),
    (1e-12, 1.001e-12),
    (1 - 1e-12, 1.0),
    (1e-9, 1 - 1e-9),
    (0.55, 0.55),
    (1e-20, 1e-20),
]
CLOSED = [
    *(c for c in PAIRS if c.family in ("clayton", "frank") or (c.family, c.rotation) in [("gumbel", 90), ("joe", 0)]),
    vf.PairCopula("clayton", [25.0]),
    vf.PairCopula("tawn1", [0.5, 2.5], 270),
]


def intervals(rows):
    ends = np.array(rows)
    return vf.Intervals(ends[..., 0], ends[..., 1])


def exact(copula, a, b):
    """The log of the mean density, and both h-functions at the upper ends. A point is a very narrow interval."""
    a, b = ([mp.mpf(low), mp.mpf(high) + (low == high) * mp.mpf(10) ** -45] for low, high in (a, b))

    def cdf(u, v):
        return min(u, v) if min(u, v) == 0 or max(u, v) == 1 else reference.cdf(copula, u, v)

    (c00, c01), (c10, c11) = ([cdf(u, v) for v in b] for u in a)
    wide, tall = a[1] - a[0], b[1] - b[0]
    return [float(x) for x in (mp.log((c11 - c10 - c01 + c00) / wide / tall), (c11 - c01) / wide, (c11 - c10) / tall)]


@pytest.mark.parametrize("copula", CLOSED, ids=repr)
def test_narrow_and_far_intervals_keep_their_digits(copula):
    rows = list(product(SPANS, SPANS))
    rows = rows[::2] + rows[1::14] if copula.family == "clayton" else rows[::7]
    with mp.workdps(900 if copula.parameters[0] > 10 else 220):
        u, expected = intervals(rows), np.array([exact(copula, *row) for row in rows])
    assert copula.logpdf(u) == pytest.approx(expected[:, 0], abs=2e-9, rel=1e-12)
    assert copula.hfunc1(u) == pytest.approx(expected[:, 1], rel=2e-9, abs=1e-270)
    assert copula.hfunc2(u) == pytest.approx(expected[:, 2], rel=2e-9, abs=1e-270)


@pytest.mark.parametrize("rho", [0.6, -0.9, 0.999])
def test_gaussian_rectangles_against_quadrature_in_logs(rho):
    spans = [(0.0, 0.8), (0.2, 0.45), (0.3, 0.31), (0.0, 1e-30), (1 - 2.0**-40, 1.0)]

    def log_mass(a, b):
        x, y = (np.clip(special.ndtri(span), -80, 80) for span in (a, b))
        ends = x[0] + (x[1] - x[0]) * special.expit(np.linspace(-30, 30, 6001))
        nodes, weights = special.roots_legendre(12)
        t = ends[:-1, None] + np.diff(ends)[:, None] * (nodes + 1) / 2
        low, high = ((end - rho * t) / np.sqrt(1 - rho**2) for end in y)
        low, high = special.log_ndtr(np.where(low > 0, [-high, -low], [low, high]))
        logs = stats.norm.logpdf(t) + high + np.log(-np.expm1(low - high))
        return special.logsumexp(logs, b=np.diff(ends)[:, None] * weights / 2) - np.log(np.diff(a) * np.diff(b))[0]

    rows = list(product(spans, spans))
    expected = [log_mass(*row) for row in rows]
    assert vf.PairCopula("gaussian", [rho]).logpdf(intervals(rows)) == pytest.approx(expected, abs=1e-7, rel=1e-11)


def test_a_student_strip_between_the_two_peaks_of_its_conditional():
    copula, given = vf.PairCopula("student", [0.3, 2.5]), 1e-25
    mean = integrate.quad(lambda v: copula.pdf([given, v])[0], 0.2, 0.8, epsabs=0, epsrel=1e-12)[0] / 0.6
    assert copula.pdf(intervals([[(given, given), (0.2, 0.8)]])) == pytest.approx(mean, rel=1e-9, abs=0)


def test_a_pair_needs_no_distribution_function(monkeypatch):
    copula, u = vf.PairCopula("student", [-0.8, 3.0]), intervals(list(product(SPANS, SPANS))[::3])
    expected, routine = [copula.logpdf(u), copula.hfunc1(u)], ParametricPair.routine
    monkeypatch.setattr(ParametricPair, "routine", lambda self, job: None if job == "cdf" else routine(self, job))
    assert copula.logpdf(u) == pytest.approx(expected[0], abs=2e-9)
    assert copula.hfunc1(u) == pytest.approx(expected[1], rel=2e-9)


def test_a_missing_value_says_nothing():
    copula, u = vf.PairCopula("clayton", [3.0], 90), intervals([[(0, 1), span] for span in SPANS])
    assert not copula.logpdf(u).any()
    assert np.array_equal(copula.hfunc1(u), u.high[:, 1])


def normal(rows, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], rows)


DAMAGE = {
    "zeros": lambda z: np.maximum(z - 0.84, 0),
    "binary": lambda z: z > [0.0, 0.5],
    "rounded": lambda z: np.c_[z[:, 0].round(), z[:, 1]],
    "missing": lambda z: np.where(np.random.default_rng(9).random(z.shape) < 0.3, np.nan, z),
}


@pytest.mark.parametrize("method", ["mle", "itau"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_the_correlation_survives(damage, method):
    u = vf.pseudo_intervals(DAMAGE[damage](normal(6000)))
    assert vf.PairCopula.fit(u, ["gaussian"], method=method).parameters[0] == pytest.approx(0.7, abs=0.03)


def test_selection_on_counts_finds_the_family():
    x = stats.poisson(3).ppf(vf.PairCopula("gumbel", [2.0], 270).sample(4000, rng=0))
    fitted = vf.PairCopula.fit(vf.pseudo_intervals(x), criterion="bic")
    assert (fitted.family, fitted.rotation) == ("gumbel", 270)
    assert fitted.tau == pytest.approx(-0.5, abs=0.02)


def test_equal_counts_are_as_dependent_as_a_fit_allows():
    x = np.random.default_rng(0).poisson(3, 500)
    u = vf.pseudo_intervals(np.c_[x, x])
    with pytest.warns(UserWarning, match="at its bound"):
        assert vf.PairCopula.fit(u, ["clayton"]).tau > 0.9


def test_the_transform_of_counts_is_uniform_whatever_seed_made_them():
    copula, margin = vf.PairCopula("clayton", [2.0]), stats.poisson(1)
    x = margin.ppf(copula.sample(5000, rng=0))
    w = copula.rosenblatt(vf.Intervals(margin.cdf(x - 1), margin.cdf(x)), rng=0)
    assert stats.chisquare(np.histogram2d(*w.T, 6, [(0, 1)] * 2)[0].ravel()).pvalue > 0.001


def test_pseudo_intervals():
    u = vf.pseudo_intervals(pd.DataFrame({"a": [5, 0, 0, 7, np.nan], "b": [1.0, 4.0, 3.0, 2.0, 5.0]}))
    assert u.names == ("a", "b")
    assert u.low[:, 0].tolist() == [0.6, 0, 0, 0.8, 0] and u.high[:, 0].tolist() == [0.6, 0.5, 0.5, 0.8, 1]
    assert np.array_equal(u["b"].low, vf.pseudo_obs([[1], [4], [3], [2], [5]]))
    assert u[1:3, ["b", "a"]] == vf.Intervals({"b": [4 / 6, 0.5], "a": [0, 0]}, {"a": [0.5, 0.5], "b": [4 / 6, 0.5]})


def test_weights_in_pseudo_intervals_are_repeated_rows():
    x, weights = normal(40).round(1), np.arange(40) % 3
    rows = np.repeat(np.arange(40), weights)
    assert vf.pseudo_intervals(x, weights)[rows] == vf.pseudo_intervals(x[rows])


GOOD = {"a": np.linspace(0.1, 0.8, 12), "b": np.linspace(0.1, 0.8, 12)[np.arange(12) * 5 % 12]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vf.Intervals(GOOD, GOOD | {"b": GOOD["b"] / 2}), "column 'b' is above high"),
        (lambda: vf.Intervals(GOOD, GOOD | {"b": GOOD["b"] + 1}), "column 'b' lies outside"),
        (lambda: vf.Intervals(GOOD, GOOD | {"a": GOOD["a"] * np.nan}), "column 'a' has a missing value"),
        (lambda: vf.Intervals([[0.0, 0.5]], [[0.0, 0.5]]), "column 0 is a point at exactly 0 or 1"),
        (lambda: vf.Intervals([[0.1, 0.5]], [[0.2, 0.5]] * 2), "shape"),
        (lambda: vf.Intervals(GOOD, {"a": GOOD["a"], "c": GOOD["b"]}), "different columns"),
        (lambda: vf.pseudo_intervals(GOOD | {"b": GOOD["b"] * np.nan}), "column 'b' has no value"),
        (lambda: vf.pseudo_intervals(GOOD | {"b": GOOD["b"] * np.inf}), "column 'b' is infinite"),
        (lambda: vf.PairCopula.fit(vf.pseudo_intervals(GOOD | {"b": np.ones(12)})), "column 'b' has no value"),
        (lambda: vf.PairCopula.fit(GOOD, weights=-np.ones(12)), "negative"),
        (lambda: vf.PairCopula.fit(GOOD, weights=np.zeros(12)), "all zero"),
        (lambda: vf.PairCopula.fit(GOOD, weights=np.full(12, np.nan)), "finite"),
        (lambda: vf.PairCopula.fit(GOOD, weights=np.ones(11)), "each of the 12 rows"),
        (lambda: vf.PairCopula.fit(GOOD, weights=np.arange(12) < 3), "3 rows whose weights are not zero"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
