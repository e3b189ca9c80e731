"""Adaptive quadrature for the means of positive functions over one span, to a relative error.

A *panel* is a piece of the span with one vector of Gauss-Lobatto nodes. The rule has nodes at its ends, so a step or
a peak cannot hide between two panels. The caller loops: `place` a panel's nodes, evaluate there, and `absorb` the
values, until no panel is left. A wide span is divided in logits, and a narrow one evenly.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre

from .arrays import Floats
from .compiler.cache import inner
from .compiler.lanes import WIDTH
from .spans import Span, extent, point_within, probability

FUNCTIONS = 4
"""The most that are integrated at once. The last is a bound on the rounding noise in the first."""
MEAN = 3
"""The place of the first function's mean in a panel's row."""
SHIFT = 2
"""The place of the log of a factor that has been taken out of the row's means."""

_START, _END, _ERROR = 0, 1, MEAN + FUNCTIONS
_MOST = 400
TABLE = (_MOST + 1, _ERROR + FUNCTIONS)
"""The shape of a table of panels. Its last row is for the totals."""

_LOG_NOISE = 1e-14  # the relative error of a log-density, which is some tens of roundings
_FARTHEST = 660.0  # in logits
_BREAKS = np.array([-30.0, -10.0, -3.0, 0.0, 3.0, 10.0, 30.0, np.inf])


def _lobatto() -> tuple[Floats, Floats]:
    """Nodes on [0, 1], and rows of weights: for the mean, and for the two highest Legendre terms that they resolve."""
    nodes = np.array([-1.0, *np.sort(legendre.Legendre.basis(WIDTH - 1).deriv().roots().real), 1.0])
    nodes = (nodes - nodes[::-1]) / 2
    terms = legendre.legvander(nodes, WIDTH - 1).T
    weights = 1 / (WIDTH * (WIDTH - 1) * terms[-1] ** 2)
    return (nodes + 1) / 2, np.array([weights, *(WIDTH * weights * terms[-2:])])


_NODES, _WEIGHTS = _lobatto()


@inner
def first_panels(panels: Floats, span: Span) -> int:
    """Begin a table of panels. Returns the number that await their values."""
    if extent(span) < 1:
        panels[0, _START], panels[0, _END] = 0.0, 1.0
        return 1
    start = math.log(probability(span[0]) / probability(-span[0])) if span[0] != 0 else -_FARTHEST
    end = math.log(probability(span[1]) / probability(-span[1])) if span[1] != 0 else _FARTHEST
    heaviest, count = start if start > 0 else end if end < 0 else 0.0, 0
    for k in range(len(_BREAKS)):
        stop = heaviest + _BREAKS[k] if heaviest + _BREAKS[k] < end else end
        if stop > start:
            panels[count, _START], panels[count, _END] = start, stop
            start, count = stop, count + 1
    return count


@inner
def place(panels: Floats, k: int, span: Span, nodes: Floats) -> None:
    """Put panel k's folded nodes in the first row of `nodes`, and the factors for their values in the second."""
    start, length, even = panels[k, _START], panels[k, _END] - panels[k, _START], extent(span) < 1
    for i in range(WIDTH):
        z = start + length * _NODES[i]
        if even:
            nodes[0, i], nodes[1, i] = point_within(span, z), length
        else:
            odds = math.exp(-abs(z))
            tail = odds / (1 + odds)
            nodes[0, i], nodes[1, i] = -tail if z > 0 else tail, length * (1 - tail) * (tail / span[2])


@inner
def absorb(panels: Floats, k: int, count: int, values: Floats, shift: float, tol: float) -> int:
    """Take panel k's values, which times exp(shift) are the functions times their factors. Returns the new count.

    After the last panel it sums them all, and halves the worst unless the totals are good enough.
    """
    panels[k, SHIFT] = shift
    for j in range(FUNCTIONS):
        mean = even = odd = 0.0
        for i in range(WIDTH):
            mean += _WEIGHTS[0, i] * values[j, i]
            even += _WEIGHTS[1, i] * values[j, i]
            odd += _WEIGHTS[2, i] * values[j, i]
        rest = abs(even) + abs(odd)  # the rule is exact to twice the degree of these terms
        panels[k, MEAN + j], panels[k, _ERROR + j] = mean, rest * math.sqrt(rest / mean) if mean > 0 else 0.0
    if k + 1 < count:
        return count

    top = -np.inf
    for i in range(count):
        top = panels[i, SHIFT] if panels[i, SHIFT] > top else top
    for j in range(FUNCTIONS):
        panels[_MOST, MEAN + j] = 0.0
    for i in range(count):
        factor = math.exp(panels[i, SHIFT] - top)
        for j in range(FUNCTIONS):
            panels[_MOST, MEAN + j] += factor * panels[i, MEAN + j]
    panels[_MOST, SHIFT] = top
    worst, excess = -1, 0.1
    for i in range(count):
        factor = math.exp(panels[i, SHIFT] - top)
        for j in range(FUNCTIONS - 1):
            allowed = tol * panels[_MOST, MEAN + j] + (panels[_MOST, MEAN + FUNCTIONS - 1] if j == 0 else 1e-270)
            if factor * panels[i, _ERROR + j] > excess * allowed:
                worst, excess = i, factor * panels[i, _ERROR + j] / allowed
    if worst < 0 or count + 2 > _MOST:
        return count
    middle = 0.5 * (panels[worst, _START] + panels[worst, _END])
    panels[count, _START], panels[count, _END] = panels[worst, _START], middle
    panels[count + 1, _START], panels[count + 1, _END] = middle, panels[worst, _END]
    panels[worst, SHIFT] = -np.inf
    return count + 2


@inner
def absorb_logs(panels: Floats, k: int, count: int, values: Floats, factors: Floats, tol: float) -> int:
    """`absorb` for one function, whose logs stand in the first row of `values`, without the factors.

    A huge logarithm leaves its function few digits. That counts as noise, which no halving of panels could remove.
    """
    shift = -1e300
    for i in range(WIDTH):
        values[0, i] += math.log(factors[i])
        shift = values[0, i] if values[0, i] > shift else shift
    for i in range(WIDTH):
        values[0, i] = math.exp(values[0, i] - shift)
        values[1, i] = values[2, i] = 0.0
        values[3, i] = values[0, i] * _LOG_NOISE * abs(shift)
    return absorb(panels, k, count, values, shift, tol)
