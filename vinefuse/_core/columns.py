"""What each column of a sample must be like for a copula to be fitted to it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.folded import TINY
from .messages import warn
from .tables import Names, label

_UNIFORM_GAP = 0.2  # a column is plainly not uniform if its distribution function is off by this, and beyond chance
_LEVELS = np.linspace(0, 1, 11)[1:-1]


def check_columns(low: Floats, high: Floats, weights: Floats | None, names: Names) -> None:
    """Refuse what no copula density can describe, and warn of what would bias a fit. The ends are plain."""
    middle = np.ascontiguousarray((low if high is low else (low + high) / 2).T)
    ordered, rows = np.sort(middle, axis=1), len(low)
    continuous = np.ones(len(middle), bool) if high is low else (low == high).all(axis=0)
    for j in np.flatnonzero(ordered[:, 0] == ordered[:, -1]).tolist():
        cause = "has no value: it is missing or constant in every row"
        cause = cause if (high[:, j] - low[:, j] == 1).all() else "is constant, so it has no dependence to fit"
        raise ValueError(f"u: {label(names, j)} {cause}. Drop it")
    _refuse_twins(middle, np.flatnonzero(continuous).tolist(), names)

    most, tied = max(rows // 5, 5), {}
    for j in np.flatnonzero((ordered[:, most:] == ordered[:, :-most]).any(axis=1)).tolist():
        count = np.unique(low[low[:, j] == high[:, j], j], return_counts=True)[1].max(initial=0)
        if count > most:
            tied[j] = f"{label(names, j)} has heavy ties ({count} of {rows} rows share a value)"
    if tied:
        advice = "Give the raw data to pseudo_intervals, and fit its result"
        warn(f"u: {_first_of(list(tied.values()))}, which bias the fit. {advice}")

    if weights is None and continuous.all():
        gaps, size = np.abs(ordered - (np.arange(rows) + 0.5) / rows).max(axis=1), float(rows)
    else:
        gaps, size = _gaps(low, high, np.ones(rows) if weights is None else weights / weights.max())
    uneven = [
        f"{label(names, j)} is far from uniform (its distribution function is off by {gaps[j]:.2f})"
        for j in np.flatnonzero(gaps > max(_UNIFORM_GAP, 3 / math.sqrt(size))).tolist()
        if j not in tied
    ]
    if uneven:
        advice = "Put the data on the copula scale with pseudo_obs, or with pseudo_intervals if they have ties"
        warn(f"u: {_first_of(uneven)}, which a fit mistakes for dependence. {advice}")


def _refuse_twins(columns: Floats, among: Sequence[int], names: Names) -> None:
    """Only columns whose extremes lie in the same rows need their ranks compared."""
    extremes = [frozenset(two) for two in zip(columns.argmin(1).tolist(), columns.argmax(1).tolist(), strict=True)]
    sharing = Counter(extremes)
    seen: dict[bytes, int] = {}
    for j in (j for j in among if sharing[extremes[j]] > 1):
        ranks = np.unique(columns[j], return_inverse=True)[1]
        twin = seen.setdefault(min(ranks.tobytes(), (ranks.max() - ranks).tobytes()), j)
        if twin != j:
            raise ValueError(
                f"u: {label(names, j)} is perfectly dependent on {label(names, twin)} (a duplicate, or a monotone "
                "function of it), so the copula has no density. Drop one of them"
            )


def _gaps(low: Floats, high: Floats, weights: Floats) -> tuple[Floats, float]:
    """Each column's distance from uniform at a few levels, with intervals spread evenly, and the effective rows."""
    slope, gaps = 1 / np.maximum(high - low, TINY), np.zeros(low.shape[1])
    for level in _LEVELS:
        below = np.einsum("n,nj->j", weights, np.clip((level - low) * slope, 0, 1)) / weights.sum()
        gaps = np.maximum(gaps, np.abs(below - level))
    return gaps, weights.sum() ** 2 / (weights**2).sum()


def _first_of(faults: Sequence[str]) -> str:
    return faults[0] + (f", like {len(faults) - 1} more column(s)" if len(faults) > 1 else "")
