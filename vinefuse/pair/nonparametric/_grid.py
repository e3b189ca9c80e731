"""The knots of a grid, and the exact integrals of a density that is bilinear between them."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from ..._numerics.arrays import Floats, frozen

REACH = 3.25
"""Knots have evenly spaced normal scores from -REACH to REACH, as in pyvinecopulib. The two ends move to 0 and 1."""
FLOOR = 1e-20
"""The least density, which keeps its logarithm finite and every h-function invertible."""
ENTRIES = 4
"""The numbers that `integrals` gives for each pair of knots."""


def scores(size: int) -> Floats:
    return np.linspace(-REACH, REACH, size)


@cache
def knots(size: int) -> Floats:
    """Kernels hold the address of this array, so it is never dropped."""
    return frozen([0.0, *special.ndtr(scores(size)[1:-1]), 1.0])


def areas(size: int) -> Floats:
    """The integral of each knot's hat function: the weights of the trapezoidal rule."""
    return np.convolve(np.diff(knots(size)), [0.5, 0.5])


def margin_error(grid: Floats) -> float:
    """How far the density of either margin is from 1."""
    weights = areas(len(grid))
    return float(np.abs(np.array([grid @ weights, weights @ grid]) - 1).max())


def with_uniform_margins(grid: Floats) -> Floats:
    """Scale rows and columns until both margins are uniform, which gives the nearest copula in relative entropy.

    Scaling them in turn crawls when dependence is strong, so Newton's method moves the logs of the columns' factors.
    """
    weights = areas(len(grid))

    def scaled(grid: Floats) -> tuple[Floats, Floats]:
        grid = np.maximum(grid / (grid @ weights)[:, None], FLOOR)
        return grid, weights @ grid

    grid, columns = scaled(np.maximum(grid / grid.max(), 1e-100))
    for _ in range(500):
        grid, columns = scaled(grid / columns)
        miss = np.log(columns)
        if np.abs(miss).max() < 1e-13:
            return grid
        response = (grid.T * weights) @ (grid * weights) / columns[:, None]
        step = np.linalg.solve((1 + 1e-10) * np.eye(len(grid)) - response + weights, -miss)
        for length in min(1, 3 / np.abs(step).max()) * 0.25 ** np.arange(4):
            trial, sums = scaled(grid * np.exp(length * step))
            if weights @ np.log(sums) ** 2 < weights @ miss**2:
                grid, columns = trial, sums
                break
    raise ValueError("the grid is so near to singular that its margins cannot be made uniform")


def _accumulated(grid: Floats) -> Floats:
    """The integrals along each row, from 0 to each knot."""
    cells = (grid[:, 1:] + grid[:, :-1]) * (np.diff(knots(len(grid))) / 2)
    return np.column_stack([np.zeros(len(grid)), cells.cumsum(axis=1)])


def integrals(grid: Floats) -> Floats:
    """At each pair of knots: the density, the second variable's conditional mass below and above, and the CDF."""
    below, above = _accumulated(grid), _accumulated(grid[:, ::-1])[:, ::-1]
    return frozen(np.stack([grid, below, above, _accumulated(below.T).T], axis=-1))


def kendalls_tau(grid: Floats) -> float:
    """1 - 4 times the integral of the product of both h-functions."""
    weights, overlap = areas(len(grid)), np.diff(knots(len(grid))) ** 2 / 24
    # The integral of one hat function times the running integral of another.
    products = np.tril(np.outer(weights, weights), -1) + np.diag(weights**2 / 2)
    products += np.diag(overlap, 1) - np.diag(overlap, -1)
    return float(1 - 4 * (grid * (products @ grid @ products)).sum())
