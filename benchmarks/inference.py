"""Coverage and levels.

Conditional distributions are checked against closed forms, and intervals and tests by simulation.
"""

from __future__ import annotations

import warnings
from argparse import Namespace

import numpy as np
from common import mixed_vine, run, table, timed
from paper import STRONG
from scipy import special

import vinefuse as vf


def _gaussian_chain(correlation: np.ndarray) -> vf.Vine:
    """The D-vine of a Gaussian copula, whose edges carry partial correlations."""
    pairs = {}
    for a, b in zip(*np.triu_indices(len(correlation), 1), strict=True):
        precision = np.linalg.inv(correlation[a : b + 1, a : b + 1])
        pairs[a, b] = vf.PairCopula("gaussian", [-precision[0, -1] / np.sqrt(precision[0, 0] * precision[-1, -1])])
    return vf.Vine(vf.Structure.dvine(range(len(correlation))), pairs)


def conditioning(arguments: Namespace) -> None:
    """Conditional distributions

    The model is a Gaussian copula of 8 variables, written as a D-vine, so that only neighbours can lead its order.
    Each error is the largest against the closed form. Means and covariances are those of the normal scores.
    """
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(8, 14)))
    vine, draws = _gaussian_chain(correlation), 5000 if arguments.quick else 50_000

    def regression(known: list[int]) -> tuple[list[int], np.ndarray, np.ndarray]:
        rest = [v for v in range(8) if v not in known]
        slopes = np.linalg.solve(correlation[np.ix_(known, known)], correlation[np.ix_(known, rest)])
        return rest, slopes, correlation[np.ix_(rest, rest)] - correlation[np.ix_(rest, known)] @ slopes

    def sampled(given: dict[int, float]) -> list[str]:
        seconds, result = timed(lambda: vine.conditional_sample(draws, given, rng=0), 2)
        rest, slopes, covariance = regression(list(given))
        z = special.ndtri(result.values[:, rest])
        errors = z.mean(axis=0) - special.ndtri(list(given.values())) @ slopes, np.cov(z.T) - covariance
        quality = ["yes" if result.exact else "no", f"{result.effective_size:,.0f}"]
        return [str(given), *quality, *(f"{np.abs(x).max():.3f}" for x in errors), f"{seconds:.2f}"]

    conditions = [{3: 0.99, 4: 0.3}, {0: 0.99, 7: 0.3}, {1: 0.001, 4: 0.999, 6: 0.5}, {0: 1e-10, 7: 1e-10}]
    header = [f"Given, for {draws:,} draws", "Exact", "Effective size", "Means", "Covariances", "Seconds"]
    table(header, map(sampled, conditions))

    def integrated(of: int) -> list[str]:
        u, others = vine.sample(1000, rng=1), [v for v in range(8) if v != of]
        _, slopes, variance = regression(others)
        mean, spread = special.ndtri(u[:, others]) @ slopes[:, 0], np.sqrt(variance[0, 0])
        seconds, cdf = timed(lambda: vine.conditional_cdf(u, of), 2)
        errors = (
            cdf - special.ndtr((special.ndtri(u[:, of]) - mean) / spread),
            vine.conditional_quantile(u, of, 0.95) - special.ndtr(mean + spread * special.ndtri(0.95)),
        )
        return [str(of), *(f"{np.abs(x).max():.0e}" for x in errors), f"{seconds:.3f}"]

    table(["Variable, for 1,000 rows", "CDF", "Quantile at 0.95", "Seconds for the CDF"], map(integrated, (0, 2, 4)))


def coverage(arguments: Namespace) -> None:
    """Coverage of 95% intervals

    Each sample has 1,000 rows, and is fitted with the true families. The table shows how often the estimate lies
    within 1.96 standard errors of the truth: the least, the mean and the most over the model's parameters. With 500
    samples, each share has a standard error of one point. The strong vine is that of the paper's experiments.
    """
    runs = 20 if arguments.quick else 500

    def alone(*pair: object) -> vf.Vine:
        return vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula(*pair)})

    def row(name: str, truth: vf.Vine, margins: str = "ranks", joint: bool = False) -> list[str]:
        hits = []
        for seed in range(runs):
            u = truth.sample(1000, rng=seed)
            u = vf.pseudo_obs(u) if margins == "ranks" else u
            with warnings.catch_warnings(action="ignore"):  # of estimates at a bound, which count as misses
                fitted = truth.refit(u, joint)
                errors = fitted.standard_errors(u, margins, joint=joint)
            hits.append(np.abs(fitted.parameters - truth.parameters) <= 1.96 * errors)
        shares = np.mean(hits, axis=0)
        rates = (f"{x:.1%}" for x in (shares.min(), shares.mean(), shares.max()))
        return [name, margins, "joint" if joint else "sequential", str(len(shares)), *rates]

    cases = [
        ("Clayton, tau 0.5", alone("clayton", [2.0])),
        ("Student, rho 0.6, nu 5", alone("student", [0.6, 5.0])),
        ("BB1 (0.7, 1.5)", alone("bb1", [0.7, 1.5])),
        ("strong vine of 3", STRONG),
        ("strong vine of 3", STRONG, "known"),
        ("strong vine of 3", STRONG, "ranks", True),
        ("mixed vine of 5", mixed_vine(5)),
    ]
    header = [f"Model, {runs:,} samples", "Margins", "Fit", "Parameters", "Least", "Mean", "Most"]
    table(header, (row(*case) for case in cases))


def level(arguments: Namespace) -> None:
    """The goodness-of-fit test

    The table shows how often the test rejects at the 5% level, with 19 replicates, on 300 draws from the strong
    vine. Two of that vine's pairs have the same tau and the third nearly so, so the selection sometimes misses the
    true first tree. The last three models are wrong, and show the power.
    """

    def first_tree(vine: vf.Vine) -> set[frozenset[int]]:
        return {frozenset(edge.conditioned) for edge in vine.edges if edge.tree == 1}

    def row(name, build, reselect, runs):
        rejected, right = np.zeros((2, 10 if arguments.quick else runs), bool)
        for seed in range(len(right)):
            u = vf.pseudo_obs(STRONG.sample(300, rng=seed))
            model = build(u)
            rejected[seed] = vf.goodness_of_fit(model, u, 19, reselect=reselect, rng=seed).pvalue <= 0.05
            right[seed] = isinstance(model, vf.Vine) and first_tree(model) == first_tree(STRONG)
        groups = (rejected, rejected[right], rejected[~right])
        return [name, *(f"{x.mean():.1%} of {len(x):,}" if len(x) else "" for x in groups)]

    cases = [
        ("the true families", lambda u: STRONG, None, 400),
        ("a selected vine", vf.Vine.fit, None, 400),
        ("a selected vine, reselect=False", vf.Vine.fit, False, 400),
        ("all-gaussian vine", lambda u: vf.Vine.fit(u, ["gaussian"]), None, 50),
        ("all-gumbel vine", lambda u: vf.Vine.fit(u, ["gumbel"]), None, 50),
        ("standard clayton", lambda u: vf.StandardCopula.fit(u, "clayton"), None, 50),
    ]
    table(["Model tested", "Rejected", "With the true first tree", "Without it"], (row(*case) for case in cases))


if __name__ == "__main__":
    run(__doc__, conditioning, coverage, level)
