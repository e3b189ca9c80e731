import numpy as np
import pytest
from scipy import stats

import vinefuse as vf

FAMILIES = ["independence", "gaussian", "clayton", "gumbel"]


def component(family, tau, margins):
    pair = vf.PairCopula.from_tau(family, tau)
    return vf.Distribution(vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair}), margins)


TRUTH = vf.Mixture(
    [
        component("clayton", 0.6, [stats.gamma(3), stats.norm(), stats.t(5)]),
        component("gumbel", 0.5, [stats.norm(5), stats.norm(-2), stats.lognorm(0.4, scale=2)]),
    ],
    [0.65, 0.35],
)


def test_a_mixture_of_vines_is_recovered():
    fitted, fresh = vf.Mixture.fit(TRUTH.sample(1200, rng=0), families=FAMILIES), TRUTH.sample(3000, rng=1)
    np.testing.assert_allclose(fitted.weights, TRUTH.weights, atol=0.04)
    assert [part.copula.edges[0].copula.family for part in fitted.components] == ["clayton", "gumbel"]
    assert (TRUTH.logpdf(fresh) - fitted.logpdf(fresh)).mean() < 0.07
    assert np.abs(TRUTH.membership(fresh) - fitted.membership(fresh)).mean() < 0.01


def test_one_regime_is_one_distribution():
    x = TRUTH.components[0].sample(500, rng=0)
    assert vf.Mixture.fit(x, families=FAMILIES).components == (vf.Distribution.fit(x, families=FAMILIES),)


def test_the_fit_does_not_depend_on_the_threads():
    x = TRUTH.sample(200, rng=0)
    one, two = (vf.Mixture.fit(x, 2, families=["gaussian"], workers=workers) for workers in (1, 2))
    assert one == two


def test_collapsing_and_tiny_components():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(120, 2)), np.full((30, 2), 3.0), [[500, -500]]])
    x[:15, 0] = np.nan
    with pytest.warns(UserWarning, match="of the 12 components asked for"):
        fitted = vf.Mixture.fit(x, 12, families=["independence", "gaussian"])
    logs = fitted.logpdf(x)
    assert np.isfinite(logs).all() and np.exp(logs[120]) == pytest.approx(0.2, abs=0.05)
    assert (fitted.sample(2000, rng=0) == 3).all(axis=1).mean() == pytest.approx(0.2, abs=0.05)


def test_the_formulas_and_a_condition():
    parts = [vf.Distribution(vf.PairCopula("gaussian", [rho]), stats.norm(mu)) for rho, mu in ((0.8, 0), (-0.5, 2))]
    mixture = vf.Mixture(parts, [3, 1])
    assert mixture.pdf([1, 1]) == pytest.approx(0.75 * parts[0].pdf([1, 1]) + 0.25 * parts[1].pdf([1, 1]))
    assert mixture.cdf([1, np.inf]).value == pytest.approx(stats.norm.cdf([1, -1]) @ [0.75, 0.25])
    shares = stats.norm.pdf(1.5, [0, 2]) * [3, 1]
    mean = shares @ [1.2, 2.25] / shares.sum()
    assert mixture.sample(20_000, rng=0, given={0: 1.5})[:, 1].mean() == pytest.approx(mean, abs=0.02)
    x = mixture.sample(100_000, rng=0)
    drawn = mixture.sample(20_000, rng=0, given={0: (2, None)})
    np.testing.assert_allclose(drawn.mean(axis=0), x[x[:, 0] > 2].mean(axis=0), atol=0.03)


def test_a_probability_outranks_a_density():
    mixture = vf.Mixture(
        [vf.Distribution(None, [margin, stats.norm(k)]) for k, margin in enumerate((stats.poisson(1), stats.expon()))]
    )
    assert mixture.membership([[1, 0], [1.5, 0]]).tolist() == [[1, 0], [0, 1]]
    assert mixture.sample(3000, rng=0, given={0: 1})[:, 1].mean() == pytest.approx(0, abs=0.06)
    with pytest.raises(ValueError, match="row 0 is impossible"):
        mixture.membership([-1, 0])


@pytest.mark.parametrize("distance", [20, 1e6])
def test_a_small_distant_cluster_is_found(distance):
    x = np.random.default_rng(0).gamma(3, size=(1000, 2)) + distance * (np.arange(1000) < 15)[:, None]
    assert vf.Mixture.fit(x, 2, families=["gaussian"]).weights == pytest.approx([0.985, 0.015], abs=0.002)


def test_a_normal_mixture_is_fitted_as_well_as_by_its_own_kind():
    mixture = pytest.importorskip("sklearn.mixture")
    rng = np.random.default_rng(0)
    means, factors, chosen = 3 * rng.normal(size=(3, 6)), rng.normal(size=(3, 6, 6)), rng.integers(3, size=4000)
    train, test = np.split(means[chosen] + np.einsum("nij,nj->ni", factors[chosen], rng.normal(size=(4000, 6))), [900])
    rival = mixture.GaussianMixture(3, n_init=3, random_state=0).fit(train).score(test)
    assert vf.Mixture.fit(train, 3).logpdf(test).mean() > rival - 0.02
