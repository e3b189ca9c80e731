"""Models as plain dicts and lists. The keys here are the file format: changing one needs a new version."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ._input import choice, fraction, read_names, whole
from ._numerics.arrays import frozen
from .fusion import Detector, FusionRule, FusionTest
from .fusion._calibration import CalibratedThresholds
from .fusion._quantizer import Quantizer
from .fusion._simulation import SimulatedThresholds
from .fusion._sources import Boxes, Counts, Readings, Source
from .fusion._test import Thresholds
from .fusion._thresholds import TableThresholds
from .margins._kernel import KernelMargin
from .margins._known import KnownMargin
from .pair import PairCopula
from .vine import StandardCopula, Structure, Vine

_KERNEL_ARRAYS = ("readings", "levels", "knots", "scores", "log_density")
_TEST_NUMBERS = ("limit", "threshold", "pf", "pd", "pf_error", "pd_error", "_lower", "_share")


def _plain(value: Any) -> Any:
    """JSON has no arrays of ours, and no infinity or NaN: those become the strings that `float` reads."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write(model: Any) -> Any:
    return _plain(_record(model))


def _record(model: Any) -> dict[str, Any]:
    match model:
        case PairCopula(family=family, parameters=parameters, rotation=rotation):
            return {"kind": "PairCopula", "family": family, "parameters": parameters, "rotation": rotation}
        case Vine(structure=structure, names=names):
            edges = [{"variables": edge.conditioned, "copula": _record(edge.copula)} for edge in model.edges]
            return {"kind": "Vine", "names": names, "matrix": structure.matrix, "edges": edges}
        case StandardCopula():
            keys = ("family", "dim", "correlation", "nu", "theta", "names")
            return {"kind": "StandardCopula", **{key: getattr(model, key) for key in keys}}
        case FusionRule(p0=p0, p1=p1, names=names):
            return {"kind": "FusionRule", "names": names, "p0": p0, "p1": p1}
        case Detector(_quantizers=quantizers):
            return {
                "kind": "Detector",
                **{key: getattr(model, key) for key in ("model", "names", "incoherence")},
                "quantizers": quantizers and [{"thresholds": q.thresholds, "above": q.above} for q in quantizers],
                "hypotheses": [_source_record(source) for source in model._sources],
                "rule": model._table and _record(model._table),
            }
        case FusionTest():
            return {
                "kind": "FusionTest",
                "window": model.window,
                **{key.lstrip("_"): getattr(model, key) for key in _TEST_NUMBERS},
                "statistic": _record(model._statistic),
                "method": model.method,
                **_thresholds_record(model._thresholds),
            }
    raise TypeError(f"save takes a copula, FusionRule, Detector or FusionTest, not {type(model).__name__}")


def read(record: Any) -> Any:
    match record["kind"]:
        case "PairCopula":
            return PairCopula(record["family"], record["parameters"], record["rotation"])
        case "Vine":
            pairs = {tuple(edge["variables"]): read(edge["copula"]) for edge in record["edges"]}
            return Vine(Structure(record["matrix"]), pairs, record["names"])
        case "StandardCopula":
            return StandardCopula(**{key: value for key, value in record.items() if key != "kind"})
        case "FusionRule":
            return FusionRule(record["p0"], record["p1"], record["names"])
        case "Detector":
            return _read_detector(record)
        case "FusionTest":
            statistic = _read_part(record["statistic"], FusionRule | Detector)
            numbers = {key: float(record[key.lstrip("_")]) for key in _TEST_NUMBERS}
            window, thresholds = whole(record["window"], "window"), _read_thresholds(record, statistic)
            return FusionTest(window=window, _statistic=statistic, _thresholds=thresholds, **numbers)
    raise ValueError(f"it holds an unknown kind of model, {record['kind']!r}")


def _read_part(record: Any, kinds: Any) -> Any:
    part = None if record is None else read(record)
    if not isinstance(part, kinds):
        raise ValueError(f"a {type(part).__name__} stands in the wrong place")
    return part


def _source_record(source: Source) -> dict[str, Any]:
    record: dict[str, Any] = {"copula": source.copula and _record(source.copula)}
    if isinstance(source, Readings):
        record["margins"] = [
            {"scipy": margin.name, "arguments": margin.arguments}
            if isinstance(margin, KnownMargin)
            else {key: getattr(margin, key) for key in _KERNEL_ARRAYS}
            for margin in source.margins
        ]
    if isinstance(source, Boxes):
        record["cuts"] = source.cuts
    if isinstance(source, Counts):
        record["patterns"] = source.patterns
    return record


def _read_source(record: Any, quantizers: tuple[Quantizer, ...] | None) -> Source:
    copula = _read_part(record["copula"], Vine | StandardCopula | None)
    if quantizers is None:
        margins = [
            KnownMargin(m["scipy"], tuple(map(float, m["arguments"])))
            if "scipy" in m
            else KernelMargin(*(m[key] for key in _KERNEL_ARRAYS))
            for m in record["margins"]
        ]
        return Readings(copula, tuple(margins))
    cuts, above = tuple(map(frozen, record["cuts"])), tuple(q.above for q in quantizers)
    if [x.shape for x in cuts] != [q.thresholds.shape for q in quantizers]:
        raise ValueError("the cuts do not match the thresholds")
    if "patterns" in record:
        return Counts(copula, cuts, above, frozen(record["patterns"], np.uint8))
    return Boxes(copula, cuts, above)


def _read_detector(record: Any) -> Detector:
    entries = record["quantizers"]
    quantizers = tuple(Quantizer(q["thresholds"], q["above"]) for q in entries) if entries else None
    h0, h1 = (_read_source(source, quantizers) for source in record["hypotheses"])
    rule, incoherence = _read_part(record["rule"], FusionRule | None), record["incoherence"]
    sensors = len(h0.margins if isinstance(h0, Readings) else entries)
    if rule and rule.p0.shape != tuple(q.levels for q in quantizers or ()):
        raise ValueError("the rule does not match the quantizers")
    if any(source.copula and source.copula.dim != sensors for source in (h0, h1)):
        raise ValueError("a copula does not match the sensors")
    repaired = None if incoherence is None else (float(incoherence[0]), float(incoherence[1]))
    return Detector(str(record["model"]), read_names(record["names"], sensors), repaired, quantizers, (h0, h1), rule)


def _thresholds_record(thresholds: Thresholds) -> dict[str, Any]:
    if isinstance(thresholds, TableThresholds):
        return {"randomize": thresholds.randomize}
    if isinstance(thresholds, SimulatedThresholds):
        return {"draws": thresholds.draws, "seed": thresholds.seed}
    assert isinstance(thresholds, CalibratedThresholds)
    return {"calibration": thresholds.windows, "confidence": thresholds.confidence}


def _read_thresholds(record: Any, statistic: Any) -> Thresholds:
    match choice(record["method"], "method", ("exact", "gaussian", "simulated", "calibrated")):
        case "simulated":
            return SimulatedThresholds(statistic, whole(record["draws"], "draws"), whole(record["seed"], "seed", 0))
        case "calibrated":
            windows = frozen(record["calibration"]).reshape(-1, record["window"], statistic.sensors)
            return CalibratedThresholds(windows, fraction(record["confidence"], "confidence"))
        case method:
            rule = statistic if isinstance(statistic, FusionRule) else statistic.rule
            return TableThresholds(rule, method, bool(record["randomize"]))
