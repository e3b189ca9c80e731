"""The weights of a stack: logistic regression in which both hypotheses are equally likely.

Such a regression estimates the log-likelihood ratio itself. No sum here goes through BLAS, whose results depend on
its threads.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ...._numerics.arrays import Floats, Integers
from ...._numerics.compiler.cache import compiled
from .._folds import Layout, evenly

_MAX_ROWS = 5000  # of each hypothesis, which is plenty for some thirty weights
_STEPS = 30  # of Newton's method, which usually needs under ten
_SETTLED = 1e-2  # in log-likelihood
_RIDGE = 1.0  # a standard normal prior on each weight, which only keeps rules that are nearly equal apart
_SIGNED_RIDGE = 25.0  # a standard deviation of 0.2 for each correction, of which there are as many as sensors
_LEAST_TOTAL = 0.02  # of the weights, so that scores put rows in an order even if the training rows show no evidence
_MODERATE = 4.0  # a log-ratio, or odds of 55 to 1, beyond which a fitted model is seldom to be believed


def squashed(log_ratios: Floats) -> Floats:
    """Moderate evidence stays as it is, and a model's more extreme claims count by their logarithm."""
    return _MODERATE * np.arcsinh(log_ratios / _MODERATE)


def combined(columns: Floats, weights: Floats) -> Floats:
    """The last weight is the constant. There may be one row of weights for each row of columns."""
    return (columns * weights[..., :-1]).sum(axis=1) + weights[..., -1]


class Labelled(NamedTuple):
    """Reports or their held-out scores, with each row's hypothesis, fold and group. The rows keep their order."""

    columns: Floats
    labels: Integers
    folds: Integers
    groups: Integers
    ordered: bool

    def take(self, rows: Integers) -> Labelled:
        """By their numbers, or by a mark for each."""
        return Labelled(self.columns[rows], self.labels[rows], self.folds[rows], self.groups[rows], self.ordered)

    def effective_rows(self, scores: Floats) -> float:
        """How many independent rows, half of each hypothesis, would tell as much about a weight.

        That depends on how alike the errors of these scores are, in neighbouring rows and within groups.
        """
        sizes = []
        for own in (self.labels == 0, self.labels == 1):
            layout = Layout(own.sum(), own.sum(keepdims=True) if self.ordered else None, self.groups[own])
            sizes.append(layout.series(special.expit(scores[own])).effective_size())
        return 4 / (1 / sizes[0] + 1 / sizes[1])

    def thinned(self, most: int) -> Labelled:
        """At most so many evenly spaced rows of each hypothesis."""
        return self.take(np.concatenate([evenly(np.flatnonzero(self.labels == k), most) for k in (0, 1)]))


@compiled
def _curvature(columns: Floats, weights: Floats) -> Floats:
    size = columns.shape[1]
    sums = np.zeros((size, size))
    for i in range(len(columns)):
        row = columns[i]
        for a in range(size):
            factor, line = weights[i] * row[a], sums[a]
            for b in range(size):
                line[b] += factor * row[b]
    return sums


@compiled
def _bounded_step(curvature: Floats, gradient: Floats, least: Floats) -> Floats:
    """The minimum of a quadratic function above these bounds, by coordinate descent."""
    step, gradient = np.zeros(len(gradient)), gradient.copy()
    for _ in range(2000):
        largest = 0.0
        for a in range(len(step)):
            change = max(-gradient[a] / curvature[a, a], least[a] - step[a])
            step[a], largest = step[a] + change, max(largest, abs(change))
            for b in range(len(step)):
                gradient[b] += change * curvature[a, b]
        if largest < 1e-6:
            break
    return step


def _regress(held: Labelled, rows: float, prior: Floats, ridge: Floats, least: Floats) -> Floats:
    """Newton's method with step halving, for data that are worth so many independent rows."""
    columns = np.column_stack([held.columns, np.ones(len(held.labels))])
    shares, signs = rows / 2 / np.bincount(held.labels)[held.labels], 1 - 2 * held.labels

    def evaluate(weights: Floats) -> tuple[float, Floats, Floats]:
        errors, pull = signs * np.einsum("nc,c->n", columns, weights), ridge * (weights - prior)
        return (shares * np.logaddexp(0, errors)).sum() + (pull * (weights - prior)).sum() / 2, errors, pull

    weights = prior
    loss, errors, pull = evaluate(weights)
    for _ in range(_STEPS):
        wrong = special.expit(errors)
        gradient = np.einsum("nc,n->c", columns, shares * signs * wrong) + pull
        curvature = _curvature(columns, shares * wrong * (1 - wrong)) + np.diag(ridge)
        step = _bounded_step(curvature, gradient, least - weights)
        while (trial := evaluate(weights + step))[0] > loss + 1e-9:
            step /= 2
        weights, gain, (loss, errors, pull) = np.maximum(weights + step, least), loss - trial[0], trial
        if gain < _SETTLED:
            break
    return weights


def fit_weights(held: Labelled, prior: Floats) -> Floats:
    """The weights and the constant.

    A column with a share of the `prior` is a rule of its own, whose weight is drawn towards that share and is not
    negative. The other columns are corrections of either sign, and are drawn towards 0.
    """
    shares, rules = np.append(prior / prior.sum(), 0), np.append(prior > 0, False)
    if len(np.unique(held.labels)) < 2:
        return shares
    held = held.thinned(_MAX_ROWS)
    ridge = np.append(np.where(prior > 0, _RIDGE, _SIGNED_RIDGE), _RIDGE)
    rows = held.effective_rows(combined(held.columns, shares))
    weights = _regress(held, rows, shares, ridge, np.where(rules, 0, -np.inf))
    return weights + shares * max(_LEAST_TOTAL - weights[rules].sum(), 0)
