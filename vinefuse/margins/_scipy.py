"""Reads the many kinds of distribution in scipy.stats, and builds them again from a name and numbers."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from .._numerics.arrays import Booleans, Floats
from .._numerics.bisection import bisect
from .._numerics.folded import fold
from ._evaluators import HALVINGS, LOWER, UPPER, ContinuousEvaluator, DiscreteEvaluator, Evaluator, Formulas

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
    """Check that an argument, called `what` in messages, is one distribution with all its parameters, and return it."""
    from scipy import stats  # slow to import

    kinds = (stats.rv_continuous, stats.rv_discrete)
    if isinstance(distribution, kinds) and not distribution.numargs and not _is_builtin(distribution):
        distribution = distribution()  # a user's own family without shapes, such as a histogram, is frozen here
    if not (is_random_variable(distribution) or isinstance(getattr(distribution, "dist", None), kinds)):
        raise ValueError(
            f"{what} must be a frozen continuous or discrete distribution of scipy.stats, such as "
            f"scipy.stats.norm(0, 1), scipy.stats.poisson(4) or scipy.stats.Normal(), not {distribution!r}"
        )
    if is_random_variable(distribution):
        parameters = distribution.support()
    elif distribution.dist.name == "poisson_binom":  # its one parameter is rightly an array
        parameters = ()
    else:
        parameters = (*distribution.args, *distribution.kwds.values())
    if any(np.ndim(value) for value in parameters):
        raise ValueError(f"{what} has array parameters: give a list with one distribution for each variable")
    return distribution


def _is_builtin(family: Any) -> bool:
    """Whether this is the family that scipy.stats has under its name, with the same support."""
    from scipy import stats

    namesake: Any = getattr(stats, str(family.name), None)
    return type(namesake) is type(family) and (namesake.a, namesake.b) == (family.a, family.b)


def recipe_of(distribution: Any) -> Recipe | None:
    """The recipe of a frozen distribution, or None if a name and numbers do not determine it."""
    from scipy import stats

    if is_random_variable(distribution):
        return _recipe_of_variable(distribution)
    family = distribution.dist
    shape_names = (family.shapes or "").replace(",", " ").split()
    names = [*shape_names, "loc", "scale"]
    positional = dict(zip(names, distribution.args, strict=False))
    given = {"loc": 0, "scale": 1, **positional, **distribution.kwds}
    if any(np.ndim(value) for value in given.values()):
        return None

    edges = getattr(family, "_hbins", None)  # scipy has no public way to a histogram's edges
    if type(family) is stats.rv_histogram and edges is not None:
        masses = family.pdf(edges[:-1] / 2 + edges[1:] / 2) * np.diff(edges)
        moved_edges = given["loc"] + given["scale"] * edges.astype(float)
        return "rv_histogram", (*moved_edges.tolist(), *masses.tolist())

    class_of_listed_values = type(stats.rv_discrete(values=([0], [1])))
    if type(family) is class_of_listed_values:
        values = given["loc"] + family.xk.astype(float)
        return "rv_discrete", (*values.tolist(), *family.pk.astype(float).tolist())

    # levy_stable can be switched to another parameterization, which its arguments do not show.
    if not _is_builtin(family) or getattr(distribution, "parameterization", "S1") != "S1":
        return None
    if isinstance(family, stats.rv_discrete):
        names.remove("scale")
    return family.name, tuple(float(given[name]) for name in names)


def _recipe_of_variable(variable: Any) -> Recipe | None:
    """The recipe of the classic family that equals a distribution with the newer interface, if there is one."""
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
    """Check a recipe, which may come from a file, and build its evaluator. Equal margins share one, with its tables."""
    from scipy import stats

    if name in ("rv_histogram", "rv_discrete"):
        return _tabulated_evaluator(name, arguments)
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{name!r} is not a distribution of scipy.stats")
    text = f"scipy.stats.{name}({', '.join(f'{x:g}' for x in arguments)})"
    if np.isnan(family(*arguments).support()).any() or np.isnan(arguments).any():
        raise ValueError(f"scipy.stats.{name} is not defined for the arguments {arguments}")
    if name == "vonmises":
        return _von_mises_evaluator(text, *arguments)
    return evaluator_of(family(*arguments), text)


def evaluator_of(distribution: Any, text: str) -> Evaluator:
    """The evaluator of a frozen distribution with either of scipy's interfaces. Messages call it `text`."""
    from scipy import stats

    formulas = _formulas(distribution, text)
    median = formulas.ppf(np.array([0.5]))
    if not np.isfinite(median).all():
        raise ValueError(f"{text} is not defined for its parameters")
    if is_random_variable(distribution):
        # scipy does not export this base class.
        if any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__):
            return DiscreteEvaluator(formulas._replace(logpdf=distribution.logpmf))
    elif isinstance(distribution.dist, stats.rv_discrete):
        return DiscreteEvaluator(formulas)
    return ContinuousEvaluator(formulas)


def _formulas(frozen: Any, text: str) -> Formulas:
    """The functions of a frozen distribution with either of scipy's interfaces, and which of them are slow."""
    from scipy import stats

    low, high = map(float, frozen.support())
    support = (low, high)
    if is_random_variable(frozen):
        return Formulas(text, frozen.logpdf, frozen.cdf, frozen.ccdf, frozen.icdf, frozen.iccdf, support, slow_ppf=True)

    discrete = isinstance(frozen.dist, stats.rv_discrete)
    base = stats.rv_discrete if discrete else stats.rv_continuous

    def is_generic(hook: str) -> bool:
        """scipy documents that a subclass brings a formula of its own by overriding such a hook."""
        return getattr(type(frozen.dist), hook) is getattr(base, hook)

    slow_cdf = is_generic("_cdf") or frozen.dist.name in _SLOW_CDF
    slow_ppf = is_generic("_ppf") or slow_cdf
    logpdf = frozen.logpmf if discrete else frozen.logpdf
    return Formulas(text, logpdf, frozen.cdf, frozen.sf, frozen.ppf, frozen.isf, support, slow_ppf, slow_cdf)


def _tabulated_evaluator(name: str, arguments: tuple[float, ...]) -> Evaluator:
    """For the recipe of an "rv_histogram" or an "rv_discrete"."""
    from scipy import stats

    is_histogram = name == "rv_histogram"
    points, masses = np.split(np.array(arguments), [(len(arguments) + 1) // 2])
    extra_points = 1 if is_histogram else 0
    valid_points = len(points) == len(masses) + extra_points and (np.diff(points) > 0).all()
    if not (valid_points and np.isfinite(arguments).all() and (masses >= 0).all() and abs(masses.sum() - 1) < 1e-5):
        raise ValueError(f"a scipy.stats.{name} needs rising values, and probabilities that sum to 1")
    if is_histogram:
        return _histogram_evaluator(points, masses)

    def logpmf(x: Floats) -> Floats:
        return np.log(masses)[np.searchsorted(points, x)]

    formulas = _formulas(stats.rv_discrete(values=(points, masses))(), "scipy.stats.rv_discrete")
    return DiscreteEvaluator(formulas._replace(logpdf=logpmf), points)


def _histogram_evaluator(edges: Floats, masses: Floats) -> Evaluator:
    """For a density that is constant between these edges. Each tail is summed from its own end, and so is exact."""
    # Empty bins at the ends are no part of the support.
    first, last = np.flatnonzero(masses)[[0, -1]]
    edges = edges[first : last + 2]
    masses = masses[first : last + 1]
    below = np.append(0, masses.cumsum())
    above = np.append(masses[::-1].cumsum()[::-1], 0)
    log_densities = np.log(np.concatenate([[0], masses / np.diff(edges), [0]]))
    formulas = Formulas(
        "scipy.stats.rv_histogram",
        logpdf=lambda x: log_densities[np.searchsorted(edges, x, "right")],
        cdf=lambda x: np.interp(x, edges, below),
        sf=lambda x: np.interp(x, edges, above),
        ppf=lambda p: np.interp(p, below, edges),
        isf=lambda q: np.interp(q, above[::-1], edges[::-1]),
        support=(edges[0], edges[-1]),
        exact=True,
    )
    return ContinuousEvaluator(formulas)


def _von_mises_evaluator(text: str, kappa: float, centre: float, scale: float) -> Evaluator:
    """scipy's von Mises distribution winds round the circle for ever. This is the one turn that it draws from."""
    from scipy import stats

    end = math.pi * scale
    periodic = stats.vonmises(kappa, centre, scale)
    if abs(centre) > end:
        raise ValueError(
            f"{text} is taken to give angles from {-end:.4g} to {end:.4g}, but its centre lies outside them. "
            "Wrap the readings and the centre into that range, or use scipy.stats.vonmises_line"
        )
    cdf_at_start = periodic.cdf(-end)

    def ppf(p: Floats) -> Floats:
        angle = periodic.ppf((p + cdf_at_start) % 1)
        return (angle + end) % (2 * end) - end

    formulas = Formulas(
        text,
        logpdf=lambda x: np.where(np.abs(x) <= end, periodic.logpdf(x), -np.inf),
        cdf=lambda x: periodic.cdf(x.clip(-end, end)) - cdf_at_start,
        sf=lambda x: 1 + cdf_at_start - periodic.cdf(x.clip(-end, end)),
        ppf=ppf,
        isf=lambda q: ppf(1 - q),
        support=(-end, end),
        slow_ppf=True,
    )
    return ContinuousEvaluator(formulas)


def mixed_evaluator(parts: list[Evaluator], weights: Floats, text: str) -> Evaluator:
    """A mixture of continuous distributions, whose tails are as accurate as theirs."""

    def tail_probability(x: Floats, side: int) -> Floats:
        return weights @ np.array([part.cdf_and_sf(x)[side] for part in parts])

    def tail_quantile(p: Floats, side: int) -> Floats:
        """By bisection: a mixture's quantile lies between the least and the greatest of its components'."""

        def is_past(x: Floats) -> Booleans:
            return (tail_probability(x, side) < p) == (side == UPPER)

        folded = fold(1 - p, p) if side == UPPER else fold(p)
        quantiles = np.array([part.inverse(folded) for part in parts])
        halvings = HALVINGS if len(p) else 0
        return bisect(is_past, quantiles.min(axis=0), quantiles.max(axis=0), halvings)[1]

    def logpdf(x: Floats) -> Floats:
        log_terms = np.array([part.logpdf(x.ravel()) for part in parts]) + np.log(weights)[:, None]
        return np.logaddexp.reduce(log_terms, axis=0).reshape(x.shape)

    supports = [part.formulas.support for part in parts]
    formulas = Formulas(
        text,
        logpdf=logpdf,
        cdf=partial(tail_probability, side=LOWER),
        sf=partial(tail_probability, side=UPPER),
        ppf=partial(tail_quantile, side=LOWER),
        isf=partial(tail_quantile, side=UPPER),
        support=(min(low for low, _ in supports), max(high for _, high in supports)),
        slow_ppf=True,
        exact=True,
    )
    return ContinuousEvaluator(formulas)
