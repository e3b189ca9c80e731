"""Columns on which a density is easily led astray: smoothed, nearly tied, heavily weighted, or of extreme size."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import vinefuse as vf
from vinefuse._numerics.folded import unfold
from vinefuse.margins._empirical import EmpiricalMargin
from vinefuse.margins._kernel import KernelMargin
from vinefuse.margins._learnt import LearntMargin
from vinefuse.margins._support import Support, ranked

GAUSSIAN = {"families": ["gaussian"]}


def switch(rng, n, span, hold):
    states = np.repeat(np.append([0.0, 1.0], rng.random(n // hold) < 0.4), hold)[:n]
    return pd.Series(states).ewm(span=span).mean().to_numpy()


def running_mean(x, window=12):
    sums = np.cumsum(np.append(0, x))
    return (sums[window:] - sums[:-window]) / window


def coarse(rng, n):
    return running_mean(0.137 + 0.291 * rng.integers(-2, 3, n + 11))


COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "quick switch": lambda rng, n: switch(rng, n, 1.5, n // 3),
    "slow switch": lambda rng, n: switch(rng, n, 6, n // 12),
    "coarse mean": coarse,
    "mean of showers": lambda rng, n: running_mean(rng.exponential(size=n + 11) * (rng.random(n + 11) < 0.1)),
    "last digits": lambda rng, n: rng.normal(size=n).round(1) * (1 + 2e-16 * rng.integers(-3, 4, n)),
    "magnitudes": lambda rng, n: 10 ** rng.uniform(-40, 0, n),
    "signed magnitudes": lambda rng, n: 10 ** rng.uniform(-12, 0, n) * rng.choice([-1, 1], n),
    "both ends": lambda rng, n: rng.beta(0.05, 0.05, n),
    "clipped": lambda rng, n: rng.normal(size=n).clip(-0.5, 1.2),
    "skewed": lambda rng, n: rng.gamma(1.5, size=n),
}
WEIGHTS = {
    "none": lambda rng, n: None,
    "fading": lambda rng, n: 30 * 0.98 ** np.arange(n)[::-1],
    "underflowing": lambda rng, n: 100 * 0.7 ** np.arange(n)[::-1],
    "uneven": lambda rng, n: rng.lognormal(3, 2, n),
    "huge": lambda rng, n: 1e9 * rng.random(n),
    "whole": lambda rng, n: np.ceil(rng.lognormal(2, 1, n)),
}
UNITS = {
    "plain": lambda x: x,
    "negated": lambda x: -x,
    "offset": lambda x: 1e9 + x,
    "single": lambda x: x.astype(np.float32).astype(float),
    "tiny": lambda x: 1e-200 * x,
    "huge": lambda x: 1e200 * x,
}


def awkward(column, weighting, unit, n, lossy, seed):
    rng = np.random.default_rng(seed)
    x = UNITS[unit](COLUMNS[column](rng, n))
    return np.where(rng.random(n) < 0.2 * lossy, np.nan, x), WEIGHTS[weighting](rng, n)


def mass(margin):
    """The atoms' probabilities, and the integral of the density by Gauss's rule between close quantiles."""
    edges = np.unique(np.append(margin.ppf(special.ndtr(np.linspace(-6, 6, 3000))), margin.curve.knots))
    steps = np.ptp(margin.curve.knots) * np.geomspace(1e-60, 1e3, 600)
    edges = np.unique(np.concatenate([edges, edges[0] - steps, edges[-1] + steps]))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + nodes)
    # Where few doubles lie between the edges, the nodes cannot be placed.
    few = half[:, 0] < 50 * np.spacing(np.abs(edges[1:]))
    sums = (np.where(margin.is_atom(x), 0, margin.pdf(x)) * half) @ weights
    rises = np.maximum(unfold(margin.interval(edges[1:])[0]) - margin.cdf(edges[:-1]), 0)
    return np.where(few | margin.is_atom(x).any(axis=1), rises, sums).sum() + margin.pdf(margin.atoms).sum()


def check_learnt(x, weights):
    margin = LearntMargin.fit(x, weights, Support.of(x, weights))
    seen = ~np.isnan(x) & (True if weights is None else weights > 0)
    x, w = x[seen], np.ones(seen.sum()) if weights is None else weights[seen]
    assert np.isfinite(margin.logpdf(x)).all()
    total = margin.pdf(np.arange(x.min() - 99, x.max() + 99)).sum() if margin.support.integer_valued else mass(margin)
    assert total == pytest.approx(1, abs=0.01)
    drawn = margin.ppf((np.arange(2000) + 0.5) / 2000)
    assert np.isfinite(drawn).all()
    # The sample's quantiles lie between the data's, at levels that differ by the sampling error of the weighted rows.
    order, levels = np.argsort(x), np.array([0.1, 0.25, 0.5, 0.75, 0.9])
    error, blur = 0.08 + np.sqrt(((w / w.sum()) ** 2).sum()), margin.support.step + 1e-3 * np.ptp(x)
    ends = np.concatenate([[-np.inf], x[order], [np.inf]])
    low, high = (ends[np.searchsorted(np.append(0, w[order].cumsum() / w.sum()), levels + e)] for e in (-error, error))
    assert (low - blur <= np.quantile(drawn, levels)).all() and (np.quantile(drawn, levels) <= high + blur).all()


def check_ranks(x):
    own, rival = x[::2], x[1::2]
    seen, margin = x[~np.isnan(x)], KernelMargin.fit(own, rival)
    logs, low, high = margin.transform(seen)
    assert np.isfinite(logs).all() and (unfold(low) > 0).all() and (unfold(low) <= unfold(high)).all()
    # Both halves have one distribution, so no reading is strong evidence.
    assert np.abs(np.median(logs - KernelMargin.fit(rival, own).logpdf(seen))) < 0.5
    cutoff = EmpiricalMargin(own, rival).cutoff(0.1, True, rival)
    assert np.isfinite(cutoff) and (own >= cutoff).sum() <= 0.1 * (~np.isnan(own)).sum()


@settings(max_examples=200)
@given(
    *(st.sampled_from(list(table)) for table in (COLUMNS, WEIGHTS, UNITS)),
    st.sampled_from([150, 600, 3000]),
    st.booleans(),
    st.integers(0, 1000),
)
def test_any_column_gets_a_density_of_mass_one_and_its_own_spread(column, weighting, unit, n, lossy, seed):
    x, weights = awkward(column, weighting, unit, n, lossy, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_learnt(x, weights)
        check_ranks(x)
