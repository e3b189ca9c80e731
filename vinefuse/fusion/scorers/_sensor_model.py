"""What every model of the sensors provides. It is the scorer for which all of the paper's theory holds."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from ..._core.summary import Summary
from ..._numerics.arrays import Floats, distinct_rows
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
