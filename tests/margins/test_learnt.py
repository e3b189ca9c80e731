import numpy as np
import pytest
from scipy import special, stats

from vinefuse.margins._learnt import LearntMargin
from vinefuse.margins._support import Support


def learnt(x, **options):
    x = np.asarray(x, float)
    return LearntMargin.fit(x, None, Support.of(x, **options))


@pytest.mark.parametrize(
    "truth",
    [stats.norm(1e6, 1e-3), stats.lognorm(2), stats.cauchy(), stats.uniform(3, 4), stats.beta(0.4, 0.4), stats.expon()],
)
def test_a_continuous_margin_is_close_to_the_truth_and_agrees_with_itself(truth):
    margin, fresh = learnt(truth.rvs(3000, random_state=0)), truth.rvs(20_000, random_state=1)
    assert abs((truth.logpdf(fresh) - margin.logpdf(fresh)).mean()) < 0.012
    u = special.ndtr(np.linspace(-3, 3, 4001))
    x = margin.ppf(u)
    np.testing.assert_allclose(margin.cdf(x), u, atol=1e-6)
    np.testing.assert_allclose(margin.pdf(x[:-1] / 2 + x[1:] / 2) * np.diff(x), np.diff(u), rtol=5e-3)


def test_the_gap_between_two_modes_stays_empty():
    x = np.random.default_rng(0).normal([0, 16], size=(1000, 2)).ravel()
    assert np.diff(learnt(x).cdf([5, 11]))[0] < 0.004


@pytest.mark.parametrize("truth", [stats.poisson(4), stats.nbinom(1, 0.05), stats.randint(1, 6), stats.bernoulli(0.1)])
def test_counts(truth):
    x = np.sort(truth.rvs(3000, random_state=0))
    margin, counts = learnt(x), np.arange(3000)
    assert margin.pdf(counts).sum() == pytest.approx(1) and margin.pdf([-1, 0.5]).tolist() == [0, 0]
    np.testing.assert_allclose(margin.cdf(counts), margin.pdf(counts).cumsum(), atol=1e-12)
    np.testing.assert_allclose(margin.cdf(counts), np.searchsorted(x, counts, "right") / 3000, atol=0.015)
    drawn = margin.ppf(np.linspace(1e-6, 1 - 1e-6, 1000))
    assert (truth.pmf(drawn) > 0).all() and np.isfinite(margin.logpdf(10**6))


def test_atoms_inside_and_at_a_limit():
    z = np.random.default_rng(0).normal(size=4000)
    x = np.where(np.abs(z) < 0.2, 0, z.clip(max=1.5))
    margin = learnt(x)
    np.testing.assert_allclose(margin.pdf([0, 1.5]), [(x == 0).mean(), (x == 1.5).mean()], rtol=1e-3)
    drawn = margin.ppf((np.arange(4000) + 0.5) / 4000)
    assert drawn.max() == 1.5 and abs((drawn == 0).sum() - (x == 0).sum()) <= 1


def test_rounding_makes_no_atoms_and_no_spikes():
    margin = learnt(np.random.default_rng(0).normal(size=20_000).round(1))
    x = np.linspace(-2, 2, 201)
    assert not margin.has_atoms
    np.testing.assert_allclose(margin.pdf(x), stats.norm.pdf(x), rtol=0.1)


def test_a_guessed_bound_is_never_crossed_but_rules_nothing_out():
    x = np.random.default_rng(0).exponential(size=500)
    assert learnt(x).ppf(1e-14) > 0 and -np.inf < learnt(x).logpdf(-1) < -30
    assert learnt(x, limits=(0, np.inf)).logpdf(-1) == -np.inf


@pytest.mark.parametrize("seed", range(8))
def test_a_count_beyond_its_limits_is_impossible(seed):
    rng = np.random.default_rng(seed)
    x = rng.poisson(np.exp(1 + 0.4 * rng.normal(size=800)))
    assert learnt(x).logpdf(-1) == learnt(-x).logpdf(1) == -np.inf
    assert learnt(x + 3, limits=(3, 30)).logpdf([2, 31]).tolist() == [-np.inf, -np.inf]


@pytest.mark.parametrize("seed", range(3))
def test_a_pile_at_the_greatest_value_leaves_the_density_finite(seed):
    """A component of a mixture can get such rows, with a support in which the pile is no atom."""
    x = np.append(np.random.default_rng(seed).beta(2, 0.5, 200).clip(0, 0.997).round(3), np.full(60, 0.998))
    assert np.isfinite(LearntMargin.fit(x, None, Support(bounds=(0.0, 1.0))).transform(x)).all()
