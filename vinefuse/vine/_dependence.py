"""The measures of dependence by which a tree is chosen."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._numerics.arrays import Floats
from .._numerics.kendall import kendall_taus, stacked
from .._numerics.threads import each
from ..pair._variables import Variable

TreeCriterion: TypeAlias = str | Callable[..., float]
MEASURES = ("tau", "rho")

_CELLS_PER_TASK = 2**20  # rows times pairs: some milliseconds, after which Ctrl-C is noticed
_CELLS_FOR_THREADS = 200_000

_Row: TypeAlias = Callable[[int, slice], Floats | Sequence[float]]
"""The measure between one variable and some of the others."""


def dependence_matrix(
    variables: Sequence[Variable], weights: Floats | None, criterion: TreeCriterion, workers: int
) -> Floats:
    """The size of the measure for each two variables, with 0 on the diagonal."""
    size, rows = len(variables), variables[0].rows
    if callable(criterion):
        measure, workers = _custom(variables, weights, criterion), 1
    else:
        workers = workers if size * (size + 3) * rows > 2 * _CELLS_FOR_THREADS else 1
        if workers > 1:
            each(lambda variable: variable.ranking, variables, workers)
        measure = (_kendall if criterion == "tau" else _spearman)(variables, weights)
    matrix, step = np.zeros((size, size)), 1 + _CELLS_PER_TASK // rows

    def fill(task: tuple[int, slice]) -> None:
        row, others = task
        matrix[row, others] = matrix[others, row] = np.abs(measure(row, others))

    each(fill, [(i, slice(j, j + step)) for i in range(size) for j in range(i + 1, size, step)], workers)
    return matrix


def _kendall(variables: Sequence[Variable], weights: Floats | None) -> _Row:
    if weights is not None or any(variable.known is not None for variable in variables):
        return lambda row, others: [variables[row].tau(other, weights) for other in variables[others]]
    ranks, untied = stacked([variable.ranking for variable in variables])
    return lambda row, others: kendall_taus(variables[row].ranking, ranks[others], untied[others])


def _spearman(variables: Sequence[Variable], weights: Floats | None) -> _Row:
    """The correlation of mean ranks, over the rows in which both variables are known."""
    rows = variables[0].rows
    shares = np.ones(rows) if weights is None else weights / weights.max()
    known = np.array([np.ones(rows) if variable.known is None else variable.known for variable in variables], float)
    centred = np.empty(known.shape)
    for k, variable in enumerate(variables):
        counts = np.bincount(variable.ranking.ranks, shares * known[k])
        centred[k] = (counts.cumsum() - (counts + counts.sum()) / 2)[variable.ranking.ranks] * known[k]
    squares = centred**2

    def measure(row: int, others: slice) -> Floats:
        product, own, other = (
            np.einsum("kn,n->k", theirs[others], ours[row] * shares)
            for theirs, ours in ((centred, centred), (known, squares), (squares, known))
        )
        return product / np.sqrt(np.maximum(own * other, 1e-300))

    return measure


def _custom(variables: Sequence[Variable], weights: Floats | None, function: Callable[..., float]) -> _Row:
    def between(a: Variable, b: Variable) -> float:
        shared = a.shared_weights(b, None)
        rows = np.ones(a.rows, bool) if shared is None else shared > 0
        if rows.sum() < 2:
            return 0.0
        value = function(
            a.midpoints[rows], b.midpoints[rows], **({} if weights is None else {"weights": weights[rows]})
        )
        value = getattr(value, "statistic", value)
        if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or not np.isfinite(value):
            raise ValueError(f"tree_criterion must return one finite number for two columns, but it gave {value!r}")
        return float(value)

    return lambda row, others: [between(variables[row], other) for other in variables[others]]
