"""Reads the many kinds of distribution in scipy.stats, and builds them again from a name and numbers."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.bisection import bisect
from .._numerics.folded import fold
from ._evaluators import HALVINGS, ContinuousEvaluator, DiscreteEvaluator, Evaluator, Formulas

Recipe: TypeAlias = tuple[str, tuple[float, ...]]
"""A name in scipy.stats, and its arguments: the shapes, the location and, if continuous, the scale.

"rv_histogram" has its edges and then its bins' probabilities, and "rv_discrete" its values and then theirs.
"""

_SLOW_CDF = ("genhyperbolic", "geninvgauss", "norminvgauss", "studentized_range", "levy_stable", "ksone", "kstwo")
"""Their own distribution function takes a quadrature or a long sum for each value."""


def is_random_variable(distribution: Any) -> bool:
    """Whether it has the interface that scipy 1.15 introduced, as `scipy.stats.Normal` does."""
    return not isinstance(distribution, type) and all(hasattr(distribution, name) for name in ("ccdf", "icdf", "iccdf"))


def frozen_distribution(distribution: Any, what: str) -> Any:
    """One distribution with all its parameters, or an error."""
    from scipy import stats  # slow to import

    kinds = (stats.rv_continuous, stats.rv_discrete)
    if isinstance(distribution, kinds) and not distribution.numargs and not _is_builtin(distribution):
        distribution = distribution()
    if not (is_random_variable(distribution) or isinstance(getattr(distribution, "dist", None), kinds)):
        raise ValueError(
            f"{what} must be a frozen continuous or discrete distribution of scipy.stats, such as "
            f"scipy.stats.norm(0, 1), scipy.stats.poisson(4) or scipy.stats.Normal(), not {distribution!r}"
        )
    if is_random_variable(distribution):
        parameters = distribution.support()
    else:
        parameters = (
            (*distribution.args, *distribution.kwds.values()) if distribution.dist.name != "poisson_binom" else ()
        )
    if any(np.ndim(value) for value in parameters):
        raise ValueError(f"{what} has array parameters: give a list with one distribution for each variable")
    return distribution


def _is_builtin(family: Any) -> bool:
    from scipy import stats

    twin: Any = getattr(stats, str(family.name), None)
    return type(twin) is type(family) and (twin.a, twin.b) == (family.a, family.b)


def recipe_of(distribution: Any) -> Recipe | None:
    """None if a name and numbers do not determine the distribution."""
    from scipy import stats

    if is_random_variable(distribution):
        return _recipe_of_variable(distribution)
    family = distribution.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, distribution.args, strict=False)), **distribution.kwds}
    if any(np.ndim(value) for value in given.values()):
        return None
    if type(family) is stats.rv_histogram and (edges := getattr(family, "_hbins", None)) is not None:
        masses = family.pdf(edges[:-1] / 2 + edges[1:] / 2) * np.diff(edges)
        return "rv_histogram", (*(given["loc"] + given["scale"] * edges.astype(float)).tolist(), *masses.tolist())
    if type(family) is type(stats.rv_discrete(values=([0], [1]))):
        return "rv_discrete", (*(given["loc"] + family.xk.astype(float)).tolist(), *family.pk.astype(float).tolist())
    if not _is_builtin(family) or getattr(distribution, "parameterization", "S1") != "S1":
        return None
    return family.name, tuple(
        float(given[name]) for name in names[: -1 if isinstance(family, stats.rv_discrete) else None]
    )


def _recipe_of_variable(variable: Any) -> Recipe | None:
    if not type(variable).__module__.startswith("scipy."):
        return None
    match type(variable).__name__:
        case "Normal" | "StandardNormal":
            return "norm", (float(variable.mu), float(variable.sigma))
        case "Uniform":
            return "uniform", (float(variable.a), float(variable.b - variable.a))
        case "Logistic":
            return "logistic", (0.0, 1.0)
        case "Binomial":
            return "binom", (float(variable.n), float(variable.p), 0.0)
    return None


@lru_cache(maxsize=256)
def evaluator_of_recipe(name: str, arguments: tuple[float, ...]) -> Evaluator:
    from scipy import stats

    if name in ("rv_histogram", "rv_discrete"):
        points, masses = np.split(np.array(arguments), [(len(arguments) + 1) // 2])
        shape = len(points) - len(masses) == (name == "rv_histogram") and (np.diff(points) > 0).all()
        if not (shape and np.isfinite(arguments).all() and (masses >= 0).all() and abs(masses.sum() - 1) < 1e-5):
            raise ValueError(f"a scipy.stats.{name} needs rising values, and probabilities that sum to 1")
        if name == "rv_histogram":
            return _histogram(points, masses)
        listed = _formulas(stats.rv_discrete(values=(points, masses))(), "scipy.stats.rv_discrete")
        return DiscreteEvaluator(listed._replace(logpdf=lambda x: np.log(masses)[np.searchsorted(points, x)]), points)
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{name!r} is not a distribution of scipy.stats")
    text = f"scipy.stats.{name}({', '.join(f'{x:g}' for x in arguments)})"
    if np.isnan(family(*arguments).support()).any() or np.isnan(arguments).any():
        raise ValueError(f"scipy.stats.{name} is not defined for the arguments {arguments}")
    return _angles(text, *arguments) if name == "vonmises" else evaluator_of(family(*arguments), text)


def evaluator_of(distribution: Any, text: str) -> Evaluator:
    formulas = _formulas(distribution, text)
    median = formulas.ppf(np.array([0.5]))
    if not np.isfinite(median).all():
        raise ValueError(f"{text} is not defined for its parameters")
    if is_random_variable(distribution):
        discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__)
        return (
            DiscreteEvaluator(formulas._replace(logpdf=distribution.logpmf))
            if discrete
            else ContinuousEvaluator(formulas)
        )
    from scipy import stats

    return (DiscreteEvaluator if isinstance(distribution.dist, stats.rv_discrete) else ContinuousEvaluator)(formulas)


def _formulas(d: Any, text: str) -> Formulas:
    from scipy import stats

    low, high = map(float, d.support())
    if is_random_variable(d):
        return Formulas(text, d.logpdf, d.cdf, d.ccdf, d.icdf, d.iccdf, (low, high), slow_ppf=True)
    base = stats.rv_discrete if isinstance(d.dist, stats.rv_discrete) else stats.rv_continuous
    # These two hooks are how scipy documents that a subclass brings formulas of its own.
    slow_ppf, slow_cdf = (getattr(type(d.dist), hook) is getattr(base, hook) for hook in ("_ppf", "_cdf"))
    slow_cdf |= d.dist.name in _SLOW_CDF
    logpdf = d.logpmf if base is stats.rv_discrete else d.logpdf
    return Formulas(text, logpdf, d.cdf, d.sf, d.ppf, d.isf, (low, high), slow_ppf or slow_cdf, slow_cdf)


def _histogram(edges: Floats, masses: Floats) -> Evaluator:
    used = np.flatnonzero(masses)
    edges, masses = edges[used[0] : used[-1] + 2], masses[used[0] : used[-1] + 1]
    below, above = np.append(0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0)
    logs = np.log(np.concatenate([[0], masses / np.diff(edges), [0]]))
    formulas = Formulas(
        "scipy.stats.rv_histogram",
        logpdf=lambda x: logs[np.searchsorted(edges, x, "right")],
        cdf=lambda x: np.interp(x, edges, below),
        sf=lambda x: np.interp(x, edges, above),
        ppf=lambda p: np.interp(p, below, edges),
        isf=lambda q: np.interp(q, above[::-1], edges[::-1]),
        support=(edges[0], edges[-1]),
        exact=True,
    )
    return ContinuousEvaluator(formulas)


def _angles(text: str, kappa: float, centre: float, scale: float) -> Evaluator:
    """scipy's von Mises distribution winds round the circle for ever. This is the one turn that it draws from."""
    from scipy import stats

    end, winding = math.pi * scale, stats.vonmises(kappa, centre, scale)
    if abs(centre) > end:
        raise ValueError(
            f"{text} is taken to give angles from {-end:.4g} to {end:.4g}, but its centre lies outside them. "
            "Wrap the readings and the centre into that range, or use scipy.stats.vonmises_line"
        )
    start = winding.cdf(-end)

    def ppf(p: Floats) -> Floats:
        return (winding.ppf((p + start) % 1) + end) % (2 * end) - end

    formulas = Formulas(
        text,
        logpdf=lambda x: np.where(np.abs(x) <= end, winding.logpdf(x), -np.inf),
        cdf=lambda x: winding.cdf(x.clip(-end, end)) - start,
        sf=lambda x: 1 + start - winding.cdf(x.clip(-end, end)),
        ppf=ppf,
        isf=lambda q: ppf(1 - q),
        support=(-end, end),
        slow_ppf=True,
    )
    return ContinuousEvaluator(formulas)


def mixed_evaluator(parts: list[Evaluator], weights: Floats, text: str) -> Evaluator:
    """A mixture of continuous distributions, whose tails are as accurate as theirs."""

    def side(x: Floats, k: int) -> Floats:
        return weights @ np.array([part.sides(x)[k] for part in parts])

    def solve(level: Floats, k: int) -> Floats:
        ends = np.array([part.inverse(fold(1 - level, level) if k else fold(level)) for part in parts])
        halvings = HALVINGS if len(level) else 0
        return bisect(lambda x: (side(x, k) < level) == bool(k), ends.min(axis=0), ends.max(axis=0), halvings)[1]

    def logpdf(x: Floats) -> Floats:
        logs = np.array([part.logpdf(x.ravel()) for part in parts]) + np.log(weights)[:, None]
        return np.logaddexp.reduce(logs, axis=0).reshape(x.shape)

    lows, highs = zip(*(part.formulas.support for part in parts), strict=True)
    functions = (partial(function, k=k) for function in (side, solve) for k in (0, 1))
    cdf, sf, ppf, isf = functions
    return ContinuousEvaluator(
        Formulas(text, logpdf, cdf, sf, ppf, isf, (min(lows), max(highs)), slow_ppf=True, exact=True)
    )
