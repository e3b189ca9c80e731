"""The Gaussian and Student t copulas from their correlation matrix: densities, and estimates of that matrix."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy import special

from .._core.observations import Observations
from .._numerics.arrays import Booleans, Floats
from .._numerics.compiler.kernels import Kernel, padded
from .._numerics.folded import to_normal_score
from .._numerics.special.probability import Prob
from .._numerics.special.student import student_quantile
from .._numerics.threads import checkpoint, each
from ..pair._intervals import interval_loglik
from ..pair._sample import PairSample
from ..pair.parametric._pair import ParametricPair

_QUANTILE = Kernel("student_quantile", lambda u, nu: [student_quantile(Prob.from_folded(u), nu)], 1, parameters=1)
_RIDGE = 1e-8  # keeps the estimate definite where a column repeats another
_ENTRIES_PER_BLOCK = 2**20


def _quantiles(u: Floats, nu: float | None) -> Floats:
    """Of folded probabilities. Without nu they are normal."""
    if nu is None:
        return to_normal_score(u)
    return _QUANTILE([padded(u.ravel())], [nu])[0, : u.size].reshape(u.shape) * np.sqrt(nu)


def _log_density(squares: Floats, dim: Floats | int, nu: float | None) -> Floats:
    """Of uncorrelated variables at a squared distance from 0, less the powers of 2 pi, which cancel in a copula."""
    if nu is None:
        return -squares / 2
    constant = special.gammaln((nu + dim) / 2) - special.gammaln(nu / 2) - dim / 2 * np.log(nu / 2)
    return constant - (nu + dim) / 2 * np.log1p(squares / nu)


def marginal_logpdf(u: Floats, missing: Booleans, correlation: Floats, nu: float | None) -> Floats:
    """The log-density of the entries of each row that are not missing. Leaving out a variable keeps the family."""
    x, size = _quantiles(np.where(missing, 0.5, u), nu) * ~missing, _ENTRIES_PER_BLOCK // correlation.size + 1
    logs = -(_log_density(x * x, 1, nu) * ~missing).sum(axis=1)
    for start in range(0, len(u), size):
        checkpoint()
        rows = slice(start, start + size)
        kept = ~missing[rows]
        factors = np.linalg.cholesky(np.where(kept[:, :, None] & kept[:, None], correlation, np.eye(len(correlation))))
        white, diagonals = x[rows], np.einsum("rii->ri", factors)
        for j in range(len(correlation)):
            white[:, j] = (white[:, j] - (factors[:, j, :j] * white[:, :j]).sum(axis=1)) / diagonals[:, j]
        logs[rows] += _log_density((white**2).sum(axis=1), kept.sum(axis=1), nu) - np.log(diagonals).sum(axis=1)
    return logs


def score_correlation(points: Observations) -> Floats:
    """The correlation of the normal scores."""
    covariance = np.cov(to_normal_score(points.low).T, aweights=points.weights, ddof=0)
    return definite(covariance + 1e-14 * np.eye(points.dim))


def student_correlation(points: Observations, nu: float, start: Floats) -> tuple[Floats, float]:
    """The correlation matrix of greatest likelihood for this nu, and the mean log-likelihood there.

    Each step is Fisher scoring towards the reweighted scatter of EM, projected onto the matrices with a unit diagonal.
    """
    x, identity = _quantiles(points.low, nu), np.eye(points.dim)
    shares = np.full(points.rows, 1 / points.rows) if points.weights is None else points.weights / points.total
    margins = shares @ _log_density(x * x, 1, nu).sum(axis=1)

    def assess(matrix: Floats) -> tuple[float, Floats]:
        try:
            inverse = np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return -np.inf, shares
        squares = ((x @ inverse.T) ** 2).sum(axis=1)
        joint = shares @ _log_density(squares, points.dim, nu) + np.log(inverse.diagonal()).sum()
        return joint - margins - _RIDGE / 2 * (inverse**2).sum(), squares

    matrix, (best, squares) = start, assess(start)
    for _ in range(200):
        checkpoint()
        scatter = (x.T * (shares * (nu + points.dim) / (nu + squares))) @ x + _RIDGE * identity
        multipliers = np.linalg.solve(matrix**2, scatter.diagonal() - 1)
        step = scatter - (matrix * multipliers) @ matrix - matrix
        step, reached = (step + step.T) / 2 * (1 - identity), best
        for length in 0.5 ** np.arange(20):
            value, distances = assess(matrix + length * step)
            if value > best:
                matrix, best, squares = matrix + length * step, value, distances
                break
        if best - reached < 1e-10:
            break
    return matrix, best


def pairwise_correlation(data: Observations, nu: float | None = None, start: Floats | None = None) -> Floats:
    """Each entry from the likelihood of its own two columns, which is exact for any intervals.

    The Gaussian estimate is the `start` of Student's, and lies so close that one step of Newton's method is enough.
    """

    def entry(columns: tuple[int, int]) -> float:
        sample = PairSample.of(data.select(columns))
        if not len(sample.informative.weights):
            return 0.0
        if nu is None or start is None:
            return ParametricPair.best_fit(sample, ["gaussian"], 0.0)[0].parameters[0]
        z = np.arctanh(start[columns]) + np.array([-0.03, 0, 0.03])
        below, middle, above = (interval_loglik(ParametricPair("student", (rho, nu)), sample) for rho in np.tanh(z))
        bend = max(2 * middle - below - above, 1e-300)
        return float(np.tanh(z[1] + np.clip(0.015 * (above - below), -0.3 * bend, 0.3 * bend) / bend))

    matrix = np.zeros((data.dim, data.dim))
    matrix[np.triu_indices(data.dim, 1)] = each(entry, list(combinations(range(data.dim), 2)), None)
    return definite(matrix + matrix.T + np.eye(data.dim))


def definite(matrix: Floats, floor: float = 1e-6) -> Floats:
    """A correlation matrix close to this one, from its eigenvalues made positive and raised to `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    matrix = (vectors * np.maximum(np.abs(values), floor)) @ vectors.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
