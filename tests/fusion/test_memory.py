"""Detectors that take the time course as evidence, and learning from labelled recordings."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import vinefuse as vf
from tests.fusion.rates import assert_limit_holds, assert_run_length_holds
from vinefuse._core.labelled import read_labelled
from vinefuse.fusion.scorers._training import LabelledSeries

pytestmark = pytest.mark.filterwarnings("ignore:(The .* extrapolated|With these reports lost)")
QUICK = {"families": ["gaussian"]}
KINDS = [("auto", 1), ("auto", None), ("vine", 2), ("vine", None)]


def sensors(rows, seed, memory=0.8):
    rng = np.random.default_rng(seed)
    shocks = 0.8 * rng.normal(size=(rows + 100, 3)) + 0.6 * rng.normal(size=(rows + 100, 1))
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=0)[100:]


def labelled(rows, seed):
    labels = np.arange(rows) % 600 >= 450
    return sensors(rows, seed) + np.outer(labels, [1.2, -0.8, 0]), labels


@cache
def detector(model, bits, memory=32):
    return vf.Detector.from_labels(
        *labelled(24_000, 0), model=model, bits=bits, memory=memory, **QUICK if model != "independent" else {}
    )


def auc(model, *parts):
    a, b = (model.score(model.quantize(x)) for x in parts)
    return stats.mannwhitneyu(b, a).statistic / a.size / b.size


def test_without_memory_labels_give_the_detector_of_their_stretches():
    x, labels = labelled(1200, 0)
    frame = pd.DataFrame(x, columns=list("abc"))
    expected = vf.Detector.fit([frame[:450], frame[600:900], frame[900:1050]], [frame[450:600], frame[1050:]], bits=2)
    with_labels, shuffled = frame.assign(fault=7 * labels), pd.Series(labels).sample(frac=1, random_state=0)
    ways = [
        ([with_labels[:900], with_labels[900:]], "fault"),
        (with_labels.groupby(np.arange(1200) >= 900), "fault"),
        ([frame[:900], frame[900:]], [labels[:900], labels[900:].tolist()]),
        ([frame[:900], frame[900:]], labels),
        ([frame[:900], frame[900:]], shuffled),
    ]
    assert all(vf.Detector.from_labels(*way, bits=2) == expected for way in ways)
    assert np.array_equal(expected.score(expected.quantize(frame)), expected.llr(expected.quantize(frame)))


@pytest.mark.parametrize("bits", [1, None])
def test_memory_detects_better(bits):
    parts = sensors(4000, 1), sensors(4000, 2) + np.array([1.2, -0.8, 0])
    assert (
        auc(detector("auto", bits), *parts)
        > auc(detector("independent" if bits is None else "auto", bits, 0), *parts) + 0.03
    )


@pytest.mark.parametrize(("model", "bits"), [*KINDS, ("vine", 1)])
def test_a_change_of_rhythm_alone_is_detected(model, bits):
    fitted = vf.Detector.fit(sensors(4000, 0), sensors(4000, 1, 0.0), model=model, bits=bits, memory="auto", **QUICK)
    assert fitted.memory and auc(fitted, sensors(3000, 2), sensors(3000, 3, 0.0)) > 0.8


def test_stationary_vines_give_the_ratio_of_the_two_series():
    fitted = vf.Detector.fit(sensors(6000, 0), sensors(6000, 1, 0.5), bits=None, memory=4, **QUICK)
    x, covariance = sensors(500, 2), 0.64 * np.eye(3) + 0.36
    h0, h1 = (stats.multivariate_normal(cov=(1 - a * a) * covariance).logpdf(x[1:] - a * x[:-1]) for a in (0.8, 0.5))
    assert [copula.order for copula in fitted.copulas] == [1, 1]
    assert np.median(np.abs(fitted.llr(x)[1:] - (h1 - h0))) < 0.15


def test_auto_takes_no_memory_where_the_order_means_nothing():
    (x, labels), order = labelled(3000, 0), np.random.default_rng(0).permutation(3000)
    x, labels, options = x[order], labels[order], {"memory": "auto", **QUICK}
    assert vf.Detector.from_labels(x, labels, **options) == vf.Detector.from_labels(x, labels, **QUICK)
    assert vf.Detector.fit(x[~labels], x[labels], **options).memory == 0
    assert vf.Detector.from_labels(*labelled(3000, 0), ordered=False, **options).memory == 0


def test_no_training_row_remembers_a_held_out_one():
    x, labels = labelled(3000, 0)
    folds = LabelledSeries.of(read_labelled(x, labels), ordered=True).folds(40)
    assert (sum(fold.held for fold in folds) == 1).all()
    assert all(np.abs(np.subtract.outer(*map(np.flatnonzero, fold[1:]))).min() == 41 for fold in folds)


@pytest.mark.parametrize(("model", "bits"), KINDS)
def test_whole_cut_and_live_scores_agree(model, bits):
    fitted = detector(model, bits)
    x = fitted.quantize(labelled(2300, 1)[0]).astype(float)
    x[[0, 7, 2047], [1, 0, 2]], x[440:446] = np.nan, np.nan
    scores, monitor = fitted.score(x), fitted.monitor(200)
    for part, expected in zip(
        fitted.score([x[:1], x[:500], x[:2100]]), (scores[:1], scores[:500], scores[:2100]), strict=True
    ):
        np.testing.assert_allclose(part, expected, atol=1e-8)
    live, levels = monitor.start(), []
    for k, row in enumerate(x[420:500]):
        if k in (1, 40):
            vf.save(live, file := io.StringIO())
            live = vf.load(io.StringIO(file.getvalue()))
        live.update(row)
        levels.append(live.level)
    np.testing.assert_allclose(levels, monitor.levels(x[420:500]), atol=1e-8)


@pytest.mark.parametrize(("model", "bits"), KINDS)
def test_rates_hold_with_losses_and_at_the_start_of_a_recording(model, bits):
    fitted = detector(model, bits)
    x, test = fitted.quantize(sensors(60_000, 1)).astype(float), fitted.test(0.01)
    assert_limit_holds(test, test.decide(x), reached=0.5)  # rows that still remember an event raise the threshold
    assert_run_length_holds(fitted.monitor(500), 500, x)
    assert test.decide(x[::10, None]).mean() < 0.016 and fitted.test(0.01, 6).decide(x.reshape(-1, 6, 3)).mean() < 0.016
    x[:8000][np.random.default_rng(0).random((8000, 3)) < 0.2], x[8000:, 0] = np.nan, np.nan
    assert test.decide(x[:16_000]).reshape(2, -1).mean(axis=1).max() < 0.02


def test_a_monitor_of_stationary_vines_keeps_its_run_length_after_losses():
    x = sensors(30_000, 1)
    x[np.random.default_rng(0).random(x.shape) < 0.2] = np.nan
    assert len(x) / len(detector("vine", None).monitor(500).alarms(x)) > 300


def test_a_plain_event_has_far_more_evidence_than_trees_can_give():
    x, labels = labelled(6000, 0)
    fitted = vf.Detector.from_labels(x + np.outer(labels, [1.5, 0, 0]), labels, "auto", bits=None, memory=16)
    usual, strong, other_side = (np.median(fitted.score(sensors(100, 1) + np.array([k, 0, 0]))) for k in (2.7, 9, -9))
    assert other_side < usual < 10 < 25 < strong


def test_short_recordings_of_events_do_not_make_every_start_an_alarm():
    events = list(sensors(6000, 1).reshape(-1, 40, 3) + np.array([1.5, 0, 0]))
    fitted = vf.Detector.fit(sensors(20_000, 0), events, model="auto", bits=None, memory=32)
    starts = fitted.score(sensors(48_000, 2).reshape(-1, 16, 3)) > fitted.test(0.01).threshold
    assert starts.mean(axis=0).max() < 0.02


@pytest.mark.parametrize(
    "ask",
    [
        lambda x: x.rule,
        lambda x: x.roc(),
        lambda x: x.test(0.1, method="exact"),
        lambda x: x.test(0.1, method="gaussian"),
    ],
)
def test_what_needs_single_rows_says_so(ask):
    with pytest.raises(ValueError, match="needs rows that are scored alone"):
        ask(detector("auto", 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: detector("auto", 1).llr([0, 0, 0]), "Use its score"),
        (
            lambda x, y: vf.Detector.from_labels(x, y, memory=700),
            "needs quiet recordings of 1400 rows, and these have 1200",
        ),
        (lambda x, y: vf.Detector.fit(x, [x[:20], x[20:50]], memory=32), "the longest has 30 rows"),
        (lambda x, y: vf.Detector.from_labels(x[:600], y[:600], memory=100), "too long for the 150 event rows"),
        (lambda x, y: vf.Detector.from_labels(x, y, memory=4, ordered=False), "ordered=False"),
        (lambda x, y: vf.Detector.from_labels(x, y, memory="long"), "or 'auto'"),
        (lambda x, y: vf.Detector.from_labels(x, y[1:]), "each of the 1200 rows, but it has 1199"),
        (lambda x, y: vf.Detector.from_labels(x, np.where(y, np.nan, 0)), "no value in row 450"),
        (lambda x, y: vf.Detector.from_labels(x, 0 * y), "NoveltyDetector"),
        (lambda x, y: vf.Detector.from_labels(x, "fault"), "3 columns without names"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(*labelled(1200, 0))
