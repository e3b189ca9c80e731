"""Models of the quiet state. Each turns the sensors' levels into residuals, which are about 1 in size while it holds.

Levels are readings in units of their quiet spread, less any drift. A view takes levels with their `places` in their
recordings, and gives the residuals of some `rows`. It uses no later row. NaN is a lost report, in its results too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import TypeAlias

import numpy as np

from ...._core.named import Names
from ...._core.observations import Observations
from ...._core.tuning import Tuning, tuned
from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, by_mask, frozen, known_mean
from ...._numerics.compiler.cache import compiled
from ...._numerics.folded import ONE, ZERO, fold, from_normal_score, to_normal_score
from ...._numerics.knots import interpolated, knot_table
from ...._numerics.ranks import known_ranks
from ....stationary._model import StationaryVine, fitted_stationary, folded_paths, lattice_of
from ....vine._controls import Controls
from .._folds import Layout, evenly
from .._score_series import ScoreSeries
from .._scorer import State
from ..stack._member import Scale

_FEWEST_STATES = 15  # a sensor whose readings are worth fewer independent ones has not shown its range
_DRIFT_SPAN = 0.5  # of the training rows, which is as slow as the drift that they can show


@dataclass(frozen=True, eq=False)
class LevelsTuning(Tuning, kind="LevelsTuning"):
    left: float = tuned(10.0, 0, 1e3)
    """The z-score of a sensor that has left its one training value: plain evidence, and still finite."""
    farthest: float = tuned(1e8, 1, 1e8)
    """The bound on z-scores, under which their squares and products stay far from overflow."""
    rounding: float = tuned(1e-12, 0, 1e-3)
    """The share of its value within which a sensor has not moved."""
    followed: float = tuned(0.75, 0, 1)
    """The share of a drift that is taken off. The rest stays evidence, so that a lasting fault does not fade away."""
    pulse: float = tuned(4.0, 1, math.inf)
    """A level so many standard deviations from both its slow mean and its centre is a fault, and moves no mean."""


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
    tuning: LevelsTuning = field(default_factory=LevelsTuning)

    def __post_init__(self) -> None:
        shapes = {self.centres.shape, self.spreads.shape, self.drifting.shape, (len(self.values or self.centres),)}
        if len(shapes) > 1 or not (np.isfinite(self.centres).all() and (self.spreads >= 0).all()):
            raise ValueError("each sensor needs a finite centre, and a spread that is not negative")

    @classmethod
    def fit(cls, rows: Floats, values: tuple[Floats, ...] | None, layout: Layout, follow: bool) -> Levels:
        """Each sensor must have a report. Without `follow`, drift is found but stays in the levels."""
        tuning = LevelsTuning()
        x = _readings(rows, values)
        centres = np.nanmedian(x, axis=0)
        reach = np.nanmax(np.abs(x - centres), axis=0)
        moves = reach > tuning.rounding * np.abs(centres)
        z, lengths = (x - centres) / np.where(moves, reach, 1), layout.series(np.zeros(len(x))).lengths
        drifting = [moved and _drifts(ScoreSeries(own, lengths)) for own, moved in zip(z.T, moves, strict=True)]
        spreads = np.nanstd(z, axis=0) * reach * moves
        span = follow * _DRIFT_SPAN * len(x)
        return cls(values, frozen(centres), frozen(spreads), frozen(drifting, bool), span, tuning)

    @cached_property
    def state_size(self) -> int:
        """Each slow mean is the ratio of two EWMAs. Saved live states have room for four numbers."""
        return 4 * int(self.drifting.sum()) if self.span else 0

    def __call__(self, rows: Floats, places: Integers, state: State = None) -> tuple[Floats, Floats]:
        """The levels, with NaN for a lost report, and the state after them."""
        tuning = self.tuning
        offsets = _readings(rows, self.values) - self.centres
        with np.errstate(over="ignore"):
            z = (offsets / np.where(self.spreads > 0, self.spreads, 1)).clip(-tuning.farthest, tuning.farthest)
        if (still := self.spreads == 0).any():
            moved = np.abs(offsets[:, still]) > tuning.rounding * np.abs(self.centres[still])
            z[:, still] = tuning.left * np.sign(offsets[:, still]) * moved
        if not self.state_size:
            return z, np.empty(0)
        state = np.zeros(self.state_size) if state is None else np.array(state)
        own = np.ascontiguousarray(z[:, self.drifting])
        z[:, self.drifting] -= tuning.followed * _slow_means(own, np.array(places), self.span, tuning.pulse, state)
        return z, state


@compiled
def _slow_means(z: Floats, time_index: Integers, span: float, pulse: float, state: Floats) -> Floats:
    """Each column's weighted mean up to each row, with exponential weights, without missing readings and pulses.

    `state` holds the weighted sums and then the sums of the weights, and is advanced in place.
    """
    count = z.shape[1]
    gain = 2 / (max(span, 1.0) + 1)
    means = np.empty(z.shape)
    for i in range(len(z)):
        for j in range(count):
            total = state[j] if time_index[i] else 0.0
            weight = state[count + j] if time_index[i] else 0.0
            is_pulse = weight > 0 and abs(z[i, j]) > pulse and abs(z[i, j] - total / weight) > pulse
            if math.isnan(z[i, j]):
                total -= gain * total
                weight -= gain * weight
            elif not is_pulse:
                total += gain * (z[i, j] - total)
                weight += gain * (1.0 - weight)
            state[j] = total
            state[count + j] = weight
            means[i, j] = total / max(weight, 1e-300)
    return means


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


Residuals: TypeAlias = dict[str, Floats]


def lagged(z: Floats, places: Integers, lags: int, rows: Integers | slice) -> Floats:
    """Shape (rows, lags + 1, sensors): each row and those before it, with NaN where its recording had not begun."""
    back, rows = np.arange(lags + 1), np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    windows = z[np.maximum(rows[:, None] - back, 0)]
    windows[np.minimum(places[rows], rows)[:, None] < back] = np.nan
    return windows


class View(Value):
    def __call__(self, z: Floats, places: Integers, rows: slice) -> Residuals:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        """The sensors that it takes, and the earlier rows."""
        raise NotImplementedError

    @property
    def residual_names(self) -> tuple[str, ...]:
        """The keys of the residuals that it gives."""
        raise NotImplementedError


def zero_filled(x: Floats) -> tuple[Booleans, Floats]:
    """The losses, and the entries with 0 in their place."""
    lost = np.isnan(x)
    return lost, np.where(lost, 0.0, x) if lost.any() else x


LEAST_VARIANCE = 1e-4  # of a level given the others, so that a near copy still has a finite residual
RIDGE = 0.1  # times the squared ratio of variables to rows, which is about the noise in the smallest eigenvalues
_ROWS_PER_PRODUCT = 2048  # their windows stay within some megabytes


@dataclass(frozen=True, eq=False)
class LinearView(View, kind="LinearView"):
    """The normal distribution of a row and its predecessors. It keeps linear balances, and how far readings lie."""

    means: Floats
    """Shape (lags + 1, sensors)."""
    covariance: Floats

    def __post_init__(self) -> None:
        if (
            self.means.ndim != 2
            or self.covariance.shape != (self.means.size,) * 2
            or not np.isfinite(self.covariance).all()
        ):
            raise ValueError("a linear model needs a finite covariance for each two of its variables")

    @classmethod
    def fit(
        cls,
        z: Floats,
        places: Integers,
        rows: Integers,
        lags: int,
        *,
        least_variance: float = LEAST_VARIANCE,
        ridge: float = RIDGE,
    ) -> LinearView:
        """From whole windows if half of them are whole, and otherwise from the rows that each two variables share."""
        whole = lagged(0 * z.sum(axis=1, keepdims=True), places, lags, rows).sum(axis=(1, 2)) == 0
        rows = rows[whole] if whole.mean() >= 0.5 else rows
        known = z[rows]
        means = np.tile(np.nansum(known, axis=0) / np.maximum((~np.isnan(known)).sum(axis=0), 1), (lags + 1, 1))
        products, pairs = np.zeros((2, means.size, means.size))
        for part in np.array_split(rows, len(rows) // _ROWS_PER_PRODUCT + 1):
            windows = (lagged(z, places, lags, part) - means).reshape(len(part), -1)
            filled, seen = np.nan_to_num(windows), 1.0 * ~np.isnan(windows)
            products += filled.T @ filled
            pairs += len(part) if seen.all() else seen.T @ seen
        values, vectors = np.linalg.eigh(products / np.maximum(pairs, 1))
        values = np.maximum(values, -2 * values[0]) + least_variance + ridge * (means.size / len(rows)) ** 2
        return cls(frozen(means), frozen((vectors * values) @ vectors.T))

    @property
    def shape(self) -> tuple[int, int]:
        return self.means.shape[1], len(self.means) - 1

    @property
    def residual_names(self) -> tuple[str, ...]:
        return ("level", "change", "others", "all") if self.shape[1] else ("level", "all")

    @cached_property
    def _regressions(self) -> list[_GivenTheRest]:
        """Within a row, and with its past."""
        dim = self.shape[0]
        return [_GivenTheRest(self.covariance[:size, :size], dim) for size in (dim, self.means.size)]

    @cached_property
    def _steps(self) -> Floats:
        """The spread of each sensor's change from one row to the next."""
        dim, own = self.shape[0], self.covariance.diagonal()
        return np.sqrt(own[:dim] + own[dim : 2 * dim] - 2 * self.covariance.diagonal(dim)[:dim])

    def __call__(self, z: Floats, places: Integers, rows: slice) -> Residuals:
        lags = self.shape[1]
        windows = lagged(z, places, lags, rows) - self.means
        others = self._regressions[0](windows[:, 0])
        if not lags:
            return {"level": windows[:, 0], "all": others}
        everything = self._regressions[1](windows.reshape(len(windows), -1))
        return {
            "level": windows[:, 0],
            "change": (windows[:, 0] - windows[:, 1]) / self._steps,
            "others": others,
            "all": everything,
        }

    @cached_property
    def _precisions(self) -> tuple[Floats, Floats]:
        """Of a row with its past, and of that past alone."""
        dim = self.shape[0]
        return np.linalg.inv(self.covariance), np.linalg.inv(self.covariance[dim:, dim:])

    @cached_property
    def _whitened_errors(self) -> Floats:
        """The matrix that turns a complete row with its past into independent prediction errors of unit variance."""
        dim = self.shape[0]
        precision = self._precisions[0]
        return np.linalg.solve(np.linalg.cholesky(precision[:dim, :dim]), precision[:dim]).T

    def squared_errors(self, z: Floats, places: Integers, rows: slice) -> Floats:
        """Each row's sum of squared one-step prediction errors, whitened.

        That is the squared Mahalanobis distance of the row with its past, less that of its past alone. A missing
        reading counts as the mean of the others, but as no more than 1, so that it can never look like an error.
        """
        dim, lags = self.shape
        windows = (lagged(z, places, lags, rows) - self.means).reshape(-1, self.means.size)
        missing, filled = zero_filled(windows)
        errors = filled @ self._whitened_errors
        squares = np.einsum("rs,rs->r", errors, errors)
        # Leaving variables out takes a part from each distance, by the Schur complement of its precision.
        incomplete = np.flatnonzero(missing.any(axis=1))
        for mask, group in by_mask(missing[incomplete]) if len(incomplete) else ():
            own = incomplete[group]
            whole, past = self._precisions
            squares[own] -= _part_of_missing(filled[own], mask, whole)
            squares[own] += _part_of_missing(filled[own, dim:], mask[dim:], past)
        squares = np.maximum(squares, 0)
        absent = missing[:, :dim].sum(axis=1)
        squares += absent * np.minimum(squares / np.maximum(dim - absent, 1), 1)
        if lags:  # nothing can be predicted without a past
            squares[missing[:, dim:].all(axis=1)] = 0
        return squares


def _part_of_missing(filled: Floats, missing: Booleans, precision: Floats) -> Floats:
    """By how much the squared distance of rows with 0 for their `missing` entries exceeds that of the known entries."""
    pulls = filled @ precision[:, missing]
    return np.einsum("rm,mr->r", pulls, np.linalg.solve(precision[np.ix_(missing, missing)], pulls.T))


class _GivenTheRest:
    """Each of the first variables less its mean given all others that are known, over its spread given those."""

    def __init__(self, covariance: Floats, dim: int) -> None:
        self._precision, self._dim = np.linalg.inv(covariance), dim

    def __call__(self, x: Floats) -> Floats:
        """Leaving variables out turns the precision into its Schur complement."""
        (lost, filled), dim = zero_filled(x), self._dim
        pulls, precisions = filled @ self._precision[:, :dim], self._precision.diagonal()[:dim]
        if not lost.any():
            return pulls / np.sqrt(precisions)
        lossy, precisions = np.flatnonzero(lost.any(axis=1)), np.tile(precisions, (len(x), 1))
        for mask, group in by_mask(lost[lossy]):
            rows, own = lossy[group], self._precision[mask]
            gain = np.linalg.solve(own[:, mask], own[:, :dim])
            pulls[rows] -= filled[rows] @ own.T @ gain
            precisions[rows] -= np.where(mask[:dim], np.nan, (gain * own[:, :dim]).sum(axis=0))
        return pulls / np.sqrt(precisions)


_PROTOTYPES = 512  # four times as many detected no better in development, and cost as much more


@dataclass(frozen=True, eq=False)
class NeighbourTuning(Tuning, kind="NeighbourTuning"):
    neighbours: int = tuned(3, 1, 100)
    """How many of the nearest rows count. With several, one stray quiet row excuses nothing."""
    still: float = tuned(0.2, 1e-6, 10)
    """A share of a sensor's usual change, which is added so that the logarithm of no change stays finite."""
    liveliness: float = tuned(0.5, 0, 10)
    """The weight of that logarithm. A doubling of the changes then counts as a third of a standard deviation."""


@dataclass(frozen=True, eq=False)
class NeighbourView(View, kind="NeighbourView"):
    """The distance to the nearest quiet rows, by their levels and by how lively these are. It follows regimes."""

    prototypes: Floats
    steps: Floats
    """Each sensor's mean absolute change."""
    lags: int
    tuning: NeighbourTuning = field(default_factory=NeighbourTuning)

    def __post_init__(self) -> None:
        if self.prototypes.shape[1:] != (len(self.steps) * (1 + bool(self.lags)),) or not (self.steps > 0).all():
            raise ValueError("the quiet rows do not match their sensors")

    @classmethod
    def fit(cls, z: Floats, places: Integers, rows: Integers, lags: int) -> NeighbourView:
        windows = lagged(z, places, lags, evenly(rows, _PROTOTYPES))
        steps = np.nan_to_num(known_mean(np.abs(np.diff(windows, axis=1)).reshape(-1, z.shape[1]), 0))
        steps = np.where(steps > 0, steps, 1.0)
        tuning = NeighbourTuning()
        features = _features(windows, steps, tuning)
        return cls(
            frozen(np.where(np.isnan(features), np.nan_to_num(known_mean(features, 0)), features)),
            frozen(steps),
            lags,
            tuning,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), self.lags

    @property
    def residual_names(self) -> tuple[str, ...]:
        return ("neighbours",)

    @cached_property
    def _factors(self) -> tuple[Floats, Floats, Floats]:
        """What a row is multiplied by, the prototypes' squares, and the sums of those."""
        return -2 * self.prototypes.T, self.prototypes.T**2, (self.prototypes**2).sum(axis=1)

    def __call__(self, z: Floats, places: Integers, rows: slice) -> Residuals:
        lost, filled = zero_filled(_features(lagged(z, places, self.lags, rows), self.steps, self.tuning))
        doubled, squares, norms = self._factors
        distances = filled @ doubled
        if (lossy := lost.any(axis=1)).any():
            distances[lossy] -= lost[lossy] @ squares
        nearest = _mean_of_least(distances, norms, min(self.tuning.neighbours, len(norms)))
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


def _features(windows: Floats, steps: Floats, tuning: NeighbourTuning) -> Floats:
    if windows.shape[1] == 1:
        return windows[:, 0]
    return np.hstack(
        [
            windows[:, 0],
            tuning.liveliness * np.log(known_mean(np.abs(np.diff(windows, axis=1)), 1) / steps + tuning.still),
        ]
    )


@dataclass(frozen=True, eq=False)
class VineView(View, kind="VineView"):
    """The Rosenblatt transform of a vine, as normal scores. It sees dependence that no covariance can."""

    scales: tuple[Scale, ...]
    moving: Booleans
    """The sensors in the vine. The others were constant, and keep their levels."""
    vine: StationaryVine | None

    def __post_init__(self) -> None:
        if not len(self.scales) == self.moving.sum() == (self.vine.dim if self.vine else 0):
            raise ValueError("a vine does not match its sensors")

    @classmethod
    def fit(cls, z: Floats, lengths: Integers, names: Names, lags: int, controls: Controls) -> VineView:
        """BIC selects the order, up to `lags`.

        Ties are broken at random, which is many times as fast as their intervals. The held-out scores allow for it.
        """
        moving = np.nan_to_num(np.fmax.reduce(z) - np.fmin.reduce(z)) > 0
        if not moving.any():
            return cls((), frozen(moving, bool), None)
        x, labels = z[:, moving], tuple(compress(names or map(str, range(len(moving))), moving))
        data = _with_losses(fold(np.nan_to_num(known_ranks(x, np.random.default_rng(0)))), np.isnan(x))
        vine = fitted_stationary(replace(data, names=labels), lengths, "auto", controls, lags)
        return cls(tuple(Scale.fit([column], None) for column in x.T), frozen(moving, bool), vine)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.moving), self.vine.order if self.vine else 0

    @property
    def residual_names(self) -> tuple[str, ...]:
        return ("vine", "density")

    @cached_property
    def _tables(self) -> list[Floats]:
        """The knots and the scores of all sensors."""
        return [knot_table(x.knots for x in self.scales), knot_table(x.scores for x in self.scales)]

    def path(self, rows: int) -> Floats:
        """Levels that are drawn from the vine, always the same."""
        z = np.zeros((rows, len(self.moving)))
        if self.vine:
            drawn = to_normal_score(folded_paths(self.vine, rows, None, np.random.default_rng(0)))
            z[:, self.moving] = interpolated(drawn, *self._tables[::-1])
        return z

    def __call__(self, z: Floats, places: Integers, rows: slice) -> Residuals:
        """Ranks end with the training range, so what lies beyond it is added.

        The density of a complete row is given as a size that grows as it falls.
        """
        skipped = min(self.shape[1], rows.start)
        z, places = z[rows.start - skipped : rows.stop], places[rows.start - skipped : rows.stop]
        result, misfit = z.copy(), np.zeros(len(z))
        if self.vine:
            x, (knots, scores) = z[:, self.moving], self._tables
            ends, u = knots[:, [0, -1]].T, from_normal_score(np.nan_to_num(interpolated(x, knots, scores), copy=False))
            lengths = np.diff(np.flatnonzero(places[1:] == 0) + 1, prepend=0, append=len(z))
            lattice = lattice_of(self.vine, _with_losses(u, np.isnan(x)), lengths)
            result[:, self.moving] = to_normal_score(lattice.forward[0]) + x - x.clip(*ends)
            misfit = -np.sum(lattice.logs, axis=0) / self.vine.dim + 0 * x.sum(axis=1)
        return {"vine": result[skipped:], "density": np.exp(np.arcsinh(misfit[skipped:, None]) / 2)}


def _with_losses(u: Floats, lost: Booleans) -> Observations:
    return Observations(np.where(lost, ZERO, u), np.where(lost, ONE, u)) if lost.any() else Observations(u, u)
