"""The running sum of independent scores between two bounds, as a Markov chain (Brook and Evans 1972).

In general its states are the points of a lattice. Each score is shared between its two nearest points so that its mean
is kept. The expected visits to the points then solve a Toeplitz system. All its terms are positive, so even a
probability of 1e-12 keeps its digits.

A table with few patterns gives few sums, each of which matters, and a lattice would blur them across a nearby bound.
There the states are the sums themselves, as long as they stay few enough to enumerate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats
from ..._numerics.compiler.cache import compiled
from .sums._atoms import TIE, Atoms

MAX_RUN_LENGTH = 1e15  # up to which the lattice keeps its digits

_MOST_SUMS = 20_000  # at one time; more lie far closer together than the points of a lattice, which then does as well
_MOST_ADDITIONS = 5e7  # they take some tenths of a second
_LEFT_OVER = 1e-7  # of the chance of the rarer exit; the paths that are still inside then change no printed digit
_NEGLIGIBLE = 1e-30  # far below the chance of an alarm in the longest run that a monitor reports


class Passage(NamedTuple):
    """How a running sum leaves its two bounds."""

    upward: float
    """The probability that it leaves through the upper bound."""
    downward: float
    rows: float
    """The mean number of rows that it takes."""


class _Steps(NamedTuple):
    """The transition probabilities on a lattice of `size` points."""

    moves: Floats
    """Shape (2 size - 1,): of each move of less than `size` points, from the longest fall to the longest rise."""
    far_down: float
    far_up: float
    """Of all longer moves, which leave the lattice from any point."""

    @classmethod
    def of(cls, atoms: Atoms, hypothesis: int, spacing: float, size: int) -> _Steps:
        # Share each score between the two points beside it.
        position = np.clip(atoms.values / spacing, -size, size) + size
        lower = np.minimum(position.astype(int), 2 * size - 1)
        upper_share = atoms.masses * (position - lower)
        masses = np.bincount(lower, atoms.masses - upper_share, 2 * size + 1)
        masses = atoms.finite * (masses + np.bincount(lower + 1, upper_share, 2 * size + 1))
        # An infinite score rules the other hypothesis out.
        masses[-1 if hypothesis else 0] += 1 - atoms.finite
        return cls(masses[1:-1], masses[0], masses[-1])

    @property
    def down(self) -> Floats:
        """The probability to move by 0, -1, -2, ... points."""
        return self.moves[len(self.moves) // 2 :: -1].copy()

    @property
    def up(self) -> Floats:
        """The probability to move by 0, 1, 2, ... points."""
        return self.moves[len(self.moves) // 2 :]

    @property
    def beyond(self) -> Floats:
        """The probability to rise by more than 0, 1, 2, ... points."""
        return np.append(self.up[:0:-1].cumsum()[::-1], 0) + self.far_up


@compiled
def _levinson(up: Floats, down: Floats, beyond: Floats, visits: Floats, totals: Floats) -> None:
    """Levinson's recursion, which solves the Toeplitz systems for lattices of 1, 2, 3, ... points in turn.

    For each it writes into `totals`, of shape (2, size), the mean rows of an excursion from 0 and its chance of an
    alarm. The two rows of `visits` start as zeros. They hold the expected visits from the lowest point and from the
    highest, and the second grows towards its front.
    """
    size = len(up)
    visits[0, 0] = visits[1, size - 1] = 1 / max(1 - down[0], 1e-300)
    rise = 0.0  # the chance that a path from the lowest point first leaves to the point that is added next
    fall = 0.0  # the same downwards, from the highest point
    for points in range(1, size + 1):
        bottom = visits[0]
        top = visits[1, size - points :]
        scale = 1 / (1 - rise * fall)
        rows = alarms = next_rise = next_fall = 0.0
        for i in range(points):
            from_bottom = scale * (bottom[i] + rise * top[i])
            top[i] = scale * (top[i] + fall * bottom[i])
            bottom[i] = from_bottom
            rows += from_bottom
            alarms += from_bottom * beyond[points - 1 - i]
            if points < size:
                next_rise += from_bottom * up[points - i]
                next_fall += top[i] * down[i + 1]
        totals[0, points - 1] = rows
        totals[1, points - 1] = alarms
        rise = next_rise
        fall = next_fall


def run_lengths(atoms: Atoms, hypothesis: int, highest: float, size: int) -> tuple[Floats, Floats]:
    """`size` thresholds from 0 to `highest`, and the average run length of a CUSUM at each.

    A run is made of excursions from 0, so its mean length is that of one excursion over the chance that it ends in
    an alarm (Page 1954).
    """
    spacing = highest / size
    steps = _Steps.of(atoms, hypothesis, spacing, size)
    totals = np.empty((2, size))
    _levinson(steps.up, steps.down, steps.beyond, np.zeros((2, size)), totals)
    rows, alarms = totals
    thresholds = (np.arange(size) + 0.5) * spacing
    return thresholds, rows / np.maximum(alarms, 1e-300 * rows)


def passage(
    atoms: Atoms, hypothesis: int, lower: float, upper: float, size: int, origin: Atoms | None = None
) -> Passage:
    """How the sum leaves its bounds, on a lattice of `size` points. It starts at 0, or is distributed as `origin`."""
    from scipy.linalg import solve_toeplitz  # slow to import

    spacing = (upper - lower) / size
    steps = _Steps.of(atoms, hypothesis, spacing, size)
    origin = origin or Atoms.of(np.zeros(1))
    first_points = np.minimum(((origin.values - lower) / spacing).astype(int), size - 1)
    start = np.bincount(first_points, origin.masses, size)
    # With the transition matrix P, the expected visits solve (I - P') visits = start.
    unit = np.eye(1, size)[0]
    visits = solve_toeplitz((unit - steps.up, unit - steps.down), start)
    below = _Steps(steps.moves[::-1], steps.far_up, steps.far_down).beyond
    return Passage(float(visits @ steps.beyond[::-1]), float(visits @ below), float(visits.sum()))


@compiled
def _merge(first: Floats, count: int, second: Floats, other_count: int, merged: Floats) -> int:
    """Joins two lists of rising sums, each a row with its probability, and returns the number of distinct sums."""
    i = 0
    j = 0
    size = 0
    while i < count or j < other_count:
        if j == other_count or (i < count and first[i, 0] <= second[j, 0]):
            value = first[i, 0]
            mass = first[i, 1]
            i += 1
        else:
            value = second[j, 0]
            mass = second[j, 1]
            j += 1
        if size and value - merged[size - 1, 0] < TIE:
            merged[size - 1, 1] += mass
        else:
            merged[size, 0] = value
            merged[size, 1] = mass
            size += 1
    return size


@compiled
def _follow(scores: Floats, masses: Floats, lower: float, upper: float, totals: Floats) -> Floats:
    """Follows the sum from 0 while that is affordable, and returns the sums still inside, with their probabilities.

    `totals` starts as zeros, and gets the fields of a `Passage` for the rows that were followed.
    """
    room = 2 * _MOST_SUMS
    now = np.empty((room, 2))
    after = np.empty((room, 2))
    moved = np.empty((room, 2))
    spare = np.empty((room, 2))
    now[0, 0] = 0.0
    now[0, 1] = 1.0
    count = 1
    inside = 1.0
    additions = 0
    while inside > max(_LEFT_OVER * min(totals[0], totals[1]), _NEGLIGIBLE):
        size = 0
        upward = 0.0
        downward = 0.0
        staying = 0.0
        for k in range(len(scores)):  # add each score to every sum, and merge those that stay inside
            kept = 0
            for i in range(count):
                value = now[i, 0] + scores[k]
                mass = now[i, 1] * masses[k]
                if value > upper:
                    upward += mass
                elif value <= lower:
                    downward += mass
                else:
                    moved[kept, 0] = value
                    moved[kept, 1] = mass
                    staying += mass
                    kept += 1
            size = _merge(after, size, moved, kept, spare)
            after, spare = spare, after
            additions += count + size
            if size > _MOST_SUMS or additions > _MOST_ADDITIONS:
                return now[:count]
        totals[0] += upward
        totals[1] += downward
        totals[2] += inside
        now, after = after, now
        count = size
        inside = staying
    return now[:0]


class _Followed(NamedTuple):
    passage: Passage
    """Of the rows that were followed."""
    inside: Atoms | None
    """The sums that had not left by then, unless they are negligible."""


def _followed(atoms: Atoms, hypothesis: int, lower: float, upper: float) -> _Followed:
    scores = np.append(atoms.values, np.inf if hypothesis else -np.inf)
    masses = np.append(atoms.finite * atoms.masses, 1 - atoms.finite)
    totals = np.zeros(3)
    sums, chances = _follow(scores, masses, float(lower), float(upper), totals).T
    inside = Atoms(sums, chances / chances.sum(), chances.sum()) if len(sums) else None
    return _Followed(Passage(*totals.tolist()), inside)


def enumerated_passage(atoms: Atoms, hypothesis: int, lower: float, upper: float, size: int) -> Passage:
    """How the sum leaves its bounds. Once its values are too many to follow, a lattice of `size` takes over."""
    early, inside = _followed(atoms, hypothesis, lower, upper)
    if inside is None:
        return early
    late = passage(atoms, hypothesis, lower, upper, size, inside)
    return Passage(*(first + float(inside.finite) * second for first, second in zip(early, late, strict=True)))


def enumerated_run_length(atoms: Atoms, hypothesis: int, threshold: float) -> float | None:
    """The average run length of a CUSUM, as in `run_lengths`, or None if its sums are too many to enumerate."""
    excursion, inside = _followed(atoms, hypothesis, 0.0, threshold)
    return excursion.rows / max(excursion.upward, _NEGLIGIBLE) if inside is None else None
