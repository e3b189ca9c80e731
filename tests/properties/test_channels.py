"""Detectors behind channels, against the sum over every pattern that the sensors may have sent."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

import vinefuse as vf
from tests.properties.budget import examples
from tests.properties.networks import (
    LIMITS,
    NEGLIGIBLE,
    SEEDS,
    distributions,
    independent,
    is_plausible,
    log_ratio,
    patterns,
)

pytestmark = pytest.mark.filterwarnings("ignore:this test (never fires|reaches)")

ROUNDING = 1e-9  # of the logarithm of a sum of positive terms, with room for rates that come from their complements
RAYLEIGH = st.builds(vf.Channel.rayleigh, st.floats(-20, 20), known_gains=st.booleans())
NOISY_BITS = st.one_of(st.builds(vf.Channel.gaussian, st.floats(-20, 20)), RAYLEIGH)
RECEIVED_RATIOS = st.one_of(st.floats(-30, 30), st.sampled_from([np.nan, np.inf, -np.inf]))


@st.composite
def matrices(draw, decisions):
    """The probability of each symbol for each decision. Some transitions never happen."""
    symbols = draw(st.integers(2, 4))
    return np.array([draw(distributions(symbols, zeros=True)) for _ in range(decisions)])


@st.composite
def cutoffs(draw):
    """Those of a sensor with two to four decisions, in the bulk of its readings."""
    steps = draw(st.lists(st.floats(0.2, 1), min_size=1, max_size=3))
    return draw(st.floats(-2, 1)) + np.cumsum(steps)


@st.composite
def detectors(draw):
    """Two or three dependent sensors, whose normal readings shift during an event."""
    thresholds = draw(st.lists(cutoffs(), min_size=2, max_size=3))
    count = len(thresholds)
    families = st.sampled_from(["clayton", "gumbel", "frank"])
    copulas = [vf.StandardCopula(draw(families), count, theta=draw(st.floats(1.1, 5))) for _ in range(2)]
    changed = [stats.norm(draw(st.floats(-2, 2))) for _ in range(count)]
    return vf.Detector.from_models(*copulas, stats.norm(), changed, thresholds=thresholds)


def draw_link(data, decisions):
    """One sensor's channel, what is received through it, and the likelihood of that for each decision."""
    if decisions == 2 and data.draw(st.booleans()):
        channel = data.draw(NOISY_BITS)
        received = data.draw(RECEIVED_RATIOS)
        likelihoods = special.expit([-received, received])
    else:
        channel = data.draw(matrices(decisions))
        received = data.draw(st.sampled_from([*np.flatnonzero(channel.any(axis=0)).tolist(), np.nan]))
        likelihoods = None if np.isnan(received) else channel[:, received]
    return channel, received, np.ones(decisions) if np.isnan(received) else likelihoods


@examples(30)
@given(detectors(), st.data())
def test_the_llr_behind_a_channel_sums_over_what_may_have_been_sent(detector, data):
    rule = detector.rule
    channels, received, likelihoods = zip(*(draw_link(data, levels) for levels in rule.p0.shape), strict=True)
    weights = independent(likelihoods)
    expected = log_ratio((weights * rule.p0).sum(), (weights * rule.p1).sum())
    assert detector.through(vf.Channel(list(channels))).llr(received) == pytest.approx(expected, abs=ROUNDING)


@examples(10)
@given(detectors(), LIMITS, st.data())
def test_behind_matrices_the_test_is_the_best_for_the_received_table_and_no_better_than_before(detector, limit, data):
    links = [data.draw(matrices(levels)) for levels in detector.rule.p0.shape]
    heard = detector.through(vf.Channel(links))
    transitions = np.array(
        [independent(map(np.ndarray.__getitem__, links, sent)) for sent in np.ndindex(detector.rule.p0.shape)]
    )
    p0, p1 = (np.tensordot(table.ravel(), transitions, 1) for table in (detector.rule.p0, detector.rule.p1))
    np.testing.assert_allclose(heard.rule.p0, p0, rtol=ROUNDING)
    np.testing.assert_allclose(heard.rule.p1, p1, rtol=ROUNDING)

    order = np.argsort(-log_ratio(p0, p1).ravel())
    best = np.interp(limit, np.append(0, p0.ravel()[order].cumsum()), np.append(0, p1.ravel()[order].cumsum()))
    test = heard.test(limit, randomize=True)
    tied = 1e-6  # ratios that are nearly equal count as one
    assert test.method == "exact"
    assert test.pd == pytest.approx(best, rel=tied)
    assert test.pd <= detector.test(limit, randomize=True).pd * (1 + tied)


@examples(10)
@given(detectors(), st.floats(0, 1))
def test_each_bit_flips_on_its_own(detector, chance):
    one = np.array([[1 - chance, chance], [chance, 1 - chance]])
    shape = detector.rule.p0.shape
    flipping = detector.through(vf.Channel.flipping(chance, bits=2))
    spelt_out = independent([np.kron(one, one)[:levels] for levels in shape])  # axes: sent, received, sent, ...
    sent = list(range(0, 2 * len(shape), 2))
    for table, received in [(detector.rule.p0, flipping.rule.p0), (detector.rule.p1, flipping.rule.p1)]:
        expected = np.tensordot(table, spelt_out, [list(range(len(shape))), sent])
        np.testing.assert_allclose(received, expected, rtol=ROUNDING, atol=1e-300)  # below that, floats lose digits


@examples(5)
@given(st.lists(st.tuples(st.integers(1, 99), st.integers(1, 99)), min_size=13, max_size=16), SEEDS, st.data())
def test_independent_sensors_beyond_a_table_add_up_their_own_ratios(counts, seed, data):
    rows = 100
    rng = np.random.default_rng(seed)
    ones = np.array(counts).T  # the rows in which each sensor fires, under H0 and under H1
    training = [rng.permuted(np.arange(rows)[:, None] < own, axis=0) for own in ones]
    detector = vf.Detector.fit(*training, model="independent", thresholds=0.5, direction="above")
    channels, received, likelihoods = zip(*(draw_link(data, 2) for _ in counts), strict=True)
    quiet, changed = ((np.column_stack([rows - own, own]) * likelihoods).sum(axis=1) for own in ones)
    found = detector.through(vf.Channel(list(channels))).llr(received)
    assert found == pytest.approx(log_ratio(quiet, changed).sum(), abs=ROUNDING)


@examples(10)
@given(matrices(2), matrices(3), SEEDS)
def test_symbols_are_transmitted_at_the_rates_of_their_matrices_and_independently(first, second, seed):
    trials = 5000
    channel = vf.Channel([first, second])
    for sent in patterns((2, 3)):
        expected = np.outer(first[sent[0]], second[sent[1]])
        received = channel.transmit(np.tile(sent, (trials, 1)), rng=seed)
        counts = np.bincount(np.ravel_multi_index(received.T, expected.shape), minlength=expected.size)
        assert is_plausible(counts, trials, expected.ravel())


@examples(10)
@given(st.floats(-20, 15), st.sampled_from(["gaussian", "known gains", "unknown gains"]), SEEDS)
@example(-2, "gaussian", 0)
@example(2, "known gains", 0)
@example(2, "unknown gains", 0)
def test_a_noisy_bit_has_the_textbook_error_rate_and_arrives_as_its_true_ratio(snr_db, kind, seed):
    trials = 200_000
    snr = 10 ** (snr_db / 10)
    if kind == "gaussian":
        channel = vf.Channel.gaussian(snr_db)
        error_rate = stats.norm.sf(snr**0.5)
    else:
        channel = vf.Channel.rayleigh(snr_db, known_gains=kind == "known gains")
        error_rate = (1 - (snr / (2 + snr)) ** 0.5) / 2
    bits = np.random.default_rng([seed, 0]).integers(2, size=trials)
    ratios = channel.transmit(bits[:, None], rng=np.random.default_rng([seed, 1]))[:, 0]
    assert is_plausible(((ratios > 0) != bits).sum(), trials, error_rate)

    # Given true ratios, the bits are independent with these chances. Bernstein's inequality bounds their sum.
    chances = special.expit(ratios)
    exponent = np.log(2 / NEGLIGIBLE)
    for group in np.array_split(np.argsort(ratios), 8):
        variance = (chances[group] * (1 - chances[group])).sum()
        assert abs((bits - chances)[group].sum()) < (2 * exponent * variance) ** 0.5 + 2 * exponent / 3
