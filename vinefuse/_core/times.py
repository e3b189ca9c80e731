"""The times of recordings: their sampling interval, their gaps, and durations as numbers of rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays import Booleans, Integers
from .containers import Names, leading_column
from .labels import is_series, is_xarray, row_labels, time_level
from .messages import warn
from .optional import require
from .recordings import Recordings, gathered, is_list_of_recordings, is_list_of_tables, read_recordings
from .values import Value

Duration: TypeAlias = timedelta | np.timedelta64

FEWEST_STEPS = 30
"""In which the time moves on. Fewer do not show the interval of stamps that jitter or repeat."""

_MOST_GAPS = 3, 0.03  # beyond so many and such a share of the steps, gaps are the rhythm of a logger that sends bursts
_STRAY_STEPS = 5  # backwards, which jitter can give even to a few rows
_LONG_GAP = 10  # steps; a few dropped rows or a weekend among days are less
_SAME_STEP = 0.02  # a mean step so near the usual one differs by a few dropped rows only
_OTHER_INTERVAL = 1.25  # a ratio that dropped rows seldom reach
_MOST_BACKWARDS = 0.25  # of the steps; beyond that the rows are shuffled or reversed, and no clock was merely reset
_NAIVE, _ELAPSED = "", "elapsed"  # in place of a time zone
_NO_TIME = np.iinfo(np.int64).min


class Times(NamedTuple):
    """The time of each row of a recording."""

    ticks: Integers
    """In nanoseconds, from the epoch in UTC or from any start. So daylight saving makes no step."""
    zone: str

    @classmethod
    def of(cls, index: Any) -> Times | None:
        if (index := time_level(index)) is None:
            return None
        try:
            index = _as_clock_times(index).as_unit("ns")
        except ValueError:  # beyond the years 1677 to 2262
            return None
        return cls(np.array(index.asi8), _ELAPSED if index.dtype.kind == "m" else _zone_name(index.tz))

    @classmethod
    def at(cls, time: Any) -> Times:
        """Of one row."""
        if not isinstance(time, datetime | timedelta | np.datetime64 | np.timedelta64):
            raise ValueError(f"time must be a datetime or a timedelta, not {time!r}")
        if (times := cls.of(require("pandas", "pandas").Index([time]))) is None:
            raise ValueError(f"time must lie within the years 1677 to 2262, not {time!r}")
        return times

    @property
    def flaw(self) -> str | None:
        """Why these times are of no use, if they are not."""
        if (missing := self.ticks == _NO_TIME).any():
            return f"row {missing.argmax()} has no time"
        steps = np.diff(self.ticks)
        if (steps < 0).sum() > max(_MOST_BACKWARDS * np.count_nonzero(steps), _STRAY_STEPS):
            return f"its times run backwards in {(steps < 0).sum()} of {len(steps)} steps"
        return None


def _as_clock_times(index: Any) -> Any:
    """As a DatetimeIndex or a TimedeltaIndex, whatever held them. Times in several zones are put into UTC."""
    if hasattr(index, "as_unit"):
        return index
    pandas = require("pandas", "pandas")
    if index.inferred_type == "period":
        return pandas.PeriodIndex(index).to_timestamp()
    values = pandas.Index(list(index))
    return values if hasattr(values, "as_unit") else pandas.to_datetime(values, utc=True)


def _zone_name(zone: tzinfo | None) -> str:
    if zone is None:
        return _NAIVE
    offset = zone.utcoffset(None)
    return getattr(zone, "key", None) or str(zone if offset is None else timezone(offset))


def stamp(tick: int, zone: str) -> Any:
    """A tick as pandas shows it."""
    pandas = require("pandas", "pandas")
    if zone in (_ELAPSED, _NAIVE):
        return pandas.Timedelta(tick) if zone else pandas.Timestamp(tick)
    try:
        return pandas.Timestamp(tick, tz="UTC").tz_convert(zone)
    except (KeyError, ValueError):  # a zone without a name
        return pandas.Timestamp(tick, tz="UTC")


def comparable(zone: str | None, other: str | None) -> bool:
    """Whether ticks of these two zones lie on one axis. None stands for rows without times."""
    return zone == other or not {zone, other} & {None, _NAIVE, _ELAPSED}


def duration(ticks: float) -> timedelta:
    return timedelta(microseconds=ticks / 1000)


def spoken(ticks: float) -> str:
    """A duration to three digits, in the unit that suits it."""
    units = ("d", 86400e9), ("h", 3600e9), ("min", 60e9), ("s", 1e9), ("ms", 1e6), ("us", 1e3)
    name, size = next((unit for unit in units if abs(ticks) >= unit[1]), ("s", 1e9))
    return f"{ticks / size:.3g} {name}"


@dataclass(frozen=True, eq=False)
class Clock(Value, kind="Clock"):
    """How rows follow each other, in nanoseconds."""

    interval: float
    gap: int
    """A longer step starts a new recording."""

    def __post_init__(self) -> None:
        if not 0 < self.interval <= self.gap:
            raise ValueError("a sampling interval must be positive, and shorter than a gap")

    @classmethod
    def of(cls, steps: Integers) -> Clock | None:
        """The interval is the mean step, so that it is right for stamps that repeat or jitter."""
        if not (steps > 0).any():
            return None
        usual = longest = float(np.median(steps[steps > 0]))
        if (gaps := steps > _LONG_GAP * usual).sum() >= max(_MOST_GAPS[0], _MOST_GAPS[1] * len(steps)):
            longest = float(np.quantile(steps[gaps], 0.5, method="lower"))
        if (mean := float(steps[np.abs(steps) <= _LONG_GAP * longest].mean())) <= 0:
            return None
        regular = abs(mean / usual - 1) < _SAME_STEP and (steps == usual).mean() > 0.5
        return cls(usual if regular else float(f"{mean:.3g}"), int(_LONG_GAP * longest))

    def agrees_with(self, other: Clock) -> bool:
        return 1 / _OTHER_INTERVAL < other.interval / self.interval < _OTHER_INTERVAL

    def gap_for(self, ticks: Integers, what: str) -> int:
        """The step that starts a new recording among these times. It warns if they have another interval."""
        if not show_interval(ticks) or (own := Clock.of(np.diff(ticks))) is None or self.agrees_with(own):
            return self.gap
        warn(
            f"{what} has a sampling interval of {spoken(own.interval)}, and the training rows have one of "
            f"{spoken(self.interval)}. Durations and false-alarm rates hold only for that, so resample the readings"
        )
        return max(self.gap, own.gap)


def show_interval(ticks: Integers) -> bool:
    return len(ticks) > FEWEST_STEPS and bool(np.count_nonzero(ticks[1:] > ticks[:-1]) >= FEWEST_STEPS)


def rows_spoken(rows: float, clock: Clock | None, digits: int = 6) -> str:
    """A number of rows, with its duration if there is a clock."""
    return f"{rows:.{digits}g}" + (f" ({spoken(rows * clock.interval)})" if clock and rows < np.inf else "")


def restarts(ticks: Integers, gap: int, what: str, first_row: int = 0) -> Booleans:
    """For each step, whether a new recording starts after it. It warns of one that goes back."""
    steps = np.diff(ticks)
    if (back := steps < 0).any():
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
    ticks = value.total_seconds() * 1e9 if isinstance(value, timedelta) else value / np.timedelta64(1, "s") * 1e9
    if ticks and ticks < clock.interval / 2:
        raise ValueError(f"{what} is {spoken(ticks)}, less than the sampling interval of {spoken(clock.interval)}")
    return round(ticks / clock.interval) if whole else round(float(ticks) / clock.interval, 6)


def times_of_each(data: Any, count: int = 1) -> list[Times | None]:
    """For each of so many gathered recordings, its times, if it has any."""
    if is_list_of_tables(data):
        return [times_of_each(part)[0] for part in data]
    if is_list_of_recordings(data):
        return [None] * count
    if (time := _time_of_row(data)) is not None:
        return [Times.at(time)]
    return [Times.of(index_of(data))]


def index_of(table: Any) -> Any:
    """The pandas index of a gathered table's rows, or None."""
    return getattr(table, "row_times", None) if isinstance(table, np.ndarray) else row_labels(leading_column(table))


def _time_of_row(data: Any) -> Any:
    """The time that one row has kept of the table that it was taken from, or None."""
    if is_xarray(data) and data.ndim == 1:
        labels = [x.to_numpy()[()] for x in data.coords.values() if not x.ndim]
    else:
        key = data.name if is_series(data) else data.Index if "Index" in getattr(data, "_fields", ()) else None
        labels = list(key) if isinstance(key, tuple) else [key]
    labels = [x.to_timestamp() if type(x).__name__ == "Period" else x for x in labels]
    found = [x for x in labels if isinstance(x, datetime | timedelta | np.datetime64 | np.timedelta64)]
    return found[0] if len(found) == 1 else None


class Timed(NamedTuple):
    """Recordings with their times."""

    recordings: Recordings
    times: Sequence[Times | None]
    whats: Sequence[str]
    """What messages call each recording."""

    @classmethod
    def read(cls, data: Any, what: str, width: int | None = None, names: Names = None) -> Timed:
        found = read_recordings(data := gathered(data, what, width), what, width, names)
        times = times_of_each(data, len(found.lengths))
        times = [
            own if own and len(own.ticks) == rows else None for own, rows in zip(times, found.lengths, strict=True)
        ]
        return cls(found, times, [f"{what}[{k}]" if found.several else what for k in range(len(times))])

    def clock(self) -> Clock | None:
        """Of all recordings together."""
        steps = [np.diff(times.ticks) for times in self.times if times and not times.flaw]
        return Clock.of(np.concatenate(steps)) if steps else None

    def unbroken(self, clock: Clock | None) -> Recordings:
        """The recordings, cut at their long gaps. Times that are of no use get a warning, and are ignored."""
        lengths = []
        for rows, times, what in zip(self.recordings.lengths, self.times, self.whats, strict=True):
            if times and (flaw := times.flaw):
                warn(f"{what}: {flaw}, so the times are ignored. Sort the rows, or say ordered=False")
            cuts = np.empty(0, int)
            if times and not flaw and clock:
                cuts = np.flatnonzero(restarts(times.ticks, clock.gap_for(times.ticks, what), what)) + 1
            lengths.append(np.diff(cuts, prepend=0, append=rows))
        return self.recordings._replace(lengths=np.concatenate([np.empty(0, int), *lengths]))
