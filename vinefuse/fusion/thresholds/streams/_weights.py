"""Weights for the scores of rows with lost reports, so that a running sum keeps its rates as sensors come and go.

The bounds of the sum stay where they are. For a set of lost sensors, the same design is repeated on recordings from
which those have been removed. If that asks for wider bounds, the rows' scores are scaled down by as much.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np

from ...._core.messages import warn
from ...._numerics.arrays import Booleans, Floats, Integers, by_mask
from ...distributions.sums._atoms import TIE
from ...scorers._held_out import ReferenceSample, has_returned, replay, returning
from ...scorers._score_series import ScoreSeries
from ...scorers._scorer import Scorer
from ..windows._losses import EXTRAPOLATED_LOSSES, FEW_SENSORS

Design: TypeAlias = Callable[[Sequence[ScoreSeries]], tuple[Floats, bool]]
"""From scores under each hypothesis to the distances of the bounds from 0, and whether they are extrapolated."""

_RECENT, _RECURRING = 7, 2
"""More sensors can be lost in too many ways. They count as a set if just that set was lost in so many of the recent
rows, or if each was lost in all of them. Other losses are too scattered to add up, and count one by one."""
_NOISE = 1.05  # bounds that differ by less are the same, as far as recordings can tell
_LEAST_WEIGHT = 1e-9  # where no bounds will do; 0 would turn an infinite score into NaN
_CACHED_SETS = 4096


class LossWeights:
    def __init__(
        self, scorer: Scorer, excerpts: Sequence[ReferenceSample], bounds: Sequence[float], design: Design
    ) -> None:
        self._replays, self._bounds, self._design = [replay(scorer, x) for x in excerpts], np.array(bounds), design
        self._scorer, self._excerpts, self._sensors = scorer, excerpts, scorer.sensors
        self._needed = lru_cache(_CACHED_SETS)(lambda mask: self._redesign([scores(mask) for scores in self._replays]))

    def __call__(self, lost: Booleans, places: Integers, recent: Booleans | None) -> tuple[Floats, Booleans | None]:
        """The weight of each row, and the losses of the latest rows, or None if there are none.

        `places` counts each row within its recording, and `recent` is what the rows before have left.
        """
        weights = np.ones(len(lost))
        if recent is None and not lost.any():
            return weights, None
        history = np.vstack([np.zeros((_RECENT, self._sensors), bool), *([] if recent is None else [recent]), lost])
        out = lost if self._sensors <= FEW_SENSORS else _lasting(history, places)
        for mask, rows in by_mask(out):
            weights[rows] = self._weight(mask)
        for sensor in np.flatnonzero((lost & ~out).any(axis=0)):
            alone = self._weight(np.arange(self._sensors) == sensor)
            weights = np.where(lost[:, sensor] & ~out[:, sensor], np.minimum(weights, alone), weights)
        if (returned := has_returned(history, places, min(self._scorer.order, _RECENT))).any():
            weights[returned] = np.minimum(weights[returned], self._scaled(*self._after_losses))
        return weights, history[-_RECENT:].copy() if history[-_RECENT:].any() else None

    def _weight(self, lost: Booleans) -> float:
        return self._scaled(*self._needed(lost.tobytes())) if lost.any() and not lost.all() else 1.0

    def _scaled(self, needed: Floats, extrapolated: bool) -> float:
        """Training rows were seen in fitting. Their bounds without losses show by how much that flatters them."""
        complete = self._needed(bytes(self._sensors))[0]
        if extrapolated:
            warn(EXTRAPOLATED_LOSSES)
        excess = float(((needed + np.maximum(self._bounds - complete, 0)) / self._bounds).max())
        return max(1 / excess, _LEAST_WEIGHT) if excess > _NOISE else 1.0

    @cached_property
    def _after_losses(self) -> tuple[Floats, bool]:
        """A report whose past was lost tells more than others, and so moves a ratio further."""
        return self._redesign([returning(self._scorer, excerpt) for excerpt in self._excerpts])

    def _redesign(self, series: Sequence[ScoreSeries]) -> tuple[Floats, bool]:
        if all(np.abs(part.present).max() < TIE for part in series):
            return 0 * self._bounds, False
        try:
            return self._design(series)
        except ValueError:  # the scores drift the wrong way
            return np.inf * self._bounds, True


def _lasting(history: Booleans, places: Integers) -> Booleans:
    """The losses that count as a set, in the last rows of `history`. Those have these `places` in their recordings."""
    now = np.arange(len(history) - len(places), len(history))
    lasting, repeats = history[now], np.zeros(len(now), int)
    for lag in range(1, _RECENT + 1):
        known, earlier = places >= lag, history[now - lag]
        lasting &= earlier | ~known[:, None]
        repeats += known & (earlier == history[now]).all(axis=1)
    return np.where(repeats[:, None] >= _RECURRING, history[now], lasting)
