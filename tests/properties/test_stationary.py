"""Stationary vines of Gaussian pairs are Gaussian vector autoregressions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import vinefuse as vf
from tests.properties.budget import examples
from tests.properties.closed_forms import (
    LOG_DENSITY_ERROR,
    Elliptical,
    assert_same_probabilities,
    partial_correlation,
)
from tests.properties.copulas import SEEDS, assert_uniform, between, correlations, edges_of, structures, vectors

LONGEST = 6  # rows of a recording: twice the highest order, so that the last rows have forgotten the first


@dataclass
class Autoregression:
    """Each row is `slopes` times the rows before it, the latest first, plus normal noise of covariance `noise`."""

    slopes: np.ndarray
    noise: np.ndarray

    @property
    def dim(self):
        return len(self.noise)

    @property
    def order(self):
        return self.slopes.shape[1] // self.dim

    @cached_property
    def covariance(self):
        """Of `LONGEST` stationary rows laid end to end, the earliest first. It solves a Lyapunov equation."""
        size = LONGEST * self.dim
        transition = np.eye(size, k=-self.dim)
        transition[: self.dim, : self.slopes.shape[1]] = self.slopes
        shocks = np.zeros((size, size))
        shocks[: self.dim, : self.dim] = self.noise
        latest_first = linalg.solve_discrete_lyapunov(transition, shocks, method="direct")
        reverse = np.arange(size).reshape(LONGEST, self.dim)[::-1].ravel()
        covariance = latest_first[np.ix_(reverse, reverse)]
        return (covariance + covariance.T) / 2

    def copula(self, rows):
        """The Gaussian copula of so many rows laid end to end."""
        covariance = self.covariance[: rows * self.dim, : rows * self.dim]
        spreads = np.sqrt(covariance.diagonal())
        return Elliptical(covariance / np.outer(spreads, spreads))

    def vine(self, structure, links):
        """Each edge has the partial correlation of its two variables, given those that it is conditioned on."""
        earlier, later = links
        lags = []
        for lag in range(1, self.order + 1):
            now = lag * self.dim
            pairs = {}
            for i, a in enumerate(earlier):
                for k, b in enumerate(later):
                    given = [*earlier[:i], *range(self.dim, now), *(now + v for v in later[:k])]
                    pairs[a, b] = vf.PairCopula("gaussian", [partial_correlation(self.covariance, a, now + b, given)])
            lags.append(pairs)
        return vf.StationaryVine(self.copula(1).vine(structure) if structure else None, lags, links)


@st.composite
def autoregressions(draw):
    """Up to three variables and three lags, with roots of up to 0.99 in size."""
    dim = draw(st.integers(1, 3))
    order = draw(st.integers(1, 3))
    slopes = draw(vectors(between(-1, 1), order * dim * dim)).reshape(dim, order * dim)
    companion = np.vstack([slopes, np.eye((order - 1) * dim, order * dim)])
    largest_root = np.abs(np.linalg.eigvals(companion)).max()
    shrinkage = 0.99 / max(largest_root, 0.99)  # multiplying lag k by its k-th power multiplies every root by it
    slopes = slopes * np.repeat(shrinkage ** np.arange(1, order + 1), dim)
    return Autoregression(slopes, draw(correlations(dim, smallest_eigenvalue=0.01)))


# Repeated roots near 1 can make the rows more nearly collinear than the closed forms and their tolerance allow.
AUTOREGRESSIONS = autoregressions().filter(
    lambda truth: np.linalg.eigvalsh(truth.copula(LONGEST).correlation)[0] > 1e-4
)


@st.composite
def sampling_orders(draw, structure):
    """Either conditioned variable of a vine's top edge can come last, and the other variables are again a vine."""
    conditioned = {frozenset([a, b, *given]): (a, b) for a, b, given in edges_of(structure)}
    rest = frozenset(range(structure.dim))
    backwards = []
    while len(rest) > 1:
        backwards.append(draw(st.sampled_from(conditioned[rest])))
        rest -= {backwards[-1]}
    return (*rest, *reversed(backwards))


@st.composite
def stationary_vines(draw, truth):
    """The autoregression as a vine, with any cross-section and any links."""
    if truth.dim == 1:
        return truth.vine(None, ((0,), (0,)))
    structure = draw(structures(truth.dim))
    return truth.vine(structure, (draw(sampling_orders(structure)), draw(sampling_orders(structure))))


def innovations(truth, model, flat, first_row=0):
    """For recordings laid end to end, each entry's place and its distribution function given all that precedes it."""
    rows = flat.shape[1] // truth.dim
    copula = truth.copula(rows)
    order = [row * truth.dim + variable for row in range(rows) for variable in model.links[1]]
    for count in range(first_row * truth.dim, len(order)):
        yield order[count], copula.conditional_cdf(flat, order[count], order[:count])


@examples(50)
@given(st.data(), AUTOREGRESSIONS, st.integers(1, LONGEST))
def test_the_density_and_the_residuals_of_each_row_given_its_past(data, truth, rows):
    model = data.draw(stationary_vines(truth))
    copula = truth.copula(rows)
    flat = data.draw(copula.rows(most=1))
    u = flat.reshape(rows, truth.dim)
    so_far = [copula.logpdf(flat, list(range(count * truth.dim)))[0] for count in range(1, rows + 1)]
    np.testing.assert_allclose(model.logpdf(u).cumsum(), so_far, rtol=0, atol=rows * LOG_DENSITY_ERROR)
    residuals = model.rosenblatt(u).ravel()
    for place, exact in innovations(truth, model, flat):
        assert_same_probabilities(residuals[place], exact)


@given(st.data(), AUTOREGRESSIONS)
def test_the_unrolled_vine_is_the_copula_of_a_row_and_its_predecessors(data, truth):
    unrolled = data.draw(stationary_vines(truth)).unrolled()
    copula = truth.copula(truth.order + 1)
    u = data.draw(copula.rows())
    np.testing.assert_allclose(unrolled.logpdf(u), copula.logpdf(u), rtol=0, atol=LOG_DENSITY_ERROR)


@given(st.data(), AUTOREGRESSIONS, st.integers(0, LONGEST - 2), SEEDS)
def test_paths_start_from_the_stationary_distribution_or_continue_their_past(data, truth, known, seed):
    model = data.draw(stationary_vines(truth))
    # A past within three standard deviations keeps the paths clear of probabilities that round to 1.
    past = data.draw(truth.copula(known).rows(most=1, reach=3)) if known else np.empty((1, 0))
    paths = model.sample(2, past.reshape(known, truth.dim) if known else None, rng=seed, paths=2000)
    flat = np.hstack([past.repeat(len(paths), axis=0), paths.reshape(len(paths), -1)])
    for _, levels in innovations(truth, model, flat, first_row=known):
        assert_uniform(levels)


@given(st.data(), AUTOREGRESSIONS)
def test_normal_margins_give_the_density_of_the_noise(data, truth):
    spreads = np.sqrt(truth.covariance.diagonal()[: truth.dim])
    series = vf.Distribution(data.draw(stationary_vines(truth)), [stats.norm(0, spread) for spread in spreads])
    x = special.ndtri(data.draw(truth.copula(LONGEST).rows(most=1))).reshape(LONGEST, truth.dim) * spreads
    noise = [x[t] - truth.slopes @ x[t - truth.order : t][::-1].ravel() for t in range(truth.order, LONGEST)]
    exact = stats.multivariate_normal(cov=truth.noise).logpdf(noise)
    np.testing.assert_allclose(series.logpdf(x)[truth.order :], exact, rtol=0, atol=LOG_DENSITY_ERROR)
