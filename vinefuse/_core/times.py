"""The times of rows, as integers: their sampling interval, their gaps, and durations as numbers of rows.

A *tick* is a nanosecond, and a *step* is the time from one row to the next.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays import Booleans, Integers
from .messages import warn
from .tuning import Tuning, tuned
from .values import Value

Duration: TypeAlias = timedelta | np.timedelta64

NAIVE = ""
"""In place of a time zone, for dates that have none."""
ELAPSED = "elapsed"
"""In place of a time zone, for durations from any start."""

FEWEST_STEPS = 30
"""The number of forward steps that show a sampling interval, even if the time stamps jitter or repeat."""

_STRAY_STEPS = 5  # backwards, which jitter can give even to a few rows
_MOST_BACKWARDS = 0.25  # of the steps; beyond that the rows are shuffled or reversed, and no clock was merely reset
_NO_TIME = np.iinfo(np.int64).min  # NaT as an integer
_UNITS = ("d", 86400e9), ("h", 3600e9), ("min", 60e9), ("s", 1e9), ("ms", 1e6), ("us", 1e3)  # with their ticks


class Times(NamedTuple):
    """The time of each row of a recording."""

    ticks: Integers
    """In nanoseconds, from the epoch in UTC or from any start. So daylight saving makes no step."""
    zone: str
    """The name of a time zone, or `NAIVE`, or `ELAPSED`."""

    @property
    def flaw(self) -> str | None:
        """Why these times cannot be used, or None if they can."""
        missing = self.ticks == _NO_TIME
        if missing.any():
            return f"row {missing.argmax()} has no time"
        steps = np.diff(self.ticks)
        backwards = (steps < 0).sum()
        if backwards > max(_MOST_BACKWARDS * np.count_nonzero(steps), _STRAY_STEPS):
            return f"its times run backwards in {backwards} of {len(steps)} steps"
        return None


@dataclass(frozen=True, eq=False)
class ClockTuning(Tuning, kind="ClockTuning"):
    """How a sampling interval and its gaps are told from the steps between rows."""

    long_gap: int = tuned(10, 2, 100)
    """A gap is longer than so many usual steps. A few dropped rows, or a weekend among days, are less."""
    burst_gaps: int = tuned(3, 1, 1000)
    burst_share: float = tuned(0.03, 0, 1)
    """From so many gaps and such a share of the steps on, gaps are the rhythm of a logger that sends bursts."""
    same_step: float = tuned(0.02, 0, 0.5)
    """A mean step within this share of the usual one differs by a few dropped rows only."""
    other_interval: float = tuned(1.25, 1.01, 100)
    """Two sampling intervals differ from this ratio on, which dropped rows seldom reach."""


@dataclass(frozen=True, eq=False)
class Clock(Value, kind="Clock"):
    """How rows follow each other, in nanoseconds."""

    interval: float
    """The sampling interval."""
    gap: int
    """A longer step starts a new recording."""
    tuning: ClockTuning = field(default_factory=ClockTuning)
    """By which the times of later readings are judged."""

    def __post_init__(self) -> None:
        if not 0 < self.interval <= self.gap:
            raise ValueError("a sampling interval must be positive, and shorter than a gap")

    @classmethod
    def of(cls, steps: Integers, tuning: ClockTuning | None = None) -> Clock | None:
        """Estimate it from the steps between rows. None if the time does not move on."""
        tuning = tuning or ClockTuning()
        forward = steps > 0
        if not forward.any():
            return None
        usual = float(np.median(steps[forward]))

        # The longest step that is still normal: the usual one, or the pause between a logger's bursts.
        longest = usual
        gaps = steps > tuning.long_gap * usual
        if gaps.sum() >= max(tuning.burst_gaps, tuning.burst_share * len(steps)):
            longest = float(np.quantile(steps[gaps], 0.5, method="lower"))
        gap = tuning.long_gap * longest

        # The interval is the mean step outside the gaps, so that it is right for stamps that repeat or jitter.
        mean = float(steps[np.abs(steps) <= gap].mean())
        if mean <= 0:
            return None
        regular = abs(mean / usual - 1) < tuning.same_step and (steps == usual).mean() > 0.5
        interval = usual if regular else float(f"{mean:.3g}")
        return cls(interval, int(gap), tuning)

    def agrees_with(self, other: Clock) -> bool:
        """Whether the two have about the same sampling interval."""
        limit = self.tuning.other_interval
        return 1 / limit < other.interval / self.interval < limit

    def gap_for(self, ticks: Integers, what: str) -> int:
        """The step that starts a new recording among these times. It warns if they have another interval."""
        own = Clock.of(np.diff(ticks), self.tuning) if show_interval(ticks) else None
        if own is None or self.agrees_with(own):
            return self.gap
        warn(
            f"{what} has a sampling interval of {spoken(own.interval)}, and the training rows have one of "
            f"{spoken(self.interval)}. Durations and false-alarm rates hold only for that, so resample the readings"
        )
        return max(self.gap, own.gap)


def show_interval(ticks: Integers) -> bool:
    """Whether these times move on often enough to show their sampling interval."""
    return len(ticks) > FEWEST_STEPS and bool(np.count_nonzero(ticks[1:] > ticks[:-1]) >= FEWEST_STEPS)


def comparable(zone: str | None, other: str | None) -> bool:
    """Whether ticks of these two zones lie on one axis. None stands for rows without times."""
    return zone == other or {zone, other}.isdisjoint({None, NAIVE, ELAPSED})


def restarts(ticks: Integers, gap: int, what: str, first_row: int = 0) -> Booleans:
    """For each step, whether a new recording starts after it. It warns of one that goes back."""
    steps = np.diff(ticks)
    back = steps < 0
    if back.any():
        warn(
            f"{what}: the times run backwards, by {spoken(-steps[back][0])} at row {first_row + back.argmax() + 1}. "
            "The rows are taken in the order given, and a long step back starts a new recording. If daylight saving "
            "has ended, give the times a zone"
        )
    return np.abs(steps) > gap


def in_rows(value: Any, what: str, clock: Clock | None, *, whole: bool = True) -> Any:
    """A duration as a number of rows. Anything else stays as it is, for the caller to check."""
    if not isinstance(value, timedelta | np.timedelta64):
        return value
    if clock is None:
        raise ValueError(
            f"{what} is a duration, which needs a sampling interval. A detector has one if it has learnt from ordered "
            "frames with a time index. Otherwise give a number of rows"
        )
    if isinstance(value, np.timedelta64) and (np.isnat(value) or np.datetime_data(value)[0] in ("Y", "M", "generic")):
        raise ValueError(f"{what} must be a duration of a fixed length, not {value!r}")
    seconds = value.total_seconds() if isinstance(value, timedelta) else value / np.timedelta64(1, "s")
    ticks = seconds * 1e9
    if ticks and ticks < clock.interval / 2:
        raise ValueError(f"{what} is {spoken(ticks)}, less than the sampling interval of {spoken(clock.interval)}")
    return round(ticks / clock.interval) if whole else round(float(ticks) / clock.interval, 6)


def duration(ticks: float) -> timedelta:
    return timedelta(microseconds=ticks / 1000)


def spoken(ticks: float) -> str:
    """A duration to three digits, in the largest unit that it reaches."""
    for unit, size in _UNITS:
        if abs(ticks) >= size:
            return f"{ticks / size:.3g} {unit}"
    return f"{ticks / 1e9:.3g} s"


def rows_spoken(rows: float, clock: Clock | None, digits: int = 6) -> str:
    """A number of rows, with its duration if there is a clock."""
    count = f"{rows:.{digits}g}"
    return f"{count} ({spoken(rows * clock.interval)})" if clock and rows < np.inf else count
