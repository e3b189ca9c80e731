"""Folds for cross-fitting, in which each row is scored by a model that has not seen it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ._base import SensorModel


class CrossFitted(NamedTuple):
    """What a learner returns if it has scored its own training rows out of fold."""

    model: SensorModel
    scores: Sequence[Floats]
    """For each hypothesis, the log-likelihood ratio of each training row."""


def assign_folds(rows: int, count: int, blocks: int | None) -> Integers:
    """Deal the rows out in turn, or in so many `blocks` of consecutive rows for each fold.

    Neighbours in time resemble each other, so a row is new to a model only if its neighbours are too.
    """
    parts = rows if blocks is None else min(count * blocks, rows)
    return np.arange(rows) * parts // rows % count
