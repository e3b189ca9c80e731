"""What a family of pair copulas provides."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..._numerics.compiler.lanes import Lanes
from ..._numerics.special.probability import Prob


@dataclass(frozen=True)
class Parameter:
    name: str
    limits: tuple[float, float]
    """The values that a copula may have, ends included."""
    search: tuple[float, float]
    """The values that a fit considers: within pyvinecopulib's range, and where derivatives are finite."""
    reciprocal: bool = False
    """Whether the likelihood is closer to a parabola in 1 / parameter, so that the fit should move in that."""
    cautious: tuple[float, float] | None = None
    """The narrower range in which a spurious fit is made again."""


@dataclass(frozen=True, eq=False)
class Family:
    """The formulas of an unrotated copula. Each takes the parameters as its last arguments.

    `logpdf`, `hfunc`, `hinv` and `cdf` are formulas of lanes; the others work on Python floats.
    """

    name: str
    parameters: tuple[Parameter, ...]
    logpdf: Callable[..., Lanes]
    hfunc: Callable[..., Prob]
    """(u, v) -> P(V <= v | U = u), with relative accuracy in both tails."""
    tau: Callable[..., float]
    starts: Callable[[float], Sequence[Sequence[float]]]
    """Where to start fits, given the sample's tau (made positive, if the family rotates)."""
    tails: Callable[..., tuple[float, float]] = lambda *_: (0.0, 0.0)
    """The lower and upper coefficients of tail dependence."""
    spurious: Callable[..., bool] | None = None
    """For a family that can confine its dependence to a few rows: (rows) -> whether too few support this fit.

    As tau hardly sees those rows, a tau near 0 rules out none of its rotations.
    """
    hinv: Callable[..., Prob] | None = None
    """(u, w) -> v. Without it, `hfunc` is inverted numerically."""
    cdf: Callable[..., Lanes] | None = None
    """Without it, `hfunc` is integrated numerically."""
    rotates: bool = True
    """False if the family holds its own reflections."""
    mirror: Callable[..., tuple[str, tuple[Any, ...]]] | None = None
    """The family and parameters of the copula with its arguments swapped, if that is a different one."""
    code: int | None = None
    """VineCopula's number for the unrotated family."""
    peer_name: str | None = None
    """The family's name in pyvinecopulib's JSON."""
