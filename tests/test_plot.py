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


def test_a_measured_roc_beside_the_predicted_one(detector, readings):
    measured = detector.evaluate(*readings)
    _, solid, dashed = plot.roc({"vine": detector.roc()}, measured=measured).lines
    assert np.array_equal(solid.get_data(), (measured.pf, measured.pd)) and "vine, measured" in solid.get_label()
    assert dashed.get_color() == solid.get_color() and dashed.get_linestyle() == "--"
    with pytest.raises(ValueError, match="measured has the labels"):
        plot.roc({"vine": detector.roc()}, measured={"other": measured})


def test_monitor(detector, readings):
    monitor, decisions = detector.monitor(run_length=200), detector.quantize(np.vstack([x[:50] for x in readings]))
    ax = plot.monitor(monitor, decisions, events=np.arange(100) >= 50)
    _, threshold, alarms = ax.lines
    assert alarms.get_xdata().tolist() == monitor.alarms(decisions).tolist() != []
    assert threshold.get_ydata()[0] == monitor.threshold and len(ax.patches) == 1


def test_contours_of_a_vine(detector):
    vine = detector.copulas[0]
    for ax, edge in zip(plot.contours(vine).axes, vine.edges, strict=True):
        contours = ax.collections[0]
        z = contours.get_paths()[2].vertices
        density = edge.copula.pdf(special.ndtr(z)) * np.exp(-(z**2).sum(axis=1) / 2) / (2 * np.pi)
        np.testing.assert_allclose(density, contours.levels[2], rtol=0.03)
        assert ax.get_title().startswith(vine.names[edge.conditioned[0]]) and edge.copula.family in ax.get_xlabel()
    with pytest.raises(ValueError, match=r"this Vine has 3. Use plot.contours"):
        plot.contour(vine)
    small = vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("joe", [2.0])}, ["x", "y"])
    assert plot.contour(small).get_title().startswith("joe")


def test_pairs():
    pair = vf.PairCopula("clayton", [1.5], 90)
    vine = vf.Vine(vf.Structure.dvine(range(3)), {(0, 1): pair}, list("abc"))
    u = vine.sample(200, rng=0)
    first, above, below, _ = plot.pairs(vine, u, variables=["a", 1]).axes
    points, contours = below.collections
    np.testing.assert_allclose(np.sort(points.get_offsets(), axis=0), np.sort(special.ndtri(u[:, :2]), axis=0))
    z = contours.get_paths()[2].vertices
    density = pair.pdf(special.ndtr(z)) * np.exp(-(z**2).sum(axis=1) / 2) / (2 * np.pi)
    assert np.median(np.abs(density / contours.levels[2] - 1)) < 0.06
    assert first.texts[0].get_text() == "a" and above.texts[0].get_text()[-5:] in ("-0.42", "-0.43", "-0.44")


def test_names_and_labels_stay_text():
    names, rule = ["fee_$", "$^$"], vf.FusionRule([0.9, 0.1], [0.3, 0.7])
    vine = vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("frank", [3.0])}, names)
    ax = plot.roc({"_old": rule.roc(1), "$^$": rule.roc(2)})
    plot.roc(rule.roc(3), ax, label="_$^$")
    assert [text.get_text().split()[0] for text in ax.get_legend().get_texts()] == ["_old", "$^$", "_$^$"]
    table = vf.FusionRule(np.full((2, 2), 0.25), [[0.1, 0.2], [0.3, 0.4]], ["$^", "$"])
    drawn = [plot.trees(vine), plot.contour(vine), plot.contours(vine), plot.pairs(vine, vine.sample(20, rng=0))]
    for picture in (*drawn, ax, plot.patterns(table)):
        picture.figure.draw_without_rendering()  # "$^$" is no formula, so matplotlib would raise
