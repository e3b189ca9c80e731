"""Fusion rules and their tests on windows, against the enumeration of every pattern."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from scipy import stats

import vinefuse as vf
from tests.models import archimedean_cells, one_factor, one_factor_cells
from tests.properties.budget import examples
from tests.properties.networks import (
    LIMITS,
    SEEDS,
    distributions,
    independent,
    is_plausible,
    log_ratio,
    losses,
    margins,
    patterns,
    sample,
    summed_over,
    tables,
)

pytestmark = pytest.mark.filterwarnings("ignore:this test (never fires|reaches)")

ROUNDING = 1e-11  # of a sum of some hundred logarithms, each of up to 30
RATE_ROUNDING = {"rel": 1e-9, "abs": 1e-14}  # a rate may be computed as 1 less its complement
TIED = 1e-6  # sums 1e-9 apart for each instant count as equal, and such near ties can form chains
LATTICE = 1 / 400  # the lattice of a long window is refined until it leaves this share of the limit in doubt
MOST_SEQUENCES = 300_000  # of patterns in a window, which are enumerated in some hundredths of a second
MOST_SEQUENCES_WITH_LOSSES = 2000  # beyond them, the threshold for mixed losses is documented to be only safe

ONE_BIT_SHAPES = st.integers(1, 5).map(lambda sensors: (2,) * sensors)


def dependent(loadings, detection_rates):
    """The tables of sensors that share a normal factor, and fire in a tenth of the quiet instants."""
    quiet = one_factor_cells(loadings, [0.9] * len(loadings))
    return quiet, one_factor_cells(loadings, 1 - np.array(detection_rates))


THREE = dependent([0.8, 0.7, 0.6], [0.3, 0.25, 0.35])
ALIKE = dependent([0.7] * 3, [0.15] * 3)
EIGHT = dependent(np.linspace(0.95, 0.5, 8), np.linspace(0.1, 0.2, 8))
RARE = np.array([0.6, 0.25, 0.1, 0.05 - 1e-12, 1e-12]), np.array([1e-30, 0.3, 0.3, 0.3, 0.1])


class Outcomes(NamedTuple):
    """All that can happen in a window: each outcome's log-likelihood ratio, and its probability under H0 and H1."""

    sums: np.ndarray
    p0: np.ndarray
    p1: np.ndarray

    @classmethod
    def of(cls, instants):
        """Every sequence of patterns, from the two tables of each instant."""
        p0 = independent(quiet.ravel() for quiet, _ in instants).ravel()
        p1 = independent(changed.ravel() for _, changed in instants).ravel()
        return cls(log_ratio(p0, p1), p0, p1)

    def possible(self):
        """Without the outcomes that neither hypothesis allows."""
        return Outcomes(*(column[~np.isnan(self.sums)] for column in self))

    def roc(self):
        """The corners of the best ROC. By the Neyman-Pearson lemma it takes the outcomes by their falling ratios."""
        order = np.argsort(-self.sums)
        return np.append(0, self.p0[order].cumsum()), np.append(0, self.p1[order].cumsum())

    def best_detection_rate(self, limit):
        return np.interp(limit, *self.roc())


def longest_window(tables, most_sequences):
    """The longest window with no more than so many sequences of patterns, and with at most 8 instants."""
    return min(int(math.log(most_sequences, tables[0].size)), 8)


@st.composite
def tables_and_windows(draw, most_sequences=MOST_SEQUENCES):
    drawn = draw(tables(zeros=draw(st.booleans())))
    return drawn, draw(st.integers(1, longest_window(drawn, most_sequences)))


def assert_is_the_neyman_pearson_test(outcomes, fired, limit):
    """It fires on the highest ratios, keeps the limit, and could not take the next lower ratio too."""
    slack = 1 + RATE_ROUNDING["rel"]
    assert outcomes.p0[fired].sum() <= limit * slack
    highest_left = outcomes.sums[~fired].max(initial=-np.inf)
    assert (outcomes.sums[fired] > highest_left).all()
    if highest_left > -np.inf:
        assert outcomes.p0[outcomes.sums >= highest_left - TIED].sum() * slack > limit


@examples(60)
@given(tables(zeros=True), st.data())
def test_the_llr_is_the_ratio_of_the_tables_summed_over_the_lost_sensors(tables, data):
    rule = vf.FusionRule(*tables)
    lost = data.draw(losses(rule.sensors))
    expected = log_ratio(*(summed_over(table, lost) for table in tables))
    rows = np.where(lost, np.nan, patterns(expected.shape))
    possible = ~np.isnan(expected.ravel())
    np.testing.assert_allclose(rule.llr(rows[possible]), expected.ravel()[possible], rtol=0, atol=ROUNDING)
    for row in rows[~possible]:
        with pytest.raises(ValueError, match="impossible under both"):
            rule.llr(row)


@examples(40)
@given(tables(ONE_BIT_SHAPES))
def test_the_weights_are_the_papers_and_add_up_to_the_llr(tables):
    """The paper's weight of a set is the alternating sum of the log-ratios of the patterns in which a subset fires."""
    rule = vf.FusionRule(*tables)
    ratios = log_ratio(*tables)
    sensors = range(rule.sensors)

    def subsets(members):
        return [subset for size in range(len(members) + 1) for subset in combinations(members, size)]

    def weight(members):
        return sum(
            (-1) ** (len(members) - len(subset)) * ratios[tuple(int(j in subset) for j in sensors)]
            for subset in subsets(members)
        )

    expected = {members: weight(members) for members in subsets(sensors) if members}
    assert list(rule.weights()) == list(expected)
    assert rule.weights() == pytest.approx(expected, abs=ROUNDING)

    rows = patterns(ratios.shape)
    total = sum(value * rows[:, members].all(axis=1) for members, value in rule.weights().items())
    np.testing.assert_allclose(rule.llr(rows), rule.llr(rows[0]) + total, rtol=0, atol=ROUNDING)


@given(st.lists(st.tuples(distributions(2), distributions(2)), min_size=1, max_size=5))
def test_independent_sensors_have_the_weights_of_chair_and_varshney(sensors):
    rule = vf.FusionRule(independent(quiet for quiet, _ in sensors), independent(changed for _, changed in sensors))
    expected = dict.fromkeys(rule.weights(), 0.0)
    for j, ((rejection, false_alarm), (miss, detection)) in enumerate(sensors):
        expected[j,] = math.log(detection * rejection / (false_alarm * miss))
    assert rule.weights() == pytest.approx(expected, abs=ROUNDING)


class Sensor(NamedTuple):
    """A one-bit sensor with known margins."""

    quiet: object
    changed: object
    threshold: float
    direction: str

    def rates(self, hypothesis):
        """The probabilities that it sends 0 and 1."""
        margin = self.changed if hypothesis else self.quiet
        sides = np.array([margin.cdf(self.threshold), margin.sf(self.threshold)])
        return sides if self.direction == "above" else sides[::-1]


# These thresholds give local rates from 1e-8 to nearly 1.
SENSORS = st.builds(Sensor, margins(), margins(), st.floats(-1, 3), st.sampled_from(["above", "below"]))


def known_detector(copulas, sensors):
    quiet, changed, thresholds, directions = map(list, zip(*sensors, strict=True))
    return vf.Detector.from_models(*copulas, quiet, changed, thresholds=thresholds, direction=directions)


@examples(15)
@given(st.sampled_from([14, 2, 3, 6]), st.data())
def test_known_independent_sensors_add_up_their_own_ratios(count, data):
    """This is the rule of Chair and Varshney. With 14 sensors, the detector has no table."""
    sensors = data.draw(st.lists(SENSORS, min_size=count, max_size=count))
    copula = vf.StandardCopula("gaussian", count, correlation=np.eye(count))
    detector = known_detector([copula, copula], sensors)
    fired = data.draw(losses((4, count)))
    lost = data.draw(losses((4, count)))
    own = np.array([log_ratio(sensor.rates(0), sensor.rates(1)) for sensor in sensors])
    expected = np.where(lost, 0, own[np.arange(count), fired.astype(int)]).sum(axis=1)
    # A rate of 1e-8 that is taken from its complement keeps eight digits.
    np.testing.assert_allclose(detector.llr(np.where(lost, np.nan, fired)), expected, rtol=0, atol=1e-7)


@given(st.lists(st.tuples(st.integers(1, 199), st.integers(1, 199)), min_size=1, max_size=14), SEEDS, st.data())
def test_the_independent_model_is_the_rule_of_chair_and_varshney_for_the_counted_rates(counts, seed, data):
    rows = 200
    rng = np.random.default_rng(seed)
    ones = np.array(counts).T  # the rows in which each sensor fires, under H0 and under H1
    training = [rng.permuted(np.arange(rows)[:, None] < own, axis=0) for own in ones]
    detector = vf.Detector.fit(*training, model="independent", thresholds=0.5, direction="above")
    fired = data.draw(losses((4, len(counts))))
    lost = data.draw(losses(fired.shape))
    own = np.where(fired, log_ratio(*ones), log_ratio(*(rows - ones)))
    expected = np.where(lost, 0, own).sum(axis=1)
    np.testing.assert_allclose(detector.llr(np.where(lost, np.nan, fired)), expected, rtol=0, atol=ROUNDING)


@st.composite
def copulas_with_cells(draw, dimension):
    """A copula, and a function that gives the probabilities of its cells for one cut in each variable."""
    family = draw(st.sampled_from(["gaussian", "clayton", "gumbel", "frank"]))
    if family == "gaussian":
        loadings = draw(st.lists(st.floats(-0.95, 0.95), min_size=dimension, max_size=dimension))
        copula = vf.StandardCopula(family, dimension, correlation=one_factor(loadings))
        return copula, lambda cuts: one_factor_cells(loadings, cuts)
    theta = draw(st.floats(1.01, 8))
    return vf.StandardCopula(family, dimension, theta=theta), lambda cuts: archimedean_cells(family, theta, cuts)


@examples(15)
@given(st.lists(SENSORS, min_size=2, max_size=4), st.data())
def test_known_dependent_sensors_have_the_cells_of_their_copulas(sensors, data):
    drawn = [data.draw(copulas_with_cells(len(sensors))) for _ in range(2)]
    rule = known_detector([copula for copula, _ in drawn], sensors).rule
    below = tuple(j for j, sensor in enumerate(sensors) if sensor.direction == "below")
    for hypothesis, table in enumerate([rule.p0, rule.p1]):
        cuts = [float(sensor[hypothesis].cdf(sensor.threshold)) for sensor in sensors]
        expected = np.flip(drawn[hypothesis][1](cuts), below)
        np.testing.assert_allclose(table, expected, rtol=0, atol=1e-6)  # the error of a vine's numerical integration


@examples(60)
@given(tables_and_windows(), LIMITS)
@example((THREE, 1), 1e-6)  # no pattern is so rare, so the test never fires
@example((THREE, 6), 1e-6)
@example((ALIKE, 5), 0.05)
@example((EIGHT, 2), 1e-3)
@example((RARE, 7), 0.7)
@example((RARE, 7), 1e-6)
def test_the_neyman_pearson_lemma(network, limit):
    tables, window = network
    rule = vf.FusionRule(*tables)
    outcomes = Outcomes.of([tables] * window).possible()

    test = rule.test(limit, window)
    fired = outcomes.sums > test.threshold
    assert_is_the_neyman_pearson_test(outcomes, fired, limit)
    assert test.pf == pytest.approx(outcomes.p0[fired].sum(), **RATE_ROUNDING)
    assert test.pd == pytest.approx(outcomes.p1[fired].sum(), **RATE_ROUNDING)

    randomised = rule.test(limit, window, randomize=True)
    assert randomised.pf == pytest.approx(limit, **RATE_ROUNDING)
    assert randomised.pd == pytest.approx(outcomes.best_detection_rate(limit), rel=TIED, abs=RATE_ROUNDING["abs"])


@st.composite
def windows_with_losses(draw):
    """Two tables, and the reports that are lost in each instant of a window."""
    drawn, window = draw(tables_and_windows(MOST_SEQUENCES_WITH_LOSSES))
    return drawn, draw(losses((window, drawn[0].ndim)))


@examples(60)
@given(windows_with_losses(), LIMITS)
@example(
    ((independent([[0.99, 0.01], [0.8, 0.2]]), independent([[0.05, 0.95], [0.4, 0.6]])), [[True, False]] * 6), 0.02
)
def test_a_window_with_losses_gets_the_neyman_pearson_test_of_the_reports_that_are_left(network, limit):
    tables, lost = network
    instants = [[summed_over(table, own) for table in tables] for own in lost]
    outcomes = Outcomes.of(instants)
    shape = sum((quiet.shape for quiet, _ in instants), ())
    windows = np.where(lost, np.nan, patterns(shape).reshape(-1, *np.shape(lost)))
    fired = vf.FusionRule(*tables).test(limit, len(lost)).decide(windows[~np.isnan(outcomes.sums)])
    assert_is_the_neyman_pearson_test(outcomes.possible(), fired, limit)


@given(windows_with_losses(), st.floats(0.01, 0.9), SEEDS)
@example((ALIKE, [[False] * 3]), 0.01, 0)
@example((ALIKE, [[False] * 3] * 4), 0.05, 0)
def test_randomised_decisions_reach_the_limit_and_the_best_detection_rate(network, limit, seed):
    tables, lost = network
    trials = 20_000  # which show a rate of 0.05 to a fifth, at the negligible chance of a false failure
    test = vf.FusionRule(*tables).test(limit, len(lost), randomize=True)
    outcomes = Outcomes.of([[summed_over(table, own) for table in tables] for own in lost]).possible()
    for table, rate in zip(tables, [limit, outcomes.best_detection_rate(limit)], strict=True):
        windows = np.where(lost, np.nan, sample(table, (trials, len(lost)), [seed, 0]))
        assert is_plausible(test.decide(windows, rng=np.random.default_rng([seed, 1])).sum(), trials, rate)


@examples(8)
@given(tables(st.just((3,))), st.integers(50, 400), LIMITS)
def test_long_windows_against_the_multinomial_counts_of_three_patterns(tables, window, limit):
    """Such sums are convolved on a lattice."""
    first, second = np.triu_indices(window + 1)
    counts = np.column_stack([first, second - first, window - second])
    sums = counts @ log_ratio(*tables)
    logs = stats.multinomial.logpmf(counts, window, [1 / 3] * 3) + window * math.log(3)
    p0, p1 = (np.exp(logs + counts @ np.log(table)) for table in tables)
    test = vf.FusionRule(*tables).test(limit, window)
    fired = sums > test.threshold
    assert test.pf <= limit
    assert p0[fired].sum() <= limit * (1 + RATE_ROUNDING["rel"])
    assert test.pf == pytest.approx(p0[fired].sum(), abs=LATTICE * limit)
    # Under H1, a lattice of its own adds as much doubt again.
    assert test.pd == pytest.approx(p1[fired].sum(), rel=2 * LATTICE, abs=RATE_ROUNDING["abs"])
    # The lattice blurs a sum by less than 0.01, and the threshold keeps up to three blurs clear of the best one.
    assert p0[sums >= sums[~fired].max() - 0.03].sum() > limit * (1 - LATTICE)


@examples(15)
@given(st.integers(1, 4), st.floats(0.01, 0.5), st.floats(0.01, 0.45), st.integers(1, 1000), LIMITS, SEEDS)
@example(3, 0.1, 0.03, 7, 0.03, 0)
@example(3, 0.1, 0.03, 1000, 1e-6, 0)
def test_identical_independent_sensors_count_their_ones(sensors, false_alarm, gain, window, limit, seed):
    """The statistic is a binomial count, however the rounding falls."""
    rates = np.array([false_alarm, false_alarm + gain])
    reports = sensors * window
    tails = stats.binom.sf(np.arange(-1, reports + 1), reports, false_alarm)  # of at least 0, 1, ... ones
    assume(not np.isclose(tails, limit, rtol=1e-6, atol=0).any())  # there, rounding picks one of two right answers
    least = int(np.argmax(tails <= limit))
    test = vf.FusionRule(*(independent([[1 - rate, rate]] * sensors) for rate in rates)).test(limit, window)
    assert [test.pf, test.pd] == pytest.approx(stats.binom.sf(least - 1, reports, rates), rel=LATTICE)
    ranks = np.random.default_rng(seed).random((20, reports)).argsort(axis=1).reshape(20, window, sensors)
    assert not test.decide(ranks < least - 1).any()
    assert least > reports or test.decide(ranks < least).all()


@given(tables_and_windows(MOST_SEQUENCES_WITH_LOSSES))
@example((THREE, 1))
@example((ALIKE, 4))
def test_the_roc_is_that_of_the_neyman_pearson_tests(network):
    tables, window = network
    curve = vf.FusionRule(*tables).roc(window)
    outcomes = Outcomes.of([tables] * window).possible()
    pf, pd = outcomes.roc()
    assert curve.auc == pytest.approx((np.diff(pf) * (pd[1:] + pd[:-1]) / 2).sum(), abs=TIED)
    assert (np.diff(curve.pf) >= 0).all()
    assert (np.diff(curve.pd) >= 0).all()
    assert [curve.pf[0], curve.pf[-1], curve.pd[-1]] == pytest.approx([0, 1, 1])
    # Along pf + pd neither curve is steep, so rounding in one rate is not magnified in the other.
    np.testing.assert_allclose(np.interp(pf + pd, curve.pf + curve.pd, curve.pd), pd, rtol=0, atol=TIED)


@given(tables(), st.integers(1, 1000), LIMITS)
def test_the_moments_and_the_papers_gaussian_test(tables, window, limit):
    ratios = log_ratio(*tables)
    rule = vf.FusionRule(*tables)
    means = [window * (table * ratios).sum() for table in tables]
    variances = [window * (table * (ratios - (table * ratios).sum()) ** 2).sum() for table in tables]
    expected = [means[0], variances[0], means[1], variances[1]]
    assert list(rule.moments(window)) == pytest.approx(expected, rel=ROUNDING, abs=ROUNDING)

    assume(min(variances) > 1e-8)  # with less, the rounding of the ratios shows in a standardised sum
    quiet, changed = (stats.norm(mean, variance**0.5) for mean, variance in zip(means, variances, strict=True))
    test = rule.test(limit, window, method="gaussian")
    assert test.threshold == pytest.approx(quiet.isf(limit), rel=1e-9, abs=2e-9 * window)  # it allows for ties
    assert test.pd == pytest.approx(changed.sf(test.threshold), abs=1e-6)
