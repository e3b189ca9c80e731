"""The view of a vine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from ...._core.named import Names
from ...._core.observations import Observations
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.folded import ONE, ZERO, fold, from_normal_score, to_normal_score
from ...._numerics.knots import interpolated, knot_table
from ...._numerics.ranks import known_ranks
from ....stationary._model import StationaryVine, fitted_stationary, folded_paths, lattice_of
from ....vine._controls import Controls
from ..stack._member import Scale
from ._views import Residuals, View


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
