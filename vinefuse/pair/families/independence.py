"""The independence copula, C = u v."""

from __future__ import annotations

from ..._numerics.compiler.lanes import lift
from ._family import Family

FAMILY = Family(
    "independence",
    parameters=(),
    logpdf=lambda u, v: lift(0.0),
    hfunc=lambda u, v: v,
    hinv=lambda u, w: w,
    cdf=lambda u, v: u.p * v.p,
    tau=lambda: 0.0,
    starts=lambda tau: [],
    rotates=False,
    code=0,
    peer_name="Independence",
)
