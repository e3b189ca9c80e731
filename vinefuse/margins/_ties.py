"""Ranks for readings with atoms, which keep the dependence between columns.

Equal readings must be spread over their interval of ranks. Done independently in each column, that hides
much of the dependence. So they are ordered by latent normal scores, which a Gibbs sampler draws inside their
intervals while it estimates their covariance.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._numerics.arrays import Floats
from .._numerics.parallel import checkpoint
from .._numerics.ranks import uniform_ranks

ATOM = 0.02
"""Equal readings with more than this share of the rows are an interval of ranks. Fewer pass for a point."""
_SWEEPS = 150
_AVERAGED = 40


def spread_ranks(x: Floats) -> Floats:
    """Each column's ranks / (n + 1), all different."""
    rng = np.random.default_rng(0)
    u, (rows, columns) = uniform_ranks(x, rng), x.shape
    atoms = []
    for j, column in enumerate(x.T):
        _, position, counts = np.unique(column, return_inverse=True, return_counts=True)
        tied = np.flatnonzero(counts[position] > max(ATOM * rows, 1))
        if len(tied) and len(counts) > 1:
            ends = special.ndtri(np.append(0, counts.cumsum()) / rows)
            atoms.append((j, tied, ends[position[tied]], ends[position[tied] + 1]))
    if not atoms or columns == 1:
        return u

    z, covariance = special.ndtri(u), np.eye(columns)
    for left in range(_SWEEPS, 0, -1):
        checkpoint()
        latest = (np.einsum("ni,nj->ij", z, z) + np.eye(columns) * columns) / (rows + columns)
        covariance += (latest - covariance) / max(_AVERAGED - left + 1, 1)
        precision = np.linalg.inv(covariance)
        for j, tied, low, high in atoms:
            mean = z[tied, j] - np.einsum("ni,i->n", z, precision[j])[tied] / precision[j, j]
            scale = precision[j, j] ** -0.5
            z[tied, j] = mean + scale * _truncated_normal((low - mean) / scale, (high - mean) / scale, rng)
    for j, *_ in atoms:
        u[np.lexsort((z[:, j], x[:, j])), j] = np.arange(1, rows + 1) / (rows + 1)
    return u


def _truncated_normal(low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
    side = np.where(low > 0, -1.0, 1.0)  # work in the lower tail, which has digits
    first, second = special.ndtr(side * low), special.ndtr(side * high)
    level = np.clip(first + rng.random(len(low)) * (second - first), 1e-300, 1 - 1e-16)
    return np.clip(side * special.ndtri(level), low, high)
