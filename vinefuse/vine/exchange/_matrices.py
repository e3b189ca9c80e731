"""The matrices of the R package VineCopula: a structure, family codes and two parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._core.messages import warn
from ..._core.settings import numbers
from ..._numerics.arrays import Floats, Integers
from ...pair._model import PairCopula
from ...pair.families import FAMILIES
from .._edges import Edge, Pairs
from .._structure import Structure, integer_matrix
from ._limits import OUTSIDE_VINECOPULA, objections, plainest, warn_once

_TURNS = {0: 0, 180: 10, 90: 20, 270: 30}
_CODES = {
    (family.name, rotation): family.code + offset
    for family in FAMILIES.values()
    for rotation, offset in _TURNS.items()
    if family.code is not None and (family.rotates or not rotation)
}
_TYPES = {code: kind for kind, code in _CODES.items()}


class Matrices(NamedTuple):
    """A vine as the R package VineCopula holds it: the arguments of `Vine.from_matrices`.

    Attributes
    ----------
    matrix : ndarray of int, shape (dim, dim)
        The structure: lower triangular, with variables counted from 1.
    family : ndarray of int, shape (dim, dim)
        VineCopula's family codes, below the diagonal.
    par, par2 : ndarray, shape (dim, dim)
        The first and second parameters, with VineCopula's signs.

    Examples
    --------
    >>> vine = vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("clayton", [2.0], 180)})
    >>> vine.to_matrices().family.tolist()
    [[0, 0], [13, 0]]
    """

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


def _lower(values: ArrayLike, what: str, missing: float = 0.0) -> Floats:
    """As VineCopula reads a matrix: an upper triangular one has its rows and columns reversed, and NA is empty."""
    matrix = numbers(values, what)
    filled = np.where(np.isnan(matrix), 0.0, matrix)
    upper = matrix.ndim == 2 and not np.tril(filled, -1).any() and np.triu(filled, 1).any()
    matrix = np.where(np.isnan(matrix), missing, matrix)
    return matrix[::-1, ::-1] if upper else matrix


def read(matrix: ArrayLike, family: ArrayLike, par: ArrayLike, par2: ArrayLike | None) -> tuple[Structure, Pairs]:
    structure, codes = Structure(_lower(matrix, "matrix")), integer_matrix(_lower(family, "family"), "family")
    variables = structure.matrix - 1
    first, second = _lower(par, "par", np.nan), np.zeros(codes.shape) if par2 is None else _lower(par2, "par2", np.nan)
    for what, array in (("family", codes), ("par", first), ("par2", second)):
        if array.shape != variables.shape:
            raise ValueError(f"{what} must have the shape of matrix, {variables.shape}, not {array.shape}")
    pairs = {}
    for i, k in np.argwhere(np.triu(codes) * (codes != codes.T) + np.diag(codes.diagonal()))[:1]:
        warn(
            f"family[{i}, {k}] = {codes[i, k]} is ignored, as in VineCopula: copulas stand on one side of the diagonal"
        )
    for i, k in np.argwhere(np.tril(codes, -1)):
        try:
            pairs[int(variables[i, k]), int(variables[k, k])] = decode(codes[i, k], first[i, k], second[i, k])
        except ValueError as error:
            note = " (parameters are negated at 90 and 270 degrees)" if codes[i, k] % 100 > 20 else ""
            raise ValueError(f"family[{i}, {k}] = {codes[i, k]}: {error}{note}") from None
    return structure, pairs


def write(structure: Structure, edges: Sequence[Edge]) -> Matrices:
    d = structure.dim
    family, par, par2 = np.zeros((d, d), int), np.zeros((d, d)), np.zeros((d, d))
    copulas = [plainest(edge.copula) for edge in edges]
    for edge, copula in zip(edges, copulas, strict=True):
        entry = d - edge.tree, d - 1 - structure.order.index(edge.conditioned[1])
        family[entry], par[entry], par2[entry] = encode(copula)
    warn_once("VineCopula will refuse", objections(copulas, OUTSIDE_VINECOPULA))
    return Matrices(structure.matrix, family, par, par2)
