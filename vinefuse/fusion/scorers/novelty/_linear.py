"""The linear view: each sensor given the others and the past, under a normal distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._numerics.arrays import Floats, Integers, by_mask, frozen
from ._views import Residuals, View, lagged, zero_filled

_LEAST_VARIANCE = 1e-4  # of a level given the others, so that a near copy still has a finite residual
_RIDGE = 0.1  # times the squared ratio of variables to rows, which is about the noise in the smallest eigenvalues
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
    def fit(cls, z: Floats, places: Integers, rows: Integers, lags: int) -> LinearView:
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
        values = np.maximum(values, -2 * values[0]) + _LEAST_VARIANCE + _RIDGE * (means.size / len(rows)) ** 2
        return cls(frozen(means), frozen((vectors * values) @ vectors.T))

    @property
    def shape(self) -> tuple[int, int]:
        return self.means.shape[1], len(self.means) - 1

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
