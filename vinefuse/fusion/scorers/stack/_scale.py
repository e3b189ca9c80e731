"""The common scale of a stack's members: normal scores of both hypotheses' pooled reports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._core.values import Value
from ...._numerics.arrays import Floats, Integers, frozen
from ...._numerics.knots import MAX_KNOTS, interpolated, knot_table
from ...._numerics.ranks import tied_scores


class Reports(NamedTuple):
    """Rows of decisions or readings in the two forms that members take."""

    scores: Floats
    """Normal scores, or NaN for a lost report."""
    codes: Integers
    """The number of the nearest knot, or -1 for a lost report. A decision is its own code."""

    def take(self, rows: Integers | slice) -> Reports:
        return Reports(self.scores[rows], self.codes[rows])


@dataclass(frozen=True, eq=False)
class Scale(Value, kind="StackScale"):
    """One sensor's map from reports to normal scores. It is linear between knots and constant beyond them."""

    knots: Floats
    scores: Floats
    spreads: Floats
    """The variance of the normal scores that equal reports hide at each knot."""

    def __post_init__(self) -> None:
        arrays = self.knots, self.scores, self.spreads
        if not all(x.shape == (len(self.knots),) and np.isfinite(x).all() for x in arrays):
            raise ValueError("a scale's arrays must be finite and of one length")
        if not 0 < len(self.knots) <= MAX_KNOTS or (np.diff(self.knots) <= 0).any() or self.spreads.min() < 0:
            raise ValueError(f"a scale needs from 1 to {MAX_KNOTS} rising knots, and no negative variance")

    @classmethod
    def fit(cls, samples: Sequence[Floats], levels: int | None) -> Scale:
        """Both hypotheses weigh the same. Every decision is a knot, even one that no row shows."""
        seen = [x[~np.isnan(x)] for x in samples]
        values = np.unique(np.concatenate(seen)) if levels is None else np.arange(float(levels))
        values = values if len(values) else np.zeros(1)
        masses = sum(np.bincount(np.searchsorted(values, x), minlength=len(values)) / max(len(x), 1) for x in seen)
        masses = np.maximum(masses, 0.25 / max(map(len, samples)))
        masses /= masses.sum()
        edges, means, spreads = tied_scores(masses)
        kept = np.arange(len(values))
        if len(values) > MAX_KNOTS:
            kept = np.unique(np.searchsorted(edges[1:-1], np.linspace(means[0], means[-1], MAX_KNOTS)))
        return cls(frozen(values[kept]), frozen(means[kept]), frozen(spreads[kept]))

    def reports_at(self, scores: Floats) -> Floats:
        """The inverse map, in which a report that many rows share takes the whole range of their scores."""
        ends = self.scores[:, None] + np.sqrt(3 * self.spreads[:, None]) * [-1, 1]
        return np.interp(scores, np.maximum.accumulate(ends.ravel()), np.repeat(self.knots, 2))


class Scales:
    """Brings the rows of all sensors to their scales."""

    def __init__(self, scales: Sequence[Scale]) -> None:
        self._knots, self._scores = knot_table(x.knots for x in scales), knot_table(x.scores for x in scales)
        self._numbers = knot_table(np.arange(float(len(x.knots))) for x in scales)

    def __call__(self, rows: Floats) -> Reports:
        places = interpolated(rows, self._knots, self._numbers)
        codes = np.fmax(places + 0.5, -1).astype(np.int16)
        return Reports(interpolated(places, self._numbers, self._scores), codes)


def scaled(rows: Floats, scales: Sequence[Scale]) -> Reports:
    return Scales(scales)(rows)
