"""Values at, near and past the bounds of a learnt margin."""

import numpy as np
import pytest
from scipy import special, stats

import vinefuse as vf

GAUSSIAN = {"families": ["gaussian"]}
PAST = np.array([1e-9, 0, -1e-9, -0.1, -1])


def correlated(seed=0, rows=2000):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], rows)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("bound", "unit"), [(0, 1), (0, -1), (1, -0.1), (-1, 0.15)])
def test_a_normal_column_that_happens_to_stay_inside_a_bound(bound, unit, seed):
    """Its readings are `bound + unit * (shift + z)`, and the least of them lies 0.05 to 0.95 from the bound."""
    z = correlated(seed)
    shift = 0.05 + 0.3 * seed - z[:, 0].min()
    model = vf.Distribution.fit(np.column_stack([bound + unit * (shift + z[:, 0]), z[:, 1]]), **GAUSSIAN)
    assert bound in model.margins[0].support.bounds
    x, score = bound + unit * PAST, PAST - shift
    rows = np.column_stack([x, 0.7 * score])
    np.testing.assert_allclose(model.conditional_quantile(x[:, None], of=1, q=0.5), 0.7 * score, atol=0.6)
    np.testing.assert_allclose(model.conditional_cdf(rows, of=1), 0.5, atol=0.3)
    truth = stats.norm.logpdf(score) - np.log(abs(unit)) + stats.norm.logpdf(0, scale=0.51**0.5)
    np.testing.assert_allclose(model.logpdf(rows), truth, atol=2)
    for value, mean in rows:
        assert np.median(model.sample(300, rng=0, given={0: value})[:, 1]) == pytest.approx(mean, abs=0.7)
    assert ((model.margins[0].ppf([0, 1e-12, 1e-5, 1 - 1e-5, 1]) - bound) / unit > 0).all()


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("truth", [stats.expon(), stats.uniform(), stats.lognorm(1.5), stats.beta(0.3, 2)])
def test_past_a_bound_that_readings_crowd_at_is_a_little_beyond_the_outermost(truth, side):
    z = correlated()
    model = vf.Distribution.fit(np.column_stack([side * truth.ppf(special.ndtr(z[:, 0])), z[:, 1]]), **GAUSSIAN)
    medians = model.conditional_quantile(side * PAST[:, None], of=1, q=0.5)
    assert (np.diff(medians) <= 0).all() and (medians > -8).all() and (medians < -1.8).all()
    assert np.isfinite(model.logpdf(np.column_stack([side * PAST, medians]))).all()
    drawn = side * model.margins[0].ppf(special.ndtr(side * np.linspace(-7, 0, 200)))
    assert drawn[0] > 0 and (np.diff(drawn) > 0).all()


@pytest.mark.parametrize(("value", "side"), [(0, -1), (6, 1)])
def test_a_count_past_its_guessed_end(value, side):
    z = correlated()
    model = vf.Distribution.fit(np.column_stack([np.ceil(5 * special.ndtr(z[:, 0])), z[:, 1]]), **GAUSSIAN)
    assert 1 < side * np.median(model.sample(300, rng=0, given={0: value})[:, 1]) < 7


@pytest.mark.parametrize(
    ("column", "bounds", "outside"),
    [
        (lambda z: (4 + np.exp(z)) * (z > 0), None, [-1e-9, -1]),
        (lambda z: -(4 + np.exp(z)) * (z > 0), None, [1e-9, 1]),
        (lambda z: 10 + z.clip(-2, 1.5), None, [7.99, 11.51]),
        (lambda z: 50 + z, (0, 100), [-1e-9, 101]),
    ],
)
def test_past_a_known_bound_is_impossible_but_a_detector_still_scores(column, bounds, outside):
    h0, h1 = (np.column_stack([column(z[:, 0]), z[:, 1]]) for z in (correlated(), correlated(1) + 0.5))
    model, rows = vf.Distribution.fit(h0, bounds={0: bounds}, **GAUSSIAN), np.column_stack([outside, [0, 0]])
    assert (model.logpdf(rows) == -np.inf).all() and not model.margins[0].pdf(outside).any()
    with pytest.raises(ValueError, match="impossible"):
        model.conditional_quantile(rows, of=1, q=0.5)
    assert (np.abs(vf.Detector.fit(h0, h1, model="vine", bits=None, **GAUSSIAN).llr(rows)) < 20).all()


def test_a_sensor_that_stuck_far_out_sets_no_limit():
    x = np.append(correlated()[:, 0], np.full(40, -6.0))
    assert np.isfinite(vf.Distribution.fit(x[:, None]).logpdf([[-6.1]])).all()
