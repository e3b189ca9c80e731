"""CUSUMs that raise one alarm for each event, and find where it began and ended.

While all is quiet a level is Page's sum, and an event starts where that last left 0. After the alarm the sum is turned
round: it adds up the evidence that the event is over, which ends where that sum last was 0. Several detectors run side
by side, and an event lasts while any of them is in alarm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays import Floats, Integers
from ..._numerics.compiler.cache import compiled
from ..scores._series import ScoreSeries

_LEVEL, _ALARMED, _EVIDENCE, _ROWS = range(4)
_START, _PEAK = range(2)

_QUIET_ROWS, _LEAST_RECOVERY = 50, 100.0
"""A threshold that drift has made high would take as long to come down from. So the recovery is at most what so many
quiet rows give, though no less than the log-odds that even slow sensors seldom reach by chance."""


def recovery(threshold: float, quiet: ScoreSeries | None) -> float:
    """The evidence that ends an event. At the threshold itself, chance would end one as often as it starts one."""
    fall = 0.0 if quiet is None else -float(quiet.present.mean())
    return min(2 * threshold, max(_QUIET_ROWS * fall, _LEAST_RECOVERY))


class Sums(NamedTuple):
    """The state, with a row for each detector. A mark is a row's number and its tick."""

    values: Floats
    marks: Integers

    @classmethod
    def at_rest(cls, detectors: int) -> Sums:
        return cls(np.zeros((detectors, 4)), np.zeros((detectors, 2, 2), np.int64))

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

    def level(self, threshold: float, recovery: float) -> float:
        """Of the first detector."""
        level = float(self.values[0, _LEVEL])
        return threshold * (1 - level / recovery) if self.values[0, _ALARMED] else level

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

    `rows` has their marks, and `bounds` each detector's threshold and recovery. `levels` gets the sums as shares of the
    threshold, which after an alarm fall from 1 to 0 as the event is found to be over.
    """
    for i in range(len(scores)):
        before, after = 0.0, 0.0
        for k in range(len(values)):
            own, score, renewed = values[k], scores[i, k], -1.0
            before += own[_ALARMED]
            if own[_ALARMED]:
                renewed, own[_LEVEL] = score - own[_LEVEL], max(own[_LEVEL] - score, 0.0)
                if own[_LEVEL] > bounds[k, 1]:
                    own[_LEVEL] = own[_ALARMED] = 0.0
            else:
                if own[_LEVEL] == 0:
                    marks[k, _START, 0], marks[k, _START, 1] = rows[i, 0], rows[i, 1]
                own[_LEVEL] = max(own[_LEVEL] + score, 0.0)
                if own[_LEVEL] > bounds[k, 0]:
                    renewed, own[_LEVEL], own[_ALARMED] = own[_LEVEL], 0.0, 1.0
                    marks[k, _PEAK, 0] = marks[k, _START, 0] - 1
            if renewed > 0:
                own[_EVIDENCE] += renewed
                own[_ROWS] += rows[i, 0] - marks[k, _PEAK, 0]
                marks[k, _PEAK, 0], marks[k, _PEAK, 1] = rows[i, 0], rows[i, 1]
            levels[i, k] = 1 - own[_LEVEL] / bounds[k, 1] if own[_ALARMED] else own[_LEVEL] / bounds[k, 0]
            after += own[_ALARMED]
        if (before > 0) != (after > 0):
            return i
    return len(scores)
