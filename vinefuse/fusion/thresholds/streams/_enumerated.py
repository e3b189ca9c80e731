"""The running sum of independent scores between two bounds, followed through every value that it can take.

A table with few patterns gives few sums, each of which matters. A lattice would blur them across a nearby bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._numerics.arrays import Floats
from ...._numerics.compiler.cache import compiled
from ...distributions.sums._atoms import TIE, Atoms
from ._walks import Passage, passage

_MOST_SUMS = 20_000  # at one time; more lie far closer together than the points of a lattice, which then does as well
_MOST_ADDITIONS = 5e7  # they take some tenths of a second
_LEFT_OVER = 1e-7  # of the chance of the rarer exit; the paths that are still inside then change no printed digit
_NEGLIGIBLE = 1e-30  # far below the chance of an alarm in the longest run that a monitor reports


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
        for k in range(len(scores)):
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


def enumerated_passage(atoms: Atoms, hypothesis: int, lower: float, upper: float) -> Passage:
    """How the sum leaves its bounds. Once its values are too many to follow, a lattice takes over from them."""
    early, inside = _followed(atoms, hypothesis, lower, upper)
    if inside is None:
        return early
    late = passage(atoms, hypothesis, lower, upper, inside)
    return Passage(*(first + float(inside.finite) * second for first, second in zip(early, late, strict=True)))


def enumerated_run_length(atoms: Atoms, hypothesis: int, threshold: float) -> float | None:
    """The mean run length of a CUSUM, from one excursion as in `run_lengths`, or None if its sums are too many."""
    excursion, inside = _followed(atoms, hypothesis, 0.0, threshold)
    return excursion.rows / max(excursion.upward, _NEGLIGIBLE) if inside is None else None
