"""The member that takes each sensor alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._numerics.arrays import Booleans, Floats, frozen
from ...._numerics.knots import MAX_KNOTS
from .._copulas import learn_independent
from .._folds import Layout
from .._training import Training
from ._member import Examples, Member, Panel
from ._scale import Reports, Scale

_CERTAIN = 50.0  # stands for the infinite evidence that a known margin can give
_FEWEST_REPORTS = 5  # under a hypothesis; a sensor with fewer gets no margin, and gives no evidence


@dataclass(frozen=True, eq=False)
class IndependentSensors(Member, kind="OwnRatios"):
    """The first variant is the rule of Chair and Varshney, and the others are its terms, one for each sensor."""

    ratios: tuple[Floats, ...]
    """Each sensor's log-likelihood ratio at the knots of its scale."""

    name = "independent sensors"

    def __post_init__(self) -> None:
        if not all(x.ndim == 1 and np.isfinite(x).all() for x in self.ratios):
            raise ValueError("each sensor needs a finite log-ratio for each of its knots")

    @classmethod
    def fit(cls, examples: Examples, rng: np.random.Generator) -> IndependentSensors:
        return cls(tuple(_own_ratio(examples.training, j, scale) for j, scale in enumerate(examples.scales)))

    @property
    def variants(self) -> int:
        return len(self.ratios) + 1

    @property
    def prior(self) -> Floats:
        return np.append(1.0, np.zeros(len(self.ratios)))

    def suits(self, scales: Sequence[Scale]) -> bool:
        return [len(x) for x in self.ratios] == [len(scale.knots) for scale in scales]

    def log_ratios(self, reports: Reports) -> Floats:
        return self.panel([self], np.ones(self.variants, bool))(reports)[:, 0]

    @classmethod
    def panel(cls, fits: Sequence[Self], used: Booleans) -> Panel:
        table = np.zeros((len(fits[0].ratios), MAX_KNOTS + 1, len(fits)))  # a lost report's -1 finds the last 0
        for k, fit in enumerate(fits):
            for j, ratios in enumerate(fit.ratios):
                table[j, : len(ratios), k] = ratios
        sensors = np.arange(len(table))

        def log_ratios(reports: Reports) -> Floats:
            terms = table[sensors, reports.codes]
            return np.concatenate([terms.cumsum(axis=1)[:, -1:], terms], axis=1).swapaxes(1, 2)

        return log_ratios


def _own_ratio(training: Training, sensor: int, scale: Scale) -> Floats:
    h0, h1 = (x._replace(values=x.values[~np.isnan(x.values[:, sensor]), sensor, None]) for x in training.readings)
    if min(len(h0.values), len(h1.values)) < _FEWEST_REPORTS:
        return frozen(np.zeros(len(scale.knots)), np.float32)
    alone = replace(
        training,
        readings=(h0._replace(names=None), h1._replace(names=None)),
        known_margins=[[margins[sensor]] for margins in training.known_margins],
        quantizers=training.quantizers and (training.quantizers[sensor],),
        layouts=(Layout(len(h0.values)), Layout(len(h1.values))),
    )
    ratios = learn_independent(alone).log_ratio(scale.knots[:, None])
    return frozen(np.clip(np.nan_to_num(ratios), -_CERTAIN, _CERTAIN), np.float32)
