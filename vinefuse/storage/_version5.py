"""Rewrites a record of format version 5 as one of version 6, which has control charts and events that settle.

The values below must never follow a later default.
"""

from __future__ import annotations

from typing import Any

from .._core.records import Record

_CHART: Record = {
    "kind": "ChartTuning",
    "spans": [1, 4, 16, 64],
    "baseline_span": 128,
    "baseline_clip": 3.0,
    "score_handicap": 1.3,
    "least_rise": 1.5,
    "reference_share": 0.42,
    "least_reference": 0.25,
    "most_reference": 1.3,
    "recovery_rows": 11.0,
    "peak_span": 8.0,
    "settle": 200,
    "growing_rows": 64,
    "settled_rows": 128,
    "naming_rounds": 3,
    "few_sensors": 2,
    "steady_range": 8.0,
    "faint": 3.0,
    "band_reach": 2.0,
    "band_steps": 3.0,
    "band_share": 0.75,
    "settled_recovery": 3.0,
    "return_odds": 10.0,
}


def upgraded(entry: Any) -> Any:
    """The entry with the new fields in every record that it holds."""
    if isinstance(entry, list):
        return [upgraded(item) for item in entry]
    if not isinstance(entry, dict) or "kind" not in entry:
        return entry
    record = {key: upgraded(value) for key, value in entry.items()}
    match record["kind"]:
        case "DesignTuning":
            return record | {"chart": _CHART}
        case "LevelsTuning":  # every reading moved the slow mean of a drifting sensor
            return record | {"pulse": "inf"}
        case "Progress":
            return record | _of_progress(record)
    return record


def _of_progress(record: Record) -> Record:
    """Its monitors are CUSUMs, whose charts stay at rest. No event has settled, or has kept its peak."""
    detectors = len(record["states"])
    return {
        "events": [[*event, None, [None] * len(event[3])] for event in record["events"]],
        "raised": record["raised"] and [*record["raised"], 0, None],
        "charts": {"type": "float64", "shape": [detectors, 2, 6], "values": [0.0] * (12 * detectors)},
        "settled": [],
        "latest": [max(record["rows"] - 1, 0), 0],
        "level": None,
    }
