"""Copies of rows: making them from weights, and finding them among readings that also repeat by chance."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import Booleans, Floats, Integers, distinct_rows

_FEW_COPIES = 0.05  # of the rows; fewer cannot flatter a model much
_STRETCH = 24  # changes of the readings, which even one switch does not repeat by chance in a million rows
_FEW_LEVELS = 8  # a column with no more values is coarse, however they are spaced
_EVEN_STEPS = 1.5  # the usual ratio of neighbouring gaps is 1 on a grid, and 3 between continuous values
_COMMON = 0.1  # a value that so many distinct rows share, or a row that is so frequent, is an atom
_HASH = np.uint64(0x9E3779B97F4A7C15)  # odd, with its bits well mixed


def weighted_rows(rows: Floats, weights: Floats, counted: bool) -> Floats:
    """Each row as often as its weight says, if the weights are `counted`, and else in proportion to it.

    Systematic resampling keeps the number of rows, and gives each its due within one copy. It runs through the
    rows in sorted order, so that their given order does not matter and rounding cancels among neighbours.
    """
    if counted:
        return rows.repeat(weights.astype(int), axis=0)
    order = np.lexsort((weights, *rows.T[::-1]))
    reached = np.floor((weights[order] / weights.sum() * len(rows)).cumsum() + 0.5).astype(int)
    return rows.repeat(np.diff(reached, prepend=0)[np.argsort(order)], axis=0)


def copy_groups(rows: Floats, ordered: bool) -> Integers | None:
    """For each row, the first of which it is a copy, or itself. None if copies are few.

    Coarse sensors repeat rows by chance, but never a long stretch, and they show the neighbours of a row too. In time
    order, a row that lasts for several instants is no copy, since it counts as serial dependence.
    """
    if len(rows) < 2 or not _may_repeat(rows):
        return None
    distinct, pattern = distinct_rows(rows)
    row, starts = np.arange(len(rows)), np.flatnonzero(np.diff(pattern, prepend=-1))
    lengths = np.diff(starts, append=len(rows))
    run = np.repeat(np.arange(len(starts)), lengths)
    leaders = starts[_repeated_stretches(pattern[starts] * len(rows) + lengths)][run] + row - starts[run]

    counts = np.bincount(pattern[starts] if ordered else pattern)
    if (counts[pattern] > 1).mean() >= _FEW_COPIES:
        first = np.unique(pattern, return_index=True)[1][pattern]
        offset = np.minimum(row - starts[run], lengths[run[first]] - 1) if ordered else 0
        leaders = np.where(_isolated(distinct, counts)[pattern], first + offset, leaders)
    while (leaders[leaders] != leaders).any():
        leaders = leaders[leaders]
    return leaders if (leaders != row).mean() >= _FEW_COPIES else None


def _may_repeat(rows: Floats) -> bool:
    """A quick look at one column, which settles it for most continuous readings."""
    return len(np.unique(rows[:, 0])) <= (1 - _FEW_COPIES) * len(rows)


def _repeated_stretches(symbols: Integers) -> Integers:
    """For each symbol, its place in the first occurrence of a long stretch around it."""
    leaders = np.arange(len(symbols))
    if len(symbols) > _STRETCH:
        powers = np.full(_STRETCH, _HASH).cumprod()
        hashes = np.einsum("nk,k->n", sliding_window_view(symbols.astype(np.uint64), _STRETCH), powers)
        _, first, position = np.unique(hashes, return_index=True, return_inverse=True)
        for k in range(_STRETCH):
            part = leaders[k : k + len(hashes)]
            np.minimum(part, first[position] + k, out=part)
    return leaders


def _isolated(distinct: Floats, counts: Integers) -> Booleans:
    """The repeated rows that are no atoms, and have no neighbour within one step of every coarse sensor."""
    from scipy.spatial import KDTree  # slow to import

    steps, common = zip(*map(_steps, distinct.T), strict=True)
    frequent = counts > max(_COMMON * counts.sum(), np.median(counts) / _COMMON)
    points, isolated = np.column_stack(steps), (counts > 1) & ~frequent & ~np.all(common, axis=0)
    isolated[isolated] = KDTree(points).query(points[isolated], [2], p=np.inf, distance_upper_bound=1.5)[0][:, 0] > 1
    return isolated


def _steps(column: Floats) -> tuple[Floats, Booleans]:
    """Each value's rank, in steps of 1 on a grid and else of 2, and whether it is common or lost."""
    lost, scale = np.isnan(column), np.abs(np.nan_to_num(column)).max() or 1.0
    values, rank, counts = np.unique((column / scale).round(12), return_inverse=True, return_counts=True)
    gaps = np.diff(values[~np.isnan(values)])
    coarse = len(gaps) < _FEW_LEVELS or np.median(np.abs(np.diff(np.log(gaps)))) < np.log(_EVEN_STEPS)
    return np.where(lost, -2.0, rank * (1 if coarse else 2)), lost | (counts[rank] > max(_COMMON * len(column), 1))


def copies_together(rows: Floats) -> Floats:
    """The rows with equal ones side by side, in an order that is otherwise shuffled and ignores the given one."""
    distinct, position = distinct_rows(rows)
    return rows[np.argsort(np.random.default_rng(0).permutation(len(distinct))[position], kind="stable")]
