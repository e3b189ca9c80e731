"""Training rows that are given more than once, and rows that only repeat by chance."""

import numpy as np
import pytest

import vinefuse as vf
from tests.fusion.rates import assert_rate_holds
from tests.fusion.streams import recording
from vinefuse._numerics.resampling import copy_groups

GAUSSIAN = {"families": ["gaussian"]}
X = recording(3000)
COARSE = {
    "switches": X > 0.5,
    "one count": np.round(3 * X[:, :1]),
    "rounded": X.round(1),
    "slow and rounded": recording(3000, 0, 0.99).round(1),
    "rain": (X - 0.5).clip(0),
    "saturating": X.clip(-0.5, 0.5),
    "one converter read three ways": np.round(3 * X[:, :1]) ** [1, 2, 3],
    "with losses": np.where(recording(3000, seed=1) > 0, np.nan, X.round()),
}


def share_of_copies(rows, ordered):
    groups = copy_groups(np.array(rows, float), ordered)
    return 0 if groups is None else (groups != np.arange(len(rows))).mean()


@pytest.mark.parametrize("name", COARSE)
@pytest.mark.parametrize("ordered", [False, True])
def test_honest_repeats_are_no_copies_but_a_recording_given_twice_is(name, ordered):
    assert share_of_copies(COARSE[name], ordered) < 0.07
    groups = copy_groups(np.vstack([COARSE[name]] * 2).astype(float), ordered)
    assert (groups[:3000] == groups[3000:]).mean() > 0.98


@pytest.mark.parametrize("rows", [X[:300], X[:300, :1], X[:300].round(2), X[:300].round(1), X[:15], X[:300].clip(0)])
def test_oversampled_rows_are_copies(rows):
    assert share_of_copies(rows[np.random.default_rng(0).integers(len(rows), size=3000)], True) > 0.65


def test_a_reading_that_is_held_is_serial_dependence():
    assert share_of_copies(X.repeat(4, axis=0), True) == 0 and share_of_copies(X.repeat(4, axis=0), False) == 0.75


@pytest.mark.filterwarnings("ignore:.*extrapolated")
@pytest.mark.parametrize(("model", "bits", "digits"), [("auto", None, 9), ("auto", None, 1), ("empirical", 4, 9)])
def test_copies_flatter_neither_rate(model, bits, digits):
    h0, h1 = X[:1500].round(digits), recording(200, 1).round(digits)
    oversampled = h1[np.random.default_rng(0).integers(200, size=2000)]
    detector = vf.Detector.fit([h0[:1000], h0[500:], h0], oversampled, model=model, bits=bits, **GAUSSIAN)
    quiet, changed = (detector.quantize(recording(20_000, k, seed=1).round(digits)) for k in (0, 1))
    test = detector.test(0.05, draws=2000)
    assert_rate_holds(test, test.decide(quiet))
    assert test.decide(changed).mean() == pytest.approx(test.pd, abs=0.1)  # three standard errors of 200 rows
    assert len(quiet) / len(detector.monitor(100).alarms(quiet)) > 50  # the rows are worth 14 alarms


def test_copies_add_no_information():
    once, often = (vf.Detector.fit([X[:400]] * n, recording(400, 1), model="independent", bits=3) for n in (1, 20))
    for detector in (once, often):
        for make in (lambda d: d.test(0.005), lambda d: d.monitor(500), lambda d: d.sequential(0.005, 0.9)):
            with pytest.warns(UserWarning, match="extrapolated"):
                make(detector)
    with pytest.warns(UserWarning, match="8000 of them have an effective sample size of about 400"):
        once.test(0.05, calibration=[recording(400, seed=2)] * 20)
