"""Every family, over its whole range of parameters, from 1e-12 to 1 - 1e-12."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest
from scipy import special

import vinefuse as vf
from tests.models import PAIRS, rotations
from tests.pair import reference

EXTREMES = {
    "gaussian": [[-0.999999, -0.5, 0, 0.99]],
    "student": [[-0.9999, 0, 0.9], [2, 2.7, 50, 200]],
    "clayton": [[1e-10, 0.01, 3, 28]],
    "gumbel": [[1, 1 + 1e-9, 3, 50]],
    "frank": [[-35, -1e-9, 0, 1e-3, 35]],
    "joe": [[1, 1 + 1e-9, 3, 30]],
    "bb1": [[0, 1e-7, 7], [1, 7]],
    "bb6": [[1, 1.001, 6], [1, 8]],
    "bb7": [[1, 6], [1e-10, 0.01, 25, 75]],
    "bb8": [[1, 8], [1e-4, 1 - 1e-9, 1]],
    "tawn": [[0, 0.3, 1], [1e-6, 1], [1, 60]],
    "tawn1": [[0.01, 1], [1.001, 60]],
    "tawn2": [[0.01, 1], [1.001, 60]],
}
CASES = [(family, values) for family, axes in EXTREMES.items() for values in product(*axes)]
COPULAS = [vf.PairCopula(f, values, rotations(f)[k % len(rotations(f))]) for k, (f, values) in enumerate(CASES)]
LINE = [1e-12, 1e-5, 0.4, 1 - 1e-5, 1 - 1e-12]
FINE = special.expit(np.linspace(-27.6, 27.6, 301))


def assert_matches_mpmath(copula, points, error=2e-12):
    """The `error` is absolute, and relative for a large log-density. By default a tiny h keeps seven digits."""
    logpdf, h1, h2 = np.transpose([reference.local_values(copula, u, v) for u, v in points])
    assert (np.abs(copula.logpdf(points) - logpdf) <= error * np.maximum(1, np.abs(logpdf))).all()
    for ours, exact in ((copula.hfunc1(points), h1), (copula.hfunc2(points), h2)):
        np.testing.assert_allclose(ours, exact, rtol=0, atol=error)
        np.testing.assert_allclose(ours, exact, rtol=5e4 * error, atol=1e-60)


def assert_monotone_and_invertible(copula):
    grid = np.stack(np.meshgrid(FINE[::10], FINE, indexing="ij"), axis=-1).reshape(-1, 2)
    swap = np.s_[:, ::-1]
    for hfunc, hinv in (
        (copula.hfunc1, copula.hinv1),
        (lambda u: copula.hfunc2(u[swap]), lambda u: copula.hinv2(u[swap])),
    ):
        h = hfunc(grid).reshape(-1, len(FINE))
        assert (np.diff(h) >= -1e-15 * h[:, 1:]).all()
        # The level lies between the h-function's values at the doubles next to the inverse.
        given_, level = grid.T
        root = hinv(grid)
        slack = np.spacing(root) + 1e-12 * np.minimum(root, 1 - root)
        below, above = (hfunc(np.column_stack([given_, np.clip(root + s, 0, 1)])) for s in (-slack, slack))
        allowed = 1e-10 * np.minimum(level, 1 - level) + np.spacing(level)
        assert (below <= level + allowed).all() and (above >= level - allowed).all()


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_ends_of_the_parameter_range(copula):
    assert_matches_mpmath(copula, list(product(LINE, LINE)))
    assert_monotone_and_invertible(copula)
    assert -1 < copula.tau < 1


@pytest.mark.parametrize(
    ("family", "parameters", "u"),
    [
        ("frank", [0], 0.3),
        ("bb1", [7, 7], 1e-8),
        ("bb7", [6, 25], 1 - 1e-6),
        ("bb6", [6, 8], 1 - 1e-8),
        ("joe", [30], 1 - 1e-10),
        ("gumbel", [50], 1 - 1e-9),
    ],
)
def test_where_the_peer_overflows(family, parameters, u):
    assert_matches_mpmath(vf.PairCopula(family, parameters), [(u, u)])


@pytest.mark.parametrize("copula", [c for c in PAIRS + COPULAS[::3] if c.family in reference.CDF], ids=repr)
def test_cdf_keeps_its_digits(copula):
    points = list(product(LINE, LINE))
    with mp.workdps(450):
        exact = [float(reference.cdf(copula, u, v)) for u, v in points]
    np.testing.assert_allclose(copula.cdf(points), exact, rtol=1e-7, atol=1e-100)


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_finite_as_far_as_doubles_go(copula):
    points = list(product([5e-324, 1e-300, 1e-100, 0.5, 1 - 2**-53], repeat=2))
    assert np.isfinite(copula.logpdf(points)).all()
    for method in (copula.hfunc1, copula.hfunc2, copula.hinv1, copula.hinv2, copula.cdf):
        assert ((method(points) >= 0) & (method(points) <= 1)).all()
