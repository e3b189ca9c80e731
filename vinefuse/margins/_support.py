"""Which values a variable can take, as its sample shows them, and how its equal values are treated.

A learnt margin gives single values a probability of their own, so it asks which ones stand out from their neighbours.
Ranks need no density, so they only ask whether a column's ties are heavy enough to hide its dependence.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.intervals import rank_intervals
from .._core.messages import warn
from .._core.records import later
from .._core.values import Value
from .._numerics.arrays import Booleans, Floats
from .._numerics.folded import ONE, fold
from .._numerics.ranks import known_ranks, tied_scores
from ._ties import merged, slack_of, snapped

UNBOUNDED = (-math.inf, math.inf)

_FEW_VALUES = 20
_PILE = 5  # so many equal readings are no accident
_PROMINENCE = 6  # an atom is so many times as frequent as the values around it
_LEAST_SHARE = 0.002
_ALL_WHOLE = 2.0**52  # from here on every double is a whole number, so that is no sign of a count
_LARGE = 0.1  # of the rows. A sensor seldom sticks for so long, and just at its most extreme reading
_ADJOINING = 0.01  # of the range. A few hundred rows of a clipped variable come so close to where it is clipped

ATOM = 0.02
"""If equal readings have more than this share of the rows, their column's ties are intervals of ranks."""

_NARROW = 0.01  # an interval of ranks that is no wider, and far from both ends, is fitted as points
_NEGLIGIBLE = 0.01  # of a correlation, which is about its standard error in 10,000 rows


@dataclass(frozen=True, eq=False)
class Support(Value, kind="Support"):
    """Densities can be compared and mixed only if they share this. The default is the whole line."""

    limits: tuple[float, float] = UNBOUNDED
    """Values beyond them are impossible."""
    bounds: tuple[float, float] = UNBOUNDED
    """Values beyond them are never drawn. Beyond a mere guess, a value keeps a density and a place in a copula."""
    integer_valued: bool = False
    atoms: tuple[float, ...] = ()
    """The values that have a probability of their own, unless all values are whole."""
    step: float = 1e-3
    """The usual distance between neighbouring values, over which equal ones are spread."""
    slack: tuple[float, ...] | None = later()
    """For each atom, how far the rounding of arithmetic may have moved a reading of it. None if there was none."""

    def __post_init__(self) -> None:
        nested = self.limits[0] <= self.bounds[0] < self.bounds[1] <= self.limits[1]
        if not (nested and 0 < self.step < math.inf and (np.diff([-math.inf, *self.atoms, math.inf]) > 0).all()):
            raise ValueError("a margin's bounds and atoms must rise, and its step must be positive")
        if self.slack is not None and not (len(self.slack) == len(self.atoms) and all(s >= 0 for s in self.slack)):
            raise ValueError("a margin's slack needs a distance for each atom")

    @classmethod
    def of(
        cls,
        x: Floats,
        weights: Floats | None = None,
        integer_valued: bool | None = None,
        limits: tuple[float, float] | None = None,
    ) -> Support:
        """From a column with at least one value. Whatever is None is read from the column."""
        whole = np.array_equal(x, np.round(x), equal_nan=True) and np.nanmax(np.abs(x)) < _ALL_WHOLE
        x, error = (x, None) if whole else merged(x)
        values, counts = tally(x, weights if are_repeats(weights) else None)
        rows = counts.sum()
        tied = counts[counts == 1].sum() < rows / 2
        if integer_valued is None:
            integer_valued = bool(tied and counts.max() >= max(_PILE, rows / 50) and whole)
        atoms = np.zeros(len(values), bool) if integer_valued else _are_atoms(counts)
        if limits is not None:
            bounds = limits
            if not integer_valued:
                atoms |= np.isin(values, limits)
        else:
            bounds = _natural_bounds(values, integer_valued)
            if not integer_valued:
                atoms |= np.isin(values, bounds) & (counts > 1)
            firm = [bound == 0 if integer_valued else bound in values[atoms] for bound in bounds]
            limits = (bounds[0] if firm[0] else -math.inf, bounds[1] if firm[1] else math.inf)
            if len(values) > 1:
                # Counts end abruptly where their decline promises several of the next value, and there is none.
                abrupt = (counts[[0, -1]] ** 2 >= 15 * np.maximum(counts[[1, -2]], 25)) | (values.tolist() == [0, 1])
                ends = abrupt if integer_valued else (atoms & (counts >= _PILE))[[0, -1]]
                bounds = (values[0] if ends[0] else bounds[0], values[-1] if ends[1] else bounds[1])
                cut = ends & _cut_off(values, counts) & (not integer_valued and not atoms.all())
                limits = (bounds[0] if cut[0] else limits[0], bounds[1] if cut[1] else limits[1])
        step = (
            1.0 if integer_valued else np.median(np.diff(values)) if len(values) > 1 else 1e-3 * (abs(values[0]) or 1)
        )
        (a, b), (c, d) = map(float, limits), map(float, bounds)
        slack = tuple(slack_of(values, error)[atoms].tolist()) if error and atoms.any() else None
        return cls((a, b), (c, d), integer_valued, tuple(values[atoms].tolist()), float(step), slack)

    @property
    def guessed(self) -> tuple[bool, bool]:
        """Whether each bound is only a guess."""
        return self.bounds[0] > self.limits[0], self.bounds[1] < self.limits[1]

    def meant(self, x: Floats) -> Floats:
        """Readings, with the variants of each atom replaced by it."""
        return snapped(x, np.array(self.atoms), np.array(self.slack)) if self.slack else x

    @property
    def reach(self) -> tuple[float, float]:
        """The bounds of the smooth part, in which a whole number stands for all that rounds to it."""
        low, high = self.bounds
        return (float(np.ceil(low)) - 0.5, float(np.floor(high)) + 0.5) if self.integer_valued else self.bounds

    def allows(self, x: Floats) -> Booleans:
        inside = (x >= self.limits[0]) & (x <= self.limits[1])
        return inside & (x == np.round(x)) if self.integer_valued else inside


def are_repeats(weights: Floats | None) -> bool:
    """Whole weights say how often a row was seen. Others only say how much it matters."""
    return weights is not None and bool((weights == np.round(weights)).all())


def effective_rows(weights: Floats) -> float:
    """Kish's number of equally weighted rows that would give a mean as precise."""
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares @ shares))


def warn_of_weighted_atoms(support: Support, x: Floats, weights: Floats | None, name: str) -> None:
    """Say so if a value that only one row holds has become an atom by its weight."""
    if support.atoms and are_repeats(weights):
        values, rows = tally(support.meant(x), None)
        if lone := int(np.isin(values[rows == 1], support.atoms).sum()):
            warn(
                f"x: whole weights count as repeated rows, so {lone} value(s) of {name} that only one row holds "
                "became atoms, with a probability of their own. If the column is continuous, divide the weights by "
                "their mean, so that they are not whole numbers"
            )


def tally(x: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """The distinct values that are not missing and have weight, and the weight of each."""
    seen = ~np.isnan(x) if weights is None else ~np.isnan(x) & (weights > 0)
    values, position = np.unique(x[seen], return_inverse=True)
    return values, np.bincount(position, None if weights is None else weights[seen], len(values)).astype(float)


def _natural_bounds(values: Floats, integer_valued: bool) -> tuple[float, float]:
    """Readings keep their sign, and those that look like shares or correlations stay so."""
    low, high = values[0], values[-1]
    if low >= 0:
        return 0.0, 1.0 if high <= 1 and not integer_valued else math.inf
    if low >= -1 and high <= 1 and not integer_valued:
        return -1.0, 0.0 if high <= 0 else 1.0
    return -math.inf, 0.0 if high <= 0 else math.inf


def _cut_off(values: Floats, counts: Floats) -> Booleans:
    """Whether an atom at each end would be where the variable ends: it is large, or the other values run up to it.

    A small pile far out in a tail is a sensor that stuck there, and fresh readings do pass it.
    """
    gaps = np.diff(values)[[0, -1]]
    return (counts[[0, -1]] >= _LARGE * counts.sum()) | (gaps <= _ADJOINING * (values[-1] - values[0]))


def _are_atoms(counts: Floats) -> Booleans:
    """All of a few values that recur, or else those that stand out. Rounding alone makes no atom."""
    rows = counts.sum()
    if len(counts) <= _FEW_VALUES and rows >= _PILE * len(counts) and (counts == 1).sum() <= len(counts) // 4:
        return np.ones(len(counts), bool)
    atoms = counts >= max(_PILE, _LEAST_SHARE * rows)
    around = sliding_window_view(np.pad(counts, 4, "reflect"), 9)[atoms][:, [0, 1, 2, 3, 5, 6, 7, 8]]
    atoms[atoms] = (counts[atoms] >= _PROMINENCE * np.median(around, axis=1)) | (counts[atoms] > rows / 4)
    return atoms


def _hidden_variance(counts: Floats) -> float:
    """The variance of a normal score within these groups of ranks. Breaking ties shrinks a correlation by as much."""
    shares = counts / counts.sum()
    return 1 - float(shares @ tied_scores(shares)[1] ** 2)


def ranked(x: Floats) -> tuple[Floats, Floats]:
    """The folded ends of each reading's ranks. A lost reading is the whole interval.

    Equal readings that are few, or only finely rounded, take their ranks in a fixed random order. That hides next to
    none of the dependence, and points are much quicker to fit than intervals.
    """
    x = np.column_stack([merged(column)[0] for column in x.T])
    lost = np.isnan(x)
    seen = (~lost).sum(axis=0)
    low = fold(np.nan_to_num(known_ranks(x, np.random.default_rng(0))))
    high = np.where(lost, ONE, low)
    for j, column in enumerate(x.T):
        counts = tally(column, None)[1]
        if seen[j] and counts.max() > max(ATOM * seen[j], 1) and _hidden_variance(counts) > _NEGLIGIBLE:
            bottom, top = rank_intervals(column)
            wide = top - bottom > np.minimum(_NARROW, np.minimum(bottom, 1 - top) / 5)
            low[wide, j], high[wide, j] = fold(bottom[wide]), fold(top[wide])
    return low, high
