"""Cutoffs chosen for the whole network, by coordinate ascent on the counted patterns of two samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import special

from ..._numerics.arrays import Floats, Integers
from ..._numerics.folded import TINY
from ..._numerics.ranks import normal_scores

Goal: TypeAlias = tuple[float, int] | None
"""The false-alarm limit and the window of the test, if they are known."""
Objective: TypeAlias = Callable[[Floats, Floats], Floats]
"""Scores tables under H0 and H1, one in each row. Higher is better."""

_NEVER = 1e-30  # the probability of a symbol that cannot occur, which keeps its ratio finite


def bhattacharyya(p0: Floats, p1: Floats) -> Floats:
    """Bounds the error probability at every window length."""
    return -np.sqrt(p0 * p1).sum(axis=-1)


def detection_at(pf: float, window: int) -> Objective:
    """The detection rate: exact for one instant, and otherwise as a normal score, by the saddlepoint method."""

    def single(p0: Floats, p1: Floats) -> Floats:
        q, p = _in_order(p1 / p0, p0, p1)
        return _detected(q, p, pf)

    def several(p0: Floats, p1: Floats) -> Floats:
        """Each tilt s between H0 (0) and H1 (1) is a threshold. Its rates' scores are roots of divergences."""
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


def behind(matrices: Sequence[Floats], objective: Objective) -> Objective:
    """The objective of what is received, where each axis of a table passes through its matrix of transitions."""

    def received(tables: Floats) -> Floats:
        cells = tables.reshape(len(tables), *map(len, matrices))
        for matrix in matrices:
            cells = np.tensordot(cells, matrix, (1, 0))
        return cells.reshape(len(tables), -1) + _NEVER

    return lambda p0, p1: objective(received(p0), received(p1))


def _in_order(statistic: Floats, *tables: Floats) -> list[Floats]:
    order = np.argsort(-statistic, axis=-1, kind="stable")
    return [np.take_along_axis(table, order, -1) for table in tables]


def _detected(q: Floats, p: Floats, pf: float) -> Floats:
    """The detection rate of the randomised test that fires on the cells in this order."""
    return (p * np.clip((pf - q.cumsum(axis=-1)) / q + 1, 0, 1)).sum(axis=-1)


def quality_of(statistic: Callable[[Floats, Floats], Floats], goal: Goal) -> Objective:
    """For a test on another statistic than the cells' likelihood ratio.

    Without a goal it is the area under the ROC. With one it is the detection rate: exact for one instant, and
    otherwise as a normal score, by the central limit theorem.
    """

    def objective(p0: Floats, p1: Floats) -> Floats:
        values = statistic(p0, p1)
        if goal is None or goal[1] == 1:
            q, p = _in_order(values, p0, p1)
            return _detected(q, p, goal[0]) if goal else (q * (p.cumsum(axis=-1) - p / 2)).sum(axis=-1)
        mean0, mean1 = ((p * values).sum(axis=-1) for p in (p0, p1))
        spread0, spread1 = (
            np.sqrt((p * (values - mean[:, None]) ** 2).sum(axis=-1) + 1e-12) for p, mean in ((p0, mean0), (p1, mean1))
        )
        return (np.sqrt(goal[1]) * (mean1 - mean0) + special.ndtri(goal[0]) * spread0) / spread1

    return objective


Matrices: TypeAlias = Sequence[Floats] | None
"""Of each sensor's channel, with the rows in the order of rising readings."""

_ROWS_PER_CELL = 10  # on average, so that the search does not chase the noise of the counts
_MAX_CELLS = 4096  # bounds the work for one trial of a cutoff
_CONTEXTS = 64  # bins of the other sensors' sum, for a one-bit sensor
_SWEEPS = 8  # the ascent usually stops by itself well before
_SHIFTS = (0, 6, 12, 18, -6)  # places of the grid; a small false-alarm rate mostly wants stricter cutoffs


def _neighbours(samples: Sequence[Floats], levels: Sequence[int], symbols: Sequence[int]) -> list[list[int]]:
    """The rows must fill the cells of the decisions that are sent, and those of the `symbols` must not be too many."""
    scores = [normal_scores(x, np.random.default_rng(0)) for x in samples]
    closeness = sum(np.abs(np.einsum("ni,nj->ij", z, z)) / len(z) for z in scores)
    room, result = min(min(map(len, samples)) / _ROWS_PER_CELL, _MAX_CELLS), []
    for sensor, row in enumerate(np.asarray(closeness)):
        others = [int(k) for k in np.argsort(-row, kind="stable") if k != sensor]
        sent, received = (x[sensor] * np.cumprod([float(x[k]) for k in others[:16]]) for x in (levels, symbols))
        result.append(others[: np.count_nonzero((sent <= room) & (received <= _MAX_CELLS))])
    return result


class _Search:
    """Cutoffs are places in each sensor's grid. A lost reading is in bin -1."""

    def __init__(
        self, samples: Sequence[Floats], grids: Sequence[Floats], levels: Sequence[int], channel: Matrices
    ) -> None:
        rows = np.vstack(samples)
        self.bins = [
            np.where(np.isnan(z), -1, np.searchsorted(x, z, "right")) for z, x in zip(rows.T, grids, strict=True)
        ]
        self.labels = np.repeat([0, 1], [len(x) for x in samples])
        self.sizes, self.levels = [len(grid) for grid in grids], levels
        self.channel = channel

    def problem(self, sensor: int, chosen: Sequence[Integers], goal: Goal) -> tuple[Floats, Objective]:
        """The sensor's `counts_below` in its context, and what to choose its cutoffs for."""
        raise NotImplementedError

    def ascend(self, start: Sequence[Integers], goal: Goal) -> tuple[float, list[Integers]]:
        """Returns the sum of the sensors' scores, and the places."""
        chosen, scores = list(start), np.zeros(len(start))
        for _ in range(_SWEEPS):
            before = np.concatenate(chosen)
            for sensor, places in enumerate(chosen):
                scores[sensor], chosen[sensor] = _improve(places, *self.problem(sensor, chosen, goal))
            if (np.concatenate(chosen) == before).all():
                break
        return float(scores.sum()), chosen

    def shifted(self, chosen: Sequence[Integers], shift: int) -> list[Integers]:
        """Every cutoff moved some places towards its sensor's readings under H1."""
        result = []
        for places, size, bins in zip(chosen, self.sizes, self.bins, strict=True):
            h0, h1 = (bins[(bins >= 0) & (self.labels == k)] for k in (0, 1))
            moved, rank = (
                places + (shift if h1.sum() * len(h0) > h0.sum() * len(h1) else -shift),
                np.arange(len(places)),
            )
            result.append(np.clip(moved, rank, size - len(places) + rank))
        return result

    def decisions(self, sensor: int, places: Integers) -> Integers:
        """The decision in each bin. A lost reading, in the last, is one more."""
        return np.append(np.searchsorted(places, np.arange(self.sizes[sensor] + 1)), self.levels[sensor])

    def counts_below(self, sensor: int, context: Integers | int, cells: int) -> Floats:
        """For each hypothesis and place of the grid, with its two ends, the rows below it in each context."""
        size = self.sizes[sensor] + 2
        index = (self.labels * size + self.bins[sensor] + 1) * cells + context
        counts = np.bincount(index, minlength=2 * size * cells).reshape(2, size, cells)
        counts[:, 0] = 0  # the sensor's own lost readings
        return counts.cumsum(axis=1)


class _PatternSearch(_Search):
    """For a rule that knows the dependence.

    The context is the decisions of as many other sensors as the samples can fill a table for, those that depend
    most on the sensor first.
    """

    def __init__(
        self, samples: Sequence[Floats], grids: Sequence[Floats], levels: Sequence[int], channel: Matrices
    ) -> None:
        from scipy import linalg  # slow to import

        super().__init__(samples, grids, levels, channel)
        self.outcomes = [size + int(bins.min() < 0) for size, bins in zip(levels, self.bins, strict=True)]
        # A lost reading passes through the channel as it is.
        self.links = [
            linalg.block_diag(x, np.eye(n - len(x))) for x, n in zip(channel or (), self.outcomes, strict=False)
        ]
        self.neighbours = _neighbours(samples, self.outcomes, [x.shape[1] for x in self.links] or self.outcomes)

    def problem(self, sensor: int, chosen: Sequence[Integers], goal: Goal) -> tuple[Floats, Objective]:
        context, cells = np.zeros(len(self.labels), int), 1
        for k in self.neighbours[sensor]:
            context = context * self.outcomes[k] + self.decisions(k, chosen[k])[self.bins[k]]
            cells *= self.outcomes[k]
        objective = detection_at(*goal) if goal else bhattacharyya
        if self.channel:
            objective = behind([self.channel[sensor], *(self.links[k] for k in self.neighbours[sensor])], objective)
        return self.counts_below(sensor, context, cells), objective


class _SumSearch(_Search):
    """For the rule of Chair and Varshney, as it performs on sensors that may well depend on each other.

    The context is the sum of the other sensors' log-ratios, in bins of equal counts.
    """

    def __init__(
        self, samples: Sequence[Floats], grids: Sequence[Floats], levels: Sequence[int], channel: Matrices
    ) -> None:
        super().__init__(samples, grids, levels, channel)
        self.places, self.terms = [np.empty(0)] * len(grids), np.zeros((len(grids), len(self.labels)))

    def problem(self, sensor: int, chosen: Sequence[Integers], goal: Goal) -> tuple[Floats, Objective]:
        for k, places in enumerate(chosen):
            if not np.array_equal(places, self.places[k]):
                counts = np.diff(self.counts_below(k, 0, 1)[:, [0, *(places + 1), -1], 0]) + 0.5
                self.places[k], self.terms[k] = places, self._terms(k, counts, self.decisions(k, places)[self.bins[k]])
        rest = np.delete(self.terms, sensor, axis=0).sum(axis=0)
        levels = self.channel[sensor].shape[1] if self.channel else self.levels[sensor]
        shares = np.linspace(0, 1, max(2 * _CONTEXTS // levels, 8), endpoint=False)
        edges = np.unique(np.quantile(rest, shares, method="lower"))
        context = np.searchsorted(edges, rest, "right") - 1
        others = np.bincount(context, rest) / np.bincount(context)

        def statistic(p0: Floats, p1: Floats) -> Floats:
            own0, own1 = (p.reshape(len(p), levels, -1).sum(axis=2, keepdims=True) for p in (p0, p1))
            return (np.log(own1 / own0) + others).reshape(p0.shape)

        objective = quality_of(statistic, goal)
        if self.channel:
            objective = behind([self.channel[sensor], np.eye(len(edges))], objective)
        return self.counts_below(sensor, context, len(edges)), objective

    def _terms(self, sensor: int, counts: Floats, decisions: Integers) -> Floats:
        """A sensor's log-ratio in each row, from the `counts` of its decisions. A channel's noise is seeded."""
        if self.channel:
            matrix, uniforms = self.channel[sensor], np.random.default_rng(sensor).random((len(decisions), 1))
            below = np.vstack([matrix.cumsum(axis=1), np.zeros(matrix.shape[1])])
            counts, decisions = counts @ matrix + TINY, (uniforms >= below[decisions]).sum(axis=1)
        return np.append(np.diff(np.log(counts / counts.sum(axis=1, keepdims=True)), axis=0)[0], 0)[decisions]


def joint_cutoffs(
    samples: Sequence[Floats],
    grids: Sequence[Floats],
    starts: Sequence[Floats],
    goal: Goal,
    independent: bool,
    channel: Matrices = None,
) -> list[Floats]:
    """Move each sensor's cutoffs within its grid, which holds its start.

    A detection rate has many local maxima, so the search for one sets out from several places around the best
    cutoffs without a goal. With `independent`, the cutoffs serve the rule of Chair and Varshney.
    """
    search = (_SumSearch if independent else _PatternSearch)(
        samples, grids, [len(start) + 1 for start in starts], channel
    )
    _, chosen = search.ascend(list(map(np.searchsorted, grids, starts)), None)
    if goal is not None:
        attempts = (search.ascend(search.shifted(chosen, shift), goal) for shift in _SHIFTS)
        _, chosen = max(attempts, key=lambda attempt: attempt[0])
    return [grid[places] for grid, places in zip(grids, chosen, strict=True)]


def _improve(places: Integers, below: Floats, objective: Objective) -> tuple[float, Integers]:
    """Move each cutoff in turn to its best place between its two neighbours."""
    if not below[:, -1].any(axis=1).all():  # the sensor never reported under one hypothesis
        return 0.0, places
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
