"""Conditions on the data's scale, against the closed forms of normal scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import vinefuse as vf

PAIR = vf.PairCopula("gaussian", [0.8])
CHAIN = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): PAIR, (1, 2): PAIR}, names=["a", "b", "c"])
CORRELATION = np.array([[1, 0.8, 0.64], [0.8, 1, 0.8], [0.64, 0.8, 1]])
ELLIPTICAL = vf.StandardCopula("gaussian", 3, correlation=CORRELATION, names=["a", "b", "c"])
NORMAL = stats.norm()
TWO_REGIMES = vf.Mixture(
    [vf.Distribution(PAIR, NORMAL), vf.Distribution(vf.PairCopula("gaussian", [-0.6]), stats.norm(2))], [0.7, 0.3]
)


def second_of_two_regimes(first):
    """The weights, means and deviations of the second variable given the first."""
    weights = special.softmax([np.log(0.7) - first**2 / 2, np.log(0.3) - (first - 2) ** 2 / 2], axis=0)
    return weights, np.array([0.8 * first, 2 - 0.6 * (first - 2)]), np.array([[0.6], [0.8]])


@pytest.mark.parametrize("copula", [CHAIN, ELLIPTICAL])
@pytest.mark.parametrize("z", [-20.0, 9.0, 20.0])
def test_both_tails_keep_their_digits(copula, z):
    model, q = vf.Distribution(copula, NORMAL), np.array([1e-12, 0.5, 1 - 2.0**-40])
    for of, mean, spread in (("c", 0.8 * z, 0.6), ("b", 1.6 * z / 1.64, (0.36 / 1.64) ** 0.5)):
        quantiles = model.conditional_quantile([[z, z]], of, q)[0]
        np.testing.assert_allclose(quantiles, stats.norm.ppf(q, mean, spread), atol=1e-5)
        row = {"a": [z], "b": [z], "c": [z], of: [mean - 3 * spread]}
        assert model.conditional_cdf(row, of) == pytest.approx(special.ndtr(-3), 1e-5)


def test_a_standard_copula_is_drawn_far_in_its_upper_tail():
    standard = vf.Distribution(vf.StandardCopula("gumbel", 3, theta=2.0), NORMAL)
    pair = vf.Distribution(vf.PairCopula("gumbel", [2.0]), NORMAL)
    drawn = standard.sample(2000, rng=0, given={0: 9.0})[:, 1]
    quartiles = pair.conditional_quantile([[9.0]], 1, [0.25, 0.5, 0.75])[0]
    np.testing.assert_allclose(np.quantile(drawn, [0.25, 0.5, 0.75]), quartiles, atol=0.02)


@pytest.mark.parametrize("copula", [CHAIN, ELLIPTICAL])
@pytest.mark.parametrize("of", range(3))
@pytest.mark.parametrize("counted", [1, 2])
def test_a_count_among_the_others_is_its_whole_interval(copula, of, counted):
    others, poisson = [j for j in range(3) if j != of], stats.poisson(1.0)
    margins = [poisson if j in others[:counted] else NORMAL for j in range(3)]
    model, values = vf.Distribution(copula, margins), [1.0, 0.0]
    slopes = np.linalg.solve(CORRELATION[np.ix_(others, others)], CORRELATION[others, of])
    spread = (1 - slopes @ CORRELATION[others, of]) ** 0.5
    scores = [np.linspace(*special.ndtri(poisson.cdf([k - 1, k]).clip(1e-9)), 801) for k in values]
    grid = np.stack(np.meshgrid(scores[0], scores[1] if counted == 2 else [-1e-9, 1e-9], indexing="ij"), axis=-1)
    density = stats.multivariate_normal(cov=CORRELATION[np.ix_(others, others)]).pdf(grid)
    quantiles = model.conditional_quantile([values], of, [0.05, 0.5, 0.9])[0]
    for level, x in zip([0.05, 0.5, 0.9], quantiles, strict=True):
        below, whole = (
            integrate.trapezoid(integrate.trapezoid(density * share))
            for share in (special.ndtr((x - grid @ slopes) / spread), 1)
        )
        assert below / whole == pytest.approx(level, abs=1e-4)
        assert model.conditional_cdf([np.insert(values, of, x)], of) == pytest.approx(level, abs=1e-5)


def test_rows_with_and_without_an_atom_agree_with_samples():
    x = vf.Distribution(CHAIN, NORMAL).sample(1500, rng=0)
    model = vf.Distribution.fit({"a": x[:, 0].clip(0), "b": x[:, 1], "c": x[:, 2]}, families=["gaussian"])
    medians = model.conditional_quantile({"a": [0.0, 1.5], "c": [0.5, 0.5]}, "b")
    drawn = [model.sample(4000, rng=0, given={"a": a, "c": 0.5})[:, 1] for a in (0.0, 1.5)]
    np.testing.assert_allclose(medians, np.median(drawn, axis=1), atol=0.04)


def test_regression_in_a_mixture():
    first, levels = np.array([-12.0, 0.5, 1.5, 12.0]), [1e-9, 0.3, 0.9]
    weights, means, spreads = second_of_two_regimes(first)
    for level, x in zip(levels, TWO_REGIMES.conditional_quantile(first[:, None], 1, levels).T, strict=True):
        np.testing.assert_allclose((weights * stats.norm.cdf(x, means, spreads)).sum(axis=0), level, 1e-5)
        np.testing.assert_allclose(TWO_REGIMES.conditional_cdf(np.column_stack([first, x]), 1), level, 1e-5)
    assert TWO_REGIMES.conditional_quantile(np.empty((0, 1)), 1, levels).shape == (0, 3)


def test_quantiles_of_a_count_in_a_mixture_are_whole():
    parts = [vf.Distribution(None, [stats.norm(mean), stats.poisson(rate)]) for mean, rate in ((0, 0.5), (2, 9))]
    levels, counts = np.linspace(0.03, 0.97, 9), np.arange(40)
    cdf = (stats.poisson.cdf(counts, 0.5) + stats.poisson.cdf(counts, 9)) / 2
    assert vf.Mixture(parts).conditional_quantile([[1.0]], 1, levels)[0].tolist() == cdf.searchsorted(levels).tolist()


@pytest.mark.parametrize("copula", [CHAIN, ELLIPTICAL])
def test_a_frame_is_a_condition_for_each_row(copula):
    given = pd.DataFrame(vf.Distribution(CHAIN, NORMAL).sample(1500, rng=1)[:, [2, 0]], columns=["c", "a"])
    x = vf.Distribution(copula, NORMAL).sample(1500, rng=0, given=given)
    assert np.array_equal(x[:, [2, 0]], given)
    residuals = (x[:, 1] - 0.8 * given.sum(axis=1) / 1.64) / (0.36 / 1.64) ** 0.5
    assert stats.kstest(residuals, "norm").pvalue > 0.01


def test_each_row_of_a_mixture_weighs_the_components_anew():
    first = np.linspace(-1, 3, 3000)
    x = TWO_REGIMES.sample(3000, rng=0, given={0: pd.Series(first)})
    weights, means, spreads = second_of_two_regimes(first)
    assert stats.kstest((weights * stats.norm.cdf(x[:, 1], means, spreads)).sum(axis=0), "uniform").pvalue > 0.01


@pytest.mark.parametrize("copula", [CHAIN, vf.StandardCopula("frank", 3, theta=5.0, names=["a", "b", "c"])])
def test_columns_of_a_copula_are_matched_by_their_index(copula):
    a, least = pd.Series([0.1, 0.9], index=["x", "y"]), pd.Series([0.99, 0.5], index=["y", "x"])
    u = copula.sample(2, rng=0, given={"a": a, "b": (least, None), "c": (0.2, 0.3)})
    assert u[:, 0].tolist() == [0.1, 0.9] and u[0, 1] > 0.5 and u[1, 1] > 0.99 and (abs(u[:, 2] - 0.25) <= 0.05).all()


def test_each_row_reports_its_own_probability():
    ends = pd.DataFrame({"low": [0.0, 0.9], "high": [0.5, 1.0]})
    result = CHAIN.conditional_sample(2, {"b": ends}, rng=0)
    assert result.exact and np.exp(result.log_probability) == pytest.approx([0.5, 0.1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.Series([1.0, 2.0]), "has 2 rows, which is a condition for each row, but n is 3"),
        (pd.Series([1.0, np.nan, 2.0]), r"\[nan\] in row 1"),
        (pd.Series([1.0, 2.0, -1.0]), "is -1.0 in row 2, which is impossible"),
        (np.ones(3), "give a Series"),
    ],
)
def test_a_bad_column_of_conditions_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        vf.Distribution(PAIR, stats.expon()).sample(3, given={0: given})
