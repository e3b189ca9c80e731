"""Rewrites a record of format version 3 or 4 as one of version 5.

Those versions left their tuning values to constants in the code. The values below are the ones that they ran with, and
must never follow a later default.
"""

from __future__ import annotations

from typing import Any

from .._core.records import Record

_DESIGN = {
    "kind": "DesignTuning",
    "serial": {
        "kind": "SerialTuning",
        "critical_value": 3.5,
        "lags": 50,
        "upper_share": 0.1,
        "batches": 20,
        "octaves": 6,
        "fewest_effective_rows": 300,
        "fewest_effective_sums": 100,
    },
    "rates": {
        "kind": "RateTuning",
        "fewest_alarms": 5,
        "tolerance": 1.25,
        "tail_scores": 25,
        "tail_depth": 0.001,
        "tail_step": 0.05,
        "windows_per_recording": 5,
        "fewest_sums": 20,
        "cluster_alarms": 30,
        "thorough_additions": 3000000.0,
        "thorough_lattices": [65536, 262144, 1048576, 4194304, 8388608],
        "quick_additions": 20000.0,
        "quick_lattices": [16384],
    },
    "streams": {
        "kind": "StreamTuning",
        "run_length_points": 6000,
        "exit_points": 1500,
        "blur": 4,
        "tolerance": 1.5,
        "clustered_alarms": 10,
        "caution": 1.25,
        "confidence": 0.84,
        "longest_climb": 20,
        "short_gap": 20,
        "times_per_recording": 8,
        "sums_per_recording": 4,
        "most_starts": 20000,
        "most_steps": 100000000,
        "rounds": 100,
        "growth": [1.02, 1.5],
    },
    "missing": {
        "kind": "MissingTuning",
        "sample_rows": 4000,
        "simulated_alarms": 30,
        "pilot_sizes": [128, 512],
        "pilot_errors": 4.0,
        "pilot_share": 0.02,
        "starts_per_window": 4,
        "few_sensors": 5,
        "few_missing": 0.25,
        "recent_rows": 7,
        "recurrences": 2,
        "noise": 1.05,
        "least_weight": 1e-09,
    },
    "tracking": {"kind": "TrackingTuning", "linear_reach": 2.0, "creep": 0.1},
    "events": {
        "kind": "EventTuning",
        "sudden": 0.4,
        "faded": 0.2,
        "least_recovery": [15.0, 10.0],
        "most_recovery": [100.0, 50.0],
        "around": 64,
        "run_in": 128,
        "named": 0.25,
    },
}
_OF_THRESHOLDS: dict[str, Record] = {
    kind: {"tuning": _DESIGN} for kind in ("FusionRule", "Detector", "NoveltyDetector")
}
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
            "quick_gain": 0.4,
            "slack": 1.5,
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

_SQUASH: Record = {"kind": "SquashTuning", "moderate": 4.0, "largest": 1000.0}
_FOREST: Record = {"kind": "ForestTuning", "least_probability": 1e-4, "least_part": 0.03}
_OF_STACKS: dict[str, Record] = {
    "Ensemble": {"tuning": _SQUASH},
    "BlendedVine": {"tuning": _SQUASH},
    "CountedBoxes": {"tuning": _FOREST},
    "BoostedBoxes": {"tuning": _FOREST},
    "CourseFeatures": {
        "tuning": {
            "kind": "FeatureTuning",
            "spans": [1 / 32, 1 / 8, 1 / 2],
            "least_weight": 0.1,
            "least_square": 0.01,
            "sensors_per_copy": 6,
            "decimals": 7,
        }
    },
    "Tails": {"tuning": {"kind": "TailTuning", "largest": 50.0, "full_at": 4.0}},
    "CourseModel": {
        "smoothing": {"kind": "SmoothingTuning", "spans": [1 / 16, 1 / 4, 1.0], "discount": 1.0},
        "squash": _SQUASH,
    },
}

# The times of readings.

_OF_TIMES: dict[str, Record] = {
    "Clock": {
        "tuning": {
            "kind": "ClockTuning",
            "long_gap": 10,
            "burst_gaps": 3,
            "burst_share": 0.03,
            "same_step": 0.02,
            "other_interval": 1.25,
        }
    }
}

# The margins, of detectors and of distributions.

_OF_MARGINS: dict[str, Record] = {
    "ScoreCurve": {
        "tuning": {"kind": "CurveTuning", "least_tail_slope": 0.25, "greatest_tail_slope": 2.0, "negligible_score": 7.5}
    },
    "LearntMargin": {
        "tuning": {"kind": "LearntMarginTuning", "stray_probability": 1e-15, "tail_past_last_atom": 1e-13}
    },
    "KernelMargin": {
        "tuning": {
            "kind": "KernelMarginTuning",
            "atom_share": 0.02,
            "core_share": 0.78,
            "slack_in_errors": 16.0,
            "slack_in_gaps": 0.25,
        }
    },
}

# All of them together.

_ADDED = _OF_THRESHOLDS | _OF_SINGLE_ROWS | _OF_NOVELTY | _OF_STACKS | _OF_TIMES | _OF_MARGINS


def upgraded(entry: Any) -> Any:
    """The entry with tuning values in every record that it holds."""
    if isinstance(entry, list):
        return [upgraded(item) for item in entry]
    if not isinstance(entry, dict) or "kind" not in entry:
        return entry
    record = {key: upgraded(value) for key, value in entry.items()}
    return record | _ADDED.get(record["kind"], {})
