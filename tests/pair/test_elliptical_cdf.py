from itertools import product

import mpmath as mp
import numpy as np
import pytest
from scipy import special

import vinefuse as vf
from tests.pair.reference import t_quantile

POINTS = np.vstack(
    [
        special.ndtr(2.5 * np.random.default_rng(0).standard_normal((25, 2))),
        list(product([1e-40, 1e-12, 0.5, 0.5 + 1e-9, 1 - 1e-12], repeat=2)),
    ]
)


@mp.workdps(50)
def plackett(rho, nu, u, v):
    """The lower Frechet bound, plus the derivative in rho integrated from -1. The variable is atanh(rho)."""
    x, y = (special.ndtri(p) if nu is None else float(t_quantile(p, mp.mpf(nu))) for p in (u, v))
    edges = np.arctanh(rho) - np.r_[0, np.geomspace(1e-9, 1, 60), np.arange(1.1, 50, 0.1)]
    nodes, weights = special.roots_legendre(12)
    half = -np.diff(edges)[:, None] / 2
    t = np.exp(edges[1:, None] + half * (1 + nodes))
    square = (x + y) ** 2 / 4 * (1 + t**-2) + (x - y) ** 2 / 4 * (1 + t**2)
    survival = np.exp(-square / 2 if nu is None else -nu / 2 * np.log1p(square / nu))
    return max(min(u, v) - (1 - max(u, v)), 0) + (survival * t / (1 + t * t) * half * weights).sum() / np.pi


@pytest.mark.parametrize("nu", [None, 2, 4.5, 37.3, 200])
@pytest.mark.parametrize("rho", [-0.999999, -0.8, 0, 0.6, 0.999999])
def test_relative_accuracy_in_every_corner(rho, nu):
    copula = vf.PairCopula("gaussian", [rho]) if nu is None else vf.PairCopula("student", [rho, nu])
    exact = [plackett(rho, nu, u, v) for u, v in POINTS]
    np.testing.assert_allclose(copula.cdf(POINTS), exact, rtol=1e-9 if rho < -0.99 else 5e-11, atol=1e-270)


def test_the_medians_follow_sheppards_formula():
    for copula in (vf.PairCopula("gaussian", [0.3]), vf.PairCopula("student", [0.3, 2.5])):
        assert copula.cdf([[0.5, 0.5]])[0] == pytest.approx(0.25 + np.arcsin(0.3) / (2 * np.pi), abs=1e-15)
