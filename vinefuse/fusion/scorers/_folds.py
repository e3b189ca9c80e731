"""The folds of cross-validation, which respect time order and copies, and the loop that fits a model without each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple, TypeVar

import numpy as np

from ..._core.executors import spread
from ..._core.recordings import positions
from ..._numerics.arrays import Booleans, Floats, Integers
from ..._numerics.resampling import copy_groups
from ._score_series import ScoreSeries

Part = TypeVar("Part")
Model = TypeVar("Model")

_STRETCHES = 10  # into which a subsample of long recordings is divided, so that every season is among them


class Layout(NamedTuple):
    """How the rows of a table hang together: as recordings in time, and as groups of copies."""

    rows: int
    lengths: Integers | None = None
    """The number of rows in each recording, or None if the order of the rows means nothing."""
    groups: Integers | None = None
    """Shape (rows,): the first row of each row's group, such as the one that it is a copy of. No fold parts a group."""

    @classmethod
    def of(cls, readings: Floats, lengths: Integers | None = None) -> Layout:
        """The layout of readings of shape (rows, sensors), with the copies among them as its groups."""
        return cls(len(readings), lengths, copy_groups(readings, ordered=lengths is not None))

    @property
    def leaders(self) -> Integers:
        """The first row of each row's group, shape (rows,). A row without a group is its own."""
        return np.arange(self.rows) if self.groups is None else self.groups

    @property
    def copies(self) -> float | None:
        """The size of a row's group, averaged over the rows. None if there are no groups."""
        if self.groups is None:
            return None
        group_sizes = np.bincount(self.groups)
        return float(group_sizes[self.groups].mean())

    def series(self, scores: Floats) -> ScoreSeries:
        """Scores of these rows as a series, which then knows their recordings and their copies."""
        lengths = None if self.lengths is None else self.lengths[self.lengths > 0]
        return ScoreSeries(scores, lengths, self.copies)

    def take(self, kept: Booleans) -> Layout:
        """The layout of the `kept` rows. A recording ends where it did, and also wherever rows are left out."""
        rows = np.flatnonzero(kept)
        lengths = None
        if self.lengths is not None:
            began_recording = positions(self.lengths)[rows] == 0
            follows_gap = np.diff(rows, prepend=-2) > 1
            lengths = np.diff(np.flatnonzero(began_recording | follows_gap), append=len(rows))
        return Layout(len(rows), lengths, self._groups_among(rows))

    def reordered(self, order: Integers) -> Layout:
        """The layout of the same rows in another order, which is then no time order."""
        return Layout(self.rows, None, self._groups_among(order))

    def _groups_among(self, rows: Integers) -> Integers | None:
        """`groups` for a table that is made of these rows."""
        if self.groups is None:
            return None
        _, first_rows, group_numbers = np.unique(self.groups[rows], return_index=True, return_inverse=True)
        return first_rows[group_numbers]

    def without_lone_groups(self) -> Layout:
        """The same layout, but with no groups at all if each has just one row."""
        return self._replace(groups=None) if self.copies == 1 else self

    def assign(self, count: int, blocks: int) -> Integers:
        """Each row's fold, from 0 to `count` - 1. Without a time order, the groups are dealt out in turn.

        In time order each fold gets so many long `blocks`, which is blocked cross-validation: neighbours in time
        resemble each other, so a row is new to a model only if its neighbours are too.
        """
        leaders, group_numbers = np.unique(self.leaders, return_inverse=True)
        if self.lengths is None:
            return group_numbers % count

        # Cut the sequence of groups into equal blocks.
        block_size = max(len(leaders) / (count * blocks), 1)
        cuts = np.arange(1, round(len(leaders) / block_size)) * block_size

        # Move each cut to the end of a recording, if one is less than half a block away.
        ends = np.searchsorted(leaders, self.lengths.cumsum())
        nearest_ends = ends[np.abs(ends - cuts[:, None]).argmin(axis=1)]
        cuts = np.where(np.abs(nearest_ends - cuts) < block_size / 2, nearest_ends, cuts)
        return np.searchsorted(cuts, group_numbers, "right") % count

    def near(self, marked: Booleans, gap: int) -> Booleans:
        """Marks on the rows that lie within `gap` of a marked row of their recording, and on all of their groups."""
        if self.lengths is None or not gap:
            return marked
        row = np.arange(self.rows)
        time_index = positions(self.lengths)
        remaining = np.repeat(self.lengths, self.lengths) - time_index
        start = row - np.minimum(time_index, gap)
        stop = row + np.minimum(remaining, gap + 1)
        marks_before = np.append(0, marked.cumsum())
        close = marks_before[stop] > marks_before[start]
        return np.isin(self.leaders, self.leaders[close])


class Fold(NamedTuple):
    """One round of cross-validation. Both masks have shape (rows,)."""

    number: int
    train: Booleans
    """The rows to learn from."""
    held: Booleans
    """The rows to score."""


def split(layouts: Sequence[Layout], count: int, blocks: int, gap: int = 0) -> list[Fold]:
    """`count` stratified folds of tables that follow each other, such as those of H0 and H1.

    Each fold has so many `blocks` of each table. Nothing is learnt from the `gap` rows on either side of a fold's own,
    into which a scorer's memory would reach.
    """
    assignments = [layout.assign(count, blocks) for layout in layouts]
    folds = []
    for number in range(count):
        held = [assignment == number for assignment in assignments]
        barred = [layout.near(marks, gap) for layout, marks in zip(layouts, held, strict=True)]
        folds.append(Fold(number, ~np.concatenate(barred), np.concatenate(held)))
    return folds


def out_of_fold(score: Callable[[Fold], Floats], folds: Sequence[Fold], workers: int | None) -> Floats:
    """Call `score` for each fold, on threads, and put the scores of its held rows in their places among all rows."""
    pieces = spread(score, list(folds), None, workers, _no_progress)
    return _in_place(folds, pieces)


def _no_progress(steps: int) -> None:
    """Stands for a progress bar where there is none."""


def cross_fit(
    learners: Sequence[Callable[[Part], tuple[Model, Floats]]],
    folds: Sequence[Fold],
    prepare: Callable[[Fold], Part],
    workers: int | None,
    executor: Executor | None = None,
    advance: Callable[[int], None] = _no_progress,
) -> list[tuple[tuple[Model, ...], Floats]]:
    """`out_of_fold` for several learners whose models are kept. Returns each one's models and held-out scores.

    `prepare` picks a fold's data, once for all learners. A learner takes those data, and returns its model with the
    scores of the held rows. Learners and data must pickle if there is an `executor`.
    """
    parts = [prepare(fold) for fold in folds]
    tasks = [(learner, part) for learner in learners for part in parts]
    outcomes = list(spread(_run_task, tasks, executor, workers, advance))

    results = []
    for start in range(0, len(tasks), len(folds)):
        models, pieces = zip(*outcomes[start : start + len(folds)], strict=True)
        results.append((models, _in_place(folds, pieces)))
    return results


def _run_task(task: tuple[Callable[[Part], Model], Part]) -> Model:
    learner, part = task
    return learner(part)


def _in_place(folds: Sequence[Fold], pieces: Sequence[Floats]) -> Floats:
    """Shape (rows, ...), from a piece of shape (held rows, ...) for each fold. A row that no fold holds gets NaN."""
    scores = np.full((len(folds[0].held), *pieces[0].shape[1:]), np.nan)
    for fold, piece in zip(folds, pieces, strict=True):
        scores[fold.held] = piece
    return scores


def evenly(rows: Integers, most: int) -> Integers:
    """A systematic sample of the rows: at most so many, at equal steps."""
    if len(rows) <= most:
        return rows
    return rows[np.arange(most) * len(rows) // most]


def in_stretches(counted: Booleans, most: int) -> Booleans:
    """Marks on a few stretches of consecutive rows, which together hold about `most` of the counted rows, or all."""
    total = counted.sum()
    # Divide the counted rows into equal periods, and keep the same leading share of each.
    phase = (counted.cumsum() * _STRETCHES / (total + 1)) % 1
    return phase < most / total
