import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import vinefuse as vf
from vinefuse._numerics.folded import unfold
from vinefuse.margins._kernel import KernelMargin

X = np.random.default_rng(0).poisson(3, (200, 2))


def test_pseudo_obs_are_ranks():
    np.testing.assert_allclose(vf.pseudo_obs(X), stats.rankdata(X, axis=0) / 201)
    np.testing.assert_allclose(vf.pseudo_obs(X[:, 0]), stats.rankdata(X[:, 0]) / 201)


def test_random_ties_are_uniform_and_keep_the_order():
    u = vf.pseudo_obs(X, ties="random")[:, 0]
    assert np.sort(u) == pytest.approx(np.arange(1, 201) / 201)
    assert (np.diff(X[np.argsort(u), 0]) >= 0).all()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frame_gives_a_frame(frame):
    u = vf.pseudo_obs(frame({"a": X[:, 0], "b": X[:, 1]}))
    assert isinstance(u, frame) and list(u.columns) == ["a", "b"]
    assert np.array_equal(u.to_numpy(), vf.pseudo_obs(X))


@pytest.mark.parametrize("truth", [stats.norm(3, 2), stats.lognorm(1.5), stats.cauchy(), stats.uniform()])
def test_kernel_margin_approaches_the_truth(truth):
    sample, rival = truth.rvs((2, 20_000), random_state=0)
    margin, u = KernelMargin.fit(sample, rival + 0.1), np.linspace(0.15, 0.9, 60)
    assert np.median(np.abs(margin.logpdf(truth.ppf(u)) - truth.logpdf(truth.ppf(u)))) < 0.06
    np.testing.assert_allclose(unfold(margin.interval(truth.ppf(u))[0]), u, atol=0.01)
    np.testing.assert_allclose(unfold(margin.interval(margin.quantile(u))[1]), u, atol=1e-9)


def test_an_atoms_likelihood_ratio_is_that_of_its_masses():
    z = np.random.default_rng(0).normal(size=(2, 20_000))
    h0, h1 = (z[0] - 1).clip(0), z[1].clip(0)
    ratio = KernelMargin.fit(h1, h0).logpdf(np.zeros(1)) - KernelMargin.fit(h0, h1).logpdf(np.zeros(1))
    assert ratio == pytest.approx(np.log(0.5 / stats.norm.cdf(1)), abs=0.03)
