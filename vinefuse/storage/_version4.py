"""Rewrites a record of format version 3 or 4 as one of version 5.

Those versions left their tuning values to constants in the code. The values below are the ones that they ran with, and
must never follow a later default.
"""

from __future__ import annotations

from typing import Any

from .._core.records import Record

_OF_THRESHOLDS: dict[str, Record] = {}
"""For each kind of record, the entries that it gains."""

# The scorers of single rows, and their channels.

_OF_SINGLE_ROWS: dict[str, Record] = {
    "AlongRays": {"tuning": {"kind": "RayTuning", "depths": [1.0, 0.8, 0.6, 0.4], "growth": 1.5}},
    "Reception": {"tuning": {"kind": "ChannelTuning", "doubtful": 0.2, "tabulated_cells": 4096}},
}

# The scorer of novelty.

_OF_NOVELTY: dict[str, Record] = {}

# The stack, and the scorer with memory.

_OF_STACKS: dict[str, Record] = {}

# All of them together.

_ADDED = _OF_THRESHOLDS | _OF_SINGLE_ROWS | _OF_NOVELTY | _OF_STACKS


def upgraded(entry: Any) -> Any:
    """The entry with tuning values in every record that it holds."""
    if isinstance(entry, list):
        return [upgraded(item) for item in entry]
    if not isinstance(entry, dict) or "kind" not in entry:
        return entry
    record = {key: upgraded(value) for key, value in entry.items()}
    return record | _ADDED.get(record["kind"], {})
