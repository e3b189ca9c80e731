"""Rewrites a record of format version 1 as one of version 2."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.records import Record, to_record
from .._core.settings import choice

_KERNEL_ARRAYS = ("readings", "levels", "knots", "scores", "log_density")


def upgraded(record: Record | None) -> Any:
    if record is None:
        return None
    match record["kind"]:
        case "PairCopula":
            return {"kind": "PairCopula", "pair": {**record, "kind": "ParametricPair"}}
        case "Vine":
            edges = [{**edge, "copula": upgraded(edge["copula"])} for edge in record["edges"]]
            return {**record, "structure": {"kind": "Structure", "matrix": record["matrix"]}, "edges": edges}
        case "FusionRule":
            return {"kind": "FusionRule", "names": record["names"], "model": _table(record)}
        case "Detector":
            return _detector(record)
        case "FusionTest":
            return _test(record)
    return record


def _array(values: Any, dtype: type = float) -> Record:
    return to_record(np.array(values, dtype))


def _table(rule: Record) -> Record:
    return {"kind": "PatternTable", "p0": _array(rule["p0"]), "p1": _array(rule["p1"])}


def _margin(margin: Record) -> Record:
    if "scipy" in margin:
        return {"kind": "KnownMargin", "name": margin["scipy"], "arguments": margin["arguments"]}
    return {"kind": "KernelMargin", **{key: _array(margin[key]) for key in _KERNEL_ARRAYS}}


def _hypothesis(record: Record, quantizers: list[Record] | None) -> Record:
    copula = upgraded(record["copula"])
    if quantizers is None:
        return {"kind": "RawReadings", "copula": copula, "margins": [_margin(margin) for margin in record["margins"]]}
    boxes = {"copula": copula, "cuts": [_array(x) for x in record["cuts"]], "above": [q["above"] for q in quantizers]}
    if "patterns" in record:
        return {"kind": "CountedPatterns", **boxes, "patterns": _array(record["patterns"], np.uint8)}
    return {"kind": "DecisionBoxes", **boxes}


def _detector(record: Record) -> Record:
    quantizers, rule = record["quantizers"], record["rule"]
    model: Record = {
        "kind": "ReadingModel",
        "hypotheses": [_hypothesis(part, quantizers) for part in record["hypotheses"]],
    }
    if quantizers is not None:
        model |= {"kind": "DecisionModel", "table": rule and _table(rule), "repaired": record["incoherence"]}
        quantizers = [
            {"kind": "Quantizer", "cutoffs": _array(q["thresholds"]), "above": q["above"]} for q in quantizers
        ]
    return {
        "kind": "Detector",
        "model_name": record["model"],
        "names": record["names"],
        "quantizers": quantizers,
        "model": model,
        "held_out": None,
    }


def _test(record: Record) -> Record:
    method = {"statistic": upgraded(record["statistic"]), "limit": record["limit"], "window": record["window"]}
    # Version 1 kept no simulation for a calibrated test: its detection rate stands in the record.
    simulation = {"kind": "Simulation", "draws": record.get("draws", 100), "seed": record.get("seed", 0)}
    match choice(record["method"], "method", ("exact", "gaussian", "simulated", "calibrated")):
        case "exact":
            method |= {"kind": "ExactMethod", "randomize": record["randomize"]}
        case "gaussian":
            method |= {"kind": "GaussianMethod"}
        case "simulated":
            method |= {"kind": "SimulatedMethod", "simulation": simulation, "randomize": record["share"] != 0}
        case "calibrated":
            method |= {"kind": "CalibratedMethod", "simulation": simulation, "confidence": record["confidence"]}
            method |= {"windows": _array(record["calibration"]), "cluster_size": 1.0}
    boundary = [record[key] for key in ("threshold", "pf", "lower", "share")]
    return {
        "kind": "FusionTest",
        "method": method,
        "extrapolated": False,
        "notes": [],
        "point": [boundary, *(record[key] for key in ("pf", "pd", "pf_error", "pd_error"))],
    }
