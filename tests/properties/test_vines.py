"""Vines on any structure, and the standard copulas, against the multivariate normal, Student t and Archimedean laws."""

from functools import partial

import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import vinefuse as vf
from tests.models import archimedean_cdf, one_factor
from tests.properties.budget import examples
from tests.properties.closed_forms import (
    CLAYTON_THETAS,
    LOG_DENSITY_ERROR,
    NUS,
    Clayton,
    Elliptical,
    assert_same_probabilities,
    cells_from_cdf,
    closed_forms,
    elliptical_cells,
    implementations,
)
from tests.properties.copulas import (
    SEEDS,
    assert_uniform,
    between,
    order_of,
    pairs,
    probabilities,
    structures,
    tables,
    vectors,
    vines,
)


@examples(80)
@given(st.data(), closed_forms(most=8))
def test_the_density_and_the_rosenblatt_transform(data, truth):
    copula = data.draw(implementations(truth))
    u = data.draw(truth.rows())
    np.testing.assert_allclose(copula.logpdf(u), truth.logpdf(u), rtol=0, atol=LOG_DENSITY_ERROR)
    order = order_of(copula)
    transformed = copula.rosenblatt(u)
    for place, variable in enumerate(order):
        assert_same_probabilities(transformed[:, variable], truth.conditional_cdf(u, variable, order[:place]))


@examples(50)
@given(st.data(), closed_forms())
def test_the_inverse_rosenblatt_transform(data, truth):
    vine = truth.vine(data.draw(structures(truth.dim)))
    levels = data.draw(tables(probabilities(0.02), truth.dim))  # six such steps stay clear of rounding to 1
    u = vine.inverse_rosenblatt(levels)
    order = order_of(vine)
    for place, variable in enumerate(order):
        assert_same_probabilities(truth.conditional_cdf(u, variable, order[:place]), levels[:, variable])


@examples(60)
@given(st.data(), closed_forms(most=5))
def test_one_variable_given_all_the_others(data, truth):
    vine = truth.vine(data.draw(structures(truth.dim)))
    u = data.draw(truth.rows())
    of = data.draw(st.integers(0, truth.dim - 1))
    others = [v for v in range(truth.dim) if v != of]
    # A variable that cannot come last is integrated to about eight digits of the whole conditional distribution.
    np.testing.assert_allclose(vine.conditional_cdf(u, of), truth.conditional_cdf(u, of, others), rtol=0, atol=1e-6)

    level = data.draw(probabilities(1e-6))
    quantiles = vine.conditional_quantile(u, of, level)
    slack = 2 * np.spacing(quantiles)  # near 1, a double is coarser than the conditional distribution
    u[:, of] = quantiles - slack
    assert (truth.conditional_cdf(u, of, others) <= level + 1e-5 * min(level, 1 - level)).all()
    u[:, of] = np.minimum(quantiles + slack, np.nextafter(1, 0))
    assert (truth.conditional_cdf(u, of, others) >= level - 1e-5 * min(level, 1 - level))[quantiles + slack < 1].all()


@examples(40)
@given(st.data(), closed_forms(most=5), SEEDS)
def test_samples_given_none_or_some_of_the_variables(data, truth, seed):
    """The draws are exact given the first variables of a vine's order, or any variables of a standard copula."""
    copula = data.draw(implementations(truth))
    order = order_of(copula) if isinstance(copula, vf.Vine) else data.draw(st.permutations(range(truth.dim)))
    count = data.draw(st.integers(0, truth.dim - 1))
    row = data.draw(truth.rows())[0]
    condition = {variable: row[variable] for variable in order[:count]}
    u = copula.sample(3000, rng=seed, given=condition or None)
    assert (u[:, order[:count]] == row[order[:count]]).all()
    for place in range(count, truth.dim):
        assert_uniform(truth.conditional_cdf(u, order[place], order[:place]))


@examples(40)
@given(st.data(), closed_forms())
def test_a_standard_copula_integrates_missing_variables_out(data, truth):
    u = data.draw(truth.rows())
    seen = data.draw(vectors(st.booleans(), truth.dim).filter(any))
    gaps = vf.Intervals(np.where(seen, u, 0), np.where(seen, u, 1))
    exact = truth.logpdf(u, np.flatnonzero(seen).tolist())
    np.testing.assert_allclose(truth.standard().logpdf(gaps), exact, rtol=0, atol=LOG_DENSITY_ERROR)


@st.composite
def tabulated(draw):
    """A copula, one or two cuts for each variable, and the exact cells between those."""
    family = draw(st.sampled_from(["gaussian", "student", "clayton", "gumbel", "frank"]))
    dim = draw(st.integers(2, 5))
    some_cuts = st.lists(probabilities(1e-4), min_size=1, max_size=2 if dim < 4 else 1, unique=True)
    cuts = [sorted(draw(some_cuts)) for _ in range(dim)]
    if family in ("gaussian", "student"):
        loadings = draw(vectors(between(-0.99, 0.99), dim))
        nu = draw(NUS) if family == "student" else None
        return draw(implementations(Elliptical(one_factor(loadings), nu))), cuts, elliptical_cells(loadings, nu, cuts)
    if family == "clayton":
        theta = draw(CLAYTON_THETAS)
        copula = draw(implementations(Clayton(theta, dim)))
    else:
        theta = draw(between(1, 50) if family == "gumbel" else between(1e-6, 35))
        copula = vf.StandardCopula(family, dim, theta=theta)
    return copula, cuts, cells_from_cdf(partial(archimedean_cdf, family, theta), cuts)


@examples(10)
@given(tabulated())
def test_cells_and_the_cdf(case):
    copula, cuts, exact = case
    cells = copula.cell_probabilities(cuts)
    assert cells.value.min() >= 0
    assert cells.value.sum() == pytest.approx(1, abs=1e-12)  # rounding alone
    # Under nearly perfect dependence the limit of work comes before these aims, and the reported error must say so.
    aim = {2: 1e-9, 3: 1e-9, 4: 1e-6, 5: 1e-4}[copula.dim]
    # A reported error is an estimate, or with five variables a standard error. Ten of them are beyond chance.
    assert (np.abs(cells.value - exact) <= 10 * np.maximum(cells.error, aim)).all()

    corner = copula.cdf([points[0] for points in cuts])
    assert abs(corner.value[0] - exact.flat[0]) <= 10 * max(corner.error[0], aim)


FRAILTY_COPULAS = st.tuples(st.just("gumbel"), between(1, 50)) | st.tuples(st.just("frank"), between(1e-6, 35))
FAR_ROWS = np.array([[0.2, 0.5, 0.3, 0.4], [1e-9, 1e-8, 1e-9, 1e-7], [1 - 1e-9, 1 - 1e-8, 1 - 1e-9, 1 - 1e-9]])


GENERATORS = {
    "clayton": lambda u, theta: u**-theta - 1,
    "gumbel": lambda u, theta: (-mp.log(u)) ** theta,
    "frank": lambda u, theta: -mp.log(mp.expm1(-theta * u) / mp.expm1(-theta)),
}
INVERSE_GENERATORS = {
    "clayton": lambda t, theta: (1 + t) ** (-1 / theta),
    "gumbel": lambda t, theta: mp.exp(-(t ** (1 / theta))),
    "frank": lambda t, theta: -mp.log1p(mp.expm1(-theta) * mp.exp(-t)) / theta,
}


@mp.workdps(60)  # Frank's generator cancels up to 24 digits, and mpmath adds those that its differences cancel
def archimedean_derivatives(family, theta, row):
    """The log-density, and the last variable's distribution function given the others, by the chain rule."""
    generator = partial(GENERATORS[family], theta=mp.mpf(theta))
    inverse = partial(INVERSE_GENERATORS[family], theta=mp.mpf(theta))
    u = [mp.mpf(x) for x in row]

    def derivative(order, entries):
        total = mp.fsum(map(generator, entries))
        return mp.diff(inverse, total, order, h=total * mp.mpf(10) ** -20)

    density = derivative(len(u), u) * mp.fprod(mp.diff(generator, x) for x in u)
    return float(mp.log(density)), float(derivative(len(u) - 1, u) / derivative(len(u) - 1, u[:-1]))


@given(FRAILTY_COPULAS, st.integers(2, 4).flatmap(lambda dim: tables(probabilities(1e-9), dim, 1)))
@example(("clayton", 2), FAR_ROWS)
@example(("gumbel", 1), FAR_ROWS)
@example(("gumbel", 8), FAR_ROWS)
@example(("frank", 1e-6), FAR_ROWS)
@example(("frank", 35), FAR_ROWS)
def test_the_density_and_the_rosenblatt_transform_of_archimedean_copulas(member, u):
    family, theta = member
    copula = vf.StandardCopula(family, u.shape[1], theta=theta)
    logs, last = np.transpose([archimedean_derivatives(family, theta, row) for row in u])
    np.testing.assert_allclose(copula.logpdf(u), logs, rtol=1e-9, atol=1e-9)  # sums of a few rounded logarithms
    assert_same_probabilities(copula.rosenblatt(u)[:, -1], last)


@examples(50)
@given(st.data(), st.integers(2, 6), SEEDS)
def test_any_vine_has_uniform_margins(data, dim, seed):
    for column in data.draw(vines(dim, pairs())).sample(5000, rng=seed).T:
        assert_uniform(column)
