"""Any kind of pair copula on rows that mix points and intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Integers, Seed
from .._numerics.folded import inside, unfold
from .._numerics.spans import points_within
from .._numerics.threads import checkpoint
from ._base import Pair
from ._rectangles import JOBS, rectangles
from ._sample import PairSample

TOLERANCE = 1e-9
"""The relative error that is allowed in one edge's likelihood and conditional probabilities."""
FIT_TOLERANCE = 1e-6
"""The same, during the search for an estimate."""
SECOND, FIRST, BOTH = 1, 2, 3
"""The variables whose conditional spans are wanted."""
ROWS_PER_CALL = 4096
"""Between two chances to notice Ctrl-C."""

_NO_RESULTS = np.empty((2, 3, 0))


class IntervalEdge(NamedTuple):
    """A pair's kernels, as the compiled loops take them. It is good while that pair lives, in this process."""

    code: Integers
    parameters: Floats

    @classmethod
    def of(cls, pair: Pair) -> IntervalEdge:
        sides = (pair, pair.transposed)
        routines = [[side.routine(job) for job in JOBS] for side in sides]
        longest = max(len(routine[1]) for row in routines for routine in row if routine)
        code, parameters = np.zeros((2, len(JOBS)), np.int64), np.zeros((2, len(JOBS) + 1, max(longest, 2)))
        for side, row in enumerate(routines):
            parameters[side, -1, :2] = sides[side].corner
            for job, routine in enumerate(row):
                if routine:
                    code[side, job], parameters[side, job, : len(routine[1])] = routine[0].address, routine[1]
        return cls(code, parameters)

    def add(self, a: Floats, b: Floats, logs: Floats, wanted: int = 0, tol: float = TOLERANCE) -> Floats:
        """Add the log of each row's mean density to `logs`. Returns the spans of b given a, and of a given b."""
        if len(logs) > ROWS_PER_CALL:
            parts = []
            for start in range(0, len(logs), ROWS_PER_CALL):
                checkpoint()
                rows = slice(start, start + ROWS_PER_CALL)
                parts.append(self.add(a[:, rows], b[:, rows], logs[rows], wanted, tol))
            return np.concatenate(parts, axis=2)
        results = np.empty((2, 3, len(logs))) if wanted else _NO_RESULTS
        rectangles(*self, np.ascontiguousarray(a), np.ascontiguousarray(b), wanted, tol, logs, results)
        return results


def interval_logpdf(pair: Pair, a: Floats, b: Floats, tol: float = TOLERANCE) -> Floats:
    """The log of the mean density over each row of spans."""
    logs = np.zeros(a.shape[1])
    if not pair.independent:
        IntervalEdge.of(pair).add(a, b, logs, tol=tol)
    return logs


def interval_loglik(pair: Pair, sample: PairSample) -> float:
    """The weighted log-likelihood of a sample."""
    a, b, weights, _ = sample.distinct
    return float((interval_logpdf(pair, a, b, FIT_TOLERANCE) * weights).sum())


def interval_conditionals(pair: Pair, a: Floats, b: Floats, wanted: int = BOTH) -> tuple[Floats, Floats]:
    """The spans of b given a, and of a given b."""
    if pair.independent:
        return b, a
    second, first = IntervalEdge.of(pair).add(a, b, np.zeros(a.shape[1]), wanted)
    return second, first


def sample_conditionals(pair: Pair, sample: PairSample) -> tuple[Floats, Floats]:
    """The second variable given the first, and the reverse, each in the form that it has in the sample."""
    if pair.independent:
        return sample.second, sample.first
    if not sample.has_intervals:
        return pair.conditionals(sample.first, sample.second)
    a, b, _, position = sample.distinct
    second, first = interval_conditionals(pair, a, b)
    return (
        (second if sample.second.ndim == 2 else second[0]).take(position, axis=-1),
        (first if sample.first.ndim == 2 else first[0]).take(position, axis=-1),
    )


def random_positions(shape: tuple[int, ...], rng: Seed) -> Floats:
    """Uniform draws from a stream of their own, since the same seed may have made the data."""
    return np.random.default_rng(np.random.default_rng(rng).integers(2**63)).random(shape)


def drawn_within(spans: Floats, positions: Floats) -> Floats:
    """Plain probabilities at these relative positions in the spans, strictly between 0 and 1."""
    return inside(unfold(points_within(spans, positions)))
