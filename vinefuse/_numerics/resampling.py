"""Weights as copies of rows, for work that takes no weights."""

from __future__ import annotations

import numpy as np

from .arrays import Floats, Integers, distinct_rows

_COPIES = 0.05
_CONTINUOUS = 0.5
_LEVELS = 100  # a column with fewer values may be a count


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


def has_copies(rows: Floats) -> bool:
    """Whether many rows are repeated, although some column is too finely graded for that to be chance."""
    distinct = distinct_rows(rows)[0]
    if len(distinct) > (1 - _COPIES) * len(rows):
        return False
    finest = max(len(np.unique(column)) for column in distinct.T)
    return finest > _CONTINUOUS * len(distinct) and finest > min(len(rows) / 10, _LEVELS)


def copies_together(rows: Floats) -> Floats:
    """The rows with equal ones side by side, in an order that is otherwise shuffled and ignores the given one."""
    distinct, position = distinct_rows(rows)
    return rows[np.argsort(np.random.default_rng(0).permutation(len(distinct))[position], kind="stable")]


def first_copies(rows: Floats) -> Integers:
    """For each row, the first that equals it."""
    position = distinct_rows(rows)[1]
    return np.unique(position, return_index=True)[1][position]
