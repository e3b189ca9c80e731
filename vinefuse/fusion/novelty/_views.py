"""Models of the quiet state. Each turns the sensors' levels into residuals, which are about 1 in size while it holds.

A view takes rows with their `places` in their recordings, and uses no later row. NaN is a lost report, in its results
too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TypeAlias

import numpy as np

from ..._core.named import Names
from ..._core.observations import Observations
from ..._core.values import Value
from ..._numerics.arrays import Booleans, Floats, Integers, by_mask, frozen
from ..._numerics.folded import ONE, ZERO, fold, from_normal_score, to_normal_score
from ..._numerics.ranks import known_ranks
from ..._numerics.threads import each
from ...stationary._model import StationaryVine, fitted_stationary, lattice_of
from ...vine._controls import Controls
from ..models.stack._scale import Scale, scaled
from ..scores._folds import evenly

Residuals: TypeAlias = dict[str, Floats]

_LEAST_VARIANCE = 1e-4  # of a level given the others, so that a near copy still has a finite residual
_RIDGE = 0.1  # times the squared ratio of variables to rows, which is about the noise in the smallest eigenvalues
_ROWS_PER_TASK = 2048  # their windows and distances stay within some megabytes
_PROTOTYPES = 512  # four times as many detected no better in development, and cost as much more
_NEIGHBOURS = 3  # so that one stray quiet row excuses nothing
_STILL = 0.2  # of a sensor's usual change; it keeps the logarithm of no change finite
_LIVELINESS = 0.5  # a doubling of the changes then counts as a third of a spread


def lagged(z: Floats, places: Integers, lags: int, rows: Integers | None = None) -> Floats:
    """Shape (rows, lags + 1, sensors): each row and those before it, with NaN where its recording had not begun."""
    rows, back = np.arange(len(z)) if rows is None else rows, np.arange(lags + 1)
    windows = z[np.maximum(rows[:, None] - back, 0)]
    windows[np.minimum(places[rows], rows)[:, None] < back] = np.nan
    return windows


class View(Value):
    def __call__(self, z: Floats, places: Integers) -> Residuals:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        """The sensors that it takes, and the earlier rows."""
        raise NotImplementedError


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
    def fit(cls, z: Floats, places: Integers, rows: Integers, lags: int) -> LinearView:
        """From whole windows if half of them are whole, and otherwise from the rows that each two variables share."""
        whole = lagged(0 * z.sum(axis=1, keepdims=True), places, lags, rows).sum(axis=(1, 2)) == 0
        rows = rows[whole] if whole.mean() >= 0.5 else rows
        known = z[rows]
        means = np.tile(np.nansum(known, axis=0) / np.maximum((~np.isnan(known)).sum(axis=0), 1), (lags + 1, 1))
        products, pairs = np.zeros((2, means.size, means.size))
        for part in np.array_split(rows, len(rows) // _ROWS_PER_TASK + 1):
            windows = (lagged(z, places, lags, part) - means).reshape(len(part), -1)
            filled, seen = np.nan_to_num(windows), 1.0 * ~np.isnan(windows)
            products += filled.T @ filled
            pairs += len(part) if seen.all() else seen.T @ seen
        values, vectors = np.linalg.eigh(products / np.maximum(pairs, 1))
        values = np.maximum(values, -2 * values[0]) + _LEAST_VARIANCE + _RIDGE * (means.size / len(rows)) ** 2
        return cls(frozen(means), frozen((vectors * values) @ vectors.T))

    @property
    def shape(self) -> tuple[int, int]:
        return self.means.shape[1], len(self.means) - 1

    @cached_property
    def _precisions(self) -> list[Floats]:
        return [np.linalg.inv(self.covariance[:size, :size]) for size in (self.means.shape[1], self.means.size)]

    def __call__(self, z: Floats, places: Integers) -> Residuals:
        dim, lags = self.shape
        windows = lagged(z, places, lags) - self.means
        others = _given_the_rest(windows[:, 0], self._precisions[0], dim)
        if not lags:
            return {"level": windows[:, 0], "all": others}
        own = self.covariance.diagonal()
        steps = np.sqrt(own[:dim] + own[dim : 2 * dim] - 2 * self.covariance.diagonal(dim)[:dim])
        everything = _given_the_rest(windows.reshape(len(z), -1), self._precisions[1], dim)
        return {
            "level": windows[:, 0],
            "change": (windows[:, 0] - windows[:, 1]) / steps,
            "others": others,
            "all": everything,
        }


def _given_the_rest(x: Floats, precision: Floats, dim: int) -> Floats:
    """Each of the first variables less its mean given all others that are known, over its spread given those.

    Leaving variables out turns the precision into its Schur complement.
    """
    lost, filled = np.isnan(x), np.nan_to_num(x)
    result, lossy = filled @ precision[:, :dim] / np.sqrt(precision.diagonal()[:dim]), np.flatnonzero(lost.any(axis=1))
    for mask, group in by_mask(lost[lossy]) if len(lossy) else ():
        rows = precision[mask]
        gain = np.linalg.solve(rows[:, mask], rows[:, :dim])
        variances = np.where(mask[:dim], np.nan, precision.diagonal()[:dim] - (gain * rows[:, :dim]).sum(axis=0))
        known = filled[lossy[group]]
        result[lossy[group]] = (known @ precision[:, :dim] - known @ rows.T @ gain) / np.sqrt(variances)
    return result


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

    def __call__(self, z: Floats, places: Integers) -> Residuals:
        features, points = _features(lagged(z, places, self.lags), self.steps), self.prototypes
        seen, filled = ~np.isnan(features), np.nan_to_num(features)
        squares = filled @ (-2 * points.T)
        squares += (points**2).sum(axis=1) if seen.all() else seen @ points.T**2
        count = min(_NEIGHBOURS, len(points))
        squares.partition(count - 1, axis=1)
        total = np.maximum(squares[:, :count].mean(axis=1) + (filled**2).sum(axis=1), 0)
        return {"neighbours": np.sqrt(total / np.where(seen.any(axis=1), seen.sum(axis=1), np.nan))[:, None]}


def residuals_of(views: Sequence[View], z: Floats, places: Integers) -> Residuals:
    """Of all views, for rows that are not empty. A task takes some rows with those that they look back to."""
    lags = max(view.shape[1] for view in views)

    def task(start: int) -> Residuals:
        rows = slice(max(start - lags, 0), start + _ROWS_PER_TASK)
        return {name: r[start - rows.start :] for view in views for name, r in view(z[rows], places[rows]).items()}

    parts = each(task, range(0, len(z), _ROWS_PER_TASK), None)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def known_mean(x: Floats, axis: int) -> Floats:
    """Of the entries that are not NaN, and NaN without any."""
    counts = (~np.isnan(x)).sum(axis=axis)
    return np.nansum(x, axis=axis) / np.where(counts > 0, counts, np.nan)


def _features(windows: Floats, steps: Floats) -> Floats:
    if windows.shape[1] == 1:
        return windows[:, 0]
    return np.hstack(
        [windows[:, 0], _LIVELINESS * np.log(known_mean(np.abs(np.diff(windows, axis=1)), 1) / steps + _STILL)]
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

    def __call__(self, z: Floats, places: Integers) -> Residuals:
        """Ranks end with the training range, so what lies beyond it is added.

        The density of a complete row is given as a size that grows as it falls.
        """
        result, misfit = z.copy(), np.zeros(len(z))
        if self.vine:
            x, ends = z[:, self.moving], np.transpose([scale.knots[[0, -1]] for scale in self.scales])
            u = from_normal_score(np.nan_to_num(scaled(x, self.scales).scores))
            lengths = np.diff(np.flatnonzero(places[1:] == 0) + 1, prepend=0, append=len(z))
            lattice = lattice_of(self.vine, _with_losses(u, np.isnan(x)), lengths)
            result[:, self.moving] = to_normal_score(lattice.forward[0]) + x - x.clip(*ends)
            misfit = -np.sum(lattice.logs, axis=0) / self.vine.dim + 0 * x.sum(axis=1)
        return {"vine": result, "density": np.exp(np.arcsinh(misfit) / 2)[:, None]}


def _with_losses(u: Floats, lost: Booleans) -> Observations:
    return Observations(np.where(lost, ZERO, u), np.where(lost, ONE, u)) if lost.any() else Observations(u, u)
