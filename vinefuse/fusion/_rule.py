"""The optimal fusion rule for two tables of pattern probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._input import Names, Table, choice, numbers, read_names, whole
from .._numerics.arrays import Booleans, Floats, Integers, frozen
from .._numerics.compiler import compiled
from .._value import Summary
from ..vine._joint import subsets
from . import _law
from ._atoms import Atoms, Window
from ._roc import Roc, exact_roc, normal_roc
from ._statistic import Decisions, Statistic, by_mask, check_levels, log_ratio
from ._test import FusionTest
from ._thresholds import METHODS, TableThresholds

_SHOWN_PATTERNS = 32


class Moments(NamedTuple):
    """Of the statistic of a window, under H0 and under H1."""

    mean0: float
    variance0: float
    mean1: float
    variance1: float


@compiled
def _look_up(decisions: Decisions, levels: Integers, table: Floats) -> Floats:
    """NaN for a row that is not made of valid decisions."""
    scores = np.empty(len(decisions))
    for i in range(len(decisions)):
        index, valid = 0, True
        for j in range(len(levels)):
            level = np.int64(decisions[i, j])
            valid &= (decisions[i, j] >= 0) & (decisions[i, j] < levels[j]) & (level == decisions[i, j])
            index = index * levels[j] + level
        scores[i] = table[index] if valid else np.nan
    return scores


def _read_table(values: ArrayLike, what: str) -> Floats:
    table = numbers(values, what)
    if table.ndim == 0 or min(table.shape) < 2:
        raise ValueError(f"{what} needs an axis of length 2 or more for each sensor, but has shape {table.shape}")
    for index in np.argwhere(~((table >= 0) & (table <= 1 + 1e-6))):
        raise ValueError(f"{what}{index.tolist()} = {table[tuple(index)]} is not a probability")
    total = table.sum()
    if abs(total - 1) > 1e-6:
        raise ValueError(f"{what} sums to {total:.8g}, not to 1")
    return frozen(table if abs(total - 1) < 1e-13 else table / total)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class FusionRule(Statistic):
    """The likelihood-ratio rule for the probability of each pattern of decisions under H0 and H1.

    Each table has an axis for each sensor, so ``p1[0, 1, 1]`` is the paper's P_011.

    >>> rule = FusionRule([[0.85, 0.05], [0.05, 0.05]], [[0.1, 0.3], [0.3, 0.3]])
    >>> rule.llr([[0, 0], [0, 1]]).round(3)
    array([-2.14 ,  1.792])
    >>> test = rule.test(pf=0.01, window=10)
    >>> round(test.pf, 4), round(test.pd, 4)
    (0.0099, 0.9999)
    """

    p0: Floats
    p1: Floats
    names: Names

    def __init__(self, p0: ArrayLike, p1: ArrayLike, names: Sequence[str] | None = None) -> None:
        first, second = _read_table(p0, "p0"), _read_table(p1, "p1")
        if first.shape != second.shape:
            raise ValueError(f"p0 and p1 must have one shape, not {first.shape} and {second.shape}")
        self._set(p0=first, p1=second, names=read_names(names, first.ndim))

    @property
    def sensors(self) -> int:
        return self.p0.ndim

    def weights(self) -> dict[tuple[int, ...], float]:
        """The paper's A: `llr` is that of all zeros, plus the weight of each set of sensors that all send 1."""
        if max(self.p0.shape) > 2:
            raise ValueError("weights are defined for one-bit sensors only: use llr")
        for pattern in np.argwhere(~np.isfinite(self._ratios)):
            raise ValueError(f"the weights are not finite: the pattern {pattern.tolist()} is impossible. Use llr")
        terms = self._ratios
        for axis in range(self.sensors):
            terms = np.diff(terms, axis=axis, prepend=0)
        sensors = range(self.sensors)
        return {s: float(terms[tuple(int(j in s) for j in sensors)]) for s in subsets(self.sensors, smallest=1)}

    def moments(self, window: int = 1) -> Moments:
        """The means and variances of the sum of `llr` over a window."""
        h0, h1 = self._windows(whole(window, "window"))
        return Moments(*_law.moments(h0), *_law.moments(h1))

    def test(self, pf: float, window: int = 1, *, method: str = "exact", randomize: bool = False) -> FusionTest:
        """The most powerful test on `window` instants whose false-alarm rate does not exceed `pf`.

        With `randomize` it reaches `pf` exactly. ``method="gaussian"`` is the paper's approximation, which can
        exceed `pf` many times over.
        """
        return TableThresholds(self, method, bool(randomize)).test(self, pf, window)

    def roc(self, window: int = 1, *, method: str = "exact") -> Roc:
        """The receiver operating characteristic that the tables predict."""
        curve = exact_roc if choice(method, "method", METHODS) == "exact" else normal_roc
        return curve(*self._windows(whole(window, "window")))

    @cached_property
    def _ratios(self) -> Floats:
        return self._without(np.zeros(self.sensors, bool))[0]

    def _without(self, lost: Booleans) -> tuple[Floats, Floats, Floats]:
        """The log-ratio and both tables, summed over the lost sensors."""
        p0, p1 = (table.sum(axis=tuple(np.flatnonzero(lost)), keepdims=True) for table in (self.p0, self.p1))
        with np.errstate(divide="ignore"):
            return log_ratio(np.log(p0), np.log(p1)) * (not lost.all()), p0, p1

    def _null_atoms(self, lost: Booleans) -> Atoms:
        return Atoms.of(*self._without(lost)[:2])

    def _windows(self, window: int) -> tuple[Window, Window]:
        return [(Atoms.of(self._ratios, self.p0), window)], [(Atoms.of(self._ratios, self.p1), window)]

    def _score(self, decisions: Table) -> Floats:
        rows = decisions.values.reshape(-1, self.sensors)
        if rows.dtype not in (np.uint8, np.int8, np.int32, np.int64, np.float32):
            rows = rows.view(np.uint8) if rows.dtype == bool else rows.astype(float, copy=False)
        scores = _look_up(rows, np.array(self.p0.shape), self._ratios.ravel())
        if scores.size and np.isnan(scores.min()):
            check_levels(decisions, self.p0.shape)
            left = np.flatnonzero(np.isnan(scores))
            for lost, group in by_mask(np.isnan(rows[left])):
                received = np.where(lost, 0, rows[left[group]]).astype(int)
                scores[left[group]] = self._without(lost)[0][tuple(received.T)]
        return scores

    def _summary(self) -> Summary:
        names = self.names or [str(j) for j in range(self.sensors)]
        rows = [
            [*map(str, pattern), *(f"{x[pattern]:.4g}" for x in (self.p0, self.p1, self._ratios))]
            for pattern, _ in zip(np.ndindex(self.p0.shape), range(_SHOWN_PATTERNS), strict=False)
        ]
        title = f"FusionRule for {self.sensors} sensors"
        return Summary(title, [*names, "p0", "p1", "llr"], rows, self.p0.size - len(rows))
