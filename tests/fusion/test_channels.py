"""Channels, and the detectors behind them."""

import io
from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats

import vinefuse as vf
from tests.fusion.rates import assert_limit_holds, assert_rate_holds
from tests.fusion.test_memory import sensors
from vinefuse.fusion.channels._links import _without_gain
from vinefuse.scenarios import Scenario

pytestmark = pytest.mark.filterwarnings("ignore:(The .* extrapolated|With these reports lost|this test reaches)")


def known(count, bits=1, theta=2.0, **options):
    copula = vf.StandardCopula("clayton", count, theta=theta)
    signals = [stats.norm(mean) for mean in np.linspace(1.2, -0.6, count)]
    return vf.Detector.from_models(copula, copula, stats.norm(), signals, bits=bits, **options)


@pytest.mark.parametrize("t", [0.01, 1.0, 7.0, 99.0, 101.0, 3000.0])
def test_the_ratio_without_the_gain_matches_quadrature(t):
    towards = integrate.quad(lambda h: h * np.exp(-((h - t) ** 2) / 2), max(t - 12, 0), t + 12, epsrel=1e-12)[0]
    against = integrate.quad(lambda h: h * np.exp(-h * t - h * h / 2), 0, 40 / max(t, 3), epsabs=0, epsrel=1e-12)[0]
    expected = t * t / 2 + np.log(towards / against)
    np.testing.assert_allclose(_without_gain(np.array([t, -t, 0])), [expected, -expected, 0], rtol=1e-9)


@pytest.mark.parametrize(("snr_db", "expected"), [(0, 0.455), (5, 0.699), (10, 0.818)])
def test_the_textbook_case(snr_db, expected):
    copula = vf.StandardCopula("gaussian", 8, correlation=np.eye(8))
    detector = vf.Detector.from_models(copula, copula, stats.norm(), stats.norm(stats.norm.isf(0.05)), 0.05)
    curve = detector.through(vf.Channel.rayleigh(snr_db)).roc(draws=200_000)
    assert np.interp(0.01, curve.pf, curve.pd) == pytest.approx(expected, abs=0.012)


@cache
def wide(model):
    network = Scenario("noise", vf.StandardCopula("clayton", 14, theta=1.0), signal=0.7)
    options = {} if model == "independent" else {"families": ["clayton"], "truncation": 2}
    return network, vf.Detector.fit(*(network.sample(3000, k, rng=k) for k in (0, 1)), model=model, **options)


@pytest.mark.parametrize("model", ["auto", "vine", "independent"])
def test_beyond_a_table_perfect_changes_nothing_and_half_equals_lost(model):
    network, detector = wide(model)
    sent = detector.quantize(network.sample(20, 1, rng=2))
    assert (
        detector.through(vf.Channel.flipping(0)).test(0.05, method="validated").pd
        == detector.test(0.05, method="validated").pd
    )
    heard = detector.through(vf.Channel.flipping([0.5] + [0] * 13))
    np.testing.assert_allclose(heard.llr(sent), detector.llr(np.where(np.arange(14), sent, np.nan)), atol=1e-6)


def test_mixtures_come_close_to_the_table():
    detector, channel = known(13, theta=1.0), vf.Channel.flipping(0.08)
    heard = detector.through(channel)
    table = heard.rule
    rows = np.column_stack(np.unravel_index(np.random.default_rng(0).choice(2**13, 300, p=table.p1.ravel()), (2,) * 13))
    assert np.sqrt(np.mean((heard.llr(rows) - table.llr(rows)) ** 2)) < 0.15


@pytest.mark.parametrize("channel", [vf.Channel.flipping(0.03), vf.Channel.rayleigh(5)])
def test_the_rate_of_a_learnt_stack_holds(channel):
    network, detector = wide("auto")
    test = detector.through(channel).test(0.05)
    fired = test.decide(channel.transmit(detector.quantize(network.sample(6000, 0, rng=3)), rng=0))
    assert test.method == "validated"
    assert_rate_holds(test, fired)


@pytest.mark.parametrize("kind", ["vine", "memory", "novelty"])
def test_dependent_streams_with_losses_keep_their_rates_and_resume(kind):
    quiet, changed, channel = sensors(20_000, 0), sensors(3000, 1) + np.array([2, -2, 0]), vf.Channel.rayleigh(8)
    options = {"model": "auto", "memory": 16} if kind == "memory" else {}
    fit = vf.NoveltyDetector.fit if kind == "novelty" else lambda x, **more: vf.Detector.fit(x, changed, **more)
    heard = fit(quiet, bits=1, families=["gaussian"], **options).through(channel)
    vf.save(heard, file := io.StringIO())
    assert vf.load(io.StringIO(file.getvalue())) == heard and "Rayleigh" in repr(heard)
    received = channel.transmit(heard.quantize(sensors(20_000, 2)), rng=0)
    received[15_000:, 2] = np.nan
    monitor = heard.monitor(400)
    test = heard.test(0.05, 5)
    assert_limit_holds(test, test.decide(received), reached=0.75)
    assert len(monitor.alarms(received)) < 1.5 * len(received) / 400  # the tolerance of a learnt monitor
    live, x = monitor.start(), np.vstack([quiet[:100], 2 * changed[:200]])
    live.watch(x[:130]), live.watch(x[130:])
    assert live.events == monitor.events(x) and live.events[-1].end > 280


@pytest.mark.parametrize("model", ["vine", "independent"])
def test_joint_thresholds_serve_the_channel(model):
    """They do as well as the best of a grid of common thresholds, whose rates are exact."""
    copula, shifts = vf.StandardCopula("gaussian", 4, correlation=np.eye(4)), np.array([1.5, -1.5, 1.5, 1.5])
    samples = [np.random.default_rng(k).normal(size=(10_000, 4)) + k * shifts for k in (0, 1)]
    channel = vf.Channel([[0.7, 0.3], [0.01, 0.99]])

    def detected(thresholds):
        exact = vf.Detector.from_models(
            copula, copula, stats.norm(), list(map(stats.norm, shifts)), thresholds=thresholds
        )
        return exact.through(channel).test(0.02, randomize=True).pd

    aware, blind = (
        detected(vf.Detector.fit(*samples, model=model, thresholds="joint", pf=0.02, channel=x).thresholds)
        for x in (channel, None)
    )
    assert blind < max(detected(x * np.sign(shifts)) for x in np.linspace(-1, 2, 31)) - 0.01 < aware


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vf.Channel([np.eye(2), [[0.9, 0.2], [0, 1]]]), "sensor 1: row 0 must sum to 1, but sums to 1.1"),
        (lambda: vf.Channel({"a": [[1.1, -0.1], [0, 1]]}), "sensor 'a': row 0 holds -0.1"),
        (lambda: vf.Channel([0.5, 0.5]), "every sensor: a matrix needs a row"),
        (lambda: vf.Channel.flipping([0.1, 1.5]), "sensor 1: p must be a probability"),
        (lambda: vf.Channel.rayleigh(np.nan), "snr_db must lie"),
        (lambda: vf.Channel.flipping(0.1).transmit([[0, 2]]), "sensor 1 takes the decisions 0 to 1"),
        (lambda: known(2, [1, 2]).through(vf.Channel.rayleigh(5)), "sensor 1 has 4 decisions, and its channel takes 2"),
        (lambda: known(2).through(vf.Channel(np.eye(3))), "sensor 0 has 2 decisions"),
        (lambda: known(2).through(vf.Channel.flipping([0.1] * 3)), "has 3 sensors"),
        (lambda: known(2, None).through(vf.Channel.flipping(0.1)), "raw readings"),
        (lambda: known(2).through(vf.Channel.gaussian(0)).rule, "no table"),
        (lambda: known(2, channel=vf.Channel.flipping(0.1)), "use through"),
    ],
)
def test_bad_channels(call, message):
    with pytest.raises(ValueError, match=message):
        call()
