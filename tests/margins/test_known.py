"""The many kinds of distribution in scipy.stats."""

import io
import pickle

import numpy as np
import pytest
from scipy import special, stats

import vinefuse as vf
from vinefuse._numerics.folded import tail
from vinefuse.margins._known import KnownMargin

PAIR = vf.StandardCopula("gaussian", 2, correlation=[[1, 0.3], [0.3, 1]])
new_style = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs scipy 1.15")


class Bell(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def known(distribution):
    return KnownMargin.of(distribution, "margin")


def saved(model):
    file = io.BytesIO()
    vf.save(model, file)
    return vf.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    ("distribution", "x", "exact"),
    [
        (stats.rice(1), [5, 12, 18], lambda x: stats.ncx2(2, 1).sf(x**2)),
        (stats.fisk(3), [30, 1e6, 1e40], lambda x: 1 / (1 + x**3)),
        (stats.triang(0.5), [0.999, 1 - 1e-9], lambda x: 2 * (1 - x) ** 2),
        (stats.foldnorm(0), [1e-5, 1e-30], lambda x: special.erf(x / 2**0.5)),
        (Bell(), [-30, -6, 0.4, 9, 35], lambda x: special.ndtr(-np.abs(x))),
        (stats.dlaplace(1), [5, 100], lambda x: np.exp(-x) / (1 + np.e)),
    ],
)
def test_far_tails(distribution, x, exact):
    x = np.array(x, float)
    np.testing.assert_allclose(tail(known(distribution).interval(x)[1]), exact(x), rtol=1e-6)


def test_a_density_that_underflows_is_continued():
    exact = np.log(50 * special.i0e(50)) - 49**2 / 2
    assert known(stats.rice(1)).logpdf(50.0) == pytest.approx(exact, rel=1e-5)


def test_a_tail_that_nothing_gives_is_refused():
    with pytest.raises(ValueError, match=r"zipf.* cannot give its tail"):
        known(stats.zipf(4)).cdf(1e6)


@pytest.mark.parametrize("distribution", [stats.exponnorm(1.5), stats.rice(2), stats.vonmises(2, 1), Bell()])
def test_quantiles_and_cutoffs(distribution):
    margin, u = known(distribution), np.random.default_rng(0).random(50_000)
    np.testing.assert_allclose(margin.cdf(margin.ppf(u)[:300]), u[:300], atol=1e-7)
    rate = tail(margin.cuts(np.array([margin.cutoff(1e-7, True, u)])))
    assert rate == pytest.approx(1e-7, rel=1e-5)


def test_angles_lie_on_the_turn_that_scipy_draws_from():
    margin = known(stats.vonmises(2, 2))
    angles = np.random.default_rng(0).vonmises(2, 2, 3000)
    assert stats.kstest(angles, margin.cdf).pvalue > 0.01 and margin.cdf([-4, 4]) == pytest.approx([0, 1])
    with pytest.raises(ValueError, match="vonmises_line"):
        known(stats.vonmises(2, 4))


def test_counting_sensors():
    h0, h1 = stats.poisson(4), stats.poisson(8)
    detector = vf.Detector.from_models(PAIR, PAIR, h0, h1, local_pf=0.1)
    np.testing.assert_allclose([detector.local_pf, detector.local_pd], [[h0.sf(7)] * 2, [h1.sf(7)] * 2])
    assert vf.Detector.from_models(PAIR, PAIR, h1, h0, local_pf=0.1).local_pf == pytest.approx(h1.cdf(4))
    raw, counts = vf.Detector.from_models(PAIR, PAIR, h0, h1, bits=None), np.array([[0, 3], [6, 6], [12, 9]])
    exact = [vf.Distribution(PAIR, margin).logpdf(counts) for margin in (h0, h1)]
    np.testing.assert_allclose(raw.llr(counts), exact[1] - exact[0], atol=0.02)
    with pytest.raises(ValueError, match="cannot be compared with a density"):
        vf.Detector.from_models(PAIR, PAIR, h0, stats.norm(8), bits=None).llr(counts)


def test_a_margin_that_is_learnt_against_known_counts_gives_probabilities():
    h0, h1 = np.random.default_rng(0).poisson([[[40]], [[50]]], (2, 3000, 1))
    detector = vf.Detector.fit(h0, h1, model="independent", bits=None, margins=(stats.poisson(40), None))
    assert detector.llr([45]) == pytest.approx(45 * np.log(1.25) - 10, abs=0.1)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=True)(1, 2),
        stats.rv_discrete(values=([0.5, 1, 3], [0.2, 0.3, 0.5])),
        stats.binom(5, 0.3, loc=1),
    ],
)
def test_tables_are_saved(distribution):
    model, x = vf.Distribution(PAIR, distribution), np.linspace(-1, 10, 45)
    assert saved(model) == model
    np.testing.assert_allclose(saved(model).margins[0].cdf(x), distribution.cdf(x), atol=1e-14)


def test_code_can_be_pickled_but_not_saved():
    model = vf.Distribution(PAIR, Bell()(1, 2))
    assert pickle.loads(pickle.dumps(model)) == model != vf.Distribution(PAIR, Bell()(1, 3))
    with pytest.raises(ValueError, match="Bell cannot be saved"):
        saved(model)


@new_style
def test_new_style_distributions():
    assert known(stats.Normal(mu=1, sigma=2)) == known(stats.norm(1, 2))
    mixture, x = stats.Mixture([stats.Normal(), stats.Normal(mu=30)], weights=[0.3, 0.7]), np.array([-9, 1, 29, 45.0])
    margin = saved(vf.Distribution(PAIR, mixture)).margins[0]
    np.testing.assert_allclose(tail(margin.cuts(x)), np.minimum(mixture.cdf(x), mixture.ccdf(x)))
    np.testing.assert_allclose(margin.ppf([0.1, 0.9]), mixture.icdf([0.1, 0.9]), rtol=1e-6)
    rice = known(2 * stats.make_distribution(stats.rice)(b=1.0))
    assert tail(rice.cuts(np.array([24.0]))) == pytest.approx(stats.ncx2(2, 1).sf(144), rel=1e-6, abs=0)
    assert known(stats.exp(stats.Normal())).ppf(0.9) == pytest.approx(stats.lognorm(1).ppf(0.9))
    if hasattr(stats, "Binomial"):
        assert known(stats.make_distribution(stats.poisson)(mu=3.0)).pdf(2) == pytest.approx(stats.poisson(3).pmf(2))
