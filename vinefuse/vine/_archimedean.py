"""The Gumbel and Frank copulas of many variables, which are not simplified vines.

C(u) = psi(sum of phi(u_j)). psi is the Laplace transform of a *frailty* V, given which the variables are
independent with distribution functions exp(-V phi(u)). That gives samples, and boxes with no cancellation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from .._numerics.arrays import Floats
from .._numerics.nodes import Sobol
from .._numerics.prob import TINY, fold, unfold
from ._cells import match_margins
from ._estimate import REPLICATES, Integral


def _log1mexp(x: Floats) -> Floats:
    """log(1 - exp(x)) for x < 0."""
    return np.where(x > -1, np.log(-np.expm1(np.minimum(x, -1e-300))), np.log1p(-np.exp(np.minimum(x, -1))))


def _minus_log(folded: Floats) -> Floats:
    tail = np.maximum(np.abs(folded), TINY)
    return np.where(np.signbit(folded), -np.log1p(-tail), -np.log(tail))


@dataclass(frozen=True)
class Archimedean:
    """Probabilities come in folded, and generator values go by their logs."""

    theta: float

    def log_generator(self, u: Floats) -> tuple[Floats, Floats]:
        """log phi(u) and log |phi'(u)|."""
        raise NotImplementedError

    def inverse(self, log_t: Floats) -> Floats:
        """psi(t), not folded."""
        raise NotImplementedError

    def log_derivative(self, order: int, log_t: Floats) -> Floats:
        """The log of the size of a derivative of psi, from the first on."""
        raise NotImplementedError

    def log_frailty(self, points: Floats) -> Floats:
        """log V from two uniform columns."""
        raise NotImplementedError

    def logpdf(self, u: Floats) -> Floats:
        """NaN entries are integrated out, which leaves the same copula on fewer variables."""
        present = ~np.isnan(u)
        log_phi, log_slope = self.log_generator(fold(np.where(present, u, 0.5)))
        counts, result = present.sum(axis=1), np.zeros(len(u))
        for count in np.unique(counts[counts > 1]):
            rows = counts == count
            log_t = special.logsumexp(np.where(present, log_phi, -np.inf)[rows], axis=1)
            result[rows] = self.log_derivative(int(count), log_t) + (log_slope * present)[rows].sum(axis=1)
        return result

    def rosenblatt(self, u: Floats) -> Floats:
        log_t = np.logaddexp.accumulate(self.log_generator(fold(u))[0], axis=1)
        logs = [
            self.log_derivative(k, log_t[:, k]) - self.log_derivative(k, log_t[:, k - 1]) for k in range(1, u.shape[1])
        ]
        return _inside(np.column_stack([u[:, 0], *np.exp(logs)]))

    def sample(self, draws: Floats) -> Floats:
        """From two more uniform columns than there are variables."""
        log_v = self.log_frailty(fold(draws[:, :2]))
        return _inside(self.inverse(np.log(-np.log(draws[:, 2:])) - log_v[:, None]))

    def _log_intervals(self, low: Floats, high: Floats, points: Floats) -> Floats:
        """The log-probability of each interval given each frailty, which makes a new last axis."""
        log_v = self.log_frailty(points)
        far, near = (np.exp(np.minimum(self.log_generator(end)[0][..., None] + log_v, 600)) for end in (low, high))
        far = np.where(((low == 0) & ~np.signbit(low))[..., None], np.inf, far)
        return _log1mexp(near - far) - near

    def log_weights(self, boxes: Floats, points: Floats) -> Floats:
        low, high = np.split(boxes, 2, axis=1)
        return self._log_intervals(low, high, points).sum(axis=1)

    def cells(self, cuts: Sequence[Floats], tol: float | None) -> Integral:
        ends = [np.concatenate([[0.0], points, [-0.0]]) for points in cuts]
        margins = [((v,), np.diff(unfold(points))) for v, points in enumerate(ends)]
        half, shape = len(cuts) // 2, [len(points) + 1 for points in cuts]

        def joint(factors: Sequence[Floats]) -> Floats:
            return reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[-1]), factors)

        def table(points: Floats) -> Floats:
            factors = [np.exp(self._log_intervals(end[:-1], end[1:], points)) for end in ends]
            return np.einsum("ap,bp->ab", joint(factors[:half]), joint(factors[half:])).reshape(shape)

        sequences, sums = [Sobol(2, k) for k in range(REPLICATES)], np.full((REPLICATES, *shape), TINY)
        for batch in range(1, 257):
            sums += [table(sequence.take(4096)) for sequence in sequences]
            if batch.bit_count() == 1:
                result = Integral.of_replicates(match_margins(sums, margins))
                if tol is None or result.error.max() <= tol:
                    break
        return result


def _inside(u: Floats) -> Floats:
    return np.clip(u, TINY, 1 - 2**-53)


def _log_polynomial(log_coefficients: Floats, log_x: Floats) -> Floats:
    """The log of sum(c[j] x^(j + 1))."""
    return special.logsumexp(log_coefficients + np.arange(1, len(log_coefficients) + 1) * log_x[:, None], axis=1)


def _recur(logs: Floats, same: Floats, raised: Floats) -> Floats:
    """Coefficients of a polynomial whose terms stay with one factor and rise in degree with another."""
    kept = logs + np.log(np.maximum(same, 1e-300))
    return np.logaddexp(np.append(kept, -np.inf), np.append(-np.inf, logs + np.log(raised)))


class Gumbel(Archimedean):
    """phi(u) = (-log u)^theta. The frailty is positive stable."""

    def log_generator(self, u: Floats) -> tuple[Floats, Floats]:
        x = _minus_log(u)
        return self.theta * np.log(x), math.log(self.theta) + (self.theta - 1) * np.log(x) + x

    def inverse(self, log_t: Floats) -> Floats:
        return np.exp(-np.exp(log_t / self.theta))

    def log_derivative(self, order: int, log_t: Floats) -> Floats:
        alpha = 1 / self.theta
        logs = np.log([alpha])
        for k in range(1, order):
            logs = _recur(logs, k - alpha * np.arange(1, k + 1), np.full(k, alpha))
        return _log_polynomial(logs, alpha * log_t) - np.exp(alpha * log_t) - order * log_t

    def log_frailty(self, points: Floats) -> Floats:
        """Kanter's representation."""
        alpha, angle = 1 / self.theta, np.pi * unfold(points[:, 0])
        outer = np.log(np.sin(alpha * angle)) - self.theta * np.log(np.sin(np.pi * np.abs(points[:, 0])))
        return outer + special.xlogy(self.theta - 1, np.sin((1 - alpha) * angle) / _minus_log(points[:, 1]))


class Frank(Archimedean):
    """phi(u) = -log((1 - exp(-theta u)) / (1 - exp(-theta))). The frailty has the logarithmic distribution."""

    def log_generator(self, u: Floats) -> tuple[Floats, Floats]:
        rise, rest = np.expm1(self.theta * np.maximum(unfold(u), TINY)), np.maximum(unfold(-u), TINY)
        return np.log(np.log1p(-np.expm1(-self.theta * rest) / rise)), np.log(self.theta / rise)

    def _log_z(self, log_t: Floats) -> Floats:
        return _log1mexp(np.array(-self.theta)) - np.exp(log_t)

    def inverse(self, log_t: Floats) -> Floats:
        return -_log1mexp(self._log_z(log_t)) / self.theta

    def log_derivative(self, order: int, log_t: Floats) -> Floats:
        """A polylogarithm of z, as a polynomial in z / (1 - z)."""
        logs, log_z = np.zeros(1), self._log_z(log_t)
        for k in range(1, order):
            logs = _recur(logs, np.arange(1.0, k + 1), np.arange(1.0, k + 1))
        return _log_polynomial(logs, log_z - _log1mexp(log_z)) - math.log(self.theta)

    def log_frailty(self, points: Floats) -> Floats:
        """Kemp's mixture of geometric distributions."""
        return np.log(np.floor(1 - _minus_log(points[:, 1]) / _log1mexp(-self.theta * unfold(points[:, 0]))))
