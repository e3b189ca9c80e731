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

_MAX_ROWS = 5000
_STEPS = 30
_BATCHES = 20
_GREED = 2.5
_PLAIN_PENALTY = 25.0
_SIGNED_PENALTY = 100.0
_LEAST_TOTAL = 0.02


def squashed(log_ratios: Floats) -> Floats:
    """Moderate evidence stays as it is, and a model's more extreme claims count by their logarithm."""
    return 4 * np.arcsinh(log_ratios / 4)


def combined(columns: Floats, weights: Floats) -> Floats:
    """The last weight is the constant. There may be one row of weights for each row of columns."""
    return (columns * weights[..., :-1]).sum(axis=1) + weights[..., -1]


class Labelled(NamedTuple):
    """Reports or their held-out scores, with each row's hypothesis and fold. The rows keep their order in time."""

    columns: Floats
    labels: Integers
    folds: Integers

    def take(self, rows: Integers) -> Labelled:
        """By their numbers, or by a mark for each."""
        return Labelled(self.columns[rows], self.labels[rows], self.folds[rows])

    def thinned(self, most: int) -> Labelled:
        """At most so many evenly spaced rows of each hypothesis."""
        return self.take(np.concatenate([evenly(np.flatnonzero(self.labels == k), most) for k in (0, 1)]))


def evenly(rows: Integers, most: int) -> Integers:
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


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


def _regress(held: Labelled, rows: float, prior: Floats, penalty: Floats, least: Floats) -> Floats:
    """Newton's method with step halving, for data that are worth so many independent rows."""
    columns = np.column_stack([held.columns, np.ones(len(held.labels))])
    shares, signs = rows / 2 / np.bincount(held.labels)[held.labels], 1 - 2 * held.labels

    def evaluate(weights: Floats) -> tuple[float, Floats, Floats]:
        errors, pull = signs * np.einsum("nc,c->n", columns, weights), (penalty * (weights - prior)).sum(axis=1)
        return (shares * np.logaddexp(0, errors)).sum() + (pull * (weights - prior)).sum() / 2, errors, pull

    weights = prior
    loss, errors, pull = evaluate(weights)
    for _ in range(_STEPS):
        wrong = special.expit(errors)
        gradient = np.einsum("nc,n->c", columns, shares * signs * wrong) + pull
        step = _bounded_step(_curvature(columns, shares * wrong * (1 - wrong)) + penalty, gradient, least - weights)
        while (trial := evaluate(weights + step))[0] > loss + 1e-9:
            step /= 2
        weights, gain, (loss, errors, pull) = np.maximum(weights + step, least), loss - trial[0], trial
        if gain < 1e-2:
            break
    return weights


def effective_rows(scores: Floats, labels: Integers) -> float:
    """How many independent rows, half of each hypothesis, would tell as much about a weight.

    Consecutive rows of a recording err alike. The means of long batches of the errors show by how much.
    """
    chances, variance = special.expit(scores), 0.0
    for errors in (chances[labels == 0], chances[labels == 1]):
        batches = [batch.mean() for batch in np.array_split(errors, min(_BATCHES, len(errors)))]
        variance += max(np.var(batches) / len(batches) / (errors.var() + 1e-12), 1 / len(errors))
    return 4 / variance


def fit_weights(held: Labelled, favour: Floats) -> Floats:
    """The weights and the constant.

    A column with some `favour` is a rule of its own, and its weight is not negative. Those weights are drawn towards
    shares that grow with the favour and with what each rule achieves alone, but their sum is nearly free, since it
    decides the calibration. The other weights are drawn towards 0. If the rows show no evidence at all, a little
    weight remains, so that the scores still put rows in an order.
    """
    shares, plain = np.append(favour / favour.sum(), 0), np.append(favour > 0, False)
    if len(np.unique(held.labels)) < 2:
        return shares
    held = held.thinned(_MAX_ROWS)
    rows = effective_rows(combined(held.columns, shares), held.labels)
    h0, h1 = (held.columns[held.labels == k][:, favour > 0] for k in (0, 1))
    gaps = (h1.mean(axis=0) - h0.mean(axis=0)) / 2
    spreads = np.sqrt((h0.var(axis=0) + h1.var(axis=0)) / 2 + gaps**2 + 1e-9)
    information = -np.log1p(-0.99 * (np.maximum(gaps, 0) / spreads) ** 2) / 2
    shares[plain] = special.softmax(np.log(shares[plain]) + _GREED * np.sqrt(rows) * information)

    units = np.ones(len(shares))  # in which all rules have the same spread, so that the boldest does not dominate
    units[plain] = np.minimum(np.median(spreads) / spreads, 5)
    ridge = np.append(np.where(favour > 0, _PLAIN_PENALTY, _SIGNED_PENALTY), 1.0)
    aside = np.eye(len(shares)) - np.outer(shares, plain)  # from weights to their departure from the shares
    penalty = np.einsum("ka,kb->ab", aside, ridge[:, None] * aside) + np.outer(plain, plain)
    rescaled = held._replace(columns=held.columns * units[:-1])
    weights = _regress(rescaled, rows, shares, penalty, np.where(plain, 0, -np.inf))
    return units * (weights + shares * max(_LEAST_TOTAL - weights[plain].sum(), 0))
