"""The Axes or Figure to draw on."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._core.optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_pyplot = require("matplotlib.pyplot", "plot")


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return ax or _pyplot.subplots(figsize=size, layout="constrained")[1]


def figure_or_new(figure: Figure | None, size: tuple[float, float]) -> Figure:
    return figure or _pyplot.figure(figsize=size, layout="constrained")
