"""The members made of decision trees: extremely randomised trees, averaged or boosted.

They assume no shape of distribution. Both estimate the log-odds of H1 from rows that are weighted so that the two
hypotheses weigh the same, and those log-odds are the log-likelihood ratio.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from ...._core.tuning import Tuning, tuned
from ...._numerics.arrays import Booleans, Floats, Integers, frozen
from ...._numerics.threads import checkpoint
from ._member import Examples, JointScorer, Member, Reports, Scale
from ._stack import SquashTuning, squashed
from ._tree_loops import Growth, LinkedTrees, grow

_EXTRA_TREES = ((2, 30), (20, 15))
"""For the fine extra trees and for the coarse ones: the fewest rows in a leaf, and the number of trees."""
_MAX_LEAVES = 5000  # of an extra tree, which bounds a saved file; with more rows, all leaves grow in proportion
_EXTRA_DEPTH = 60  # so deep that the size of the leaves, and not the depth, stops an extra tree
_EXTRA_SHRINKAGE = 3.0  # rows with the parent's value, so that a small pure leaf claims no certainty

_BOOSTING_STAGES = ((1, 50, 0.3), (3, 40, 0.2), (12, 25, 0.15), (12, 50, 0.15))
"""The depth of each stage's trees, their number, and the learning rate. Stumps come first, since they add up the
sensors' main effects, and the weights of the stack then decide how much interaction the rows support."""
_BOOSTING_LEAF_ROWS = 4.0  # so that no single row gets a correction of its own
_BOOSTING_SHRINKAGE = 20.0  # in units of the Hessian, which damps the Newton step of a leaf with little information
_LEAST_HESSIAN = 1e-4  # of a row's log-loss, which keeps a Newton step finite where the fit is already sure


@dataclass(frozen=True, eq=False)
class ForestTuning(Tuning, kind="ForestTuning"):
    """How grown trees score a row."""

    least_probability: float = tuned(1e-4, 1e-12, 0.1)
    """The least probability that averaged trees may give a hypothesis, which keeps their log-odds finite."""
    least_part: float = tuned(0.03, 0.0, 1.0)
    """Missing values divide a row among branches. So small a part is followed no further, which bounds the time."""


@dataclass(frozen=True, eq=False)
class Forest(Member):
    """Groups of trees, each of which gives a variant. The arrays hold the nodes of `grow`, with trees end to end."""

    sizes: tuple[int, ...]
    """The number of trees in each group."""
    sensors: Integers
    """The sensor of each split, or -1 for a leaf."""
    cuts: Integers
    """The highest code on the lower side of each split."""
    values: Floats
    """The value of each leaf, or the share of a split's weight that went to its lower side."""
    tuning: ForestTuning = field(default_factory=ForestTuning)

    def __post_init__(self) -> None:
        shaped = self.sensors.ndim == 1 and self.sensors.shape == self.cuts.shape == self.values.shape
        typed = (self.sensors.dtype, self.cuts.dtype, self.values.dtype) == (np.int16, np.uint8, np.float32)
        if not (shaped and typed and np.isfinite(self.values).all() and min(self.sizes) > 0):
            raise ValueError("each node of a tree needs a sensor, a cut and a finite value")
        shares = self.values[self.sensors >= 0]
        if ((shares < 0) | (shares > 1)).any():
            raise ValueError("the share of a cut's lower side must lie between 0 and 1")
        if len(self._tree_ends) != sum(self.sizes) or self._tree_ends[-1] != len(self.sensors):
            raise ValueError("the nodes do not make up the trees")

    @classmethod
    def of(cls, groups: Sequence[Sequence[Floats]]) -> Self:
        """From groups of trees, each tree being the nodes that `grow` returns."""
        sizes = tuple(len(group) for group in groups)
        return cls._of_nodes(sizes, [tree for group in groups for tree in group], ForestTuning())

    @classmethod
    def _of_nodes(cls, sizes: tuple[int, ...], nodes: Sequence[Floats], tuning: ForestTuning) -> Self:
        sensors, cuts, values = np.vstack(nodes).T
        values = values.astype(np.float16)  # three digits are plenty, and halve a saved file
        return cls(sizes, frozen(sensors, np.int16), frozen(cuts, np.uint8), frozen(values, np.float32), tuning)

    @classmethod
    def joined(cls, forests: Sequence[Self]) -> Self:
        """One forest, whose k-th group has the trees of the k-th groups of all `forests`."""
        groups = range(forests[0].variants)
        sizes = tuple(sum(forest.sizes[group] for forest in forests) for group in groups)
        nodes = [forest._nodes_of(group) for group in groups for forest in forests]
        return cls._of_nodes(sizes, nodes, forests[0].tuning)

    def _nodes_of(self, group: int) -> Floats:
        """The nodes of one group's trees, with shape (nodes, 3)."""
        tree_starts = np.append(0, self._tree_ends)
        first_tree = sum(self.sizes[:group])
        start = tree_starts[first_tree]
        stop = tree_starts[first_tree + self.sizes[group]]
        return np.column_stack([self.sensors, self.cuts, self.values])[start:stop]

    @property
    def variants(self) -> int:
        return len(self.sizes)

    def suits(self, scales: Sequence[Scale]) -> bool:
        return bool(self.sensors.max() < len(scales))

    @cached_property
    def _tree_ends(self) -> Integers:
        """Where each tree ends among the nodes. A tree is complete once it has one more leaf than splits."""
        leaves_less_splits = np.where(self.sensors < 0, 1, -1).cumsum()
        complete_trees = np.maximum.accumulate(leaves_less_splits.clip(0))
        return np.flatnonzero(np.diff(complete_trees, prepend=0)) + 1

    @cached_property
    def _linked(self) -> LinkedTrees:
        return LinkedTrees.of(self.sensors, self.cuts, self.values)

    @cached_property
    def _group_of_tree(self) -> Integers:
        return np.repeat(np.arange(self.variants, dtype=np.uint32), self.sizes)

    def _ratios_of_sums(self, sums: Floats) -> Floats:
        """The variants' log-likelihood ratios from the sums over each group's trees. Both have shape (..., groups)."""
        raise NotImplementedError

    @staticmethod
    def _groups_needed(used: Booleans) -> Booleans:
        """Marks the groups on which the `used` variants rest."""
        return used

    def log_ratios(self, reports: Reports) -> Floats:
        trees = self._linked
        sums = trees.sums(reports.codes, trees.roots, self._group_of_tree, self.variants, self.tuning.least_part)
        return self._ratios_of_sums(sums)

    @classmethod
    def joint_scorer(cls, fits: Sequence[Self], used: Booleans) -> JointScorer:
        alike = len({(fit.sizes, fit.tuning) for fit in fits}) == 1
        return _JointForests(fits, used) if alike else super().joint_scorer(fits, used)


class _JointForests:
    """A `JointScorer` that walks the needed trees of all fits in one pass. The fits have the same sizes and tuning."""

    def __init__(self, fits: Sequence[Forest], used: Booleans) -> None:
        self._first = fits[0]
        self._shape = (len(fits), len(used))
        self._trees = LinkedTrees.of(
            np.concatenate([fit.sensors for fit in fits]),
            np.concatenate([fit.cuts for fit in fits]),
            np.concatenate([fit.values for fit in fits]),
        )

        # Sort the trees by group, so that those of like depth are walked together, and keep the needed ones.
        group_of_tree = np.tile(self._first._group_of_tree, len(fits))
        order = np.argsort(group_of_tree, kind="stable")
        needed = self._first._groups_needed(used)
        order = order[needed[group_of_tree[order]]]
        self._roots = self._trees.roots[order]

        # Each group of each fit is summed in a column of its own.
        fit_of_tree = order // sum(self._first.sizes)
        self._columns = (fit_of_tree * len(used) + group_of_tree[order]).astype(np.uint32)

    def __call__(self, reports: Reports) -> Floats:
        width = math.prod(self._shape)
        sums = self._trees.sums(reports.codes, self._roots, self._columns, width, self._first.tuning.least_part)
        return self._first._ratios_of_sums(sums.reshape(-1, *self._shape))


def _balanced_weights(counts: Floats) -> Floats:
    """Rescales `counts` of shape (2, rows) so that each hypothesis has the geometric mean of the two totals."""
    totals = counts.sum(axis=1, keepdims=True)
    return counts / totals * math.sqrt(totals.prod())


@dataclass(frozen=True, eq=False)
class ExtraTrees(Forest, kind="CountedBoxes"):
    """Extremely randomised trees (Geurts, Ernst and Wehenkel 2006), in a group with fine leaves and one with coarse.

    A leaf's value is the share of H1 in its weight, and a group's mean of those is the probability of H1.
    """

    name = "extra trees"

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> ExtraTrees:
        return cls.grown(examples.reports.codes, examples.counts, rng)

    @classmethod
    def grown(cls, codes: Integers, counts: Floats, rng: np.random.Generator) -> ExtraTrees:
        """From `codes` of shape (rows, sensors), and each row's `counts` under H0 and H1, with shape (2, rows)."""
        rows, sensors = codes.shape
        by_sensor = np.ascontiguousarray(codes.T)
        h0, h1 = _balanced_weights(counts)
        statistics = np.array([h1, h0 + h1, counts.sum(axis=0)])

        candidates = math.ceil(1.5 * math.sqrt(sensors))  # half as many again as is usual for classification
        finest_leaf = _EXTRA_TREES[0][0]
        leaf_factor = max(rows / _MAX_LEAVES / finest_leaf, 1.0)
        groups = []
        for leaf_rows, tree_count in _EXTRA_TREES:
            growth = Growth(_EXTRA_DEPTH, leaf_rows * leaf_factor, candidates, _EXTRA_SHRINKAGE)
            trees = []
            for _ in range(tree_count):
                checkpoint()
                nodes, _ = grow(by_sensor, statistics, growth, rng)
                trees.append(nodes)
            groups.append(trees)
        return cls.of(groups)

    def _ratios_of_sums(self, sums: Floats) -> Floats:
        least = self.tuning.least_probability
        probabilities = np.minimum(np.maximum(sums / self.sizes, least), 1 - least)  # faster than `clip` on one row
        return special.logit(probabilities)

    def contributions(self, reports: Reports, squash: SquashTuning) -> Floats:
        """Each sensor's part in the squashed log-likelihood ratios, with shape (rows, sensors, variants)."""
        by_group = []
        for group in range(self.variants):
            roots = self._linked.roots[self._group_of_tree == group]
            by_group.append(self._linked.contributions(reports.codes, roots))
        to_probability = np.dstack(by_group) / self.sizes

        # Convert them by the slope of the secant from even odds to the row's own. At log-odds r, the probability
        # exceeds 1/2 by tanh(r / 2) / 2.
        ratios = self.log_ratios(reports)
        ratios[ratios == 0] = self.tuning.least_probability  # any small number avoids 0 / 0
        slopes = 2 * squashed(ratios, squash) / np.tanh(ratios / 2)
        return to_probability * slopes[:, None]


@dataclass(frozen=True, eq=False)
class GradientBoosting(Forest, kind="BoostedBoxes"):
    """Boosting of the log-loss by Newton steps (Friedman, Hastie and Tibshirani 2000), with extremely randomised trees.

    Each tree corrects the log-odds of those before it. The groups are stages of ever deeper trees, and a variant is the
    sum of all trees up to the end of its stage.
    """

    name = "gradient boosting"

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> GradientBoosting:
        by_sensor = np.ascontiguousarray(examples.reports.codes.T)
        h0, h1 = _balanced_weights(examples.counts)
        weights = h0 + h1
        counts = examples.counts.sum(axis=0)
        candidates = max(5, len(by_sensor) // 3)  # a third of the sensors, as is usual for regression forests

        log_odds = np.zeros(len(counts))
        stages = []
        for depth, tree_count, learning_rate in _BOOSTING_STAGES:
            growth = Growth(depth, _BOOSTING_LEAF_ROWS, candidates, _BOOSTING_SHRINKAGE)
            trees = []
            for _ in range(tree_count):
                checkpoint()
                # A leaf's Newton step is its sum of negative gradients over its sum of Hessians.
                probabilities = special.expit(log_odds)
                negative_gradients = h1 - weights * probabilities
                hessians = weights * np.maximum(probabilities * (1 - probabilities), _LEAST_HESSIAN)
                nodes, steps = grow(by_sensor, np.array([negative_gradients, hessians, counts]), growth, rng)

                log_odds += learning_rate * steps
                is_leaf = nodes[:, 0] < 0
                nodes[is_leaf, 2] *= learning_rate
                trees.append(nodes)
            stages.append(trees)
        return cls.of(stages)

    def _ratios_of_sums(self, sums: Floats) -> Floats:
        return sums.cumsum(axis=-1)

    @staticmethod
    def _groups_needed(used: Booleans) -> Booleans:
        """A stage is needed if its own variant or any later one is used."""
        return np.logical_or.accumulate(used[::-1])[::-1]
