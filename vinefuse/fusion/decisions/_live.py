"""What the objects with state share: their base, and scores for rows that arrive one at a time."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from ..._core.records import Savable
from ..._core.summary import Printed
from ..._numerics.arrays import Floats
from ..scorers._scorer import Decisions, Scorer

_CACHED_ROWS = 2**13  # twice the patterns of the largest table


class Live(Savable, Printed):
    """Subclasses are dataclasses whose fields are their whole state. One stream feeds each, from one thread."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Live) or type(other) is not type(self):
            return False
        pairs = zip(self.__getstate__().values(), other.__getstate__().values(), strict=True)
        return all(
            np.array_equal(a, b, equal_nan=True) if type(a) is type(b) is np.ndarray else a == b for a, b in pairs
        )


class RowCache:
    """The complete rows that have lately been checked and scored, so that each costs one look-up when it comes again.

    It stays empty for a scorer with memory.
    """

    def __init__(self, scorer: Scorer) -> None:
        self._usable = scorer.memoryless
        self._known: dict[tuple[float, ...], float] = {}

    def recall(self, row: Any) -> float | None:
        """The score of a row without labels that has been seen before."""
        if type(row) is np.ndarray and row.dtype.kind in "biuf":
            row = row.tolist()
        try:
            return self._known.get(tuple(row)) if type(row) in (list, tuple) else None
        except TypeError:  # its entries are no numbers, which the full check will say
            return None

    def remember(self, rows: Decisions, scores: Floats) -> None:
        if not self._usable:
            return
        if len(self._known) >= _CACHED_ROWS:
            self._known.clear()
        kept = ~np.isnan(rows).any(axis=1)
        self._known.update(zip(map(tuple, rows[kept].tolist()), scores[kept].tolist(), strict=True))
