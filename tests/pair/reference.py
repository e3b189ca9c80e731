"""Pair copulas in mpmath: textbook distribution functions, differentiated numerically with enough digits."""

from functools import cache

import mpmath as mp
from scipy import special


def _bb7(u, v, theta, delta):
    x, y = ((1 - (1 - t) ** theta) ** -delta for t in (u, v))
    return 1 - (1 - (x + y - 1) ** (-1 / delta)) ** (1 / theta)


def _bb6(u, v, theta, delta):
    x, y = ((-mp.log(1 - (1 - t) ** theta)) ** delta for t in (u, v))
    return 1 - (1 - mp.exp(-((x + y) ** (1 / delta)))) ** (1 / theta)


def _bb8(u, v, theta, delta):
    x, y, eta = (1 - (1 - delta * t) ** theta for t in (u, v, 1))
    return (1 - (1 - x * y / eta) ** (1 / theta)) / delta


def _tawn(u, v, psi1, psi2, theta):
    norm = ((-psi1 * mp.log(u)) ** theta + (-psi2 * mp.log(v)) ** theta) ** (1 / theta)
    return u ** (1 - psi1) * v ** (1 - psi2) * mp.exp(-norm)


def _bb1(u, v, theta, delta):
    if theta == 0:
        return _tawn(u, v, 1, 1, delta)
    return (1 + ((u**-theta - 1) ** delta + (v**-theta - 1) ** delta) ** (1 / delta)) ** (-1 / theta)


CDF = {
    "independence": lambda u, v: u * v,
    "clayton": lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t),
    "gumbel": lambda u, v, t: _tawn(u, v, 1, 1, t),
    "frank": lambda u, v, t: -mp.log(1 + mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t if t else u * v,
    "joe": lambda u, v, t: _bb8(u, v, t, 1),
    "bb1": _bb1,
    "bb6": _bb6,
    "bb7": _bb7,
    "bb8": _bb8,
    "tawn": _tawn,
    "tawn1": lambda u, v, psi, t: _tawn(u, v, psi, 1, t),
    "tawn2": lambda u, v, psi, t: _tawn(u, v, 1, psi, t),
}


def cdf(copula, u, v):
    def base(a, b):
        return CDF[copula.family](a, b, *map(mp.mpf, copula.parameters))

    u, v = mp.mpf(u), mp.mpf(v)
    if copula.rotation == 90:
        return v - base(v, 1 - u)
    if copula.rotation == 270:
        return u - base(1 - v, u)
    return u + v - 1 + base(1 - u, 1 - v) if copula.rotation else base(u, v)


def t_cdf(x, nu):
    tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + x * x), regularized=True) / 2
    return tail if x < 0 else 1 - tail


@cache
def t_quantile(p, nu):
    if p >= 0.5:
        return -t_quantile(1 - mp.mpf(p), nu) if p > 0.5 else mp.mpf(0)
    start = mp.log(-special.stdtrit(float(nu), float(p)))
    return -mp.exp(mp.findroot(lambda s: mp.log(t_cdf(-mp.exp(s), nu) / p), (start, start + 1e-6)))


@mp.workdps(50)
def _elliptical(copula, u, v):
    rho = mp.mpf(copula.parameters[0])
    rest = 1 - rho**2
    if copula.family == "gaussian":
        x, y = (mp.sqrt(2) * mp.erfinv(2 * mp.mpf(t) - 1) for t in (u, v))
        logpdf = -mp.log(rest) / 2 - (rho**2 * (x * x + y * y) - 2 * rho * x * y) / (2 * rest)
        return logpdf, mp.ncdf((y - rho * x) / mp.sqrt(rest)), mp.ncdf((x - rho * y) / mp.sqrt(rest))
    nu = mp.mpf(copula.parameters[1])
    x, y = t_quantile(u, nu), t_quantile(v, nu)
    joint = (1 + (x * x + y * y - 2 * rho * x * y) / (nu * rest)) ** (-nu / 2 - 1) / (2 * mp.pi * mp.sqrt(rest))
    f, g = ((1 + t * t / nu) ** (-(nu + 1) / 2) / (mp.sqrt(nu) * mp.beta(nu / 2, 0.5)) for t in (x, y))
    h1, h2 = (t_cdf((b - rho * a) * mp.sqrt((nu + 1) / (rest * (nu + a * a))), nu + 1) for a, b in ((x, y), (y, x)))
    return mp.log(joint / (f * g)), h1, h2


def local_values(copula, u, v):
    """The log-density and both h-functions."""
    if copula.family in ("gaussian", "student"):
        return [float(x) for x in _elliptical(copula, u, v)]
    step, last = mp.mpf(2) ** -110, None
    for digits in (130, 160, 300, 340, 600, 650, 1200, 1300, 2400, 2500):
        with mp.workdps(digits):
            (a, b), (c, d) = ([cdf(copula, u + i * step, v + j * step) for j in (0, 1)] for i in (0, 1))
            density = (a - b - c + d) / step**2
            if density > 0 and last and abs(density / last - 1) < 1e-13:
                return [float(x) for x in (mp.log(density), (c - a) / step, (b - a) / step)]
            last = density
    raise AssertionError("the reference did not converge")


def _joe_generator(t, theta):
    return -mp.log1p(-((1 - t) ** theta))


def _joe_slope(t, theta):
    return -theta * (1 - t) ** (theta - 1) / -mp.expm1(theta * mp.log1p(-t))


def _bb7_ratio(t, theta, delta):
    return -mp.expm1(-delta * _joe_generator(t, theta)) / (delta * _joe_slope(t, theta))


def _bb8_ratio(t, theta, delta):
    generator = _joe_generator(delta * t, theta) - _joe_generator(delta, theta)
    return generator / (delta * _joe_slope(delta * t, theta))


GENERATOR_OVER_SLOPE = {
    "frank": lambda t, theta: mp.log(mp.expm1(-theta * t) / mp.expm1(-theta)) * mp.expm1(theta * t) / theta,
    "joe": lambda t, theta: _bb8_ratio(t, theta, 1),
    "bb6": lambda t, theta, delta: _bb8_ratio(t, theta, 1) / delta,
    "bb7": _bb7_ratio,
    "bb8": _bb8_ratio,
}


def _tawn_parameters(copula):
    """The two asymmetries and theta."""
    values = [mp.mpf(x) for x in copula.parameters]
    if copula.family != "tawn":
        values.insert(1 if copula.family == "tawn1" else 0, mp.mpf(1))
    return values


def _tawn_tau(psi1, psi2, theta):
    """1 - 4 times the integral of the product of the h-functions, which is one integral along Pickands' simplex."""
    if psi1 * psi2 == 0:
        return 0

    def integrand(t):
        x = psi1 * (1 - t)
        y = psi2 * t
        norm = (x**theta + y**theta) ** (1 / theta)
        first = 1 - psi1 + psi1 * (x / norm) ** (theta - 1)
        second = 1 - psi2 + psi2 * (y / norm) ** (theta - 1)
        return first * second / (1 - x - y + norm) ** 2

    return 1 - mp.quad(integrand, [0, psi1 / (psi1 + psi2), 1])  # split at the ridge of the density


@mp.workdps(30)
def tau(copula):
    """Kendall's tau. For an Archimedean copula it is 1 + 4 times the integral of its generator over the slope."""
    values = [mp.mpf(x) for x in copula.parameters]
    if copula.family in ("gaussian", "student"):
        unrotated = 2 * mp.asin(values[0]) / mp.pi
    elif copula.family == "clayton":
        unrotated = values[0] / (values[0] + 2)
    elif copula.family == "gumbel":
        unrotated = 1 - 1 / values[0]
    elif copula.family == "bb1":
        unrotated = 1 - 2 / (values[1] * (values[0] + 2))
    elif copula.family.startswith("tawn"):
        unrotated = _tawn_tau(*_tawn_parameters(copula))
    elif copula.family == "frank" and values[0] == 0:
        unrotated = 0
    else:
        ends = [1e-15, 1 - 1e-15]  # the ratio tends to 0 at both ends, where its formula is 0 / 0
        unrotated = 1 + 4 * mp.quad(lambda t: GENERATOR_OVER_SLOPE[copula.family](t, *values), ends)
    return float(-unrotated if copula.rotation in (90, 270) else unrotated)


@mp.workdps(30)
def tail_dependence(copula):
    """The lower and the upper coefficient."""
    family = copula.family
    values = [mp.mpf(x) for x in copula.parameters]
    lower = upper = 0
    if family == "student":
        rho, nu = values
        lower = upper = 2 * t_cdf(-mp.sqrt((nu + 1) * (1 - rho) / (1 + rho)), nu + 1)
    if family in ("clayton", "bb1") and values[0] > 0:
        lower = 2 ** (-1 / mp.fprod(values))
    if family == "bb7":
        lower = 2 ** (-1 / values[1])
    if family in ("gumbel", "joe", "bb7") or (family == "bb8" and values[1] == 1):
        upper = 2 - 2 ** (1 / values[0])
    if family == "bb1":
        upper = 2 - 2 ** (1 / values[1])
    if family == "bb6":
        upper = 2 - 2 ** (1 / mp.fprod(values))
    if family.startswith("tawn"):
        psi1, psi2, theta = _tawn_parameters(copula)
        upper = psi1 + psi2 - (psi1**theta + psi2**theta) ** (1 / theta)
    return {0: (float(lower), float(upper)), 180: (float(upper), float(lower))}.get(copula.rotation, (0, 0))
