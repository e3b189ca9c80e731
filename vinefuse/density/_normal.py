"""Mixtures of normal distributions, and their fit by expectation and maximisation.

Several mixtures lie side by side along the last axis of each array, so that one loop serves them all. Covariances are
packed. Rows are scores, whose variances are about 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import Floats, Integers, by_mask, writable
from .._numerics.compiler.lanes import WIDTH
from .._numerics.compiler.vectors import aligned, whole_vectors
from .._numerics.threads import checkpoint
from ._normal_loops import LEAST_VARIANCE, add_products, factor, redraw, weigh

_ROWS = 512  # in one pass, so that their terms stay in the cache
_KEPT_CORRELATION = 0.9  # in the prior, so that few rows cannot make it singular


class NormalMixtures(NamedTuple):
    """The last axis of each array runs through the components of the first mixture, then of the second, and so on."""

    sizes: Sequence[int]
    log_weights: Floats
    means: Floats
    covariances: Floats

    @property
    def ends(self) -> Integers:
        """Where each mixture starts, and where the last one ends."""
        return np.cumsum([0, *self.sizes])

    @classmethod
    def joined(cls, parts: Sequence[NormalMixtures]) -> NormalMixtures:
        sizes, *arrays = zip(*parts, strict=True)
        return cls([*chain(*sizes)], *(np.concatenate(x, axis=-1) for x in arrays))

    def chosen(self, mixtures: Sequence[int]) -> NormalMixtures:
        own = np.concatenate([np.arange(*self.ends[k : k + 2]) for k in mixtures])
        arrays = self.log_weights, self.means, self.covariances
        return NormalMixtures([self.sizes[k] for k in mixtures], *(x.take(own, axis=-1) for x in arrays))

    def log_joint(self, z: Floats) -> Floats:
        """Shape (components, rows): the log of each one's weight times its normal density, but for a constant."""
        return Densities(self._replace(sizes=[1] * len(self.log_weights)))(z).T

    def draw(self, components: Integers, rng: np.random.Generator) -> Floats:
        """A row from each of these components."""
        dim, factors = len(self.means), Densities(self).complete.factors
        noise, z = rng.standard_normal((dim, len(components))), self.means[:, components]
        for a in range(dim):
            line = factors[a * (a + 1) // 2 :][: a + 1, components]
            z[a] = z[a] + (line[:a] * noise[:a]).sum(axis=0) + noise[a] / line[a]
        return z.T


class _Margin(NamedTuple):
    """Mixtures on some of the variables, as the compiled loops take them."""

    variables: Integers
    means: Floats
    factors: Floats
    heights: Floats
    """The log of each component's weight times its density at its mean, but for a constant."""
    ends: Integers

    def weighed(self, z: Floats, freedom: float) -> tuple[Floats, Floats, Floats]:
        """The terms and totals of `weigh`, and each row's log-density under each mixture."""
        terms, (tops, totals) = np.empty((len(z), self.means.shape[1])), np.empty((2, len(z), len(self.ends) - 1))
        weigh(z, *self, freedom, aligned((len(self.variables), WIDTH)), terms, tops, totals)
        return terms, totals, tops + np.log(totals)


class Densities:
    """The log-densities of mixtures but for a constant. With degrees of `freedom`, their tails are Student's."""

    def __init__(self, mixtures: NormalMixtures, freedom: float = 0.0) -> None:
        self._log_weights, self._means, self._covariances = map(whole_vectors, mixtures[1:])
        self._freedom, self._ends = float(freedom), mixtures.ends.astype(np.uint64)
        self.complete = self._margin(np.arange(len(mixtures.means)))

    def __call__(self, z: Floats) -> Floats:
        """Shape (rows, mixtures). A NaN is integrated out, and rows with the same losses share their work."""
        if not (lost := np.isnan(z)).any():
            return self._on(self.complete, writable(z))
        logs = np.empty((len(z), len(self._ends) - 1))
        for mask, rows in by_mask(lost):
            logs[rows] = self._on(self._margin(np.flatnonzero(~mask)) if mask.any() else self.complete, z[rows])
        return logs

    def _margin(self, variables: Integers) -> _Margin:
        factors = aligned((len(variables) * (len(variables) + 1) // 2, len(self._log_weights)))
        factor(self._covariances, variables, factors, heights := self._log_weights[None].copy())
        return _Margin(variables, self._means, factors, heights, self._ends)

    def _on(self, margin: _Margin, z: Floats) -> Floats:
        if len(z) <= _ROWS:
            return margin.weighed(z, self._freedom)[2]
        return np.vstack([self._on(margin, z[start : start + _ROWS]) for start in range(0, len(z), _ROWS)])


class NormalEM:
    """Improves mixtures on weighted rows. A lost score is NaN, and is drawn anew at each step."""

    def __init__(self, z: Floats, counts: Floats, spreads: Floats, prior_rows: float) -> None:
        """`spreads` holds the variance that each score hides, as a tied one does.

        `prior_rows` imaginary rows in every component draw its covariance towards its mixture's mean one.
        """
        self.counts, self.spreads = writable(counts), writable(spreads)
        self.prior_rows, self.lost = prior_rows, np.isnan(z)
        seen = np.einsum("n,nj->j", counts, ~self.lost) + 1
        self.centre = np.einsum("n,nj->j", counts, np.where(self.lost, 0.0, z)) / seen
        self.z = writable(np.where(self.lost, self.centre, z))
        self.variances = (np.einsum("n,nj->j", counts, (self.z - self.centre) ** 2 + spreads) + 1) / seen
        self.packing = np.tril_indices(z.shape[1])

    def around(self, rows: Integers, sizes: Sequence[int], *, narrow: bool = False) -> NormalMixtures:
        """Mixtures to start from, with a component around each of these rows. A single one lies at the centre.

        If they are `narrow`, the first step gives each row to the nearest, as k-means does.
        """
        (a, b), size_of = self.packing, np.repeat(sizes, sizes)
        means = np.ascontiguousarray(self.z[rows].T)
        means[:, size_of == 1] = self.centre[:, None]
        variances = (
            np.full((len(a), len(rows)), LEAST_VARIANCE) if narrow else self.variances[a, None] / np.sqrt(size_of)
        )
        return NormalMixtures(sizes, -np.log(size_of), means, (a == b)[:, None] * variances)

    def step(self, mixtures: NormalMixtures, rng: np.random.Generator) -> tuple[NormalMixtures, Floats]:
        """Better mixtures, and the mean log-likelihood of each of those given, but for a constant."""
        checkpoint()
        (a, b), centre, total = self.packing, self.centre, self.counts.sum()
        sizes, ends = mixtures.sizes, mixtures.ends
        sums, logliks = self._expect(Densities(mixtures).complete, rng)
        products, first_moments, rows = sums.T[: len(a)], sums.T[len(a) : -1], sums[:, -1] + 1e-6
        means = np.ascontiguousarray((first_moments + 1e-6 * centre[:, None]) / rows)  # an empty one is at the centre
        scatter = products - rows * means[a] * means[b] + 1e-6 * (centre[a] * centre[b])[:, None]
        within = np.repeat(np.add.reduceat(scatter, ends[:-1], axis=1), sizes, axis=1) / total
        diagonal, prior_rows = (a == b)[:, None], self.prior_rows
        prior = np.where(diagonal, within + 1 / total, _KEPT_CORRELATION * within)
        covariances = (scatter + prior_rows * prior) / (rows + prior_rows) + LEAST_VARIANCE * diagonal
        log_weights = np.log((rows + 1) / (total + np.repeat(sizes, sizes)))
        return NormalMixtures(sizes, log_weights, means, np.ascontiguousarray(covariances)), logliks / total

    def _expect(self, margin: _Margin, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """For each component, the packed sums of products of (scores, 1). Then each mixture's log-likelihood.

        The largest mixture draws the lost scores anew.
        """
        size, (start, stop), lossy = len(self.centre), margin.ends[-2:].tolist(), self.lost.any()
        entries, logliks = (size + 1) * (size + 2) // 2, np.zeros(len(margin.ends) - 1)
        sums = whole_vectors(np.zeros((stop + 1, entries)))
        if lossy:
            noise, draws = np.where(self.lost, rng.standard_normal(self.z.shape), np.nan), rng.random(len(self.z))
        for first in range(0, len(self.z), _ROWS):
            rows = slice(first, first + _ROWS)
            terms, totals, logs = margin.weighed(self.z[rows], 0.0)
            if lossy:
                passed = terms[:, start : stop - 1].cumsum(axis=1) < (draws[rows] * totals[:, -1])[:, None]
                redraw(self.z[rows], noise[rows], start + passed.sum(axis=1), *margin[:3], np.empty((size, WIDTH)))
            add_products(self.z[rows], self.spreads[rows], self.counts[rows], margin.ends, terms, totals, sums)
            logliks += np.einsum("n,nm->m", self.counts[rows], logs)
        return sums[:-1, :entries], logliks
