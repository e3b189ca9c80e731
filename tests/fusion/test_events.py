"""Events, their sensors, the health of those, and detectors that watch together."""

import io
import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vinefuse as vf
from tests.fusion.test_memory import sensors
from vinefuse import plot

pytestmark = pytest.mark.filterwarnings("ignore:(The .* extrapolated|With these reports lost)")
NAMES, QUICK = ["flow", "heat", "sound"], {"families": ["gaussian"]}


def rig(rows, seed, *faults):
    """Each fault has its first row, its end, its sensor and its shift."""
    x = sensors(rows, seed, 0.5)
    for start, stop, sensor, shift in faults:
        x[start:stop, sensor] += shift
    return pd.DataFrame(x, pd.date_range("2024-03-01", periods=rows, freq="s", tz="Asia/Tokyo"), NAMES)


@cache
def detector(kind, sensor=0):
    if kind == "novelty":
        return vf.NoveltyDetector.fit(rig(8000, 0), **QUICK)
    options = {"bits": {"bits": 2}, "memory": {"model": "auto", "bits": None, "memory": 16}}[kind]
    return vf.Detector.fit(rig(8000, 0), rig(1500, 1, (0, None, sensor, 3)), **options, **QUICK)


def reloaded(thing):
    vf.save(thing, file := io.StringIO())
    return vf.load(io.StringIO(file.getvalue()))


@pytest.mark.parametrize("kind", ["bits", "memory", "novelty"])
def test_each_event_is_found_once_with_its_times_and_sensor(kind):
    x, monitor = rig(4000, 2, (300, 3300, 0, 3), (3450, 3550, 0, 3)), detector(kind).monitor(50_000)
    events, truth = monitor.events(x), x.index[[300, 3299, 3450, 3549]].to_numpy().reshape(2, 2)
    assert len(events) == 2 and all(event.sensors[0] == "flow" and not event.ongoing for event in events)
    assert np.abs(events.to_pandas()[["start", "end"]].to_numpy() - truth).max() < pd.Timedelta("12s")
    assert abs(x.index.get_loc(events[0].alarm) - monitor.alarms(detector(kind).quantize(x))[0]) < 10
    assert monitor.events(x.to_numpy())[1].alarm == x.index.get_loc(events[1].alarm)
    assert pickle.loads(pickle.dumps(events)) == events and not events.findings


def test_losses_neither_raise_an_event_nor_break_one_up():
    x, monitor = rig(3000, 2, (100, 1100, 0, 3)), detector("memory").monitor(200, settle=None)
    x = x.mask((np.random.default_rng(0).random(x.shape) < 0.05) | (np.arange(3000) > 1150)[:, None])
    events = monitor.events(x[90:])
    assert len(events) == 1 and [finding.kind for finding in events.findings] == ["dead"] * 3


def test_events_against_labels():
    x = np.zeros((60, 1))
    x[[5, 6, 7, 25, 26, 45, 46]] = 1
    events, labels = vf.FusionRule([0.9, 0.1], [0.3, 0.7]).monitor(100).events([x, x[:20]]), np.zeros(80)
    assert [(e.recording, e.start, e.alarm, e.end) for e in events] == [
        (0, 5, 6, 7),
        (0, 25, 26, 26),
        (0, 45, 46, 46),
        (1, 5, 6, 7),
    ]
    labels[3:30], labels[57:64] = 1, 2  # the second is cut in two by the end of a recording
    assert events.against(labels) == vf.Tally(caught=1, missed=2, delays=(3,), false_alarms=2, repeated=1)
    assert events.against([labels[:60], labels[60:]], tolerance=3) == (2, 1, (3, 6), 1, 1)
    with pytest.raises(ValueError, match="each of the 80 rows"):
        events.against(labels[1:])


@pytest.mark.parametrize("kind", ["bits", "memory", "combined"])
def test_a_live_monitor_reports_the_same_events_and_resumes_from_one_file(kind):
    x = rig(900, 3, (100, 250, 0, 3), (420, 520, 0, 3), (860, 900, 0, 4)).drop(rig(900, 3).index[470:490])
    x.iloc[300:360, 2], x.iloc[600:700, 1] = np.nan, 0.25
    both = vf.combine(detector("bits"), other=detector("novelty")) if kind == "combined" else detector(kind)
    monitor = both.monitor(2000)
    live, news = monitor.start(), []
    for start, stop in zip(cuts := [0, *range(90, 125), 330, 470, 471, 650], [*cuts[1:], None], strict=True):
        news += live.watch(x.iloc[start] if stop == start + 1 else x[start:stop])
        live = reloaded(live) if start in (120, 125, 330) else live
    expected = monitor.events(x)
    assert live.events == expected and live.events.findings == expected.findings and len(expected.findings) == 2
    assert len(expected) >= 4 and {event.alarm for event in news} == {event.alarm for event in expected}
    before = reloaded(live)
    for bad in (x[-1:] * np.inf, x.to_numpy()):
        with pytest.raises(ValueError, match=r"infinite|times of the same kind"):
            live.watch(bad)
    assert live == before


def test_a_live_monitor_is_fed_in_one_way():
    first, second = (detector("bits").monitor(500).start() for _ in range(2))
    first.update([0, 0, 0]), second.watch(dict.fromkeys(NAMES, 0.0), time=np.datetime64("2024-01-01"))
    for call in (first.watch, second.update):
        with pytest.raises(ValueError, match="either decisions"):
            call([0, 0, 0])


def test_the_parts_of_independent_sensors_are_their_own_ratios():
    shifts, x = np.array([1.0, -0.5, 0]), np.random.default_rng(0).normal(size=(20, 3))
    x[3, 1], copula = np.nan, vf.StandardCopula("gaussian", 3, correlation=np.eye(3))
    known = vf.Detector.from_models(copula, copula, stats.norm(), list(map(stats.norm, shifts)), bits=None)
    np.testing.assert_allclose(known.explain(x), np.nan_to_num(shifts * x - shifts**2 / 2), atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "auto", "bits": None},
        {"model": "auto", "bits": 2, "memory": 8},
        {"model": "vine", "bits": None},
        {"model": "vine", "bits": None, "memory": 1},
        {"model": "empirical", "bits": 2},
        {"novelty": "auto"},
        {"novelty": "vine"},
        {"novelty": "auto", "memory": 0, "bits": 4},
    ],
)
def test_a_sensor_that_only_comes_loose_is_named(options):
    rng, copula, options = np.random.default_rng(0), vf.StandardCopula("clayton", 4, theta=3.0), dict(options)
    quiet, faulty = stats.gamma(2).ppf(copula.sample(1500, rng)), stats.gamma(2).ppf(copula.sample(2400, rng))
    faulty = faulty.reshape(40, 60, 4)
    for k, event in enumerate(faulty):
        rng.shuffle(event[:, k % 4])
    options |= {} if options.get("model") == "empirical" else {"families": ["clayton", "gaussian"]}
    if model := options.pop("novelty", None):
        fitted = vf.NoveltyDetector.fit(quiet, model=model, **options)
    else:
        fitted = vf.Detector.fit(quiet, faulty[:28], **options)
    faulty[28:, 5:8, 2] = np.nan
    parts = fitted.explain(faulty[28:])
    np.testing.assert_allclose(parts.sum(axis=2), fitted.score(fitted.quantize(faulty[28:])), atol=1e-8)
    assert np.mean(parts.sum(axis=1).argmax(axis=1) == np.arange(12) % 4) > 0.9


def test_health():
    def record(rows, seed):
        x, rng = rig(rows, seed), np.random.default_rng(seed)
        light = np.where(np.arange(rows) % 500 < 300, 0, rng.random(rows))
        return x.assign(
            light=light, fixed=7.0, wild=rng.standard_t(3, rows), flaky=x.flow.where(rng.random(rows) < 0.3)
        )

    fitted, x = vf.NoveltyDetector.fit(record(3000, 0), memory=0, truncation=1, **QUICK), record(40_000, 1)
    assert fitted.health(x) == [] and repr(fitted.health(x)) == "No findings"
    x.iloc[100:200, 0], x.iloc[16_300:16_500, 1], x.iloc[[900, 905], 2], x.iloc[39_800:, 3] = np.nan, 0.5, -999, 0.5
    x.iloc[16_400, 1] = np.nan
    found = [(f.sensor, f.kind, *x.index.get_indexer([f.start, f.end])) for f in fitted.health(x)]
    assert found == [
        ("flow", "dead", 100, 199),
        ("sound", "out of range", 900, 905),
        ("heat", "frozen", 16_300, 16_499),
        ("light", "frozen", 39_800, 39_999),
    ]
    assert "Sensor 'flow' is dead from 2024-03-01 00:01:40+09:00" in repr(fitted.monitor(500).events(x[:300]))


def test_a_combination_names_the_kind_and_keeps_its_budget():
    both = vf.combine({"leak": detector("bits"), "fire": detector("bits", 1), "unknown": detector("novelty")})
    x = rig(1500, 4, (100, 250, 0, 3), (600, 750, 1, 3), (1100, 1250, 2, 4))
    events = reloaded(both.monitor(20_000)).events(x[NAMES[::-1]])
    assert [(e.detector, e.sensors[0]) for e in events] == [("leak", "flow"), ("fire", "heat"), ("unknown", "sound")]
    assert events[0].detectors == ("leak", "unknown")
    assert 10 < len(both.monitor(300).events(rig(30_000, 5))) < 125


def test_detectors_may_have_other_sensors_by_name():
    parts = (vf.NoveltyDetector.fit(rig(2000, 0)[names], memory=0, **QUICK) for names in (["sound"], ["heat", "flow"]))
    monitor = vf.combine(*parts).monitor(100, calibration=rig(3000, 1))
    assert monitor.events(rig(20, 2, (0, 20, 0, 9)))[0][3:] == (("flow",), True, 0, (1,))


@pytest.mark.parametrize(
    ("others", "message"),
    [
        (lambda: [detector("bits").monitor(100)], "1 is a Monitor"),
        (lambda: [vf.NoveltyDetector.fit(rig(900, 0)[::3], memory=0, **QUICK)], "intervals, 1 s and 3 s"),
        (lambda: [vf.NoveltyDetector.fit(sensors(200, 0, 0)[:, :2], **QUICK)], "2 sensors without names"),
    ],
)
def test_bad_combinations(others, message):
    with pytest.raises(ValueError, match=message):
        vf.combine(detector("bits"), *others())


def test_the_picture_marks_the_named_sensor_and_its_legend_covers_nothing():
    x, monitor = rig(600, 2, (200, 300, 0, 3)), vf.combine(**{"_$a$": detector("bits")}).monitor(50_000)
    figure = plot.events(monitor, x, labels=x.flow > 2, most=2)
    figure.canvas.draw()
    flow, heat, level = figure.axes
    marked = np.flatnonzero(~np.isnan(flow.lines[1].get_ydata()))
    assert abs(marked[0] - 200) < 5 and abs(marked[-1] - 300) < 5 and len(heat.lines) == 1
    assert flow.get_legend().get_window_extent().y0 >= flow.get_window_extent().y1
    assert "_$a$" in [text.get_text() for text in flow.get_legend().get_texts()]
    assert level.get_xlabel() == "Time (Asia/Tokyo)"
    assert plot.events(monitor, [x, x]).axes[-1].get_xlabel() == "Row"
    plt.close("all")
