"""Rewrites a record of format version 2 as one of version 3."""

from __future__ import annotations

from typing import Any

from .._core.records import Record


def upgraded(entry: Any) -> Any:
    """Version 2 kept no recordings in their order, so what is loaded treats lost reports as it did then."""
    if not isinstance(entry, dict) or "kind" not in entry:
        return entry
    record = {key: upgraded(value) for key, value in entry.items()}
    match record["kind"]:
        case "HeldOut":
            quiet = {"kind": "Excerpt", "rows": record["quiet_rows"], "complete": None, "lengths": None, "copies": None}
            record["excerpts"] = [record["quiet_rows"] and quiet, None]
        case "Monitor":
            record["design"] = _monitor(record)
        case "SequentialTest":
            *bounds_and_rates, needed = record["design"]
            note = "The rates are extrapolated. To check them needs about {} rows under H0 and {} under H1."
            record["design"] = [*bounds_and_rates, None, bool(needed), [note.format(*needed)] if needed else []]
    return record


def _monitor(record: Record) -> list[Any]:
    """It had no interval for its run length, so that is unbounded unless the run length is exact."""
    threshold, run_length, delay, needed = record["design"]
    interval = [run_length, run_length] if record["method"] == "exact" else [1.0, "inf"]
    notes = [f"The run length is extrapolated. To check it needs about {needed} rows under H0."] if needed else []
    return [threshold, run_length, interval, delay, None, None, bool(needed), notes]
