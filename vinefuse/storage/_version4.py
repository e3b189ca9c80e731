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

_OF_NOVELTY: dict[str, Record] = {
    "Levels": {"tuning": {"kind": "LevelsTuning", "left": 10.0, "farthest": 1e8, "rounding": 1e-12, "followed": 0.75}},
    "NeighbourView": {"tuning": {"kind": "NeighbourTuning", "neighbours": 3, "still": 0.2, "liveliness": 0.5}},
    "NoveltyModel": {
        "tuning": {
            "kind": "NoveltyTuning",
            "auto_sizes": [1 / 64, 1 / 32, 1 / 32, 1 / 8, 1 / 4],
            "auto_shifts": [1 / 64, 1 / 16, 1 / 4, 1 / 2],
            "auto_spreads": [1 / 8, 1.0],
            "vine_sizes": [1 / 32, 1 / 2],
            "vine_shifts": [1 / 64, 1 / 16, 1 / 2],
            "vine_spreads": [1 / 8, 1.0],
            "linear": 3.0,
            "carried": 6.0,
            "least_square": 0.01,
            "least_spread": 0.1,
            "calm_from": 2.0,
            "calm_slope": 2.0,
            "calmest": 9.0,
            "softness": 2.0,
            "most_terms": 20.0,
            "path_rows": 5000,
            "least_variance": 1e-4,
            "ridge": 0.1,
        }
    },
}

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
