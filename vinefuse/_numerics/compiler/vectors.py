"""Lanes as values of compiled functions, for loops that are too short or too nested to be vectorised well by LLVM."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import models, register_model

from ..arrays import Floats
from .cache import intrinsic
from .kernels import address_of
from .lanes import BUILDER, DOUBLES, WIDTH, Lanes, broadcast, lift
from .memory import ADDRESS, load, store

_LINE = 64  # bytes


class _Vector(types.Type):
    """numba's type for lanes."""


_VECTOR = _Vector("lanes")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, DOUBLES))


def aligned(shape: tuple[int, ...]) -> Floats:
    """An empty array that starts with a line of the cache, so that no load of a register takes two."""
    size = math.prod(shape)
    room = np.empty(size + _LINE // 8)
    return room[-address_of(room) % _LINE // 8 :][:size].reshape(shape)


def whole_vectors(x: Floats) -> Floats:
    """An aligned copy whose last axis is filled up to a multiple of `WIDTH`, by starting over."""
    count = x.shape[-1] + -x.shape[-1] % WIDTH
    return x.take(np.arange(count), axis=-1, mode="wrap", out=aligned((*x.shape[:-1], count)))


def on_lanes(formula: Callable[..., Lanes]) -> Callable[..., Any]:
    """Lets compiled code call a formula. An argument that is a number is put in every lane."""

    def definition(_context: Any, *kinds: Any) -> Any:
        def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            token, values = BUILDER.set(builder), zip(cgutils.unpack_tuple(builder, arguments[0]), kinds, strict=True)
            try:
                operands = [
                    Lanes(x) if kind == _VECTOR else broadcast(target.cast(builder, x, kind, types.float64))
                    for x, kind in values
                ]
                return lift(formula(*operands)).code
            finally:
                BUILDER.reset(token)

        return _VECTOR(types.StarArgTuple(kinds)), generate

    return intrinsic(definition)


def _address(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    array = target.make_array(kind)(target, builder, arguments[0])
    return builder.ptrtoint(cgutils.get_item_pointer(target, builder, kind, array, arguments[1:3]), ADDRESS)


@intrinsic
def read(_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """``matrix[row, column : column + WIDTH]`` of doubles in C order. No bound is checked."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return load(builder, _address(target, builder, signature, arguments), DOUBLES)

    return _VECTOR(matrix, types.int64, types.int64), generate


@intrinsic
def write(_context: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """The inverse of `read`."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        store(builder, _address(target, builder, signature, arguments), arguments[3])

    return types.void(matrix, types.int64, types.int64, _VECTOR), generate


spread = on_lanes(lambda x: x)
plus_product = on_lanes(lambda x, a, b: x + a * b)
minus_product = on_lanes(lambda x, a, b: x - a * b)
product = on_lanes(lambda a, b: a * b)
