"""Members made of extremely randomised trees, averaged or boosted. They assume no shape of the readings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import special

from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.threads import checkpoint
from ._member import Examples, JointScorer, Member, Reports, Scale
from ._stack import squashed
from ._tree_loops import Growth, Trees, grow

_LEAVES = ((2, 30), (20, 15))
"""For fine trees and for coarse ones: the fewest rows in a leaf, and the number of trees."""
_MOST_LEAVES = 5000  # with more rows than fill so many of the smallest leaves, all leaves grow in proportion
_STAGES = ((1, 50, 0.3), (3, 40, 0.2), (12, 25, 0.15), (12, 50, 0.15))
"""The depth of each stage's trees, their number, and the learning rate. Stumps come first, since they add up the
sensors' own effects, and the weights of the stack then decide how much interaction the rows support."""
_SUREST = 1e-4  # the least probability that trees may give a hypothesis


@dataclass(frozen=True, eq=False)
class Forest(Member):
    """Groups of trees, with the nodes of `grow` end to end. Each group gives a variant."""

    sizes: tuple[int, ...]
    sensors: Integers
    cuts: Integers
    values: Floats

    def __post_init__(self) -> None:
        shaped = self.sensors.ndim == 1 and self.sensors.shape == self.cuts.shape == self.values.shape
        typed = (self.sensors.dtype, self.cuts.dtype, self.values.dtype) == (np.int16, np.uint8, np.float32)
        if not (shaped and typed and np.isfinite(self.values).all() and min(self.sizes) > 0):
            raise ValueError("each node of a tree needs a sensor, a cut and a finite value")
        shares = self.values[self.sensors >= 0]
        if ((shares < 0) | (shares > 1)).any():
            raise ValueError("the share of a cut's lower side must lie between 0 and 1")
        if len(self._ends) != sum(self.sizes) or self._ends[-1] != len(self.sensors):
            raise ValueError("the nodes do not make up the trees")

    @classmethod
    def of(cls, groups: Sequence[Sequence[Floats]]) -> Self:
        return cls._of_nodes(tuple(map(len, groups)), [nodes for group in groups for nodes in group])

    @classmethod
    def _of_nodes(cls, sizes: tuple[int, ...], nodes: Sequence[Floats]) -> Self:
        sensors, cuts, values = np.vstack(nodes).T
        values = values.astype(np.float16)  # three digits are plenty, and halve a saved file
        arrays = frozen(sensors, np.int16), frozen(cuts, np.uint8), frozen(values, np.float32)
        return cls(sizes, *arrays)

    @classmethod
    def joined(cls, forests: Sequence[Self]) -> Self:
        """One forest, in each of whose groups stand the trees of that group in all."""

        def group(forest: Self, k: int) -> Floats:
            start, stop = np.append(0, forest._ends)[[sum(forest.sizes[:k]), sum(forest.sizes[: k + 1])]]
            return np.column_stack([forest.sensors, forest.cuts, forest.values])[start:stop]

        sizes = tuple(map(sum, zip(*(forest.sizes for forest in forests), strict=True)))
        return cls._of_nodes(sizes, [group(forest, k) for k in range(len(sizes)) for forest in forests])

    @property
    def variants(self) -> int:
        return len(self.sizes)

    def suits(self, scales: Sequence[Scale]) -> bool:
        return bool(self.sensors.max() < len(scales))

    @cached_property
    def _ends(self) -> Integers:
        """Of the trees among the nodes. A tree is complete once it has one more leaf than cuts."""
        surplus = np.maximum.accumulate(np.where(self.sensors < 0, 1, -1).cumsum().clip(0))
        return np.flatnonzero(np.diff(surplus, prepend=0)) + 1

    @cached_property
    def _trees(self) -> Trees:
        return Trees.of(self.sensors, self.cuts, self.values)

    @cached_property
    def _groups(self) -> Integers:
        """The group of each tree."""
        return np.repeat(np.arange(self.variants, dtype=np.uint32), self.sizes)

    def _ratios(self, sums: Floats) -> Floats:
        """From the sum over each group's trees, along the last axis."""
        raise NotImplementedError

    @staticmethod
    def _needed(used: Booleans) -> Booleans:
        """The groups on which these variants rest."""
        return used

    def log_ratios(self, reports: Reports) -> Floats:
        return self._ratios(self._trees.sums(reports.codes, self._trees.roots, self._groups, self.variants))

    @classmethod
    def joint_scorer(cls, fits: Sequence[Self], used: Booleans) -> JointScorer:
        first = fits[0]
        if any(fit.sizes != first.sizes for fit in fits):
            return super().joint_scorer(fits, used)
        trees = Trees.of(*map(np.concatenate, zip(*((fit.sensors, fit.cuts, fit.values) for fit in fits), strict=True)))
        groups = np.tile(first._groups, len(fits))
        order = np.argsort(groups, kind="stable")
        order = order[cls._needed(used)[groups[order]]]
        shape, fit_of = (len(fits), len(used)), order // sum(first.sizes)
        columns = (fit_of * len(used) + groups[order]).astype(np.uint32)
        sums = partial(trees.sums, roots=trees.roots[order], columns=columns, width=math.prod(shape))
        return lambda reports: first._ratios(sums(reports.codes).reshape(-1, *shape))


def _balanced(codes: Integers, counts: Floats) -> tuple[Integers, Floats, Floats, Floats]:
    """The codes by sensor, each row's weight under H0 and H1 when both weigh the same, and its count."""
    totals = counts.sum(axis=1, keepdims=True)
    h0, h1 = counts / totals * math.sqrt(totals.prod())
    return np.ascontiguousarray(codes.T), h0, h1, counts.sum(axis=0)


@dataclass(frozen=True, eq=False)
class ExtraTrees(Forest, kind="CountedBoxes"):
    """Both hypotheses' rows are counted in the leaves of random trees: fine ones, and coarse ones."""

    name = "extra trees"

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> ExtraTrees:
        return cls.grown(examples.reports.codes, examples.counts, rng)

    @classmethod
    def grown(cls, rows: Integers, weights: Floats, rng: np.random.Generator) -> ExtraTrees:
        """From the codes of rows, and how much each counts under H0 and under H1."""
        codes, h0, h1, counts = _balanced(rows, weights)
        terms, tries = np.array([h1, h0 + h1, counts]), math.ceil(1.5 * math.sqrt(len(codes)))
        stretch = max(len(counts) / _MOST_LEAVES / _LEAVES[0][0], 1.0)

        def tree(least: float) -> Floats:
            checkpoint()
            return grow(codes, terms, Growth(depth=60, least=least * stretch, tries=tries, shrinkage=3.0), rng)[0]

        return cls.of([[tree(least) for _ in range(count)] for least, count in _LEAVES])

    def _ratios(self, sums: Floats) -> Floats:
        return special.logit(np.minimum(np.maximum(sums / self.sizes, _SUREST), 1 - _SUREST))

    def credits(self, reports: Reports) -> Floats:
        """Shape (rows, columns, variants): each column's part in the squashed log-ratios, along the rows' paths."""
        groups = (self._trees.roots[self._groups == k] for k in range(self.variants))
        moves = np.dstack([self._trees.credits(reports.codes, roots) for roots in groups]) / self.sizes
        ratios = self.log_ratios(reports)
        ratios[ratios == 0] = _SUREST
        return moves * (2 * squashed(ratios) / np.tanh(ratios / 2))[:, None]  # the slope from even odds to the row's


@dataclass(frozen=True, eq=False)
class GradientBoosting(Forest, kind="BoostedBoxes"):
    """Each tree corrects the log-ratio of those before it. Each stage of ever finer ones ends in a variant."""

    name = "gradient boosting"

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> GradientBoosting:
        codes, h0, h1, counts = _balanced(examples.reports.codes, examples.counts)
        ratios = np.zeros(len(counts))

        def correction(depth: int, rate: float) -> Floats:
            checkpoint()
            p = special.expit(ratios)
            terms = np.array([h1 - (h0 + h1) * p, (h0 + h1) * np.maximum(p * (1 - p), _SUREST), counts])
            nodes, fitted = grow(
                codes, terms, Growth(depth, least=4.0, tries=max(5, len(codes) // 3), shrinkage=20.0), rng
            )
            ratios[:] += rate * fitted
            nodes[nodes[:, 0] < 0, 2] *= rate
            return nodes

        return cls.of([[correction(depth, rate) for _ in range(count)] for depth, count, rate in _STAGES])

    def _ratios(self, sums: Floats) -> Floats:
        return sums.cumsum(axis=-1)

    @staticmethod
    def _needed(used: Booleans) -> Booleans:
        return np.logical_or.accumulate(used[::-1])[::-1]
