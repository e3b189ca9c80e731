"""Detection from quiet recordings alone, on simulated rigs."""

import io
import pickle
from concurrent.futures import Executor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import vinefuse as vf
from tests.fusion.rates import assert_rate_holds, assert_run_length_holds
from vinefuse.fusion.scorers.novelty._residual_models import LinearView

pytestmark = pytest.mark.filterwarnings("ignore:(The .* is extrapolated|With these reports lost)")
QUICK = {"families": ["gaussian"]}


def rig(rows, seed, memory=0.8, sensors=4):
    rng = np.random.default_rng(seed)
    shocks = 0.6 * rng.normal(size=(rows + 100, sensors)) + 0.8 * rng.normal(size=(rows + 100, 1))
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=0)[100:]


@cache
def novelty(**options):
    return vf.NoveltyDetector.fit(rig(15_000, 0), **QUICK, **options)


def auc(detector, quiet, event):
    a, b = (detector.score(detector.quantize(x)) for x in (quiet, event))
    return stats.mannwhitneyu(b, a).statistic / a.size / b.size


def test_residuals_are_those_of_the_conditional_normal_distribution():
    z = rig(300, 0, sensors=2)
    view, z[11, 0] = LinearView.fit(z, np.arange(300), np.arange(300), 2), np.nan
    x = np.append((z[[12, 11, 10]] - view.means).ravel()[:2], (z[[11, 10]] - view.means[1:]).ravel())
    given = [1, 3, 4, 5]
    slopes = np.linalg.solve(view.covariance[np.ix_(given, given)], view.covariance[given, 0])
    expected = (x[0] - slopes @ x[given]) / (view.covariance[0, 0] - slopes @ view.covariance[given, 0]) ** 0.5
    residuals = view(z, np.arange(300), slice(11, 13))["all"]
    assert np.isnan(residuals[0, 0]) and residuals[1, 0] == pytest.approx(expected)


FAULTS = {
    "offset": lambda x: x + np.array([0, -3, 0, 0]),
    "noise": lambda x: x + np.outer(np.random.default_rng(0).normal(size=len(x)), [0.7, 0, 0, 0]),
    "calm": lambda x: 0.4 * x,
    "frozen": lambda x: x * [1, 1, 0, 1],
    "rhythm": lambda x: np.random.default_rng(0).permutation(x),
    "far": lambda x: x - 1e300,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_of_many_kinds_raise_the_alarm(fault):
    quiet, event = rig(2000, 2), FAULTS[fault](rig(2000, 1))
    assert auc(novelty(), quiet, event) > 0.9 and novelty().monitor(1000).alarms(event)[0] < 64


def test_the_score_falls_soon_after_a_huge_event():
    x = rig(400, 1)
    x[100:200] += 1000
    assert not novelty().test(0.001).decide(x)[260:].any()


@pytest.mark.parametrize(("model", "memory", "least"), [("auto", "auto", 0.95), ("auto", 0, 0.74), ("vine", 0, 0.76)])
def test_a_loose_sensor_is_seen_by_the_vine(model, memory, least):
    copula, rng = vf.StandardCopula("clayton", 5, theta=4.0), np.random.default_rng(0)
    train, quiet, loose = stats.expon.ppf([copula.sample(3000, rng) for _ in range(3)])
    rng.shuffle(loose[:, 2])
    assert auc(vf.NoveltyDetector.fit(train, model=model, memory=memory), quiet, loose) > least


def test_the_vine_alone_is_stationary_and_named():
    detector = vf.NoveltyDetector.fit(
        pd.DataFrame(rig(2000, 0), columns=list("abcd")).assign(e=1.0), model="vine", **QUICK
    )
    assert (detector.copula.order, detector.copula.names) == (1, tuple("abcd"))
    quiet = np.column_stack([rig(1000, 1), np.ones(1000)])
    assert auc(detector, quiet, np.random.default_rng(0).permutation(quiet)) > 0.99


@pytest.mark.parametrize("options", [{}, {"memory": 0}, {"bits": 1}, {"bits": 3}, {"model": "vine"}])
def test_rates_hold(options):
    detector = novelty(**options)
    fresh = detector.quantize(rig(60_000, 1))
    for test in (detector.test(0.01), detector.test(0.05, 10)):
        assert_rate_holds(test, test.decide(fresh))
    assert_run_length_holds(detector.monitor(300), 300, fresh)


def test_the_first_rows_of_a_recording_keep_the_rate():
    alarms = np.array([novelty().score(rig(24_000, 2).reshape(-1, 8, 4)) > novelty().test(0.01).threshold])
    assert alarms.mean(axis=1).max() < 0.015


@pytest.mark.parametrize("sensors", [4, 8])
def test_lost_reports_keep_the_rate_and_the_detection(sensors):
    rng = np.random.default_rng(0)
    train, x = rig(6000, 0, sensors=sensors), rig(12_000, 1, sensors=sensors)
    test = vf.NoveltyDetector.fit(np.where(rng.random(train.shape) < 0.02, np.nan, train), **QUICK).test(0.02)
    x[:6000][rng.random((6000, sensors)) < 0.15], x[6000:, : sensors // 2], x[3000:3010] = np.nan, np.nan, np.nan
    assert test.decide(x).reshape(2, -1).mean(axis=1).max() < 0.03
    assert test.decide(x[6000:6500] + 5 * np.eye(sensors)[-1])[50:].mean() > 0.9


@pytest.mark.filterwarnings("ignore:the calibration windows depend")
def test_calibration_and_the_live_threshold():
    changed = rig(30_000, 3) * 1.15
    assert novelty().test(0.02).decide(changed).mean() > 0.05
    assert novelty().test(0.02, calibration=changed[:15_000]).decide(changed[15_000:]).mean() < 0.025
    assert len(novelty().monitor(300, calibration=changed[:15_000]).alarms(changed[15_000:])) < 55
    live = novelty().test(0.05, 20).start()
    for window in changed[:12_000].reshape(-1, 20, 4):
        live.confirm(window, live.decide(window))
    assert live.false_alarms / live.confirmed < 0.07


@pytest.mark.parametrize("model", ["auto", "vine"])
def test_no_score_uses_a_later_row_and_a_saved_stream_resumes(model):
    trend = np.outer(np.linspace(0, 6, 1700), [1, 0, 0, 0])
    with pytest.warns(UserWarning, match="drift"):
        detector = vf.NoveltyDetector.fit(rig(1000, 0) + trend[:1000], model=model, **QUICK)
    x = rig(700, 1) + trend[1000:]
    x[[0, 9, 513], [1, 0, 2]] = np.nan
    scores, monitor = detector.score(x), detector.monitor(100)
    for part, expected in zip(detector.score([x[:1], x[:600]]), (scores[:1], scores[:600]), strict=True):
        np.testing.assert_allclose(part, expected, atol=1e-7)
    live, levels = monitor.start(), []
    for k, row in enumerate(x[:30]):
        if k in (2, 20):
            vf.save(live, file := io.StringIO())
            live = vf.load(io.StringIO(file.getvalue()))
        live.update(row)
        levels.append(live.level)
    np.testing.assert_allclose(levels, monitor.levels(x[:30]), atol=1e-7)


def test_a_drifting_sensor_is_named_and_counts_for_less():
    x = pd.DataFrame(rig(6000, 0) + np.outer(np.linspace(0, 10, 6000), [0, 1, 0, 0]), columns=list("abcd"))
    with pytest.warns(UserWarning, match="drift within the training rows: 'b'"):
        detector = vf.NoveltyDetector.fit(x[:3000], **QUICK)
    with pytest.warns(UserWarning, match="would count for less with a memory"):
        plain = vf.NoveltyDetector.fit(x[:3000], memory=0, **QUICK)
    assert detector.drifting == ("b",) and "drifts" in repr(detector) and not novelty().drifting
    followed, fixed = (model.test(0.01).decide(x[3000:]).mean() for model in (detector, plain))
    assert followed < 0.05 and fixed > 0.2


@pytest.mark.parametrize("bits", [1, 2, 8])
def test_bits_see_both_sides(bits):
    detector, x = novelty(bits=bits), rig(500, 1)
    assert set(np.unique(detector.quantize(10 * x))) <= set(range(2**bits))
    assert min(auc(detector, x, x + side * np.array([3, 0, 0, 0])) for side in (-1, 1)) > 0.95


def test_the_hardwares_own_thresholds():
    detector = vf.NoveltyDetector.fit(rig(500, 0), thresholds=[[-1, 1]] * 4, **QUICK)
    assert detector.quantize([[-2, 0, 2, 1]]).tolist() == [[0, 1, 2, 2]]


@pytest.mark.parametrize("bits", [None, 1, 3])
def test_awkward_sensors_in_400_rows(bits):
    def awkward(seed):
        x = rig(400, seed)
        return np.column_stack(
            [1e9 + x[:, 0], x[:, 1] > 0, x[:, 2].round(), 1e-200 * x[:, 3], 2 * x[:, 0], np.full(400, 0.1)]
        )

    detector, x = vf.NoveltyDetector.fit(awkward(0), bits=bits), awkward(1)
    test = detector.test(0.01)
    assert test.decide(detector.quantize(x)).mean() < 0.05
    for value in (0.1001, -1e30):
        x[:, -1] = value
        assert np.isfinite(detector.score(detector.quantize(x))).all() and test.decide(detector.quantize(x))[5:].all()


@pytest.mark.parametrize("size", [6.0, -9999.0])
def test_a_few_unlabelled_events_do_little_harm(size):
    train, x = rig(4000, 0), rig(1500, 1)
    for start in (300, 1500, 2500, 3700):
        train[start : start + 20, 1] += size
    detector, clean = (vf.NoveltyDetector.fit(rows, **QUICK) for rows in (train, rig(4000, 0)))
    event = x + np.array([0, 2, 0, 0])
    assert "look like events" in repr(detector) and auc(detector, x, event) > auc(clean, x, event) - 0.02


def test_no_result_depends_on_the_workers_or_the_executor():
    class Pickling(Executor):
        def map(self, task, items):
            return (
                pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(task))(item)))
                for item in pickle.loads(pickle.dumps(items))
            )

    first, *others = (
        vf.NoveltyDetector.fit(rig(500, 0), **QUICK, **x)
        for x in ({"workers": 1}, {"executor": Pickling()}, {"progress": True})
    )
    assert others == [first, first]


@pytest.mark.parametrize(
    "ask", [lambda x: x.llr, lambda x: x.sequential, lambda x: x.test(0.01).pd, lambda x: x.monitor(100).delay]
)
def test_what_needs_an_event_says_so(ask):
    with pytest.raises(AttributeError, match="needs a model of the event"):
        ask(novelty())
    assert "pd" not in repr(novelty().test(0.01)) and "delay" not in repr(novelty().monitor(100))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: vf.Detector.fit(x, None), "NoveltyDetector.fit"),
        (lambda x: vf.NoveltyDetector.fit(x, memory=100), "needs recordings of 400 rows, and these have 300"),
        (lambda x: vf.NoveltyDetector.fit(x, memory=4, ordered=False), "ordered=False"),
        (lambda x: vf.NoveltyDetector.fit(x * [1, np.nan, 1, 1]), "column 1 has no value"),
        (lambda x: vf.NoveltyDetector.fit(np.tile(x, 63)), "at most 250 sensors"),
        (lambda x: vf.NoveltyDetector.fit(x, bits=9), "from 1 to 8"),
        (lambda x: novelty(bits=1).score(x), "quantize first"),
        (lambda x: novelty().evaluate(x, x, ordered=False), "rows that are scored alone"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(rig(300, 0))
