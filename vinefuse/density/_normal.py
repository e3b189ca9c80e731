"""Gaussian mixtures, and their fit by the EM algorithm.

Several mixtures lie side by side along the last axis of each array, so that one loop serves them all. A covariance
matrix is *packed*: its lower triangle is stored row by row, in dim (dim + 1) / 2 entries. Rows are normal scores, whose
variances are about 1. Log-densities leave out the constant that depends on the dimension alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Integers, by_mask, writable
from .._numerics.compiler.lanes import WIDTH
from .._numerics.compiler.vectors import aligned, whole_vectors
from .._numerics.threads import checkpoint
from ._normal_loops import LEAST_VARIANCE, add_moments, cholesky, component_terms, impute

_CHUNK_ROWS = 512  # in one pass, so that their terms stay in the cache
_PRIOR_CORRELATION = 0.9  # the share of each correlation that the prior keeps, so that few rows cannot make it singular
_EMPTY_WEIGHT = 1e-6  # of a pseudo-observation at the centre, where it puts a component that has no rows


class NormalMixtures(NamedTuple):
    """The last axis of each array runs through the components of the first mixture, then of the second, and so on."""

    sizes: Sequence[int]
    """The number of components of each mixture."""
    log_weights: Floats
    """Shape (components,)."""
    means: Floats
    """Shape (dim, components)."""
    covariances: Floats
    """Shape (packed entries, components)."""

    @property
    def ends(self) -> Integers:
        """Shape (mixtures + 1,): where each mixture starts, and where the last one ends."""
        return np.cumsum([0, *self.sizes])

    @classmethod
    def joined(cls, parts: Sequence[NormalMixtures]) -> NormalMixtures:
        """The mixtures of all parts, side by side."""
        return cls(
            sizes=[size for part in parts for size in part.sizes],
            log_weights=np.concatenate([part.log_weights for part in parts], axis=-1),
            means=np.concatenate([part.means for part in parts], axis=-1),
            covariances=np.concatenate([part.covariances for part in parts], axis=-1),
        )

    def chosen(self, mixtures: Sequence[int]) -> NormalMixtures:
        """Only the mixtures that have these numbers."""
        ends = self.ends
        components = np.concatenate([np.arange(ends[k], ends[k + 1]) for k in mixtures])
        return NormalMixtures(
            sizes=[self.sizes[k] for k in mixtures],
            log_weights=self.log_weights.take(components, axis=-1),
            means=self.means.take(components, axis=-1),
            covariances=self.covariances.take(components, axis=-1),
        )

    def log_joint(self, z: Floats) -> Floats:
        """Shape (components, rows): the log of each component's weight times its density at the rows `z`."""
        each_alone = self._replace(sizes=[1] * len(self.log_weights))
        return Densities(each_alone)(z).T

    def draw(self, components: Integers, rng: np.random.Generator) -> Floats:
        """Shape (len(components), dim): a row from each of these components, by its Cholesky factor."""
        dim = len(self.means)
        factors = Densities(self).complete.factors
        noise = rng.standard_normal((dim, len(components)))
        z = self.means[:, components]
        for a in range(dim):
            row_start = a * (a + 1) // 2
            factor_row = factors[row_start : row_start + a + 1, components]
            # The diagonal entry is stored inverted.
            z[a] = z[a] + (factor_row[:a] * noise[:a]).sum(axis=0) + noise[a] / factor_row[a]
        return z.T


class _Marginal(NamedTuple):
    """The marginal distributions of mixtures on some of the variables, as the compiled loops take them."""

    variables: Integers
    means: Floats
    """Shape (dim, components), for all variables."""
    factors: Floats
    """The packed Cholesky factors for `variables`, with their diagonals inverted."""
    log_peaks: Floats
    """Shape (1, components): the log of each component's weight times its density at its mean."""
    ends: Integers

    def evaluate(self, z: Floats, freedom: float) -> tuple[Floats, Floats, Floats]:
        """The terms and totals of `component_terms`, and the log-densities, of shape (rows, mixtures)."""
        terms = np.empty((len(z), self.means.shape[1]))
        log_largest, totals = np.empty((2, len(z), len(self.ends) - 1))
        scratch = aligned((len(self.variables), WIDTH))
        component_terms(z, *self, freedom, scratch, terms, log_largest, totals)
        return terms, totals, log_largest + np.log(totals)


class Densities:
    """The log-densities of mixtures. With degrees of `freedom`, each component has the tails of Student's t."""

    def __init__(self, mixtures: NormalMixtures, freedom: float = 0.0) -> None:
        self._log_weights = whole_vectors(mixtures.log_weights)
        self._means = whole_vectors(mixtures.means)
        self._covariances = whole_vectors(mixtures.covariances)
        self._freedom = float(freedom)
        self._ends = mixtures.ends.astype(np.uint64)
        self.complete = self._marginal(np.arange(len(mixtures.means)))
        """For rows without missing values."""

    def __call__(self, z: Floats) -> Floats:
        """Shape (rows, mixtures), for rows `z` of shape (rows, dim). A missing value (NaN) is integrated out."""
        missing = np.isnan(z)
        if not missing.any():
            return self._log_densities(self.complete, writable(z))
        # Rows with the same pattern of missing values share their Cholesky factors.
        result = np.empty((len(z), len(self._ends) - 1))
        for pattern, rows in by_mask(missing):
            marginal = self._marginal(np.flatnonzero(~pattern)) if pattern.any() else self.complete
            result[rows] = self._log_densities(marginal, z[rows])
        return result

    def _marginal(self, variables: Integers) -> _Marginal:
        entries = len(variables) * (len(variables) + 1) // 2
        factors = aligned((entries, len(self._log_weights)))
        log_peaks = self._log_weights[None].copy()
        cholesky(self._covariances, variables, factors, log_peaks)
        return _Marginal(variables, self._means, factors, log_peaks, self._ends)

    def _log_densities(self, marginal: _Marginal, z: Floats) -> Floats:
        if len(z) <= _CHUNK_ROWS:
            return marginal.evaluate(z, self._freedom)[2]
        chunks = (z[start : start + _CHUNK_ROWS] for start in range(0, len(z), _CHUNK_ROWS))
        return np.vstack([marginal.evaluate(chunk, self._freedom)[2] for chunk in chunks])


class NormalEM:
    """Steps of EM on weighted rows. Missing values are imputed at random in each step, as in stochastic EM."""

    def __init__(self, z: Floats, counts: Floats, tie_variances: Floats, prior_rows: float) -> None:
        """`z` has the shape (rows, dim), with NaN for a missing value, and `counts` holds the rows' weights.

        `tie_variances`, of the shape of `z`, holds the variance within the group of ties that each score stands for.
        `prior_rows` pseudo-observations in every component shrink its covariance towards its mixture's pooled one.
        """
        self.counts = writable(counts)
        self.tie_variances = writable(tie_variances)
        self.prior_rows = prior_rows
        self.missing = np.isnan(z)
        self.packing = np.tril_indices(z.shape[1])
        """The row and the column of each packed entry."""

        # Each column's mean and variance, with one pseudo-observation of mean 0 and variance 1.
        column_sizes = np.einsum("n,nj->j", counts, ~self.missing) + 1
        self.centre = np.einsum("n,nj->j", counts, np.where(self.missing, 0.0, z)) / column_sizes
        self.z = writable(np.where(self.missing, self.centre, z))
        """The rows, with their present imputations."""
        squares = (self.z - self.centre) ** 2 + tie_variances
        self.variances = (np.einsum("n,nj->j", counts, squares) + 1) / column_sizes

    def around(self, rows: Integers, sizes: Sequence[int], *, narrow: bool = False) -> NormalMixtures:
        """Mixtures to start from, with a component around each of these rows. A single one lies at the centre.

        If they are `narrow`, the first step gives each row to the nearest, as k-means does.
        """
        a, b = self.packing
        mixture_size = np.repeat(sizes, sizes)  # for each component
        means = np.ascontiguousarray(self.z[rows].T)
        means[:, mixture_size == 1] = self.centre[:, None]
        if narrow:
            variances = np.full((len(a), len(rows)), LEAST_VARIANCE)
        else:
            variances = self.variances[a, None] / np.sqrt(mixture_size)
        diagonal = (a == b)[:, None]
        return NormalMixtures(sizes, -np.log(mixture_size), means, diagonal * variances)

    def step(self, mixtures: NormalMixtures, rng: np.random.Generator) -> tuple[NormalMixtures, Floats]:
        """One step of EM. Returns the new mixtures, and the mean log-likelihood of each of those given."""
        checkpoint()
        moments, logliks = self._e_step(Densities(mixtures).complete, rng)
        return self._m_step(moments, mixtures.sizes, mixtures.ends), logliks / self.counts.sum()

    def _e_step(self, marginal: _Marginal, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The expected sufficient statistics, and each mixture's log-likelihood.

        The statistics have a row for each component: the packed sums of products of the vector (scores, 1). So the
        second moments come first, then the first moments, and last the component's total weight.
        """
        dim = len(self.centre)
        entries = (dim + 1) * (dim + 2) // 2
        last_start, components = marginal.ends[-2:].tolist()
        moments = whole_vectors(np.zeros((components + 1, entries)))  # with a row of scratch
        logliks = np.zeros(len(marginal.ends) - 1)
        has_missing = self.missing.any()
        if has_missing:
            noise = np.where(self.missing, rng.standard_normal(self.z.shape), np.nan)
            uniforms = rng.random(len(self.z))
        for first in range(0, len(self.z), _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            z = self.z[rows]
            terms, totals, log_densities = marginal.evaluate(z, 0.0)
            if has_missing:
                # Draw a component of the last, largest mixture by its membership, and impute within it.
                cumulative = terms[:, last_start : components - 1].cumsum(axis=1)
                passed = cumulative < (uniforms[rows] * totals[:, -1])[:, None]
                drawn = last_start + passed.sum(axis=1)
                scratch = np.empty((dim, WIDTH))
                impute(z, noise[rows], drawn, marginal.variables, marginal.means, marginal.factors, scratch)
            add_moments(z, self.tie_variances[rows], self.counts[rows], marginal.ends, terms, totals, moments)
            logliks += np.einsum("n,nm->m", self.counts[rows], log_densities)
        return moments[:-1, :entries], logliks

    def _m_step(self, moments: Floats, sizes: Sequence[int], ends: Integers) -> NormalMixtures:
        """The regularised estimates from the sufficient statistics of `_e_step`."""
        a, b = self.packing
        centre = self.centre
        total = self.counts.sum()
        second_moments = moments.T[: len(a)]
        first_moments = moments.T[len(a) : -1]
        rows = moments[:, -1] + _EMPTY_WEIGHT

        means = np.ascontiguousarray((first_moments + _EMPTY_WEIGHT * centre[:, None]) / rows)
        scatter = second_moments - rows * means[a] * means[b] + _EMPTY_WEIGHT * (centre[a] * centre[b])[:, None]

        # Shrink each covariance towards the pooled within-component covariance of its mixture, and add a ridge.
        pooled = np.repeat(np.add.reduceat(scatter, ends[:-1], axis=1), sizes, axis=1) / total
        diagonal = (a == b)[:, None]
        prior = np.where(diagonal, pooled + 1 / total, _PRIOR_CORRELATION * pooled)
        covariances = (scatter + self.prior_rows * prior) / (rows + self.prior_rows) + LEAST_VARIANCE * diagonal

        # Laplace's rule, of one more row for each component, keeps every weight positive.
        log_weights = np.log((rows + 1) / (total + np.repeat(sizes, sizes)))
        return NormalMixtures(sizes, log_weights, means, np.ascontiguousarray(covariances))
