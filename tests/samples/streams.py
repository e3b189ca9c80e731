"""Validated tests, monitors and live states, for the storage tests."""

import copy
import warnings

import numpy as np

import vinefuse as vf
from tests.fusion.streams import recording

GRID = (np.arange(1, 121).reshape(60, 2) * 0.6180339887) % 1
DECISIONS = np.where(GRID > 0.93, np.nan, np.floor(4 * GRID))


def follow_monitor(live):
    live = copy.copy(live)
    return np.array([[live.update(row), live.level, live.rows] for row in DECISIONS]).ravel()


def follow_test(live):
    live, thresholds = copy.copy(live), []
    for window in DECISIONS.reshape(-1, 2, 2):
        live.confirm(window, live.decide(window))
        thresholds.append(live.threshold)
    return np.array(thresholds)


def samples():
    h0 = [recording(rows, 0, 0.7, seed=rows, sensors=2) for rows in (500, 700)]
    detector = vf.Detector.fit(h0, recording(200, 1, 0.7, sensors=2), model="independent", bits=2)
    with warnings.catch_warnings(action="ignore"):  # the last two are extrapolated
        test, monitor, sequential = detector.test(0.1, 2), detector.monitor(200), detector.sequential(0.1, 0.8)
    live_monitor, live_test = monitor.start(), test.start()
    live_monitor.update([3, 3]), live_test.confirm([[3, 3], [3, 3]], True)
    with warnings.catch_warnings(action="ignore"):
        calibrated = detector.monitor(50, calibration=recording(600, 0, 0.7, sensors=2)).start()
        calibrated.update([3, np.nan])
    twice = vf.Detector.fit([h0[0][:60]] * 2, h0[1][:60] + 1, model="independent", bits=None)
    return {
        "live-monitor-calibrated": (calibrated, follow_monitor),
        "detector-copies-and-rays": (twice, lambda model: model.llr([[0.5, 0.2], [50, 15], [np.nan, 1e9]])),
        "detector-held-out": (detector, lambda model: np.array([model.test(0.1, 3, method="validated").threshold])),
        "test-validated": (test, lambda model: np.array([model.threshold, model.pf, *model.decide(DECISIONS)])),
        "monitor": (monitor, lambda model: np.append(model.levels(DECISIONS), [model.run_length, model.delay])),
        "sequential": (sequential, lambda model: np.ravel(model.decide(DECISIONS.reshape(3, 20, 2)))),
        "live-monitor": (live_monitor, follow_monitor),
        "live-test": (live_test, follow_test),
    }
