"""Tests and monitors on scorers that are no likelihood ratio of single instants."""

import io
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import signal, stats

import vinefuse as vf
from tests.fusion.rates import assert_rate_holds, assert_run_length_holds
from tests.fusion.streams import recording
from vinefuse._core.summary import Summary
from vinefuse.fusion._pipeline import Pipeline
from vinefuse.fusion._streaming import Streaming
from vinefuse.fusion._tuning import DESIGN_TUNING
from vinefuse.fusion.decisions._choice import Request, requested_test
from vinefuse.fusion.scorers._held_out import DeferredHeldOut, HeldOut
from vinefuse.fusion.scorers._score_series import ScoreSeries
from vinefuse.fusion.scorers._scorer import Scorer

pytestmark = pytest.mark.filterwarnings("ignore:Few H0 rows are complete")


@dataclass(frozen=True, eq=False)
class OneSensor(Scorer):
    sensors, levels = 1, None


class Distance(OneSensor, kind="test-distance"):
    """A small multiple of the squared reading, less a drift: rows are scored alone, but by no ratio."""

    memoryless = True

    def advance(self, rows, state):
        return 0.01 * np.nan_to_num(rows[:, 0] ** 2 - 2), None


class Smoothed(OneSensor, kind="test-smoothed"):
    """An exponential mean, less a drift."""

    def advance(self, rows, state):
        means, state = signal.lfilter([0.2], [1, -0.8], rows[:, 0], zi=np.zeros(1) if state is None else state)
        return means - 0.3, state


class Innovations(OneSensor, kind="test-innovations"):
    """The exact ratio for a shift by 1 of an AR(0.5) series that starts at 0."""

    is_ratio = True

    def advance(self, rows, state):
        start, z = state is None, rows[:, 0]
        errors, shifts = z - 0.5 * np.append(0 if start else state, z[:-1]), np.full(len(z), 0.5)
        shifts[0] = 1 if start else 0.5
        return shifts * (errors - shifts / 2) / 0.75, z[-1:].copy()


@dataclass(frozen=True, repr=False, eq=False)
class Watcher(Streaming, kind="test-watcher"):
    _model: Scorer
    _held_out: DeferredHeldOut
    names = None

    def _assembled(self):
        return Pipeline(None, self._model, DESIGN_TUNING, cross_validation=self._held_out)

    def _summary(self):
        return Summary("Watcher")


def stream(rows, hypothesis=0, memory=0.0, seed=1):
    return recording(rows, hypothesis, memory, seed, sensors=1, shift=1.0)


@cache
def watcher(kind, memory=0.0):
    scores = (kind().score_each(stream(100_000, k, memory, seed=0)) for k in (0, 1))
    return Watcher(
        kind(), DeferredHeldOut(HeldOut(tuple(ScoreSeries(x, [len(x)]) for x in scores), (None, None), False))
    )


def window_test(statistic, window, method=None):
    with pytest.warns(UserWarning, match="Few H0 rows are complete"):
        return requested_test(Request(statistic, 0.01, window, False), method)


def test_the_state_passes_through_chunks_single_rows_and_a_saved_file():
    monitor, z = watcher(Smoothed).monitor(200), stream(70_000)
    scores, level, expected = signal.lfilter([0.2], [1, -0.8], z[:, 0]) - 0.3, 0.0, []
    for score in scores:
        expected.append(level := max(level * (level <= monitor.threshold) + score, 0))
    np.testing.assert_allclose(monitor.levels(z), expected, atol=1e-12)

    live, rows = monitor.start(), np.sign(z[:200]) + 0.5  # rows that come again, as a cache would like
    for k, row in enumerate(rows):
        if k == 100:
            vf.save(live, file := io.StringIO())
            saved, live = live, vf.load(io.StringIO(file.getvalue()))
            assert live == saved
        live.update(row)
        assert live.level == monitor.levels(rows[: k + 1])[-1]


def test_no_state_passes_from_one_recording_to_the_next():
    z = stream(12)
    alone = np.concatenate([Smoothed().score_each(part) for part in (z[:4], z[4:8], z[8:])])
    assert Smoothed().score_each(z.reshape(3, 4, 1)).tolist() == alone.tolist()
    assert Smoothed().score_each(z, np.array([4, 0, 4, 4])).tolist() == alone.tolist()


@pytest.mark.parametrize("kind", [Distance, Smoothed])
def test_monitors_and_windows_keep_their_rates(kind):
    quiet = stream(600_000)
    assert_run_length_holds(watcher(kind).monitor(500), 500, quiet)
    test = window_test(watcher(kind), 10)
    assert_rate_holds(test, test.decide(quiet))


def test_a_score_that_is_no_ratio_gets_the_threshold_of_its_own_distribution():
    expected = 0.01 * (stats.chi2(10).isf(0.01) - 20)
    assert window_test(watcher(Distance), 10).threshold == pytest.approx(expected, abs=0.004)


def test_walds_test_takes_a_true_ratio_with_memory():
    wald = watcher(Innovations, 0.5).sequential(0.05, 0.9)
    shocks = np.random.default_rng(0).normal(size=(4000, 200, 1)) * 0.75**0.5
    quiet, changed = (wald.decide(signal.lfilter([1], [1, -0.5], shocks, axis=1) + k).verdict for k in (0, 1))
    assert 0.01 < (quiet == 1).mean() <= 0.05 and 0.9 <= (changed == 1).mean() < 0.98


@pytest.mark.parametrize(
    ("kind", "call", "message"),
    [
        (Distance, lambda x: x.llr([0.0]), "llr needs log-likelihood ratios"),
        (Distance, lambda x: x.sequential(0.01, 0.9), "Wald's test needs log-likelihood ratios"),
        (Distance, lambda x: requested_test(Request(x, 0.01, 1, False), "exact"), "'exact' needs log-likelihood"),
        (Innovations, lambda x: requested_test(Request(x, 0.01, 1, False), "exact"), "rows that are scored alone"),
    ],
)
def test_what_a_scorer_cannot_support_is_refused(kind, call, message):
    with pytest.raises(ValueError, match=message):
        call(watcher(kind))
