"""Pictures of detectors and their tests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.containers import in_row_order
from .._core.settings import integer, numbers
from .._core.tables import Data
from .._numerics.arrays import Floats
from ..fusion._detector import Detector
from ..fusion._rule import FusionRule
from ..fusion._statistic import pipeline_of
from ..fusion.decisions._monitor import Monitor
from ..fusion.distributions.sums._roc import Roc
from ..fusion.scorers._sensor_model import table_of
from ._canvas import axes_or_new, draw_legend, label_verbatim, legend_above, verbatim

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def roc(
    curves: Roc | Mapping[str, Roc],
    ax: Axes | None = None,
    *,
    measured: Roc | Mapping[str, Roc] | None = None,
    log: bool = False,
    **style: Any,
) -> Axes:
    """Draw ROC curves: the detection rate against the false-alarm rate.

    Parameters
    ----------
    curves : Roc or dict
        One curve, or several under their labels.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    measured : Roc or dict, optional
        Curves from `Detector.evaluate`, under the same labels. Each is drawn solid, and the curve that predicts it
        dashed in the same colour.
    log : bool, default False
        Whether the false-alarm axis is logarithmic, from 1e-4.
    **style
        Keywords of matplotlib's ``plot``.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.

    Examples
    --------
    >>> from vinefuse import plot
    >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
    >>> plot.roc({"3 instants": rule.roc(3)}).get_legend().get_texts()[0].get_text()
    '3 instants (AUC 0.948)'
    """
    predicted, seen = _by_label(curves, "curves"), {} if measured is None else _by_label(measured, "measured")
    if len(predicted) == len(seen) == 1 and "" in seen:
        seen = dict(zip(predicted, seen.values(), strict=True))
    if not seen.keys() <= predicted.keys():
        raise ValueError(f"measured has the labels {list(seen)}, but curves has {list(predicted)}")
    ax = axes_or_new(ax, (5, 4.5))
    if not ax.lines:
        ax.plot(*[np.geomspace(1e-6, 1, 200)] * 2, color="0.75", linewidth=0.8)

    def draw(curve: Roc, *words: str) -> Any:
        line, title = ax.plot(*_points(curve, log), **style)[0], ", ".join(filter(None, words))
        label = style.get("label", title and f"{title} (AUC {curve.auc:.3f})")
        if label and label != "_nolegend_":  # matplotlib's own word for no entry
            label_verbatim(line, str(label))
        return line

    for label, curve in predicted.items():
        if label in seen:
            line = draw(seen[label], label, "measured")
            draw(curve, label, "predicted").set(color=line.get_color(), linestyle="--", linewidth=1)
        else:
            draw(curve, label)
    ax.set(xlabel="False-alarm rate $P_F$", ylabel="Detection rate $P_D$", ylim=(0, 1.02))
    ax.set(xscale="log" if log else "linear", xlim=(1e-4 if log else -0.02, 1))
    draw_legend(ax, loc="best" if log else "lower right", fontsize="small")
    return ax


def _by_label(curves: Roc | Mapping[str, Roc], what: str) -> dict[str, Roc]:
    labelled = {str(label): curve for label, curve in curves.items()} if isinstance(curves, Mapping) else {"": curves}
    if not all(isinstance(curve, Roc) for curve in labelled.values()):
        raise ValueError(f"{what} must be a Roc, as a detector's roc() and evaluate() give, or a dict of them")
    return labelled


def _points(curve: Roc, log: bool) -> tuple[Floats, Floats]:
    """The lines between operating points are straight on a linear axis only."""
    pf, pd, extra = curve.pf, curve.pd, np.geomspace(1e-6, 1, 400)[: -1 if log else 0]
    places = np.searchsorted(pf, extra)
    return np.insert(pf, places, extra), np.insert(pd, places, np.interp(extra, pf, pd))


def monitor(monitor: Monitor, decisions: Data, ax: Axes | None = None, *, events: ArrayLike | None = None) -> Axes:
    """Draw a monitor's level through a recording, with its threshold and its alarms.

    Above the threshold the axis is logarithmic, if the level rises far beyond it.

    Parameters
    ----------
    monitor : Monitor
        The result of a detector's ``monitor``.
    decisions : array_like, shape (n, sensors)
        What the sensors sent, in time order.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    events : array_like of bool, shape (n,), optional
        The rows in which H1 truly holds, which are shaded.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.

    Examples
    --------
    >>> from vinefuse import plot
    >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
    >>> plot.monitor(rule.monitor(run_length=100), [[0], [1], [1], [1], [0]]).get_xlabel()
    'Row'
    """
    levels, threshold = monitor.levels(decisions), monitor.threshold
    top = max(1.25 * threshold, levels[np.isfinite(levels)].max(initial=0))
    rows, shown, alarms = np.arange(len(levels)), levels.clip(0, top), levels > threshold
    marks = None if events is None else numbers(in_row_order(events, decisions, "events", "decisions"), "events")
    if marks is not None and (marks.shape != levels.shape or not np.isin(marks, (0, 1)).all()):
        raise ValueError(f"events must hold True or False for each of the {len(levels)} rows")
    ax = axes_or_new(ax, (8, 3))
    if marks is not None:
        for k, (start, stop) in enumerate(np.flatnonzero(np.diff(marks, prepend=0, append=0)).reshape(-1, 2)):
            ax.axvspan(start - 0.5, stop - 0.5, color="C1", alpha=0.2, linewidth=0, label="" if k else "event")
    ax.plot(rows, shown, color="C0", linewidth=0.8, label="level")
    ax.axhline(threshold, color="0.3", linestyle="--", linewidth=1, label="threshold")
    ax.plot(rows[alarms], shown[alarms], "v", color="C3", markersize=4, label="alarm")
    if top > 4 * threshold:
        ax.set_yscale("symlog", linthresh=threshold)
    ax.set(xlabel="Row", ylabel="Level", ylim=(0, 1.1 * top), xlim=(-0.5, max(len(levels), 1) - 0.5))
    legend_above(ax)
    return ax


def patterns(rule: FusionRule | Detector, ax: Axes | None = None, *, most: int = 32) -> Axes:
    """Draw the probabilities of the likeliest patterns under both hypotheses, by rising likelihood ratio.

    Parameters
    ----------
    rule : FusionRule or Detector
        A rule, or a detector that has one.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    most : int, default 32
        The most patterns to show.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.

    Examples
    --------
    >>> from vinefuse import plot
    >>> rule = vf.FusionRule([0.9, 0.1], [0.3, 0.7])
    >>> len(plot.patterns(rule).patches)
    4
    """
    rule = rule.rule if isinstance(rule, Detector) else rule
    p0, p1 = rule.p0.ravel(), rule.p1.ravel()
    shown = np.argsort(-(p0 + p1), kind="stable")[: integer(most, "most")]
    shown = shown[np.argsort(table_of(pipeline_of(rule).sensor_model()).ratios.ravel()[shown], kind="stable")]
    ax, x = axes_or_new(ax, (3.5 + 0.22 * len(shown), 4)), np.arange(len(shown))
    ax.bar(x - 0.2, p0[shown], 0.4, label="$H_0$")
    ax.bar(x + 0.2, p1[shown], 0.4, label="$H_1$")
    joiner = " " if max(rule.p0.shape) > 10 else ""
    digits = [joiner.join(map(str, pattern)) for pattern in zip(*np.unravel_index(shown, rule.p0.shape), strict=True)]
    ax.set_xticks(x, digits, rotation=90 * (len(shown) * rule.sensors > 30), family="monospace")
    sensors = f" of {', '.join(rule.names)}" if rule.names else ""
    ax.set(yscale="log", ylabel="Probability")
    verbatim(ax.set_xlabel(f"Decisions{sensors}"))
    draw_legend(ax)
    return ax
