"""Speed of the engine.

vinefuse and pyvinecopulib, the peer, take turns on the same work with the same number of threads, once our kernels are
compiled. Each time is the best of the same number of runs on both sides: five, or as few as one for slow work. A ratio
is the peer's time over ours.
"""

from __future__ import annotations

import re
from argparse import Namespace
from functools import partial

import datasets
import numpy as np
import pyvinecopulib as pv
from common import CLASSIC, mixed_vine, peer_families, poisson_counts, race, run, table

import vinefuse as vf
from vinefuse.pair.families import FAMILIES
from vinefuse.pair.parametric._kernels import kernel, likelihood_kernel

PARAMETRIC = [*CLASSIC, "bb1", "bb6", "bb7", "bb8", "tawn"]
PARAMETERS = {
    "gaussian": [0.6],
    "student": [0.6, 4.5],
    "clayton": [2.0],
    "gumbel": [2.0],
    "frank": [5.0],
    "joe": [2.5],
    "bb1": [0.7, 1.7],
    "bb6": [1.4, 1.5],
    "bb7": [1.6, 1.2],
    "bb8": [3.0, 0.7],
    "tawn": [0.4, 0.8, 3.0],
}


THREADS = 2
NO_STUDENT = [name for name in CLASSIC if name != "student"]
TIMES = ["Ours (s)", "Peer (s)", "Ratio"]
CONTROLS = {
    "no rotations": ({"rotations": False}, {"allow_rotations": False}),
    "mBICV": ({"criterion": "mbicv"}, {"selection_criterion": "mbicv"}),
    "mBICV, automatic truncation": (
        {"criterion": "mbicv", "truncation": "auto"},
        {"selection_criterion": "mbicv", "select_trunc_lvl": True},
    ),
    "threshold 0.05": ({"threshold": 0.05}, {"threshold": 0.05}),
    "inversion of tau": ({"method": "itau"}, {"parametric_method": "itau"}),
    "trees by rho": ({"tree_criterion": "rho"}, {"tree_criterion": "rho"}),
}
"""Our settings, and the peer's for the same."""


def fits(u, names, settings=None, peer_settings=None):
    """The same fit on both sides. By default both select by AIC."""
    peer_settings = {"selection_criterion": "aic", "num_threads": THREADS} | (peer_settings or {})
    controls, rows, types = pv.FitControlsVinecop(peer_families(names), **peer_settings), u, {}
    if isinstance(u, vf.Intervals):
        rows, types = np.hstack([u.high, u.low]), {"var_types": ["d"] * u.shape[1]}
    ours = partial(vf.Vine.fit, u, names, workers=THREADS, **(settings or {}))
    return race(ours, partial(pv.Vinecop.from_data, rows, controls=controls, **types))


def judged(peer, u, criterion="aic") -> str:
    """The peer's model under our own evaluation, so that both figures come from one formula."""
    return f"{getattr(vf.Vine.from_vinecopulib(peer.to_json()), criterion)(u):.1f}"


def fitting(arguments: Namespace) -> None:
    """Selecting and fitting a vine.

    Both sides select by AIC on two threads, and a lower AIC is better. The 15 types are the default families in their
    rotations. The simulated data come from vines that mix those families. "itau" is estimation by inversion of
    Kendall's tau, which is the peer's fastest setting.
    """
    data = {f"{d} x 5000": vf.pseudo_obs(mixed_vine(d).sample(5000, rng=0)) for d in (3, 10)}
    data |= {"DAX": np.asarray(datasets.dax(arguments.data))} if arguments.data else {}
    inverted = {"method": "itau"}, {"parametric_method": "itau"}
    jobs = [
        ("Gaussian only", ["gaussian"], data, ()),
        ("without Student", NO_STUDENT, data, ()),
        ("15 types", CLASSIC, data, ()),
        ("15 types, both by itau", CLASSIC, list(data)[-1:], inverted),
        ("15 types, only the peer by itau", CLASSIC, list(data)[-1:], (None, inverted[1])),
        ("all parametric", PARAMETRIC, [] if arguments.quick else list(data)[-1:], ()),
    ]

    def row(label, names, name, settings):
        cells, ours, theirs = fits(data[name], names, *settings)
        return [label, name, *cells, f"{ours.aic(data[name]):.1f}", f"{theirs.aic(data[name]):.1f}"]

    rows = (row(label, names, name, settings) for label, names, sets, settings in jobs for name in sets)
    table(["Families", "Data", *TIMES, "Our AIC", "Peer's AIC"], rows)


def controls(arguments: Namespace) -> None:
    """The controls of selection.

    Both sides fit DAX on two threads with the same setting, and with the default families but Student t. The criterion
    is mBICV where that selects, and otherwise AIC. Lower is better. Selection is greedy, so one edge that is chosen
    differently can move the result either way.
    """
    if arguments.data:
        u = np.asarray(datasets.dax(arguments.data))

        def row(label, settings, peer_settings):
            cells, ours, theirs = fits(u, NO_STUDENT, settings, peer_settings)
            criterion = settings.get("criterion", "aic")
            return [label, *cells, f"{getattr(ours, criterion)(u):.1f}", judged(theirs, u, criterion)]

        header = ["Setting", *TIMES, "Our criterion", "Peer's"]
        table(header, (row(label, *both) for label, both in CONTROLS.items()))


def counts(arguments: Namespace) -> None:
    """Counts.

    Six Poisson columns of 3,000 rows, with means from 1 to 8, are fitted on two threads: as `Intervals` here, and as
    discrete variables by the peer. vinefuse computes both AICs, since the peer approximates narrow intervals.
    """
    u = poisson_counts()

    def row(label, names):
        cells, ours, theirs = fits(u, names)
        return [label, *cells, f"{ours.aic(u):.1f}", judged(theirs, u)]

    jobs = [("Gaussian only", ["gaussian"]), ("without Student", NO_STUDENT), ("15 types", CLASSIC)]
    table(["Families", *TIMES, "Our AIC", "Peer's AIC"], (row(*job) for job in jobs[: 2 if arguments.quick else 3]))


def evaluation(arguments: Namespace) -> None:
    """Evaluating and sampling.

    The work is on 100,000 rows and two threads, but for the last line, which times a call on a single row.
    """
    vines = {"mixed, 10 variables": mixed_vine(10)}
    if arguments.data:
        vines["Gaussian, DAX"] = vf.Vine.fit(np.asarray(datasets.dax(arguments.data)), ["gaussian"])

    def rows():
        for name, vine in vines.items():
            peer, u = pv.Vinecop.from_json(vine.to_vinecopulib()), vine.sample(100_000, rng=0)
            for label, method, argument in (("log-density", "logpdf", u), ("sampling", "sample", len(u))):
                ours = partial(getattr(vine, method), argument, workers=THREADS)
                yield [label, name, *race(ours, partial(getattr(peer, method), argument, num_threads=THREADS))[0]]
        vine = mixed_vine(4)
        peer, u = pv.Vinecop.from_json(vine.to_vinecopulib()), vine.sample(1, rng=0)
        cells, _, _ = race(partial(vine.logpdf, u), partial(peer.logpdf, u), calls=2000)
        yield ["log-density of one row", "mixed, 4 variables", *cells]

    table(["Work", "Vine", *TIMES], rows())


def families(arguments: Namespace) -> None:
    """Each pair family.

    A cell has our time for one of 100,000 points on one thread, and the ratio.
    """
    u = np.random.default_rng(0).random((100_000, 2))

    def row(name, values):
        ours, peer = vf.PairCopula(name, values), pv.Bicop(*peer_families([name]), 0, np.array(values)[:, None])
        methods = ("pdf", "hfunc1", "hinv1")
        races = (race(partial(getattr(ours, m), u), partial(getattr(peer, m), u))[0] for m in methods)
        return [name, *(f"{float(ours) * 1e9 / len(u):.0f} ns, {ratio}" for ours, _, ratio in races)]

    table(["Family", "Density", "h-function", "Inverse"], (row(*item) for item in PARAMETERS.items()))


def assembly(arguments: Namespace) -> None:
    """Vector instructions.

    A cell has the share of packed instructions in the double-precision arithmetic of a kernel's x86 code.
    """

    def share(compiled):
        kinds = re.findall(r"\bv?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\b", compiled.assembly())
        return f"{kinds.count('p') / max(len(kinds), 1):.0%}"

    def row(family):
        return [
            family.name,
            *(share(kernel(family, job)) for job in ("edge", "hinv")),
            share(likelihood_kernel(family)),
        ]

    table(["Family", "Density and h-functions", "Inverse", "Fit"], (row(FAMILIES[name]) for name in PARAMETERS))


if __name__ == "__main__":
    run(__doc__, fitting, controls, counts, evaluation, families, assembly)
