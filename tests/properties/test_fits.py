"""Fits to points, intervals and weighted rows reach the maximum of the likelihood.

The oracles are the true parameters and scipy's optimiser. They share only `loglik` with the fit, and the properties of
pairs and vines hold that to closed forms.
"""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from scipy import optimize

import vinefuse as vf
from tests.properties.budget import examples
from tests.properties.closed_forms import closed_forms
from tests.properties.copulas import DEPENDENT_FAMILIES, SEEDS, between, pairs, probabilities, vines
from vinefuse.pair.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # parameters at their limits bring advice

SHORTFALL = 1e-3  # of log-likelihood, which is 1/20 of a standard error; a search ends at a promised gain of 2e-5
# The likelihood of these families can have several peaks, and a fit climbs only from a few starts. It may miss a higher
# one, but not by so much that a likelihood-ratio test of one parameter would tell the two apart at the level of 5%.
SEVERAL_PEAKS = ("bb8", "tawn", "tawn1", "tawn2")
OTHER_PEAK = 1.92


class Recorder(NamedTuple):
    """What is seen of one variable."""

    cuts: tuple = ()
    """A value is known only to lie between its neighbouring cuts. Without cuts it is known exactly."""
    censored: bool = False
    """Whether a value above the last cut is known exactly after all."""
    missing_every: int = 0
    """One row in this many has no value."""

    def ends(self, u, first_missing):
        edges = np.array([0, *self.cuts, 1])
        cell = np.searchsorted(self.cuts, u)
        exact = (cell == len(self.cuts)) & (self.censored or not self.cuts)
        low = np.where(exact, u, edges[cell])
        high = np.where(exact, u, edges[cell + 1])
        if self.missing_every:
            low[first_missing :: self.missing_every] = 0
            high[first_missing :: self.missing_every] = 1
        return low, high


EXACT = Recorder()
CUTS = st.lists(probabilities(0.02), max_size=4, unique_by=lambda cut: round(cut, 2)).map(sorted).map(tuple)
RECORDERS = st.builds(Recorder, CUTS, st.booleans(), st.sampled_from([0, 0, 3, 10]))
ROWS = st.integers(100, 400)
WHOLE_WEIGHTS = st.lists(st.integers(0, 5), min_size=1, max_size=4).filter(any)  # a pattern that repeats down the rows
WEIGHTS = st.just([1]) | WHOLE_WEIGHTS | st.lists(between(0.1, 10), min_size=1, max_size=4)


def recorded(u, recorders, weights):
    """The rows as Intervals. A sample with a constant or a duplicate column, which fits refuse, is discarded."""
    ends = [recorder.ends(u[:, j], first_missing=j) for j, recorder in enumerate(recorders)]
    for low, high in ends:
        assume(len(np.unique(low[(high - low < 1) & (weights > 0)])) > 1)
    intervals = vf.Intervals(np.column_stack([low for low, _ in ends]), np.column_stack([high for _, high in ends]))
    try:
        vf.Vine.fit(intervals, ["independence"], weights=weights)
    except ValueError as refusal:
        assume("perfectly dependent" not in str(refusal))
        raise
    return intervals


def scipy_maximum(loglik, start, bounds):
    """The greatest value that a simplex search finds. It is never below the value at the start."""
    options = {"maxfev": 60 * len(start)}  # enough to expose a fit that stopped short, at a bounded cost
    return -optimize.minimize(lambda x: -loglik(x), start, method="Nelder-Mead", bounds=bounds, options=options).fun


def assert_pair_fit_is_a_maximum(truth, recorders, rows, pattern, seed):
    weights = np.resize(pattern, rows)
    u = recorded(truth.sample(rows, rng=seed), recorders, weights)
    fitted = vf.PairCopula.fit(u, [truth.family], weights=weights)
    reached = fitted.loglik(u, weights)
    parameters = FAMILIES[truth.family].parameters
    # Tawn's likelihood has spikes at a small psi, which a fit avoids on purpose by keeping to the cautious range.
    bounds = np.array([parameter.cautious or parameter.search for parameter in parameters])

    def rival(start):
        def loglik(values):
            return vf.PairCopula(start.family, values, start.rotation).loglik(u, weights)

        return scipy_maximum(loglik, np.clip(start.parameters, *bounds.T), bounds)

    # Weights multiply a likelihood-ratio statistic without adding information, by this factor (Rao and Scott 1984).
    design_effect = weights @ weights / weights.sum()
    allowed = OTHER_PEAK * design_effect if truth.family in SEVERAL_PEAKS else SHORTFALL
    assert reached >= rival(fitted) - allowed
    if truth.rotation % 180 == fitted.rotation % 180:  # a fit tries the rotations that have the sample's sign
        assert reached >= rival(truth) - allowed


@pytest.mark.parametrize("family", DEPENDENT_FAMILIES)
@examples(6)
@given(data=st.data(), rows=ROWS, weights=WEIGHTS, seed=SEEDS)
def test_a_fit_to_points_is_as_likely_as_the_truth_and_as_scipys_optimum(family, data, rows, weights, seed):
    assert_pair_fit_is_a_maximum(data.draw(pairs(family, "search")), [EXACT, EXACT], rows, weights, seed)


FITTED_PAIRS = st.sampled_from(DEPENDENT_FAMILIES).flatmap(lambda family: pairs(family, "search"))

# Perfect negative dependence could have given every row that these record, so the likelihood levels off towards it.
ON_A_PLATEAU = [Recorder((0.02, 0.0279, 0.0474, 0.9526)), Recorder((0.7687, 0.8846))]


@examples(30)
@given(FITTED_PAIRS, st.tuples(RECORDERS, RECORDERS), ROWS, WEIGHTS, SEEDS)
@example(vf.PairCopula("gaussian", [0.9]), [Recorder((0.9,))] * 2, 5000, [1], 0)  # Newton's first step overshoots
@example(vf.PairCopula("gaussian", [-0.998]), [Recorder((0.02, 0.04, 0.06, 0.7), True)] * 2, 100, [10, 1, 1, 1], 3085)
@example(vf.PairCopula("gumbel", [29], 270), ON_A_PLATEAU, 280, [1, 0], 3093)
@example(vf.PairCopula("bb7", [1.005, 9], 90), [EXACT, Recorder((0.5,))], 100, [1], 0)  # a second peak in a corner
@example(vf.PairCopula("bb7", [1.005, 8], 90), [EXACT, Recorder((0.5,))], 100, [1], 0)
def test_a_fit_to_intervals_is_as_likely_as_the_truth_and_as_scipys_optimum(truth, recorders, rows, weights, seed):
    assert_pair_fit_is_a_maximum(truth, recorders, rows, weights, seed)


@st.composite
def two_of_a_kind(draw):
    """Two members of a family whose likelihood has one peak, in the same rotation."""
    family = draw(st.sampled_from(["gaussian", "student", "clayton", "gumbel", "frank", "joe"]))
    first = draw(pairs(family, "search"))
    return first, vf.PairCopula(family, draw(pairs(family, "search")).parameters, first.rotation)


@given(two_of_a_kind(), st.just([EXACT, EXACT]) | st.tuples(RECORDERS, RECORDERS), ROWS, SEEDS)
@example([vf.PairCopula("gaussian", [0.9999]), vf.PairCopula("gaussian", [0])], [EXACT, EXACT], 400, 0)
def test_a_refit_from_any_start_is_as_likely_as_the_truth(members, recorders, rows, seed):
    truth, start = members
    u = recorded(truth.sample(rows, rng=seed), recorders, np.ones(rows))
    assert start.refit(u).loglik(u) >= truth.loglik(u) - SHORTFALL


@examples(30)
@given(FITTED_PAIRS, st.tuples(RECORDERS, RECORDERS), ROWS, WHOLE_WEIGHTS, st.sampled_from(["mle", "itau"]), SEEDS)
def test_whole_weights_are_repeated_rows_for_a_pair(truth, recorders, rows, pattern, method, seed):
    weights = np.resize(pattern, rows)
    u = recorded(truth.sample(rows, rng=seed), recorders, weights)
    repeated = u[np.repeat(np.arange(rows), weights)]
    families = ["independence", truth.family] if method == "mle" else None
    by_weight = vf.PairCopula.fit(u, families, "bic", weights=weights, method=method)
    by_repetition = vf.PairCopula.fit(repeated, families, "bic", method=method)
    # The criterion is compared, since the parameters are arbitrary where the likelihood is flat.
    assert by_weight.bic(u, weights) == pytest.approx(by_repetition.bic(repeated), abs=2 * SHORTFALL)


MODERATE_PAIRS = st.builds(
    vf.PairCopula.from_tau,
    st.sampled_from(["gaussian", "clayton", "gumbel", "frank"]),
    between(0.05, 0.8) | between(-0.8, -0.05),
)


@given(st.integers(3, 4).flatmap(lambda dim: vines(dim, MODERATE_PAIRS)), ROWS, WEIGHTS, SEEDS)
@example(vf.Vine(vf.Structure.dvine([0, 1]), {(0, 1): vf.PairCopula("frank", [3])}), 100, [1], 0)  # whole bounds
def test_the_joint_fit_of_a_vine_is_as_likely_as_the_truth_and_as_the_fit_by_trees(truth, rows, pattern, seed):
    u = truth.sample(rows, rng=seed)
    weights = np.resize(pattern, rows)
    reached = truth.refit(u, joint=True, weights=weights).loglik(u, weights)
    assert reached >= truth.loglik(u, weights) - SHORTFALL
    assert reached >= truth.refit(u, weights=weights).loglik(u, weights) - SHORTFALL


@given(st.data(), st.integers(3, 4), ROWS, WHOLE_WEIGHTS, SEEDS)
def test_whole_weights_are_repeated_rows_for_a_vine(data, dim, rows, pattern, seed):
    truth = data.draw(vines(dim, MODERATE_PAIRS))
    weights = np.resize(pattern, rows)
    u = recorded(truth.sample(rows, rng=seed), [data.draw(RECORDERS) for _ in range(dim)], weights)
    repeated = u[np.repeat(np.arange(rows), weights)]
    by_weight = truth.refit(u, weights=weights)
    by_repetition = truth.refit(repeated)
    assert by_weight.loglik(u, weights) == pytest.approx(by_repetition.loglik(repeated), abs=SHORTFALL)


@examples(12)
@given(st.data(), st.sampled_from(["clayton", "gumbel", "frank"]), st.integers(2, 4), WEIGHTS, SEEDS)
def test_an_archimedean_fit_is_as_likely_as_the_truth_and_as_scipys_optimum(data, family, dim, pattern, seed):
    bounds = {"clayton": (1e-6, 28), "gumbel": (1, 50), "frank": (1e-6, 35)}[family]
    theta = data.draw(between(*bounds))
    weights = np.resize(pattern, 100) / max(pattern)  # heavier weights would make chance look like negative dependence
    sample = vf.StandardCopula(family, dim, theta=theta).sample(100, rng=seed)
    # On intervals each value of Gumbel's theta needs its own quadrature rule, and one example would take many seconds.
    on_points = family == "gumbel" or data.draw(st.booleans())
    recorders = [EXACT if on_points else data.draw(RECORDERS) for _ in range(dim)]
    u = recorded(sample, recorders, weights)

    def loglik(values):
        return vf.StandardCopula(family, dim, theta=values[0]).loglik(u, weights)

    reached = vf.StandardCopula.fit(u, family, weights=weights).loglik(u, weights)
    assert reached >= scipy_maximum(loglik, [theta], [bounds]) - SHORTFALL


@given(closed_forms(["student"], most=4), ROWS, WEIGHTS, SEEDS)
def test_a_student_fit_to_points_is_as_likely_as_the_truth(truth, rows, pattern, seed):
    u = truth.standard().sample(rows, rng=seed)
    weights = np.resize(pattern, rows)
    fitted = vf.StandardCopula.fit(u, "student", weights=weights)
    assert fitted.loglik(u, weights) >= truth.logpdf(u) @ weights - SHORTFALL


@given(st.data(), closed_forms(most=3), WHOLE_WEIGHTS, SEEDS)
def test_whole_weights_are_repeated_rows_for_a_standard_copula(data, truth, pattern, seed):
    copula = truth.standard()
    weights = np.resize(pattern, 100)
    recorders = data.draw(st.just([EXACT] * truth.dim) | st.lists(RECORDERS, min_size=truth.dim, max_size=truth.dim))
    u = recorded(copula.sample(100, rng=seed), recorders, weights)
    repeated = u[np.repeat(np.arange(100), weights)]
    try:
        by_repetition = vf.StandardCopula.fit(repeated, copula.family)
    except ValueError:  # repeated rows can make a chance negative tau look plain, and then weights must do so too
        with pytest.raises(ValueError, match="negative dependence"):
            vf.StandardCopula.fit(u, copula.family, weights=weights)
        return
    by_weight = vf.StandardCopula.fit(u, copula.family, weights=weights)
    assert by_weight.bic(u, weights) == pytest.approx(by_repetition.bic(repeated), abs=2 * SHORTFALL)
