"""Mixtures of vines, and the scoring of tied readings."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import run, table, timed
from datasets import suite
from scipy import special
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score
from sklearn.mixture import GaussianMixture

import vinefuse as vf


def mixtures(arguments: argparse.Namespace) -> None:
    """Held-out log-density of mixtures.

    The data are the normal scores of one hypothesis, with ties broken at random so that every model gives a density.
    The suite's test rows are held out. `GaussianMixture` has the best of 1 to 32 components by BIC.
    """

    def rows() -> Iterator[list[Any]]:
        for name, hypothesis in (("magic", 1), ("phoneme", 0)):
            train, test = (part[hypothesis] for part in suite(arguments.data, name).rows)
            scores = special.ndtri(vf.pseudo_obs(np.vstack([train, test]), ties="random"))
            train, test = np.split(scores, [len(train)])
            start = time.perf_counter()
            rivals = (GaussianMixture(k, random_state=0).fit(train) for k in range(1, 33, 4 if arguments.quick else 1))
            rival = min(rivals, key=lambda model: model.bic(train))
            middle = time.perf_counter()
            ours = vf.Mixture.fit(train)
            end = time.perf_counter()
            figures = vf.Distribution.fit(train).logpdf(test).mean(), rival.score(test), ours.logpdf(test).mean()
            sizes = f"{rival.n_components}, {len(ours.components)}"
            yield [
                f"{name}, H{hypothesis}",
                *(f"{x:.3f}" for x in figures),
                sizes,
                f"{middle - start:.0f}, {end - middle:.0f}",
            ]

    if arguments.data:
        table(["Data", "One vine", "GaussianMixture", "Mixture", "Their components", "Their fits (s)"], rows())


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
