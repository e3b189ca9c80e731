"""Thresholds chosen for the network: coordinate ascent on the counted patterns of two samples.

A sensor's thresholds are judged together with the decisions of as many other sensors as the samples can
fill a table for, those that depend most on it first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import special

from .._numerics.arrays import Floats, Integers
from .._numerics.ranks import uniform_ranks

Objective: TypeAlias = Callable[[Floats, Floats], Floats]
"""Scores tables under H0 and H1, whose patterns lie along the last axis. Higher is better."""

_ROWS_PER_CELL = 3
_MAX_CELLS = 4096
_SWEEPS = 8


def bhattacharyya(p0: Floats, p1: Floats) -> Floats:
    """Bounds the error probability at every window length."""
    return -np.sqrt(p0 * p1).sum(axis=-1)


def detection_at(pf: float, window: int) -> Objective:
    """The detection rate: exact for one instant, and else by the paper's Gaussian limit, as a normal score."""

    def single(p0: Floats, p1: Floats) -> Floats:
        order = np.argsort(p0 / p1, axis=-1)
        q, p = np.take_along_axis(p0, order, -1), np.take_along_axis(p1, order, -1)
        return (p * np.clip((pf - q.cumsum(axis=-1)) / q + 1, 0, 1)).sum(axis=-1)

    def several(p0: Floats, p1: Floats) -> Floats:
        llr = np.log(p1 / p0)
        mean0, mean1 = ((p * llr).sum(axis=-1, keepdims=True) for p in (p0, p1))
        sd0, sd1 = (np.sqrt((p * (llr - m) ** 2).sum(axis=-1) + 1e-12) for p, m in ((p0, mean0), (p1, mean1)))
        return (math.sqrt(window) * (mean1 - mean0)[..., 0] + sd0 * special.ndtri(pf)) / sd1

    return single if window == 1 else several


def _neighbours(samples: Sequence[Floats], levels: Sequence[int]) -> list[list[int]]:
    scores = [special.ndtri(uniform_ranks(x, np.random.default_rng(0))) for x in samples]
    closeness = sum(np.abs(np.einsum("ni,nj->ij", z, z)) / len(z) for z in scores)
    room, result = min(min(map(len, samples)) / _ROWS_PER_CELL, _MAX_CELLS), []
    for sensor, row in enumerate(np.asarray(closeness)):
        others = [int(k) for k in np.argsort(-row, kind="stable") if k != sensor]
        cells = levels[sensor] * np.cumprod([float(levels[k]) for k in others[:16]])
        result.append(others[: np.count_nonzero(cells <= room)])
    return result


def choose(
    samples: Sequence[Floats], grids: Sequence[Floats], starts: Sequence[Floats], objectives: Sequence[Objective]
) -> list[Floats]:
    """Move each sensor's thresholds within its grid, which holds its start. The objectives are taken in turn."""
    bins = [[np.searchsorted(grid, x[:, j], "right") for j, grid in enumerate(grids)] for x in samples]
    chosen = [np.searchsorted(grid, start) for grid, start in zip(grids, starts, strict=True)]
    levels = [len(places) + 1 for places in chosen]
    neighbours = _neighbours(samples, levels)

    def counts_below(hypothesis: int, sensor: int) -> Floats:
        """For each place of the grid, with its two ends, the rows below it in each pattern of the neighbours."""
        own, context, cells = bins[hypothesis], np.zeros(len(samples[hypothesis]), int), 1
        for k in neighbours[sensor]:
            context, cells = context * levels[k] + np.searchsorted(chosen[k], own[k]), cells * levels[k]
        size = len(grids[sensor]) + 2
        return np.bincount((own[sensor] + 1) * cells + context, minlength=size * cells).reshape(size, -1).cumsum(0)

    for objective in objectives:
        for _ in range(_SWEEPS):
            before = np.concatenate(chosen)
            for sensor, places in enumerate(chosen):
                chosen[sensor] = _improve(places, [counts_below(h, sensor) for h in (0, 1)], objective)
            if (np.concatenate(chosen) == before).all():
                break
    return [grid[places] for grid, places in zip(grids, chosen, strict=True)]


def _improve(places: Integers, below: Sequence[Floats], objective: Objective) -> Integers:
    """Move each threshold in turn to its best place between its two neighbours."""
    ends = np.concatenate([[0], places + 1, [len(below[0]) - 1]])
    for k in range(1, len(ends) - 1):
        trials = np.tile(ends, (ends[k + 1] - ends[k - 1] - 1, 1))
        trials[:, k] = np.arange(ends[k - 1] + 1, ends[k + 1])
        counts = [np.diff(side[trials], axis=1).reshape(len(trials), -1) for side in below]
        prior = 0.5 / min(side[-1].sum() for side in below)  # the same mass under both: no evidence from an empty cell
        tables = [(c / c[0].sum() + prior) / (1 + prior * c.shape[1]) for c in counts]
        ends = trials[np.argmax(objective(*tables) + 1e-12 * (trials[:, k] == ends[k]))]
    return ends[1:-1] - 1
