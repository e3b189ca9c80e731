"""Single instants.

The detectors `model="auto"` and `model="vine"` stand beside three rivals. Chair-Varshney is `model="independent"`.
Boosting and the forest are scikit-learn's `HistGradientBoostingClassifier(l2_regularization=1)` and
`RandomForestClassifier(300, min_samples_leaf=3)`, trained on the same decisions. Test rows are only scored. The AUC is
the area under the ROC of single instants, and the best of each row is bold. The last column is negative where auto
loses.
"""

from __future__ import annotations

import os
import sys
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import datasets
import matplotlib.pyplot as plt
import numpy as np
from common import mixed_vine, run, save, table, timed
from paper import NOISE, STRONG
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from threadpoolctl import threadpool_limits

import vinefuse as vf
from vinefuse.scenarios import Scenario

MODELS = {"auto": "auto", "vine": "vine", "Chair-Varshney": "independent"}
CLASSIFIERS = {
    "boosting": lambda trees=None: HistGradientBoostingClassifier(l2_regularization=1, random_state=0),
    "forest": lambda trees=300: RandomForestClassifier(trees, min_samples_leaf=3, random_state=0, n_jobs=-1),
}
RULES = (*MODELS, *CLASSIFIERS)
RIVALS = RULES[2:]
BITS = {"1 bit": 1, "2 bits": 2, "raw": None}
PF = 0.05


class Result(NamedTuple):
    auc: float
    pf: float = np.nan
    """The share of the test rows of H0 that fire, for a threshold from the training rows."""


def data_sets(arguments: Namespace, names=datasets.SUITE) -> dict[str, datasets.Recordings]:
    if not arguments.data:
        print("Left out: give --data.")
        return {}
    return {name: datasets.suite(arguments.data, name) for name in (names[:2] if arguments.quick else names)}


def unordered(train, test) -> datasets.Recordings:
    return datasets.Recordings(([train[0]], [train[1]]), ([test[0]], [test[1]]), False)


def simulated(network: Scenario, train: int, test: int) -> datasets.Recordings:
    return unordered(*([network.sample(n, k, rng=[part, k]) for k in (0, 1)] for part, n in enumerate((train, test))))


def stacked(pair):
    return np.vstack(pair), np.repeat([0, 1], [len(x) for x in pair])


def fitted(data: datasets.Recordings, model: str, **options) -> vf.Detector:
    return vf.Detector.fit(*data.train, model=model, ordered=data.ordered, **options)


def of_detector(detector: vf.Detector, data: datasets.Recordings, rates: bool) -> Result:
    x, labels = stacked(data.rows.test)
    scores = detector.llr(detector.quantize(x))
    auc = roc_auc_score(labels, scores)
    return Result(auc, np.mean(scores[labels == 0] > detector.test(PF).threshold)) if rates else Result(auc)


def of_classifier(name: str, designs: list[vf.Detector], data: datasets.Recordings, rates: bool) -> Result:
    """Scores on three folds set its threshold, and choose among the quantizers of `designs`.

    As for the detectors, the folds of recordings are made of long blocks. The forests of the folds have 100 trees.
    """
    (known, truth), (x, labels), design = stacked(data.rows.train), stacked(data.rows.test), designs[0]
    if rates:
        folds = [np.arange(len(h)) * (12 if data.ordered else len(h)) // len(h) % 3 for h in data.rows.train]
        score = partial(cross_val_predict, cv=PredefinedSplit(np.concatenate(folds)), method="predict_proba")
        options = [(score(CLASSIFIERS[name](100), one.quantize(known), truth)[:, 1], one) for one in designs]
        held_out, design = max(options, key=lambda option: roc_auc_score(truth, option[0]))
    scores = CLASSIFIERS[name]().fit(design.quantize(known), truth).predict_proba(design.quantize(x))[:, 1]
    auc = roc_auc_score(labels, scores)
    if not rates:
        return Result(auc)
    return Result(auc, np.mean(scores[labels == 0] > np.quantile(held_out[truth == 0], 1 - PF, method="higher")))


def compare(data: datasets.Recordings, rules=RULES, rates: bool = False, **options) -> dict[str, Result]:
    """All rules get the same decisions, unless the thresholds are joint. Then each gets the design that suits it."""
    with warnings.catch_warnings(action="ignore"):  # a rate that falls short of the limit shows in the table
        detectors = {name: fitted(data, MODELS[name], **options) for name in rules if name in MODELS}
        results = {name: of_detector(detector, data, rates) for name, detector in detectors.items()}
    designs = list(detectors.values())
    designs = [designs[0], designs[-1]] if options.get("thresholds") == "joint" else designs[:1]
    return results | {name: of_classifier(name, designs, data, rates) for name in rules if name in CLASSIFIERS}


def keep_to_one_thread() -> None:
    """Boosting's threads wait actively, and so crawl when they share a core with those of another process."""
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)


def side_by_side(jobs: dict[tuple, partial]) -> dict[tuple, dict[str, Result]]:
    """Runs the comparisons in a process for each core."""
    results = {}
    with ProcessPoolExecutor(initializer=keep_to_one_thread) as pool:
        for case, future in {case: pool.submit(job) for case, job in jobs.items()}.items():
            results[case] = future.result()
            print(*case, *(f"{name} {auc:.3f}" for name, (auc, _) in results[case].items()), file=sys.stderr)
    return results


def mean(runs: list[dict[str, Result]]) -> dict[str, Result]:
    return {name: Result(*np.mean([results[name] for results in runs], axis=0)) for name in runs[0]}


def lead(results: dict[str, Result], rivals) -> float:
    return results["auto"].auc - max(results[name].auc for name in rivals)


def show(keys: list[str], results: dict[tuple, dict[str, Result]], rivals=RIVALS) -> None:
    def cells(row: dict[str, Result]) -> list[str]:
        best = max(round(result.auc, 3) for result in row.values())
        aucs = [f"**{auc:.3f}**" if round(auc, 3) == best else f"{auc:.3f}" for auc, _ in row.values()]
        rates = ["" if np.isnan(pf) else f" ({pf:.3f})" for _, pf in row.values()]
        return [*map(str.__add__, aucs, rates), f"{lead(row, rivals):+.3f}"]

    if results:
        last = f"auto minus {'the best of ' * (len(rivals) > 1)}{', '.join(rivals)}"
        table([*keys, *next(iter(results.values())), last], ([*key, *cells(row)] for key, row in results.items()))


def with_means(results: dict[tuple, dict[str, Result]]) -> dict[tuple, dict[str, Result]]:
    """Grouped by what the sensors send, with the mean over the data sets after each group."""
    grouped = {}
    for sent in BITS if results else ():
        rows = {key: row for key, row in results.items() if key[0] == sent}
        grouped |= rows | {(sent, "*mean*"): mean(list(rows.values()))}
    return grouped


def suite(arguments: Namespace) -> None:
    """Nine public data sets

    Each cell has the test AUC and, in brackets, the share of the test rows of H0 that fire where P_F = 0.05 was asked.
    A detector's threshold is that of its default test. A classifier's is set by its scores on three folds of the
    training rows, which are made of long blocks where the rows are in time order. With one bit a rate can lie far
    under 0.05, since no test is randomised. In the six sets in time order, drift moves the rates of all rules.
    """
    sets = data_sets(arguments)
    results = side_by_side(
        {(sent, name): partial(compare, sets[name], rates=True, bits=BITS[sent]) for name in sets for sent in BITS}
    )
    show(["Sensors send", "Data"], with_means(results))
    if not sets:
        return
    losses = [(lead(row, RIVALS), *key) for key, row in results.items() if round(lead(row, RIVALS), 3) < 0]
    listed = "; ".join(f"{name}, {sent}, by {-gap:.3f}" for gap, sent, name in sorted(losses))
    print(f"auto is behind a rival in {len(losses)} of {len(results)} cases{': ' * bool(losses)}{listed}.\n")
    figure, axes = plt.subplots(1, len(BITS), figsize=(11, 4), sharey=True, layout="constrained")
    for ax, sent in zip(axes, BITS, strict=True):
        for rule, marker in zip(RULES, "osx+1", strict=True):
            ax.plot([results[sent, name][rule].auc for name in sets], list(sets), marker, label=rule, fillstyle="none")
        ax.set(title=sent, xlabel="Test AUC")
        ax.grid(axis="y", alpha=0.3)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(RULES))
    save(figure, arguments, "suite", "The test AUC of each rule on each data set")


def joint_thresholds(arguments: Namespace) -> None:
    """Joint thresholds

    Each sensor sends one bit, and `thresholds="joint"` places the thresholds. Those of Chair-Varshney are tuned for its
    own sum of ratios, and those of auto and the vine for a rule that knows the dependence. Boosting and the forest each
    take the one of these two designs that does better on their folds. The cells are as above.
    """
    sets = data_sets(arguments, datasets.UNORDERED)
    jobs = {(name,): partial(compare, data, rates=True, thresholds="joint") for name, data in sets.items()}
    show(["Data"], side_by_side(jobs))


def little_data(arguments: Namespace) -> None:
    """A hundred training rows

    Each hypothesis has 100 random training rows and up to 400 test rows. A cell is the mean test AUC of four such
    draws, so that differences of about 0.01 on one data set can be chance. The vines have at most five trees.
    """
    rivals = ("vine", "Chair-Varshney", "forest")

    def job(data: datasets.Recordings, bits: int | None, seed: int) -> partial:
        rng = np.random.default_rng(seed)
        parts = ([rng.permutation(x)[:size] for x in part] for part, size in zip(data.rows, (100, 400), strict=True))
        return partial(compare, unordered(*parts), ("auto", *rivals), bits=bits, truncation=5)

    sets = data_sets(arguments)
    cases, seeds = [(sent, name) for name in sets for sent in BITS], range(1 if arguments.quick else 4)
    draws = side_by_side({(sent, name, k): job(sets[name], BITS[sent], k) for sent, name in cases for k in seeds})
    results = {case: mean([draws[*case, k] for k in seeds]) for case in cases}
    show(["Sensors send", "Data"], with_means(results), rivals)


def paper_scenarios(arguments: Namespace) -> None:
    """The paper's scenarios

    Here the dependence does follow a vine. Three sensors get the paper's signal, or a quarter of it. The cells are the
    AUC on 20,000 fresh rows for each hypothesis, after training on 5,000.
    """
    jobs = {}
    for case, signal in {"fading": 4, "signal": 2.4, "noise": 2.4}.items():
        for scale in (0.25,) if arguments.quick else (1, 0.25):
            data = simulated(Scenario(case, STRONG, signal=scale * signal, noise=NOISE), 5000, 20_000)
            jobs |= {
                (case, f"{scale * signal:g}", sent): partial(compare, data, MODELS, bits=BITS[sent]) for sent in BITS
            }
    show(["Dependent", "Signal", "Sensors send"], side_by_side(jobs), ["vine"])


def many_sensors(arguments: Namespace) -> None:
    """Many sensors

    The noise follows a random mixed vine of three trees, the signal is 0.2, and the fitted vines have three trees. The
    cells are the AUC on 1,000 fresh rows for each hypothesis, after training on 500.
    """
    jobs = {}
    for sensors in (32,) if arguments.quick else (32, 100):
        data = simulated(Scenario("noise", mixed_vine(sensors, depth=3), signal=0.2), 500, 1000)
        jobs |= {(sensors, sent): partial(compare, data, bits=BITS[sent], truncation=3) for sent in ("1 bit", "raw")}
    show(["Sensors", "Sensors send"], side_by_side(jobs), RULES[1:])


def times(arguments: Namespace) -> None:
    """Times

    Auto and the forest learn from MAGIC's 12,680 training rows and score its 6,340 test rows, both on all cores.
    Scoring is timed at its first call, in which auto also lays out its trees; [later calls](waiting.md) are faster. The
    last column shows how auto's time grows with ten times the rows.
    """

    def row(data: datasets.Recordings, sent: str) -> list[str]:
        train, test = data.rows
        fit = partial(fitted, model="auto", bits=BITS[sent])
        tenth, _ = timed(partial(fit, unordered([x[::10] for x in train], test)), 2, np.inf)
        ours, detector = timed(partial(fit, data), 2)
        (known, truth), fresh = stacked(train), detector.quantize(np.vstack(test))
        theirs, forest = timed(partial(CLASSIFIERS["forest"]().fit, detector.quantize(known), truth), 2)
        rate, rival = (
            len(fresh) / timed(partial(score, fresh), 1)[0] for score in (detector.llr, forest.predict_proba)
        )
        fits = f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}"
        return [sent, *fits, f"{rate:,.0f}", f"{rival:,.0f}", f"{rate / rival:.2f}", f"{ours / tenth:.1f}"]

    header = ["Sensors send", "Fit (s)", "The forest's", "Ratio", "New rows scored a second", "The forest's", "Ratio"]
    for data in data_sets(arguments, ("magic",)).values():
        table([*header, "Fit on all rows over a tenth of them"], (row(data, sent) for sent in BITS))


if __name__ == "__main__":
    run(__doc__, suite, joint_thresholds, little_data, paper_scenarios, many_sensors, times)
