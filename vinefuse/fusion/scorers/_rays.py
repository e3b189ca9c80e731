"""Raw readings at the edge of the training range and beyond.

A learnt model takes a reading beyond the range as one at its end. For a row of several, that is a corner, which lies in
another direction than the row. Dependent sensors may well reach that corner when all is quiet, so that an event would
be missed for being stronger than any in training. Therefore such a row is also drawn back along its own ray.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._core.summary import Summary
from ..._numerics.arrays import Floats, Integers, frozen
from ._scorer import Decisions
from ._sensor_model import RawWrapper, SensorModel
from ._training import Training

_OUTERMOST = 12, 0.005
"""So many readings at each end, or that share of them, lie outside the core. A model's scores among them are noise."""
_KNOTS = 61  # about a tenth of a normal score apart
_DEPTHS = (1.0, 0.8, 0.6, 0.4)  # the places on a ray, as shares of its way to the edge of the core
_GROWTH = 1.5  # evidence grows with the distance, as for a shift, but only so far, since no row has shown that it does


@dataclass(frozen=True, eq=False)
class AlongRays(RawWrapper, kind="AlongRays"):
    """A row outside the core of the readings gets the strongest evidence on its ray, if that beats its own score."""

    model: SensorModel
    centre: Floats
    """The knot nearest to each sensor's median under H0, where all rays start."""
    knots: Floats
    """Rising training readings of both hypotheses in each column, from one edge of the core to the other."""
    learnt: tuple[bool, ...]
    """A sensor with two known margins has no edge."""

    def __post_init__(self) -> None:
        shaped = self.knots.shape[1:] == self.centre.shape == (self.sensors,) == (len(self.learnt),)
        if not (shaped and len(self.knots) and np.isfinite([*self.knots, self.centre]).all()) or self.model.levels:
            raise ValueError("each raw sensor needs a finite centre and range")

    @property
    def sensors(self) -> int:
        return self.model.sensors

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        return self.model.sample(hypothesis, n, rng)

    def explained(self, summary: Summary) -> Summary:
        return self.model.explained(summary)

    def log_ratio(self, rows: Floats) -> Floats:
        return self.raised(rows, self.model.log_ratio(rows))

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        return self.model.evidence_by_sensor(np.where(self.learnt, rows.clip(*self.knots[[0, -1]]), rows), lengths)

    def raised(self, rows: Floats, scores: Floats) -> Floats:
        """The rows' own scores, or those of their rays."""
        if not (outer := (rows < self.knots[0]) | (rows > self.knots[-1])).any():
            return scores
        outside = np.flatnonzero((outer & self.learnt).any(axis=1))
        offsets = rows[outside] / 2 - self.centre / 2  # halved, so that no difference overflows
        room = np.where(offsets > 0, self.knots[-1], self.knots[0]) / 2 - self.centre / 2
        beyond = (np.abs(offsets) > np.abs(room)) & (room != 0) & self.learnt
        edge = np.divide(room, offsets, out=np.ones(offsets.shape), where=beyond).min(axis=1)
        if not (far := edge < 1).any():
            return scores
        outside, edge, scores = outside[far], edge[far], scores.copy()
        best = self._along(2 * (edge[:, None] * offsets[far]), edge) / np.maximum(edge, 1 / _GROWTH)
        scores[outside] = np.where(best > np.maximum(scores[outside], 0), best, scores[outside])
        return scores

    def _along(self, rays: Floats, edge: Floats) -> Floats:
        """The highest score on each ray, which ends at the `edge` of the core. A row just outside stays near that."""
        places = np.vstack([self.centre + np.maximum(depth, edge**2)[:, None] * rays for depth in _DEPTHS])
        for column, knots in zip(places.T, self.knots.T, strict=True):  # a switch or a count takes no value between
            seen = ~np.isnan(column)
            column[seen] = knots[np.searchsorted(knots[:-1] / 2 + knots[1:] / 2, column[seen])]
        return np.fmax.reduce(self.model.log_ratio(places).reshape(len(_DEPTHS), -1))


def along_rays(training: Training, model: SensorModel) -> SensorModel:
    learnt = tuple(h0 is None or h1 is None for h0, h1 in zip(*training.known_margins, strict=True))
    if training.quantizers is not None or not any(learnt):
        return model
    knots = np.transpose(list(map(_knots, training.decisions.T)))
    nearest = np.abs(knots / 2 - np.nanmedian(training.readings[0].values / 2, axis=0)).argmin(axis=0)
    return AlongRays(model, frozen(knots[nearest, np.arange(len(learnt))]), frozen(knots), learnt)


def _knots(readings: Floats) -> Floats:
    readings = np.sort(readings[~np.isnan(readings)])
    reach = special.ndtri((min(_OUTERMOST[0], int(_OUTERMOST[1] * len(readings))) + 0.5) / len(readings))
    return readings[(special.ndtr(np.linspace(reach, -reach, _KNOTS)) * len(readings)).astype(int)]
