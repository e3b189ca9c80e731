import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special

import vinefuse as vf
from vinefuse import plot


@pytest.fixture(scope="module")
def detector(readings):
    yield vf.Detector.fit(*(pd.DataFrame(x, columns=["heat", "light", "sound"]) for x in readings))
    plt.close("all")


@pytest.mark.parametrize("log", [False, True])
def test_roc(detector, log):
    curve, ax = detector.roc(), plt.subplots()[1]
    assert plot.roc({"vine": curve}, ax, log=log) is ax
    pf, pd = ax.lines[-1].get_data()
    np.testing.assert_allclose(pd[1:], np.interp(pf[1:], curve.pf, curve.pd))
    assert ax.get_legend().get_texts()[0].get_text() == f"vine (AUC {curve.auc:.3f})"


def test_trees(detector):
    vine, figure = detector.copulas[0], plt.figure()
    assert plot.trees(vine, figure) is figure
    texts = " ".join(text.get_text() for ax in figure.axes for text in ax.texts)
    assert [len(ax.lines) for ax in figure.axes] == [2, 1]
    assert all(word in texts for word in (*vine.names, *(edge.copula.family for edge in vine.edges)))


def test_contour():
    copula = vf.PairCopula("gaussian", [0.0])
    u = pd.DataFrame(copula.sample(100, rng=0), columns=["heat", "light"])
    ax = plot.contour(copula, u)
    points, contours = ax.collections
    np.testing.assert_allclose(points.get_offsets(), special.ndtri(u))
    radius = np.hypot(*contours.allsegs[1][0].T)
    np.testing.assert_allclose(np.exp(-(radius**2) / 2) / (2 * np.pi), contours.levels[1], rtol=0.01)
    assert "light" in ax.get_ylabel()


def test_patterns(detector):
    ax = plot.patterns(detector)
    patterns = [tuple(map(int, label.get_text())) for label in ax.get_xticklabels()]
    for bars, table in zip(ax.containers, (detector.rule.p0, detector.rule.p1), strict=True):
        assert [bar.get_height() for bar in bars] == [table[pattern] for pattern in patterns]
    assert "heat, light, sound" in ax.get_xlabel()
