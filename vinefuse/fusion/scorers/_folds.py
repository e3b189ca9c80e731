"""Cross-fitting, in which each row is scored by a model that has not seen it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from itertools import islice, product
from typing import NamedTuple, TypeVar

import numpy as np

from ..._core.executors import spread
from ..._core.recordings import positions
from ..._numerics.arrays import Booleans, Floats, Integers
from ..._numerics.resampling import copy_groups
from ._score_series import ScoreSeries

Part = TypeVar("Part")
Model = TypeVar("Model")

_STRETCHES = 10  # spread over longer recordings, so that every season is among them


class Layout(NamedTuple):
    """How the rows of a table hang together."""

    rows: int
    lengths: Integers | None = None
    """Of its recordings, or None if the order of the rows means nothing."""
    groups: Integers | None = None
    """For each row, the first row of its group, such as the one that it is a copy of. No fold parts a group."""

    @classmethod
    def of(cls, readings: Floats, lengths: Integers | None = None) -> Layout:
        """With the copies among these readings as its groups."""
        return cls(len(readings), lengths, copy_groups(readings, ordered=lengths is not None))

    @property
    def leaders(self) -> Integers:
        """`groups`, in which a row without a group is its own."""
        return np.arange(self.rows) if self.groups is None else self.groups

    @property
    def copies(self) -> float | None:
        """The mean size of a row's group, if there are groups."""
        return None if self.groups is None else float(np.bincount(self.groups)[self.groups].mean())

    def series(self, scores: Floats) -> ScoreSeries:
        """Scores of these rows, in which the rows of a group count as copies."""
        return ScoreSeries(scores, None if self.lengths is None else self.lengths[self.lengths > 0], self.copies)

    def take(self, kept: Booleans) -> Layout:
        """Of the marked rows. A recording ends where it did, and wherever rows are left out."""
        rows, lengths, groups = np.flatnonzero(kept), None, None
        if self.lengths is not None:
            starts = (positions(self.lengths)[rows] == 0) | (np.diff(rows, prepend=-2) > 1)
            lengths = np.diff(np.flatnonzero(starts), append=len(rows))
        if self.groups is not None:
            _, first, position = np.unique(self.groups[rows], return_index=True, return_inverse=True)
            groups = first[position]
        return Layout(len(rows), lengths, groups)

    def reordered(self, order: Integers) -> Layout:
        """Of the same rows in another order, which means nothing."""
        if self.groups is None:
            return Layout(self.rows)
        _, first, position = np.unique(self.groups[order], return_index=True, return_inverse=True)
        return Layout(self.rows, None, first[position])

    def without_lone_groups(self) -> Layout:
        """Without groups, if no row shares one."""
        return self._replace(groups=None) if self.copies == 1 else self

    def assign(self, count: int, blocks: int) -> Integers:
        """Each row's fold. Groups are dealt out in turn or, in time order, in so many `blocks` for each fold.

        Neighbours in time resemble each other, so a row is new to a model only if its neighbours are too. For the
        same reason a block ends with a recording, if one ends less than half a block away.
        """
        leaders, group = np.unique(self.leaders, return_inverse=True)
        if self.lengths is None:
            return group % count
        size = max(len(leaders) / (count * blocks), 1)
        cuts = np.arange(1, round(len(leaders) / size)) * size
        ends = np.searchsorted(leaders, self.lengths.cumsum())
        nearest = ends[np.abs(ends - cuts[:, None]).argmin(axis=1)]
        return np.searchsorted(np.where(np.abs(nearest - cuts) < size / 2, nearest, cuts), group, "right") % count

    def near(self, marked: Booleans, gap: int) -> Booleans:
        """The rows that lie within `gap` of a marked row of their recording, and all of their groups."""
        if self.lengths is None or not gap:
            return marked
        row, place, counts = np.arange(self.rows), positions(self.lengths), np.append(0, marked.cumsum())
        left = np.repeat(self.lengths, self.lengths) - place
        close = counts[row + np.minimum(left, gap + 1)] > counts[row - np.minimum(place, gap)]
        return np.isin(self.leaders, self.leaders[close])


class Fold(NamedTuple):
    number: int
    train: Booleans
    """The rows to learn from."""
    held: Booleans
    """The rows to score."""


def split(layouts: Sequence[Layout], count: int, blocks: int, gap: int = 0) -> list[Fold]:
    """Folds of several tables that follow each other, such as those of H0 and H1. Each fold has its share of each.

    Nothing is learnt from the `gap` rows on either side of a fold's own, into which a scorer's memory would reach.
    """
    assigned, folds = [layout.assign(count, blocks) for layout in layouts], []
    for number in range(count):
        held = [x == number for x in assigned]
        barred = [layout.near(marks, gap) for layout, marks in zip(layouts, held, strict=True)]
        folds.append(Fold(number, ~np.concatenate(barred), np.concatenate(held)))
    return folds


def cross_fit(
    learners: Sequence[Callable[[Part], tuple[Model, Floats]]],
    folds: Sequence[Fold],
    prepare: Callable[[Fold], Part],
    workers: int | None,
    executor: Executor | None = None,
    advance: Callable[[int], None] = lambda steps: None,
) -> list[tuple[tuple[Model, ...], Floats]]:
    """For each learner, its model of each fold, and each row's held-out score. That is NaN if no fold holds the row.

    `prepare` picks a fold's data, once for all learners. A learner returns its model with the scores of the held rows,
    which may have several columns. Learners and data must pickle if there is an `executor`.
    """
    parts = [prepare(fold) for fold in folds]
    done = iter(spread(_apply, list(product(learners, parts)), executor, workers, advance))
    results = []
    for _ in learners:
        models, pieces = zip(*islice(done, len(folds)), strict=True)
        scores = np.full((len(folds[0].held), *pieces[0].shape[1:]), np.nan)
        for fold, piece in zip(folds, pieces, strict=True):
            scores[fold.held] = piece
        results.append((models, scores))
    return results


def _apply(task: tuple[Callable[[Part], Model], Part]) -> Model:
    return task[0](task[1])


def evenly(rows: Integers, most: int) -> Integers:
    """At most so many of the rows, at equal steps."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def in_stretches(counted: Booleans, most: int) -> Booleans:
    """Marks on a few stretches of consecutive rows, which together hold about `most` of the counted rows, or all."""
    return (counted.cumsum() * _STRETCHES / (counted.sum() + 1)) % 1 < most / counted.sum()
