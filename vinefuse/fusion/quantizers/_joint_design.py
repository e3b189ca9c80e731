"""Cutoffs chosen for the whole network, by coordinate ascent on the counted patterns of two samples.

One sensor's cutoffs move at a time, which distributed detection calls person-by-person optimisation. They are judged on
a contingency table for each hypothesis, whose cells cross the sensor's decision with a *context*. The context stands
for what the other sensors send. During the search a cutoff is a *position*: its index in the sensor's grid.

docs/method/quantizers.md describes the method.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import special

from ..._numerics.arrays import Floats, Integers
from ..._numerics.folded import TINY
from ..._numerics.ranks import normal_scores

Goal: TypeAlias = tuple[float, int] | None
"""The false-alarm limit and the window of the test, if they are known."""
Matrices: TypeAlias = Sequence[Floats] | None
"""Each sensor's matrix of transitions, with the rows in the order of rising readings. None without a channel."""

_ROWS_PER_CELL = 10  # on average, so that the search does not chase the noise of the counts
_MAX_CELLS = 4096  # bounds the work for one trial of a cutoff
_MAX_NEIGHBOURS = 16  # more than those cells allow for, and few enough that no product of their levels overflows
_CONTEXTS = 64  # bins of the other sensors' sum, for a one-bit sensor
_FEWEST_CONTEXTS = 8  # of those bins, however many levels the sensor has
_SWEEPS = 8  # the ascent usually stops by itself well before
_SHIFTS = (0, 6, 12, 18, -6)  # positions in the grid; a small false-alarm rate mostly wants stricter cutoffs
_BISECTIONS = 12  # of the angle of a tilt, which they find to a thousandth
_NEVER = 1e-30  # the probability of a symbol that cannot occur, which keeps its ratio finite


def joint_cutoffs(
    samples: Sequence[Floats],
    grids: Sequence[Floats],
    starts: Sequence[Floats],
    goal: Goal,
    independent: bool,
    channel: Matrices = None,
) -> list[Floats]:
    """Each sensor's best cutoffs within its grid, which must include its start. They are a local optimum.

    `samples` has readings of shape (rows, sensors) under H0 and under H1. With `independent`, the cutoffs serve the
    rule of Chair and Varshney.
    """
    levels = [len(start) + 1 for start in starts]
    search_class = _SumSearch if independent else _PatternSearch
    search = search_class(samples, grids, levels, channel)
    first_positions = [np.searchsorted(grid, start) for grid, start in zip(grids, starts, strict=True)]
    _, best = search.ascend(first_positions, None)

    # A detection rate has many local maxima, so its search restarts from several points around that first optimum.
    if goal is not None:
        attempts = [search.ascend(search.shifted(best, shift), goal) for shift in _SHIFTS]
        _, best = max(attempts, key=lambda attempt: attempt[0])
    return [grid[positions] for grid, positions in zip(grids, best, strict=True)]


# The search.


class _Search:
    """Coordinate ascent. A subclass says what the context and the objective are.

    `chosen` always has the positions of every sensor's cutoffs.
    """

    def __init__(
        self, samples: Sequence[Floats], grids: Sequence[Floats], levels: Sequence[int], channel: Matrices
    ) -> None:
        self.levels = levels
        self.channel = channel
        self.grid_sizes = [len(grid) for grid in grids]
        self.labels = np.repeat([0, 1], [len(sample) for sample in samples])
        # For each sensor and row, how many points of the grid the reading reaches. A missing one is in bin -1.
        self.bins = [
            np.where(np.isnan(readings), -1, np.searchsorted(grid, readings, "right"))
            for readings, grid in zip(np.vstack(samples).T, grids, strict=True)
        ]

    def problem(self, sensor: int, chosen: Sequence[Integers], goal: Goal) -> tuple[Floats, _Objective]:
        """The sensor's `counts_below` in its context, and what its cutoffs are to maximise."""
        raise NotImplementedError

    def ascend(self, start: Sequence[Integers], goal: Goal) -> tuple[float, list[Integers]]:
        """Sweep over the sensors until no cutoff moves. Returns the sum of their objectives, and the positions."""
        chosen = list(start)
        values = np.zeros(len(chosen))
        for _ in range(_SWEEPS):
            before = np.concatenate(chosen)
            for sensor in range(len(chosen)):
                counts_below, objective = self.problem(sensor, chosen, goal)
                values[sensor], chosen[sensor] = _improved(chosen[sensor], counts_below, objective)
            if (np.concatenate(chosen) == before).all():
                break
        return float(values.sum()), chosen

    def shifted(self, chosen: Sequence[Integers], shift: int) -> list[Integers]:
        """Every cutoff moved `shift` positions towards its sensor's readings under H1, as far as the grid allows."""
        result = []
        for positions, grid_size, bins in zip(chosen, self.grid_sizes, self.bins, strict=True):
            h0 = bins[(bins >= 0) & (self.labels == 0)]
            h1 = bins[(bins >= 0) & (self.labels == 1)]
            h1_is_higher = h1.sum() * len(h0) > h0.sum() * len(h1)  # compares the means, even of an empty sample
            moved = positions + (shift if h1_is_higher else -shift)
            lowest = np.arange(len(positions))  # each cutoff leaves room for the others
            result.append(np.clip(moved, lowest, grid_size - len(positions) + lowest))
        return result

    def decisions(self, sensor: int, positions: Integers) -> Integers:
        """The sensor's decision in each row, shape (rows,). A missing reading counts as one more decision."""
        of_bins = np.searchsorted(positions, np.arange(self.grid_sizes[sensor] + 1))
        return np.append(of_bins, self.levels[sensor])[self.bins[sensor]]

    def counts_below(self, sensor: int, context: Integers | int, contexts: int) -> Floats:
        """Cumulative counts of the sensor's readings, shape (2 hypotheses, grid size + 2, contexts).

        Index p + 1 of the middle axis counts the readings below position p. The first has none, and the last has all.
        """
        size = self.grid_sizes[sensor] + 2
        flat_index = (self.labels * size + self.bins[sensor] + 1) * contexts + context
        counts = np.bincount(flat_index, minlength=2 * size * contexts).reshape(2, size, contexts)
        counts[:, 0] = 0  # the sensor's own missing readings
        return counts.cumsum(axis=1)


def _improved(positions: Integers, counts_below: Floats, objective: _Objective) -> tuple[float, Integers]:
    """Move each of a sensor's cutoffs in turn to its best position between its two neighbours.

    Returns the objective there, and the positions.
    """
    if not counts_below[:, -1].any(axis=1).all():  # the sensor never reported under one hypothesis
        return 0.0, positions
    # Half a row in each cell. It has the same mass under both hypotheses, so that an empty cell is no evidence.
    prior = 0.5 / min(counts[-1].sum() for counts in counts_below)

    # The ends of the decisions' intervals, as indices of `counts_below`.
    ends = np.concatenate([[0], positions + 1, [counts_below.shape[1] - 1]])
    for k in range(1, len(ends) - 1):
        candidates = np.arange(ends[k - 1] + 1, ends[k + 1])
        trials = np.tile(ends, (len(candidates), 1))
        trials[:, k] = candidates
        p0, p1 = (_cell_probabilities(counts, trials, prior) for counts in counts_below)
        values = objective(p0, p1)
        stays = candidates == ends[k]
        ends = trials[np.argmax(values + 1e-12 * stays)]  # in a tie the cutoff stays, so that the ascent ends
    return float(values.max()), ends[1:-1] - 1


def _cell_probabilities(counts_below: Floats, trials: Integers, prior: float) -> Floats:
    """The smoothed contingency table of each trial under one hypothesis, shape (trials, levels * contexts)."""
    counts = np.diff(counts_below[trials], axis=1).reshape(len(trials), -1)
    return (counts / counts[0].sum() + prior) / (1 + prior * counts.shape[1])


class _PatternSearch(_Search):
    """The search for a fusion rule that knows the dependence.

    The context is the decisions of the sensor's *neighbours*: as many of the others as the samples can fill a table
    for, those that depend most on it first.
    """

    def __init__(
        self, samples: Sequence[Floats], grids: Sequence[Floats], levels: Sequence[int], channel: Matrices
    ) -> None:
        from scipy import linalg  # slow to import

        super().__init__(samples, grids, levels, channel)
        # As a neighbour, a sensor with missing readings has one more outcome, which passes a channel as it is.
        self.outcomes = [count + int(bins.min() < 0) for count, bins in zip(levels, self.bins, strict=True)]
        self.neighbour_matrices = []
        symbols = self.outcomes
        if channel:
            for matrix, outcomes in zip(channel, self.outcomes, strict=True):
                self.neighbour_matrices.append(linalg.block_diag(matrix, np.eye(outcomes - len(matrix))))
            symbols = [matrix.shape[1] for matrix in self.neighbour_matrices]
        self.neighbours = _neighbours(samples, self.outcomes, symbols)

    def problem(self, sensor: int, chosen: Sequence[Integers], goal: Goal) -> tuple[Floats, _Objective]:
        # Number the neighbours' patterns, with a digit for each neighbour.
        context = np.zeros(len(self.labels), int)
        contexts = 1
        for k in self.neighbours[sensor]:
            context = context * self.outcomes[k] + self.decisions(k, chosen[k])
            contexts *= self.outcomes[k]

        objective: _Objective = _LikelihoodRatioTest(goal)
        if self.channel:
            of_neighbours = [self.neighbour_matrices[k] for k in self.neighbours[sensor]]
            objective = _BehindChannel([self.channel[sensor], *of_neighbours], objective)
        return self.counts_below(sensor, context, contexts), objective


def _neighbours(samples: Sequence[Floats], outcomes: Sequence[int], symbols: Sequence[int]) -> list[list[int]]:
    """For each sensor, the others that make its context.

    The rows must fill the table of the `outcomes` that are sent, and the table of the `symbols` that are received must
    not be too large.
    """
    # Dependence is measured by the absolute correlation of the normal scores, summed over the hypotheses.
    dependence = np.zeros((len(outcomes), len(outcomes)))
    for sample in samples:
        z = normal_scores(sample, np.random.default_rng(0))
        dependence += np.abs(np.einsum("ni,nj->ij", z, z)) / len(z)

    fillable_cells = min(min(map(len, samples)) / _ROWS_PER_CELL, _MAX_CELLS)
    result = []
    for sensor, row in enumerate(dependence):
        closest = [int(k) for k in np.argsort(-row, kind="stable") if k != sensor][:_MAX_NEIGHBOURS]
        cells_sent = outcomes[sensor] * np.cumprod([float(outcomes[k]) for k in closest])
        cells_received = symbols[sensor] * np.cumprod([float(symbols[k]) for k in closest])
        affordable = (cells_sent <= fillable_cells) & (cells_received <= _MAX_CELLS)
        result.append(closest[: np.count_nonzero(affordable)])
    return result


class _SumSearch(_Search):
    """The search for the rule of Chair and Varshney, as it performs on sensors that may well depend on each other.

    That rule adds up each sensor's own log-likelihood ratio. The context is the other sensors' part of the sum, in bins
    of equal counts.
    """

    def __init__(
        self, samples: Sequence[Floats], grids: Sequence[Floats], levels: Sequence[int], channel: Matrices
    ) -> None:
        super().__init__(samples, grids, levels, channel)
        # A cache of each sensor's log-ratio in each row, and the positions for which it holds.
        self.log_ratios = np.zeros((len(grids), len(self.labels)))
        self.cached_positions = [np.empty(0)] * len(grids)

    def problem(self, sensor: int, chosen: Sequence[Integers], goal: Goal) -> tuple[Floats, _Objective]:
        for k, positions in enumerate(chosen):
            if not np.array_equal(positions, self.cached_positions[k]):
                self.log_ratios[k] = self._log_ratios_of(k, positions)
                self.cached_positions[k] = positions
        others_sum = np.delete(self.log_ratios, sensor, axis=0).sum(axis=0)

        # Bin that sum at its quantiles. A sensor with more symbols gets fewer bins, so that the table keeps its size.
        symbols = self.channel[sensor].shape[1] if self.channel else self.levels[sensor]
        probabilities = np.linspace(0, 1, max(2 * _CONTEXTS // symbols, _FEWEST_CONTEXTS), endpoint=False)
        edges = np.unique(np.quantile(others_sum, probabilities, method="lower"))
        context = np.searchsorted(edges, others_sum, "right") - 1
        bin_means = np.bincount(context, others_sum) / np.bincount(context)

        objective: _Objective = _ChairVarshneyTest(goal, symbols, bin_means)
        if self.channel:
            objective = _BehindChannel([self.channel[sensor], np.eye(len(edges))], objective)
        return self.counts_below(sensor, context, len(edges)), objective

    def _log_ratios_of(self, sensor: int, positions: Integers) -> Floats:
        """The sensor's own log-likelihood ratio in each row, shape (rows,). It is 0 for a missing reading."""
        ends = [0, *(positions + 1), -1]
        counts = np.diff(self.counts_below(sensor, 0, 1)[:, ends, 0]) + 0.5  # Jeffreys' prior
        received = self.decisions(sensor, positions)
        if self.channel:
            # Draw each row's symbol by inversion, with the same noise every time. The row of zeros keeps a missing
            # reading beyond the last symbol.
            matrix = self.channel[sensor]
            cdfs = np.vstack([matrix.cumsum(axis=1), np.zeros(matrix.shape[1])])
            uniforms = np.random.default_rng(sensor).random((len(received), 1))
            received = (uniforms >= cdfs[received]).sum(axis=1)
            counts = counts @ matrix + TINY
        log_p0, log_p1 = np.log(counts / counts.sum(axis=1, keepdims=True))
        return np.append(log_p1 - log_p0, 0)[received]


# The objectives.


class _Objective(Protocol):
    def __call__(self, p0: Floats, p1: Floats) -> Floats:
        """Rate the tables of shape (trials, cells) under H0 and H1. Returns shape (trials,), and higher is better."""


@dataclass(frozen=True)
class _LikelihoodRatioTest:
    """The objective for a test on the likelihood ratio of the cells."""

    goal: Goal

    def __call__(self, p0: Floats, p1: Floats) -> Floats:
        if self.goal is None:
            # The Bhattacharyya coefficient bounds the probability of error for every length of window.
            return -np.sqrt(p0 * p1).sum(axis=-1)
        pf, window = self.goal
        if window == 1:
            return _detection_rate(p1 / p0, p0, p1, pf)
        return _saddlepoint_detection(p0, p1, pf, window)


@dataclass(frozen=True)
class _ChairVarshneyTest:
    """The objective for a test on the sum of the sensor's own log-likelihood ratio and those of the others."""

    goal: Goal
    symbols: int
    """How many different ones the centre receives from the sensor."""
    others: Floats
    """The mean sum of the other sensors in each context, shape (contexts,)."""

    def __call__(self, p0: Floats, p1: Floats) -> Floats:
        own0 = p0.reshape(len(p0), self.symbols, -1).sum(axis=2, keepdims=True)
        own1 = p1.reshape(len(p1), self.symbols, -1).sum(axis=2, keepdims=True)
        statistic = (np.log(own1 / own0) + self.others).reshape(p0.shape)
        if self.goal is None:
            return _area_under_roc(statistic, p0, p1)
        pf, window = self.goal
        if window == 1:
            return _detection_rate(statistic, p0, p1, pf)

        # The normal score of the detection rate, by the central limit theorem.
        mean0, deviation0 = _mean_and_deviation(statistic, p0)
        mean1, deviation1 = _mean_and_deviation(statistic, p1)
        return (np.sqrt(window) * (mean1 - mean0) + special.ndtri(pf) * deviation0) / deviation1


@dataclass(frozen=True)
class _BehindChannel:
    """An objective of what is received, where each axis of a table passes through its matrix of transitions."""

    matrices: Sequence[Floats]
    objective: _Objective

    def __call__(self, p0: Floats, p1: Floats) -> Floats:
        return self.objective(self._received(p0), self._received(p1))

    def _received(self, tables: Floats) -> Floats:
        cells = tables.reshape(len(tables), *map(len, self.matrices))
        for matrix in self.matrices:  # each product takes the first axis of decisions, and appends one of symbols
            cells = np.tensordot(cells, matrix, (1, 0))
        return cells.reshape(len(tables), -1) + _NEVER


def _by_falling(statistic: Floats, p0: Floats, p1: Floats) -> tuple[Floats, Floats]:
    """Both tables with their cells in the order in which a test on this statistic fires."""
    order = np.argsort(-statistic, axis=-1, kind="stable")
    return np.take_along_axis(p0, order, -1), np.take_along_axis(p1, order, -1)


def _detection_rate(statistic: Floats, p0: Floats, p1: Floats, pf: float) -> Floats:
    """The exact detection rate of the randomised test of one row at the false-alarm rate `pf`."""
    p0, p1 = _by_falling(statistic, p0, p1)
    firing_probability = np.clip((pf - p0.cumsum(axis=-1)) / p0 + 1, 0, 1)
    return (p1 * firing_probability).sum(axis=-1)


def _area_under_roc(statistic: Floats, p0: Floats, p1: Floats) -> Floats:
    """By the trapezoidal rule, which is exact for a randomised test."""
    p0, p1 = _by_falling(statistic, p0, p1)
    return (p0 * (p1.cumsum(axis=-1) - p1 / 2)).sum(axis=-1)


def _mean_and_deviation(statistic: Floats, p: Floats) -> tuple[Floats, Floats]:
    """The statistic's mean and standard deviation under each table. The latter is kept above 0."""
    mean = (p * statistic).sum(axis=-1)
    variance = (p * (statistic - mean[:, None]) ** 2).sum(axis=-1)
    return mean, np.sqrt(variance + 1e-12)


def _saddlepoint_detection(p0: Floats, p1: Floats, pf: float, window: int) -> Floats:
    """The normal score of the detection rate of the likelihood-ratio test of a window, by the saddlepoint method.

    Exponential tilting by s leads from H0 (s = 0) to H1 (s = 1), and the tilted mean of the log-ratio is a threshold.
    Under each hypothesis, that threshold's normal score is about the signed root of twice the Kullback-Leibler
    divergence of the tilted window from the hypothesis.
    """
    log_ratios = np.log(p1 / p0)
    wanted_z0 = -special.ndtri(pf)

    # Bisect for the tilt that gives `pf`. As the tangent of an angle, it can be any real number.
    angle = np.zeros(len(log_ratios))
    for step in range(_BISECTIONS):
        tilt = np.tan(angle)
        exponents = tilt[:, None] * log_ratios
        largest = exponents.max(axis=1)
        weights = p0 * np.exp(exponents - largest[:, None])
        total = weights.sum(axis=1)
        threshold = (weights * log_ratios).sum(axis=1) / total
        cumulant = largest + np.log(total)  # the cumulant generating function under H0, at the tilt
        z0 = np.sign(tilt) * np.sqrt(2 * window * np.abs(tilt * threshold - cumulant))
        z1 = np.sign(tilt - 1) * np.sqrt(2 * window * np.abs((tilt - 1) * threshold - cumulant))
        angle += np.sign(wanted_z0 - z0) * np.pi / 2 ** (step + 2)

    # The distance z0 - z1 changes slowly with the tilt, so this form cancels most of the error of the bisection.
    return z0 - z1 - wanted_z0
