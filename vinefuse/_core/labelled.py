"""Training rows for a detector, each labelled as quiet (H0) or as part of an event (H1)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._numerics.arrays import Booleans, Floats, Integers
from .containers import RowIndexes, unwrap_row_values
from .recordings import read_timed_recordings
from .tables import Table
from .times import Clock


class LabelledRows(NamedTuple):
    """Enough rows of each hypothesis for a fit."""

    table: Table
    lengths: Integers
    """The number of rows in each stretch without a long gap."""
    events: Booleans
    """For each row, whether it belongs to an event."""
    whats: tuple[str, str]
    """What messages call the quiet rows, and the events."""
    clock: Clock | None = None


def read_hypotheses(h0: Any, h1: Any, ordered: bool) -> LabelledRows:
    """From the recordings of H0 and those of H1. If they are `ordered`, they are cut at long gaps in their times."""
    if h1 is None:
        raise ValueError(
            "Detector.fit needs readings of the event as h1. To learn from quiet ones alone, use NoveltyDetector.fit"
        )
    null = read_timed_recordings(h0, "h0")
    quiet = null.recordings.table.enough_to_fit()
    alternative = read_timed_recordings(h1, "h1", quiet.values.shape[1], quiet.names)
    changed = alternative.recordings.table.enough_to_fit()

    if ordered:
        clock = null.clock() or alternative.clock()
        lengths = [null.unbroken(clock).lengths, alternative.unbroken(clock).lengths]
    else:
        clock = None
        lengths = [null.recordings.lengths, alternative.recordings.lengths]
    table = changed._replace(values=np.vstack([quiet.values, changed.values]))
    events = np.arange(len(table.values)) >= len(quiet.values)
    return LabelledRows(table, np.concatenate(lengths), events, ("h0", "h1"), clock)


def read_labelled(recordings: Any, labels: Any, ordered: bool = True) -> LabelledRows:
    """From recordings and a label for each row, or the name of the column that holds those. Any but 0 is an event."""
    timed = read_timed_recordings(recordings, "recordings")
    table, lengths, _ = timed.recordings
    if isinstance(labels, str | int) and not isinstance(labels, bool):
        table, column = _split_off_column(table, labels)
        events = _event_rows(column)
    else:
        events = read_event_rows(labels, lengths, timed.indexes)

    if not events.any():
        raise ValueError("labels marks no row as an event. To learn from quiet rows alone, use NoveltyDetector.fit")
    if events.all():
        raise ValueError("labels marks every row as an event. Quiet rows are labelled 0")
    whats = "the quiet part of recordings", "the event part of recordings"
    for rows, what in zip((~events, events), whats, strict=True):
        Table(table.values[rows], table.names, what).enough_to_fit()

    if not ordered:
        return LabelledRows(table, lengths, events, whats)
    clock = timed.clock()
    return LabelledRows(table, timed.unbroken(clock).lengths, events, whats, clock)


def read_event_rows(labels: Any, lengths: Integers, indexes: RowIndexes) -> Booleans:
    """For each row of some recordings, whether the user's labels mark it as part of an event."""
    return _event_rows(unwrap_row_values(labels, "labels", lengths, indexes))


def _event_rows(labels: Floats) -> Booleans:
    missing = np.isnan(labels)
    if missing.any():
        raise ValueError(f"labels has no value in row {missing.argmax()}. Give 0 for a quiet row, or drop it")
    return labels != 0


def _split_off_column(table: Table, key: str | int) -> tuple[Table, Floats]:
    """The table without the column of labels, and that column."""
    names = table.names or tuple(map(str, range(table.values.shape[1])))
    if str(key) not in names or len(names) < 2:
        found = f"has the columns {list(names)}" if table.names else f"has {len(names)} columns without names"
        raise ValueError(
            f"labels names the column {key!r}, which must stand beside the sensors, but recordings {found}"
        )
    j = names.index(str(key))
    sensor_names = names[:j] + names[j + 1 :] if table.names else None
    sensors = Table(np.delete(table.values, j, axis=1), sensor_names, table.what)
    return sensors, table.values[:, j]
