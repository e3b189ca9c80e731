"""The threshold of a CUSUM for a mean number of rows between false alarms."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ._atoms import Atoms
from ._observed import FEWEST_ALARMS
from ._paths import RecordedScores
from ._sources import ScoreSource
from ._walks import run_lengths

_FEWEST_ALARMS = 10
_CAUTION = 1.25  # a slope from so few alarms is uncertain, and too many false alarms are the worse error
_BLUR = 4  # lattice points by which the sharing of scores can move a short sum


class CusumDesign(NamedTuple):
    threshold: float
    run_length: float
    delay: float
    rows_needed: int | None
    """The H0 rows that it would take to check the run length, or None if there are enough."""


def design_cusum(source: ScoreSource, run_length: float) -> CusumDesign:
    quiet, changed = source.recorded(0), source.recorded(1)
    if quiet:
        threshold, reached = _from_recordings(quiet, run_length)
    else:
        threshold, reached = _from_lattice(source.atoms(0, 1 / run_length), run_length)
    if source.held_out:  # however rare high scores are among so many rows, they can show no more than that
        reached = min(reached, max(source.rows(0), run_length))
    delay = changed.delay(threshold) if changed else float(run_lengths(source.atoms(1), 1, threshold)[1][-1])
    needed = math.ceil((_FEWEST_ALARMS if quiet else FEWEST_ALARMS) * run_length)
    return CusumDesign(threshold, reached, delay, needed if source.held_out and needed > source.rows(0) else None)


def _from_lattice(atoms: Atoms, run_length: float) -> tuple[float, float]:
    """The lowest threshold that reaches the run length, moved off any sum at which the run length jumps."""
    atoms.require_evidence()
    highest = 1.05 * math.log(run_length) + 0.1  # enough for a right model, by Lorden's bound
    spread = math.sqrt(atoms.masses @ atoms.values**2)
    highest = min(highest, 1.5 * spread * (math.sqrt(run_length) + 2)) or highest  # and for a faint signal
    for _ in range(60):
        thresholds, lengths = run_lengths(atoms, 0, highest)
        first = int(np.argmax(lengths >= run_length))
        if lengths[-1] >= run_length and first < 0.98 * len(lengths):
            break
        highest *= 2
    else:
        raise ValueError(f"no threshold reaches run_length={run_length:g}: under H0 the scores rise on average")
    places = np.arange(first, first + 15 * _BLUR)
    jumps = lengths[places + _BLUR] / lengths[np.maximum(places - _BLUR, 0)]
    chosen = places[np.argmax(jumps <= 1.01 * jumps.min())]
    return float(thresholds[chosen]), float(lengths[chosen])


def _from_recordings(quiet: RecordedScores, run_length: float) -> tuple[float, float]:
    """Count the alarms. Where they would be too few, follow the line along which their logarithm falls."""
    rows = len(quiet.scores)

    def threshold_for(alarms: float) -> float:
        low, high = 0.0, float(np.maximum(quiet.scores, 0).sum()) * 2 + 1e-6
        while high - low > 1e-6 * high + 1e-9:
            middle = (low + high) / 2
            low, high = (middle, high) if quiet.alarms(middle) > alarms else (low, middle)
        return high * (1 + 1e-4)  # clear of the sum at which the count falls

    allowed = rows / run_length
    if allowed >= _FEWEST_ALARMS:
        threshold = threshold_for(allowed)
        return threshold, rows / max(quiet.alarms(threshold), 1)
    near, far = threshold_for(4 * _FEWEST_ALARMS), threshold_for(_FEWEST_ALARMS)
    # A right model on independent rows has the slope 1, and a Brownian motion that of its variance and drift.
    drift = quiet.scores.mean()
    brownian = quiet.scores.var() * quiet.memory / (-2 * drift) if drift < 0 else 0.0
    slope = _CAUTION * max((far - near) / math.log(4), 1.0, brownian)
    return max(far + slope * math.log(_FEWEST_ALARMS / allowed), threshold_for(allowed)), run_length
