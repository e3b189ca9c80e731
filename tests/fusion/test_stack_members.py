"""The parts of the stack against closed forms, scipy and scikit-learn."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import vinefuse as vf
from vinefuse._core.tables import Table
from vinefuse._numerics.folded import fold
from vinefuse.fusion.scorers._folds import Layout
from vinefuse.fusion.scorers._hypotheses import DecisionBoxes, SweptBoxes
from vinefuse.fusion.scorers._training import Training
from vinefuse.fusion.scorers.stack._member import Examples, Reports, Scale, scaled
from vinefuse.fusion.scorers.stack._mixtures import GaussianMixtures, IndependentSensors, LatentClasses
from vinefuse.fusion.scorers.stack._stack import LabelledColumns, fit_weights
from vinefuse.fusion.scorers.stack._trees import ExtraTrees, GradientBoosting
from vinefuse.vine._controls import Controls


def examples_of(h0, h1, levels=None):
    sensors = h0.shape[1]
    training = Training(
        (Table(h0, None, "h0"), Table(h1, None, "h1")),
        (Layout(len(h0)), Layout(len(h1))),
        [[None] * sensors] * 2,
        Controls.read(),
    )
    scales = [Scale.fit([h0[:, j], h1[:, j]], levels) for j in range(sensors)]
    return Examples.of(training, scales, min(len(h0), len(h1)))


def unpacked(entries, size):
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = entries
    return matrix + np.tril(matrix, -1).T


def test_a_decision_has_the_mean_and_variance_of_its_normal_scores():
    scale = Scale.fit([np.repeat([0.0, 1, 2], [70, 20, 10]), np.repeat([0.0, 1, 2], [100, 200, 700])], 3)
    edges = special.ndtri([0, 0.4, 0.6, 1])
    means, variances = stats.truncnorm.stats(edges[:-1], edges[1:])
    np.testing.assert_allclose([scale.scores, scale.variances], [means, variances], atol=1e-9)


@pytest.mark.parametrize("kept", [range(7), [0, 2, 3, 5, 6], [4]])
def test_gaussian_mixtures_integrate_lost_reports_out_as_scipy_does(kept):
    rng, kept = np.random.default_rng(0), list(kept)
    mixing = rng.normal(size=(7, 7))
    examples = examples_of(rng.normal(size=(100, 7)) @ mixing, rng.normal(size=(100, 7)) ** 2 @ mixing)
    member = GaussianMixtures.fit(examples, rng)
    z = np.full((6, 7), np.nan)
    z[:, kept] = rng.normal(size=(6, len(kept)))
    z[::2] = rng.normal(size=(3, 7))  # complete rows between the others

    def log_density(hypothesis):
        weights, means, covariances = (x[hypothesis].T for x in (member.log_weights, member.means, member.covariances))
        parts = list(zip(weights, means, covariances, strict=True))[-member.sizes[-1] :]
        terms = [
            w
            + stats.multivariate_t(m[kept], unpacked(c, 7)[np.ix_(kept, kept)], member.degrees_of_freedom).logpdf(
                z[1::2, kept]
            )
            for w, m, c in parts
        ]
        return special.logsumexp(terms, axis=0)

    ratios = member.log_ratios(Reports(z, np.where(np.isnan(z), -1, 0)))
    assert member.sizes[-1] > 1
    np.testing.assert_allclose(ratios[1::2, -2], log_density(1) - log_density(0), atol=1e-4)


def test_lost_training_readings_do_not_dilute_the_dependence():
    """One fit is off by about 0.05, since it takes few rounds of EM. So the bias shows in the mean of several."""
    truth = 0.8 + 0.2 * np.eye(3)
    estimates = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.multivariate_normal([0, 0, 0], truth, size=(2, 2000))
        x[rng.random(x.shape) < 0.3] = np.nan
        member = GaussianMixtures.fit(examples_of(*x), rng)
        estimates.append(unpacked(member.covariances[0, :, 1], 3))
    np.testing.assert_allclose(np.mean(estimates, axis=0), truth, atol=0.05)


def test_latent_classes_recover_a_mixture_and_sum_over_a_lost_report():
    rng, rates = np.random.default_rng(2), np.array([[0.1, 0.2, 0.1, 0.3], [0.9, 0.7, 0.8, 0.9]])
    rows = (rng.random((8000, 4)) < rates[(rng.random(8000) < 0.3).astype(int)]).astype(float)
    rows[rng.random(rows.shape) < 0.1] = np.nan
    examples = examples_of(rows, rows[:200], 2)
    member, patterns = LatentClasses.fit(examples, rng), np.array(list(itertools.product([0.0, 1.0], repeat=4)))

    def probabilities(rows):
        return np.exp(member.log_densities(scaled(rows, examples.scales))[0])

    truth = np.where(patterns[:, None], rates, 1 - rates).prod(axis=2) @ [0.7, 0.3]
    assert np.abs(probabilities(patterns) - truth[:, None]).max() < 0.012
    summed = probabilities(patterns).reshape(8, 2, -1).sum(axis=1)
    np.testing.assert_allclose(probabilities(patterns[::2] * [1, 1, 1, np.nan]), summed, rtol=1e-5)


def test_latent_classes_of_very_many_sensors_do_not_underflow():
    rng = np.random.default_rng(3)
    examples = examples_of(np.zeros((30, 600)), (rng.random((30, 600)) < 0.5).astype(float), 2)
    ratios = LatentClasses.fit(examples, rng).log_ratios(scaled(np.ones((1, 600)), examples.scales))
    assert np.isfinite(ratios).all() and ratios.min() > 1000


@pytest.mark.parametrize("kind", [ExtraTrees, GradientBoosting])
def test_trees_find_the_ratio_of_two_tables_that_no_single_sensor_shows(kind):
    patterns = np.array(list(itertools.product([0.0, 1.0], repeat=2)))
    h0, h1 = np.repeat(patterns, [4000, 1000, 1000, 4000], axis=0), np.repeat(patterns, [200, 800, 800, 200], axis=0)
    examples = examples_of(h0, h1, 2)
    member = kind.fit(examples, np.random.default_rng(4))
    ratios = member.log_ratios(scaled(np.vstack([patterns, [0, np.nan]]), examples.scales))[:, -1]
    np.testing.assert_allclose(ratios, np.log(4) * np.array([-1, 1, 1, -1, 0]), atol=0.02)
    with pytest.raises(ValueError, match="do not make up the trees"):
        replace(member, sizes=(*member.sizes, 1))


def test_weights_are_those_of_a_balanced_logistic_regression_and_not_negative():
    rng, labels = np.random.default_rng(5), np.repeat([0, 1], [5000, 2000])
    columns = rng.normal(size=(7000, 3)) + np.outer(labels, [1.0, 0.3, -0.5])
    weights = fit_weights(LabelledColumns(columns, labels, labels, np.arange(7000), False), np.ones(3))
    peer = LogisticRegression(C=1e6, class_weight="balanced").fit(columns[:, :2], labels)
    assert weights[2] == 0
    np.testing.assert_allclose(weights[[0, 1, 3]], [*peer.coef_[0], *peer.intercept_], atol=0.08)


def test_repeated_rows_count_once():
    rng, labels, rows = np.random.default_rng(6), np.repeat([0, 1], 4000), np.arange(8000)
    fresh, repeated = rng.normal(size=8000), np.repeat(rng.normal(size=400), 20)
    counts = [LabelledColumns(None, labels, labels, rows, True).effective_sample_size(x) for x in (fresh, repeated)]
    assert 5000 < counts[0] <= 8000 and 250 < counts[1] < 700
    assert LabelledColumns(None, labels, labels, rows // 20, False).effective_sample_size(repeated) == pytest.approx(
        400
    )


def test_swept_boxes_are_close_to_integrated_ones_when_they_are_narrow():
    vine = vf.Vine.fit(vf.StandardCopula("clayton", 3, theta=1.0).sample(300, rng=0), ["clayton"])
    parts = vine, (fold(np.arange(1, 16) / 16),) * 3, (True, False, True)
    patterns = np.indices((16, 16, 16), float).reshape(3, -1).T
    swept, table = np.exp(SweptBoxes(*parts).log_probability(patterns)), DecisionBoxes(*parts).table().ravel()
    assert abs(swept.sum() - 1) < 1e-2 and np.abs(swept - table).sum() < 0.03


def value_of(forest, node, codes):
    """A tree's value by recursion on the saved nodes, and the node after that tree."""
    if forest.sensors[node] < 0:
        return float(forest.values[node]), node + 1
    low, middle = value_of(forest, node + 1, codes)
    high, end = value_of(forest, middle, codes)
    code, share = codes[forest.sensors[node]], float(forest.values[node])
    return share * low + (1 - share) * high if code < 0 else high if code > forest.cuts[node] else low, end


def test_walking_trees_together_is_walking_each_alone():
    rng = np.random.default_rng(0)
    examples = examples_of(rng.normal(size=(80, 3)), rng.normal(1, size=(80, 3)))
    forest, rows = GradientBoosting.fit(examples, rng), [[0, 1, 2], [-9, 9, 0.5], [np.nan, 0.3, 1], [np.nan] * 3]
    reports = scaled(np.array(rows), examples.scales)
    for codes, ratios in zip(reports.codes, forest.log_ratios(reports), strict=True):
        values, node = [], 0
        while node < len(forest.sensors):
            value, node = value_of(forest, node, codes)
            values.append(value)
        exact = codes.min() >= 0 or codes.max() < 0  # faint branches of the third row are cut short
        np.testing.assert_allclose(ratios, np.cumsum(values)[np.cumsum(forest.sizes) - 1], atol=1e-6 if exact else 0.02)


@pytest.mark.parametrize("kind", [GaussianMixtures, GradientBoosting, ExtraTrees, IndependentSensors])
def test_a_joint_scorer_gives_each_fit_s_used_variants(kind):
    rng = np.random.default_rng(0)
    examples = examples_of(rng.normal(size=(200, 3)), rng.normal(1, size=(200, 3)))
    fits = [kind.fit(examples, rng) for _ in range(3)]
    reports = scaled(np.where(rng.random((50, 3)) < 0.2, np.nan, rng.normal(size=(50, 3))), examples.scales)
    expected = np.stack([fit.log_ratios(reports) for fit in fits], axis=1)
    for used in np.eye(fits[0].variants, dtype=bool):
        found = kind.joint_scorer(fits, used)(reports)
        np.testing.assert_allclose(found[..., used], expected[..., used], atol=1e-12)
        assert np.isfinite(found).all()
