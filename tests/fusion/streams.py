"""Simulated recordings."""

from functools import cache

import numpy as np
from scipy import signal

import vinefuse as vf


def recording(rows, hypothesis=0, memory=0.0, seed=0, sensors=3, shift=0.7):
    """Sensors with unit variance and a correlation of 0.4, each an AR(1) series with this autocorrelation."""
    rng = np.random.default_rng([seed, hypothesis])
    shocks = 0.4**0.5 * rng.normal(size=(rows + 200, 1)) + 0.6**0.5 * rng.normal(size=(rows + 200, sensors))
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks, axis=0)[200:] + shift * hypothesis


@cache
def learnt(memory, bits, rows=100_000):
    h0, h1 = recording(rows, 0, memory), recording(rows // 5, 1, memory)
    return vf.Detector.fit(h0, h1, bits=bits, families=["gaussian"])


def fresh(detector, rows, hypothesis=0, memory=0.0):
    return detector.quantize(recording(rows, hypothesis, memory, seed=1))


def lose(decisions, share):
    return np.where(np.random.default_rng(0).random(decisions.shape) < share, np.nan, decisions)
