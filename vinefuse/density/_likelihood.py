"""The likelihood of readings under margins and a copula, where a reading may be tied or lost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.observations import Observations
from .._numerics.arrays import Booleans, Floats, Integers, by_mask, distinct_rows
from .._numerics.folded import ONE, ZERO, tail, width
from ..joint._copula import JointCopula, engine_of
from ..margins._base import DensityMargin, Margin
from ..pair._intervals import TOLERANCE
from ..stationary._model import StationaryVine, lag_logs
from ..vine._engine import VineEngine

ROUGH = 0.02
"""A bound on the relative error of each edge for a fitted model. The usual error is a hundredth of it."""
_RARE = 1e-12  # only so far out can a learnt margin fall to its floor


class Component(NamedTuple):
    """A component of a mixture. A single distribution is a mixture of one."""

    weight: float
    copula: JointCopula | None
    margins: Sequence[Margin]


def outranked(parts: Sequence[Component], x: Floats) -> Booleans:
    """Shape (parts, rows, dim): where a part has only a density at a value to which another gives a probability."""
    result = np.zeros((len(parts), *x.shape), bool)
    for j, margins in enumerate(zip(*(part.margins for part in parts), strict=True)):
        if len(parts) > 1 and any(margin.has_atoms for margin in margins):
            atoms = np.array([margin.is_atom(x[:, j]) for margin in margins])
            result[:, :, j] = atoms.any(axis=0) & ~atoms
    return result


def on_copula_scale(margins: Sequence[DensityMargin], x: Floats) -> tuple[Floats, Observations]:
    """Each row's sum of the margins' log-densities, and its intervals. A lost reading is the whole interval."""
    total, low, high = np.zeros(len(x)), np.empty(x.shape), np.empty(x.shape)
    for j, (margin, column) in enumerate(zip(margins, np.ascontiguousarray(x.T), strict=True)):
        lost = np.isnan(column)
        seen = ~lost if lost.any() else slice(None)
        logs, low[seen, j], high[seen, j] = margin.transform(column[seen])
        total[seen] += logs
        low[lost, j], high[lost, j] = ZERO, ONE
    wide = any(margin.has_atoms for margin in margins) or np.isnan(x).any()
    return total, Observations(low, high if wide else low)


def log_integrated(copula: JointCopula, data: Observations, lost: Booleans) -> Floats:
    """The log of the copula's mean density over each row's box."""
    result = np.zeros(data.rows)
    widths, joint = width(data.low, data.high), np.flatnonzero((~lost).sum(axis=1) > 1)
    for kinds, group in by_mask(np.hstack([widths > 0, lost])[joint]):
        rows, wide = joint[group], kinds[: data.dim]
        boxes = np.hstack([data.low[rows], data.high[rows]])
        boxes, position = distinct_rows(boxes) if wide.any() else (boxes, np.arange(len(rows)))
        result[rows] = engine_of(copula).log_mixed(boxes, wide)[position] - np.log(widths[rows][:, wide]).sum(axis=1)
    return result


def log_dependence(copula: JointCopula, data: Observations, lost: Booleans, tol: float = TOLERANCE) -> Floats:
    """What the copula adds to the log-density of each row.

    Complete rows get the likelihood that a vine is fitted by, with the relative error `tol` at each edge. That is only
    an approximation where a reading is lost, so such rows are integrated.
    """
    engine, complete = engine_of(copula), ~lost.any(axis=1)
    if not isinstance(engine, VineEngine):
        return log_integrated(copula, data, lost)
    if complete.all():
        return engine.intervals.logpdf(data, None, tol)
    result = np.empty(data.rows)
    result[complete] = engine.intervals.logpdf(data.take(complete), None, tol)
    result[~complete] = log_integrated(copula, data.take(~complete), lost[~complete])
    return result


def log_likelihood(margins: Sequence[Margin], copula: JointCopula | None, x: Floats, *, rough: bool = False) -> Floats:
    """The log-density of each row, with its lost readings integrated out.

    The rounds of a fit ask for a `rough` one, which is the likelihood that they maximise: a lost reading enters as
    any other interval does, and a stray value gets no floor.
    """
    total, data = on_copula_scale(margins, x)
    possible = total > -np.inf
    if copula and possible.any():
        integrated = np.isnan(x[possible]) & (not rough)
        total[possible] += log_dependence(copula, data.take(possible), integrated, ROUGH if rough else TOLERANCE)
    return total if rough else _with_strays(margins, x, data, total)


def series_logs(margins: Sequence[DensityMargin], copula: StationaryVine, x: Floats, lengths: Integers) -> Floats:
    """Shape (order + 1, rows): the log-density of each row given at most 0, 1, ... of the rows before it."""
    total, data = on_copula_scale(margins, x)
    return total + lag_logs(copula, data, lengths).cumsum(axis=0)


def series_likelihood(margins: Sequence[Margin], copula: StationaryVine, x: Floats, lengths: Integers) -> Floats:
    """As `log_likelihood`, for each row given its past."""
    total, data = on_copula_scale(margins, x)
    return _with_strays(margins, x, data, total + lag_logs(copula, data, lengths).sum(axis=0))


def _with_strays(margins: Sequence[Margin], x: Floats, data: Observations, logs: Floats) -> Floats:
    """Raise the log-density of a row that has a stray value to what independent margins give it, in place."""
    rows = np.flatnonzero(~(logs > -np.inf) | ((tail(data.low) < _RARE) & (tail(data.high) < _RARE)).any(axis=1))
    best, stray = np.zeros(len(rows)), np.zeros(len(rows), bool)
    for margin, column in zip(margins, x[rows].T, strict=True) if len(rows) else ():
        seen = ~np.isnan(column)
        own, floor = margin.transform(column[seen])[0], margin.log_floor(column[seen])
        best[seen] += np.maximum(own, floor)
        stray[seen] |= floor > own
    logs[rows[stray]] = np.maximum(logs[rows], best)[stray]
    return logs
