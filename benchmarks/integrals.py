"""Speed of integrals.

Both sides get two threads and the same number of runs, of which the best counts. A ratio is the other side's time over
ours.
"""

from __future__ import annotations

from argparse import Namespace
from functools import partial

import datasets
import numpy as np
import pyvinecopulib as pv
from common import CLASSIC, mixed_vine, peer_families, run, table, timed
from speed import race

import vinefuse as vf
from vinefuse._numerics.folded import ONE, ZERO, fold
from vinefuse._numerics.threads import at_most
from vinefuse.joint._copula import engine_of
from vinefuse.joint.integration._boxes import log_mean
from vinefuse.scenarios import Scenario


def pair_cdf(arguments: Namespace) -> None:
    """The CDF of a pair.

    Each side evaluates 50,000 uniform points on one thread, with a correlation of 0.6. For a nu that is not whole,
    pyvinecopulib interpolates between two whole ones, which the last column shows.
    """
    u = np.random.default_rng(0).random((50_000, 2))

    def row(family, *values):
        peer = pv.Bicop(*peer_families([family]), 0, np.array(values)[:, None])
        cells, ours, theirs = race(partial(vf.PairCopula(family, values).cdf, u), partial(peer.cdf, u))
        return [family, *(values[1:] or [""]), *cells, f"{np.abs(ours - theirs).max():.0e}"]

    cases = ("gaussian", 0.6), ("student", 0.6, 5.0), ("student", 0.6, 4.5)
    table(["Family", "nu", "Ours (s)", "Peer (s)", "Ratio", "Largest difference"], (row(*case) for case in cases))


def cdf(arguments: Namespace) -> None:
    """The CDF of three variables.

    vinefuse is asked for an error of 1e-5. pyvinecopulib gets 2^18 points, with which it still falls short of that.
    """
    vine = mixed_vine(3)
    peer = pv.Vinecop.from_json(vine.to_vinecopulib())

    def row(u):
        exact, theirs = vine.cdf(u, tol=1e-10).value, partial(peer.cdf, u, N=2**18, num_threads=2, seeds=[1])
        cells, ours, theirs = race(partial(vine.cdf, u, 1e-5, workers=2), theirs)
        return [len(u), *cells, *(f"{np.abs(value - exact).max():.0e}" for value in (ours.value, theirs))]

    rng, sizes = np.random.default_rng(0), (100, 10_000)[arguments.quick :]
    header = ["Rows", "Ours (s)", "Peer (s)", "Ratio", "Our largest error", "Peer's"]
    table(header, (row(rng.uniform(0.5, 0.95, (n, 3))) for n in sizes))


def detector(arguments: Namespace) -> None:
    """MAGIC from readings to rule.

    vinefuse fits a vine for each hypothesis and integrates both tables of 1,024 cells. pyvinecopulib fits the same
    families and draws 200,000 rows from each vine, from which the cells could be counted.
    """
    if not arguments.data:
        print("Left out: give --data.")
        return
    train = [x[: 300 if arguments.quick else None] for x in datasets.magic(arguments.data).train]
    controls = pv.FitControlsVinecop(peer_families(CLASSIC), num_threads=2)

    def ours():
        with at_most(2):
            return vf.Detector.fit(*train, model="vine", workers=2).rule

    def peer():
        vines = [pv.Vinecop.from_data(pv.to_pseudo_obs(x), controls=controls) for x in train]
        return [vine.sample(2000 if arguments.quick else 200_000, num_threads=2) for vine in vines]

    table(["Rows", "Ours (s)", "Peer (s)", "Ratio"], [[sum(map(len, train)), *race(ours, peer)[0]]])


def patterns(arguments: Namespace) -> None:
    """Patterns of 32 one-bit sensors.

    These are the log-probabilities of new patterns under one vine, of which a score takes two. The rival is plain
    sequential conditioning on 256 points with the families' formulas. The tables that vinefuse builds at a vine's first
    pattern are timed apart. Errors are mean distances from plain conditioning on 16,384 points, whose own error they
    include. The fitted vines come from 500 rows of the first and of the third model.
    """
    equal = np.full((32, 32), 0.36) + 0.64 * np.eye(32)
    models = {
        "three mixed trees": mixed_vine(32, depth=3),
        "Clayton": vf.StandardCopula("clayton", 32, theta=1.0),
        "Gaussian": vf.StandardCopula("gaussian", 32, correlation=equal),
    }
    for name in ("three mixed trees", "Gaussian"):
        models[f"fitted to {name}"] = vf.Vine.fit(vf.pseudo_obs(models[name].sample(500, rng=0)))
    count, checked = (20, 2) if arguments.quick else (400, 24)

    def row(name, copula):
        fired = Scenario("noise", copula, signal=0.5).sample(count, 1, rng=1) > 1.28
        cut, engine = fold(np.array(0.9)), engine_of(copula)
        boxes = np.hstack([np.where(fired, cut, ZERO), np.where(fired, ONE, cut)])
        engine_of(mixed_vine(32, depth=1)).log_boxes(boxes[:1])  # compiles, if need be
        plain = partial(log_mean, engine.program("box"), dimension=31)
        setup = timed(partial(engine.log_boxes, boxes[:1]), 1)[0]
        (ours, theirs, ratio), *logs = race(partial(engine.log_boxes, boxes), partial(plain, boxes, count=256))
        exact = plain(boxes[:checked], count=2**14)
        errors = (f"{np.abs(x[:checked] - exact).mean():.3f}" for x in logs)
        return [name, *(f"{count / float(time):.0f}" for time in (ours, theirs)), ratio, f"{setup:.2f}", *errors]

    with at_most(2):
        header = ["Vine", "Ours (a second)", "Plain (a second)", "Ratio", "Tables (s)", "Our error", "Plain error"]
        table(header, (row(*model) for model in models.items()))


if __name__ == "__main__":
    run(__doc__, pair_cdf, cdf, detector, patterns)
