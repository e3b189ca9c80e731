"""Rows of points and intervals under an Archimedean copula, exactly, by quadrature over its frailty."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._core.observations import Observations
from .._numerics.arrays import Floats, Seed, distinct_rows
from .._numerics.folded import TINY, ZERO, tail
from .._numerics.spans import SIZE, are_whole, points_within, spans_between
from .._numerics.threads import each
from ..pair._intervals import random_positions
from ._archimedean import Archimedean

_TERMS_PER_TASK = 2**19
_NARROW = 1e-6  # of the distance from 0 or 1: a midpoint is then more accurate than a difference


def _log_factors(copula: Archimedean, ends: Floats) -> Floats:
    """For one variable's rows of two ends, the log of the mean density between them, given each node of the frailty."""
    ends, position = distinct_rows(ends)
    spans = spans_between(*ends.T)
    middles = points_within(spans)
    narrow = spans[SIZE] <= _NARROW * tail(middles)
    logs = np.empty((len(ends), len(copula.rule[0])))
    logs[narrow] = copula.log_points(middles[narrow])
    logs[~narrow] = copula.log_intervals(*ends[~narrow].T) - np.log(spans[SIZE, ~narrow, None])
    logs[are_whole(spans)] = 0.0
    return logs[position]


def _running_logs(copula: Archimedean, low: Floats, high: Floats) -> Iterator[Floats]:
    """The log-weight of each row and node of the frailty: at first, and then after each variable."""
    logs = np.log(np.maximum(copula.rule[1][:1], 1e-300))
    yield logs
    for ends in np.stack([low.T, high.T], axis=-1):
        logs = logs + _log_factors(copula, ends)
        yield logs


def _tasks(copula: Archimedean, rows: int) -> list[slice]:
    size = _TERMS_PER_TASK // len(copula.rule[0]) + 1
    return [slice(start, start + size) for start in range(0, rows, size)]


def interval_logpdf(copula: Archimedean, data: Observations) -> Floats:
    """The log of each row's probability over the widths of its intervals."""
    spans, result = spans_between(data.low, data.high), np.zeros(data.rows)
    points = spans[SIZE] == 0
    closed, counts = (points | are_whole(spans)).all(axis=1), points.sum(axis=1)
    for count in np.unique(counts[closed & (counts > 1)]):  # leaving out a variable keeps the family
        rows = closed & (counts == count)
        result[rows] = copula.log_density(data.low[rows][points[rows]].reshape(-1, count))
    if not closed.all():
        result[~closed] = _by_quadrature(copula, np.hstack([data.low, data.high])[~closed])
    return result


def _by_quadrature(copula: Archimedean, boxes: Floats) -> Floats:
    boxes, position = distinct_rows(boxes)

    def task(rows: slice) -> Floats:
        for logs in _running_logs(copula, *np.split(boxes[rows], 2, axis=1)):
            last = logs
        return special.logsumexp(last, axis=1)

    return np.concatenate(each(task, _tasks(copula, len(boxes)), None))[position]


def interval_rosenblatt(copula: Archimedean, data: Observations, rng: Seed) -> Floats:
    """For each variable, a uniform draw inside its interval of conditional probability given those before it."""
    result = random_positions(data.low.shape, rng)

    def task(rows: slice) -> None:
        low, high = data.low[rows], data.high[rows]
        for j, logs in zip(range(data.dim), _running_logs(copula, low, high), strict=False):
            posterior, origin = special.softmax(logs, axis=1), np.full(len(low), ZERO)
            a, b = ((posterior * np.exp(copula.log_intervals(origin, end[:, j]))).sum(axis=1) for end in (low, high))
            result[rows, j] = a + result[rows, j] * (b - a)

    each(task, _tasks(copula, data.rows), None)
    return np.clip(result, TINY, 1 - 2**-53)
