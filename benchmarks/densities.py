"""Mixtures and ties."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import run, table, timed
from datasets import SUITE, suite
from scipy import special
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.mixture import GaussianMixture

import vinefuse as vf


def mixtures(arguments: argparse.Namespace) -> None:
    """Held-out log-density of mixtures.

    The data are the normal scores of each set's H0, with ties broken at random so that every model gives a density.
    At most 4,500 of the suite's training rows are taken, and every third of those is held out. The suite's test rows
    come from other periods, where the set has a time order. Each cell has `Mixture`, and then `GaussianMixture`,
    which selects among 1 to 32 components by BIC. Bold marks where it is ahead by more than 0.02.
    """

    def rows() -> Iterator[list[Any]]:
        for name in SUITE[:2] if arguments.quick else SUITE:
            seen, later = (part[0] for part in suite(arguments.data, name).rows)
            seen = seen[np.linspace(0, len(seen) - 1, min(len(seen), 4500)).astype(int)]
            scores = special.ndtri(vf.pseudo_obs(np.vstack([seen, later]), ties="random"))
            (seen, later), held = np.split(scores, [len(seen)]), np.arange(len(seen)) % 3 == 2
            train = seen[~held]
            rivals = {k: GaussianMixture(k, random_state=0).fit(train) for k in (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32)}
            pairs = [(vf.Mixture.fit(train, 4), rivals[4])]
            pairs.append((vf.Mixture.fit(train), min(rivals.values(), key=lambda model: model.bic(train))))
            figures = ((ours.logpdf(x).mean(), rival.score(x)) for x in (seen[held], later) for ours, rival in pairs)
            cells = (f"{a:.2f}, **{b:.2f}**" if b > a + 0.02 else f"{a:.2f}, {b:.2f}" for a, b in figures)
            yield [name, f"{len(pairs[1][0].components)}, {pairs[1][1].n_components}", *cells]

    if arguments.data:
        kinds = [f"{part}, {size}" for part in ("Held out", "Test rows") for size in ("4 components", "selected")]
        table(["Set", "Selected sizes", *kinds], rows())


def ties(arguments: argparse.Namespace) -> None:
    """Scoring raw readings with ties.

    All nine sensors of `daphnet_gait` have atoms. The rival is the suite's forest of 300 trees, on as many threads.
    """
    if not arguments.data:
        return
    train, test = suite(arguments.data, "daphnet_gait").rows
    x, labels = np.vstack(test), [np.repeat([0, 1], [len(rows) for rows in part]) for part in (train, test)]
    detector = vf.Detector.fit(*train, model="vine", bits=None)
    forest = RandomForestClassifier(300, min_samples_leaf=3, random_state=0, n_jobs=-1).fit(np.vstack(train), labels[0])
    (ours, scores), (theirs, votes) = timed(lambda: detector.llr(x)), timed(lambda: forest.predict_proba(x)[:, 1])
    areas = (f"{roc_auc_score(labels[1], values):.3f}" for values in (scores, votes))
    header = ["Rows", "Vine (s)", "Forest (s)", "Ratio", "Vine's AUC", "Forest's AUC"]
    table(header, [[len(x), f"{ours:.3g}", f"{theirs:.3g}", f"{theirs / ours:.1f}", *areas]])


if __name__ == "__main__":
    run(__doc__, mixtures, ties)
