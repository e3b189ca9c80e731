"""Distributions against the change of variables, and mixtures against mixtures of normal distributions."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import vinefuse as vf
from tests.models import one_factor
from tests.properties.budget import examples
from tests.properties.closed_forms import Elliptical, closed_forms, elliptical_cells, implementations, regression
from tests.properties.copulas import (
    SEEDS,
    assert_uniform,
    between,
    correlations,
    order_of,
    probabilities,
    tables,
    vectors,
)

SHAPES = between(0.5, 8)
SCALES = between(-3, 3).map(lambda digits: 10**digits)
MARGINS = st.one_of(
    st.builds(stats.norm, between(-10, 10), SCALES),
    st.builds(stats.logistic, between(-10, 10), SCALES),
    st.builds(stats.t, between(1, 30), scale=SCALES),
    st.builds(stats.gamma, SHAPES, scale=SCALES),
    st.builds(stats.weibull_min, SHAPES, scale=SCALES),
    st.builds(stats.lognorm, between(0.1, 2), scale=SCALES),
    st.builds(stats.beta, SHAPES, between(1, 8), scale=SCALES),
)
COUNTS = st.one_of(
    st.builds(stats.poisson, between(0.1, 20)),
    st.builds(stats.binom, st.integers(1, 10), between(0.05, 0.95)),
    st.builds(stats.nbinom, st.integers(1, 5), between(0.2, 0.9)),
)
# The closed forms take plain probabilities. One at 1e-4 from 1 keeps 12 digits of its distance, and a nearly singular
# copula magnifies that rounding, and the like rounding of the margins, up to a hundred thousand times.
REACH = 3.7  # standard deviations
ROUNDING = 1e-6
# A missing value is integrated on 128 points or more, whose weights are adapted until they count as 51. The relative
# standard error is then at most sqrt(1 / 51 - 1 / 128) = 0.11, and this is five of those.
IMPORTANCE_SAMPLING = 0.55


def by_column(method, margins, values):
    return np.column_stack([getattr(margin, method)(column) for margin, column in zip(margins, values.T, strict=True)])


@st.composite
def distributions(draw, most=4):
    """A Distribution, with the closed form of its copula and scipy's margins."""
    truth = draw(closed_forms(most=most))
    margins = [draw(MARGINS) for _ in range(truth.dim)]
    return vf.Distribution(draw(implementations(truth)), margins), truth, margins


@examples(50)
@given(st.data(), distributions())
def test_the_density_is_the_copulas_times_the_margins(data, case):
    model, truth, margins = case
    x = by_column("ppf", margins, data.draw(truth.rows(reach=REACH)))
    exact = truth.logpdf(by_column("cdf", margins, x)) + by_column("logpdf", margins, x).sum(axis=1)
    np.testing.assert_allclose(model.logpdf(x), exact, rtol=0, atol=ROUNDING)


@examples(40)
@given(st.data(), distributions())
def test_a_missing_value_is_integrated_out(data, case):
    model, truth, margins = case
    x = by_column("ppf", margins, data.draw(truth.rows(reach=REACH)))
    seen = data.draw(vectors(st.booleans(), truth.dim).filter(any))
    exact = truth.logpdf(by_column("cdf", margins, x), np.flatnonzero(seen).tolist())
    exact += by_column("logpdf", margins, x)[:, seen].sum(axis=1)
    order = order_of(model.copula)
    closed = seen.sum() == 1 or seen[order[:-1]].all()  # a lone value has its margin, and the last variable drops out
    allowed = ROUNDING if closed else IMPORTANCE_SAMPLING
    np.testing.assert_allclose(model.logpdf(np.where(seen, x, np.nan)), exact, rtol=0, atol=allowed)


@given(st.data(), distributions(), probabilities(1e-3))
def test_conditional_distributions_pass_through_the_margins(data, case, level):
    model, truth, margins = case
    x = by_column("ppf", margins, data.draw(truth.rows(reach=REACH)))
    of = data.draw(st.integers(0, truth.dim - 1))
    others = [v for v in range(truth.dim) if v != of]
    allowed = 1e-5  # the rounding above, and a quadrature of eight digits
    exact = truth.conditional_cdf(by_column("cdf", margins, x), of, others)
    np.testing.assert_allclose(model.conditional_cdf(x, of), exact, rtol=0, atol=allowed)
    x[:, of] = model.conditional_quantile(x, of, level)
    np.testing.assert_allclose(truth.conditional_cdf(by_column("cdf", margins, x), of, others), level, 0, allowed)


@given(distributions(), SEEDS)
def test_samples_have_the_margins_and_the_copula(case, seed):
    model, truth, margins = case
    u = by_column("cdf", margins, model.sample(2000, rng=seed))
    for variable in range(truth.dim):
        assert_uniform(truth.conditional_cdf(u, variable, list(range(variable))))


@given(st.data(), st.integers(2, 3))
def test_the_cdf_is_the_copulas_at_the_margins(data, dim):
    loadings = data.draw(vectors(between(-0.99, 0.99), dim))
    margins = [data.draw(MARGINS | COUNTS) for _ in range(dim)]
    model = vf.Distribution(data.draw(implementations(Elliptical(one_factor(loadings)))), margins)
    x = by_column("ppf", margins, data.draw(tables(probabilities(1e-4), dim, 1)))
    free = data.draw(vectors(st.booleans(), dim))
    u = np.where(free, 1, by_column("cdf", margins, x)[0])
    exact = elliptical_cells(loadings[u < 1], None, u[u < 1, None]).flat[0]
    assert model.cdf(np.where(free, np.nan, x)).value[0] == pytest.approx(exact, abs=1e-8)  # ten times its aim


@given(COUNTS, COUNTS, between(-0.98, 0.98), tables(probabilities(1e-4), 2, 1))
def test_counts_have_the_probability_of_their_rectangle(first, second, rho, levels):
    margins = [first, second]
    x = by_column("ppf", margins, levels)
    cuts = [margin.cdf([count - 1, count]) for margin, count in zip(margins, x[0], strict=True)]
    loadings = np.sqrt(abs(rho)) * np.array([1, np.sign(rho)])
    inner = [ends[(ends > 0) & (ends < 1)] for ends in cuts]
    exact = elliptical_cells(loadings, None, inner)[tuple(int(ends[0] > 0) for ends in cuts)]
    found = vf.Distribution(vf.PairCopula("gaussian", [rho]), margins).pdf(x)[0]
    assert found == pytest.approx(
        exact, rel=1e-8, abs=1e-14
    )  # ten times the aim of a rectangle, or the oracle's rounding


@dataclass
class NormalMixture:
    """The arrays have one entry for each component."""

    weights: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    correlations: np.ndarray

    @property
    def dim(self):
        return self.means.shape[1]

    @property
    def covariances(self):
        return self.correlations * self.spreads[:, :, None] * self.spreads[:, None, :]

    def log_joint(self, x, kept):
        """Shape (rows, components): the log of each weight times the density of the variables in the list `kept`."""
        logs = np.tile(np.log(self.weights / self.weights.sum()), (len(x), 1))
        for k, covariance in enumerate(self.covariances if kept else ()):
            logs[:, k] += stats.multivariate_normal(self.means[k, kept], covariance[np.ix_(kept, kept)]).logpdf(
                x[:, kept]
            )
        return logs

    def conditional_cdf(self, x, of, given):
        """Each component's regression, weighted by its probability given the variables in a list."""
        shares = special.softmax(self.log_joint(x, given), axis=1)
        total = np.zeros(len(x))
        for share, mean, covariance in zip(shares.T, self.means, self.covariances, strict=True):
            slopes, variance = regression(covariance, of, given)
            total += share * stats.norm.cdf(
                x[:, of], mean[of] + (x[:, given] - mean[given]) @ slopes, np.sqrt(variance)
            )
        return total

    def rows(self):
        """A strategy for rows within three standard deviations of some component, which may be far from the others."""

        def near(k, u):
            return self.means[k] + self.spreads[k] * special.ndtri(u)

        components = st.integers(0, len(self.weights) - 1)
        return components.flatmap(lambda k: Elliptical(self.correlations[k]).rows(reach=3).map(lambda u: near(k, u)))


@st.composite
def normal_mixtures(draw):
    """A Mixture of one to three normal components, and its closed form."""
    dim = draw(st.integers(2, 3))
    count = draw(st.integers(1, 3))
    truth = NormalMixture(
        draw(vectors(between(1e-3, 10), count)),
        draw(vectors(vectors(between(-10, 10), dim), count)),
        draw(vectors(vectors(between(0.2, 5), dim), count)),
        draw(vectors(correlations(dim, smallest_eigenvalue=0.01), count)),
    )
    components = []
    for means, spreads, correlation in zip(truth.means, truth.spreads, truth.correlations, strict=True):
        margins = [stats.norm(mean, spread) for mean, spread in zip(means, spreads, strict=True)]
        components.append(vf.Distribution(draw(implementations(Elliptical(correlation))), margins))
    return vf.Mixture(components, truth.weights), truth


@examples(40)
@given(st.data(), normal_mixtures())
def test_the_density_and_the_memberships_of_a_normal_mixture(data, case):
    model, truth = case
    x = data.draw(truth.rows())
    seen = data.draw(st.just(np.ones(truth.dim, bool)) | vectors(st.booleans(), truth.dim).filter(any))
    logs = truth.log_joint(x, np.flatnonzero(seen).tolist())
    x = np.where(seen, x, np.nan)
    allowed = ROUNDING if seen.all() or seen.sum() == 1 else IMPORTANCE_SAMPLING
    np.testing.assert_allclose(model.logpdf(x), special.logsumexp(logs, axis=1), rtol=0, atol=allowed)
    np.testing.assert_allclose(model.membership(x), special.softmax(logs, axis=1), rtol=0, atol=allowed)


@examples(12)
@given(st.data(), normal_mixtures(), probabilities(1e-3))
def test_the_margins_and_the_regression_of_a_normal_mixture(data, case, level):
    model, truth = case
    x = data.draw(truth.rows())
    of = data.draw(st.integers(0, truth.dim - 1))
    others = [v for v in range(truth.dim) if v != of]
    alone = np.where(np.arange(truth.dim) == of, x, np.inf)
    np.testing.assert_allclose(model.cdf(alone).value, truth.conditional_cdf(x, of, []), rtol=0, atol=1e-8)
    allowed = 1e-5  # as for one distribution
    np.testing.assert_allclose(model.conditional_cdf(x, of), truth.conditional_cdf(x, of, others), 0, allowed)
    x[:, of] = model.conditional_quantile(x, of, level)
    np.testing.assert_allclose(truth.conditional_cdf(x, of, others), level, rtol=0, atol=allowed)


@given(st.data(), normal_mixtures(), st.booleans(), SEEDS)
def test_samples_of_a_normal_mixture_freely_or_given_one_variable(data, case, conditioned, seed):
    model, truth = case
    order = data.draw(st.permutations(range(truth.dim)))
    condition = {order[0]: data.draw(truth.rows())[0, order[0]]} if conditioned else None
    x = model.sample(2000, rng=seed, given=condition)
    for place in range(int(conditioned), truth.dim):
        assert_uniform(truth.conditional_cdf(x, order[place], order[:place]))
