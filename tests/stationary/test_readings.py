"""Stationary vines with margins: distributions of series, and the likelihood ratio of a dependent stream."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import vinefuse as vf
from tests.stationary.models import MIXED, Autoregression, chain

MARGINS = {"a": stats.gamma(3), "b": stats.poisson(2), "c": stats.norm(5, 2)}


def test_normal_margins_give_the_density_of_an_autoregression():
    z = np.array([0.3, 12.0, 9.0])
    logs = vf.Distribution(chain("gaussian", 0.8), stats.norm()).logpdf(z)
    np.testing.assert_allclose(logs, stats.norm.logpdf(z, [0, 0.24, 9.6], [1, 0.6, 0.6]))


def test_a_series_with_counts_and_gaps_is_recovered():
    truth = vf.Distribution(MIXED, MARGINS)
    x, fresh = (pd.DataFrame(truth.sample(3000, rng=seed), columns=list(MARGINS)) for seed in (0, 1))
    x.iloc[100:130], x.iloc[::17, 0] = np.nan, np.nan
    fitted = vf.Distribution.fit([x[:1000], x[1000:]], order=2, families=["gaussian", "clayton", "gumbel"])
    alone = vf.Distribution(MIXED.cross_section, MARGINS).logpdf(fresh).mean()
    assert fitted.logpdf(fresh).mean() - alone > 0.7 * (truth.logpdf(fresh).mean() - alone)
    assert fitted.loglik([fresh[:5], fresh[5:9]]) == pytest.approx(
        np.hstack(fitted.logpdf([fresh[:5], fresh[5:9]])).sum()
    )
    paths = fitted.forecast(4, x[:110], rng=0, paths=50)
    assert paths.shape == (50, 4, 3) and (paths[..., 1] % 1 == 0).all()


def test_a_forecast_keeps_its_digits_in_the_tail():
    paths = vf.Distribution(chain("gaussian", 0.8), stats.norm()).forecast(2, [20.0], rng=0, paths=4000)
    np.testing.assert_allclose(paths.mean(axis=0).ravel(), [16, 12.8], atol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.cdf([[1, 1, 1]]), "cross_section"),
        (lambda model: model.sample(2, given={"a": 1}), "Use forecast"),
        (lambda model: model.forecast(2, [[1, 0.5, 1]]), "column 'b' is impossible"),
        (lambda model: vf.Mixture([model]), "no component may have a StationaryVine"),
        (lambda model: vf.Detector.from_models(MIXED, MIXED, MARGINS, MARGINS), "needs bits=None"),
        (lambda model: detector().roc(), "rows that are scored alone"),
        (lambda model: detector().test(0.1, method="exact", draws=500), "rows that are scored alone"),
    ],
)
def test_what_needs_independent_rows_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(vf.Distribution(MIXED, MARGINS))


@cache
def detector():
    return vf.Detector.from_models(*[chain("gaussian", 0.9)] * 2, stats.norm(), stats.norm(1), bits=None)


def quiet(*shape):
    shocks = np.random.default_rng(5).normal(size=(*shape, 1))
    shocks[..., 1:, :] *= 0.19**0.5
    return signal.lfilter([1], [1, -0.9], shocks, axis=-2)


def test_the_ratio_is_that_of_two_autoregressions():
    first, second = Autoregression(1), Autoregression(2)
    u, standard = first.sample(50, 0), vf.StandardCopula("clayton", 3, theta=1.0)
    for copula, logs in ((second.vine(), second.logpdf(u)), (standard, standard.logpdf(u))):
        known = vf.Detector.from_models(first.vine(), copula, stats.norm(), stats.norm(), bits=None)
        np.testing.assert_allclose(known.llr(stats.norm.ppf(u)), logs - first.logpdf(u), atol=1e-8)


@pytest.mark.parametrize("window", [1, 10])
def test_windows_keep_their_rate_within_a_recording_and_at_its_start(window):
    test = detector().test(0.01, window)
    assert test.method == "simulated"
    assert (
        0.007 < test.decide(quiet(400_000)).mean() < 0.012 and 0.007 < test.decide(quiet(40_000, window)).mean() < 0.012
    )
    assert test.pd == pytest.approx(stats.norm.sf(stats.norm.isf(test.pf) - (window / 19) ** 0.5), abs=0.01)


@pytest.mark.filterwarnings("ignore:the calibration windows depend")
@pytest.mark.parametrize(("shape", "kind"), [((1, 50_000), 0), ((10_000, 5), 1)])
def test_calibration_holds_for_its_own_kind_of_window_and_roughly_for_the_other(shape, kind):
    fresh = vf.Distribution(detector().copulas[0], stats.norm()).forecast(shape[1], rng=0, paths=shape[0])
    test = detector().test(0.02, 5, calibration=fresh)
    rates = test.decide(quiet(200_000)).mean(), test.decide(quiet(40_000, 5)).mean()
    assert 0.013 < rates[kind] < 0.02 and 0.01 < rates[1 - kind] < 0.03


def test_a_first_row_without_evidence_raises_no_alarm():
    slower = vf.StationaryVine(vf.PairCopula("independence"), [{(0, 0): vf.PairCopula("gaussian", [0.6])}])
    test = vf.Detector.from_models(slower.cross_section, slower, stats.norm(), stats.norm(), bits=None).test(
        0.1, draws=5000
    )
    assert not test.decide([[[2.0, 0.0]], [[np.nan, 0.0]]]).any() and test.decide([[2.0, 0.0], [2.0, 0.0]])[1]


def test_a_monitor_and_walds_test_keep_their_rates():
    z = quiet(500_000)
    assert 400 < len(z) / len(detector().monitor(500).alarms(z)) < 700
    assert (detector().sequential(0.05, 0.9).decide(quiet(1000, 500)).verdict == 1).mean() <= 0.06


def test_live_objects_follow_the_stream_through_losses_and_a_file():
    z = quiet(60) + 0.5
    z[[7, 30]] = np.nan
    monitor, test = detector().monitor(50, draws=20_000), detector().test(0.3, 2, draws=20_000)
    live, tracking, levels, answers = monitor.start(), test.start(), [], []
    for k, row in enumerate(z):
        if k == 30:
            vf.save(live, file := io.StringIO())
            live = vf.load(io.StringIO(file.getvalue()))
        live.update(row)
        levels.append(live.level)
        answers += [tracking.decide(z[k - 1 : k + 1])] if k % 2 else []
    np.testing.assert_allclose(levels, monitor.levels(z), atol=1e-9)
    assert answers == test.decide(z).tolist()
