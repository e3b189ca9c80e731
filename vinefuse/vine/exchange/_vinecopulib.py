"""The JSON of pyvinecopulib's Vinecop.

Its `order` is the reverse of ours and counts from 1. Its array names each partner by its place in that order,
and its copulas take the partner as their second argument.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from ..._core.documents import parsed
from ..._core.settings import integer
from ...pair._model import PairCopula, copula_of, pair_of
from ...pair.families import FAMILIES
from .._edges import Edge, Pairs
from .._structure import Structure, permutation, structure_from_columns

_FAMILIES = {family.peer_name: family.name for family in FAMILIES.values() if family.peer_name}
_PEER_LIMITS = {("student", 1): (2, 50), ("bb7", 1): (0.01, 25)}  # where they are narrower than ours


def _continuous(types: Sequence[str]) -> None:
    if any(kind != "c" for kind in types):
        raise ValueError(f"it has discrete variables (var_types {types}), which vinefuse cannot represent")


def _read_pair(entry: Any, place: str) -> PairCopula:
    _continuous(entry.get("vt", []))
    if entry["fam"] not in _FAMILIES:
        raise ValueError(f"{place} has the family {entry['fam']!r}, which vinefuse cannot represent")
    try:
        return PairCopula(_FAMILIES[entry["fam"]], entry["par"]["data"] or [], entry["rot"])
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def read(text: str | bytes) -> tuple[Structure, Pairs]:
    with parsed(text, "the pyvinecopulib model") as model:
        _continuous(model.get("var_types", []))
        order = permutation([integer(v, "an entry of order") - 1 for v in model["structure"]["order"]])
        d, array = len(order), model["structure"]["array"]["data"] or []
        if [len(row) for row in array] != list(range(d - 1, 0, -1))[: len(array)]:
            raise ValueError(f"the structure's array is not a triangle for {d} variables")
        rows = [[order[integer(place, "an entry of the array", 1, d) - 1] for place in row] for row in array]
        structure = structure_from_columns(order[::-1], [[r[e] for r in rows if e < len(r)] for e in range(d)][::-1])
        trees = model["pair copulas"] or {}
        pairs = {
            (order[e], partner): _read_pair(trees[f"tree{t}"][f"pc{e}"], f"tree{t}, pc{e}")
            for t in range(len(trees))
            for e, partner in enumerate(rows[t])
        }
        return structure, pairs


def _write_pair(copula: PairCopula) -> dict[str, Any]:
    name, values = copula.family, list(copula.parameters)
    if name in ("tawn1", "tawn2"):
        values.insert(1 if name == "tawn1" else 0, 1.0)
        name = "tawn"
    limits = [_PEER_LIMITS.get((name, k), (x, x)) for k, x in enumerate(values)]
    if FAMILIES[name].peer_name is None or any(not a <= x <= b for x, (a, b) in zip(values, limits, strict=True)):
        raise ValueError(f"pyvinecopulib cannot represent {copula!r}: it lies outside the ranges there")
    return {
        "fam": FAMILIES[name].peer_name,
        "rot": copula.rotation,
        "par": {"data": values or None, "shape": [len(values), min(len(values), 1)]},
        "npars": float(len(values)),
        "vt": ["c", "c"],
        "nobs": 0,
        "ll": None,
    }


def write(structure: Structure, edges: Sequence[Edge]) -> str:
    order = structure.order[::-1]
    place, d = {variable: k for k, variable in enumerate(order)}, len(order)
    array = [[0] * (d - tree) for tree in range(1, edges[-1].tree + 1)]
    trees: dict[str, dict[str, Any]] = {f"tree{t}": {} for t in range(len(array))}
    for tree, (partner, variable), _, copula in edges:
        array[tree - 1][place[variable]] = place[partner] + 1
        trees[f"tree{tree - 1}"][f"pc{place[variable]}"] = _write_pair(copula_of(pair_of(copula).transposed))
    return json.dumps(
        {
            "structure": {"order": [v + 1 for v in order], "array": {"d": d, "t": len(array), "data": array}},
            "pair copulas": trees,
            "var_types": ["c"] * d,
            "threshold": 0.0,
            "nobs_": 0,
            "loglik": None,
        }
    )
