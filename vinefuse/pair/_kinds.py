"""The registry of the kinds of pair copula, and the choice among their families."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike

from .._core.settings import choice, numbers
from ._base import Pair, PairSample
from ._parametric import ParametricPair
from .families import FAMILIES

KINDS: tuple[type[Pair], ...] = (ParametricPair,)

Families: TypeAlias = str | Iterable[str] | None

_DEFAULT = ("independence", "gaussian", "student", "clayton", "gumbel", "frank", "joe")


def _kinds_by_family() -> dict[str, type[Pair]]:
    return {family: kind for kind in KINDS for family in kind.families()}


def make_pair(family: str, parameters: ArrayLike, rotation: int) -> Pair:
    kinds = _kinds_by_family()
    family = choice(family, "family", kinds)
    return kinds[family].checked(family, numbers(parameters, "parameters"), rotation)


def read_families(families: Families) -> tuple[str, ...]:
    """The names, in the order of the registries."""
    if families is None:
        families = _DEFAULT
    elif isinstance(families, str):
        families = [name for name in FAMILIES if name != "tawn"] if families == "all" else [families]
    known = _kinds_by_family()
    names = {choice(name, "family", known) for name in families}
    if not names:
        raise ValueError("families is empty: name at least one")
    return tuple(name for name in known if name in names)


def select_pair(sample: PairSample, families: Sequence[str], penalty: float) -> Pair:
    """Let each kind offer its best. A parameter costs `penalty` of the log-likelihood."""
    shares = ((kind, [name for name in families if name in kind.families()]) for kind in KINDS)
    offers = [kind.best_fit(sample, names, penalty) for kind, names in shares if names]
    return max(offers, key=lambda offer: offer[1])[0]
