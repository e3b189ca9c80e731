"""The running sum of independent scores between two bounds, computed on a lattice.

Each score is shared between its two nearest lattice points so that its mean is kept. The expected visits to the
points then solve a Toeplitz system. All its terms are positive, so even a probability of 1e-12 keeps its digits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._numerics.arrays import Floats
from ...._numerics.compiler.cache import compiled
from ...distributions.sums._atoms import Atoms

_RUN_LENGTH_POINTS = 6000  # the work grows with their square, and these give a run length to about 0.2%
_EXIT_POINTS = 1500  # fewer, since the search for two bounds solves many times


class _Steps(NamedTuple):
    """The probability of each move of less than `size` points, from the lowest, and of the longer ones."""

    moves: Floats
    far_down: float
    far_up: float

    @classmethod
    def of(cls, atoms: Atoms, hypothesis: int, spacing: float, size: int) -> _Steps:
        places = np.clip(atoms.values / spacing, -size, size) + size
        lower = np.minimum(places.astype(int), 2 * size - 1)
        upper_share = atoms.masses * (places - lower)
        masses = np.bincount(lower, atoms.masses - upper_share, 2 * size + 1)
        masses = atoms.finite * (masses + np.bincount(lower + 1, upper_share, 2 * size + 1))
        masses[-1 if hypothesis else 0] += 1 - atoms.finite
        return cls(masses[1:-1], masses[0], masses[-1])

    @property
    def down(self) -> Floats:
        """The moves of 0, -1, -2, ... points."""
        return self.moves[len(self.moves) // 2 :: -1].copy()

    @property
    def up(self) -> Floats:
        return self.moves[len(self.moves) // 2 :]

    @property
    def beyond(self) -> Floats:
        """The probability to rise by more than 0, 1, 2, ... points."""
        return np.append(self.up[:0:-1].cumsum()[::-1], 0) + self.far_up


@compiled
def _levinson(up: Floats, down: Floats, beyond: Floats, visits: Floats, totals: Floats) -> None:
    """Writes the mean rows of an excursion, and its chance of an alarm, for a lattice of 1, 2, 3, ... points.

    The two rows of `visits` start as zeros. They hold the visits from the lowest point and from the highest, and the
    second grows towards its front.
    """
    size = len(up)
    visits[0, 0] = visits[1, size - 1] = 1 / max(1 - down[0], 1e-300)
    rise, fall = 0.0, 0.0
    for points in range(1, size + 1):
        bottom, top, scale = visits[0], visits[1, size - points :], 1 / (1 - rise * fall)
        rows, alarms, next_rise, next_fall = 0.0, 0.0, 0.0, 0.0
        for i in range(points):
            bottom[i], top[i] = scale * (bottom[i] + rise * top[i]), scale * (top[i] + fall * bottom[i])
            rows, alarms = rows + bottom[i], alarms + bottom[i] * beyond[points - 1 - i]
            if points < size:
                next_rise, next_fall = next_rise + bottom[i] * up[points - i], next_fall + top[i] * down[i + 1]
        totals[0, points - 1], totals[1, points - 1], rise, fall = rows, alarms, next_rise, next_fall


def run_lengths(atoms: Atoms, hypothesis: int, highest: float) -> tuple[Floats, Floats]:
    """Thresholds from 0 to `highest`, and the mean run length of a CUSUM at each.

    A run is made of excursions from 0, so its mean length is that of one excursion over the chance that it ends in
    an alarm (Page 1954). Levinson's recursion gives the visits for one threshold after the other.
    """
    size, spacing = _RUN_LENGTH_POINTS, highest / _RUN_LENGTH_POINTS
    steps = _Steps.of(atoms, hypothesis, spacing, size)
    rows, alarms = totals = np.empty((2, size))
    _levinson(steps.up, steps.down, steps.beyond, np.zeros((2, size)), totals)
    return (np.arange(size) + 0.5) * spacing, rows / np.maximum(alarms, 1e-300 * rows)


class Passage(NamedTuple):
    """How a sum that starts at 0 leaves its bounds."""

    upward: float
    downward: float
    rows: float


def passage(atoms: Atoms, hypothesis: int, lower: float, upper: float, origin: Atoms | None = None) -> Passage:
    """`origin` is the distribution of the sum at the start, if that is not 0."""
    from scipy.linalg import solve_toeplitz  # slow to import

    spacing = (upper - lower) / _EXIT_POINTS
    steps = _Steps.of(atoms, hypothesis, spacing, _EXIT_POINTS)
    origin = origin or Atoms.of(np.zeros(1))
    places = np.minimum(((origin.values - lower) / spacing).astype(int), _EXIT_POINTS - 1)
    start = np.bincount(places, origin.masses, _EXIT_POINTS)
    unit = np.eye(1, _EXIT_POINTS)[0]
    visits = solve_toeplitz((unit - steps.up, unit - steps.down), start)
    below = _Steps(steps.moves[::-1], steps.far_up, steps.far_down).beyond
    return Passage(float(visits @ steps.beyond[::-1]), float(visits @ below), float(visits.sum()))
