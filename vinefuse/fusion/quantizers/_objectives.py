"""What joint cutoffs are chosen for, as functions of the probabilities of cells under H0 and H1."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import special

from ..._numerics.arrays import Floats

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
