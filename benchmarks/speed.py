"""vinefuse and pyvinecopulib in turn on the same work, after warm-up. A ratio is the peer's time over ours."""

from __future__ import annotations

import re
from argparse import Namespace
from functools import partial

import datasets
import numpy as np
import pyvinecopulib as pv
from common import CLASSIC, mixed_vine, peer_families, run, table, timed

import vinefuse as vf
from vinefuse.pair._kernels import kernel, likelihood_kernel
from vinefuse.pair.families import FAMILIES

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


def race(ours, peer) -> tuple[list[str], object, object]:
    ours()  # compiles, if need be
    (our_time, our_result), (peer_time, peer_result) = timed(ours), timed(peer)
    return [f"{our_time:.3g}", f"{peer_time:.3g}", f"{peer_time / our_time:.1f}"], our_result, peer_result


def threads(arguments: Namespace) -> tuple[int, ...]:
    return (2,) if arguments.quick else (1, 2)


def fitting(arguments: Namespace) -> None:
    """Select and fit by AIC."""
    sizes = [(3, 5000), (10, 5000), *([] if arguments.quick else [(30, 2000)])]
    data = {f"{d} x {n}": vf.pseudo_obs(mixed_vine(d).sample(n, rng=0)) for d, n in sizes}
    data |= {"DAX": datasets.dax(arguments.data)} if arguments.data else {}
    jobs = [
        ("15 types", CLASSIC, list(data)),
        ("without Student", [name for name in CLASSIC if name != "student"], list(data)),
        ("all parametric", PARAMETRIC, [name for name in data if name in ("10 x 5000", "DAX")]),
    ]

    def row(label, families, name, count):
        u, controls = data[name], pv.FitControlsVinecop(peer_families(families), num_threads=count)
        peer = partial(pv.Vinecop.from_data, u, controls=controls)
        cells, ours, theirs = race(partial(vf.Vine.fit, u, families, workers=count), peer)
        return [label, name, count, *cells, f"{ours.aic(u):.1f}", f"{theirs.aic(u):.1f}"]

    rows = (row(*job[:2], name, count) for job in jobs for name in job[2] for count in threads(arguments))
    table(["Families", "Data", "Threads", "Ours (s)", "Peer (s)", "Ratio", "Our AIC", "Peer's AIC"], rows)


def evaluation(arguments: Namespace) -> None:
    """A mixed vine of 10 variables, on 100,000 rows."""
    vine = mixed_vine(10)
    peer, u = pv.Vinecop.from_json(vine.to_vinecopulib()), vine.sample(100_000, rng=0)

    def rows():
        for count in threads(arguments):
            density = partial(vine.logpdf, u, workers=count), partial(peer.logpdf, u, num_threads=count)
            yield ["log-density", count, *race(*density)[0]]
            sampling = partial(vine.sample, len(u), workers=count), partial(peer.sample, len(u), num_threads=count)
            yield ["sampling", count, *race(*sampling)[0]]

    table(["Work", "Threads", "Ours (s)", "Peer (s)", "Ratio"], rows())


def families(arguments: Namespace) -> None:
    """Each family on one thread: our nanoseconds a point, and the ratio."""
    u = np.random.default_rng(0).random((100_000, 2))

    def row(name, values):
        ours, peer = vf.PairCopula(name, values), pv.Bicop(*peer_families([name]), 0, np.array(values)[:, None])
        methods = ("pdf", "hfunc1", "hinv1")
        races = (race(partial(getattr(ours, m), u), partial(getattr(peer, m), u))[0] for m in methods)
        return [name, *(f"{float(time) * 1e9 / len(u):.0f} ns, {ratio}" for time, _, ratio in races)]

    table(["Family", "Density", "h-function", "Inverse"], (row(*item) for item in PARAMETERS.items()))


def cdf(arguments: Namespace) -> None:
    """The CDF of three variables to 1e-5. The peer gets 2^18 points, with which it still falls short of that."""
    vine = mixed_vine(3)
    peer = pv.Vinecop.from_json(vine.to_vinecopulib())

    def row(u):
        exact = vine.cdf(u, tol=1e-10).value
        cells, ours, theirs = race(partial(vine.cdf, u, 1e-5), partial(peer.cdf, u, N=2**18, num_threads=2, seeds=[1]))
        return [len(u), *cells, *(f"{np.abs(value - exact).max():.0e}" for value in (ours.value, theirs))]

    rng = np.random.default_rng(0)
    header = ["Rows", "Ours (s)", "Peer (s)", "Ratio", "Our largest error", "Peer's"]
    table(header, (row(rng.uniform(0.5, 0.95, (n, 3))) for n in (1, 10, 100, 300, 1000, 10_000)))


def detector(arguments: Namespace) -> None:
    """MAGIC from readings to rule on two threads, against the peer's two fits and 200,000 samples of each."""
    if arguments.data:
        train = datasets.magic(arguments.data).train
        controls = pv.FitControlsVinecop(peer_families(CLASSIC), num_threads=2)

        def peer():
            vines = [pv.Vinecop.from_data(pv.to_pseudo_obs(x), controls=controls) for x in train]
            return [vine.sample(200_000, num_threads=2) for vine in vines]

        table(["Ours (s)", "Peer (s)", "Ratio"], [race(lambda: vf.Detector.fit(*train).rule, peer)[0]])


def assembly(arguments: Namespace) -> None:
    """The share of packed instructions in the double-precision arithmetic of the x86 kernels."""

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
    run(__doc__, fitting, evaluation, families, cdf, detector, assembly)
