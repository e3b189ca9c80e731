"""Recordings with a label for each row."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Booleans, Floats, Integers
from .containers import as_numbers, computed, in_row_order
from .labels import is_pandas
from .recordings import gathered, is_list_of_tables, read_recordings
from .tables import Table


class LabelledRows(NamedTuple):
    """Enough rows of each hypothesis for a fit."""

    table: Table
    lengths: Integers
    events: Booleans
    whats: tuple[str, str]
    """What messages call the quiet rows, and the events."""


def read_hypotheses(h0: Any, h1: Any) -> LabelledRows:
    """From the recordings of H0 and those of H1."""
    if h1 is None:
        raise ValueError(
            "Detector.fit needs readings of the event as h1. To learn from quiet ones alone, use NoveltyDetector.fit"
        )
    quiet, first, _ = read_recordings(h0, "h0")
    changed, second, _ = read_recordings(h1, "h1", quiet.enough_to_fit().values.shape[1], quiet.names)
    table = changed._replace(values=np.vstack([quiet.values, changed.enough_to_fit().values]))
    return LabelledRows(table, np.append(first, second), np.arange(len(table.values)) >= first.sum(), ("h0", "h1"))


def read_labelled(recordings: Any, labels: Any) -> LabelledRows:
    """Whatever label is not 0 marks an event."""
    recordings = gathered(recordings, "recordings")
    table, lengths, _ = read_recordings(recordings, "recordings")
    if isinstance(labels, str | int) and not isinstance(labels, bool):
        table, values = _without_column(table, labels)
    else:
        values = _of_each_row(labels, recordings, lengths)
    if np.isnan(values).any():
        raise ValueError(f"labels has no value in row {np.isnan(values).argmax()}. Give 0 for a quiet row, or drop it")
    events = values != 0
    if events.all() or not events.any():
        advice = (
            "Quiet rows are labelled 0" if events.any() else "To learn from quiet rows alone, use NoveltyDetector.fit"
        )
        raise ValueError(f"labels marks {'every' if events.any() else 'no'} row as an event. {advice}")
    whats = "the quiet part of recordings", "the event part of recordings"
    for own, what in zip((~events, events), whats, strict=True):
        Table(table.values[own], table.names, what).enough_to_fit()
    return LabelledRows(table, lengths, events, whats)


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


def _of_each_row(labels: Any, recordings: Any, lengths: Integers) -> Floats:
    """A Series is matched with the index of its recording."""
    labels = computed(labels, "labels")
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
