"""The picture of a monitored recording."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.containers import stamp
from .._core.labelled import read_event_rows
from .._core.recordings import Readings
from .._core.settings import integer
from .._numerics.arrays import Booleans, Floats
from ..fusion._combination import CombinedMonitor
from ..fusion.decisions._monitor import Monitor
from ..fusion.events._monitors import Survey, survey, watch_of
from ._canvas import dates, figure_or_new, label_verbatim, legend_above, verbatim, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EVENT, _HEALTH, _LABELLED = "C3", "C1", "C2"
_NAME_WIDTH = 22  # characters in a line of a sensor's name
_MOST_GAPS = 0.5  # of a time axis; with more of it in gaps, the rows are drawn end to end
_MOST_BREAKS = 100  # between recordings, which are marked by lines; more would grey the picture
_STRIP = 0.07  # of a panel's height


def events(
    monitor: Monitor | CombinedMonitor,
    readings: Readings,
    figure: Figure | None = None,
    *,
    labels: Any = None,
    most: int = 8,
) -> Figure:
    """Draw the sensors' traces above a monitor's level, with its events shaded and their sensors marked.

    Parameters
    ----------
    monitor : Monitor or CombinedMonitor
        The result of a ``monitor`` call.
    readings : array_like or frame of shape (n, sensors), or iterable of those
        As for `Monitor.events`. Recordings that overlap in time, or have long gaps, are drawn end to end by row.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default, a new one.
    labels : array_like of shape (n,), optional
        The true events, as for `Events.against`. They are drawn as bars above the level.
    most : int, default 8
        The most sensors to show. Those that events and findings name come first.

    Returns
    -------
    matplotlib.figure.Figure
        What was drawn on.

    Examples
    --------
    >>> from vinefuse import plot
    >>> monitor = vf.FusionRule([0.9, 0.1], [0.3, 0.7], names=["door"]).monitor(100)
    >>> [ax.get_ylabel() for ax in plot.events(monitor, [[0], [1], [1], [1], [0]]).axes]
    ['door', 'Level over\\nthreshold']
    """
    if not isinstance(monitor, Monitor | CombinedMonitor):
        raise ValueError(f"monitor must be the result of a monitor() call, not a {type(monitor).__name__}")
    watch = watch_of(monitor)
    found = survey(watch, readings)
    table, lengths, _ = found.timed.recordings
    if not len(table.values):
        raise ValueError("readings has no rows to draw")
    true = None if labels is None else read_event_rows(labels, lengths, found.timed.indexes)
    shown, axis = _most_named(found, watch.sensors)[: integer(most, "most")], _Axis(found)
    figure = figure_or_new(figure, (10, 1.9 + 0.85 * len(shown)))
    *panels, bottom = figure.subplots(len(shown) + 1, sharex=True, height_ratios=[1] * len(shown) + [1.5])
    for j, ax in zip(sorted(shown), panels, strict=True):
        _draw_sensor(ax, axis, found, j)
        name = wrapped(watch.names[j] if watch.names else str(j), _NAME_WIDTH)
        verbatim(ax.set_ylabel(name, rotation=0, ha="right", va="center", fontsize="small"))
    for k, levels in enumerate(found.levels.T):
        line = axis.plot(bottom, levels, color=f"C{(0, 4, 9, 5, 6, 8, 7)[k % 7]}")
        label_verbatim(line, wrapped(str(watch.titles[k]), 2 * _NAME_WIDTH) if watch.titles else "level")
    for entry in found.entries:
        for ax in (*panels, bottom):
            axis.shade(ax, entry.start[0], (entry.settled or entry.end)[0], color=_EVENT, alpha=0.12, label="event")
        if entry.settled:  # a bar, since it may last to the end and have other events within it
            rows = [entry.settled[0], max(entry.end[0], entry.settled[0])]
            bottom.plot(axis.x[rows], [1.12, 1.12], ":", color=_EVENT, linewidth=1.5, label="settled, not over")
    alarms = axis.x[[entry.alarm[0] for entry in found.entries]]
    bottom.plot(alarms, np.full(len(alarms), 1.12), "v", color=_EVENT, markersize=5, label="alarm")
    if true is not None:
        axis.plot(bottom, np.where(_widened(true), 1.28, np.nan), color=_LABELLED, linewidth=3, label="labelled")
    bottom.set(ylim=(0, 1.4), yticks=[0, 1])
    bottom.set_ylabel("Level over\nthreshold", rotation=0, ha="right", va="center", fontsize="small")
    axis.describe(bottom)
    legend_above(panels[0], [*panels, bottom])
    return figure


def _most_named(found: Survey, sensors: int) -> list[int]:
    counts = np.bincount([spell.sensor for spell in found.spells], minlength=sensors).astype(float)
    for entry in found.entries:
        counts[list(entry.sensors)] += 1 / np.arange(1, len(entry.sensors) + 1)
    return np.argsort(-counts, kind="stable").tolist()


def _draw_sensor(ax: Axes, axis: _Axis, found: Survey, sensor: int) -> None:
    values = found.timed.recordings.table.values[:, sensor]
    named = np.zeros(len(values), bool)
    for entry in (entry for entry in found.entries if sensor in entry.sensors):
        named[entry.start[0] : entry.end[0] + 1] = True
    axis.plot(ax, values, color="0.35")
    ax.margins(y=1.5 * _STRIP)
    if named.any():
        axis.plot(ax, np.where(_widened(named), values, np.nan), color=_EVENT, label="named sensor")
    for spell in (spell for spell in found.spells if spell.sensor == sensor):
        # A strip along the foot of the panel, which hides no reading however many findings there are.
        axis.shade(ax, spell.start[0], spell.end[0], ymax=_STRIP, color=_HEALTH, label="not healthy")
    ax.tick_params(labelsize="x-small")
    ax.yaxis.set_major_formatter("{x:g}")  # a common factor above the panel would lie under the legend


def _widened(marks: Booleans) -> Booleans:
    """With the row before each, so that a single row makes a line."""
    return marks | np.append(marks[1:], False)


class _Axis:
    """Where each row stands: at its time if the recordings follow each other closely, and else at its number."""

    def __init__(self, found: Survey) -> None:
        times, lengths = found.timed.times, found.timed.recordings.lengths
        self.x: Any = np.arange(lengths.sum())
        self._first, self._breaks = None, lengths.cumsum()[:-1]
        if known := [own for own in times if own] * all(times):
            steps, clock = np.diff(ticks := np.concatenate([own.ticks for own in known])), found.timed.clock()
            gaps = np.abs(steps) > clock.gap if clock else steps < 0
            self._breaks = np.union1d(self._breaks, np.flatnonzero(gaps) + 1)
            if not (steps[gaps] < 0).any() and steps[gaps].sum() <= _MOST_GAPS * steps.sum():
                self._first = stamp(int(ticks[0]), known[0].zone)
                self.x = ticks.astype("datetime64[ns]") if hasattr(self._first, "tz") else ticks / 1e9
        self._breaks = self._breaks[self._breaks < len(self.x)]

    def plot(self, ax: Axes, values: Floats, **style: Any) -> Any:
        """A line that is broken between recordings."""
        x, y = np.insert(self.x, self._breaks, self.x[self._breaks]), np.insert(values, self._breaks, np.nan)
        style.setdefault("linewidth", 0.7)
        line = ax.plot(x, y, **style)[0]
        # A reading between two missing ones would make no line, so it gets a dot.
        known = np.pad(~np.isnan(y), 1)
        lone = known[1:-1] & ~known[:-2] & ~known[2:]
        if lone.any():
            line.set(marker=".", markersize=2, markevery=lone)
        return line

    def shade(self, ax: Axes, first: int, last: int, **style: Any) -> Any:
        return ax.axvspan(self.x[first], self.x[last], linewidth=0.5, **style)

    def describe(self, ax: Axes) -> None:
        ax.margins(x=0)
        if self.x[0] < self.x[-1]:
            ax.set_xlim(self.x[0], self.x[-1])
        if self._first is None and len(self._breaks) <= _MOST_BREAKS:
            for panel in ax.figure.axes:
                panel.vlines(self._breaks, 0, 1, "0.8", linewidth=0.5, transform=panel.get_xaxis_transform(), zorder=0)
        if self._first is None or not hasattr(self._first, "tz"):
            ax.set_xlabel("Row" if self._first is None else "Time (s)")
            return
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=self._first.tz or "UTC"))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=self._first.tz or "UTC"))
        ax.set_xlabel(f"Time ({self._first.tz})" if self._first.tz else "Time")
