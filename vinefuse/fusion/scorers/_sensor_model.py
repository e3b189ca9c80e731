"""What every model of the sensors provides, and the model that is a table of patterns."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.settings import numbers
from ..._core.summary import Summary
from ..._core.tables import Table
from ..._numerics.arrays import Booleans, Floats, Integers, by_mask, distinct_rows, frozen
from ..._numerics.compiler.cache import compiled
from ...joint._copula import JointCopula
from ._scorer import Decisions, Scorer, State

TABULATED_CELLS = 2**12
"""Up to this size a model computes its whole table at once, which takes a vine some seconds at most."""

_CACHED_PATTERNS = 2**17  # some 20 MB


class Model(Scorer):
    """The scorer of a `Detector`."""

    @property
    def copulas(self) -> tuple[Any, Any]:
        """The copula of the readings under each hypothesis, if the model is made of one."""
        return None, None

    @property
    def incoherence(self) -> tuple[float, float] | None:
        """The negative probability that had to be repaired under each hypothesis, if the model can have any."""
        return None

    @property
    def memory(self) -> int:
        """About how many earlier rows count in a score."""
        return 0

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        """For each sensor, the probability of each of its decisions."""
        raise NotImplementedError

    def explained(self, summary: Summary) -> Summary:
        """A detector's summary, which has a row for each sensor, with what the model can add to it."""
        return summary


class SensorModel(Model):
    """The probability of what the sensors send at one instant, under H0 and under H1."""

    is_ratio = memoryless = True

    @property
    def counts_patterns(self) -> bool:
        """Whether the model remembers its training rows, in place of a few parameters."""
        return False

    @property
    def highest(self) -> float:
        if not self.tabulated:
            return math.inf
        with np.errstate(divide="ignore"):
            return float(np.nanmax(log_quotient(*map(np.log, self.tables()))))

    def tables(self) -> tuple[Floats, Floats]:
        """The probability of every pattern of decisions under each hypothesis."""
        raise NotImplementedError

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        raise NotImplementedError

    def log_ratio(self, rows: Floats) -> Floats:
        """Of checked rows, with NaN entries integrated out. It is NaN for a row that both hypotheses rule out."""
        raise NotImplementedError

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        return self._cache(rows) if self.levels and self.costly else self.log_ratio(rows), None

    @cached_property
    def _cache(self) -> PatternCache:
        return PatternCache(self.log_ratio)


class RawWrapper(SensorModel):
    """A model of raw readings that passes them on to another, after some change."""

    model: SensorModel

    @property
    def levels(self) -> None:
        return None

    @property
    def costly(self) -> bool:
        return self.model.costly

    @property
    def copulas(self) -> tuple[JointCopula | None, JointCopula | None]:
        return self.model.copulas


def log_quotient(log_p0: Floats, log_p1: Floats) -> Floats:
    """log(p1 / p0), which is NaN where both are 0."""
    with np.errstate(invalid="ignore"):
        return log_p1 - log_p0


class PatternCache:
    """Scores each distinct row once, and forgets the least recently used first. Safe in any thread."""

    def __init__(self, score: Callable[[Floats], Floats], capacity: int = _CACHED_PATTERNS) -> None:
        self._score, self._capacity = score, capacity
        self._known: OrderedDict[bytes, float] = OrderedDict()
        self._lock = Lock()

    def __call__(self, decisions: Floats) -> Floats:
        codes, position = distinct_rows(np.nan_to_num(decisions, nan=-1).astype(np.int16))
        keys = [code.tobytes() for code in codes]
        with self._lock:
            scores = np.array([self._known.get(key, np.nan) for key in keys])
        new = np.isnan(scores)
        if new.any():
            scores[new] = self._score(np.where(codes[new] < 0, np.nan, codes[new]))
        with self._lock:
            for key, score in zip(keys, scores.tolist(), strict=True):
                self._known[key] = score
                self._known.move_to_end(key)
            while len(self._known) > self._capacity:
                self._known.popitem(last=False)
        return scores[position]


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


@dataclass(frozen=True, eq=False)
class PatternTable(SensorModel, kind="PatternTable"):
    """Each table has an axis for each sensor."""

    p0: Floats
    p1: Floats

    def __post_init__(self) -> None:
        first, second = _read_table(self.p0, "p0"), _read_table(self.p1, "p1")
        if first.shape != second.shape:
            raise ValueError(f"p0 and p1 must have one shape, not {first.shape} and {second.shape}")
        self._set(p0=first, p1=second)

    @property
    def sensors(self) -> int:
        return self.p0.ndim

    @property
    def levels(self) -> tuple[int, ...]:
        return self.p0.shape

    @property
    def tabulated(self) -> bool:
        return True

    def tables(self) -> tuple[Floats, Floats]:
        return self.p0, self.p1

    def decision_rates(self, hypothesis: int) -> list[Floats]:
        table = self.tables()[hypothesis]
        return [np.moveaxis(table, j, 0).reshape(size, -1).sum(axis=1) for j, size in enumerate(self.levels)]

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        table = self.tables()[hypothesis]
        return np.column_stack(np.unravel_index(rng.choice(table.size, n, p=table.ravel()), table.shape))

    @cached_property
    def ratios(self) -> Floats:
        """The log-likelihood ratio of every pattern."""
        return self.without(np.zeros(self.sensors, bool))[0]

    def without(self, lost: Booleans) -> tuple[Floats, Floats, Floats]:
        """The log-ratio and both tables, summed over the lost sensors."""
        p0, p1 = (table.sum(axis=tuple(np.flatnonzero(lost)), keepdims=True) for table in (self.p0, self.p1))
        with np.errstate(divide="ignore"):
            return log_quotient(np.log(p0), np.log(p1)) * (not lost.all()), p0, p1

    def log_ratio(self, rows: Floats) -> Floats:
        scores = np.empty(len(rows))
        for lost, group in by_mask(np.isnan(rows)):
            scores[group] = self.without(lost)[0][tuple(np.where(lost, 0, rows[group]).astype(int).T)]
        return scores

    def score(self, decisions: Table, state: State = None) -> tuple[Floats, State]:
        """Compiled code looks up the complete rows, and leaves the check of all others to Python."""
        rows = decisions.values.reshape(-1, self.sensors)
        if rows.dtype not in (np.uint8, np.int8, np.int16, np.int32, np.int64, np.float32):
            rows = rows.view(np.uint8) if rows.dtype == bool else rows.astype(float, copy=False)
        scores = _look_up(rows, np.array(self.levels), self.ratios.ravel())
        if scores.size and np.isnan(scores.min()):
            left = np.flatnonzero(np.isnan(scores))
            scores[left] = self.log_ratio(self.checked(decisions)[left])
        return scores, None


def table_of(model: SensorModel) -> PatternTable:
    """All patterns of a model of decisions."""
    return model if isinstance(model, PatternTable) else PatternTable(*model.tables())
