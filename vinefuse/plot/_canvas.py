"""The Axes or Figure to draw on, and how the user's own words are written there."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from .._core.optional import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

_pyplot = require("matplotlib.pyplot", "plot")
dates = require("matplotlib.dates", "plot")

_LEGEND_COLUMNS = 7  # of short entries, which fit above a wide plot

_labelled: WeakSet[Artist] = WeakSet()
"""The artists whose labels are the user's words. A later call may draw their legend again."""


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return ax or _pyplot.subplots(figsize=size, layout="constrained")[1]


def figure_or_new(figure: Figure | None, size: tuple[float, float]) -> Figure:
    return figure or _pyplot.figure(figsize=size, layout="constrained")


def verbatim(text: Text) -> None:
    """Show a text as it is written, and not as mathematics or TeX."""
    text.set_usetex(False)
    if "$" in text.get_text():
        text.set_parse_math(False)


def label_verbatim(artist: Artist, words: str) -> None:
    artist.set_label(words)
    _labelled.add(artist)


def wrapped(name: str, width: int) -> str:
    """A long name on several lines."""
    return name if len(name) <= width else fill(name, width)


def legend_above(ax: Axes, sources: Sequence[Axes] = ()) -> None:
    """Outside the axes, where it covers nothing."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    draw_legend(ax, sources, **place, ncols=_LEGEND_COLUMNS, frameon=False, fontsize="small")


def draw_legend(ax: Axes, sources: Sequence[Axes] = (), **style: Any) -> None:
    """A legend of what has a label, here or in all `sources`, where each of our own labels then stands once.

    matplotlib would leave out a label of the user's that starts with an underscore.
    """
    artists = (artist for source in sources or [ax] for artist in source.get_children())
    words = {artist: str(artist.get_label()) for artist in artists if artist in _labelled}
    for artist in words:
        artist.set_label("shown")
    pairs = [pair for source in sources or [ax] for pair in zip(*source.get_legend_handles_labels(), strict=True)]
    if sources:
        pairs = list({handle if handle in words else label: (handle, label) for handle, label in pairs}.values())
    handles, labels = [handle for handle, _ in pairs], [label for _, label in pairs]
    for artist, label in words.items():
        artist.set_label(label)
    if handles:
        for handle, text in zip(handles, ax.legend(handles, labels, **style).get_texts(), strict=True):
            if handle in words:
                text.set_text(words[handle])
                verbatim(text)
