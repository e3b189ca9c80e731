"""The two bounds of a sequential probability ratio test."""

from __future__ import annotations

import math
from typing import NamedTuple

from ._observed import FEWEST_ALARMS
from ._sources import ScoreSource
from ._walks import Passage, passage


class WaldDesign(NamedTuple):
    lower: float
    upper: float
    pf: float
    pd: float
    mean_rows: tuple[float, float]
    rows_needed: tuple[int, int] | None
    """The rows under H0 and H1 that it would take to check the rates, or None if there are enough."""


def design_wald(source: ScoreSource, pf: float, miss: float) -> WaldDesign:
    """Start from the bounds that Wald's inequalities make safe for a right model, whatever reports are lost.

    Dependent rows repeat their evidence, so a bound grows by the number of rows that are worth one. Held-out scores
    can then only move it further out, until they show its error rate two standard errors under its limit.
    """
    limits, recorded = (pf, miss), [source.recorded(hypothesis) for hypothesis in (0, 1)]
    reach = [
        -math.log(limit) * (scores.memory if scores else 1) for limit, scores in zip(limits, recorded, strict=True)
    ]
    atoms = [source.atoms(0, pf), source.atoms(1)]
    for part in atoms:
        part.require_evidence()

    def leave(hypothesis: int) -> Passage:
        if scores := recorded[hypothesis]:
            return scores.passage(-reach[1], reach[0])
        return passage(atoms[hypothesis], hypothesis, -reach[1], reach[0])

    def trials(hypothesis: int, result: Passage) -> float:
        """The independent runs that the scores are worth. Independent rows can be recombined freely."""
        scores = recorded[hypothesis]
        return source.rows(hypothesis) / (result.rows + scores.memory - 1 if scores else 1)

    results = [leave(0), leave(1)]
    for _ in range(100 if source.held_out else 0):
        results = [leave(0), leave(1)]
        errors = results[0].upward, results[1].downward
        aims = [limits[k] / (1 + min(2 / math.sqrt(limits[k] * trials(k, results[k])), 1)) for k in (0, 1)]
        if errors[0] <= aims[0] and errors[1] <= aims[1]:
            break
        for k in (0, 1):
            if errors[k] > aims[k]:
                reach[k] *= min(max(math.log(aims[k]) / math.log(min(errors[k], 0.9)), 1.02), 1.5)
    else:
        if source.held_out:
            raise ValueError(f"no bounds keep pf={pf:g} and pd={1 - miss:g}: the held-out scores drift the wrong way")
    shares = [FEWEST_ALARMS / (limits[k] * trials(k, results[k])) for k in (0, 1)]
    needed = None
    if source.held_out and max(shares) > 1:
        needed = math.ceil(shares[0] * source.rows(0)), math.ceil(shares[1] * source.rows(1))
    quiet, changed = results
    return WaldDesign(-reach[1], reach[0], quiet.upward, min(changed.upward, 1.0), (quiet.rows, changed.rows), needed)
