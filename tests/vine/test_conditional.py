"""Conditional samples, distribution functions and quantiles, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import vinefuse as vf
from tests.models import clayton_vine, gaussian_vine, random_structure, random_vine
from vinefuse._numerics.folded import unfold
from vinefuse.joint._conditions import read_condition
from vinefuse.standard._model import draw_given

CORRELATION = np.corrcoef(np.random.default_rng(3).normal(size=(6, 9)))
GAUSSIAN = gaussian_vine(CORRELATION, random_structure(6, 0))
PAIR = vf.PairCopula("gumbel", [2.0])
CHAIN = vf.Vine(vf.Structure.dvine(range(4)), dict.fromkeys([(0, 1), (1, 2), (2, 3)], PAIR), list("abcd"))


def normal_given(correlation, known, z):
    """The other variables, their conditional mean for each row of z, and their covariance."""
    rest = [v for v in range(len(correlation)) if v not in known]
    slopes = np.linalg.solve(correlation[np.ix_(known, known)], correlation[np.ix_(known, rest)])
    return rest, z @ slopes, correlation[np.ix_(rest, rest)] - correlation[np.ix_(rest, known)] @ slopes


def check_normal(u, log_probability, given, tolerance=0.02):
    known, z = list(given), special.ndtri(list(given.values()))
    rest, mean, covariance = normal_given(CORRELATION, known, z)
    scores = special.ndtri(u[:, rest])
    assert (u[:, known] == list(given.values())).all()
    assert np.abs(scores.mean(axis=0) - mean).max() < tolerance
    assert np.abs(np.cov(scores.T) - covariance).max() < tolerance
    joint = stats.multivariate_normal(cov=CORRELATION[np.ix_(known, known)]).logpdf(z)
    assert log_probability == pytest.approx(joint - stats.norm.logpdf(z).sum(), abs=0.02)


@pytest.mark.parametrize("edge", [e for e in GAUSSIAN.edges if e.tree in (1, 3)], ids=lambda e: str(e.conditioned))
def test_every_sub_vine_can_lead(edge):
    given = dict(zip(edge.conditioned + edge.conditioning, [0.99, 0.3, 0.6, 0.02], strict=False))
    result = GAUSSIAN.conditional_sample(50_000, given, rng=0)
    assert result.exact and result.effective_size == 50_000
    check_normal(result.values, result.log_probability, given)


@pytest.mark.parametrize("levels", [(0.99, 0.3), (1e-12, 1 - 1e-9)])
def test_variables_that_cannot_lead(levels):
    given = dict(zip(GAUSSIAN.edges[-1].conditioned, levels, strict=True))
    result = GAUSSIAN.conditional_sample(50_000, given, rng=0)
    assert not result.exact and result.effective_size > 25_000
    check_normal(result.values, result.log_probability, given)


def test_independent_edges_allow_more_orders():
    star = vf.Vine(vf.Structure.cvine(range(5)), {(0, v): PAIR for v in range(1, 5)})
    assert star.conditional_sample(5, {0: 0.2, 3: 0.5, 4: 0.9}).exact
    assert not star.conditional_sample(5, {3: 0.5, 4: 0.9}).exact
    halves = vf.Vine(vf.Structure.dvine(range(4)), {(0, 1): PAIR, (2, 3): PAIR})
    assert halves.conditional_sample(5, {0: 0.2, 3: (0.9, 1)}).exact


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        ({1: (0.999, None)}, True),
        ({0: (0, 0.3), 3: (0.1, 0.6)}, True),
        ({0: 0.01, 3: 0.2, 4: (0.5, 1)}, False),
        ({0: (0, 0.01), 4: (0.9, 1)}, False),
    ],
)
def test_a_clayton_vine_agrees_with_its_frailty(given, exact):
    """Given a gamma variable V, each (u^-theta - 1) V is a standard exponential, independently."""
    theta, vine = 1.5, clayton_vine(1.5, vf.Structure.dvine(range(5)))
    v = np.geomspace(1e-9, 60, 4000)
    weights = stats.gamma(1 / theta).pdf(v) * v * np.log(v[1] / v[0])
    for x in given.values():
        if isinstance(x, tuple):
            weights *= np.exp(-v * ((x[1] or 1) ** -theta - 1)) - (x[0] and np.exp(-v * (x[0] ** -theta - 1)))
        else:
            weights *= theta * v * x ** (-theta - 1) * np.exp(-v * (x**-theta - 1))
    result, levels = vine.conditional_sample(20_000, given, rng=1), np.linspace(0.002, 0.998, 50)
    expected = np.exp(-np.outer(levels**-theta - 1, v)) @ weights / weights.sum()
    assert result.exact == exact
    assert np.abs((result.values[:, [2]] <= levels).mean(axis=0) - expected).max() < 0.015
    assert result.log_probability == pytest.approx(np.log(weights.sum()), abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_mixed_vines_agree_with_discarding_rows(seed):
    vine = random_vine(5, seed, truncation=3)
    first, second = vine.structure.order[-1], vine.structure.order[1]
    u = vine.sample(400_000, rng=0)
    kept = u[(np.abs(u[:, first] - 0.7) < 0.02) & (u[:, second] < 0.5)]
    drawn = vine.sample(10_000, rng=1, given={first: 0.7, second: (0, 0.5)})
    for v in set(range(5)) - {first}:
        assert stats.ks_2samp(kept[:, v], drawn[:, v]).statistic < 0.035


def heavy_chain(dim, rho):
    pairs = {(v, v + 1): vf.PairCopula("student", [rho, 2.0]) for v in range(dim - 1)}
    return vf.Vine(vf.Structure.dvine(range(dim)), pairs)


@pytest.mark.parametrize("last", [0.001, (0.00099, 0.00101)])
def test_both_modes_are_found(last):
    """The middle variable clings to either neighbour, and by symmetry equally often."""
    u = heavy_chain(3, 0.95).sample(4000, rng=0, given={0: 0.999, 1: (1e-9, 1 - 1e-9), 2: last})
    assert (u[:, 1] > 0.5).mean() == pytest.approx(0.5, abs=0.04)


def test_poor_draws_come_with_a_warning():
    """Two variables each cling to either neighbour, which makes four narrow modes."""
    with pytest.warns(UserWarning, match="worth only about"):
        heavy_chain(5, 0.99999).sample(4000, rng=0, given={0: 0.9, 2: 0.1, 4: 0.9})


def test_draws_depend_on_the_seed_alone():
    first, second = (CHAIN.sample(300, rng=4, given={"a": 0.9, 3: 0.2}, workers=k) for k in (1, 2))
    assert np.array_equal(first, second)
    assert np.array_equal(first, CHAIN.sample(300, rng=4, given=pd.Series({"d": 0.2, "a": 0.9})))
    assert CHAIN.sample(0, given={"a": 0.9, "c": 0.1}).shape == (0, 4)
    assert CHAIN.sample(2, given=dict.fromkeys("abcd", 0.3)).tolist() == [[0.3] * 4] * 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"z": 0.5}, "names the variable 'z'"),
        ({"a": 1.0}, "column 'a' is 1.0, but a copula takes"),
        ({"a": (0.5, 2)}, r"interval within \[0, 1\]"),
        ({"a": (0.5, 0.2)}, "low < high"),
        ({"a": np.nan}, "finite value"),
        ({"a": 0.5, 0: 0.5}, "named twice"),
        ([0.5], "must be a dict"),
    ],
)
def test_a_bad_condition_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        CHAIN.sample(5, given=given)


def test_a_standard_gaussian_copula_is_exact_for_any_variables():
    given, copula = {5: 0.99, 2: 0.3}, vf.StandardCopula("gaussian", 6, correlation=CORRELATION)
    draws = draw_given(copula, read_condition(given, 1, 6, None), 50_000, np.random.default_rng(0))
    assert draws.exact
    check_normal(unfold(draws.values), draws.log_probability, given)


@pytest.mark.parametrize("family", ["clayton", "gumbel", "frank"])
def test_standard_archimedean_copulas(family):
    pair, condition = vf.PairCopula(family, [3.0]), read_condition({2: 0.9, 0: (0.2, 0.7)}, 1, 3, None)
    copula, rng = vf.StandardCopula(family, 3, theta=3.0), np.random.default_rng(0)
    draws = draw_given(copula, condition, 20_000, rng)
    u, (low, high) = unfold(draws.values), pair.hfunc1([[0.9, 0.2], [0.9, 0.7]])
    assert draws.exact and draws.log_probability == pytest.approx(np.log(high - low), abs=1e-6)
    assert stats.kstest((pair.hfunc1(u[:, [2, 0]]) - low) / (high - low), "uniform").pvalue > 0.001
    assert stats.kstest(copula.rosenblatt(u[:, [2, 0, 1]])[:, 2], "uniform").pvalue > 0.001


@pytest.mark.parametrize("correlation", [CORRELATION, 0.9995 ** np.abs(np.subtract.outer(range(6), range(6)))])
@pytest.mark.parametrize("of", range(6))
def test_gaussian_regression(correlation, of):
    vine, others = gaussian_vine(correlation, GAUSSIAN.structure), [v for v in range(6) if v != of]
    u, levels = vine.sample(40, rng=of), [1e-12, 0.3, 0.95]
    _, mean, variance = normal_given(correlation, others, special.ndtri(u[:, others]))
    quantiles = special.ndtr(mean + np.sqrt(variance) * special.ndtri(levels))
    np.testing.assert_allclose(vine.conditional_quantile(u, of, levels), quantiles, rtol=1e-6)
    for k, level in enumerate(levels):
        u[:, of] = quantiles[:, k]
        np.testing.assert_allclose(vine.conditional_cdf(u, of), level, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_regression_of_mixed_vines_against_quadrature(seed):
    vine = random_vine(4, seed)
    u, of = vine.sample(3, rng=0), vine.edges[-1].conditioning[0]
    z = np.linspace(-8, 8, 16001)
    for row, cdf in zip(u, vine.conditional_cdf(u, of), strict=True):
        line = np.where(np.arange(4) == of, special.ndtr(z)[:, None], row)
        mass = integrate.cumulative_trapezoid(vine.pdf(line) * stats.norm.pdf(z), z, initial=0)
        assert cdf == pytest.approx(np.interp(special.ndtri(row[of]), z, mass / mass[-1]), abs=2e-5)
    levels = vine.conditional_cdf(u, of)[:, None]
    np.testing.assert_allclose(vine.conditional_quantile(u, of, levels)[:, 0], u[:, of], rtol=1e-7)


@pytest.mark.parametrize("of", ["a", "b"])
def test_the_column_to_predict_may_be_missing(of):
    u = pd.DataFrame(CHAIN.sample(300, rng=0), columns=CHAIN.names)
    expected, others = CHAIN.conditional_quantile(u, of), u.drop(columns=of)
    for rows in (u.assign(**{of: np.nan}), others.iloc[:, ::-1], others.to_numpy()):
        assert np.array_equal(CHAIN.conditional_quantile(rows, of), expected)
    assert CHAIN.conditional_quantile(others.iloc[299, ::-1], of) == pytest.approx(expected[299])
    assert CHAIN.conditional_cdf(u[:2].assign(**{of: [0, 1]}), of).tolist() == [0, 1]
    assert CHAIN.conditional_cdf(u[:0], of).shape == CHAIN.conditional_quantile(u[:0], of).shape == (0,)
    with pytest.raises(ValueError, match=r"missing \['d'\]"):
        CHAIN.conditional_quantile(u.drop(columns="d"), of)
    with pytest.raises(ValueError, match="q must lie strictly"):
        CHAIN.conditional_quantile(u, of, 1.0)
