"""CUSUMs that raise one alarm for each event, and find where it began and ended.

While all is quiet a level is Page's sum, and an event starts where that last left 0. After the alarm the sum is turned
round: it adds up the evidence that the event is over, which ends where that sum last was 0. Several detectors run side
by side, and an event lasts while any of them is in alarm.

On a rig that has drifted, quiet scores hover about 0, and so would stretch a strong event at both ends. Such an event
is therefore timed against a higher reference than 0, of up to one quiet spread.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ..._numerics.compiler.cache import compiled
from .._tuning import EventTuning
from ..scorers._score_series import ScoreSeries

_LEVEL, _SHARP_LEVEL, _ALARMED, _EVIDENCE, _ROWS = range(5)
_START, _SHARP_START, _PEAK = range(3)


class Bounds(NamedTuple):
    threshold: float
    recovery: float
    """The evidence that ends an event. At the threshold itself, chance would end one as often as it starts one."""
    spread: float
    """The standard deviation of the quiet scores."""
    sudden: float
    faded: float
    """As in `EventTuning`."""

    @classmethod
    def of(cls, threshold: float, quiet: ScoreSeries | None, tuning: EventTuning) -> Bounds:
        mean, spread = (0.0, 0.0) if quiet is None else (float(quiet.present.mean()), float(quiet.present.std()))
        least, most = (max(odds, -rows * mean) for odds, rows in (tuning.least_recovery, tuning.most_recovery))
        return cls(threshold, min(max(2 * threshold, least), most), spread, tuning.sudden, tuning.faded)


class Sums(NamedTuple):
    """The state, with a row for each detector. A mark is a row's number and its tick."""

    values: Floats
    marks: Integers

    @classmethod
    def at_rest(cls, detectors: int) -> Sums:
        return cls(np.zeros((detectors, 5)), np.zeros((detectors, 3, 2), np.int64))

    @property
    def alarmed(self) -> bool:
        return bool(self.values[:, _ALARMED].any())

    @property
    def start(self) -> Integers:
        """The mark of the row at which the present event began. It is known at its alarm."""
        return min(self.marks[self.values[:, _ALARMED] > 0, _START], key=lambda mark: mark[0])

    @property
    def end(self) -> Integers:
        """The mark of the last row that the present event is known to have reached."""
        return max(self.marks[self.values[:, _ROWS] > 0, _PEAK], key=lambda mark: mark[0])

    def level(self, bounds: Bounds) -> float:
        """Of the first detector."""
        level = float(self.values[0, _LEVEL])
        return bounds.threshold * (1 - level / bounds.recovery) if self.values[0, _ALARMED] else level

    def raisers(self, trained: list[bool]) -> tuple[int, ...]:
        """The detectors that have raised the present event, by their evidence.

        A trained one comes first if it was in alarm for half as long as any, since novelty answers to all events.
        """
        evidence, rows = self.values[:, _EVIDENCE], self.values[:, _ROWS]
        knows = trained & (2 * rows >= rows.max())
        return tuple(sorted(np.flatnonzero(rows).tolist(), key=lambda k: (not knows[k], -evidence[k])))

    def forget(self) -> None:
        """The event that has ended."""
        self.values[:, _EVIDENCE:] = 0


@compiled
def follow(scores: Floats, rows: Integers, bounds: Floats, values: Floats, marks: Integers, levels: Floats) -> int:
    """Advance `Sums` up to the row at which an event is raised or ends, and return it, or else the number of rows.

    `rows` has their marks, and `bounds` each detector's `Bounds`. `levels` gets the sums as shares of the
    threshold, which after an alarm fall from 1 to 0 as the event is found to be over.
    """
    for i in range(len(scores)):
        before, after = 0.0, 0.0
        for k in range(len(values)):
            own, score, renewed = values[k], scores[i, k], 0.0
            threshold, recovery, spread = bounds[k, 0], bounds[k, 1], bounds[k, 2]
            sudden, faded = bounds[k, 3], bounds[k, 4]
            before += own[_ALARMED]
            if own[_ALARMED]:
                score -= min(faded * own[_EVIDENCE] / own[_ROWS], spread)
                renewed, own[_LEVEL] = score - own[_LEVEL], max(own[_LEVEL] - score, 0.0)
                if own[_LEVEL] > recovery:
                    own[_LEVEL] = own[_SHARP_LEVEL] = own[_ALARMED] = 0.0
            else:
                for level, start, reference in ((_LEVEL, _START, 0.0), (_SHARP_LEVEL, _SHARP_START, spread)):
                    if own[level] == 0:
                        marks[k, start, 0], marks[k, start, 1] = rows[i, 0], rows[i, 1]
                    own[level] = max(own[level] + score - reference, 0.0)
                if own[_LEVEL] > threshold:
                    if own[_SHARP_LEVEL] > sudden * own[_LEVEL]:
                        marks[k, _START, 0], marks[k, _START, 1] = marks[k, _SHARP_START, 0], marks[k, _SHARP_START, 1]
                    renewed, own[_LEVEL], own[_ALARMED] = own[_LEVEL], 0.0, 1.0
                    marks[k, _PEAK, 0] = marks[k, _START, 0] - 1
            if renewed > 0:
                own[_EVIDENCE] += renewed
                own[_ROWS] += rows[i, 0] - marks[k, _PEAK, 0]
                marks[k, _PEAK, 0], marks[k, _PEAK, 1] = rows[i, 0], rows[i, 1]
            levels[i, k] = 1 - own[_LEVEL] / recovery if own[_ALARMED] else own[_LEVEL] / threshold
            after += own[_ALARMED]
        if (before > 0) != (after > 0):
            return i
    return len(scores)
