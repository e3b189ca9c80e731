"""Monitors against the run lengths of Markov chains, and Wald's test against the gambler's ruin."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

import vinefuse as vf
from tests.properties.budget import examples
from tests.properties.networks import SEEDS, log_ratio, losses, powers_of_ten, sample, summed_over, tables

EXACT = 1e-5  # the figures of a table with few sums are documented to six digits
CLEAR = 1e-6  # a bound this close to a possible sum is reached or not as the rounding falls
ERROR_RATES = st.one_of(st.floats(0.001, 0.45), powers_of_ten(-9, -1), st.sampled_from([0.01, 0.05, 0.1]))


class Walk(NamedTuple):
    """A sensor whose log-likelihood ratios are whole multiples of one step, so that their sum is a Markov chain."""

    step: float
    moves: np.ndarray
    """Each decision's ratio, in steps."""
    p0: np.ndarray

    @classmethod
    def simple(cls, up):
        """It moves up one step with this probability under H0, and down with the same under H1."""
        return cls(math.log((1 - up) / up), np.array([-1, 1]), np.array([1 - up, up]))

    @property
    def p1(self):
        return self.p0 * np.exp(self.step * self.moves)

    @property
    def rule(self):
        return vf.FusionRule(self.p0, self.p1)


@st.composite
def walks(draw):
    step = draw(st.floats(0.25, 2))  # fainter evidence is documented to get only the approximate figures of a lattice
    moves = np.array(
        [-draw(st.integers(1, 3)), draw(st.integers(1, 3)), *draw(st.lists(st.integers(-3, 3), max_size=3))]
    )
    p0 = np.array([draw(st.floats(0.05, 1)) for _ in moves])
    # The upward moves are scaled so that the probabilities under H1 have the same total as those under H0.
    gains = p0 * np.expm1(step * moves)
    p0[moves > 0] *= -gains[moves < 0].sum() / gains[moves > 0].sum()
    return Walk(step, moves, p0 / p0.sum())


def expected_totals(transitions, exits, rewards):
    """The mean total of each column of rewards until a Markov chain is left, from each of its states.

    The states are eliminated one by one without a subtraction (Grassmann, Taksar and Heyman), so that even a run
    length of 1e15 keeps its digits.
    """
    transitions = transitions.copy()
    exits = exits.copy()
    totals = rewards.copy()
    for k in reversed(range(len(exits))):
        leaving = exits[k] + transitions[k, :k].sum()
        transitions[k, :k] /= leaving
        totals[k] /= leaving
        exits[:k] += transitions[:k, k] * exits[k] / leaving
        totals[:k] += np.outer(transitions[:k, k], totals[k])
        transitions[:k, :k] += np.outer(transitions[:k, k], transitions[k, :k])
    for k in range(len(exits)):
        totals[k] += transitions[k, :k] @ totals[:k]
    return totals


def chain(moves, probabilities, states):
    """A walk on so many states: its transitions, and each state's chances to leave downward and upward."""
    table = np.zeros((states, states + 2))
    for move, probability in zip(moves, probabilities, strict=True):
        table[np.arange(states), np.clip(np.arange(states) + move, -1, states) + 1] += probability
    return table[:, 1:-1], table[:, 0], table[:, -1]


def run_length(moves, probabilities, highest):
    """The mean rows until a walk from 0, which is held at 0 from below, rises above `highest` steps."""
    transitions, downward, upward = chain(moves, probabilities, highest + 1)
    transitions[:, 0] += downward
    return expected_totals(transitions, upward, np.ones((highest + 1, 1)))[0, 0]


def steps_within(bound, step):
    """The number of whole steps up to a bound, which must be clear of the next ones."""
    assume(abs(bound / step - round(bound / step)) > CLEAR or bound < step / 2)
    return int(bound / step)


@examples(12)
@given(walks(), powers_of_ten(0.1, 14))
@example(Walk.simple(0.3), 20)
@example(Walk.simple(0.3), 500)
@example(Walk.simple(0.3), 1e9)
@example(Walk.simple(0.3), 1e14)
def test_a_monitor_has_the_lowest_threshold_whose_markov_chain_reaches_the_run_length(walk, asked):
    monitor = walk.rule.monitor(asked)
    highest = int(monitor.threshold / walk.step)
    true = run_length(walk.moves, walk.p0, highest)
    assert monitor.method == "exact"
    assert monitor.run_length >= asked
    assert min(monitor.run_length, 1e15) == pytest.approx(min(true, 1e15), rel=EXACT)
    assert monitor.delay == pytest.approx(run_length(walk.moves, walk.p1, highest), rel=EXACT)
    if highest > 0:
        lower = run_length(walk.moves, walk.p0, highest - 1)
        lattice = 1.01  # the threshold is chosen on a lattice, and kept off the sums at which the run length jumps
        assert lower < asked * lattice or lower == pytest.approx(true)  # the walk may skip that level


@given(walks(), st.floats(0.01, 25))
@example(Walk.simple(0.3), 5.9999 * math.log(7 / 3))  # just under a sum, which a lattice would blur across it
def test_a_given_threshold_has_the_run_length_and_the_delay_of_its_markov_chain(walk, threshold):
    highest = steps_within(threshold, walk.step)
    monitor = walk.rule.monitor(threshold=threshold)
    assert monitor.run_length == pytest.approx(min(run_length(walk.moves, walk.p0, highest), 1e15), rel=EXACT)
    assert monitor.delay == pytest.approx(run_length(walk.moves, walk.p1, highest), rel=EXACT)
    assert monitor.run_length_interval == (monitor.run_length, monitor.run_length)


def excursion(ratios, probabilities, lower, upper):
    """The chance that a one-bit sensor's sum rises above `upper` before it falls to `lower`, and its mean rows.

    The state of this Markov chain is the number of ones so far. It is followed until next to nothing is left.
    """
    ones = np.zeros(1)
    masses = np.ones(1)
    upward = 0.0
    rows = 0.0
    length = 0
    while masses.sum() > 1e-9 * upward:
        rows += masses.sum()
        length += 1
        ones = np.append(ones, ones[-1] + 1)
        masses = np.convolve(masses, probabilities)
        sums = ones * ratios[1] + (length - ones) * ratios[0]
        assume(np.abs(sums - upper).min() > CLEAR)
        assume(lower == 0 or np.abs(sums - lower).min() > CLEAR)  # a CUSUM that is just above 0 goes on as from 0
        upward += masses[sums > upper].sum()
        inside = (lower < sums) & (sums <= upper)
        ones = ones[inside]
        masses = masses[inside]
    return upward, rows


@st.composite
def bits(draw):
    """The probabilities of 0 and 1 under each hypothesis. The two ratios have no common step."""
    false_alarm = draw(st.floats(0.001, 0.6))
    detection = draw(st.floats(false_alarm + 0.1, 0.999))  # closer rates would take the oracle too many rows
    return np.array([1 - false_alarm, false_alarm]), np.array([1 - detection, detection])


@examples(10)
@given(bits(), powers_of_ten(0.1, 12))
@example((np.array([2 / 3, 1 / 3]), np.array([0.3375, 0.6625])), 7500)
def test_the_monitor_of_any_bit_has_the_run_length_of_its_excursions(tables, asked):
    """A run is a geometric number of excursions from 0 (Page 1954)."""
    monitor = vf.FusionRule(*tables).monitor(asked)
    assert monitor.run_length >= asked
    for table, reported in zip(tables, [monitor.run_length, monitor.delay], strict=True):
        alarm, rows = excursion(log_ratio(*tables), table, 0, monitor.threshold)
        assert reported == pytest.approx(rows / alarm, rel=EXACT)


@given(st.floats(0.02, 0.44), ERROR_RATES, ERROR_RATES)
@example(0.3, 0.01, 0.05)
@example(1 / 3, 0.001, 0.001)  # ten steps end just beyond each bound, so that the false-alarm rate is 1 / 1025
def test_walds_test_of_a_simple_walk_is_the_gamblers_ruin(up, false_alarm, miss):
    walk = Walk.simple(up)
    test = walk.rule.sequential(false_alarm, 1 - miss)
    to_win = steps_within(test.upper, walk.step) + 1
    to_lose = steps_within(-test.lower, walk.step) + 1
    for chance, rate, rows in zip([up, 1 - up], [test.pf, test.pd], test.mean_rows, strict=True):
        odds = (1 - chance) / chance
        wins = (odds**to_lose - 1) / (odds ** (to_win + to_lose) - 1)
        assert rate == pytest.approx(wins, rel=EXACT)
        assert rows == pytest.approx((wins * to_win - (1 - wins) * to_lose) / (2 * chance - 1), rel=EXACT)


@given(walks(), ERROR_RATES, ERROR_RATES)
def test_walds_test_has_the_rates_of_its_markov_chain_and_keeps_both_limits(walk, false_alarm, miss):
    test = walk.rule.sequential(false_alarm, 1 - miss)
    start = steps_within(-test.lower, walk.step)
    states = start + 1 + steps_within(test.upper, walk.step)
    for hypothesis, table in enumerate([walk.p0, walk.p1]):
        transitions, downward, upward = chain(walk.moves, table, states)
        rewards = np.column_stack([downward, upward, np.ones(states)])
        for_h0, for_h1, rows = expected_totals(transitions, downward + upward, rewards)[start]
        assert (test.pd if hypothesis else test.pf) == pytest.approx(for_h1, rel=EXACT)
        assert test.mean_rows[hypothesis] == pytest.approx(rows, rel=EXACT)
        assert for_h0 <= miss if hypothesis else for_h1 <= false_alarm
    assert test.pf <= false_alarm
    assert test.pd >= 1 - miss


@given(bits(), ERROR_RATES, ERROR_RATES)
def test_walds_test_of_any_bit_has_the_rates_of_its_excursion(tables, false_alarm, miss):
    test = vf.FusionRule(*tables).sequential(false_alarm, 1 - miss)
    for table, rate, mean_rows in zip(tables, [test.pf, test.pd], test.mean_rows, strict=True):
        upward, rows = excursion(log_ratio(*tables), table, test.lower, test.upper)
        assert rate == pytest.approx(upward, rel=EXACT)
        assert mean_rows == pytest.approx(rows, rel=EXACT)


@st.composite
def streams(draw):
    """A rule, decisions from before and after a change with some reports lost, and their log-likelihood ratios."""
    p0, p1 = draw(tables(zeros=draw(st.booleans())))
    assume(np.abs(p0 - p1).max() > 0.01)  # sensors without evidence are refused
    seed = draw(SEEDS)
    decisions = np.vstack([sample(table, draw(st.integers(1, 15)), seed) for table in (p0, p1)])
    lost = draw(losses(decisions.shape))
    ratios = [
        log_ratio(summed_over(p0, own), summed_over(p1, own))[tuple(np.where(own, 0, row))]
        for row, own in zip(decisions, lost, strict=True)
    ]
    return vf.FusionRule(p0, p1), np.where(lost, np.nan, decisions), np.array(ratios)


@given(streams(), st.floats(0.1, 10))
def test_a_monitor_follows_pages_recursion(stream, threshold):
    rule, decisions, ratios = stream
    levels = []
    level = 0.0
    for ratio in ratios:
        level = max((0.0 if level > threshold else level) + ratio, 0.0)
        assume(abs(level - threshold) > CLEAR)
        levels.append(level)
    monitor = rule.monitor(threshold=threshold)
    np.testing.assert_allclose(monitor.levels(decisions), levels, rtol=0, atol=1e-11)  # the rounding of 30 logarithms
    assert monitor.alarms(decisions).tolist() == np.flatnonzero(np.array(levels) > threshold).tolist()
    live = monitor.start()
    assert [live.update(row) for row in decisions] == [level > threshold for level in levels]


@given(streams(), ERROR_RATES, ERROR_RATES)
def test_walds_test_stops_when_the_sum_first_leaves_walds_bounds(stream, false_alarm, miss):
    rule, decisions, ratios = stream
    detection = 1 - miss
    lower = math.log(1 - detection)
    upper = -math.log(false_alarm)
    expected = (-1, len(ratios))
    total = 0.0
    for rows, ratio in enumerate(ratios, start=1):
        total += ratio
        assume(min(abs(total - lower), abs(total - upper)) > CLEAR)
        if not lower < total < upper:
            expected = (int(total > upper), rows)
            break
    assert tuple(rule.sequential(false_alarm, detection).decide(decisions)) == expected
