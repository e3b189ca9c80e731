"""Pictures. Each function draws on the Axes or Figure that it is given, or on a new one, and returns it."""

from __future__ import annotations

from ._copulas import contour, contours, pairs, trees
from ._detection import monitor, patterns, roc
from ._events import events

__all__ = ["contour", "contours", "events", "monitor", "pairs", "patterns", "roc", "trees"]
