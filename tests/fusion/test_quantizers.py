"""Thresholds for sensors with atoms, stuck sensors, and local limits that cannot be kept."""

import numpy as np
import pytest

import vinefuse as vf
from tests.fusion.normal_noise import draw


@pytest.mark.parametrize("thresholds", ["local", "joint"])
def test_an_atom_does_not_swallow_levels(thresholds):
    h0, h1 = (np.repeat(np.arange(4), counts)[:, None] for counts in ([900, 70, 20, 10], [700, 100, 100, 100]))
    assert vf.Detector.fit(h0, h1, bits=2, thresholds=thresholds).thresholds[0].tolist() == [0.5, 1.5, 2.5]
    for side in (1, -1):
        h0, h1 = (side * draw(2000, k).clip(1.5) for k in (0, 1))
        assert vf.Detector.fit(h0, h1, model="independent", bits=2, thresholds=thresholds).rule.p0.shape == (4,) * 3


def test_a_stuck_sensor_is_no_evidence_however_unequal_the_samples():
    h0, h1 = draw(5000, 0), draw(50, 1)
    h0[:, 2] = h1[:, 2] = 5
    with pytest.warns(UserWarning, match="column 2 always sends the same decision"):
        detector = vf.Detector.fit(h0, h1, model="independent")
    assert detector.llr([0, 0, 1]) == pytest.approx(detector.llr([0, 0, 0]))


def test_a_local_limit_that_is_not_kept_is_reported():
    h0, h1 = draw(100, 0), draw(100, 1) + 3
    with pytest.warns(UserWarning, match="above local_pf=0.001: h0 has too few rows"):
        vf.Detector.fit(h0, h1, local_pf=0.001)
    with pytest.warns(UserWarning, match="above local_pf=0.1: its threshold is given"):
        vf.Detector.fit(h0, h1, local_pf=0.1, thresholds=0)
    with pytest.warns(UserWarning, match="local_pf has no effect"):
        vf.Detector.fit(h0, h1, local_pf=0.1, bits=2)
