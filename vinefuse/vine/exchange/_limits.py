"""Where the other libraries' families end, and what to write in place of a member that they cannot evaluate."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from ..._core.messages import warn
from ...pair._model import PairCopula

Caveats: TypeAlias = Mapping[str, tuple[Callable[..., bool], str]]
"""For a family: whether its parameters are troublesome, and why."""

_NEGLIGIBLE = 1e-7  # below this, the limit is closer to a member than the peers' rounding leaves their own formulas

OUTSIDE_VINECOPULIB: Caveats = {
    "student": (lambda rho, nu: nu > 50, "nu is at most 50 there"),
    "bb7": (lambda theta, delta: not 0.01 <= delta <= 25, "delta lies from 0.01 to 25 there"),
}
ROUNDED_BY_VINECOPULIB: Caveats = {
    "student": (lambda rho, nu: abs(rho) > 1 - 1e-9, "its density loses digits when rho is so near to 1 or -1"),
    "frank": (lambda theta: theta > 25, "its h-functions lose digits near (1, 1) when theta is above 25"),
    "bb1": (lambda theta, delta: theta * delta > 30, "its density overflows in a corner when theta delta is above 30"),
    "bb6": (lambda theta, delta: theta > 4, "it loses all digits in a corner when theta is above 4"),
    "bb7": (lambda theta, delta: theta > 4, "it loses all digits in a corner when theta is above 4"),
    "bb8": (
        lambda theta, delta: delta < 2e-4 or (theta > 4 and (1 - delta) ** theta < 1e-12),
        "it loses digits when delta is near 0, or near 1 with theta above 4",
    ),
}
OUTSIDE_VINECOPULA: Caveats = {
    "student": (lambda rho, nu: nu <= 2, "it takes nu above 2"),
    "gumbel": (lambda theta: theta > 17, "it takes a Gumbel parameter up to 17"),
}


def plainest(copula: PairCopula) -> PairCopula:
    """The copula itself, or the simpler one that it equals at an edge of its family, where the peers divide by 0."""
    match copula.family, copula.parameters:
        case "bb1", (theta, delta) if theta < _NEGLIGIBLE:
            return PairCopula("gumbel", [delta], copula.rotation)
        case "frank" | "clayton", (theta,) if abs(theta) < _NEGLIGIBLE:
            return PairCopula("independence")
        case ("joe", (1,)) | ("bb8", (1, _)):
            return PairCopula("independence")
        case "tawn" | "tawn1" | "tawn2", (*shares, _) if 0 in shares:
            return PairCopula("independence")
    return copula


def objections(copulas: Sequence[PairCopula], caveats: Caveats) -> list[str]:
    known = ((copula, *caveats[copula.family]) for copula in copulas if copula.family in caveats)
    return [f"{copula!r}: {reason}" for copula, applies, reason in known if applies(*copula.parameters)]


def warn_once(opening: str, found: Sequence[str]) -> None:
    if found:
        warn(f"{opening} {found[0]}" + (f". The like holds for {len(found) - 1} more edge(s)" if found[1:] else ""))
