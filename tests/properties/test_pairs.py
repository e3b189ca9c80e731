"""Pair copulas of every family and rotation, out to the limits of their parameters, against textbook formulas."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import vinefuse as vf
from tests.pair import reference
from tests.pair.test_corners import assert_matches_mpmath, assert_monotone_and_invertible
from tests.pair.test_elliptical_cdf import plackett
from tests.properties.budget import examples
from tests.properties.copulas import DEPENDENT_FAMILIES, SEEDS, assert_binomial, pairs, probabilities, tables
from vinefuse.pair.families import FAMILIES

each_family = pytest.mark.parametrize("family", DEPENDENT_FAMILIES)
CUTS = st.lists(probabilities(), min_size=1, max_size=4, unique=True).map(lambda cuts: np.array([0, *sorted(cuts), 1]))
CDF_ERROR = 1e-7  # relative: a rotated distribution function may cancel five digits before quadrature takes over


def grid(first, second):
    """Every combination of the values, as rows in which the second changes faster."""
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


@examples(40)
@given(pairs(), CUTS, CUTS)
def test_the_cells_of_a_grid_add_up_to_uniform_margins(copula, first, second):
    cells = vf.Intervals(grid(first[:-1], second[:-1]), grid(first[1:], second[1:]))
    mean_density = copula.pdf(cells).reshape(len(first) - 1, len(second) - 1)
    allowed = 1e-8  # ten times the relative error at which the probability of a rectangle aims
    np.testing.assert_allclose(mean_density @ np.diff(second), 1, rtol=allowed)
    np.testing.assert_allclose(np.diff(first) @ mean_density, 1, rtol=allowed)


@examples(80)
@given(pairs(), CUTS, CUTS)
def test_the_cdf_keeps_the_frechet_bounds_and_gives_no_cell_a_negative_mass(copula, first, second):
    """On the border of the square the two bounds meet, so this also holds the margins to be uniform."""
    points = grid(first, second)
    cdf = copula.cdf(points)
    smaller = points.min(axis=1)
    assert (cdf <= smaller).all()
    assert (cdf >= np.maximum(smaller - (1 - points.max(axis=1)), 0) * (1 - CDF_ERROR)).all()
    table = cdf.reshape(len(first), len(second))
    assert (np.diff(np.diff(table, axis=0), axis=1) >= -CDF_ERROR * table[1:, 1:]).all()


@each_family
@examples(6)
@given(data=st.data(), u=probabilities(), v=probabilities())
def test_the_cdf_is_the_textbook_formula(family, data, u, v):
    copula = data.draw(pairs(family))
    if family in ("gaussian", "student"):
        nu = copula.parameters[1] if family == "student" else None
        exact = plackett(copula.parameters[0], nu, u, v)
    else:
        with mp.workdps(800):  # Joe's (1 - u)^30 cancels 360 digits, and the smallest parameter 324
            exact = float(reference.cdf(copula, u, v))
    assert copula.cdf([u, v])[0] == pytest.approx(exact, rel=CDF_ERROR, abs=1e-100)


@pytest.mark.parametrize("psi", [1e-2, 1e-3, 1e-6])
def test_the_cdf_where_the_h_function_falls_over_many_decades(psi):
    copula = vf.PairCopula("tawn", [1.0, psi, 5.0], 180)
    with mp.workdps(100):
        exact = float(reference.cdf(copula, 1e-12, 1e-12))
    assert copula.cdf([1e-12, 1e-12])[0] == pytest.approx(exact, rel=CDF_ERROR, abs=0)


@each_family
@given(data=st.data(), u=probabilities(), v=probabilities())
def test_the_h_functions_and_the_density_are_derivatives_of_the_textbook_cdf(family, data, u, v):
    copula = data.draw(pairs(family))
    error = 2e-12  # the rounding of logarithms up to 28, times parameters up to 75
    if family in ("gaussian", "student"):  # the rounding of two quantiles is divided by the conditional spread
        error = max(error, 2e-14 / np.sqrt(1 - copula.parameters[0] ** 2))
    assert_matches_mpmath(copula, [(u, v)], error)


@each_family
@examples(15)
@given(st.data())
def test_the_h_functions_increase_and_their_inverses_invert(family, data):
    assert_monotone_and_invertible(data.draw(pairs(family)))


@each_family
@examples(5)
@given(st.data())
def test_tau_and_tail_dependence_are_the_textbook_formulas(family, data):
    copula = data.draw(pairs(family))
    # Both are of the order of 1, and the quadrature behind some values of tau keeps ten digits or more.
    assert copula.tau == pytest.approx(reference.tau(copula), abs=1e-9)
    assert copula.tail_dependence == pytest.approx(reference.tail_dependence(copula), abs=1e-9)


@examples(60)
@given(st.sampled_from(DEPENDENT_FAMILIES).flatmap(pairs))
@example(vf.PairCopula("bb7", [3.5, 7.5], 90))  # as theta rises from 1, this tau first falls
def test_from_tau_finds_a_member_with_that_tau(copula):
    names = [parameter.name for parameter in FAMILIES[copula.family].parameters]
    fixed = {name: x for name, x in zip(names, copula.parameters, strict=True) if name not in ("theta", "rho")}
    found = vf.PairCopula.from_tau(copula.family, copula.tau, copula.rotation, **fixed)
    assert found.tau == pytest.approx(copula.tau, abs=2e-10)  # a tau within 1e-10 of a limit gives that limit


@examples(60)
@given(pairs(), tables(probabilities(1e-3), 2), SEEDS)
@example(vf.PairCopula("tawn1", [0.5, 2.5], 90), np.array([[0.2, 0.7], [0.7, 0.2], [0.9, 0.9], [0.1, 1]]), 0)
def test_samples_follow_the_cdf(copula, corners, seed):
    u = copula.sample(40_000, rng=seed)
    counts = np.array([((u[:, 0] <= first) & (u[:, 1] <= second)).sum() for first, second in corners])
    assert_binomial(counts, len(u), copula.cdf(corners))
