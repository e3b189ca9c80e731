"""What holds for every kind of detector, on recordings with events, frozen sensors and lost readings."""

import io
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vinefuse as vf
from tests.fusion.streams import recording
from tests.properties.budget import examples
from tests.properties.networks import SEEDS, powers_of_ten

# The training recordings are short, to be quick, so most rates are extrapolated.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = ["flow", "heat", "sound"]
QUICK = {"families": ["gaussian"]}
AUTOCORRELATION = 0.5
DRAWS = 1000  # for thresholds that are simulated; how precise they are does not matter here
ROUNDING = {"rtol": 1e-9, "atol": 1e-7}  # rows in other blocks are added in another order, some in single precision
REFITTED = {"rtol": 1e-5, "atol": 1e-5}  # an iterative fit stops about this near its optimum


class Units(NamedTuple):
    """Each sensor's reading is its `scale` times the sum of its `offset` and a standard normal value."""

    scale: tuple = (1.0, 1.0, 1.0)
    offset: tuple = (0.0, 0.0, 0.0)

    def frame(self, standard):
        return pd.DataFrame((standard + self.offset) * self.scale, columns=NAMES)

    def margins(self, shifts):
        means = (np.array(shifts) + self.offset) * self.scale
        return {name: stats.norm(mean, scale) for name, mean, scale in zip(NAMES, means, self.scale, strict=True)}


class Training(NamedTuple):
    """The same quiet recording and the same event, in any units and with the columns in any order."""

    units: Units = Units()
    quiet_columns: tuple = tuple(NAMES)
    event_columns: tuple = tuple(NAMES)

    @property
    def quiet(self):
        return self.units.frame(recording(600, 0, AUTOCORRELATION))[list(self.quiet_columns)]

    @property
    def event(self):
        return self.units.frame(recording(300, 1, AUTOCORRELATION, shift=1.5))[list(self.event_columns)]


def learnt(**options):
    return lambda training: vf.Detector.fit(training.quiet, training.event, **options)


def novelty(**options):
    return lambda training: vf.NoveltyDetector.fit(training.quiet, **QUICK, **options)


def known(copula, **options):
    def make(training):
        quiet = training.units.margins([0.0, 0.0, 0.0])
        changed = training.units.margins(
            [1.5, 1.2, 1.8]
        )  # equal ones would leave the order of an event's sensors to rounding
        # The copula has names, so the order of the margins must not count.
        margins = [{name: own[name] for name in training.event_columns} for own in (quiet, changed)]
        return vf.Detector.from_models(copula, copula, *margins, **options)

    return make


def behind(channel, make):
    return lambda training: make(training).through(channel)


def combined(**makers):
    return lambda training: vf.combine({title: make(training) for title, make in makers.items()})


CLAYTON = vf.StandardCopula("clayton", 3, theta=1.0, names=NAMES)
CHAIN = vf.Vine(vf.Structure.dvine(NAMES), {pair: vf.PairCopula("gaussian", [0.4]) for pair in pairwise(NAMES)})
SERIES = vf.StationaryVine(CHAIN, [{(name, name): vf.PairCopula("gaussian", [AUTOCORRELATION]) for name in NAMES}])

DETECTORS = {
    "vine": learnt(),
    "vine, joint thresholds": learnt(bits=2, thresholds="joint", **QUICK),
    "vine, raw": learnt(bits=None, **QUICK),
    "vine-subsets": learnt(model="vine-subsets", **QUICK),
    "auto": learnt(model="auto", bits=2, **QUICK),
    "auto, raw": learnt(model="auto", bits=None, **QUICK),
    "independent": learnt(model="independent", bits=3),
    "independent, raw": learnt(model="independent", bits=None),
    "empirical": learnt(model="empirical", bits=2),
    "gaussian": learnt(model="gaussian", bits=2),
    "student": learnt(model="student"),
    "clayton": learnt(model="clayton", bits=2),
    "gumbel": learnt(model="gumbel"),
    "frank": learnt(model="frank"),
    "memory": learnt(model="independent", memory=8),
    "memory, raw": learnt(model="auto", bits=None, memory=8, **QUICK),
    "stationary": learnt(bits=None, memory=1, **QUICK),
    "known": known(CLAYTON, bits=2),
    "known, raw": known(CHAIN, bits=None),
    "known, stationary": known(SERIES, bits=None),
    "novelty": novelty(),
    "novelty, bits": novelty(bits=1, memory=0),
    "novelty, vine": novelty(model="vine"),
    "behind flips": behind(vf.Channel.flipping(0.05, bits=2), learnt(model="empirical", bits=2)),
    "behind fading": behind(vf.Channel.rayleigh(8), learnt(**QUICK)),
    "novelty behind noise": behind(vf.Channel.gaussian(8), novelty(bits=1)),
}
KINDS = {**DETECTORS, "combination": combined(leak=learnt(model="independent", bits=2), other=novelty(memory=8))}

every_detector = pytest.mark.parametrize("kind", DETECTORS)
every_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def detector_of(kind):
    return KINDS[kind](Training())


def monitor_for(detector):
    return detector.monitor(100, draws=DRAWS)


@cache
def monitor_of(kind):
    return monitor_for(detector_of(kind))


def each_sensor(values):
    return st.tuples(*[values] * len(NAMES))


@st.composite
def recordings(draw):
    """Standard readings, with one event and with spells in which a sensor is lost, frozen or far out."""
    rows = draw(st.integers(40, 120))
    readings = recording(rows, 0, AUTOCORRELATION, draw(SEEDS))
    start = draw(st.integers(5, rows - 10))
    readings[start : start + draw(st.integers(10, 40))] += draw(each_sensor(st.floats(-5, 5).map(lambda x: 2 - x)))
    for fault in ["frozen", "far", *["lost"] * draw(st.integers(1, 2))]:
        first = (start + draw(st.integers(0, rows - 1))) % rows
        sensors = sorted(draw(st.sets(st.integers(0, len(NAMES) - 1), min_size=1)))
        if fault == "frozen":
            readings[first : first + draw(st.integers(20, 40)), sensors] = readings[first, sensors]
        elif fault == "far":
            readings[first : first + draw(st.integers(5, 10)), sensors] += draw(st.sampled_from([12.0, -30.0]))
        else:
            readings[first : first + draw(st.sampled_from([3, 1, 10, 35])), sensors] = np.nan
    return readings


def cuts_of(rows):
    """The rows at which a recording is cut. Equal ones give an empty chunk."""
    places = st.integers(0, rows - 2).map(
        lambda k: 1 + (k + 6) % (rows - 1)
    )  # the simplest lies within the first event
    return st.lists(places, min_size=1, max_size=5).map(sorted)


def received(detector, readings):
    """What the fusion centre gets. The noise of a channel is the same in each call."""
    decisions = detector.quantize(readings)
    return detector.channel.transmit(decisions, rng=0) if detector.channel else decisions


def reloaded(thing):
    file = io.StringIO()
    vf.save(thing, file)
    return vf.load(io.StringIO(file.getvalue()))


@every_kind
@examples(2)
@given(recordings(), st.data())
def test_chunks_give_the_events_of_the_whole_recording_also_across_a_restart(kind, standard, data):
    readings = Units().frame(standard)
    cuts = data.draw(cuts_of(len(readings)))
    restart = data.draw(st.sampled_from(cuts))
    live = monitor_of(kind).start()
    for start, stop in pairwise([0, *cuts, len(readings)]):
        if start == restart < stop:
            live = reloaded(live)
        live.watch(readings[start:stop])
    whole = monitor_of(kind).events(readings)
    assert list(live.events) == list(whole)
    assert list(live.events.findings) == list(whole.findings)


@every_detector
@examples(2)
@given(recordings(), st.data())
def test_single_rows_give_the_levels_of_the_whole_and_each_recording_is_scored_alone(kind, standard, data):
    detector = detector_of(kind)
    decisions = received(detector, standard)
    live = monitor_of(kind).start()
    levels = []
    for row in decisions:
        live.update(row)
        levels.append(live.level)
    np.testing.assert_allclose(levels, monitor_of(kind).levels(decisions), **ROUNDING)

    parts = np.split(decisions, data.draw(cuts_of(len(decisions))))
    for together, part in zip(detector.score(parts), parts, strict=True):
        np.testing.assert_allclose(together, detector.score(part), **ROUNDING)


@every_kind
@examples(2)
@given(recordings(), recordings(), st.data())
def test_nothing_depends_on_a_later_row(kind, standard, other, data):
    now = data.draw(st.integers(1, len(standard) - 1).map(lambda later: len(standard) - later))
    detector = detector_of(kind)
    monitor = monitor_of(kind)

    def alarms(readings):
        return [(event.start, event.alarm) for event in monitor.events(readings) if event.alarm < now]

    past = standard[:now]
    whole = np.vstack([past, other])
    assert alarms(whole) == alarms(past)
    if kind in DETECTORS:
        decisions = received(detector, whole)
        np.testing.assert_allclose(detector.score(decisions)[:now], detector.score(decisions[:now]), **ROUNDING)
        np.testing.assert_allclose(monitor.levels(decisions)[:now], monitor.levels(decisions[:now]), **ROUNDING)
        np.testing.assert_allclose(detector.explain(whole)[:now], detector.explain(past), **ROUNDING)


# Each example learns a detector, so `make test` tries only the simplest: thousandths of kelvins, in reversed columns.
# Scales go from picofarads to gigahertz. An offset of 1,000 spreads costs a reading three of its digits.
UNITS = st.builds(
    Units,
    each_sensor(powers_of_ten(-9, 12).map(lambda x: 1e-3 * x)),
    each_sensor(st.floats(-1000, 1000).map(lambda x: x + 273.15)),
)
ORDERS = st.permutations(NAMES[::-1]).map(tuple)


@every_kind
@examples(1)
@given(UNITS, ORDERS, ORDERS, recordings())
def test_units_and_the_order_of_named_columns_do_not_matter(kind, units, event_columns, columns, standard):
    """The detector is learnt anew in other units. The columns of the event and of the readings are shuffled."""
    detector = detector_of(kind)
    other = KINDS[kind](Training(units, event_columns=event_columns))
    readings = units.frame(standard)[list(columns)]
    if kind in DETECTORS:
        expected = detector.score(received(detector, standard))
        np.testing.assert_allclose(other.score(received(other, readings)), expected, **REFITTED)
    assert list(monitor_for(other).events(readings)) == list(monitor_of(kind).events(standard))


# These are learnt anew as other detectors if the training columns come in another order. Joint thresholds are searched
# sensor by sensor, the stack and the trees of a memory make random choices by column, and novelty on bits differs too.
SETTLED_BY_ORDER = {
    "vine, joint thresholds",
    "auto",
    "auto, raw",
    "memory",
    "memory, raw",
    "novelty, bits",
    "novelty behind noise",
}


@pytest.mark.parametrize("kind", [kind for kind in DETECTORS if kind not in SETTLED_BY_ORDER])
@examples(1)
@given(ORDERS, recordings())
def test_the_order_of_the_training_columns_does_not_matter(kind, columns, standard):
    detector = detector_of(kind)
    other = KINDS[kind](Training(quiet_columns=columns))
    readings = Units().frame(standard)
    decisions = pd.DataFrame(received(detector, readings), columns=NAMES)
    np.testing.assert_allclose(other.score(decisions), detector.score(decisions), **REFITTED)


@every_kind
@examples(1)
@given(recordings(), st.floats(0.02, 0.3), st.integers(1, 4))
def test_saving_changes_nothing(kind, standard, limit, window):
    detector = detector_of(kind)
    loaded = reloaded(detector)
    assert loaded == detector
    assert repr(loaded) == repr(detector)
    assert list(reloaded(monitor_of(kind)).events(standard)) == list(monitor_of(kind).events(standard))
    if kind in DETECTORS:
        decisions = received(detector, standard)
        np.testing.assert_array_equal(received(loaded, standard), decisions)
        np.testing.assert_array_equal(loaded.score(decisions), detector.score(decisions))
        np.testing.assert_array_equal(loaded.explain(standard), detector.explain(standard))
        test = detector.test(limit, window, draws=DRAWS)
        windows = decisions[len(decisions) % window :]
        np.testing.assert_array_equal(reloaded(test).decide(windows), test.decide(windows))
