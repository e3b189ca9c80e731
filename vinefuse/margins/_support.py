"""Which values a variable can take, as its sample shows them, and how its equal values are treated.

A learnt margin gives single values a probability of their own, so it asks which ones stand out from their neighbours.
Ranks need no density, so they only ask whether a column's ties are heavy enough to hide its dependence.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.intervals import rank_intervals
from .._core.messages import warn
from .._core.records import later
from .._core.values import Value
from .._numerics.arrays import Booleans, Floats
from .._numerics.folded import ONE, fold
from .._numerics.ranks import known_ranks, tied_scores
from ._ties import merge_variants, slack_of, snapped

_Ends: TypeAlias = tuple[float, float]

UNBOUNDED = (-math.inf, math.inf)

_FEW_VALUES = 20  # a column with no more distinct values, which recur, is discrete
_LEAST_REPEATS = 5  # so many equal readings are no accident
_PROMINENCE = 6  # an atom is so many times as frequent as the values around it
_LEAST_ATOM_SHARE = 0.002  # of the rows. In a large sample, rarer repeats are not worth a parameter
_ALL_WHOLE = 2.0**52  # from here on every double is a whole number, so that is no sign of a count
_CLIPPED_SHARE = 0.1  # of the rows. A sensor seldom sticks for so long, and just at its most extreme reading
_CLIPPED_GAP = 0.01  # of the range. A few hundred rows of a clipped variable come so close to where it is clipped

ATOM = 0.02
"""If equal readings have more than this share of the rows, their column's ties are intervals of ranks."""

_NARROW_INTERVAL = 0.01  # an interval of ranks that is no wider, and far from both ends, is fitted as points
_NEGLIGIBLE_ATTENUATION = 0.01  # of a correlation, which is about its standard error in 10,000 rows


@dataclass(frozen=True, eq=False)
class Support(Value, kind="Support"):
    """The values that a variable can take, and which of them are atoms. The default is the whole real line.

    It is the dominating measure of a density, so densities can be compared and mixed only if they share it.
    """

    limits: tuple[float, float] = UNBOUNDED
    """The known ends of the range. Values beyond them are impossible."""
    bounds: tuple[float, float] = UNBOUNDED
    """The known or guessed ends, beyond which no value is drawn. Past a mere guess, a value keeps a density and a
    place in a copula."""
    integer_valued: bool = False
    atoms: tuple[float, ...] = ()
    """The values that have a probability of their own, unless all values are whole."""
    step: float = 1e-3
    """The usual distance between neighbouring values, which is taken for the unit that they were rounded to."""
    slack: tuple[float, ...] | None = later()
    """For each atom, how far the rounding of arithmetic may have moved a reading of it. None if there was none."""

    def __post_init__(self) -> None:
        nested = self.limits[0] <= self.bounds[0] < self.bounds[1] <= self.limits[1]
        atoms_increase = (np.diff([-math.inf, *self.atoms, math.inf]) > 0).all()
        if not (nested and atoms_increase and 0 < self.step < math.inf):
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
        """Infer the support from a column, of shape (rows,), with at least one value. Whatever is None is inferred."""
        whole = np.array_equal(x, np.round(x), equal_nan=True) and np.nanmax(np.abs(x)) < _ALL_WHOLE
        rounding_error = None
        if not whole:
            x, rounding_error = merge_variants(x)
        values, counts = tally(x, weights if are_repeats(weights) else None)
        if integer_valued is None:
            integer_valued = bool(whole and _often_recur(counts))

        is_atom = np.zeros(len(values), bool) if integer_valued else _are_atoms(counts)
        if limits is not None:
            bounds = limits
            if not integer_valued:
                is_atom |= np.isin(values, limits)
        elif integer_valued:
            limits, bounds = _ends_of_counts(values, counts)
        else:
            is_atom |= np.isin(values, _natural_bounds(values, False)) & (counts > 1)
            limits, bounds = _ends_of_continuous(values, counts, is_atom)

        if integer_valued:
            step = 1.0
        elif len(values) > 1:
            step = float(np.median(np.diff(values)))
        else:
            step = float(1e-3 * (abs(values[0]) or 1))
        slack = None
        if rounding_error and is_atom.any():
            slack = tuple(slack_of(values, rounding_error)[is_atom].tolist())
        return cls(
            limits=(float(limits[0]), float(limits[1])),
            bounds=(float(bounds[0]), float(bounds[1])),
            integer_valued=integer_valued,
            atoms=tuple(values[is_atom].tolist()),
            step=step,
            slack=slack,
        )

    @property
    def guessed(self) -> tuple[bool, bool]:
        """Whether the lower and the upper bound are only guesses."""
        return self.bounds[0] > self.limits[0], self.bounds[1] < self.limits[1]

    @property
    def smooth_bounds(self) -> tuple[float, float]:
        """The bounds of a margin's smooth part, in which a whole number stands for all that rounds to it."""
        if not self.integer_valued:
            return self.bounds
        low, high = self.bounds
        return float(np.ceil(low)) - 0.5, float(np.floor(high)) + 0.5

    def snap_to_atoms(self, x: Floats) -> Floats:
        """Replace each value that differs from an atom only by floating-point error by that atom."""
        if not self.slack:
            return x
        return snapped(x, np.array(self.atoms), np.array(self.slack))

    def allows(self, x: Floats) -> Booleans:
        """Whether each value is possible."""
        inside = (x >= self.limits[0]) & (x <= self.limits[1])
        if self.integer_valued:
            return inside & (x == np.round(x))
        return inside


def are_repeats(weights: Floats | None) -> bool:
    """Whether these are frequency weights: whole numbers that say how often a row was seen, not how much it matters."""
    return weights is not None and bool((weights == np.round(weights)).all())


def effective_sample_size(weights: Floats) -> float:
    """Kish's effective sample size: the number of equally weighted rows that would give a mean as precise."""
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares @ shares))


def warn_of_weighted_atoms(support: Support, x: Floats, weights: Floats | None, name: str) -> None:
    """Say so if a value that only one row holds has become an atom by its weight."""
    if not (support.atoms and are_repeats(weights)):
        return
    values, rows = tally(support.snap_to_atoms(x), None)
    lone_atoms = int(np.isin(values[rows == 1], support.atoms).sum())
    if lone_atoms:
        warn(
            f"x: whole weights count as repeated rows, so {lone_atoms} value(s) of {name} that only one row holds "
            "became atoms, with a probability of their own. If the column is continuous, divide the weights by "
            "their mean, so that they are not whole numbers"
        )


def tally(x: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """The frequency table of a column: its distinct values in increasing order, and the total weight of each.

    Missing values and rows of no weight are left out.
    """
    observed = ~np.isnan(x)
    if weights is not None:
        observed &= weights > 0
        weights = weights[observed]
    values, position = np.unique(x[observed], return_inverse=True)
    return values, np.bincount(position, weights, len(values)).astype(float)


# The functions below take such a frequency table, as `values` and `counts`.


def _often_recur(counts: Floats) -> bool:
    """Whether values recur as counts do: most rows are tied, and the mode has at least 2% of them."""
    rows = counts.sum()
    untied_rows = counts[counts == 1].sum()
    return bool(untied_rows < rows / 2 and counts.max() >= max(_LEAST_REPEATS, rows / 50))


def _natural_bounds(values: Floats, integer_valued: bool) -> _Ends:
    """A first guess at the bounds: values keep their sign, and those that look like shares or correlations stay so."""
    least = values[0]
    greatest = values[-1]
    within_one = least >= -1 and greatest <= 1 and not integer_valued
    largest = 1.0 if within_one else math.inf
    if least >= 0:
        return 0.0, largest
    if greatest <= 0:
        return -largest, 0.0
    return -largest, largest


def _ends_where(condition: Sequence[bool] | Booleans, chosen: _Ends, otherwise: _Ends) -> _Ends:
    """For the lower and the upper end: the `chosen` one if its condition holds, and else the other."""
    low = chosen[0] if condition[0] else otherwise[0]
    high = chosen[1] if condition[1] else otherwise[1]
    return low, high


def _ends_of_counts(values: Floats, counts: Floats) -> tuple[_Ends, _Ends]:
    """The limits and the bounds of a column of counts. Only 0 is taken for a known end."""
    bounds = _natural_bounds(values, True)
    limits = _ends_where([bound == 0 for bound in bounds], bounds, UNBOUNDED)
    if len(values) > 1:
        # Counts end abruptly where a geometric decline promises 15 or more rows of the next value, and there is none.
        abrupt = counts[[0, -1]] ** 2 >= 15 * np.maximum(counts[[1, -2]], 25)
        binary = values.tolist() == [0, 1]
        bounds = _ends_where(abrupt | binary, (values[0], values[-1]), bounds)
    return limits, bounds


def _ends_of_continuous(values: Floats, counts: Floats, is_atom: Booleans) -> tuple[_Ends, _Ends]:
    """The limits and the bounds of any other column. An end is taken as known only if an atom sits on it."""
    bounds = _natural_bounds(values, False)
    limits = _ends_where([bound in values[is_atom] for bound in bounds], bounds, UNBOUNDED)
    if len(values) > 1:
        ends_in_atom = (is_atom & (counts >= _LEAST_REPEATS))[[0, -1]]
        bounds = _ends_where(ends_in_atom, (values[0], values[-1]), bounds)
        if not is_atom.all():
            limits = _ends_where(ends_in_atom & _look_clipped(values, counts), bounds, limits)
    return limits, bounds


def _look_clipped(values: Floats, counts: Floats) -> Booleans:
    """Shape (2,): whether an atom at each end is where the variable ends, being large or next to the other values.

    A small atom far out in a tail is a sensor that stuck there, and new readings do pass it.
    """
    large = counts[[0, -1]] >= _CLIPPED_SHARE * counts.sum()
    adjoining = np.diff(values)[[0, -1]] <= _CLIPPED_GAP * (values[-1] - values[0])
    return large | adjoining


def _are_atoms(counts: Floats) -> Booleans:
    """Which values are atoms: all of a few that recur, or else those that stand out. Rounding alone makes no atom."""
    rows = counts.sum()
    distinct = len(counts)
    singletons = (counts == 1).sum()
    if distinct <= _FEW_VALUES and rows >= _LEAST_REPEATS * distinct and singletons <= distinct // 4:
        return np.ones(distinct, bool)

    # Compare each frequent value with the median of its four neighbours on each side.
    frequent = counts >= max(_LEAST_REPEATS, _LEAST_ATOM_SHARE * rows)
    windows = sliding_window_view(np.pad(counts, 4, "reflect"), 9)[frequent]
    neighbours = windows[:, [0, 1, 2, 3, 5, 6, 7, 8]]
    prominent = counts[frequent] >= _PROMINENCE * np.median(neighbours, axis=1)
    is_atom = np.zeros(distinct, bool)
    is_atom[frequent] = prominent | (counts[frequent] > rows / 4)
    return is_atom


def _variance_within_ties(counts: Floats) -> float:
    """The variance of a normal score within these groups of ranks. Breaking ties shrinks a correlation by as much."""
    shares = counts / counts.sum()
    mean_scores = tied_scores(shares)[1]
    return 1 - float(shares @ mean_scores**2)


def ranked(x: Floats) -> tuple[Floats, Floats]:
    """Pseudo-observations as intervals: the folded lower and upper end of each value's ranks, each (rows, columns).

    A missing value is the whole unit interval. Ties that are few, or come from fine rounding, are broken in a fixed
    random order. That hides next to none of the dependence, and points are much quicker to fit than intervals.
    """
    x = np.column_stack([merge_variants(column)[0] for column in x.T])
    missing = np.isnan(x)
    observed_rows = (~missing).sum(axis=0)

    # Break all ties at first.
    low = fold(np.nan_to_num(known_ranks(x, np.random.default_rng(0))))
    high = np.where(missing, ONE, low)

    # In a heavily tied column, restore the intervals that are wide, or wide for their distance from 0 or 1.
    for j, column in enumerate(x.T):
        counts = tally(column, None)[1]
        has_atom = observed_rows[j] and counts.max() > max(ATOM * observed_rows[j], 1)
        if has_atom and _variance_within_ties(counts) > _NEGLIGIBLE_ATTENUATION:
            bottom, top = rank_intervals(column)
            distance_from_end = np.minimum(bottom, 1 - top)
            wide = top - bottom > np.minimum(_NARROW_INTERVAL, distance_from_end / 5)
            low[wide, j] = fold(bottom[wide])
            high[wide, j] = fold(top[wide])
    return low, high
