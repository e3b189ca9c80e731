"""Nonparametric vines.

Both sides select a whole vine on two threads, with the nonparametric family alone.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial

import datasets
import numpy as np
import pyvinecopulib as pv
from common import run, table, timed

import vinefuse as vf

SETS = (("magic", 1), ("magic", 0), ("phoneme", 0), ("variant_scores", 1), ("skab_valve", 1))
SETTINGS = (("quadratic", 1.0), ("quadratic", 2.0), ("linear", 1.0), ("constant", 1.0), ("constant", 0.5))
"""pyvinecopulib's method, and its multiple of the bandwidth."""


def held_out(arguments: Namespace) -> None:
    """Held-out log-likelihood a row, and the time to fit.

    Training and test rows are ranked together, with ties broken at random. pyvinecopulib's `tll` is fitted with five
    settings of its method and bandwidth. The table has the one that does best on the test rows, and its time. Each fit
    runs once. vinefuse's parametric vine is there for comparison.
    """
    if not arguments.data:
        print("Left out: give --data.")
        return
    warnings.filterwarnings("ignore", "the estimate of edge")  # of the parametric vine
    vf.Vine.fit(np.random.default_rng(0).random((100, 3)), ["nonparametric"])  # compiles, if need be

    def row(name, hypothesis):
        train, test = (part[hypothesis] for part in datasets.suite(arguments.data, name).rows)
        train = train[:: len(train) // 200] if arguments.quick else train
        train, test = np.split(vf.pseudo_obs(np.vstack([train, test]), ties="random"), [len(train)])

        def peer(method, multiple):
            controls = pv.FitControlsVinecop(
                [pv.BicopFamily.tll], nonparametric_method=method, nonparametric_mult=multiple, num_threads=2
            )
            seconds, vine = timed(partial(pv.Vinecop.from_data, train, controls=controls), 1)
            return vine.loglik(test) / len(test), seconds, f"{method}, {multiple:g}"

        theirs, their_time, setting = max(peer(*setting) for setting in SETTINGS[: 1 if arguments.quick else None])
        seconds, vine = timed(partial(vf.Vine.fit, train, ["nonparametric"], workers=2), 1)
        scores = (f"{x:.2f}" for x in (vine.logpdf(test).mean(), theirs, vf.Vine.fit(train).logpdf(test).mean()))
        times = f"{seconds:.2f}", f"{their_time:.2f}", f"{their_time / seconds:.1f}"
        return [f"{name}, H{hypothesis}", "{} x {}".format(*train.shape), *scores, setting, *times]

    header = ["Data", "Training", "Ours", "Peer", "Parametric", "Peer's setting", "Ours (s)", "Peer (s)", "Ratio"]
    table(header, (row(*case) for case in SETS))


def counts(arguments: Namespace) -> None:
    """Discrete variables.

    Four of MAGIC's H1 columns are cut into eight equally likely levels. Each side fits 2,000 rows as intervals and is
    scored on 2,000 others, by the log of their probability over their widths.
    """
    if not arguments.data:
        print("Left out: give --data.")
        return
    x = datasets.magic(arguments.data).train[1][: 400 if arguments.quick else 4000, [0, 1, 2, 5]]
    low = np.floor(8 * vf.pseudo_obs(x)) / 8
    train, test = (vf.Intervals(part, part + 1 / 8) for part in np.split(low, 2))
    ours = partial(vf.Vine.fit, train, ["nonparametric"], workers=2)
    ours()

    def rows():
        seconds, vine = timed(ours, 1)
        yield ["vinefuse", f"{vine.logpdf(test).mean():.3f}", f"{seconds:.2f}"]
        for method in ("quadratic", "constant"):
            controls = pv.FitControlsVinecop([pv.BicopFamily.tll], nonparametric_method=method, num_threads=2)
            fit = partial(pv.Vinecop.from_data, np.c_[train.high, train.low], var_types=["d"] * 4, controls=controls)
            seconds, peer = timed(fit, 1)
            score = peer.loglik(np.c_[test.high, test.low]) / len(test.low)
            yield [f"pyvinecopulib, {method}", f"{score:.3f}", f"{seconds:.2f}"]

    table(["Fit", "Held-out log-likelihood a row", "Time (s)"], rows())


if __name__ == "__main__":
    run(__doc__, held_out, counts)
