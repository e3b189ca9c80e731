"""The compiled loops that take any pair copula over rows of spans.

For spans A and B they find the mean density over A x B, and the span of B's conditional distribution function given
A, and the reverse. Each row takes the first of four routes that reaches the tolerance:

1. The midpoint, for points and very narrow spans.
2. Gauss's rule of three nodes across the conditioning span, on differences of the h-function.
3. Differences of the distribution function, unless they cancel.
4. Adaptive quadrature of the h-function or, if its differences cancel or underflow, of the density.

The first three gather their arguments over a block of rows, and call a kernel once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Integers
from .._numerics.compiler.cache import compiled, inlined, inner
from .._numerics.compiler.kernels import call_kernel
from .._numerics.compiler.lanes import WIDTH
from .._numerics.folded import TINY
from .._numerics.panels import FUNCTIONS, MEAN, SHIFT, TABLE, absorb, absorb_logs, first_panels, place
from .._numerics.spans import HIGH, LOW, SIZE, Span, distance, extent, folded_from, point_within, probability

JOBS = ("edge", "hfunc", "cdf")
"""The kernels in a row of `code`. The rows of `parameters` are theirs, and then the signs of `Pair.corner`."""

_EDGE, _HFUNC, CDF, _CORNER = range(4)
_ENDS, _MASS = 1, 2  # what a row may still need: the ends of the conditional span, and the mean density
_BLOCK = 128
_NOISE = 2e-14  # the relative error of an h-function; that of a distribution function is five times as large
_FLOOR = 1e-265  # differences below this may have met `TINY`
_GAUSS = np.array([[0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5], [5 / 18, 8 / 18, 5 / 18]])


class _Space(NamedTuple):
    """Memory to work in."""

    work: Floats
    """A kernel's two arguments, and then its result in row 2, or in rows 3 to 5 for an edge."""
    addresses: Integers
    """Of the rows of `work`."""
    panels: Floats
    """A table of panels for each of the two variables."""
    nodes: Floats
    values: Floats
    rows: Integers


@inner
def _call(address: int, parameters: Floats, space: _Space, count: int) -> None:
    work, rounded = space.work, (count + WIDTH - 1) // WIDTH * WIDTH
    for i in range(count, rounded):
        work[0, i] = work[1, i] = 0.5
    for i in range(rounded):
        work[2, i] = 0.0
    call_kernel(address, rounded, parameters, space.addresses)


@inlined
def _span(spans: Floats, row: int) -> Span:
    return spans[LOW, row], spans[HIGH, row], spans[SIZE, row]


@inlined
def _gauss(first: float, middle: float, last: float, reach: float) -> float:
    """The mean of three values, or NaN if the slope or the bend of their logs is beyond `reach`."""
    smooth = abs(last - first) <= 0.77 * reach * middle and abs(first + last - 2 * middle) <= 0.15 * reach**2 * middle
    return _GAUSS[1, 0] * (first + last) + _GAUSS[1, 1] * middle if smooth else np.nan


@inner
def _by_nodes(
    code: Integers, parameters: Floats, space: _Space, a: Floats, b: Floats, out: Floats, needs: Integers, tol: float
) -> None:
    """Route 2. The rows of `out` are the conditional span and the log of the mean density."""
    work, h = space.work, space.values[0]
    reach, count = (1e4 * tol) ** (1 / 6) if tol < 1e-4 else 1.0, 0
    for i in range(len(needs)):
        if needs[i] and extent(_span(a, i)) < reach:
            for end in range(2 if b[SIZE, i] > 0 else 1):
                for k in range((3 if a[SIZE, i] > 0 else 1) if b[end, i] != 0 else 0):
                    work[0, count], work[1, count] = point_within(_span(a, i), _GAUSS[0, k]), b[end, i]
                    count += 1
    _call(code[_HFUNC], parameters[_HFUNC], space, count)
    count = 0
    for i in range(len(needs)):
        if needs[i] and extent(_span(a, i)) < reach:
            smooth, nodes = True, 3 if a[SIZE, i] > 0 else 1
            for end in range(2 if b[SIZE, i] > 0 else 1):
                for k in range(3):
                    h[end, k] = work[2, count + (k if nodes == 3 else 0)] if b[end, i] != 0 else b[end, i]
                out[end, i] = h[end, 1]
                if b[end, i] != 0:
                    count += nodes
                    side = math.copysign(1.0, h[end, 1])
                    tail = _gauss(probability(side * h[end, 0]), abs(h[end, 1]), probability(side * h[end, 2]), reach)
                    out[end, i], smooth = side * folded_from(tail, 1 - tail), smooth and tail > 0
            if smooth and needs[i] & _MASS:
                for k in range(3):
                    h[2, k] = distance(h[LOW, k], h[HIGH, k])
                mass = _gauss(h[2, 0], h[2, 1], h[2, 2], reach)
                if mass * tol > _NOISE * (abs(h[LOW, 1]) + abs(h[HIGH, 1])) and mass > _FLOOR:
                    out[3, i] = math.log(mass / b[SIZE, i])
                    needs[i] = 0
            if smooth:
                needs[i] &= _MASS


@inner
def _by_corners(
    code: Integers, parameters: Floats, space: _Space, a: Floats, b: Floats, out: Floats, needs: Integers, tol: float
) -> None:
    """Route 3. The kernel gives the probability between a point and the pair's own corner of the square."""
    work, sign_a, sign_b, count = space.work, parameters[_CORNER, 0], parameters[_CORNER, 1], 0
    for i in range(len(needs)):
        if needs[i] and a[SIZE, i] > 0:
            for end in range(2 if b[SIZE, i] > 0 else 1):
                for k in range(2):
                    if a[k, i] != 0 and b[end, i] != 0:
                        work[0, count], work[1, count] = a[k, i], b[end, i]
                        count += 1
    _call(code[CDF], parameters[CDF], space, count)
    count = 0
    for i in range(len(needs)):
        if needs[i] and a[SIZE, i] > 0:
            size, inverse, mass, all_noise, sound = a[SIZE, i], 1 / a[SIZE, i], 0.0, 0.0, True
            for end in range(2 if b[SIZE, i] > 0 else 1):
                level, strip, noise = probability(sign_b * b[end, i]), 0.0, 0.0
                if b[end, i] == 0:
                    strip, noise, out[end, i] = level * size, _NOISE * level * size, b[end, i]
                else:
                    for k in range(2):
                        corner = work[2, count] if a[k, i] != 0 else level * probability(sign_a * a[k, i])
                        strip, noise, count = abs(corner - strip), noise + 5 * _NOISE * corner, count + (a[k, i] != 0)
                    sound = sound and strip > _FLOOR and strip * tol > noise and (size - strip) * tol > noise
                    out[end, i] = sign_b * folded_from(strip * inverse, (size - strip) * inverse)
                mass, all_noise = abs(strip - mass), all_noise + noise
            if needs[i] & _MASS and mass * tol > all_noise and mass > _FLOOR:
                out[3, i] = math.log(mass * inverse / b[SIZE, i])
                needs[i] &= _ENDS
            if sound:
                needs[i] &= _MASS


@inner
def _log_strip(code: Integers, parameters: Floats, space: _Space, point: float, b: Span, tol: float) -> float:
    """The log of the mean density over a span, at one value of the other variable."""
    work, panels, nodes = space.work, space.panels[1], space.nodes[1]
    count, k = first_panels(panels, b), 0
    while k < count:
        place(panels, k, b, nodes)
        for i in range(WIDTH):
            work[0, i], work[1, i] = point, nodes[0, i]
        _call(code[_EDGE], parameters[_EDGE], space, WIDTH)
        for i in range(WIDTH):
            space.values[1, 0, i] = work[3, i]
        count, k = absorb_logs(panels, k, count, space.values[1], nodes[1], tol), k + 1
    return math.log(panels[-1, MEAN]) + panels[-1, SHIFT]


@inner
def _log_rectangle(code: Integers, parameters: Floats, space: _Space, a: Span, b: Span, tol: float) -> float:
    """The log of the mean density, from the density itself."""
    if a[SIZE] == 0:
        return _log_strip(code, parameters, space, a[LOW], b, tol)
    panels, nodes, values = space.panels[0], space.nodes[0], space.values[0]
    count, k = first_panels(panels, a), 0
    while k < count:
        place(panels, k, a, nodes)
        for i in range(WIDTH):
            values[0, i] = _log_strip(code, parameters, space, nodes[0, i], b, tol)
        count, k = absorb_logs(panels, k, count, values, nodes[1], tol), k + 1
    return math.log(panels[-1, MEAN]) + panels[-1, SHIFT]


@inner
def _mean_shares(
    code: Integers, parameters: Floats, space: _Space, a: Span, b: Span, tol: float
) -> tuple[float, float, float, float]:
    """The probabilities to lie inside, below and above the span b given the span a, and the noise in the first."""
    work, panels, nodes, values = space.work, space.panels[0], space.nodes[0], space.values[0]
    count, k, upper = first_panels(panels, a), 0, WIDTH if b[SIZE] > 0 else 0
    while k < count:
        place(panels, k, a, nodes)
        for i in range(WIDTH):
            work[0, i], work[1, i] = nodes[0, i], b[LOW]
            work[0, upper + i], work[1, upper + i] = nodes[0, i], b[HIGH]
        _call(code[_HFUNC], parameters[_HFUNC], space, upper + WIDTH)
        for i in range(WIDTH):
            low, high, factor = work[2, i], work[2, upper + i], nodes[1, i]
            values[0, i], values[3, i] = factor * abs(distance(low, high)), factor * _NOISE * (abs(low) + abs(high))
            values[1, i], values[2, i] = factor * probability(low), factor * probability(-high)
        count, k = absorb(panels, k, count, values, 0.0, tol), k + 1
    return panels[-1, MEAN], panels[-1, MEAN + 1], panels[-1, MEAN + 2], panels[-1, MEAN + 3]


@inner
def _by_panels(
    code: Integers, parameters: Floats, space: _Space, a: Floats, b: Floats, out: Floats, needs: Integers, tol: float
) -> None:
    """Route 4."""
    for i in range(len(needs)):
        if needs[i] and a[SIZE, i] > 0:
            inside, below, above, noise = _mean_shares(code, parameters, space, _span(a, i), _span(b, i), tol)
            out[LOW, i] = folded_from(below, inside + above) if b[LOW, i] != 0 else b[LOW, i]
            out[HIGH, i] = folded_from(below + inside, above) if b[HIGH, i] != 0 else b[HIGH, i]
            if needs[i] & _MASS and inside * tol > noise and inside > _FLOOR:
                out[3, i] = math.log(inside / b[SIZE, i])
                needs[i] = 0
        if needs[i] & _MASS:
            out[3, i] = _log_rectangle(code, parameters, space, _span(a, i), _span(b, i), tol)


@inner
def _by_midpoints(
    code: Integers, parameters: Floats, space: _Space, given: Floats, out: Floats, needs: Integers, tol: float
) -> None:
    """Route 1, for both variables at once. It also settles the rows in which either says nothing."""
    work, rows, reach, count = space.work, space.rows, math.sqrt(8 * tol), 0
    for i in range(len(rows)):
        a, b = _span(given[0], i), _span(given[1], i)
        if (a[LOW] == 0 and a[HIGH] == 0) or (b[LOW] == 0 and b[HIGH] == 0):
            for side in range(2):
                for k in range(3):
                    out[side, k, i] = given[1 - side, k, i]
                out[side, 3, i], needs[side, i] = 0.0, 0
            continue
        first, second = extent(a), extent(b)
        needs[0 if first <= second else 1, i] |= _MASS
        if first < reach and second < reach:
            work[0, count], work[1, count], rows[count] = point_within(a, 0.5), point_within(b, 0.5), i
            count += 1
    _call(code[_EDGE], parameters[_EDGE], space, count)
    for k in range(count):
        i, narrow = rows[k], True
        for side in range(2):
            middle, size = work[4 + side, k], given[1 - side, SIZE, i]
            out[side, LOW, i], out[side, HIGH, i], out[side, SIZE, i] = middle, middle, 0.0
            if size > 0:
                size *= math.exp(work[3, k])
                narrow = narrow and size < reach * abs(middle) and abs(middle) > _FLOOR
                below, above = probability(middle), probability(-middle)
                out[side, LOW, i] = folded_from(below - size / 2, above + size / 2)
                out[side, HIGH, i], out[side, SIZE, i] = folded_from(below + size / 2, above - size / 2), size
        if narrow:
            out[0, 3, i], needs[0, i], needs[1, i] = work[3, k], 0, 0


@compiled
def rectangles(
    code: Integers, parameters: Floats, a: Floats, b: Floats, wanted: int, tol: float, logs: Floats, results: Floats
) -> None:
    """Add each row's log of the mean density to `logs`, and put b given a, and a given b, in `results`.

    `code` and `parameters` have an entry for the pair and one for its transpose. Bits 0 and 1 of `wanted` ask for the
    two results.
    """
    work, given = np.empty((6, 6 * _BLOCK + 8)), np.empty((2, 3, _BLOCK))
    out, needs, asked = np.empty((2, 4, _BLOCK)), np.empty((2, _BLOCK), np.int64), np.empty(_BLOCK, np.int64)
    panels, nodes, values = np.empty((2, TABLE[0], TABLE[1])), np.empty((2, 2, WIDTH)), np.empty((2, FUNCTIONS, WIDTH))
    space = _Space(work, np.empty(len(work), np.int64), panels, nodes, values, np.empty(_BLOCK, np.int64))
    for k in range(len(work)):
        space.addresses[k] = np.int64(work.ctypes.data) + k * work.strides[0]
    for start in range(0, len(logs), _BLOCK):
        rows = _BLOCK if start + _BLOCK < len(logs) else len(logs) - start
        for i in range(_BLOCK):
            for k in range(3):
                given[0, k, i], given[1, k, i] = (a[k, start + i], b[k, start + i]) if i < rows else (0.0, 0.0)
            needs[0, i], needs[1, i] = wanted & 1, wanted >> 1
        _by_midpoints(code[0], parameters[0], space, given, out, needs, tol)
        left = 0
        for i in range(rows):
            asked[i] = needs[0, i] | needs[1, i] << 2
            left |= asked[i]
        for side in range(2):
            if not left >> 2 * side & 3:
                continue
            task = code[side], parameters[side], space, given[side], given[1 - side], out[side], needs[side], tol
            _by_nodes(*task)
            if code[side, CDF]:
                _by_corners(*task)
            _by_panels(*task)
        for i in range(rows):
            log = out[1 if asked[i] >> 2 & _MASS else 0, 3, i]
            logs[start + i] += log
            for side in range(2):
                if wanted >> side & 1:
                    low, high, size = out[side, LOW, i], out[side, HIGH, i], out[side, SIZE, i]
                    if asked[i]:
                        size = given[1 - side, SIZE, i] * math.exp(log) if given[1 - side, SIZE, i] > 0 else 0.0
                    if not size > TINY:
                        low = high = low if low != 0 else high
                        size = 0.0
                    results[side, LOW, start + i], results[side, HIGH, start + i] = low, high
                    results[side, SIZE, start + i] = size
