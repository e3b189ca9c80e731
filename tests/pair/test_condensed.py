"""Condensed samples against the exact maximum of the likelihood."""

import numpy as np
import pytest
from scipy import special

import vinefuse as vf
from vinefuse._core.observations import Observations
from vinefuse.pair._sample import PairSample
from vinefuse.pair.parametric._pair import ParametricPair


@pytest.mark.parametrize(("family", "tau"), [("gaussian", 0.1), ("gumbel", 0.5), ("clayton", 0.8)])
def test_condensing_adds_little_to_the_error_of_an_estimate(family, tau):
    truth, estimates = vf.PairCopula.from_tau(family, tau), []
    for seed in range(8):
        x = special.ndtri(truth.sample(20_000, rng=seed))
        x[:, 0] = np.round(10 * x[:, 0])
        x[::50, 1] = np.nan
        u, weights = vf.pseudo_intervals(x), np.random.default_rng(seed).integers(0, 3, len(x)).astype(float)
        sample = PairSample.of(Observations.of_intervals(u.low, u.high, weights=weights))
        small = sample.condensed()
        assert small.rows < sample.rows / 3 and small.weights.sum() == pytest.approx(weights.sum())
        estimates.append([ParametricPair.best_fit(rows, [family], 0.0)[0].tau for rows in (sample, small)])
    exact, condensed = np.transpose(estimates)
    assert np.mean((condensed - exact) ** 2) < 0.5 * np.mean((exact - tau) ** 2)
