"""Columns on which a density is easily led astray: smoothed, nearly tied, heavily weighted, or of extreme size."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import vinefuse as vf
from tests.properties.budget import examples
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
    edges = np.unique(np.append(margin.curve.reading(np.linspace(-6, 6, 4000)), [*margin.curve.knots, *margin.atoms]))
    steps = np.ptp(margin.curve.knots) * np.geomspace(1e-60, 1e3, 600)
    edges = np.unique(np.concatenate([edges, edges[0] - steps, edges[-1] + steps]))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + nodes)
    # Where few doubles lie between the edges, the nodes cannot be placed.
    few = half[:, 0] < 50 * np.spacing(np.abs(edges[1:]))
    # Past a guessed bound the distribution function moves on at a slower pace of its own, and hides the mass.
    few &= (edges[:-1] < margin.support.bounds[1]) & (edges[1:] > margin.support.bounds[0])
    sums = (
        np.exp(np.where(margin.is_atom(x), -np.inf, margin.logpdf(x)) + np.log(np.diff(edges))[:, None]) @ weights / 2
    )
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
    error, blur = 0.05 + 1.5 * np.linalg.norm(w / w.sum()), margin.support.step + 1e-3 * np.ptp(x)
    ends = np.concatenate([[-np.inf], x[order], [np.inf]])
    low, high = (ends[np.searchsorted(np.append(0, w[order].cumsum() / w.sum()), levels + e)] for e in (-error, error))
    quartiles = ends[np.searchsorted(np.append(0, w[order].cumsum() / w.sum()), [0.25, 0.75])]
    assert np.ptp(drawn) >= np.ptp(quartiles) / 2 - 1e-9 * np.ptp(x)
    if w.sum() ** 2 < 30 * (w @ w):  # so few rows tell no more than the spread
        return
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


@examples(150)
@given(
    *(st.sampled_from(list(table)) for table in (COLUMNS, WEIGHTS, UNITS)),
    st.sampled_from([150, 600, 3000]),
    st.booleans(),
    st.integers(0, 1000),
)
@example("slow switch", "fading", "plain", 600, False, 709)  # 1.5% of the mass lies just past the guessed bound
def test_any_column_gets_a_density_of_mass_one_and_its_own_spread(column, weighting, unit, n, lossy, seed):
    x, weights = awkward(column, weighting, unit, n, lossy, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_learnt(x, weights)
        check_ranks(x)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("decay", [0.99, 0.95])
def test_fading_weights_give_the_recent_distribution(decay, seed):
    x = np.random.default_rng(seed).normal(size=4000) + np.where(np.arange(4000) < 2500, 40, 5)
    weights = decay ** np.arange(4000)[::-1]
    drawn = vf.Distribution.fit(x[:, None], weights=weights / weights.mean()).sample(4000, rng=0)
    assert drawn.mean() == pytest.approx(np.average(x, weights=weights), abs=0.15)
    assert drawn.std() == pytest.approx(np.cov(x, aweights=weights) ** 0.5, rel=0.2)


def test_weights_that_leave_a_few_rows_get_a_warning():
    x = np.random.default_rng(0).normal(size=(500, 1))
    with pytest.warns(UserWarning, match="a few rows have nearly all the weight"):
        assert vf.Distribution.fit(x, weights=50 * 0.5 ** np.arange(500)).sample(100, rng=0).std() > 0.1


def test_whole_weights_that_make_atoms_get_a_warning():
    rng = np.random.default_rng(0)
    x, weights = pd.DataFrame({"income": rng.normal(size=400)}), np.ceil(rng.lognormal(3, 1.5, 400))
    with pytest.warns(UserWarning, match="column 'income' .* became atoms.* divide the weights by their mean"):
        vf.Distribution.fit(x, weights=weights)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not vf.Distribution.fit(x, weights=weights / weights.mean()).margins[0].has_atoms
        assert vf.Distribution.fit(x.clip(0), weights=np.full(400, 2)).margins[0].atoms.tolist() == [0]


@pytest.mark.parametrize("unit", ["plain", "offset", "tiny", "huge"])
@pytest.mark.parametrize("showers", [False, True])
def test_the_last_digits_do_not_matter(unit, showers):
    """Sums of whole numbers are exact, and the same sums of fractions are not. The second half is fresh."""
    rng = np.random.default_rng(0)
    steps = rng.integers(1, 30, 4000) * (rng.random(4000) < 0.05) if showers else rng.integers(-2, 3, 4000)
    exact = UNITS[unit](running_mean(steps) * 0.291)
    noisy = UNITS[unit](running_mean(steps * 0.291)) * (1 + 2e-16 * rng.integers(-2, 3, len(exact)))
    assert len(np.unique(noisy)) > len(np.unique(exact))
    first, second = (vf.Distribution.fit(x[:2000, None]) for x in (exact, noisy))
    seen = np.isin(exact, exact[:2000])
    np.testing.assert_allclose(second.logpdf(noisy[seen, None]), first.logpdf(exact[seen, None]), atol=0.05)
    np.testing.assert_array_equal(ranked(noisy[:, None]), ranked(exact[:, None]))
    kernels = [KernelMargin.fit(x[:1000], x[1000:2000]) for x in (exact, noisy)]
    np.testing.assert_allclose(kernels[1].transform(noisy), kernels[0].transform(exact), atol=2e-3)
    for model in (second, vf.Detector.fit(noisy[:1000, None], noisy[1000:, None] * 2, model="independent", bits=None)):
        vf.save(model, file := io.BytesIO())
        assert vf.load(io.BytesIO(file.getvalue())) == model


@pytest.mark.parametrize("unit", ["offset", "single", "tiny", "huge"])
def test_the_unit_does_not_matter(unit):
    x = np.random.default_rng(0).standard_t(5, 3000)
    plain, other = (LearntMargin.fit(y, None, Support.of(y)) for y in (x, UNITS[unit](x)))
    np.testing.assert_allclose(other.cdf(UNITS[unit](x)), plain.cdf(x), atol=2e-3)
    assert KernelMargin.fit(*UNITS[unit](x).reshape(2, -1)).error is None


def test_a_narrow_mode_beside_a_dropout_is_not_taken_for_one_value():
    x = np.append(1e9 + 1e-4 * np.random.default_rng(0).normal(size=1000), 0)
    assert LearntMargin.fit(x, None, Support.of(x)).ppf(0.84) - 1e9 == pytest.approx(1e-4, rel=0.2)


def test_values_over_many_orders_of_magnitude_keep_their_density():
    truth = stats.loguniform(1e-100, 1)
    x, fresh = truth.rvs((2, 3000), random_state=0)
    assert abs((LearntMargin.fit(x, None, Support.of(x)).logpdf(fresh) - truth.logpdf(fresh)).mean()) < 0.1


def test_a_rounded_reading_at_the_end_gets_no_spike():
    x = np.random.default_rng(0).beta(0.3, 0.3, 300).round(3)
    seen = x[(x > 0) & (x < 1)]
    assert (vf.Distribution.fit(x[:, None]).margins[0].pdf(seen) * 1e-3 < 0.1).all()  # no value has a tenth of the rows


@pytest.mark.parametrize("bits", [None, 2])
def test_a_detector_on_switches_that_decay_until_they_underflow(bits):
    rng = np.random.default_rng(0)
    h0, h1 = (np.column_stack([switch(rng, 6000, 2, hold) for _ in range(2)]) for hold in (1000, 20))
    detector = vf.Detector.fit(h0, h1, model="vine", bits=bits, **GAUSSIAN)
    scores = [detector.llr(x if bits is None else detector.quantize(x)) for x in (h0, h1)]
    assert np.isfinite(scores).all() and scores[0].mean() < scores[1].mean()
