"""The view of the nearest quiet rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics.arrays import Floats, Integers, frozen
from ...._numerics.compiler.cache import compiled
from .._folds import evenly
from ._views import Residuals, View, known_mean, lagged, zero_filled

_PROTOTYPES = 512  # four times as many detected no better in development, and cost as much more
_NEIGHBOURS = 3  # so that one stray quiet row excuses nothing
_STILL = 0.2  # of a sensor's usual change; it keeps the logarithm of no change finite
_LIVELINESS = 0.5  # a doubling of the changes then counts as a third of a spread


@dataclass(frozen=True, eq=False)
class NeighbourView(View, kind="NeighbourView"):
    """The distance to the nearest quiet rows, by their levels and by how lively these are. It follows regimes."""

    prototypes: Floats
    steps: Floats
    """Each sensor's mean absolute change."""
    lags: int

    def __post_init__(self) -> None:
        if self.prototypes.shape[1:] != (len(self.steps) * (1 + bool(self.lags)),) or not (self.steps > 0).all():
            raise ValueError("the quiet rows do not match their sensors")

    @classmethod
    def fit(cls, z: Floats, places: Integers, rows: Integers, lags: int) -> NeighbourView:
        windows = lagged(z, places, lags, evenly(rows, _PROTOTYPES))
        steps = np.nan_to_num(known_mean(np.abs(np.diff(windows, axis=1)).reshape(-1, z.shape[1]), 0))
        steps = np.where(steps > 0, steps, 1.0)
        features = _features(windows, steps)
        return cls(
            frozen(np.where(np.isnan(features), np.nan_to_num(known_mean(features, 0)), features)), frozen(steps), lags
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), self.lags

    @cached_property
    def _factors(self) -> tuple[Floats, Floats, Floats]:
        """What a row is multiplied by, the prototypes' squares, and the sums of those."""
        return -2 * self.prototypes.T, self.prototypes.T**2, (self.prototypes**2).sum(axis=1)

    def __call__(self, z: Floats, places: Integers, rows: slice) -> Residuals:
        lost, filled = zero_filled(_features(lagged(z, places, self.lags, rows), self.steps))
        doubled, squares, norms = self._factors
        distances = filled @ doubled
        if (lossy := lost.any(axis=1)).any():
            distances[lossy] -= lost[lossy] @ squares
        nearest = _mean_of_least(distances, norms, min(_NEIGHBOURS, len(norms)))
        counts = (~lost).sum(axis=1)
        total = np.maximum(nearest + np.einsum("rf,rf->r", filled, filled), 0)
        return {"neighbours": np.sqrt(total / np.where(counts > 0, counts, np.nan))[:, None]}


@compiled
def _mean_of_least(table: Floats, added: Floats, count: int) -> Floats:
    """For each row of `table + added`, the mean of so many of its least entries."""
    result, least = np.zeros(len(table)), np.empty(count)
    for i in range(len(table)):
        for k in range(count):
            least[k] = np.inf
        for j in range(len(added)):
            value, k = table[i, j] + added[j], count - 1
            if value < least[k]:
                while k > 0 and least[k - 1] > value:
                    least[k], k = least[k - 1], k - 1
                least[k] = value
        for k in range(count):
            result[i] += least[k] / count
    return result


def _features(windows: Floats, steps: Floats) -> Floats:
    if windows.shape[1] == 1:
        return windows[:, 0]
    return np.hstack(
        [windows[:, 0], _LIVELINESS * np.log(known_mean(np.abs(np.diff(windows, axis=1)), 1) / steps + _STILL)]
    )
