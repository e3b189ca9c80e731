"""Recordings with a label for each row."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Booleans, Floats, Integers
from .containers import as_numbers, computed, in_row_order
from .labels import is_pandas
from .recordings import gathered, is_list_of_tables
from .tables import Table
from .times import Clock, Timed


class LabelledRows(NamedTuple):
    """Enough rows of each hypothesis for a fit."""

    table: Table
    lengths: Integers
    events: Booleans
    whats: tuple[str, str]
    """What messages call the quiet rows, and the events."""
    clock: Clock | None = None


def read_hypotheses(h0: Any, h1: Any, ordered: bool) -> LabelledRows:
    """From the recordings of H0 and those of H1."""
    if h1 is None:
        raise ValueError(
            "Detector.fit needs readings of the event as h1. To learn from quiet ones alone, use NoveltyDetector.fit"
        )
    first = Timed.read(h0, "h0")
    quiet = first.recordings.table.enough_to_fit()
    second = Timed.read(h1, "h1", quiet.values.shape[1], quiet.names)
    changed = second.recordings.table.enough_to_fit()
    table = changed._replace(values=np.vstack([quiet.values, changed.values]))
    clock = (first.clock() or second.clock()) if ordered else None
    lengths = np.concatenate([(x.unbroken(clock) if ordered else x.recordings).lengths for x in (first, second)])
    return LabelledRows(table, lengths, np.arange(len(table.values)) >= len(quiet.values), ("h0", "h1"), clock)


def read_labelled(recordings: Any, labels: Any, ordered: bool = True) -> LabelledRows:
    """Whatever label is not 0 marks an event."""
    timed = Timed.read(recordings := gathered(recordings, "recordings"), "recordings")
    table, lengths, _ = timed.recordings
    if isinstance(labels, str | int) and not isinstance(labels, bool):
        table, values = _without_column(table, labels)
    else:
        values = labels_of_rows(labels, recordings, lengths)
    events = marked(values)
    if events.all() or not events.any():
        advice = (
            "Quiet rows are labelled 0" if events.any() else "To learn from quiet rows alone, use NoveltyDetector.fit"
        )
        raise ValueError(f"labels marks {'every' if events.any() else 'no'} row as an event. {advice}")
    whats = "the quiet part of recordings", "the event part of recordings"
    for own, what in zip((~events, events), whats, strict=True):
        Table(table.values[own], table.names, what).enough_to_fit()
    if not ordered:
        return LabelledRows(table, lengths, events, whats)
    return LabelledRows(table, timed.unbroken(clock := timed.clock()).lengths, events, whats, clock)


def marked(labels: Floats) -> Booleans:
    """The rows of events."""
    if np.isnan(labels).any():
        raise ValueError(f"labels has no value in row {np.isnan(labels).argmax()}. Give 0 for a quiet row, or drop it")
    return labels != 0


def _without_column(table: Table, key: str | int) -> tuple[Table, Floats]:
    names = table.names or tuple(map(str, range(table.values.shape[1])))
    if str(key) not in names or len(names) < 2:
        found = f"has the columns {list(names)}" if table.names else f"has {len(names)} columns without names"
        raise ValueError(
            f"labels names the column {key!r}, which must stand beside the sensors, but recordings {found}"
        )
    j = names.index(str(key))
    rest = Table(np.delete(table.values, j, axis=1), table.names and names[:j] + names[j + 1 :], table.what)
    return rest, table.values[:, j]


def labels_of_rows(labels: Any, recordings: Any, lengths: Integers) -> Floats:
    """A Series is matched with the index of its recording."""
    if isinstance(labels := computed(labels, "labels"), str):
        raise ValueError(f"labels must hold a value for each row, such as frame[{labels!r}], and not a name")
    if not hasattr(labels, "shape") and not hasattr(labels, "to_numpy") and np.iterable(labels):
        labels = list(labels)
    several = is_list_of_tables(recordings)
    if isinstance(labels, list) and labels and np.iterable(labels[0]) and not isinstance(labels[0], str):
        if len(labels) != len(lengths):
            raise ValueError(f"labels has {len(labels)} parts, but there are {len(lengths)} recordings")
        tables = recordings if several else [recordings if len(lengths) == 1 else None] * len(labels)
        parts = zip(labels, tables, lengths, strict=True)
        return np.concatenate([_column(own, table, rows, f"labels[{k}]") for k, (own, table, rows) in enumerate(parts)])
    if several and all(map(is_pandas, recordings)) and is_pandas(labels):  # as from the groups of one frame
        recordings = recordings[0].index.append([part.index for part in recordings[1:]]).to_series()
        if not recordings.index.is_unique:
            recordings = None
    return _column(labels, None if isinstance(recordings, list | tuple) else recordings, lengths.sum(), "labels")


def _column(labels: Any, table: Any, rows: int, what: str) -> Floats:
    values = as_numbers(in_row_order(labels, table, what, "the recording"), what).astype(float).ravel()
    if len(values) != rows:
        raise ValueError(f"{what} must have one value for each of the {rows} rows, but it has {len(values)}")
    return values
