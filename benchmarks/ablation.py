"""What each part adds

Each member of `model="auto"`, and each special case of the models, is taken out or changed in turn. Only training rows
are used: they are split into three folds, of long blocks where they are in time order, and each fold is scored by what
was learnt from the others. An entry is the mean change in AUC, times 1,000, with its standard error over the cases. In
brackets stands that of the mean log-probability of the right hypothesis, which shows whether the scores are calibrated,
as their sums need. So a part pays where its removal shows negative entries.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import datasets
import numpy as np
from common import run, table
from detection import BITS, data_sets, keep_to_one_thread, simulated, stacked, unordered
from paper import NOISE, STRONG
from sklearn.metrics import roc_auc_score

import vinefuse as vf
from vinefuse.fusion.scorers import _cross_validation, _model_fit, _raw_readings
from vinefuse.fusion.scorers._folds import Layout, split
from vinefuse.fusion.scorers.stack import _member, _stack, _stack_fit
from vinefuse.scenarios import Scenario

SCORED_ROWS = 2000
MEMBERS = ("independent sensors", "latent classes", "Gaussian mixtures", "gradient boosting", "extra trees")
WEIGHTS = {
    "rows in time order taken as independent": partial(
        patch.object,
        _stack.LabelledColumns,
        "effective_sample_size",
        lambda held, _: 4 / (1 / np.bincount(held.labels)).sum(),
    ),
    "a ridge of 25, not 1": partial(patch.object, _stack, "_RIDGE", 25.0),
    "a ridge of 1 on the sensors' terms, not 25": partial(patch.object, _stack, "_SIGNED_RIDGE", 1.0),
    "no sensors' terms": partial(patch.object, _stack, "_SIGNED_RIDGE", 1e9),
}
GATES = {
    "no vine": {"_LEAST_EFFECTIVE_SIZE": np.inf},
    "the vine with any share of the weight, not 40%": {"_LEAST_VINE_SHARE": 0},
    "the vine with any number of rows, not 400": {"_LEAST_EFFECTIVE_SIZE": 0},
}


def thinned(x: np.ndarray, most: int = SCORED_ROWS) -> np.ndarray:
    return x[:: -(-len(x) // most)]


def folds_of(data: datasets.Recordings) -> list[datasets.Recordings]:
    """Each has some of the training rows in place of the test rows."""
    parts = []
    for recordings, x in zip(data.train, data.rows.train, strict=True):
        layout = Layout(len(x), np.array([len(part) for part in recordings]) if data.ordered else None)
        parts.append([])
        for fold in split([layout], 3, 4):
            ends = layout.take(fold.train).lengths.cumsum()[:-1] if data.ordered else []
            parts[-1].append((np.split(x[fold.train], ends), [thinned(x[fold.held])]))
    return [datasets.Recordings(*zip(h0, h1, strict=True), data.ordered) for h0, h1 in zip(*parts, strict=True)]


def quality(labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The AUC, and the mean log-probability of the right hypothesis when both are equally likely."""
    losses = np.logaddexp(0, np.where(labels, -scores, scores))
    return np.array([roc_auc_score(labels, scores.round(9)), -(losses / np.bincount(labels)[labels]).sum() / 2])


def once(function: Callable, key: Callable) -> Callable:
    known = {}
    return lambda *x: known[key(*x)] if key(*x) in known else known.setdefault(key(*x), function(*x))


def stack_variants(data: datasets.Recordings, **options) -> dict[str, np.ndarray]:
    """The members are fitted once, and only their weights are fitted again for each variant."""
    with (
        warnings.catch_warnings(action="ignore"),
        patch.object(_stack_fit, "_fit_ensemble", wraps=_stack_fit._fit_ensemble) as weigh,
        patch.object(_stack_fit, "blend_vine", side_effect=lambda *x: (None, x[2].columns[:, 0])) as blend,
    ):
        detector = vf.Detector.fit(*data.train, model="auto", ordered=data.ordered, **options)
    (scales, members, _, (held, *_)), (x, labels) = weigh.call_args.args, stacked(data.rows.test)
    rows = detector.quantize(x).astype(float)
    reports = _member.scaled(rows, scales)
    columns = np.hstack([np.mean([_stack.squashed(m.log_ratios(reports)) for m in fits], axis=0) for fits in members])
    names = np.repeat([fits[0].name for fits in members], [fits[0].variants for fits in members])
    prior = np.concatenate([fits[0].prior for fits in members])

    def scores(without: str = "") -> np.ndarray:
        kept = names != without
        weights = _stack.fit_weights(held._replace(columns=held.columns[:, kept]), prior[kept])
        return _stack.weighted_sum(columns[:, kept], weights)

    def with_vine(gates: dict) -> np.ndarray:
        with patch.multiple(_stack_fit, _fit_vine=fitted, **gates):
            vine, _ = _stack_fit.blend_vine(*blend.call_args.args[:3], lambda steps: None)
        both = vine and np.column_stack([plain, _stack.squashed_scores(vine.model, rows)])
        return _stack.weighted_sum(both, vine.weights) if vine else plain

    plain, fitted = scores(), once(_stack_fit._fit_vine, lambda part: (part.tabulate, part.decisions.tobytes()))
    variants = {f"no {name}": scores(name) for name in MEMBERS}
    for name, change in WEIGHTS.items():
        with change():
            variants[name] = scores()

    whole = quality(labels, with_vine({}))
    changes = {name: quality(labels, values) - quality(labels, plain) for name, values in variants.items()}
    return changes | {name: quality(labels, with_vine(gates)) - whole for name, gates in GATES.items()}


def show(groups: dict[str, list[partial]]) -> None:
    """A column for each group of cases, and a row for each of the changes that they return."""
    with ProcessPoolExecutor(initializer=keep_to_one_thread) as pool:
        futures = {title: [pool.submit(job) for job in jobs] for title, jobs in groups.items() if jobs}
        results = {f"{title} ({len(jobs)})": [job.result() for job in jobs] for title, jobs in futures.items()}

    def cell(cases: list[dict[str, np.ndarray]], change: str) -> str:
        aucs, logs = 1000 * np.transpose([case[change] for case in cases])
        return f"{aucs.mean():+.1f} ± {aucs.std() / len(aucs) ** 0.5:.1f} ({logs.mean():+.1f})"

    changes = next(iter(results.values()), [[]])[0]
    table(["Change", *results], ([name, *(cell(cases, name) for cases in results.values())] for name in changes))


def stack(arguments: Namespace) -> None:
    """The stack

    Each data set is sent as 1 bit, 2 bits and raw readings, and the number of cases stands in brackets. The cases of
    100 rows are one random draw from each set's training rows. The simulated ones follow a vine: the paper's three
    scenarios with a quarter of its signal, and Clayton noise, learnt from 500 and 3,000 rows. The changes of members
    and weights are made in a stack without the vine, and the latent classes take no part on raw readings.
    """

    def jobs(cases, **options) -> list[partial]:
        return [partial(stack_variants, case, bits=bits, **options) for case in cases for bits in BITS.values()]

    def few(data: datasets.Recordings) -> datasets.Recordings:
        rows = [np.random.default_rng(0).permutation(x) for x in data.rows.train]
        return unordered([x[:100] for x in rows], [x[100:1100] for x in rows])

    sets = data_sets(arguments).values()
    signals = {"fading": 1.0, "signal": 0.6, "noise": 0.6}
    networks = [Scenario(case, STRONG, signal=signal, noise=NOISE) for case, signal in signals.items()]
    networks.append(Scenario("noise", vf.StandardCopula("clayton", 3, theta=4.0), signal=[0.5, 0.2, 0.3]))
    show(
        {
            "In time order": jobs(part for data in sets if data.ordered for part in folds_of(data)),
            "Without an order": jobs(part for data in sets if not data.ordered for part in folds_of(data)),
            "100 rows": jobs(map(few, sets), truncation=5),
            "Simulated": jobs(simulated(network, rows, SCORED_ROWS) for network in networks for rows in (500, 3000)),
        }
    )


def vine_variants(data: datasets.Recordings, alter: Callable, changes: dict[str, Callable], **options) -> dict:
    train, (x, labels) = [thinned(rows) for rows in data.rows.train], stacked(data.rows.test)
    train, x = np.split(alter(np.vstack(train), train[0]), [len(train[0])]), alter(x, train[0])

    def measured(change: Callable) -> np.ndarray:
        with change(), warnings.catch_warnings(action="ignore"):
            detector = vf.Detector.fit(*train, families=["gaussian", "clayton", "gumbel"], truncation=4, **options)
        return quality(labels, detector.llr(detector.quantize(x)))

    whole = measured(nullcontext)
    return {name: measured(change) - whole for name, change in changes.items()}


def unchanged(x: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    return x


def with_copy(noise: float, x: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """A further sensor repeats the first, with noise in units of that one's interquartile range."""
    spread = np.ptp(np.quantile(quiet[:, 0], [0.25, 0.75]))
    return np.column_stack([x, x[:, 0] + noise * spread * np.random.default_rng(len(x)).normal(size=len(x))])


def as_switches(x: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    return 1.0 * (x > np.quantile(quiet, 0.8, axis=0))


def never(*arguments) -> bool:
    return False


def few_sensors(arguments: Namespace) -> list[datasets.Recordings]:
    sets = [data for data in data_sets(arguments).values() if data.train[0][0].shape[1] <= 10]
    return [part for data in sets for part in folds_of(data)]


def twins(seed: int) -> datasets.Recordings:
    """Two sensors read one quantity, and in an event the second reads a little high."""
    x, error = np.random.default_rng(seed).normal(size=(2, 2, 2, SCORED_ROWS))
    return unordered(*np.stack([x, x + 0.05 * error + [[0], [0.1]]], axis=-1))


def near_copies(arguments: Namespace) -> None:
    """Near copies

    `model="vine"` learns from up to 2,000 raw rows of each hypothesis, of the sets that have up to ten sensors. They
    are taken as they are, and with a copy of their first sensor whose noise is 1% or 10% of its interquartile range.
    The simulated twins disagree in an event by twice their noise.
    """
    changes = {
        "no sensor is set aside": partial(patch, f"{_raw_readings.__name__}._CLOSE", 2.0),
        "a correlation above 0.9, not 0.975": partial(patch, f"{_raw_readings.__name__}._CLOSE", 0.9),
        "a correlation above 0.999": partial(patch, f"{_raw_readings.__name__}._CLOSE", 0.999),
        "no test for evidence in the copy": partial(patch, f"{_raw_readings.__name__}._adds_evidence", never),
    }
    cases, job = few_sensors(arguments), partial(partial, vine_variants, changes=changes, bits=None)
    kinds = {"As they are": unchanged, "Noise of 1%": partial(with_copy, 0.01), "Of 10%": partial(with_copy, 0.1)}
    groups = {title: [job(case, alter) for case in cases] for title, alter in kinds.items()}
    show(groups | {"Twins": [job(twins(seed), unchanged) for seed in range(4)]})


def coarse_readings(arguments: Namespace) -> None:
    """Readings as coarse as the decisions

    `model="vine"` learns one-bit decisions from the same rows: as they are, and turned into switches that are on for
    the highest fifth of the quiet readings.
    """
    changes = {
        "the table is always integrated": partial(patch, f"{_model_fit.__name__}._FILL", np.inf),
        "it always has the interval likelihood": partial(patch, f"{_model_fit.__name__}._FILL", -np.inf),
    }
    cases, job = few_sensors(arguments), partial(partial, vine_variants, changes=changes)
    switches = [job(case, as_switches, thresholds=0.5) for case in cases]
    show({"As they are": [job(case, unchanged) for case in cases], "Switches": switches})


def separated(seed: int) -> datasets.Recordings:
    """Three dependent normal sensors that an event shifts, and a fourth that is stuck at 0 until then."""
    rng = np.random.default_rng(seed)
    h0, h1 = rng.normal(size=(2, 6000, 3)) + rng.normal(size=(2, 6000, 1)) * [[[1.0]], [[0.5]]]
    h1 += [1.5, -1.5, 1.0]
    h0, h1 = np.column_stack([h0, np.zeros(6000)]), np.column_stack([h1, h1[:, 0] ** 2])
    return unordered([h0[:1500], h1[: 600 + 100 * seed]], [h0[1500:], h1[1500:]])


def raising_variants(data: datasets.Recordings, model: str) -> list[float]:
    (h0, h1), quiet = [thinned(x) for x in data.rows.train], data.rows.test[0]

    def rate(change: Callable) -> float:
        with change(), warnings.catch_warnings(action="ignore"):
            detector = vf.Detector.fit(h0, h1, model=model, bits=None, families=["gaussian"], ordered=False)
            return detector.test(0.05, method="validated").decide(quiet).mean()

    return [rate(nullcontext), rate(partial(patch.object, _cross_validation, "_raised", lambda scores, *_: scores))]


def raising(arguments: Namespace) -> None:
    """The raising of held-out scores

    These entries are false-alarm rates of the validated test for 0.05 on raw readings: the mean, and in brackets the
    highest. The cases are the folds of the sets without a time order, and ten simulations in which one of four sensors
    is stuck under H0 only. Those have 1,500 quiet rows, and from 600 to 1,500 under H1.
    """
    groups = {
        "Public data": [part for data in data_sets(arguments, datasets.UNORDERED).values() for part in folds_of(data)],
        "A stuck sensor": list(map(separated, range(10))),
    }

    def row(title: str, model: str) -> list[str]:
        rates = np.transpose([raising_variants(case, model) for case in groups[title]])
        return [title, model, *(f"{x.mean():.3f} ({x.max():.3f})" for x in rates)]

    rows = (row(title, model) for title in groups for model in ("independent", "vine") if groups[title])
    table(["Cases", "Model", "Raised", "Not raised"], rows)


if __name__ == "__main__":
    run(__doc__, stack, near_copies, coarse_readings, raising)
