"""A bounded memory of the patterns that have been scored."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from threading import Lock

import numpy as np

from ..._numerics.arrays import Floats, distinct_rows


class PatternCache:
    """Scores each distinct row once, and forgets the least recently used first. Safe in any thread."""

    def __init__(self, score: Callable[[Floats], Floats], capacity: int = 2**17) -> None:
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
