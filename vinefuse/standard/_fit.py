"""Estimates of the standard copulas' parameters, and what a user should be told about them."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from .._core.messages import warn
from .._core.observations import Observations
from .._core.tables import MIN_ROWS, label
from .._numerics.arrays import Floats
from .._numerics.spans import SIZE, are_whole, points_within, spans_between
from ..pair._sample import Variable
from ._elliptical import pairwise_correlation, score_correlation, student_correlation

_FINE = 0.02  # an interval this narrow is as good as its midpoint, and an eigenvalue this small is easily spoilt


def ranges(family: str, dim: int) -> tuple[float, float]:
    """Of nu or theta. Only with two variables is Frank's formula a copula for every negative theta."""
    frank = (-35.0 if dim == 2 else 1e-6, 35.0)
    return {"student": (2.0, 50.0), "clayton": (1e-6, 28.0), "gumbel": (1.0, 50.0), "frank": frank}[family]


def _best(objective: Callable[[float], float], bounds: tuple[float, float], tolerance: float = 1e-5) -> float:
    """Where a function of one parameter is greatest. A positive parameter is searched for by its logarithm."""
    from scipy.optimize import minimize_scalar  # slow to import

    there, back = (np.log, np.exp) if bounds[0] > 0 else (np.array, float)
    found = minimize_scalar(lambda x: -objective(back(x)), bounds=there(bounds), options={"xatol": tolerance})
    return float(back(found.x))


def estimate(data: Observations, family: str, loglik: Callable[..., float]) -> dict[str, Any]:
    """The parameters by name. `loglik` takes them as keywords, and gives the log-likelihood of the data."""
    if family not in ("gaussian", "student"):
        return {"theta": _best(lambda theta: loglik(theta=theta), ranges(family, data.dim))}
    if not data.has_intervals:
        return _from_points(data, family)
    # Pairs are consistent however coarse the data, but only a joint estimate sees that columns are nearly collinear.
    spans = spans_between(data.low, data.high)
    complete, paired = ~are_whole(spans).any(axis=1), _from_pairs(data, family, loglik)
    if complete.sum() < data.dim + MIN_ROWS:
        return paired
    if spans[SIZE, complete].mean(axis=0).max() > _FINE and np.linalg.eigvalsh(paired["correlation"])[0] > _FINE:
        return paired
    middles = points_within(spans)
    joint = _from_points(Observations(middles, middles, data.weights).take(complete), family)
    return max(paired, joint, key=lambda parameters: loglik(**parameters))


def _from_points(points: Observations, family: str) -> dict[str, Any]:
    correlation = score_correlation(points)
    if family == "gaussian":
        return {"correlation": correlation}

    def profile(nu: float) -> float:
        nonlocal correlation
        correlation, value = student_correlation(points, nu, correlation)
        return value

    nu = _best(profile, ranges(family, points.dim), 1e-4)
    return {"correlation": student_correlation(points, nu, correlation)[0], "nu": nu}


def _from_pairs(data: Observations, family: str, loglik: Callable[..., float]) -> dict[str, Any]:
    correlation = pairwise_correlation(data)
    if family == "gaussian":
        return {"correlation": correlation}
    nu = _best(lambda nu: loglik(correlation=correlation, nu=nu), ranges(family, data.dim), 0.02)
    return {"correlation": pairwise_correlation(data, nu, correlation), "nu": nu}


def check_signs(data: Observations, family: str, what: str, slack: float = 2.0) -> None:
    """If the family has no negative dependence, refuse data that plainly have it, and warn of a trace of it.

    A trace is one pair's tau that is negative beyond chance, or a mean tau that is `slack` standard errors below 0.
    """
    if family in ("gaussian", "student") or ranges(family, data.dim)[0] < 0:
        return
    variables, pairs = [Variable.of(data, j) for j in range(data.dim)], list(combinations(range(data.dim), 2))
    taus: Floats = np.nan_to_num([variables[i].tau(variables[j], data.weights) for i, j in pairs])
    error = 2 / 3 / math.sqrt(max(data.total, 1))  # of one tau under independence
    first, second = (label(data.names, v) for v in pairs[taus.argmin()])
    message = (
        f"{what}: the {family} copula cannot express negative dependence, but {first} and {second} have a "
        f"Kendall's tau of {taus.min():.2g}. Use 'gaussian', 'student' or a vine"
    )
    if taus.mean() < -4 * error:
        raise ValueError(message)
    beyond_chance = (2.5 + math.sqrt(2 * math.log(len(taus)))) * error
    if taus.mean() < -slack * error / math.sqrt(len(taus)) or taus.min() < -beyond_chance:
        warn(message)


def check_bounds(family: str, dim: int, nu: float | None, theta: float | None) -> None:
    """Warn of an estimate that wants to leave its range, other than towards independence or the Gaussian copula."""
    if nu is not None and nu < 1.002 * ranges(family, dim)[0]:
        warn(f"the estimate of nu lies at its bound, {nu:.3g}: the data have heavier joint tails than the copula can")
    if theta is not None and abs(theta) > 0.998 * ranges(family, dim)[1]:
        advice = "the dependence is stronger than it can express. Use 'gaussian', 'student' or a vine"
        warn(f"the estimate of theta lies at the bound of the {family} copula, {theta:.3g}: {advice}")
