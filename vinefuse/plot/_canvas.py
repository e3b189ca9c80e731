"""The Axes or Figure to draw on, and how the user's own words are written there."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from .._core.optional import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

_pyplot = require("matplotlib.pyplot", "plot")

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


def draw_legend(ax: Axes, **style: Any) -> None:
    """A legend, if anything has a label. matplotlib would leave out one of ours that starts with an underscore."""
    words = {artist: str(artist.get_label()) for artist in ax.get_children() if artist in _labelled}
    for artist in words:
        artist.set_label("shown")
    handles, labels = ax.get_legend_handles_labels()
    for artist, label in words.items():
        artist.set_label(label)
    if handles:
        for handle, text in zip(handles, ax.legend(handles, labels, **style).get_texts(), strict=True):
            if handle in words:
                text.set_text(words[handle])
                verbatim(text)
