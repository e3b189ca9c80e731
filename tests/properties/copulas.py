"""Strategies that draw copulas, their structures and their arguments."""

import numpy as np
from hypothesis import strategies as st
from scipy import special, stats

import vinefuse as vf
from tests.models import rotations
from vinefuse.pair.families import FAMILIES

DEPENDENT_FAMILIES = [name for name in FAMILIES if name != "independence"]
SEEDS = st.integers(0, 2**32 - 1)  # for sample noise only
FALSE_FAILURE = 1e-10  # the chance that one check of a correct sample fails; a search makes about 1e5 of them


def between(low, high):
    """Numbers of a closed interval: its ends, values a hair inside them, evenly spread values, and any double."""
    width = high - low
    hair = st.integers(1, 12).map(lambda digits: width * 10.0**-digits)
    return st.one_of(
        st.integers(1, 999).map(lambda step: low + width * step / 1000),
        st.floats(low, high),
        st.sampled_from([low, high]),
        hair.map(lambda gap: low + gap) | hair.map(lambda gap: high - gap),
    ).map(float)


def probabilities(tail=1e-12):
    """Probabilities from `tail` to 1 - `tail`, which are as often far in a tail as near the middle."""
    reach = -special.logit(tail)
    return st.one_of(between(-3, 3), between(-reach, reach)).map(lambda logit: float(special.expit(logit)))


def vectors(elements, size):
    return st.lists(elements, min_size=size, max_size=size).map(np.array)


def tables(elements, columns, most_rows=4):
    return st.lists(vectors(elements, columns), min_size=1, max_size=most_rows).map(np.array)


@st.composite
def pairs(draw, family=None, ranges="limits"):
    """A parametric pair copula in any rotation.

    Its parameters reach the "limits" that a copula may have, or those of the "search" that a fit makes.
    """
    family = family or draw(st.sampled_from(list(FAMILIES)))
    values = [draw(between(*getattr(parameter, ranges))) for parameter in FAMILIES[family].parameters]
    return vf.PairCopula(family, values, draw(st.sampled_from(rotations(family))))


@st.composite
def structures(draw, dim):
    """Any regular vine on `dim` variables.

    The variables join one by one. A new one is paired with a conditioned variable of the top edge so far, given the
    rest; then with a conditioned variable of the edge that spans that rest; and so on down to the first tree.
    """
    order = draw(st.permutations(range(dim)))
    matrix = np.zeros((dim, dim), int)
    conditioned = {}  # of each edge, under the set of all its variables
    for count, new in enumerate(order):
        column = dim - 1 - count
        matrix[column, column] = new + 1
        conditioned[frozenset([new])] = [new]
        rest = frozenset(order[:count])
        for row in range(column + 1, dim):
            partner = draw(st.sampled_from(conditioned[rest]))
            matrix[row, column] = partner + 1
            conditioned[rest | {new}] = [new, partner]
            rest -= {partner}
    return vf.Structure(matrix)


def edges_of(structure):
    """For each edge, its two conditioned variables and the list of its conditioning ones."""
    matrix = structure.matrix - 1
    for column in range(structure.dim):
        for row in range(column + 1, structure.dim):
            yield int(matrix[row, column]), int(matrix[column, column]), matrix[row + 1 :, column].tolist()


def order_of(copula):
    """The order in which a Vine or a StandardCopula takes its variables, each given those before it."""
    return list(copula.structure.order if isinstance(copula, vf.Vine) else range(copula.dim))


@st.composite
def vines(draw, dim, copulas):
    """A vine on any structure, truncated after any tree, with a pair from `copulas` on each edge."""
    structure = draw(structures(dim))
    trees = dim - draw(st.integers(1, dim - 1))
    return vf.Vine(structure, {(a, b): draw(copulas) for a, b, given in edges_of(structure) if len(given) < trees})


@st.composite
def correlations(draw, dim, smallest_eigenvalue=1e-4):
    """Any correlation matrix whose eigenvalues reach `smallest_eigenvalue`.

    It is built from the partial correlations of a canonical vine, which are free from -1 to 1. Shrinking towards the
    identity then lifts the eigenvalues, whose smallest decides how many digits a closed form keeps in doubles.
    """
    factor = np.zeros((dim, dim))
    for row in range(dim):
        unexplained = 1.0
        for column in range(row):
            partial = draw(between(-1, 1))
            factor[row, column] = partial * np.sqrt(unexplained)
            unexplained *= 1 - partial**2
        factor[row, row] = np.sqrt(unexplained)
    matrix = (1 - smallest_eigenvalue) * factor @ factor.T
    np.fill_diagonal(matrix, 1)
    return matrix


def assert_uniform(values):
    """Massart's form of the Dvoretzky-Kiefer-Wolfowitz inequality bounds the distance of independent uniforms."""
    bound = np.sqrt(np.log(2 / FALSE_FAILURE) / (2 * len(values)))
    assert stats.kstest(values, "uniform", method="asymp").statistic <= bound


def assert_binomial(counts, trials, chances):
    """No count lies in a tail of its binomial distribution that is less likely than `FALSE_FAILURE`."""
    chances = np.clip(chances, 0, 1)
    assert (stats.binom.cdf(counts, trials, chances) > FALSE_FAILURE).all()
    assert (stats.binom.sf(counts - 1, trials, chances) > FALSE_FAILURE).all()
