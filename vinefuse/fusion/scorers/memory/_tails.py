"""The evidence of readings beyond the quiet range, where trees have nothing left to count."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...._core.values import Value
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ..novelty._views import lagged

_EDGE = 0.001  # of the quiet rows lie beyond each edge, so that a few stray ones do not move it
_FEWEST_BEYOND = 0.05  # of the event rows; fewer do not show that events lie on that side
_MOST = 50.0  # what a normal tail gives ten spreads out, beyond which no real sensor follows one
_SURE = 4.0  # log-odds; drift leaves the range too, so this evidence counts only as far as the trees see an event
_LEAST_SPREAD = 0.05  # of that of all training rows, for a sensor that rests while all is quiet


@dataclass(frozen=True, eq=False)
class Tails(Value, kind="Tails"):
    """On a side where the training events have left a sensor's quiet range, the quiet density falls as a normal one.

    Without this, a plain event would take as long to raise an alarm as the strongest that trees can tell apart.
    """

    centres: Floats
    spreads: Floats
    edges: Floats
    """Shape (2, sensors), in spreads below and above the centre. It is infinite on a side without events."""

    def __post_init__(self) -> None:
        shaped = self.edges.shape == (2, *self.centres.shape) == (2, *self.spreads.shape)
        if not (shaped and np.isfinite(self.centres).all() and (self.spreads > 0).all() and (self.edges >= 0).all()):
            raise ValueError("each sensor needs a finite centre, a positive spread and two edges")

    @classmethod
    def fit(cls, z: Floats, quiet: Booleans, events: Booleans) -> Tails:
        """From the levels in the marked rows."""

        def of_sensor(x: Floats) -> list[float]:
            calm, changed = (x[own & ~np.isnan(x)] for own in (quiet, events))
            if not (len(calm) and len(changed)):
                return [0, 1, np.inf, np.inf]
            (low, centre, high), spread = np.quantile(calm, [_EDGE, 0.5, 1 - _EDGE]), max(calm.std(), _LEAST_SPREAD)
            beyond = np.mean([changed < low, changed > high], axis=1) >= _FEWEST_BEYOND
            return [centre, spread, *np.where(beyond, [centre - low, high - centre], np.inf) / spread]

        table = np.transpose(list(map(of_sensor, z.T)))
        return cls(frozen(table[0]), frozen(table[1]), frozen(table[2:]))

    def __call__(self, z: Floats, places: Integers, rows: Integers | slice, scores: Floats) -> Floats:
        """Each sensor's evidence in these rows, whose other evidence is `scores`.

        It is the lesser of two readings in turn, so that a spike has none.
        """
        x = (lagged(z, places, 1, rows) - self.centres) / self.spreads
        excess = (x**2 - np.where(x < 0, self.edges[0], self.edges[1]) ** 2).min(axis=1) / 2
        return _MOST * np.tanh(np.fmax(excess, 0) / _MOST) * (scores[:, None] / _SURE).clip(0, 1)
