"""The paper's figures.

These are Table I and the six ROC figures of Zhang, Theagarajan, Choi and Varshney, with
[the settings that the paper leaves open](../experiments.md#settings).
"""

from __future__ import annotations

from argparse import Namespace
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import CLASSIC, run, save, table, timed

import vinefuse as vf
from vinefuse import plot
from vinefuse.scenarios import Scenario

ROWS = 5000
NOISE = (1.0, 0.9, 0.8)
REGIMES = {"as stated, N = 100": (100, 1.0), "N = 10, a quarter of the signal": (10, 0.25)}


def dependence(strength: float) -> vf.Vine:
    taus = {(0, 1): ("clayton", 0.6), (1, 2): ("gumbel", 0.6), (0, 2): ("frank", 0.3)}
    pairs = {edge: vf.PairCopula.from_tau(family, strength * tau) for edge, (family, tau) in taus.items()}
    return vf.Vine(vf.Structure.dvine(range(3)), pairs)


STRONG, WEAK = dependence(1), dependence(0.5)


class Setting(NamedTuple):
    label: str
    case: str
    signal: float
    copula: vf.Vine = STRONG
    noise: Any = NOISE
    fading: float = 1.0
    local_pf: float = 0.1


BOTH = {"vine": {"families": "all"}, "Chair-Varshney": {"model": "independent"}}
CRITERIA = {name: {"families": "all", "criterion": name} for name in ("aic", "bic", "loglik")}
FIGURES = {
    "fading": ([Setting(f"scale {x}", "fading", 4, fading=x) for x in (1.0, 0.9)], BOTH),
    "signal-strong": ([Setting("s = 2.4", "signal", 2.4)], BOTH),
    "signal-weak": ([Setting("s = 2.4", "signal", 2.4, WEAK)], BOTH),
    "signal-strict": (
        [
            Setting("s = 2.4", "signal", 2.4, local_pf=0.05),
            Setting("s = 3", "signal", 3, local_pf=0.05),
            Setting("noise 0.7", "signal", 2.4, noise=0.7, local_pf=0.05),
        ],
        BOTH,
    ),
    "criteria": ([Setting("s = 2.4", "signal", 2.4)], CRITERIA),
    "noise": ([Setting("s = 2.4", "noise", 2.4)], BOTH),
}
CAPTIONS = {
    "fading": "Dependent fading",
    "signal-strong": "Strongly dependent signals",
    "signal-weak": "Weakly dependent signals",
    "signal-strict": "Dependent signals with a local P_F of 0.05",
    "criteria": "Three selection criteria",
    "noise": "Dependent noise",
}


def table_one(arguments: Namespace) -> None:
    """Table I

    Ten models are fitted to 5,000 draws from the strong vine. The p-value is that of the goodness-of-fit test with
    199 bootstrap replicates, so the least possible is 0.005.
    """
    u, replicates = vf.pseudo_obs(STRONG.sample(ROWS, rng=0)), 19 if arguments.quick else 199
    models = {"mixed vine": vf.Vine.fit(u)}
    models |= {f"all-{name} vine": vf.Vine.fit(u, [name]) for name in CLASSIC[1:]}
    models |= {f"standard {name}": vf.StandardCopula.fit(u, name) for name in ("clayton", "gaussian", "frank")}

    def row(name, model):
        seconds, result = timed(lambda: vf.goodness_of_fit(model, u, replicates), 1)
        criteria = (f"{f(u):.1f}" for f in (model.loglik, model.aic, model.bic))
        return [name, *criteria, f"{result.pvalue:.3f}", f"{seconds:.0f}"]

    table(["Model", "Log-likelihood", "AIC", "BIC", "p-value", "Bootstrap (s)"], (row(*x) for x in models.items()))


def curves(setting: Setting, rules: dict, window: int, scale: float, trials: int):
    """Each rule's measured and predicted ROC, from the same training data and the same fresh windows."""
    network = Scenario(
        setting.case, setting.copula, signal=scale * setting.signal, noise=setting.noise, fading=setting.fading
    )
    h0, h1 = network.sample(ROWS, 0, rng=0), network.sample(ROWS, 1, rng=1)
    for rule, options in rules.items():
        detector = vf.Detector.fit(h0, h1, setting.local_pf, **options)
        yield rule, network.roc(detector, window, trials, rng=2), detector.roc(window)


def figures(arguments: Namespace) -> None:
    """ROC curves

    Each solid curve is measured on 30,000 fresh windows for each hypothesis, and the dotted one is the rule's own
    prediction. The table at the end gives the measured P_D at P_F = 0.01, with the predicted one in brackets.
    """
    trials, cells = 2000 if arguments.quick else 30_000, {}
    for name, (settings, rules) in FIGURES.items():
        figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
        for ax, (regime, (window, scale)) in zip(axes, REGIMES.items(), strict=True):
            results = [(s.label, *result) for s in settings for result in curves(s, rules, window, scale, trials)]
            for k, (label, rule, measured, predicted) in enumerate(results):
                plot.roc({f"{rule}, {label}": measured}, ax, log=True, color=f"C{k}")
                plot.roc(predicted, ax, log=True, color=f"C{k}", linestyle=":")
                rates = (np.interp(0.01, curve.pf, curve.pd) for curve in (measured, predicted))
                cells.setdefault((name, label, rule), []).append("{:.3f} ({:.3f})".format(*rates))
            ax.set_title(regime)
        figure.suptitle(f"{CAPTIONS[name]}: measured (solid) and predicted (dotted)")
        save(figure, arguments, name, CAPTIONS[name])
    table(["Figure", "Setting", "Rule", *REGIMES], ([*key, *row] for key, row in cells.items()))


if __name__ == "__main__":
    run(__doc__, table_one, figures)
