"""Tiny jobs that compile what a first `Detector.fit` is likely to be followed by, while that compiles its vines."""

from __future__ import annotations

import numpy as np

from ..pair import PairCopula
from ..vine import Structure, Vine
from ._detector import Detector
from ._rule import FusionRule


def rehearse() -> None:
    pair, rng = PairCopula("gumbel", [2.0]), np.random.default_rng(0)
    vine = Vine(Structure.dvine(range(3)), {(0, 1): pair, (1, 2): pair, (0, 2): pair})
    vine.cell_probabilities([0.5] * 3)
    FusionRule([0.6, 0.3, 0.1], [0.2, 0.3, 0.5]).monitor(100).alarms([[0], [2]])
    Detector.fit(rng.normal(size=(60, 3)), rng.normal(size=(60, 3)), model="auto")
    vine.sample(100, rng)


if __name__ == "__main__":
    rehearse()
