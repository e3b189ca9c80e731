"""Intervals of probability that keep their digits, however narrow they are.

A *span* is a folded lower end, a folded upper end, and a width. The width has digits of its own, since the ends of a
narrow interval may round to one number. A point has the width 0. An array of spans has the shape (3, rows).
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from .arrays import Booleans, Floats
from .compiler.cache import inlined
from .folded import TINY, complement, fold, is_one, is_zero, unfold, width

Span: TypeAlias = tuple[float, float, float]

LOW, HIGH, SIZE = range(3)


def spans_between(low: Floats, high: Floats) -> Floats:
    return np.array([low, high, width(low, high)])


def as_spans(column: Floats) -> Floats:
    """From a column of spans, or of folded points."""
    return column if column.ndim == 2 else np.array([column, column, np.zeros(len(column))])


def are_whole(spans: Floats) -> Booleans:
    """Whether each is [0, 1], which says nothing about its variable."""
    return is_zero(spans[LOW]) & is_one(spans[HIGH])


def points_within(spans: Floats, position: Floats | float = 0.5) -> Floats:
    """The folded points at a relative position in each span."""
    low, high, size = spans
    return fold(unfold(low) + position * size, unfold(complement(high)) + (1 - position) * size)


@inlined
def probability(folded: float) -> float:
    """`unfold` for one number."""
    return 1.0 + folded if math.copysign(1.0, folded) < 0 else folded


@inlined
def folded_from(below: float, above: float) -> float:
    """Fold a probability, given with its complement, and keep it off 0 and 1."""
    if below <= above:
        return below if below > TINY else TINY
    return -above if above > TINY else -TINY


@inlined
def distance(low: float, high: float) -> float:
    """`width` for one pair of ends, which rounding may have put in the wrong order."""
    return high - low if low < 0 and high <= 0 else probability(high) - probability(low)


@inlined
def point_within(span: Span, position: float) -> float:
    low, high, size = span
    return folded_from(probability(low) + position * size, probability(-high) + (1 - position) * size)


@inlined
def extent(span: Span) -> float:
    """The width over the distance to the nearer of 0 and 1. While it is small, it is about the length in logits."""
    low, high, size = span
    below, above = probability(low), probability(-high)
    return size / (below if below < above else above) if size > 0 else 0.0
