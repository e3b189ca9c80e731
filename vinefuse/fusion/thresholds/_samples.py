"""Rates that are estimated from a sample of scores."""

from __future__ import annotations

import math

import numpy as np

from ..._numerics.arrays import Floats
from ._atoms import Atoms, enumerate_sums
from ._lattice import Lattice, find_tilt
from ._window_sums import QUICK, Boundary

BATCHES = 20

_TAIL_SCORES = 25


def convolution_error(atoms: Atoms, size: int, terms: int, edge: Boundary) -> float:
    """The standard error of the rate at which a sum of `terms` draws from a sample of this size fires.

    By the delta method, each score of the sample counts with the chance to fire that it leaves to the other draws.
    """
    if terms == 1:
        chances = edge.chances(atoms.values)
    else:
        others = [(atoms, terms - 1)]
        if (sums := enumerate_sums(others, QUICK.additions)) is not None:
            values, masses = sums.low, sums.masses
        else:
            aim = min(edge.threshold / terms, atoms.values[-1]) * (terms - 1)
            values, masses, _ = Lattice.of(others, find_tilt(others, lambda _, at: at.mean >= aim - 1e-6), 2**14)
        above = np.append(masses[::-1].cumsum()[::-1], 0).clip(0, 1)
        strict, lenient = (
            above[np.searchsorted(values, x - atoms.values, "right")] for x in (edge.threshold, edge.lower)
        )
        chances = strict + edge.share * (lenient - strict)
    return terms * math.sqrt(atoms.masses @ (chances - atoms.masses @ chances) ** 2 / size)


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
