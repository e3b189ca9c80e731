"""A stress test: what happens to a portfolio when some of its stocks crash?

    python examples/stress_test.py [FILE.csv] [--shock NAME ...] [--tail 0.01] [--picture FILE.png]

The file has a header of names, and a row of daily returns for each day. Without one, the returns are simulated.
Values that all lie between 0 and 1 are taken to be on the copula scale, and are given the margins of typical returns.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import files
import numpy as np
from scipy import stats

import vinefuse as vf

TYPICAL_RETURN = stats.t(4, scale=0.012)
DRAWS = 20_000


def simulated_returns() -> tuple[list[str], np.ndarray]:
    """Five years of five stocks that fall together more than they rise together."""
    names = ["bank", "insurer", "carmaker", "chemicals", "utility"]
    pairs = {
        (0, 1): vf.PairCopula.from_tau("gumbel", 0.55, rotation=180),
        (1, 2): vf.PairCopula.from_tau("student", 0.4, nu=4),
        (2, 3): vf.PairCopula.from_tau("gumbel", 0.45, rotation=180),
        (3, 4): vf.PairCopula.from_tau("clayton", 0.25),
        (0, 2): vf.PairCopula.from_tau("frank", 0.15),
        (1, 3): vf.PairCopula.from_tau("clayton", 0.15),
    }
    return names, TYPICAL_RETURN.ppf(vf.Vine(vf.Structure.dvine(range(5)), pairs).sample(1250, rng=0))


def recorded_returns(path: Path) -> tuple[list[str], np.ndarray]:
    frame = files.read(path)
    if frame.isna().any(axis=None):
        raise SystemExit(f"{path}: {frame.isna().any().idxmax()!r} has gaps, and a stress test needs every return")
    names, values = list(frame), frame.to_numpy()
    return names, TYPICAL_RETURN.ppf(values) if ((values > 0) & (values < 1)).all() else values


def portfolio_losses(u: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """Of equal holdings, for rows on the copula scale. Each stock has the quantiles of its own history."""
    return -np.mean([np.quantile(history, levels) for history, levels in zip(returns.T, u.T, strict=True)], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?", type=Path, help="daily returns; simulated by default")
    parser.add_argument("--shock", nargs="+", help="the stocks that crash; the first two by default")
    parser.add_argument("--tail", type=float, default=0.01, help="the share of worst days that counts as a crash")
    parser.add_argument("--picture", type=Path, help="where to save a plot of the data against the model")
    arguments = parser.parse_args()
    names, returns = recorded_returns(arguments.file) if arguments.file else simulated_returns()
    shocked, tail = arguments.shock or names[:2], arguments.tail
    if not set(shocked) <= set(names):
        parser.error(f"--shock takes some of {', '.join(names)}")

    # A vine in which the shocked stocks can be drawn first, and a Gaussian copula to measure it against.
    u = vf.pseudo_obs(dict(zip(names, returns.T, strict=True)))
    models = {"vine": vf.Vine.fit(u, given=shocked), "Gaussian": vf.Vine.fit(u, ["gaussian"], given=shocked)}
    print("Is the vine (a) better than a Gaussian copula (b)?")
    print(vf.compare(*models.values(), u, correction="bic"))

    print(f"\nScenario: {' and '.join(shocked)} in the worst {tail:.1%} of their days")
    print(f"{'model':10}{'once in (days)':>16}{'mean loss':>12}{'95% quantile':>14}{'exact':>8}")
    scenarios = {}
    for title, model in models.items():
        scenarios[title] = draws = model.conditional_sample(DRAWS, dict.fromkeys(shocked, (0, tail)), rng=0)
        losses, days = portfolio_losses(draws.values, returns), np.exp(-draws.log_probability)
        print(f"{title:10}{days:16.0f}{losses.mean():12.1%}{np.quantile(losses, 0.95):14.1%}{draws.exact!s:>8}")

    print(f"\nThe chance that another stock is then in its own worst {tail:.1%}")
    print(f"{'stock':12}{'vine':>8}{'Gaussian':>10}")
    for j, name in enumerate(names):
        if name not in shocked:
            vine, gaussian = ((draws.values[:, j] < tail).mean() for draws in scenarios.values())
            print(f"{name:12}{vine:8.0%}{gaussian:10.0%}")

    if arguments.picture:
        from vinefuse import plot

        plot.pairs(models["vine"], u, variables=names[:5]).savefig(arguments.picture)


if __name__ == "__main__":
    main()
