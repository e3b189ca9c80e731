"""The scorer of strangeness: levels, their residuals under each view, and the evidence in those."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._core.recordings import positions
from ...._numerics.arrays import Floats, Integers
from ...._numerics.threads import checkpoint
from .._scorer import Scorer, State
from ._evidence import PLANS, Evidence, Terms
from ._levels import Levels
from ._linear import LinearView
from ._views import View
from ._vine import VineView

ROWS_AT_ONCE = 512  # their terms and distances stay in the processor's cache
_PATH_ROWS = 5000  # they give the vine's correlations to about a hundredth


def terms_of(
    views: Sequence[View], name: str, memory: int, z: Floats, places: Integers, first: int = 0
) -> Iterator[tuple[slice, Terms]]:
    """The terms of the rows from `first` on, piece by piece. BLAS has its threads, and ours would only hinder them."""
    for start in range(first, len(z), ROWS_AT_ONCE):
        checkpoint()
        rows = slice(start, min(start + ROWS_AT_ONCE, len(z)))
        yield rows, Terms.of({key: r for view in views for key, r in view(z, places, rows).items()}, name, memory)


@dataclass(frozen=True, eq=False)
class NoveltyModel(Scorer, kind="NoveltyModel"):
    """Its state is the slow means of drift, the means of the terms, and the levels of the latest rows."""

    name: str
    memory: int
    scale: Levels
    views: tuple[View, ...]
    evidence: Evidence

    standardised = True

    def __post_init__(self) -> None:
        if (
            self.name not in PLANS
            or {view.shape[0] for view in self.views} != {self.sensors}
            or self.lags > self.memory
        ):
            raise ValueError("the models of the quiet state do not match their sensors or their memory")

    @property
    def sensors(self) -> int:
        return len(self.scale.centres)

    @property
    def levels(self) -> tuple[int, ...] | None:
        return None if self.scale.values is None else tuple(map(len, self.scale.values))

    @property
    def memoryless(self) -> bool:
        return not self.memory

    @property
    def lags(self) -> int:
        return max(view.shape[1] for view in self.views)

    def advance(self, rows: Floats, state: State) -> tuple[Floats, State]:
        if not len(rows):
            return np.empty(0), state
        earlier, drift, means = self._unpacked(state)
        places = np.arange(len(rows)) + (0 if state is None else max(len(earlier), 1))
        z, drift = self.scale(rows, places, drift)
        z = np.vstack([earlier, z])
        scores, means = self.of_levels(z, np.append(np.arange(len(earlier)), places), len(earlier), means)
        kept = z[max(len(z) - self.lags, 0) :]
        return scores, np.concatenate([drift, means, kept.ravel()]) if self.memory else None

    def _unpacked(self, state: State) -> tuple[Floats, State, State]:
        if state is None:
            return np.empty((0, self.sensors)), None, None
        drift, means, earlier = np.split(state, np.cumsum([self.scale.state_size, 2 * len(self.evidence.centres)]))
        if state.ndim != 1 or len(means) < 2 * len(self.evidence.centres) or len(earlier) % self.sensors:
            raise ValueError("the live state does not match its detector")
        return earlier.reshape(-1, self.sensors), drift, means

    def score_recordings(self, rows: Floats, lengths: Integers) -> Floats:
        return self.of_levels(self.scale(rows, places := positions(lengths))[0], places)[0]

    def evidence_by_sensor(self, rows: Floats, lengths: Integers) -> Floats:
        """By the linear residuals, which treat all sensors alike."""
        z, (view, evidence) = self.scale(rows, places := positions(lengths))[0], self._linear
        found, means = np.empty(z.shape), None
        for start in range(0, len(z), ROWS_AT_ONCE):
            checkpoint()
            residuals = view(z, places, part := slice(start, min(start + ROWS_AT_ONCE, len(z))))
            terms = Terms.of(residuals, "auto", self.memory)
            found[part], means = evidence.by_sensor(terms, residuals, places[part], means)
        return found

    @cached_property
    def _linear(self) -> tuple[View, Evidence]:
        """A vine's own residuals depend on the order of its sensors. So one that stands alone lends a path instead."""
        if not isinstance(view := self.views[0], VineView):
            return view, self.evidence
        z, places = view.path(_PATH_ROWS), np.arange(_PATH_ROWS)
        linear = LinearView.fit(z, places, places, min(self.memory, max(self.lags, 1)))
        terms = Terms.of(linear(z, places, slice(0, len(z))), "auto", self.memory)
        return linear, Evidence.fit(terms, places, places >= 0)

    def of_levels(self, z: Floats, places: Integers, first: int = 0, means: State = None) -> tuple[Floats, Floats]:
        """The scores from the row `first` on, and the means of the terms after them."""
        scores = np.empty(len(z))
        for rows, terms in terms_of(self.views, self.name, self.memory, z, places, first):
            scores[rows], means = self.evidence(terms, places[rows], means)
        assert means is not None
        return scores[first:], means
