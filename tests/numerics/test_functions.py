"""The functions of lanes against mpmath, and their derivatives."""

import mpmath as mp
import numpy as np
import pytest

from tests.pair.reference import t_cdf
from vinefuse._numerics.compiler.jets import partials, variable
from vinefuse._numerics.compiler.kernels import Kernel, padded
from vinefuse._numerics.special import elementary as fn
from vinefuse._numerics.special.probability import Prob
from vinefuse._numerics.special.student import log_gamma_ratio, student_cdf, student_quantile

RNG = np.random.default_rng(0)
POSITIVE = np.concatenate([10 ** RNG.uniform(-270, 2.8, 200), RNG.uniform(0, 3, 200)])
SIGNED = POSITIVE * RNG.choice([-1, 1], len(POSITIVE))
TAILS = np.concatenate([10 ** RNG.uniform(-279, -1, 40), 10 ** RNG.uniform(-4, -0.31, 40)])


def run(name, formula, x, parameters=(), outputs=1):
    return Kernel(f"test_{name}", formula, 1, outputs, len(parameters))([padded(x)], parameters)[:, : len(x)]


@pytest.mark.parametrize(
    ("name", "exact", "x"),
    [
        ("exp", mp.exp, SIGNED),
        ("expm1", mp.expm1, SIGNED),
        ("log", mp.log, POSITIVE),
        ("log1p", mp.log1p, SIGNED[SIGNED > -1]),
        ("exprel", lambda x: mp.expm1(x) / x, SIGNED),
        ("softplus", lambda x: mp.log1p(mp.exp(x)), SIGNED),
        ("log1mexp", lambda x: mp.log(-mp.expm1(x)), -POSITIVE),
    ],
)
@mp.workdps(320)
def test_elementary_functions_within_four_ulp(name, exact, x):
    (values,) = run(name, lambda lanes: [getattr(fn, name)(lanes)], x)
    np.testing.assert_allclose(values, [float(exact(mp.mpf(t))) for t in x], rtol=4 * 2.0**-52)


@mp.workdps(30)
def test_normal_distribution_and_quantile():
    (z,) = run("score", lambda u: [Prob.from_folded(u).score], TAILS)
    np.testing.assert_allclose([float(mp.ncdf(t)) for t in z], TAILS, rtol=2e-12)
    (p,) = run("ncdf", lambda x: [Prob.from_score(x).p], z)
    np.testing.assert_allclose(p, [float(mp.ncdf(t)) for t in z], rtol=2e-13)


@pytest.mark.parametrize("nu", [2, 2.3, 5, 9, 17.5, 50, 201])
@mp.workdps(30)
def test_student_distribution_and_quantile(nu):
    (x,) = run("t_quantile", lambda u, nu: [student_quantile(Prob.from_folded(u), nu)], TAILS, [nu])
    exact = [float(t_cdf(mp.mpf(t) * mp.sqrt(nu), mp.mpf(nu))) for t in x]
    np.testing.assert_allclose(exact, TAILS, rtol=2e-12)
    np.testing.assert_allclose(run("t_cdf", lambda x, nu: [student_cdf(x, nu).p], x, [nu])[0], exact, rtol=2e-12)


def test_gamma_ratio():
    a = np.linspace(1, 100, 50)
    exact = [float(mp.log(mp.rf(t, 0.5))) for t in a]
    np.testing.assert_allclose(run("gamma", lambda x: [log_gamma_ratio(x)], a)[0], exact, atol=2e-15)


def test_jets_give_first_and_second_derivatives():
    def formula(x, y):
        a, b = variable(x, 0), variable(y, 1)
        return list(map(partials(fn.softplus(a * b) / fn.sqrt(b) - fn.expm1(-a * a)).get, orders))

    def exact(a, b):
        return mp.log1p(mp.exp(a * b)) / mp.sqrt(b) - mp.expm1(-a * a)

    orders, x = [(0,), (1,), (0, 0), (0, 1), (1, 1)], np.array([-2, 0, 0.7])
    expected = [[float(mp.diff(exact, (t, 1.3), (o.count(0), o.count(1)))) for t in x] for o in orders]
    np.testing.assert_allclose(run("jets", formula, x, [1.3], outputs=5), expected, rtol=1e-13, atol=1e-15)
