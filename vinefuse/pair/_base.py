"""What every kind of pair copula provides to the layers above it, and how pairs feed one another in a vine.

A *node* is a column of conditional probabilities. The first nodes are the variables themselves, and each *wired pair*
turns two nodes into two more. A single pair copula is the simplest case.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from .._core.values import Value
from .._numerics.arrays import Floats
from .._numerics.compiler.kernels import Kernel
from .._numerics.compiler.programs import Column, Tape
from ._sample import PairSample

__all__ = ["Pair", "PairSample", "Routine"]

Routine: TypeAlias = tuple[Kernel, Sequence[float]]
"""A kernel and its parameters."""


class Pair(Value):
    """The mathematics behind a `PairCopula`. Columns on a tape hold folded probabilities."""

    family: str
    parameters: tuple[float, ...]
    rotation: int

    @classmethod
    def families(cls) -> Collection[str]:
        """The names that belong to this kind."""
        raise NotImplementedError

    @classmethod
    def checked(cls, family: str, parameters: Floats, rotation: int) -> Pair:
        """From a user's arguments."""
        raise NotImplementedError

    @classmethod
    def best_fit(cls, sample: PairSample, families: Sequence[str], penalty: float) -> tuple[Pair, float]:
        """The best member of these families, and its log-likelihood less `penalty` for each parameter."""
        raise NotImplementedError

    def refitted(self, sample: PairSample) -> Pair:
        """The same family and rotation, estimated anew."""
        raise NotImplementedError

    @property
    def independent(self) -> bool:
        return self.family == "independence"

    @property
    def n_parameters(self) -> float:
        return len(self.parameters)

    @property
    def tau(self) -> float:
        raise NotImplementedError

    @property
    def tail_dependence(self) -> tuple[float, float]:
        raise NotImplementedError

    @property
    def grid(self) -> Floats | None:
        """The density's values, for a kind that is given by them."""
        return None

    @property
    def binding_limit(self) -> str | None:
        """If an estimate was kept from the data's dependence by the limit of a parameter, the family and that value."""
        return None

    def describe_parameters(self, digits: int) -> str:
        return ", ".join(f"{x:.{digits}g}" for x in self.parameters)

    @property
    def transposed(self) -> Pair:
        """The copula of (U2, U1)."""
        raise NotImplementedError

    def routine(self, job: str) -> Routine | None:
        """The kernel for a job on folded columns.

        "hfunc", "hinv", "logpdf" and "edge" take and give what the methods of those names do. "cdf" gives the plain
        probability between a point and the `corner`, and may be None.
        """
        raise NotImplementedError

    @property
    def corner(self) -> tuple[float, float]:
        """For each variable, 1 if the "cdf" kernel counts from 0, and -1 if it counts from 1."""
        return 1.0, 1.0

    def _call(self, tape: Tape, job: str, columns: list[Column]) -> list[Column]:
        routine = self.routine(job)
        assert routine is not None
        return tape.call(routine[0], columns, routine[1])

    def hfunc(self, tape: Tape, a: Column, b: Column) -> Column:
        """Record the distribution function of b given a. An exact 0 or 1 in b stays what it is."""
        return b if self.independent else self._call(tape, "hfunc", [a, b])[0]

    def hinv(self, tape: Tape, a: Column, w: Column) -> Column:
        """Record the inverse of `hfunc` in its last argument."""
        return w if self.independent else self._call(tape, "hinv", [a, w])[0]

    def logpdf(self, tape: Tape, a: Column, b: Column, total: Column) -> Column:
        """Record total + log-density."""
        return total if self.independent else self._call(tape, "logpdf", [a, b, total])[0]

    def edge(self, tape: Tape, a: Column, b: Column, total: Column) -> list[Column]:
        """Record total + log-density, b given a, and a given b, which share much of their work."""
        return [total, b, a] if self.independent else self._call(tape, "edge", [a, b, total])

    def conditionals(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """b given a, and a given b, for padded and folded columns."""
        routine = None if self.independent else self.routine("edge")
        if routine is None:
            return b, a
        _, second, first = routine[0]([a, b, a], routine[1])
        return second.copy(), first.copy()

    def cdf(self, u: Floats, v: Floats) -> Floats:
        """For plain probabilities, which may be 0 or 1."""
        raise NotImplementedError


class WiredPair(NamedTuple):
    """Each tuple is in the order of the pair's arguments."""

    pair: Pair
    variables: tuple[int, int]
    inputs: tuple[int, int]
    outputs: tuple[int, int]
    """Each input given the other."""

    def towards(self, variable: int) -> WiredPair:
        """The same pair, with this variable as its second argument."""
        if self.variables[1] == variable:
            return self
        return WiredPair(self.pair.transposed, self.variables[::-1], self.inputs[::-1], self.outputs[::-1])

    def observe(self, tape: Tape, nodes: dict[int, Column], total: Column) -> Column:
        """Record the outputs in `nodes`. Returns `total` with the log-density added."""
        total, second, first = self.pair.edge(tape, nodes[self.inputs[0]], nodes[self.inputs[1]], total)
        nodes.update(zip(self.outputs, (first, second), strict=True))
        return total


def wire_edges(dim: int, edges: Iterable[tuple[Pair, tuple[int, int], int]]) -> list[WiredPair]:
    """The wiring of a vine's edges, each as its pair, its conditioned variables and a bit mask of those it is given.

    An edge must come after those that feed it. An independent one passes its inputs on as they are, so it is left out.
    """
    nodes, wiring = {(v, 0): v for v in range(dim)}, list[WiredPair]()
    for pair, (a, b), given in edges:
        inputs = outputs = nodes[a, given], nodes[b, given]
        if not pair.independent:
            outputs = dim + 2 * len(wiring), dim + 2 * len(wiring) + 1
            wiring.append(WiredPair(pair, (a, b), inputs, outputs))
        nodes[a, given | 1 << b], nodes[b, given | 1 << a] = outputs
    return wiring
