"""The rule by which a learnt monitor raises, ends and settles events."""

import io
import pickle
import re
from functools import cache
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import vinefuse as vf
from vinefuse import plot
from vinefuse.fusion.scorers.novelty._residual_models import LinearView

pytestmark = pytest.mark.filterwarnings("ignore:(The .* extrapolated|These sensors drift)")
SHIFT = np.array([1.5, -1.0, 1.0])


def rig(rows, seed, *faults, sensors=3, autocorrelation=0.6):
    """Standard normal AR(1) sensors. Each fault has its rows, its sensors and its shift."""
    rng = np.random.default_rng(seed)
    shocks = 0.6 * rng.normal(size=(rows, 1)) + 0.8 * rng.normal(size=(rows, sensors))
    shocks[1:] *= np.sqrt(1 - autocorrelation**2)
    x = signal.lfilter([1], [1, -autocorrelation], shocks, axis=0)
    for start, stop, sensor, shift in faults:
        x[start:stop, sensor] += shift
    return x


def fitted(x):
    return vf.NoveltyDetector.fit(x, families=["gaussian"])


@cache
def novelty():
    return fitted(rig(30_000, 0))


@cache
def monitor(run_length=20_000, **options):
    return novelty().monitor(run_length, **options)


def raised(events, start, stop):
    return [event for event in events if start <= event.alarm < stop]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("rows", [1, 10])
def test_a_gross_brief_fault_of_a_wandering_sensor_alarms_at_once(seed, rows):
    x = rig(4000, seed, sensors=4, autocorrelation=0.998) + 0.5 * rig(4000, seed + 9, sensors=4, autocorrelation=0)
    x[3100 : 3100 + rows, 0] += 100
    (event,) = raised(fitted(x[:3000]).monitor(10_080).events(x[3000:]), 100, 101)
    assert event.changes[0] == pytest.approx(100, abs=4)


def test_a_step_in_training_does_not_blind_the_monitor():
    every = slice(None)
    x = rig(1060, 0, (0, 150, every, -10), (1000, 1060, every, 100), sensors=4, autocorrelation=0)
    assert raised(fitted(x[:700]).monitor(4000).events(x[700:]), 300, 301)


def test_a_pulse_does_not_pollute_the_baseline_of_a_drifting_sensor():
    x = 0.3 * rig(6000, 0, sensors=4, autocorrelation=0)
    x[:, 0] += np.sin(2 * np.pi * np.arange(6000) / 1500)
    x[3200:3300, 0] += 75
    (event,) = raised(fitted(x[:3000]).monitor(10_080).events(x[3000:]), 200, 500)
    assert event.end == pytest.approx(300, abs=30)


@pytest.mark.parametrize(("first", "sensor", "second"), [(4, 2, 15), (50, 2, 5), (6, 0, 15), (6, 0, -20)])
def test_a_second_fault_during_a_lasting_one_raises_its_own_event(first, sensor, second):
    lasting, brief = monitor().events(rig(2000, 1, (300, None, 0, first), (1200, 1260, sensor, second)))
    assert lasting.ongoing and lasting.settled == pytest.approx(lasting.alarm + 200, abs=20)
    assert brief.sensors[0] == sensor and brief.settled is None and not brief.ongoing
    assert (brief.alarm, brief.end) == pytest.approx((1200, 1260), abs=20)


def test_a_lasting_fault_of_many_sensors_leaves_the_others_keen():
    x = rig(1000, 1, (100, None, slice(5), 10), (700, 760, 9, 4), sensors=12)
    lasting, brief = fitted(rig(3000, 0, sensors=12)).monitor(50_000).events(x)
    assert lasting.ongoing and brief.sensors[0] == 9


def test_a_gross_fault_overtakes_a_faint_one_that_holds_the_alarm():
    events = monitor().events(rig(1000, 1, (300, None, 0, 2.5), (420, 450, 2, 100)))
    assert [event.sensors[0] for event in events] == [0, 2] and events[1].alarm == 420


def test_lasting_faults_end_in_their_own_time():
    events = monitor().events(rig(3000, 1, (300, 1500, 0, 8), (900, 2200, 2, -8)))
    assert [(event.sensors[0], event.ongoing) for event in events] == [(0, False), (2, False)]
    assert [event.end for event in events] == pytest.approx([1500, 2200], abs=30)


@pytest.mark.parametrize("fault", ["fades", "noise", "frozen"])
def test_other_lasting_faults_raise_one_event_that_ends_with_them(fault):
    x = rig(2500, 1)
    x[300:1500, 0] = {
        "fades": x[300:1500, 0] + np.minimum(np.arange(1200)[::-1], 30),
        "noise": 6 * x[300:1500, 0],
        "frozen": 0.5,
    }[fault]
    (event,) = monitor().events(x)
    assert event.settled and event.end == pytest.approx(1500, abs=80)


def test_sensors_that_never_moved_raise_nothing_until_they_do():
    x = np.ones((600, 3))
    x[50:80, 1] = np.nan
    x[200:230, 0] = 2
    (event,) = vf.NoveltyDetector.fit(np.ones((2000, 3))).monitor(5000).events(x)
    assert (event.alarm, event.changes) == (200, {0: 1})


def test_without_settling_a_lasting_fault_holds_the_alarm():
    (event,) = monitor(settle=None).events(rig(2000, 1, (300, None, 0, 6), (1200, 1260, 2, 15)))
    assert event.ongoing and event.settled is None


def test_an_outage_within_a_fault_is_no_evidence_of_quiet():
    x = rig(3000, 1, (500, 2500, 0, 6))
    x[560:640] = x[1000:1100] = x[1500:1800, 0] = np.nan
    (event,) = monitor().events(x)
    assert event.end == pytest.approx(2500, abs=30)


def test_a_faint_lasting_fault_does_not_chatter():
    counts = [len(monitor(5000).events(rig(5500, seed, (500, None, 0, 1)))) for seed in range(1, 5)]
    assert min(counts) >= 1 and max(counts) <= 4  # chance alone gives one


def test_a_slow_ramp_is_not_swallowed():
    x = rig(8000, 2)
    x[:, 0] += np.linspace(0, 8, 8000)
    events = monitor().events(x)
    assert 1 <= len(events) <= 3 and events[0].alarm < 2500 and events[-1].ongoing


def test_the_fault_of_a_sensor_that_seldom_reports():
    def sparse(x):
        x[np.arange(len(x)) % 30 > 0, 2] = np.nan
        return x

    events = fitted(sparse(rig(12_000, 0))).monitor(5000).events(sparse(rig(1200, 2, (300, 900, 2, 8))))
    assert len(events) <= 2 and raised(events, 300, 331)[0].sensors[0] == 2


def test_a_trained_monitor_settles_and_ends_events_although_a_sensor_is_dead():
    during = np.arange(12_000) % 600 >= 450
    log = rig(12_000, 0) + 2 * SHIFT * during[:, None]
    trained = vf.Detector.from_labels(log, during, model="auto", memory=16, bits=None).monitor(3000)
    for dead in range(3):
        x = rig(2500, 1, (500, 600, slice(None), 2 * SHIFT), (1200, 2000, slice(None), 2 * SHIFT))
        x[:, dead] = np.nan
        (brief,), (lasting,) = (raised(trained.events(x), start, start + 100) for start in (500, 1200))
        assert (brief.end, lasting.end) == pytest.approx((600, 2000), abs=40) and lasting.settled


@pytest.mark.parametrize(("autocorrelation", "trained"), [(0.98, False), (0.6, True)])
def test_the_run_length_counts_events(autocorrelation, trained):
    quiet, fresh = (rig(60_000, seed, autocorrelation=autocorrelation) for seed in (0, 1))
    detector = vf.Detector.fit(quiet, quiet[:5000] + SHIFT, model="independent") if trained else fitted(quiet)
    assert 0.7 < len(detector.monitor(500).events(fresh)) / 120 < 1.3


@pytest.mark.parametrize("run_length", [150, 300, 600])
def test_a_frequent_pattern_of_bits_does_not_leave_the_budget_unspent(run_length):
    quiet, fresh = (rig(60_000, seed) for seed in (0, 1))
    detector = vf.Detector.fit(quiet, quiet[:5000] + 1, model="independent", local_pf=0.1)
    assert 0.7 < len(detector.monitor(run_length).events(fresh)) * run_length / 60_000 < 1.3


def test_the_printed_shifts_are_caught_and_much_smaller_ones_are_not():
    found = re.findall(r"([\d.]+)\s+within\s+(\d+)", str(monitor()))
    assert [int(rows) for _, rows in found] == [1, 10, 100]
    for size, rows in found:
        shares = [
            np.mean([
                bool(raised(monitor().events(rig(200, seed, (100, None, seed % 3, shift))), 100, 100 + int(rows)))
                for seed in range(20)
            ])
            for shift in (0.4 * float(size), 1.4 * float(size))
        ]  # fmt: skip
        assert shares[0] < 0.3 and shares[1] > 0.6


def test_a_monitor_that_could_catch_nothing_says_what_to_do():
    with pytest.warns(UserWarning, match="next to nothing.*shorter run length"):
        blind = vf.NoveltyDetector.fit(rig(2000, 0), bits=1, families=["gaussian"]).monitor(1e15)
    assert "next to nothing" in str(blind)


def test_an_extrapolated_figure_is_not_headed_validated():
    detector = fitted(rig(500, 0, autocorrelation=0.99))
    for text in map(str, (detector.monitor(50_000), detector.test(1e-4))):
        assert "extrapolated" in text and "validated" not in text


def test_changes_are_in_the_sensors_own_unit_and_allow_for_the_others():
    def pump(rows, seed):
        load, noise = np.split(rig(rows, seed, sensors=4, autocorrelation=0), [1], axis=1)
        return pd.DataFrame((10 * load + noise) * [1, 1000, 1] + [0, 5e4, 0], columns=["a", "flow", "c"])

    today = pump(400, 1)
    today.loc[200:260, "flow"] -= 8000  # within its usual range
    events = fitted(pump(5000, 0)).monitor(20_000).events(today)
    assert events[0].changes["flow"] == pytest.approx(-8000, rel=0.35) and "flow -" in str(events)


def test_events_and_tallies_keep_their_length_beside_their_new_attributes():
    labels = np.arange(2000) // 100 == 1
    brief, lasting = (monitor().events(rig(2000, 1, (100, stop, 0, 10))) for stop in (200, None))
    event, tally = pickle.loads(pickle.dumps((lasting[0], lasting.against(labels))))
    assert (len(event), len(tally)) == (7, 5) and event._replace(end=0).changes == lasting[0].changes
    assert tally.stuck == (event.settled - 199) / 1900 and brief.against(labels).stuck < 0.01


def test_repeated_findings_are_summed_up_and_the_picture_shows_settled_events():
    x = rig(3000, 1, (300, None, 0, 8))
    x[np.arange(3000) % 200 >= 160, 1] = np.nan
    assert "Sensor 1 is dead 15 times between 160 and 2999." in str(monitor().events(x))
    times = pd.to_datetime(np.arange(3000) + 10**6 * (np.arange(3000) > 2000), unit="s")
    figure = plot.events(monitor(), pd.DataFrame(x, times))
    assert "settled, not over" in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert figure.axes[-1].get_xlabel() == "Row"
    plt.close("all")


def test_live_and_whole_recordings_agree_through_settling_and_saving():
    faults = (50, 700, 0, 8), (300, None, 1, 2.5), (400, 420, 2, 60), (800, 860, 0, 3), (870, 880, 2, 90)
    x = rig(1000, 3, *faults)
    x[np.random.default_rng(0).random(x.shape) < 0.02] = np.nan
    watching = fitted(rig(3000, 0)).monitor(2000, settle=80)
    live = watching.start()
    for start, stop in pairwise([0, *range(125, 140), 333, *range(395, 405), 710, *range(868, 873), 1000]):
        live.watch(x[start:stop])
        if stop in (135, 333, 710):
            vf.save(live, file := io.StringIO())
            live = vf.load(io.StringIO(file.getvalue()))
    whole = watching.events(x)
    assert live.events == whole and sum(event.settled is not None for event in whole) >= 2
    assert [(e.settled, e.changes) for e in live.events] == [(e.settled, e.changes) for e in whole]


def test_more_lasting_faults_than_are_followed_all_stay_ongoing():
    x = rig(1300, 1, *((100 * (j + 1), None, j, 20) for j in range(11)), sensors=12)
    events = fitted(rig(3000, 0, sensors=12)).monitor(50_000, settle=50).events(x)
    assert [(event.sensors[0], event.ongoing) for event in events] == [(j, True) for j in range(11)]


@pytest.mark.parametrize(
    ("settle", "message"), [("soon", "'auto'"), (0, "settle"), (2.5, "settle"), (pd.Timedelta("1h"), "interval")]
)
def test_bad_settling(settle, message):
    with pytest.raises(ValueError, match=message):
        novelty().monitor(100, settle=settle)


def test_prediction_errors_are_those_of_the_conditional_normal_distribution():
    z, time_index = rig(500, 0), np.arange(500)
    view = LinearView.fit(z, time_index, time_index, 2)
    z[10, 1] = z[9, 0] = np.nan
    for row in (5, 10):
        window = (z[[row, row - 1, row - 2]] - view.means).ravel()

        def distance(known):
            normal = stats.multivariate_normal(cov=view.covariance[np.ix_(known, known)])
            return 2 * (normal.logpdf(0 * window[known]) - normal.logpdf(window[known]))  # noqa: B023

        known = ~np.isnan(window)
        expected = distance(known) - distance(known & (np.arange(9) >= 3))
        expected += np.isnan(z[row]).sum() * min(expected / 2, 1)
        assert view.squared_errors(z, time_index, slice(row, row + 1)) == pytest.approx(expected)
