import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vinefuse as vf

PAIR = vf.PairCopula("gaussian", [0.7])
MARGINS = {"flow": stats.gamma(2), "count": stats.poisson(3), "share": stats.beta(2, 1), "rain": stats.norm()}
GAUSSIAN = {"families": ["gaussian"]}


def draw(rows, seed=0):
    copula = vf.StandardCopula("gaussian", 4, correlation=0.6 + 0.4 * np.eye(4))
    x = pd.DataFrame(vf.Distribution(copula, MARGINS).sample(rows, rng=seed), columns=list(MARGINS))
    return x.assign(rain=x.rain.clip(0))


@pytest.fixture(scope="module")
def fitted():
    x = draw(1500)
    return vf.Distribution.fit(x.mask(np.random.default_rng(1).random(x.shape) < 0.1), discrete=["count"], **GAUSSIAN)


def test_normal_margins_give_the_normal_distribution():
    model = vf.Distribution(PAIR, [stats.norm(1, 2), stats.norm()])
    truth, x = stats.multivariate_normal([1, 0], [[4, 1.4], [1.4, 1]]), [[0, 0.3], [25, 11], [-20, -12]]
    np.testing.assert_allclose(model.logpdf(x), truth.logpdf(x), rtol=1e-9)
    np.testing.assert_allclose(model.cdf([[1, 0], [-np.inf, 0]]).value, [0.25 + np.arcsin(0.7) / 2 / np.pi, 0])
    assert model.logpdf([np.nan, 0.3]) == pytest.approx(stats.norm.logpdf(0.3))


def test_counts_get_the_probability_of_their_box():
    model, grid = vf.Distribution(PAIR, stats.poisson(2)), np.array(list(np.ndindex(25, 25)))
    table = model.pdf(grid).reshape(25, 25)
    np.testing.assert_allclose(table.sum(axis=0)[:18], stats.poisson(2).pmf(np.arange(18)), rtol=1e-6)
    assert table[:3, :2].sum() == pytest.approx(model.cdf([2.5, 1]).value[0])
    assert model.logpdf([[0.5, 1], [-1, 1]]).tolist() == [-np.inf] * 2


def test_a_sample_has_the_support_the_atoms_and_the_dependence(fitted):
    x = fitted.sample(20_000, rng=0)
    flow, count, share, rain = x.T
    assert flow.min() > 0 and 0 < share.min() < share.max() < 1 and count.min() == 0 and (count % 1 == 0).all()
    assert rain.min() == 0 and (rain == 0).mean() == pytest.approx(0.5, abs=0.04)
    np.testing.assert_allclose(stats.spearmanr(x)[0], stats.spearmanr(draw(20_000, 1))[0], atol=0.05)


def test_names_printing_and_saving(fitted):
    x, file = draw(20, 1), io.BytesIO()
    vf.save(fitted, file)
    for copy in (vf.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fitted))):
        assert copy == fitted and np.array_equal(copy.logpdf(x[x.columns[::-1]]), fitted.logpdf(x.to_numpy()))
    assert "counts from 0" in repr(fitted) and "atoms at 0" in fitted._repr_html_()


def test_whole_weights_equal_repeated_rows():
    x, weights = draw(200).to_numpy(), np.random.default_rng(0).integers(0, 4, 200)
    weighted = vf.Distribution.fit(x, weights=weights, **GAUSSIAN)
    repeated = vf.Distribution.fit(x.repeat(weights, axis=0), **GAUSSIAN)
    np.testing.assert_allclose(weighted.logpdf(x), repeated.logpdf(x), atol=1e-4)
    assert weighted.bic(x, weights) == pytest.approx(repeated.bic(x.repeat(weights, axis=0)), abs=0.01)


def test_weights_that_sum_to_one_get_a_warning():
    with pytest.warns(UserWarning, match="Weights are frequencies"):
        vf.Distribution.fit(draw(50)[["flow"]], weights=np.full(50, 0.02))


def test_stray_values_get_nothing_from_the_copula(fitted):
    """Together in a far corner they would have a huge copula density."""
    assert -np.inf < fitted.logpdf([-1, 0, -1, 0])[0] < -60


def test_given_margins_and_bounds():
    x = draw(300)[["flow", "share"]] + [0, 3]
    model = vf.Distribution.fit(x, margins={"flow": MARGINS["flow"]}, bounds={"share": (3, 4)}, **GAUSSIAN)
    assert model.margins[0].cdf(1.0) == MARGINS["flow"].cdf(1.0)
    assert model.logpdf([1, 4.01]) == -np.inf and 3 <= model.margins[1].ppf(1e-12) < model.margins[1].ppf(1) <= 4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"rain": np.nan}, {}, "column 'rain' has no value"),
        ({"rain": 2.0}, {}, "column 'rain' is constant"),
        ({"rain": np.inf}, {}, "column 'rain' is infinite"),
        ({}, {"discrete": ["flow"]}, "column 'flow' is declared discrete.* not a whole number"),
        ({}, {"discrete": ["cuont"]}, "'cuont'"),
        ({}, {"weights": -np.ones(50)}, "negative"),
        ({}, {"weights": np.zeros(50)}, "all zero"),
        ({}, {"bounds": {"flow": (2, 1)}}, "column 'flow' must be a pair"),
        ({}, {"bounds": {"flow": (None, 1)}}, "column 'flow' lies outside its bounds"),
        ({}, {"margins": {"flow": stats.poisson(2)}}, "column 'flow' holds a value that is impossible"),
        ({}, {"margins": {"count": stats.norm()}, "discrete": "count"}, "column 'count' is declared discrete"),
    ],
)
@pytest.mark.parametrize("kind", [vf.Distribution, vf.Mixture])
def test_bad_input(kind, change, options, message):
    with pytest.raises(ValueError, match=message):
        kind.fit(draw(50).assign(**change), **options)


@pytest.mark.parametrize("given", [3.0, 25.0, (3, 5), (5, None)])
def test_conditional_samples_against_the_normal_distribution(given):
    model = vf.Distribution(PAIR, {"a": stats.norm(), "b": stats.norm(1, 2)})
    a, b = model.sample(20_000, rng=0, given={"b": given}).T
    ends = given if isinstance(given, tuple) else None
    mean = stats.truncnorm((ends[0] - 1) / 2, ((ends[1] or np.inf) - 1) / 2, 1, 2).mean() if ends else given
    assert b.mean() == pytest.approx(mean, abs=0.02) and a.mean() == pytest.approx(0.35 * (mean - 1), abs=0.02)


def test_a_given_count_or_atom_is_its_whole_interval(fitted):
    x = fitted.sample(60_000, rng=0)
    kept = x[(x[:, 3] == 0) & (x[:, 1] >= 2) & (x[:, 1] <= 3)]
    drawn = fitted.sample(5000, rng=1, given={"rain": 0, "count": (2, 3)})
    assert set(drawn[:, 1]) == {2, 3} and not drawn[:, 3].any()
    np.testing.assert_allclose(drawn.mean(axis=0), kept.mean(axis=0), rtol=0.04)
    for given in (2.5, (2.2, 2.8), -1):
        with pytest.raises(ValueError, match=r"column 'count' is .* impossible"):
            fitted.sample(5, given={"count": given})


def test_regression(fitted):
    model = vf.Distribution(PAIR, {"a": stats.lognorm(1), "b": stats.norm()})
    truth = stats.lognorm(0.51**0.5, scale=np.exp(0.7))
    assert model.conditional_cdf({"b": [1.0], "a": [3.0]}, "a") == pytest.approx(truth.cdf(3), abs=1e-6)
    np.testing.assert_allclose(
        model.conditional_quantile({"b": [1.0]}, "a", [0.1, 0.9])[0], truth.ppf([0.1, 0.9]), 1e-5
    )
    with pytest.raises(ValueError, match=r"column 'count' is impossible \(2.5 in row 0"):
        fitted.conditional_cdf(draw(5).assign(count=2.5), "flow")


@pytest.mark.parametrize("kind", [vf.Distribution, vf.Mixture])
def test_a_fit_keeps_the_limits_of_a_vine(kind):
    x = np.random.default_rng(0).normal(size=(12, 13))
    with pytest.raises(ValueError, match=r"x has more columns \(13\) than rows \(12\)"):
        kind.fit(x)
    assert kind.fit(x, truncation=1, **GAUSSIAN).dim == 13
    with pytest.raises(ValueError, match="from 2 to 5000 variables"):
        kind.fit(np.zeros((12, 5001)), truncation=1)
    with pytest.raises(ValueError, match="column 1 is perfectly dependent on column 0"):
        kind.fit(np.column_stack([x[:, 0], np.exp(-x[:, 0])]))
