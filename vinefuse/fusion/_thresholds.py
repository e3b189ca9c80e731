"""Thresholds from the tables of a rule."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._input import choice, fraction, whole
from .._numerics.arrays import Booleans, Floats
from . import _law
from ._atoms import Window, tie
from ._law import Boundary
from ._statistic import Statistic, by_mask
from ._test import FusionTest, Thresholds, chances

if TYPE_CHECKING:
    from ._rule import FusionRule

METHODS = ("exact", "gaussian")
MAX_WINDOW = 10**6


def read_goal(pf: float, window: int) -> tuple[float, int]:
    return fraction(pf, "pf"), whole(window, "window", 1, MAX_WINDOW)


def warn_if_silent(test: FusionTest) -> FusionTest:
    if test.pd == 0:
        remedy = {"exact": "randomize=True", "simulated": "randomize=True", "calibrated": "more calibration windows"}
        warnings.warn(
            f"this test never fires: even the strongest evidence has a false-alarm rate above {test.limit:g}. "
            f"Use a longer window, or {remedy.get(test.method, 'the exact method')}",
            stacklevel=4,
        )
    return test


@dataclass(frozen=True, eq=False)
class TableThresholds(Thresholds):
    rule: FusionRule
    law: str
    randomize: bool

    def __post_init__(self) -> None:
        if choice(self.law, "method", METHODS) == "gaussian" and self.randomize:
            raise ValueError("randomize=True needs method='exact'")

    @property
    def method(self) -> str:
        return self.law

    def test(self, statistic: Statistic, pf: float, window: int) -> FusionTest:
        limit, window = read_goal(pf, window)
        h0, h1 = self.rule._windows(window)
        edge = self._boundary(h0, limit, _law.THOROUGH)
        if self.law == "exact":
            pd = _law.detection_rate(h1, edge)
        else:
            mean, variance = _law.moments(h1)
            pd = float(special.ndtr((mean - edge.threshold) / math.sqrt(max(variance, 1e-300))))
        reached = limit if self.randomize else edge.pf
        test = FusionTest(window, limit, edge.threshold, reached, pd, 0.0, 0.0, edge.lower, edge.share, statistic, self)
        return warn_if_silent(test)

    def _boundary(self, h0: Window, limit: float, effort: _law.Effort) -> Boundary:
        if self.law == "gaussian":
            edge = _law.normal_boundary(h0, limit)
            return edge._replace(threshold=edge.threshold + tie(h0))
        edge = _law.boundary(h0, limit, effort)
        return edge if self.randomize else edge._replace(lower=edge.threshold, share=0.0)

    def chances(self, test: FusionTest, lost: Booleans, sums: Floats) -> Floats:
        kinds = tuple((mask.tobytes(), len(instants)) for mask, instants in by_mask(lost))
        return chances(self._boundary_with_losses(kinds, test.limit), sums)

    @cached_property
    def _boundary_with_losses(self) -> Callable[..., Boundary]:
        atoms = lru_cache(maxsize=1024)(lambda mask: self.rule._null_atoms(np.frombuffer(mask, bool)))

        @lru_cache(maxsize=4096)
        def boundary(kinds: tuple[tuple[bytes, int], ...], limit: float) -> Boundary:
            effort = _law.THOROUGH if len(kinds) == 1 else _law.QUICK  # mixed losses seldom come twice
            return self._boundary([(atoms(mask), count) for mask, count in kinds], limit, effort)

        return boundary
