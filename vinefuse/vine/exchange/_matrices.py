"""The matrices of the R package VineCopula: a structure, family codes and two parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.settings import numbers
from ..._numerics.arrays import Floats, Integers
from ...pair._model import PairCopula
from ...pair.families import FAMILIES
from .._edges import Edge, Pairs
from .._structure import Structure, integer_matrix

_TURNS = {0: 0, 180: 10, 90: 20, 270: 30}
_CODES = {
    (family.name, rotation): family.code + offset
    for family in FAMILIES.values()
    for rotation, offset in _TURNS.items()
    if family.code is not None and (family.rotates or not rotation)
}
_TYPES = {code: kind for kind, code in _CODES.items()}


class Matrices(NamedTuple):
    """The arguments of `Vine.from_matrices`."""

    matrix: Integers
    family: Integers
    par: Floats
    par2: Floats


def decode(code: int, par: float, par2: float) -> PairCopula:
    if code not in _TYPES:
        raise ValueError(f"{code} is not one of VineCopula's family codes")
    name, rotation = _TYPES[code]
    sign = -1 if rotation % 180 else 1
    if name.startswith("tawn"):  # theta comes first there, and psi keeps its sign
        return PairCopula(name, [par2, sign * par], rotation)
    return PairCopula(name, [sign * par, sign * par2][: len(FAMILIES[name].parameters)], rotation)


def encode(copula: PairCopula) -> tuple[int, float, float]:
    name, values, sign = copula.family, copula.parameters, -1 if copula.rotation % 180 else 1
    if name == "tawn" and 1 in values[:2]:
        name, values = ("tawn1", values[::2]) if values[1] == 1 else ("tawn2", values[1:])
    if (name, copula.rotation) not in _CODES:
        raise ValueError(f"VineCopula has no family code for {copula!r}")
    par, par2, *_ = (sign * values[1], values[0]) if name.startswith("tawn") else (*(sign * x for x in values), 0, 0)
    return _CODES[name, copula.rotation], par, par2


def read(matrix: ArrayLike, family: ArrayLike, par: ArrayLike, par2: ArrayLike | None) -> tuple[Structure, Pairs]:
    structure, codes = Structure(matrix), integer_matrix(family, "family")
    variables = structure.matrix - 1
    first, second = numbers(par, "par"), np.zeros(codes.shape) if par2 is None else numbers(par2, "par2")
    for what, array in (("family", codes), ("par", first), ("par2", second)):
        if array.shape != variables.shape:
            raise ValueError(f"{what} must have the shape of matrix, {variables.shape}, not {array.shape}")
    pairs = {}
    for i, k in np.argwhere(codes):
        try:
            if i <= k:
                raise ValueError("copulas stand below the diagonal")
            pairs[int(variables[i, k]), int(variables[k, k])] = decode(codes[i, k], first[i, k], second[i, k])
        except ValueError as error:
            note = " (parameters are negated at 90 and 270 degrees)" if codes[i, k] % 100 > 20 else ""
            raise ValueError(f"family[{i}, {k}] = {codes[i, k]}: {error}{note}") from None
    return structure, pairs


def write(structure: Structure, edges: Sequence[Edge]) -> Matrices:
    d = structure.dim
    family, par, par2 = np.zeros((d, d), int), np.zeros((d, d)), np.zeros((d, d))
    for edge in edges:
        entry = d - edge.tree, d - 1 - structure.order.index(edge.conditioned[1])
        family[entry], par[entry], par2[entry] = encode(edge.copula)
    return Matrices(structure.matrix, family, par, par2)
