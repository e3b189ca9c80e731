"""Strategies that draw sensor networks, and the plain enumerations against which their fusion is checked."""

from functools import reduce

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

SEEDS = st.integers(0, 2**32 - 1)
"""For sample noise only. Models are drawn themselves, so that a failing one can be shrunk."""

NEGLIGIBLE = 1e-9
"""The chance that a check on a sample fails by bad luck. A search makes some 100,000 such checks."""


def powers_of_ten(lowest, highest):
    """Numbers between two powers of ten, of every order of magnitude."""
    return st.floats(lowest, highest).map(lambda exponent: 10.0**exponent)


LIMITS = st.one_of(st.floats(0.001, 0.9), powers_of_ten(-9, -1), st.sampled_from([0.01, 0.05, 0.1, 0.25, 0.5]))
"""False-alarm limits. The round ones often equal a rate that a table reaches exactly."""


@st.composite
def distributions(draw, size, zeros=False):
    """Probabilities of `size` outcomes: simple fractions, which give ties, any numbers, and very rare ones."""
    kinds = [st.integers(1, 9).map(float), st.floats(0.1, 10), powers_of_ten(-12, 0)]
    if zeros:
        kinds.append(st.just(0.0))
    weights = np.array(draw(st.lists(st.one_of(kinds), min_size=size, max_size=size).filter(any)))
    return weights / weights.sum()


SHAPES = st.lists(st.integers(2, 3), min_size=1, max_size=3).map(tuple)
"""The number of decisions of each sensor. With up to 27 patterns, windows can still be enumerated."""


@st.composite
def tables(draw, shapes=SHAPES, zeros=False):
    """The probabilities of all patterns under H0 and under H1, each with an axis for each sensor."""
    shape = draw(shapes)
    return tuple(draw(distributions(int(np.prod(shape)), zeros)).reshape(shape) for _ in range(2))


def losses(shape):
    """Which reports are lost."""
    return arrays(bool, shape, fill=st.nothing())


@st.composite
def margins(draw):
    """A distribution on the whole real line, with light, heavy or skewed tails."""
    family = draw(st.sampled_from([stats.norm, stats.logistic, stats.laplace, stats.cauchy, stats.gumbel_r]))
    return family(loc=draw(st.floats(-1, 1)), scale=draw(st.floats(0.7, 2)))


def patterns(shape):
    """All patterns of a table of this shape, as rows in the order of its `ravel`."""
    return np.array(list(np.ndindex(shape)))


def sample(table, shape, seed):
    """Independent patterns from a table, with a last axis for the sensors."""
    return patterns(table.shape)[np.random.default_rng(seed).choice(table.size, shape, p=table.ravel())]


def summed_over(table, lost):
    """The table of the sensors that report. A lost one keeps an axis of length 1."""
    return table.sum(axis=tuple(np.flatnonzero(lost)), keepdims=True)


def independent(rates):
    """The table of independent sensors, from the probabilities of each one's decisions."""
    return reduce(np.multiply.outer, [np.asarray(own, float) for own in rates])


def log_ratio(p0, p1):
    """log(p1 / p0): infinite where one of them is 0, and NaN where both are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(p1) - np.log(p0)


def is_plausible(count, trials, probability):
    """Whether a binomial count lies in neither of the tails that have a negligible probability."""
    law = stats.binom(trials, np.clip(probability, 0, 1))
    return np.all(np.minimum(law.cdf(count), law.sf(count - 1)) > NEGLIGIBLE)
