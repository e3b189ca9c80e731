"""The scorer, which turns what the sensors send into evidence. Every threshold and decision rests on one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._core.recordings import windows_of
from ..._core.tables import Table
from ..._core.values import Value
from ..._numerics.arrays import Floats, Integers
from ..._numerics.threads import checkpoint

Decisions: TypeAlias = NDArray[Any]
"""Sensors along the last axis. NaN is a lost report."""

State: TypeAlias = Floats | None
"""What a scorer keeps of the earlier rows of a recording. None stands for its start."""


CERTAIN = 1e3
"""Stands for the infinite evidence that a known margin can give."""


def bounded(scores: Floats) -> Floats:
    """Finite scores, in which a row that both hypotheses rule out speaks for neither."""
    return np.where(np.isfinite(scores), scores, CERTAIN * (1.0 * (scores > 0) - (scores < 0)))


def by_masking(score: Callable[[Floats], Floats], rows: Floats) -> Floats:
    """Each sensor's evidence, as the mean of its own ratio and of what it adds to that of all others.

    These are the first and the last term of its Shapley value. The first credits each of several sensors that show the
    same, and the last one that only breaks its dependence.
    """
    whole = bounded(score(rows))
    result = np.empty(rows.shape)
    for j, own in enumerate(np.eye(rows.shape[1], dtype=bool)):
        checkpoint()
        alone = bounded(score(np.where(own, rows, np.nan)))
        without = bounded(score(np.where(own, np.nan, rows)))
        result[:, j] = (alone + whole - without) / 2
    return result


def require_possible(scores: Floats, decisions: Decisions) -> Floats:
    """The scores of these rows, or an error that names the first row that has none."""
    if scores.size and np.isnan(scores.min()):
        pattern = decisions.reshape(len(scores), -1)[np.isnan(scores).argmax()]
        raise ValueError(f"the pattern {pattern.tolist()} is impossible under both hypotheses")
    return scores


def added_up(windows: Floats) -> Floats:
    """The sum of each window, from scores of shape (windows, rows)."""
    with np.errstate(invalid="ignore"):
        sums = windows.sum(axis=1)
    if np.isnan(sums).any():
        raise ValueError(
            f"window {np.isnan(sums).argmax()} is impossible under both hypotheses: one of its patterns "
            "rules out H0, and another H1"
        )
    return sums


class Scorer(Value):
    """Gives each row of a recording a score, which is the larger the more the row speaks for an event.

    A subclass claims only what holds for it, since thresholds rely on these claims.
    """

    is_ratio: ClassVar[bool] = False
    """Whether scores are true log-likelihood ratios, as the bounds of Lorden and Wald need."""
    standardised: ClassVar[bool] = False
    """Whether scores keep about their null distribution when reports are missing, so that only outages count."""

    @property
    def memoryless(self) -> bool:
        """Whether each row is scored alone, as a convolution or a cache of rows needs."""
        return False

    @property
    def order(self) -> int:
        """On how many earlier rows a true ratio is conditioned. They are then its state."""
        return 0

    @property
    def sensors(self) -> int:
        raise NotImplementedError

    @property
    def levels(self) -> tuple[int, ...] | None:
        """How many decisions each sensor has, or None for raw readings."""
        raise NotImplementedError

    @property
    def costly(self) -> bool:
        """Whether a complete row takes an integration, or as long as one. It may steer effort, never a procedure."""
        return False

    @property
    def tabulated(self) -> bool:
        """Whether the scores come from a table of all patterns, from which thresholds can come too."""
        return False

    @property
    def highest(self) -> float:
        """The highest score of one row, as far as it is known."""
        return math.inf

    def score(self, decisions: Table, state: State = None) -> tuple[Floats, State]:
        """Check the next rows of a recording, and give their scores and the state after them.

        As with scipy's `lfilter`, a recording scores the same whole and in pieces. A given state is not changed.
        """
        return self.advance(self.checked(decisions), state)

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        """The scores of checked rows of shape (rows, sensors), and the state after them."""
        raise NotImplementedError

    def checked(self, decisions: Table) -> Floats:
        """The rows as a matrix of doubles, or an error about the first entry that its sensor cannot send."""
        values = decisions.values.astype(float, copy=False)
        if self.levels is None:
            decisions.finite(missing=True)
        else:
            valid = np.isnan(values) | ((values >= 0) & (values < np.array(self.levels)) & (values == np.floor(values)))
            advice = (
                f"Decisions are whole numbers from 0 to {max(self.levels) - 1}, or NaN for a lost report; readings go "
                "through quantize first"
            )
            decisions.refuse(~valid, "is not one of its sensor's decisions", advice)
        return values.reshape(-1, self.sensors)

    def score_each(self, decisions: Table | Decisions, lengths: Integers | None = None) -> Floats:
        """The scores of several recordings in one flat array. No state passes from one recording to the next.

        They follow each other in a matrix with these `lengths`. Without those, time is the axis before the last.
        """
        table = decisions if isinstance(decisions, Table) else Table(decisions, None, "decisions")
        if not table.values.size:
            return np.empty(0)
        if self.memoryless:
            return self.score(table)[0]
        rows = self.checked(table)
        length = np.atleast_2d(table.values).shape[-2]
        ends = np.arange(length, len(rows), length) if lengths is None else lengths.cumsum()[:-1]
        return self.score_recordings(rows, np.diff(ends, prepend=0, append=len(rows)))

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        """The scores of the checked rows of recordings with these lengths, each scored from its own start."""
        parts = np.split(rows, lengths.cumsum()[:-1])
        return np.concatenate([self.advance(part, None)[0] for part in parts if len(part)])

    def window_sums(self, decisions: Decisions, window: int, lengths: Integers | None = None) -> Floats:
        """The sum of the scores in each of the consecutive windows of recordings, as `score_each` takes them.

        With `lengths`, the rows that are left over at the end of a recording are dropped. Without, there must be none.
        """
        scores = require_possible(self.score_each(decisions, lengths), decisions)
        return added_up(scores.reshape(-1, window) if lengths is None else windows_of(scores, lengths, window))

    def prediction_errors(self, rows: Floats, state: State) -> Floats | None:
        """How far each of the next checked rows lies from its forecast, on a logarithmic scale. None without one."""
        return None

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """For the checked rows of recordings, about how much each sensor adds to each score."""
        return by_masking(lambda x: self.score_each(x, lengths), rows)

    def require(self, purpose: str, *, ratio: bool = False, memoryless: bool = False) -> None:
        """Refuse a `purpose` that needs likelihood ratios, or rows that are scored alone, if these scores are not."""
        if memoryless and not self.memoryless:
            raise ValueError(f"{purpose} needs rows that are scored alone, and this detector's scores use earlier rows")
        if ratio and not self.is_ratio:
            raise ValueError(
                f"{purpose} needs log-likelihood ratios, and this detector's scores are none. Use its score, test and "
                "monitor"
            )
