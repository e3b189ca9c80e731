"""Models of series."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import mixed_vine, run, table, timed
from datasets import SUITE, UNORDERED, suite
from scipy import special, stats

import vinefuse as vf


def mixed_series(dim: int, order: int) -> vf.StationaryVine:
    """Each variable depends on its own past, and weakly on the others'. The families are the six classic ones."""
    families = ["gaussian", "student", "clayton", "gumbel", "frank", "joe"]

    def pair(lag: int, a: int, b: int) -> vf.PairCopula:
        family = families[(lag + a + 2 * b) % len(families)]
        return vf.PairCopula.from_tau(
            family, (0.4 if a == b else 0.05) / lag, **({"nu": 6} if family == "student" else {})
        )

    lags = [{(a, b): pair(lag, a, b) for a in range(dim) for b in range(dim)} for lag in range(1, order + 1)]
    return vf.StationaryVine(mixed_vine(dim), lags)


def speed(arguments: argparse.Namespace) -> None:
    """Speed.

    The models have the six classic families, and no independent edge. The fit's rival is `Vine.fit` on the 30 lagged
    columns. A path's is the plain vine of the same edges, which draws independent rows of an instant and its past.
    """
    u = vf.pseudo_obs(mixed_series(10, 2).sample(5000, rng=0))
    ours, theirs = (
        timed(lambda: vf.StationaryVine.fit(u, 2))[0],
        timed(lambda: vf.Vine.fit(np.hstack([u[:-2], u[1:-1], u[2:]])))[0],
    )
    rows = [["Fit 10 variables at order 2 to 5,000 rows", f"{ours:.2f} s", f"{theirs:.2f} s", f"{theirs / ours:.2f}"]]
    for order in (1, 2):
        model, n = mixed_series(5, order), 100_000
        ours, theirs = (timed(partial(x.sample, n, rng=0))[0] for x in (model, model.unrolled()))
        rates = (f"{round(n / seconds, -3):,.0f} rows/s" for seconds in (ours, theirs))
        rows.append([f"Draw one path of 5 variables at order {order}", *rates, f"{theirs / ours:.2f}"])
    table(["Work", "StationaryVine", "Vine", "Ratio"], rows)


def _autoregression(train: list[np.ndarray], test: list[np.ndarray], highest: int = 10) -> tuple[int, float]:
    """The order by BIC and the mean copula log-density of a VAR. First rows take the VAR of the past that they have."""

    def lagged(parts: list[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
        long = [z for z in parts if len(z) > order]
        past = [
            np.hstack([np.ones((len(z) - order, 1)), *(z[order - k : len(z) - k] for k in range(1, order + 1))])
            for z in long
        ]
        return np.vstack(past), np.vstack([z[order:] for z in long])

    def fitted(order: int) -> tuple[np.ndarray, np.ndarray]:
        past, now = lagged(train, order)
        slopes = np.linalg.lstsq(past, now, rcond=None)[0]
        return slopes, np.cov((now - past @ slopes).T, ddof=0)

    fits, (rows, dim) = [fitted(order) for order in range(highest + 1)], np.vstack(train).shape
    best = int(np.argmin([rows * np.linalg.slogdet(noise)[1] + np.log(rows) * slopes.size for slopes, noise in fits]))
    total = -sum(stats.norm.logpdf(z).sum() for z in test)
    for order, (slopes, noise) in enumerate(fits[: best + 1]):
        past, now = lagged(test if order == best else [z[: order + 1] for z in test], order)
        total += stats.multivariate_normal(np.zeros(dim), noise).logpdf(now - past @ slopes).sum()
    return best, total / sum(map(len, test))


def likelihood(arguments: argparse.Namespace) -> None:
    """Held-out log-likelihood.

    The mean copula log-density of the suite's quiet test rows, each given its past. All rows of a set are ranked
    together, with ties broken at random so that every model gives a density. Both orders are selected by BIC, up to 10,
    and so are the families.
    """

    def rows() -> Iterator[list[Any]]:
        for name in (name for name in SUITE if name not in UNORDERED):
            data = suite(arguments.data, name)
            parts = [*data.train[0], *data.test[0]]
            u = np.split(
                np.asarray(vf.pseudo_obs(np.vstack(parts), ties="random")), np.cumsum([len(x) for x in parts])[:-1]
            )
            train, test = u[: len(data.train[0])], u[len(data.train[0]) :]
            with warnings.catch_warnings(action="ignore"):  # the training part alone is not uniform
                model = vf.StationaryVine.fit(train, 1 if arguments.quick else "auto", criterion="bic")
            order, theirs = _autoregression(*([special.ndtri(x) for x in part] for part in (train, test)))
            figures = model.cross_section.logpdf(np.vstack(test)).mean(), theirs, np.hstack(model.logpdf(test)).mean()
            yield [name, *(f"{x:.3f}" for x in figures), f"{order}, {model.order}"]

    if arguments.data:
        table(["Set", "One instant's vine", "VAR on normal scores", "StationaryVine", "Their orders"], rows())


def detection(arguments: argparse.Namespace) -> None:
    """The exact likelihood ratio of a dependent stream.

    Three standard normal sensors have Clayton pairs at each instant, and follow their past by Gumbel pairs, all with a
    tau of 0.5. The rule of independent instants knows the true copula of one instant. Each cell is its detection rate,
    and then that of the stationary vines, at a measured false-alarm rate of 0.01 on a million rows. Windows are cut
    from the middle of an event. There a row's ratio given its past holds only what is new in it, so a single row can
    detect less.
    """

    def series(instant: float, memory: float) -> vf.StationaryVine:
        pair = vf.PairCopula.from_tau("clayton", instant)
        vine = vf.Vine(vf.Structure.dvine([0, 1, 2]), {(0, 1): pair, (1, 2): pair})
        return vf.StationaryVine(vine, [{(j, j): vf.PairCopula.from_tau("gumbel", memory) for j in range(3)}])

    quiet, n = series(0.5, 0.5), 100_000 if arguments.quick else 1_000_000
    events = {
        "All means rise by 0.7": (quiet, stats.norm(0.7)),
        "All spreads grow by 30%": (quiet, stats.norm(0, 1.3)),
        "Tau between sensors falls to 0.3": (series(0.3, 0.5), stats.norm()),
        "Tau in time falls to 0.3": (series(0.5, 0.3), stats.norm()),
    }
    h0 = vf.Distribution(quiet, stats.norm()).sample(n, rng=0)

    def rows() -> Iterator[list[Any]]:
        for name, (copula, margin) in events.items():
            h1, pairs = (
                vf.Distribution(copula, margin).sample(n // 5, rng=1),
                [(quiet.cross_section, copula.cross_section), (quiet, copula)],
            )
            scores = [
                [vf.Detector.from_models(*pair, stats.norm(), margin, bits=None).llr(x) for x in (h0, h1)]
                for pair in pairs
            ]

            def rate(both: list[np.ndarray], window: int) -> str:
                false, true = (
                    x.reshape(-1, window).sum(axis=1) + 1e-9 * np.random.default_rng(k).random(len(x) // window)
                    for k, x in enumerate(both)
                )
                return f"{(true > np.quantile(false, 0.99)).mean():.3f}"

            yield [name, *(", ".join(rate(both, window) for both in scores) for window in (1, 10, 50))]

    table(["Event", "Window of 1", "10", "50"], rows())


if __name__ == "__main__":
    run(__doc__, speed, likelihood, detection)
