"""From what the sensors send to their levels: readings in units of their quiet spread, less any drift."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.smoothing import exponential_means
from .._folds import Layout
from .._score_series import ScoreSeries
from .._scorer import State

_LEFT = 10.0  # the level of a sensor that has left its one training value: plain evidence, and still finite
_FARTHEST = 1e8  # spreads; squares and products of such levels stay far from overflow
_ROUNDING = 1e-12  # of a value, within which a sensor has not moved
_FEWEST_STATES = 15  # a sensor whose readings are worth fewer independent ones has not shown its range
_DRIFT_SPAN = 0.5  # of the training rows, which is as slow as the drift that they can show
_FOLLOWED = 0.75  # of a drift; the rest stays evidence, so that a lasting fault does not fade away


@dataclass(frozen=True, eq=False)
class Levels(Value, kind="Levels"):
    values: tuple[Floats, ...] | None
    """For each sensor, the reading that each of its decisions stands for. None for raw readings."""
    centres: Floats
    spreads: Floats
    """0 for a sensor that was constant."""
    drifting: Booleans
    span: float
    """Of the slow mean from which a drifting sensor is measured, in rows. It is 0 for a detector without memory."""

    def __post_init__(self) -> None:
        shapes = {self.centres.shape, self.spreads.shape, self.drifting.shape, (len(self.values or self.centres),)}
        if len(shapes) > 1 or not (np.isfinite(self.centres).all() and (self.spreads >= 0).all()):
            raise ValueError("each sensor needs a finite centre, and a spread that is not negative")

    @classmethod
    def fit(cls, rows: Floats, values: tuple[Floats, ...] | None, layout: Layout, follow: bool) -> Levels:
        """Each sensor must have a report. Without `follow`, drift is found but stays in the levels."""
        x = _readings(rows, values)
        centres = np.nanmedian(x, axis=0)
        reach = np.nanmax(np.abs(x - centres), axis=0)
        moves = reach > _ROUNDING * np.abs(centres)
        z, lengths = (x - centres) / np.where(moves, reach, 1), layout.series(np.zeros(len(x))).lengths
        drifting = [moved and _drifts(ScoreSeries(own, lengths)) for own, moved in zip(z.T, moves, strict=True)]
        spreads = np.nanstd(z, axis=0) * reach * moves
        return cls(values, frozen(centres), frozen(spreads), frozen(drifting, bool), follow * _DRIFT_SPAN * len(x))

    @cached_property
    def state_size(self) -> int:
        """Each slow mean is the ratio of two exponential ones."""
        return 4 * int(self.drifting.sum()) if self.span else 0

    def __call__(self, rows: Floats, places: Integers, state: State = None) -> tuple[Floats, Floats]:
        """The levels, with NaN for a lost report, and the state after them."""
        offsets = _readings(rows, self.values) - self.centres
        with np.errstate(over="ignore"):
            z = (offsets / np.where(self.spreads > 0, self.spreads, 1)).clip(-_FARTHEST, _FARTHEST)
        if (still := self.spreads == 0).any():
            moved = np.abs(offsets[:, still]) > _ROUNDING * np.abs(self.centres[still])
            z[:, still] = _LEFT * np.sign(offsets[:, still]) * moved
        if not self.state_size:
            return z, np.empty(0)
        own = z[:, self.drifting]
        both, state = exponential_means(
            np.hstack([own, ~np.isnan(own)]), np.full(2 * own.shape[1], self.span), places, state
        )
        sums, weights = np.split(both, 2, axis=1)
        z[:, self.drifting] -= _FOLLOWED * sums / np.maximum(weights, 1e-300)
        return z, state


def _drifts(series: ScoreSeries) -> bool:
    """Few rows are worth few even if they are independent, which is no drift."""
    return (
        series.effective_size() < _FEWEST_STATES
        and series.ranks.effective_size() < _FEWEST_STATES
        and series.is_dependent()
    )


def _readings(rows: Floats, values: tuple[Floats, ...] | None) -> Floats:
    if values is None:
        return rows
    codes = np.nan_to_num(rows, nan=-1).astype(int)
    return np.column_stack([np.append(table, np.nan)[column] for table, column in zip(values, codes.T, strict=True)])
