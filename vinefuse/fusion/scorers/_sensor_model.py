"""What every model of the sensors provides, and the simplest such model: a table of the patterns' probabilities."""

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
from ._scorer import Decisions, Scorer, State

TABULATED_CELLS = 2**12
"""Up to this many patterns, a fit computes the whole table at once. That takes a vine some seconds at most."""

_CACHED_PATTERNS = 2**17  # some 20 MB
_SUM_TOLERANCE = 1e-6  # lets a table pass that was written with seven digits, or kept in single precision
_SUM_ROUNDING = 1e-13  # a table whose sum is so near 1 is not scaled again, so that loading it changes no digit
_COMPILED_TYPES = (np.uint8, np.int8, np.int16, np.int32, np.int64, np.float32)  # are looked up without a copy


class Model(Scorer):
    """The scorer of a `Detector`, with what that detector reports about it."""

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
        """For each sensor, the marginal probability of each of its decisions."""
        raise NotImplementedError

    def explained(self, summary: Summary) -> Summary:
        """A detector's summary, which has a row for each sensor, with what the model can add to it."""
        return summary


class SensorModel(Model):
    """The distribution of what the sensors send at one instant, under H0 and under H1.

    Its score is the log-likelihood ratio of a single row, so that all of the paper's theory holds for it.
    """

    is_ratio = True
    memoryless = True

    @property
    def counts_patterns(self) -> bool:
        """Whether the model remembers its training rows, in place of a few parameters."""
        return False

    @property
    def highest(self) -> float:
        if not self.tabulated:
            return math.inf
        p0, p1 = self.tables()
        with np.errstate(divide="ignore"):
            return float(np.nanmax(log_quotient(np.log(p0), np.log(p1))))

    def tables(self) -> tuple[Floats, Floats]:
        """The probability of every pattern of decisions under H0 and under H1, with an axis for each sensor."""
        raise NotImplementedError

    def sample(self, hypothesis: int, n: int, rng: np.random.Generator) -> Decisions:
        """Independent rows under one hypothesis, shape (n, sensors)."""
        raise NotImplementedError

    def log_ratio(self, rows: Floats) -> Floats:
        """The log-likelihood ratio of checked rows of shape (rows, sensors), with missing values integrated out.

        It is NaN for a row that both hypotheses rule out.
        """
        raise NotImplementedError

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        if self.levels and self.costly:  # patterns of decisions recur, so each is integrated once
            return self._cache(rows), None
        return self.log_ratio(rows), None

    @cached_property
    def _cache(self) -> PatternCache:
        return PatternCache(self.log_ratio)


def log_quotient(log_p0: Floats, log_p1: Floats) -> Floats:
    """log(p1 / p0), which is NaN where both are 0."""
    with np.errstate(invalid="ignore"):
        return log_p1 - log_p0


class PatternCache:
    """Scores each distinct row of decisions once, and forgets the least recently used first. Safe in any thread."""

    def __init__(self, score: Callable[[Floats], Floats], capacity: int = _CACHED_PATTERNS) -> None:
        self._score = score
        self._capacity = capacity
        self._known: OrderedDict[bytes, float] = OrderedDict()
        self._lock = Lock()

    def __call__(self, decisions: Floats) -> Floats:
        patterns, pattern_of_row = distinct_rows(np.nan_to_num(decisions, nan=-1).astype(np.int16))
        keys = [pattern.tobytes() for pattern in patterns]
        with self._lock:
            scores = np.array([self._known.get(key, np.nan) for key in keys])

        # New patterns are scored outside the lock, so that other threads need not wait.
        new = np.isnan(scores)
        if new.any():
            scores[new] = self._score(np.where(patterns[new] < 0, np.nan, patterns[new]))

        with self._lock:
            for key, score in zip(keys, scores.tolist(), strict=True):
                self._known[key] = score
                self._known.move_to_end(key)
            while len(self._known) > self._capacity:
                self._known.popitem(last=False)
        return scores[pattern_of_row]


@dataclass(frozen=True, eq=False)
class PatternTable(SensorModel, kind="PatternTable"):
    """The probability of every pattern under H0 and under H1. Each table has an axis for each sensor."""

    p0: Floats
    p1: Floats

    def __post_init__(self) -> None:
        p0 = _read_table(self.p0, "p0")
        p1 = _read_table(self.p1, "p1")
        if p0.shape != p1.shape:
            raise ValueError(f"p0 and p1 must have one shape, not {p0.shape} and {p1.shape}")
        self._set(p0=p0, p1=p1)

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
        cells = rng.choice(table.size, n, p=table.ravel())
        return np.column_stack(np.unravel_index(cells, table.shape))

    @cached_property
    def ratios(self) -> Floats:
        """The log-likelihood ratio of every pattern, in the shape of the tables."""
        log_ratios, _, _ = self.without(np.zeros(self.sensors, bool))
        return log_ratios

    def without(self, missing: Booleans) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood ratios and both tables, with the `missing` sensors summed out to axes of length 1."""
        axes = tuple(np.flatnonzero(missing))
        p0 = self.p0.sum(axis=axes, keepdims=True)
        p1 = self.p1.sum(axis=axes, keepdims=True)
        with np.errstate(divide="ignore"):
            log_ratios = log_quotient(np.log(p0), np.log(p1))
        if missing.all():  # both sums are 1, and their rounding is no evidence
            log_ratios = log_ratios * 0.0
        return log_ratios, p0, p1

    def log_ratio(self, rows: Floats) -> Floats:
        scores = np.empty(len(rows))
        for missing, group in by_mask(np.isnan(rows)):
            log_ratios, _, _ = self.without(missing)
            indices = np.where(missing, 0, rows[group]).astype(int)
            scores[group] = log_ratios[tuple(indices.T)]
        return scores

    def score(self, decisions: Table, state: State = None) -> tuple[Floats, State]:
        """Compiled code looks up the complete rows, and leaves the check of all others to Python."""
        rows = decisions.values.reshape(-1, self.sensors)
        if rows.dtype == bool:
            rows = rows.view(np.uint8)
        elif rows.dtype not in _COMPILED_TYPES:
            rows = rows.astype(float, copy=False)
        scores = _look_up(rows, np.array(self.levels), self.ratios.ravel())
        if scores.size and np.isnan(scores.min()):
            unscored = np.flatnonzero(np.isnan(scores))
            scores[unscored] = self.log_ratio(self.checked(decisions)[unscored])
        return scores, None


def table_of(model: SensorModel) -> PatternTable:
    """Any model of decisions as a table of all its patterns."""
    return model if isinstance(model, PatternTable) else PatternTable(*model.tables())


def _read_table(values: ArrayLike, what: str) -> Floats:
    """A checked table of probabilities that sums to 1. `what` names the argument in an error."""
    table = numbers(values, what)
    if table.ndim == 0 or min(table.shape) < 2:
        raise ValueError(f"{what} needs an axis of length 2 or more for each sensor, but has shape {table.shape}")
    valid = (table >= 0) & (table <= 1 + _SUM_TOLERANCE)
    if not valid.all():
        index = np.argwhere(~valid)[0]
        raise ValueError(f"{what}{index.tolist()} = {table[tuple(index)]} is not a probability")
    total = table.sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise ValueError(f"{what} sums to {total:.8g}, not to 1")
    return frozen(table if abs(total - 1) < _SUM_ROUNDING else table / total)


@compiled
def _look_up(decisions: Decisions, levels: Integers, table: Floats) -> Floats:
    """Each row's entry in a flattened table of shape `levels`, or NaN if the row is not made of valid decisions."""
    scores = np.empty(len(decisions))
    for i in range(len(decisions)):
        index = 0
        valid = True
        for j in range(len(levels)):
            level = np.int64(decisions[i, j])
            valid &= (decisions[i, j] >= 0) & (decisions[i, j] < levels[j]) & (level == decisions[i, j])
            index = index * levels[j] + level
        scores[i] = table[index] if valid else np.nan
    return scores
