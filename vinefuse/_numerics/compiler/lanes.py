"""A vector of doubles whose arithmetic writes machine instructions.

A formula is an ordinary Python function of `Lanes`. It runs once, while numba compiles a kernel, and each
operator appends one LLVM vector instruction. So a formula is vectorised by construction, and LLVM shares
repeated terms, drops unused ones and lifts those that depend on parameters alone out of the loop.

Lanes have no truth value: choose with `where`, and loop with `iterate`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias

from llvmlite import ir

from .memory import ADDRESS, load, offset

WIDTH = 16
"""Doubles in a vector. Several registers' worth, so that independent work hides each other's latency."""

DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
WORDS = ir.VectorType(ir.IntType(64), WIDTH)
FLAGS = ir.VectorType(ir.IntType(1), WIDTH)

BUILDER: ContextVar[Any] = ContextVar("builder")
"""The LLVM builder of the kernel that is being compiled."""

Real: TypeAlias = "Lanes | float"


class Mask:
    """One truth value in each lane."""

    def __init__(self, code: Any) -> None:
        self.code = code

    def __and__(self, other: Mask) -> Mask:
        return Mask(BUILDER.get().and_(self.code, other.code))

    def __or__(self, other: Mask) -> Mask:
        return Mask(BUILDER.get().or_(self.code, other.code))

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on its data: use where()")

    def everywhere(self) -> Any:
        """The LLVM condition that all lanes are true."""
        builder, bits = BUILDER.get(), ir.IntType(WIDTH)
        return builder.icmp_unsigned("==", builder.bitcast(self.code, bits), bits(-1))


class Lanes:
    """One double in each lane."""

    def __init__(self, code: Any) -> None:
        self.code = code

    def __add__(self, other: Real) -> Lanes:
        return _arithmetic("fadd", self, other)

    def __sub__(self, other: Real) -> Lanes:
        return _arithmetic("fsub", self, other)

    def __mul__(self, other: Real) -> Lanes:
        return _arithmetic("fmul", self, other)

    def __truediv__(self, other: Real) -> Lanes:
        return _arithmetic("fdiv", self, other)

    def __radd__(self, other: Real) -> Lanes:
        return _arithmetic("fadd", other, self)

    def __rsub__(self, other: Real) -> Lanes:
        return _arithmetic("fsub", other, self)

    def __rmul__(self, other: Real) -> Lanes:
        return _arithmetic("fmul", other, self)

    def __rtruediv__(self, other: Real) -> Lanes:
        return _arithmetic("fdiv", other, self)

    def __neg__(self) -> Lanes:
        return Lanes(BUILDER.get().fneg(self.code))

    def __abs__(self) -> Lanes:
        return self.apply("fabs")

    def __lt__(self, other: Real) -> Mask:
        return Mask(BUILDER.get().fcmp_ordered("<", self.code, lift(other).code))

    def __gt__(self, other: Real) -> Mask:
        return Mask(BUILDER.get().fcmp_ordered(">", self.code, lift(other).code))

    def select(self, mask: Mask, other: Real) -> Lanes:
        """This value where the mask holds, the other elsewhere."""
        return Lanes(BUILDER.get().select(mask.code, self.code, lift(other).code))

    def apply(self, intrinsic: str) -> Lanes:
        """Call one of LLVM's own functions of one argument."""
        builder, name = BUILDER.get(), f"llvm.{intrinsic}.v{WIDTH}f64"
        function = builder.module.globals.get(name)
        if function is None:
            function = ir.Function(builder.module, ir.FunctionType(DOUBLES, [DOUBLES]), name)
        return Lanes(builder.call(function, [self.code]))

    def bits(self, instruction: str, operand: int) -> Lanes:
        """Apply an integer instruction (add, shl, lshr, and_, or_) to the bit patterns."""
        builder = BUILDER.get()
        words = getattr(builder, instruction)(builder.bitcast(self.code, WORDS), WORDS([operand] * WIDTH))
        return Lanes(builder.bitcast(words, DOUBLES))

    def sign_bit(self) -> Mask:
        """True for negative numbers and for -0."""
        builder = BUILDER.get()
        return Mask(builder.icmp_signed("<", builder.bitcast(self.code, WORDS), WORDS(None)))


def lift(x: Real) -> Lanes:
    """Put a constant in every lane."""
    return x if isinstance(x, Lanes) else Lanes(DOUBLES([float(x)] * WIDTH))


def broadcast(scalar: Any) -> Lanes:
    """Put one of LLVM's doubles in every lane."""
    builder, number = BUILDER.get(), ir.IntType(32)
    vector = builder.insert_element(DOUBLES(None), scalar, number(0))
    return Lanes(builder.shuffle_vector(vector, vector, ir.VectorType(number, WIDTH)(None)))


def _arithmetic(instruction: str, a: Real, b: Real) -> Lanes:
    # Contraction into fused multiply-adds is the only liberty taken with IEEE arithmetic.
    return Lanes(getattr(BUILDER.get(), instruction)(lift(a).code, lift(b).code, flags=["contract"]))


def iterate(step: Callable[..., tuple[Sequence[Lanes], Mask]], start: Sequence[Real], limit: int) -> list[Lanes]:
    """Repeat ``state, done = step(*state)`` until every lane is done, `limit` times at most.

    A lane keeps the state with which it finished, so no result depends on its neighbours.
    """
    builder, counter = BUILDER.get(), ir.IntType(32)
    entry, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    initial = [counter(1), FLAGS(None), *(lift(x).code for x in start)]
    count, finished, *state = nodes = [builder.phi(value.type) for value in initial]

    proposed, done = step(*map(Lanes, state))
    result = [Lanes(old).select(Mask(finished), new) for old, new in zip(state, proposed, strict=True)]
    done = done | Mask(finished)
    following = [builder.add(count, counter(1)), done.code, *(x.code for x in result)]
    for node, first, later in zip(nodes, initial, following, strict=True):
        node.add_incoming(first, entry)
        node.add_incoming(later, builder.block)
    exhausted = builder.icmp_signed(">=", count, counter(limit))
    builder.cbranch(builder.or_(done.everywhere(), exhausted), after, body)
    builder.position_at_end(after)
    return result


def shortcut(mask: Mask, known: Lanes, compute: Callable[[], Lanes]) -> Lanes:
    """`known` where the mask holds and ``compute()`` elsewhere, which is skipped if no lane needs it."""
    builder = BUILDER.get()
    entry = builder.block
    with builder.if_then(builder.not_(mask.everywhere())):
        computed, last = known.select(mask, compute()), builder.block
    node = builder.phi(DOUBLES)
    node.add_incoming(known.code, entry)
    node.add_incoming(computed.code, last)
    return Lanes(node)


def sum_of_fractions(
    term: Callable[[Lanes], tuple[Real, Real]], nodes: Sequence[float], weights: Sequence[float]
) -> Lanes:
    """The weighted sum of the fractions whose numerator and denominator ``term(node)`` gives.

    It is a loop, so that the term is compiled only once. It divides only once too, and so the product of all
    denominators must stay in range.
    """
    builder, counter = BUILDER.get(), ADDRESS
    rule = ir.ArrayType(DOUBLES, 2 * len(nodes))(
        [lift(x).code for pair in zip(nodes, weights, strict=True) for x in pair]
    )
    table = ir.GlobalVariable(builder.module, rule.type, builder.module.get_unique_name("rule"))
    table.initializer, table.global_constant, table.linkage = rule, True, "internal"
    entry, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index, total, common = builder.phi(counter), builder.phi(DOUBLES), builder.phi(DOUBLES)
    place = offset(builder, builder.ptrtoint(table, ADDRESS), index, 16 * WIDTH)
    node, weight = (Lanes(load(builder, offset(builder, place, ADDRESS(k * WIDTH)), DOUBLES)) for k in (0, 1))
    (top, bottom), following = term(node), builder.add(index, counter(1))
    numerator, denominator = Lanes(total) * bottom + weight * top * Lanes(common), Lanes(common) * bottom
    for variable, first, later in (
        (index, counter(0), following),
        (total, lift(0.0).code, numerator.code),
        (common, lift(1.0).code, denominator.code),
    ):
        variable.add_incoming(first, entry)
        variable.add_incoming(later, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, counter(len(nodes))), body, after)
    builder.position_at_end(after)
    return numerator / denominator


def gather(address: Lanes, index: Lanes, count: int = 1) -> list[Lanes]:
    """`count` consecutive doubles of the array at an address, from a whole-numbered index in each lane.

    A double holds any address exactly, so a kernel can take one as a parameter. No bound is checked.
    """
    builder, number, piece = BUILDER.get(), ir.IntType(32), ir.VectorType(ir.DoubleType(), count)
    places = builder.bitcast((address + 2.0**52 + 8.0 * index).bits("and_", 2**52 - 1).code, WORDS)

    def shuffled(first: Any, second: Any, order: range) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(number, len(order))(list(order)))

    parts = [load(builder, builder.extract_element(places, number(k)), piece) for k in range(WIDTH)]
    while len(parts) > 1:
        parts = [shuffled(a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return [Lanes(shuffled(parts[0], parts[0], range(k, count * WIDTH, count))) for k in range(count)]


def broadcast_from(address: Lanes, count: int) -> list[Lanes]:
    """`count` consecutive doubles in every lane, from an address that all lanes share."""
    builder, number = BUILDER.get(), ir.IntType(32)
    start = builder.fptosi(builder.extract_element(address.code, number(0)), ADDRESS)
    values = load(builder, start, ir.VectorType(ir.DoubleType(), count))
    lanes = (ir.VectorType(number, WIDTH)([k] * WIDTH) for k in range(count))
    return [Lanes(builder.shuffle_vector(values, values, order)) for order in lanes]
