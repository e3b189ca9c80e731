"""Maximum likelihood in all of a vine's parameters at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.messages import warn
from ..._core.observations import Observations
from ..._numerics.arrays import Floats
from ..._numerics.threads import each
from .._base import WiredPair
from ._slopes import Trace, flat_parameters, specifications, with_parameters

_ROWS_TIMES_PAIRS = 2**19  # in one task, which holds about 130 bytes for each
_MOST_ROWS = 4096
_ITERATIONS = 2000


def _totals(wiring: Sequence[WiredPair], data: Observations, workers: int | None) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient, and the sum of the squares of the rows' gradients."""
    size = min(max(_ROWS_TIMES_PAIRS // len(wiring), 256), _MOST_ROWS)
    weights = np.ones(data.rows) if data.weights is None else data.weights

    def task(start: int) -> tuple[float, Floats, Floats]:
        trace = Trace.of(wiring, data.low[start : start + size], weights[start : start + size])
        scores = trace.scores()[0]
        return trace.loglik, np.einsum("pn,n->p", scores, trace.weights), np.einsum("pn,n->p", scores**2, trace.weights)

    loglik, gradient, squares = zip(*each(task, range(0, data.rows, size), workers), strict=True)
    return sum(loglik), np.sum(gradient, axis=0), np.sum(squares, axis=0)


def joint_maximum(starts: Sequence[Sequence[WiredPair]], data: Observations, workers: int | None) -> list[WiredPair]:
    """Climb by L-BFGS-B from the best of these sets of the same pairs. The result is no worse than any of them.

    Each coordinate is scaled by roughly its standard error, and stays in the range of a sequential fit.
    """
    from scipy.optimize import minimize  # slow to import

    wiring, (best, _, squares) = max(((x, _totals(x, data, workers)) for x in starts), key=lambda start: start[1][0])
    parameters = [parameter for wired in wiring for parameter in specifications(wired.pair)]
    reciprocal = np.array([p.reciprocal for p in parameters])
    low, high = np.array([p.search for p in parameters], dtype=float).T

    def turned(x: Floats) -> Floats:
        """From parameters to coordinates, and back."""
        return np.divide(1, x, out=x.copy(), where=reciprocal)

    winner, origin = flat_parameters(wiring), flat_parameters(wiring).clip(low, high)
    scale = np.sqrt(np.nan_to_num(squares) * np.where(reciprocal, origin**4, 1)).clip(0.1, 1e8)
    ends = np.sort([turned(low) * scale, turned(high) * scale], axis=0)
    floor = best

    def objective(position: Floats) -> tuple[float, Floats]:
        nonlocal best, winner
        values = turned(position / scale).clip(low, high)
        with np.errstate(all="ignore"):
            loglik, gradient, _ = _totals(with_parameters(wiring, values), data, workers)
        if not np.isfinite(loglik + gradient.sum()):  # makes the line search step back
            return 1e3 + abs(floor), np.zeros(len(values))
        if loglik > best:
            best, winner = loglik, values
        return floor - loglik, -gradient * np.where(reciprocal, -(values**2), 1) / scale

    options = {"maxiter": _ITERATIONS, "maxcor": 30, "gtol": 1e-4, "ftol": 1e-11}
    result = minimize(objective, turned(origin) * scale, jac=True, method="L-BFGS-B", bounds=ends.T, options=options)
    if result.status == 1:
        warn(f"the joint fit has not converged in {_ITERATIONS} steps. Refit its result to go on")
    return with_parameters(wiring, winner)
