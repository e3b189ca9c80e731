"""The likelihood of rows under margins and a copula, where a value may be tied or missing.

The margins map a row to a box on the copula scale: a continuous value to a point, a count or an atom to an interval,
and a missing value to all of [0, 1]. The row's likelihood is the product of the margins' densities or probabilities,
times the mean of the copula's density over the box. See docs/method/margins.md.

Throughout, `x` has the shape (rows, dim), with NaN for a missing value.
"""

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
_STRAY_TAIL = 1e-12  # only so far out can a learnt margin fall to its floor, so other rows need no check


class Component(NamedTuple):
    """A component of a mixture. A single distribution is a mixture of one."""

    weight: float
    copula: JointCopula | None
    margins: Sequence[Margin]


def outranked(components: Sequence[Component], x: Floats) -> Booleans:
    """Shape (components, rows, dim): where a component has only a density at a value that is another one's atom.

    Such a value has come from a component that gives it a probability, and never from this one.
    """
    result = np.zeros((len(components), *x.shape), bool)
    if len(components) == 1:
        return result
    for j in range(x.shape[1]):
        margins = [component.margins[j] for component in components]
        if any(margin.has_atoms for margin in margins):
            is_atom = np.array([margin.is_atom(x[:, j]) for margin in margins])
            result[:, :, j] = is_atom.any(axis=0) & ~is_atom
    return result


def margin_log_densities(margins: Sequence[Margin], x: Floats) -> Floats:
    """Shape (rows, dim): the log-density of each value under its margin."""
    return np.transpose([margin.logpdf(column) for margin, column in zip(margins, x.T, strict=True)])


def on_copula_scale(margins: Sequence[DensityMargin], x: Floats) -> tuple[Floats, Observations]:
    """The sum of the margins' log-densities in each row, of shape (rows,), and the rows' boxes on the copula scale."""
    log_density = np.zeros(len(x))
    low = np.empty(x.shape)
    high = np.empty(x.shape)
    for j, (margin, column) in enumerate(zip(margins, np.ascontiguousarray(x.T), strict=True)):
        missing = np.isnan(column)
        observed = ~missing if missing.any() else slice(None)  # a slice makes no copy
        margin_logs, low[observed, j], high[observed, j] = margin.transform(column[observed])
        log_density[observed] += margin_logs
        low[missing, j] = ZERO
        high[missing, j] = ONE
    has_intervals = any(margin.has_atoms for margin in margins) or np.isnan(x).any()
    return log_density, Observations(low, high if has_intervals else low)


def log_integrated(copula: JointCopula, data: Observations, missing: Booleans) -> Floats:
    """Shape (rows,): the log of the copula's mean density over each row's box, by integration."""
    result = np.zeros(data.rows)
    widths = width(data.low, data.high)
    # With at most one observed value the mean is 1, since a copula's margins are uniform.
    dependent_rows = np.flatnonzero((~missing).sum(axis=1) > 1)
    # Rows that have their intervals and their missing values in the same columns are integrated together.
    for pattern, group in by_mask(np.hstack([widths > 0, missing])[dependent_rows]):
        rows = dependent_rows[group]
        is_interval = pattern[: data.dim]
        boxes = np.hstack([data.low[rows], data.high[rows]])
        if is_interval.any():  # boxes of counts recur, and each integral is costly
            boxes, position = distinct_rows(boxes)
        else:
            position = np.arange(len(rows))
        log_integrals = engine_of(copula).log_mixed(boxes, is_interval)[position]
        log_volumes = np.log(widths[rows][:, is_interval]).sum(axis=1)
        result[rows] = log_integrals - log_volumes
    return result


def log_dependence(copula: JointCopula, data: Observations, missing: Booleans, tol: float = TOLERANCE) -> Floats:
    """Shape (rows,): what the copula adds to the log-density of each row.

    Complete rows get the interval likelihood that a vine is fitted by, with the relative error `tol` at each edge.
    That is only an approximation where a value is `missing`, so such rows are integrated.
    """
    engine = engine_of(copula)
    if not isinstance(engine, VineEngine):
        return log_integrated(copula, data, missing)
    complete = ~missing.any(axis=1)
    if complete.all():
        return engine.intervals.logpdf(data, None, tol)
    result = np.empty(data.rows)
    result[complete] = engine.intervals.logpdf(data.take(complete), None, tol)
    result[~complete] = log_integrated(copula, data.take(~complete), missing[~complete])
    return result


def log_likelihood(margins: Sequence[Margin], copula: JointCopula | None, x: Floats, *, rough: bool = False) -> Floats:
    """Shape (rows,): the log-density of each row, with its missing values integrated out.

    The iterations of a fit ask for a `rough` one, which is the likelihood that they maximise: a missing value enters
    as any other interval does, and a stray value gets no floor.
    """
    log_density, data = on_copula_scale(margins, x)
    possible = log_density > -np.inf
    if copula and possible.any():
        to_integrate = np.isnan(x[possible]) & (not rough)
        tol = ROUGH if rough else TOLERANCE
        log_density[possible] += log_dependence(copula, data.take(possible), to_integrate, tol)
    if rough:
        return log_density
    return _floor_stray_rows(margins, x, data, log_density)


def series_logs(margins: Sequence[DensityMargin], copula: StationaryVine, x: Floats, lengths: Integers) -> Floats:
    """Shape (order + 1, rows): the log-density of each row given at most 0, 1, ... of the rows before it.

    `x` holds recordings of these `lengths`, one after another.
    """
    of_margins, data = on_copula_scale(margins, x)
    return of_margins + lag_logs(copula, data, lengths).cumsum(axis=0)


def series_likelihood(margins: Sequence[Margin], copula: StationaryVine, x: Floats, lengths: Integers) -> Floats:
    """Shape (rows,): the log-density of each row given its past, in recordings of these `lengths`."""
    of_margins, data = on_copula_scale(margins, x)
    log_density = of_margins + lag_logs(copula, data, lengths).sum(axis=0)
    return _floor_stray_rows(margins, x, data, log_density)


def _floor_stray_rows(margins: Sequence[Margin], x: Floats, data: Observations, log_density: Floats) -> Floats:
    """Raise the log-density of a row that has a stray value to what independent margins give it, in place.

    A value is stray if its density lies below its margin's `log_floor`.
    """
    far_out = (tail(data.low) < _STRAY_TAIL) & (tail(data.high) < _STRAY_TAIL)
    suspects = np.flatnonzero(~(log_density > -np.inf) | far_out.any(axis=1))
    if not len(suspects):
        return log_density
    if_independent = np.zeros(len(suspects))
    has_stray = np.zeros(len(suspects), bool)
    for margin, column in zip(margins, x[suspects].T, strict=True):
        observed = ~np.isnan(column)
        unfloored = margin.transform(column[observed])[0]
        floor = margin.log_floor(column[observed])
        if_independent[observed] += np.maximum(unfloored, floor)
        has_stray[observed] |= floor > unfloored
    log_density[suspects[has_stray]] = np.maximum(log_density[suspects], if_independent)[has_stray]
    return log_density
