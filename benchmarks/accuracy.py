"""Numerical accuracy.

How far the results lie from the independent references that the tests hold them to.
"""

from __future__ import annotations

import sys
from argparse import Namespace
from functools import partial
from itertools import product
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import datasets
import numpy as np
from common import run, table, timed

import vinefuse as vf
from tests.fusion.test_window_sums import RULES, sampled_tail
from tests.pair import reference
from tests.pair.test_corners import COPULAS, EXTREMES, LINE
from tests.vine.test_integration import closed_form


def corners(arguments: Namespace) -> None:
    """Pair copulas at the ends of their parameter ranges, from 1e-12 to 1 - 1e-12, against mpmath."""
    points = list(product(LINE, LINE))

    def errors(copula):
        logpdf, *h = np.transpose([reference.local_values(copula, *point) for point in points])
        density = np.abs(copula.logpdf(points) - logpdf) / np.maximum(1, np.abs(logpdf))
        return density.max(), np.abs(np.array([copula.hfunc1(points), copula.hfunc2(points)]) - h).max()

    worst = ((family, np.max([errors(c) for c in COPULAS if c.family == family], axis=0)) for family in EXTREMES)
    table(["Family", "Log-density", "h-functions"], ([family, *(f"{x:.0e}" for x in row)] for family, row in worst))


def cells(arguments: Namespace) -> None:
    """Cells at the default tolerance, against closed forms."""

    def row(dim, kind):
        vine, cuts, exact = closed_form(kind, dim)
        seconds, (value, error) = timed(partial(vine.cell_probabilities, cuts))
        miss = np.abs(value - exact)
        sizes = (f"{x:.0e}" for x in (miss.sum() / 2, np.median(miss / exact), (miss / exact).max()))
        return [dim, kind, *sizes, f"{(miss <= 3 * error).mean():.1%}", f"{seconds:.2g}"]

    header = ["Variables", "Vine", "Total variation", "Median relative", "Largest relative", "Within 3 errors", "s"]
    table(header, (row(*case) for case in product((3, 5, 10), ("gaussian", "clayton"))))


def false_alarms(arguments: Namespace) -> None:
    """Three dependent sensors: the true P_F, by importance sampling, of each method's threshold."""
    rule, draws = RULES["three"], 10**5 if arguments.quick else 4 * 10**6

    def row(window, pf):
        exact, normal = (rule.test(pf, window, method=method) for method in ("exact", "gaussian"))
        (ours, error), (papers, _) = (sampled_tail(rule, rule.p0, window, t.threshold, draws) for t in (exact, normal))
        return [window, pf, f"{exact.pf:.3e}", f"{ours:.3e} ± {error / ours:.1%}", f"{papers:.1e}"]

    goals = [(1, 0.05), (10, 1e-4), (10, 1e-6), (100, 1e-4), (100, 1e-6), (1000, 1e-4), (1000, 1e-6)]
    table(["Window", "Asked", "Exact: reported", "Exact: true", "Gaussian: true"], (row(*goal) for goal in goals))


def real_data(arguments: Namespace) -> None:
    """DAX, with four interleaved folds; and Algorithm 2 on five MAGIC columns, cut at 0.9."""
    if not arguments.data:
        print("Left out: give --data.")
        return
    u = datasets.dax(arguments.data)
    fold = np.arange(len(u)) % 4

    def row(families):
        held_out = sum(vf.Vine.fit(u[fold != k], families).loglik(u[fold == k]) for k in range(4))
        return [families or "default", f"{vf.Vine.fit(u, families).aic(u):.2f}", f"{held_out:.0f}"]

    table(["Families", "AIC", "Held-out log-likelihood"], map(row, (None, "all")))
    h0 = vf.pseudo_obs(datasets.magic(arguments.data).train[0][:2000, [0, 1, 2, 5, 9]])
    result = vf.Vine.fit(h0).refitted_cells(h0, 0.9)
    table(["Negative cells of 32", "Lowest"], [[result.negative_cells, f"{result.raw.min():.4f}"]])


if __name__ == "__main__":
    run(__doc__, corners, cells, false_alarms, real_data)
