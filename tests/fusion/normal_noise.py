"""Sensors whose normal noise has the same correlation in every pair."""

import vinefuse as vf
from tests.models import one_factor
from vinefuse.scenarios import Scenario


def normal(sensors, correlation):
    """The Gaussian copula with this correlation in every pair."""
    return vf.StandardCopula("gaussian", sensors, correlation=one_factor([correlation**0.5] * sensors))


def draw(rows, hypothesis, seed=0):
    """Independent rows of three sensors with a correlation of 0.8, whose means an event raises by 0.7."""
    return Scenario("noise", normal(3, 0.8), signal=0.7).sample(rows, hypothesis, rng=[seed, hypothesis])
