"""A sweep whose edges are looked up in tables, for integrals whose sampling error far exceeds that of a table.

Between normal scores an h-function is nearly linear, so a small bilinear table stands in for any family at a few
nanoseconds a point. A table gets as many knots as its pair's curvature needs, and a pair that is too sharp keeps its
formulas. Gaussian pairs are linear already.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, frozen
from ..._numerics.compiler.jets import where
from ..._numerics.compiler.kernels import Kernel, padded
from ..._numerics.compiler.lanes import Lanes, gather, shortcut
from ..._numerics.compiler.programs import Column
from ..._numerics.folded import from_normal_score
from ..._numerics.special.elementary import maximum, minimum
from ..._numerics.threads import each
from ...pair._base import Pair, WiredPair
from ...pair.parametric._kernels import END, PROBABILITY, SCORE, bounded_score
from .._sweep import Stage, Sweep, chained

_BANDS = (-14, -6, -2, 0, 2, 6, 14)  # each band of scores has the same number of cells
_FEWEST, _MOST = 3, 32


def _locate(z: Lanes, cells: Lanes) -> tuple[Lanes, Lanes]:
    """The cell, and the share of it that lies below z. The outermost cells extend for ever."""
    bands = minimum(0.5 * abs(z), minimum(0.5 + 0.25 * abs(z), 1.25 + 0.125 * abs(z)))
    position = (3.0 + where(z < 0.0, -bands, bands)) * cells
    cell = minimum(maximum(position, 0.0), 6.0 * cells - 1.0).apply("floor")  # even a NaN stays in the table
    return cell, position - cell


def _look_up(x: Lanes, y: Lanes, table: Lanes, cells: Lanes, count: int) -> list[Lanes]:
    (i, s), (j, t), stride = _locate(x, cells), _locate(y, cells), (6.0 * cells + 1.0) * count
    first, second = (gather(table, row * stride + j * count, 2 * count) for row in (i, i + 1.0))
    line = [a + s * (b - a) for a, b in zip(first, second, strict=True)]
    return [bounded_score(a + t * (b - a)) for a, b in zip(line[:count], line[count:], strict=True)]


def _conditional(x: Lanes, y: Lanes, table: Lanes, cells: Lanes) -> list[Lanes]:
    return [shortcut(abs(y) > 0.5 * END, y, lambda: _look_up(x, y, table, cells, 1)[0])]


_CONDITIONAL = Kernel("table_hfunc", _conditional, inputs=2, parameters=2)
_DRAW = Kernel("table_draw", lambda x, w, table, cells: _look_up(x, w, table, cells, 2), 2, outputs=2, parameters=2)


class _Mesh(NamedTuple):
    columns: tuple[Floats, Floats]
    """Every pair of knots, folded and padded."""
    scores: Floats
    bend: Floats
    """The share of the left neighbour in a straight line through both neighbours of each inner knot."""


@cache
def _mesh(cells: int) -> _Mesh:
    z = np.interp(np.arange(6 * cells + 1) / cells, range(len(_BANDS)), _BANDS)
    u = from_normal_score(z)
    return _Mesh((padded(u.repeat(len(z))), padded(np.tile(u, len(z)))), z, (z[2:] - z[1:-1]) / (z[2:] - z[:-2]))


def _run(pair: Pair, job: str, a: Floats, b: Floats) -> Floats:
    routine = pair.routine(job)
    assert routine is not None
    return routine[0]([a, b], routine[1])[0]


def _table(pair: Pair, draws: bool, tolerance: float) -> Floats | None:
    """The h-function or, with `draws`, its inverse and the other h-function there. None if no table is good enough."""
    cells = _FEWEST
    while True:
        (a, b), z, share = _mesh(cells)
        results = [_run(pair, "hinv" if draws else "hfunc", a, b)]
        results += [_run(pair.transposed, "hfunc", results[0], a)] if draws else []
        values = np.array([SCORE([x])[0, : len(z) ** 2].reshape(len(z), len(z)) for x in results])
        bulge = np.zeros((2, *values.shape))
        bulge[0, :, 1:-1] = values[:, 1:-1] - share[:, None] * values[:, :-2] - (1 - share[:, None]) * values[:, 2:]
        bulge[1, :, :, 1:-1] = values[:, :, 1:-1] - share * values[:, :, :-2] - (1 - share) * values[:, :, 2:]
        # A line between two knots misses by up to a quarter of the bulge, and by a sixth on average.
        weights = np.exp(-(z[:, None] ** 2 + z**2 + (0 if draws else values[0] ** 2)) / 5)
        error = np.sqrt(((bulge**2).sum(axis=0) * weights).sum(axis=(1, 2)).max() / weights.sum()) / 4
        if error <= tolerance:
            return frozen((values + bulge.sum(axis=0) / 6).transpose(1, 2, 0))
        if cells == _MOST or not np.isfinite(error):
            return None
        cells = min(int(1.1 * cells * np.sqrt(error / tolerance)) + 1, _MOST)


def curved(stages: Sequence[Stage]) -> list[WiredPair]:
    """The pairs that gain from a table."""
    return [wired for wired in chained(stages) if wired.pair.family != "gaussian"]


class Tables:
    """The tables of a vine's edges. Programs hold their addresses, so this must live as long as they do."""

    def __init__(self, stages: Sequence[Stage], tolerance: float) -> None:
        """`tolerance` is the typical error to accept, in normal scores."""
        wiring = curved(stages)
        pairs = list(dict.fromkeys(wired.pair for wired in wiring))
        made = each(lambda pair: [_table(pair, draws, tolerance) for draws in (False, True)], pairs, None)
        by_pair = dict(zip(pairs, made, strict=True))
        self._tables = {wired.outputs: by_pair[wired.pair] for wired in wiring}

    def parameters(self, wired: WiredPair, draws: bool) -> list[float] | None:
        table = self._tables[wired.outputs][draws] if wired.outputs in self._tables else None
        return None if table is None else [float(table.ctypes.data), float(len(table) // 6)]


class ScoreSweep(Sweep):
    """`condition` and `draw` by the tables. Columns are folded in name only: a tape drops conversions that cancel."""

    def __init__(self, tables: Tables) -> None:
        super().__init__()
        self.tables = tables

    def score(self, column: Column) -> Column:
        return self.tape.converted(SCORE, column)

    def folded(self, score: Column) -> Column:
        return self.tape.converted_back(PROBABILITY, SCORE, score)

    def _look_up(self, kernel: Kernel, a: Column, b: Column, parameters: list[float]) -> list[Column]:
        return [self.folded(z) for z in self.tape.call(kernel, [self.score(a), self.score(b)], parameters)]

    def _forward(self, wired: WiredPair, other: Column, x: Column) -> Column:
        table = self.tables.parameters(wired, draws=False)
        return self._look_up(_CONDITIONAL, other, x, table)[0] if table else super()._forward(wired, other, x)

    def _backward(self, wired: WiredPair, other: Column, w: Column) -> Sequence[Column]:
        table = self.tables.parameters(wired, draws=True)
        return self._look_up(_DRAW, other, w, table) if table else super()._backward(wired, other, w)
