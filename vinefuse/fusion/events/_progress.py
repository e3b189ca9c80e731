"""All that a monitor keeps of the rows that it has watched. A live monitor saves it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core.values import Value
from ..._numerics.arrays import Floats, Integers
from ..scorers._scorer import State
from ._alarms import Sums
from ._changes import Peak
from ._health import Health, Spell

Mark: TypeAlias = tuple[int, int]
"""A row's number and its tick."""


def mark(row: Integers) -> Mark:
    return int(row[0]), int(row[1])


class Entry(NamedTuple):
    """An event, with its sensors and its detectors by number."""

    start: Mark
    alarm: Mark
    end: Mark
    sensors: tuple[int, ...]
    detectors: tuple[int, ...]
    ongoing: bool
    settled: Mark | None
    changes: tuple[float | None, ...]
    """One for each of the `sensors`, or None where it is not known."""


class Raised(NamedTuple):
    """The event that holds the alarm."""

    start: Mark
    alarm: Mark
    first: int
    readings: Floats
    """From the row `first` on, as far around the alarm as its sensors are named from."""
    detector: int
    """The one that fitted best at the alarm."""
    peak: Peak | None
    """None in a file that was saved before peaks were kept."""

    def extended(self, readings: Floats, around: int) -> Raised:
        """With as many of the next readings as lie within `around` rows of the alarm."""
        wanted = self.alarm[0] + around + 1 - self.first - len(self.readings)
        return self._replace(readings=np.concatenate([self.readings, readings[:wanted]])) if wanted else self


@dataclass(frozen=True, eq=False)
class SettledEvent(Value, kind="SettledEvent"):
    """An event that goes on, but no longer holds the alarm. `_settling.py` explains it."""

    entry: Entry
    """As it stood when it settled, but for its end."""
    bands: Floats
    """Shape (3, sensors): the lowest and the highest reading that belong to it, and the margin by which a reading may
    pass those. NaN for the sensors that it has not moved."""
    states: tuple[State, State]
    """Those of its first detector, which goes on scoring its sensors."""
    signal: int
    """Which of that detector's signals shows it best."""
    reference: float
    """A signal under this value is evidence that it is over."""
    recovery: float
    """The sum of such evidence that ends it."""
    evidence: float
    """That sum so far."""
    baselines: Floats
    """Those of the charts before it, to which they go back when it ends."""

    @property
    def is_faint(self) -> bool:
        """Whether it has set no sensor aside."""
        return bool(np.isnan(self.bands).all())


@dataclass(frozen=True, eq=False)
class Progress(Value, kind="Progress"):
    """The state of a `Watch` after some rows."""

    rows: int
    place: int
    """The rows since the last long gap."""
    zone: str | None
    """None if the rows have no times."""
    ticks: Integers
    """The times of the latest rows, from which their sampling interval is estimated."""
    gap: int | None
    """The step that starts a new recording, once there have been enough times to show it."""
    recent: Floats
    """The latest readings, without those that settled events have set aside."""
    states: tuple[tuple[State, State], ...]
    """Of each detector's scorer, and of its weights for missing reports."""
    sums: Sums
    health: Health
    raised: Raised | None
    events: tuple[Entry, ...]
    spells: tuple[Spell, ...]
    """The findings of health that have ended. The `events` have ended too."""
    charts: Floats
    settled: tuple[SettledEvent, ...]
    latest: Mark
    """That of the latest row."""
    level: float | None
    """The first detector's statistic in the latest row, as a share of its threshold. None in older files."""
