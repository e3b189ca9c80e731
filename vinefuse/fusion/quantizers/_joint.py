"""Cutoffs chosen for the network: coordinate ascent on the counted patterns of two samples.

A sensor's cutoffs are judged together with the decisions of as many other sensors as the samples can
fill a table for, those that depend most on it first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import special

from ..._numerics.arrays import Floats, Integers
from ..._numerics.ranks import uniform_ranks

Objective: TypeAlias = Callable[[Floats, Floats], Floats]
"""Scores tables under H0 and H1, one in each row. Higher is better."""

_ROWS_PER_CELL = 10
_MAX_CELLS = 4096
_SWEEPS = 8
_SHIFTS = (0, 6, 12, 18, -6)


def _bhattacharyya(p0: Floats, p1: Floats) -> Floats:
    """Bounds the error probability at every window length."""
    return -np.sqrt(p0 * p1).sum(axis=-1)


def detection_at(pf: float, window: int) -> Objective:
    """The detection rate: exact for one instant, and otherwise as a normal score, by the saddlepoint method."""

    def single(p0: Floats, p1: Floats) -> Floats:
        order = np.argsort(p0 / p1, axis=-1)
        q, p = np.take_along_axis(p0, order, -1), np.take_along_axis(p1, order, -1)
        return (p * np.clip((pf - q.cumsum(axis=-1)) / q + 1, 0, 1)).sum(axis=-1)

    def several(p0: Floats, p1: Floats) -> Floats:
        """Each tilt s between H0 (0) and H1 (1) is a cutoff. Its rates' scores are roots of divergences."""
        llr, aim = np.log(p1 / p0), -special.ndtri(pf)
        angle = np.zeros(len(llr))
        for halving in range(2, 14):
            tilt = np.tan(angle)
            exponents = tilt[:, None] * llr
            top = exponents.max(axis=1)
            weights = p0 * np.exp(exponents - top[:, None])
            total = weights.sum(axis=1)
            mean, log_scale = (weights * llr).sum(axis=1) / total, top + np.log(total)
            z0, z1 = (np.sign(s) * np.sqrt(2 * window * np.abs(s * mean - log_scale)) for s in (tilt, tilt - 1))
            angle += np.sign(aim - z0) * np.pi / 2**halving
        return z0 - z1 - aim

    return single if window == 1 else several


def _normal_scores(sample: Floats) -> Floats:
    """A lost reading, which ranks last, scores 0."""
    lost = np.isnan(sample)
    ranks = uniform_ranks(np.where(lost, np.inf, sample), np.random.default_rng(0))
    return special.ndtri(np.where(lost, 0.5, ranks * ((len(sample) + 1) / ((~lost).sum(axis=0) + 1))))


def _neighbours(samples: Sequence[Floats], levels: Sequence[int]) -> list[list[int]]:
    scores = [_normal_scores(x) for x in samples]
    closeness = sum(np.abs(np.einsum("ni,nj->ij", z, z)) / len(z) for z in scores)
    room, result = min(min(map(len, samples)) / _ROWS_PER_CELL, _MAX_CELLS), []
    for sensor, row in enumerate(np.asarray(closeness)):
        others = [int(k) for k in np.argsort(-row, kind="stable") if k != sensor]
        cells = levels[sensor] * np.cumprod([float(levels[k]) for k in others[:16]])
        result.append(others[: np.count_nonzero(cells <= room)])
    return result


class _Search:
    """Cutoffs are places in each sensor's grid. A lost reading is in bin -1, and a neighbour's loss is a decision."""

    def __init__(self, samples: Sequence[Floats], grids: Sequence[Floats], levels: Sequence[int]) -> None:
        self.bins = [
            [np.where(np.isnan(z), -1, np.searchsorted(grid, z, "right")) for z, grid in zip(x.T, grids, strict=True)]
            for x in samples
        ]
        self.sizes = [len(grid) for grid in grids]
        self.levels = (np.isnan(np.vstack(samples)).any(axis=0) + np.array(levels)).tolist()
        self.neighbours = _neighbours(samples, self.levels)

    def ascend(self, start: Sequence[Integers], objective: Objective) -> tuple[float, list[Integers]]:
        """Returns the sum of the sensors' scores, and the places."""
        chosen, scores = list(start), np.zeros(len(start))
        for _ in range(_SWEEPS):
            before = np.concatenate(chosen)
            for sensor, places in enumerate(chosen):
                below = [self._counts_below(bins, sensor, chosen) for bins in self.bins]
                scores[sensor], chosen[sensor] = _improve(places, below, objective)
            if (np.concatenate(chosen) == before).all():
                break
        return float(scores.sum()), chosen

    def shifted(self, chosen: Sequence[Integers], shift: int) -> list[Integers]:
        """Every cutoff moved some places towards its sensor's readings under H1."""
        result = []
        for places, size, h0, h1 in zip(chosen, self.sizes, *self.bins, strict=True):
            rank = np.arange(len(places))
            moved = places + (shift if h1[h1 >= 0].mean() > h0[h0 >= 0].mean() else -shift)
            result.append(np.clip(moved, rank, size - len(places) + rank))
        return result

    def _counts_below(self, bins: Sequence[Integers], sensor: int, chosen: Sequence[Integers]) -> Floats:
        """For each place of the grid, with its two ends, the rows below it in each pattern of the neighbours."""
        context, cells = np.zeros(len(bins[sensor]), int), 1
        for k in self.neighbours[sensor]:
            decision = np.append(np.searchsorted(chosen[k], np.arange(self.sizes[k] + 1)), self.levels[k] - 1)
            context, cells = context * self.levels[k] + decision[bins[k]], cells * self.levels[k]
        size = self.sizes[sensor] + 2
        counts = np.bincount((bins[sensor] + 1) * cells + context, minlength=size * cells).reshape(size, -1)
        counts[0] = 0  # the sensor's own lost readings
        return counts.cumsum(axis=0)


def joint_cutoffs(
    samples: Sequence[Floats], grids: Sequence[Floats], starts: Sequence[Floats], goal: Objective | None
) -> list[Floats]:
    """Move each sensor's cutoffs within its grid, which holds its start.

    A detection rate has many local maxima, so the search for one sets out from several places around the best
    cutoffs for the Bhattacharyya distance.
    """
    search = _Search(samples, grids, [len(start) + 1 for start in starts])
    _, chosen = search.ascend(list(map(np.searchsorted, grids, starts)), _bhattacharyya)
    if goal is not None:
        attempts = (search.ascend(search.shifted(chosen, shift), goal) for shift in _SHIFTS)
        _, chosen = max(attempts, key=lambda attempt: attempt[0])
    return [grid[places] for grid, places in zip(grids, chosen, strict=True)]


def _improve(places: Integers, below: Sequence[Floats], objective: Objective) -> tuple[float, Integers]:
    """Move each cutoff in turn to its best place between its two neighbours."""
    ends = np.concatenate([[0], places + 1, [len(below[0]) - 1]])
    for k in range(1, len(ends) - 1):
        trials = np.tile(ends, (ends[k + 1] - ends[k - 1] - 1, 1))
        trials[:, k] = np.arange(ends[k - 1] + 1, ends[k + 1])
        counts = [np.diff(side[trials], axis=1).reshape(len(trials), -1) for side in below]
        prior = 0.5 / min(side[-1].sum() for side in below)  # the same mass under both: no evidence from an empty cell
        tables = [(c / c[0].sum() + prior) / (1 + prior * c.shape[1]) for c in counts]
        scores = objective(*tables)
        ends = trials[np.argmax(scores + 1e-12 * (trials[:, k] == ends[k]))]
    return float(scores.max()), ends[1:-1] - 1
