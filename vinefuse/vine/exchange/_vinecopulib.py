"""The JSON of pyvinecopulib's Vinecop.

Its `order` is the reverse of ours and counts from 1. Its array names each partner by its place in that order,
and its copulas take the partner as their second argument.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.containers import Names
from ..._core.documents import parsed
from ..._core.settings import integer, numbers, variable_number
from ...pair._model import PairCopula, copula_of, pair_of
from ...pair.families import FAMILIES
from ...pair.nonparametric._grid import margin_error
from ...pair.nonparametric._pair import NONPARAMETRIC, GridPair
from .._edges import Edge, Pairs
from .._structure import Structure, permutation, structure_from_columns
from ._limits import OUTSIDE_VINECOPULIB, ROUNDED_BY_VINECOPULIB, objections, plainest, warn_once

_OTHER_FORMATS = {
    b"\x1f\x8b": "a gzip file, such as R's saveRDS writes",
    b"BZh": "a bzip2 file",
    b"\xfd7zXZ": "an xz file",
    b"PK\x03\x04": "a zip archive",
    b"X\n": "an RDS file of R",
    b"RDX": "an RData file of R",
    b"\x80": "a pickle",
    b"\xd9\xd9\xf7": "CBOR",
    **{bytes([first]): "CBOR" for first in range(0xA0, 0xC0)},  # these open a map
}

_FAMILIES = {family.peer_name: family.name for family in FAMILIES.values() if family.peer_name}


_KERNEL_ESTIMATE = "TLL"
_OTHER_DOCUMENTS = {
    "order": "it is an RVineStructure, which has no copulas. Pass a Vinecop",
    "margins": "it is a Vinedist, which has margins too. Pass its copula",
    "sha256": "it is a file of vinefuse. Open it with vinefuse.load",
}


def json_text(source: Any) -> str | bytes:
    """From text, bytes, a path, an open file, the parsed document, or an object with `to_json`."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and _is_path(source)):
        source = Path(source).expanduser().read_bytes()
    elif isinstance(source, Mapping):
        source = json.dumps(dict(source), default=lambda array: array.tolist())
    elif hasattr(source, "to_json"):
        source = source.to_json()
    elif hasattr(source, "read"):
        source = source.read()
    if isinstance(source, str):
        return source
    if not isinstance(source, bytes | bytearray | memoryview):
        raise ValueError(
            f"a pyvinecopulib model is a Vinecop, a Bicop, or the text, path or open file of their JSON, "
            f"not a {type(source).__name__}"
        )
    content = bytes(source)
    for opening, name in _OTHER_FORMATS.items():
        if content.startswith(opening):
            raise ValueError(
                f"the pyvinecopulib model is {name}, a format that vinefuse does not read. Open it with the library "
                "that wrote it, and pass the Vinecop itself or save it as JSON"
            )
    return content


def _is_path(text: str) -> bool:
    """A model's text opens with a brace, so other text is a path if it names a file or ends as one does."""
    if text.lstrip("\ufeff \t\r\n").startswith("{"):
        return False
    return os.path.exists(os.path.expanduser(text)) or text.lower().endswith((".json", ".cbor"))


def _read_grid(entry: Any, place: str, rescaled: list[str]) -> PairCopula:
    """The peer lists a matrix column by column."""
    grid = numbers(entry["par"]["data"], "the grid").reshape(entry["par"]["shape"], order="F")
    pair = GridPair.checked(NONPARAMETRIC, grid, entry["rot"])
    if margin_error(grid) > 1e-6:
        rescaled.append(f"{place}: its margins were off by up to {margin_error(grid):.2g}")
    return copula_of(replace(pair, freedom=max(float(entry.get("npars", pair.freedom)), 0.0)))


def _read_pair(entry: Any, place: str, rescaled: list[str]) -> PairCopula:
    if entry["fam"] not in (*_FAMILIES, _KERNEL_ESTIMATE):
        raise ValueError(f"{place} has the family {entry['fam']!r}, which vinefuse cannot represent")
    try:
        if entry["fam"] == _KERNEL_ESTIMATE:
            return _read_grid(entry, place, rescaled)
        return PairCopula(_FAMILIES[entry["fam"]], entry["par"]["data"] or [], entry["rot"])
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def read(source: Any) -> tuple[Structure, Pairs]:
    """Whether a variable is discrete is not kept: here that is a property of the data, not of the copula."""
    rescaled: list[str] = []
    with parsed(json_text(source), "the pyvinecopulib model") as model:
        result = _read_model(model, rescaled)
    warn_once("a tll grid was no copula and has been rescaled, which changes its values, at", rescaled)
    return result


def _read_model(model: Any, rescaled: list[str]) -> tuple[Structure, Pairs]:
    if "fam" in model:
        return Structure.dvine([0, 1]), {(0, 1): _read_pair(model, "the Bicop", rescaled)}
    if "structure" not in model:
        for key, cause in _OTHER_DOCUMENTS.items():
            if key in model:
                raise ValueError(cause)
    order = permutation([integer(v, "an entry of order") - 1 for v in model["structure"]["order"]])
    d, array = len(order), model["structure"]["array"]["data"] or []
    if [len(row) for row in array] != list(range(d - 1, 0, -1))[: len(array)]:
        raise ValueError(f"the structure's array is not a triangle for {d} variables")
    rows = [[order[integer(place, "an entry of the array", 1, d) - 1] for place in row] for row in array]
    structure = structure_from_columns(order[::-1], [[r[e] for r in rows if e < len(r)] for e in range(d)][::-1])
    trees = model["pair copulas"] or {}
    pairs = {
        (order[e], partner): _read_pair(trees[f"tree{t}"][f"pc{e}"], f"tree{t}, pc{e}", rescaled)
        for t in range(len(trees))
        for e, partner in enumerate(rows[t])
    }
    return structure, pairs


def _write_pair(copula: PairCopula, types: list[str]) -> dict[str, Any]:
    pair, name, values = pair_of(copula), copula.family, list(copula.parameters)
    if name in ("tawn1", "tawn2"):
        values.insert(1 if name == "tawn1" else 0, 1.0)
        name = "tawn"
    parameters: dict[str, Any]
    if isinstance(pair, GridPair):
        family, count = _KERNEL_ESTIMATE, pair.freedom
        parameters = {"data": pair.density.ravel(order="F").tolist(), "shape": pair.density.shape}
    elif peer_name := FAMILIES[name].peer_name:
        family, count = peer_name, float(len(values))
        parameters = {"data": values or None, "shape": [len(values), min(len(values), 1)]}
    else:
        raise ValueError(f"pyvinecopulib cannot represent {copula!r}: it has no such family")
    return {
        "fam": family,
        "rot": copula.rotation,
        "par": parameters,
        "npars": count,
        "vt": types,
        "nobs": 0,
        "ll": 0.0 if isinstance(pair, GridPair) else None,  # the peer keeps npars only beside a log-likelihood
    }


def _variable_types(discrete: Any, dim: int, names: Names) -> list[str]:
    keys = list(discrete) if np.iterable(discrete) and not isinstance(discrete, str) else [discrete]
    marked = {variable_number(key, "discrete", dim, names) for key in ([] if discrete is None else keys)}
    return ["d" if variable in marked else "c" for variable in range(dim)]


def write(structure: Structure, edges: Sequence[Edge], names: Names = None, discrete: Any = None) -> str:
    types, copulas = _variable_types(discrete, structure.dim, names), [plainest(edge.copula) for edge in edges]
    for objection in objections(copulas, OUTSIDE_VINECOPULIB):
        raise ValueError(f"pyvinecopulib cannot represent {objection}")
    warn_once("pyvinecopulib will not give the same values everywhere for", objections(copulas, ROUNDED_BY_VINECOPULIB))
    order = structure.order[::-1]
    place, d = {variable: k for k, variable in enumerate(order)}, len(order)
    array = [[0] * (d - tree) for tree in range(1, edges[-1].tree + 1)]
    trees: dict[str, dict[str, Any]] = {f"tree{t}": {} for t in range(len(array))}
    for (tree, (partner, variable), _, _), copula in zip(edges, copulas, strict=True):
        array[tree - 1][place[variable]] = place[partner] + 1
        trees[f"tree{tree - 1}"][f"pc{place[variable]}"] = _write_pair(
            copula_of(pair_of(copula).transposed), [types[variable], types[partner]]
        )
    return json.dumps(
        {
            "structure": {"order": [v + 1 for v in order], "array": {"d": d, "t": len(array), "data": array}},
            "pair copulas": trees,
            "var_types": types,
            "threshold": 0.0,
            "nobs_": 0,
            "loglik": None,
        }
    )
