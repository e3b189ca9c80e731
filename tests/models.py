"""Models that several tests use, and closed forms to check them against."""

from itertools import combinations, product

import mpmath as mp
import numpy as np
import pyvinecopulib as pv
from scipy import special, stats

import vinefuse as vf

TYPICAL = {
    "gaussian": [0.6],
    "student": [-0.5, 4.5],
    "clayton": [2.0],
    "gumbel": [1.8],
    "frank": [-5.0],
    "joe": [2.2],
    "bb1": [0.7, 1.5],
    "bb6": [1.4, 1.5],
    "bb7": [1.6, 1.2],
    "bb8": [3.0, 0.7],
    "tawn": [0.4, 0.8, 3.0],
    "tawn1": [0.5, 2.5],
    "tawn2": [0.6, 3.0],
}


def rotations(family):
    return [0] if family in ("independence", "gaussian", "student", "frank") else [0, 90, 180, 270]


PAIRS = [vf.PairCopula(family, values, turn) for family, values in TYPICAL.items() for turn in rotations(family)]


def random_structure(dim, seed):
    peer = pv.Vinecop.from_structure(structure=pv.RVineStructure.sample(dim, seeds=[seed + 1]))
    return vf.Vine.from_vinecopulib(peer.to_json()).structure


def random_vine(dim, seed, truncation=None, pairs=PAIRS):
    structure, rng = random_structure(dim, seed), np.random.default_rng(seed)
    matrix = structure.matrix - 1
    entries = [(i, k) for k in range(dim) for i in range(max(k + 1, dim - (truncation or dim)), dim)]
    return vf.Vine(structure, {(matrix[i, k], matrix[k, k]): pairs[rng.integers(len(pairs))] for i, k in entries})


def gaussian_vine(correlation, structure):
    """Each edge carries its partial correlation."""
    matrix, pairs = structure.matrix - 1, {}
    for k, i in combinations(range(len(matrix)), 2):
        involved = [matrix[k, k], *matrix[i:, k]]
        precision = np.linalg.inv(correlation[np.ix_(involved, involved)])
        partial = -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
        pairs[matrix[i, k], matrix[k, k]] = vf.PairCopula("gaussian", [partial])
    return vf.Vine(structure, pairs)


def clayton_vine(theta, structure):
    matrix, dim = structure.matrix - 1, structure.dim
    pairs = {
        (matrix[i, k], matrix[k, k]): vf.PairCopula("clayton", [theta / (1 + (dim - 1 - i) * theta)])
        for k, i in combinations(range(dim), 2)
    }
    return vf.Vine(structure, pairs)


def one_factor(loadings):
    correlation = np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    return correlation


def one_factor_cells(loadings, cuts):
    """Given the factor the variables are independent, which leaves one smooth integral."""
    factor = np.linspace(-10, 10, 2001)
    table = stats.norm.pdf(factor) / stats.norm.pdf(factor).sum()
    for loading, points in zip(loadings, cuts, strict=True):
        ends = special.ndtri([0, *np.atleast_1d(points), 1])[:, None]
        z = (ends - loading * factor) / np.sqrt(1 - loading**2)
        intervals = np.where(z[:-1] > 0, -np.diff(special.ndtr(-z), axis=0), np.diff(special.ndtr(z), axis=0))
        table = table[..., None, :] * intervals
    return table.sum(axis=-1)


def archimedean_cdf(family, theta, u):
    """In mpmath, for any number of variables."""
    theta, u = mp.mpf(theta), [mp.mpf(x) for x in u]
    if family == "clayton":
        return (1 + sum(x**-theta - 1 for x in u)) ** (-1 / theta)
    if family == "gumbel":
        return mp.exp(-(mp.fsum((-mp.log(x)) ** theta for x in u) ** (1 / theta)))
    return -mp.log(1 + mp.fprod(mp.expm1(-theta * x) for x in u) / mp.expm1(-theta) ** (len(u) - 1)) / theta


def archimedean_cells(family, theta, cuts, digits=50):
    table = np.empty((2,) * len(cuts), object)
    with mp.workdps(digits):
        for corner in product((0, 1), repeat=len(cuts)):
            table[corner] = archimedean_cdf(family, theta, [1 if k else c for c, k in zip(cuts, corner, strict=True)])
        for axis in range(len(cuts)):
            table = np.diff(table, axis=axis, prepend=0)
    return table.astype(float)
