import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import vinefuse as vf
from benchmarks import datasets
from tests.fusion.normal_noise import draw
from tests.models import one_factor, one_factor_cells

MODELS = ["vine", "independent", "empirical", "vine-subsets", "gaussian", "student", "clayton", "gumbel", "frank"]


def margins_of(table):
    return [np.moveaxis(table, j, 0).reshape(table.shape[j], -1).sum(axis=1) for j in range(table.ndim)]


def auc(detector, h0, h1):
    return roc_auc_score([0] * len(h0) + [1] * len(h1), detector.llr(detector.quantize(np.vstack([h0, h1]))))


@pytest.mark.parametrize("model", MODELS)
def test_every_model_agrees_with_its_quantizers(readings, model):
    detector = vf.Detector.fit(*readings, local_pf=[0.1, 0.05, 0.2], model=model)
    assert detector.directions == ("above", "below", "above")
    assert detector.local_pf == pytest.approx([0.1, 0.05, 0.2])
    for table, x, rates in zip(
        (detector.rule.p0, detector.rule.p1), readings, (detector.local_pf, detector.local_pd), strict=True
    ):
        assert detector.quantize(x).mean(axis=0) == pytest.approx(rates)
        assert [margin[1] for margin in margins_of(table)] == pytest.approx(rates, abs=1e-6)
    assert auc(detector, *readings) == pytest.approx(detector.roc().auc, abs=0.06)


def test_known_models_give_the_closed_form():
    loadings = [0.8, 0.6, 0.7], [0.3, 0.5, 0.2]
    copulas = [vf.StandardCopula("gaussian", 3, correlation=one_factor(x)) for x in loadings]
    means = np.array([1, -1, 2])
    margins = stats.norm(), [stats.norm(loc=mean) for mean in means]
    detector = vf.Detector.from_models(*copulas, *margins, local_pf=0.05)
    thresholds = np.sign(means) * stats.norm.isf(0.05)
    np.testing.assert_allclose(np.ravel(detector.thresholds), thresholds)
    for table, x, shift in zip((detector.rule.p0, detector.rule.p1), loadings, (0, means), strict=True):
        np.testing.assert_allclose(table, one_factor_cells(x, stats.norm.cdf(thresholds - shift))[:, ::-1], atol=1e-10)

    raw, z = vf.Detector.from_models(*copulas, *margins, bits=None), np.random.default_rng(0).normal(size=(20, 3))

    def exact(kept):
        normals = (
            stats.multivariate_normal(m[kept], one_factor(x)[kept][:, kept])
            for m, x in zip((0 * means, means), loadings, strict=True)
        )
        return np.diff([normal.logpdf(z[:, kept]) for normal in normals], axis=0)[0]

    np.testing.assert_allclose(raw.llr(z), exact([0, 1, 2]), atol=1e-9)
    for kept in ([0, 1], [0, 2], [1, 2], [1]):
        np.testing.assert_allclose(raw.llr(np.where(np.isin(range(3), kept), z, np.nan)), exact(kept), atol=0.05)


def test_learning_approaches_the_truth_with_known_or_learnt_margins():
    rng = np.random.default_rng(0)
    h0, h1 = (rng.multivariate_normal([m] * 3, one_factor([0.8] * 3), 20_000) for m in (0, 1))
    truth = one_factor_cells([0.8] * 3, [0.9] * 3)
    for margins in (None, (stats.norm(), stats.norm(1)), (stats.norm(), None)):
        np.testing.assert_allclose(vf.Detector.fit(h0, h1, margins=margins).rule.p0, truth, rtol=0.1)
        llr = vf.Detector.fit(h0, h1, margins=margins, bits=None).llr(h1[:500])
        assert np.median(np.abs(llr - (h1[:500].sum(axis=1) - 1.5) / (1 + 2 * 0.64))) < 0.12
    with pytest.raises(ValueError, match=r"h0: column 0 holds .* impossible under its margin"):
        vf.Detector.fit(h0, h1, margins=(stats.expon(), None))


def test_the_hardwares_thresholds_and_directions(readings):
    detector = vf.Detector.fit(*readings, thresholds=[1, [-2, -1, 0], 0.5], direction=["above", "below", "below"])
    assert detector.quantize([[1, -1, 0.5], [0.99, -2.5, 0.4]]).tolist() == [[1, 1, 0], [0, 3, 1]]
    assert margins_of(detector.rule.p1)[1] == pytest.approx(np.bincount(detector.quantize(readings[1])[:, 1]) / 1200)


def test_more_bits_and_joint_thresholds_detect_better(readings):
    options = [{"local_pf": 0.02}, {"thresholds": "joint"}, {"bits": [1, 2, 2], "thresholds": "joint"}, {"bits": 4}]
    detectors = [vf.Detector.fit(*readings, **x) for x in options]
    assert [d.rule.p0.shape for d in detectors[2:]] == [(2, 4, 4), (16,) * 3]
    assert (np.diff([d.roc().auc for d in detectors]) > 0.005).all()
    assert vf.Detector.fit(*readings, bits=None).roc().auc == pytest.approx(detectors[-1].roc().auc, abs=0.015)


@pytest.mark.parametrize(("pf", "window"), [(0.01, 1), (1e-3, 5)])
def test_joint_thresholds_serve_the_stated_goal(pf, window):
    copula = vf.StandardCopula("gaussian", 3, correlation=one_factor([0.6] * 3))

    def pd(**options):
        detector = vf.Detector.from_models(copula, copula, stats.norm(), stats.norm(1), **options)
        return detector.test(pf, window, randomize=True).pd

    best_common = max(pd(local_pf=rate) for rate in np.linspace(0.03, 0.5, 20))
    assert pd(thresholds="joint", pf=pf, window=window) > 0.95 * best_common > pd(local_pf=0.5)


def test_joint_thresholds_respect_a_local_limit(readings):
    assert (vf.Detector.fit(*readings, local_pf=0.05, thresholds="joint").local_pf <= 0.05 + 1e-12).all()


def test_readings_far_outside_the_training_range(readings):
    detector = vf.Detector.fit(*readings, bits=None)
    far = detector.llr([[1e300, -1e300, 1e6], [-1e300, 1e300, -1e6]])
    assert 0 < far[0] < 1000 and np.isfinite(far[1])
    assert detector.llr([1e6, 0, 0]) == detector.llr([100, 0, 0])


@pytest.mark.parametrize("bits", [1, 2, None])
def test_one_sensor(readings, bits):
    h0, h1 = (x[:, :1] for x in readings)
    detector = vf.Detector.fit(h0, h1, bits=bits)
    by_the_decision_itself = roc_auc_score([0] * len(h0) + [1] * len(h1), detector.quantize(np.vstack([h0, h1])))
    assert auc(detector, h0, h1) == pytest.approx(by_the_decision_itself, abs=0.005)


@pytest.mark.filterwarnings("ignore:column 3 always sends")
@pytest.mark.parametrize("bits", [1, 2, None])
@pytest.mark.parametrize("fault", ["stuck under H0", "stuck under both", "duplicated", "counts"])
def test_degenerate_sensors(readings, fault, bits):
    extra = {
        "stuck under H0": [np.zeros(1500), readings[1][:, 0] ** 2],
        "stuck under both": [np.ones(1500), np.ones(1200)],
        "duplicated": [x[:, 0] for x in readings],
        "counts": [np.floor(x[:, 0]).clip(0) for x in readings],
    }[fault]
    h0, h1 = (np.column_stack(pair) for pair in zip(readings, extra, strict=True))
    detector = vf.Detector.fit(h0, h1, bits=bits)
    assert auc(detector, h0, h1) > auc(vf.Detector.fit(*readings, bits=bits), *readings) - 0.02
    assert detector.test(0.05).decide(detector.quantize(h0)).mean() < 0.075
    if bits == 1:
        assert detector.quantize(h0).mean(axis=0) == pytest.approx(detector.local_pf, abs=1e-3)
        assert detector.local_pf.max() <= 0.1 + 1e-12


def test_occupancy_with_its_atom(data_folder):
    h0, h1 = datasets.occupancy(data_folder).train
    detector = vf.Detector.fit(h0, h1)
    sent = detector.quantize(h0).mean(axis=0)
    assert sent.max() <= 0.1
    assert [margin[1] for margin in margins_of(detector.rule.p0)] == pytest.approx(sent, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({}, 0.78),
        ({"thresholds": "joint"}, 0.84),
        ({"bits": 2, "thresholds": "joint"}, 0.88),
        ({"bits": 3, "thresholds": "joint"}, 0.90),
        ({"bits": None}, 0.905),
    ],
)
def test_magic(data_folder, options, least):
    train, test = datasets.magic(data_folder)
    assert auc(vf.Detector.fit(*train, **options), *test) >= least


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "vines"}, "Did you mean 'vine'"),
        ({"local_pf": [0.1, 1.5, 0.1]}, "local_pf of column 1"),
        ({"bits": 0}, "bits must be"),
        ({"bits": None, "model": "empirical"}, "needs decisions"),
        ({"bits": None, "thresholds": "joint"}, "takes no thresholds"),
        ({"thresholds": [0, [1, 0], 0]}, "thresholds of column 1"),
        ({"thresholds": [0, 0.5, 1], "bits": 2}, "give each a list"),
        ({"bits": None, "direction": "sideways"}, "unknown direction"),
        ({"model": "independent", "families": ["gausian"]}, "Did you mean 'gaussian'"),
        ({"pf": 0.01}, "steer thresholds='joint' only"),
        ({"margins": (stats.poisson(2), None)}, "impossible under its margin"),
        ({"margins": (stats.norm, None)}, "frozen continuous"),
        ({"margins": (stats.norm(0, -1), None)}, "not defined"),
        ({"model": "vine-subsets", "bits": 2}, "one cut each"),
    ],
)
def test_wrong_options(readings, options, message):
    with pytest.raises(ValueError, match=message):
        vf.Detector.fit(*readings, **options)


def test_a_model_without_negative_dependence_refuses_it():
    with pytest.raises(ValueError, match=r"h0: the gumbel copula cannot express negative.* column 0 and column 1"):
        vf.Detector.fit(*(draw(500, k)[:, :2] * [1, -1] for k in (0, 1)), model="gumbel")
