"""Rates that are estimated from a sample of scores."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._numerics.arrays import Floats
from ._atoms import Atoms, Window

BATCHES = 20

_TAIL_SCORES = 25


def jackknife(rate: Callable[[Window], float], scores: Floats, window: int) -> float:
    """The standard error of a rate that is computed from a pool of scores."""
    if window == 1:
        p = rate([(Atoms.of(scores), 1)])
        return math.sqrt(max(p * (1 - p), 1 / len(scores)) / len(scores))
    batch = np.arange(len(scores)) % BATCHES
    rates = [rate([(Atoms.of(scores[batch != k]), window)]) for k in range(BATCHES)]
    return float(np.std(rates) * math.sqrt(BATCHES - 1))


def with_tail(scores: Floats, smallest: float, ceiling: float = math.inf, worth: float | None = None) -> Atoms:
    """The sample with its highest scores replaced by an exponential tail that reaches down to the rate `smallest`.

    `worth` is the number of independent scores that the sample is worth, and `ceiling` the highest possible score.
    """
    ordered = np.sort(scores)
    count = math.ceil(len(scores) * min(_TAIL_SCORES / (worth or len(scores)), 0.25))
    if len(scores) <= count:
        return Atoms.of(scores)
    start, share = ordered[-1 - count], count / len(scores)
    scale, steps = (ordered[-count:] - start).mean(), np.arange(0, max(math.log(share / smallest), 1) + 0.05, 0.05)
    tail = np.minimum(start + scale * (steps + 0.025), max(ceiling, start))
    masses = -np.diff(share * np.exp(-steps), append=0)
    return Atoms.of(np.append(ordered[:-count], tail), np.append(np.full(len(scores) - count, 1 / len(scores)), masses))
