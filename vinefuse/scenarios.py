"""Simulated sensor networks: the paper's three cases, for any number of sensors and any copula."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ._core.executors import repeat
from ._core.settings import choice, integer, numbers, one_or_each
from ._core.summary import Summary
from ._core.values import Shown
from ._numerics.arrays import Floats, Seed
from .fusion._detector import Detector
from .fusion._statistic import pipeline_of
from .fusion.distributions.sums._roc import Roc, sample_roc
from .joint._copula import JointCopula

__all__ = ["Scenario"]

_INSTANTS_PER_RUN = 20_000


def _size(value: Any, what: str) -> float:
    number = numbers(value, what)
    if number.ndim or not np.isfinite(number) or (number < 0 and not what.startswith("signal")):
        raise ValueError(f"{what} must be a finite number, and only signal may be negative, not {value!r}")
    return float(number)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Scenario(Shown):
    """A simulated network whose readings are z = w under H0 and z = h s + w under H1, with normal noise w.

    Each number may also be a list with one for each sensor, or a dict by name.

    Parameters
    ----------
    case : {"fading", "signal", "noise"}
        What follows the copula across the sensors, while all else is independent. With "fading" it is the gains h,
        which are Rayleigh distributed. With "signal" it is s, which is normal, and h is 1. With "noise" it is w, and h
        is 1.
    copula : Vine or StandardCopula
        The dependence, with one variable for each sensor.
    signal : float, default 1
        The signal s, or its mean in the case "signal".
    noise : float, default 1
        The standard deviation of w.
    fading : float, default 1
        The scale of h, in the case "fading".
    spread : float, default 1
        The standard deviation of s, in the case "signal".

    Examples
    --------
    >>> from vinefuse.scenarios import Scenario
    >>> scenario = Scenario("noise", vf.StandardCopula("clayton", 3, theta=2.0), signal=1.0)
    >>> scenario.signal
    (1.0, 1.0, 1.0)
    """

    case: str
    copula: JointCopula
    signal: tuple[float, ...]
    noise: tuple[float, ...]
    fading: tuple[float, ...]
    spread: tuple[float, ...]

    def __init__(
        self,
        case: str,
        copula: JointCopula,
        *,
        signal: float | Sequence[float] = 1.0,
        noise: float | Sequence[float] = 1.0,
        fading: float | Sequence[float] = 1.0,
        spread: float | Sequence[float] = 1.0,
    ) -> None:
        if not isinstance(copula, JointCopula):
            raise ValueError(f"copula must be a Vine or a StandardCopula, not {type(copula).__name__}")
        self._set(case=choice(case, "case", ("fading", "signal", "noise")), copula=copula)
        for what, value in {"signal": signal, "noise": noise, "fading": fading, "spread": spread}.items():
            self._set(**{what: tuple(one_or_each(value, what, copula.dim, copula.names, _size))})

    def sample(self, n: int, hypothesis: int, rng: Seed = None) -> Floats:
        """Draw readings at independent instants.

        Parameters
        ----------
        n : int
            The number of instants.
        hypothesis : {0, 1}
            0 for noise alone, and 1 with the signal.
        rng : int or Generator, optional
            The seed. By default the draws are fresh.

        Returns
        -------
        ndarray, shape (n, sensors)
            The readings.

        Examples
        --------
        >>> from vinefuse.scenarios import Scenario
        >>> scenario = Scenario("noise", vf.StandardCopula("clayton", 3, theta=2.0), signal=1.0)
        >>> scenario.sample(1000, hypothesis=1, rng=0).shape
        (1000, 3)
        """
        generator, n = np.random.default_rng(rng), integer(n, "n", least=0)
        present = integer(hypothesis, "hypothesis", 0, 1)
        if self.case == "noise":
            return special.ndtri(self.copula.sample(n, generator)) * self.noise + np.multiply(present, self.signal)
        w = generator.standard_normal((n, self.copula.dim)) * self.noise
        if not present:
            return w
        u = self.copula.sample(n, generator)
        if self.case == "fading":
            return w + np.sqrt(-2 * np.log1p(-u)) * self.fading * self.signal
        return w + special.ndtri(u) * self.spread + self.signal

    def roc(
        self,
        detector: Detector,
        window: int = 1,
        trials: int = 10_000,
        *,
        rng: Seed = 0,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> Roc:
        """Measure a detector's receiver operating characteristic on fresh windows.

        Parameters
        ----------
        detector : Detector
            The detector to measure.
        window : int, default 1
            The number of instants in a window.
        trials : int, default 10000
            The number of windows under each hypothesis.
        rng : int or Generator, default 0
            The seed. The same one gives every detector the same windows.
        executor : concurrent.futures.Executor, optional
            Runs the trials, in place of threads.
        progress : bool, default False
            Whether to show a progress bar, which needs tqdm.

        Returns
        -------
        Roc
            The measured rates.

        Examples
        --------
        >>> from vinefuse.scenarios import Scenario
        >>> scenario = Scenario("noise", vf.StandardCopula("clayton", 3, theta=2.0), signal=1.0)
        >>> detector = vf.Detector.fit(scenario.sample(1000, 0, rng=0), scenario.sample(1000, 1, rng=1))
        >>> scenario.roc(detector, window=10, trials=1000).auc > 0.9
        True
        """
        trials, window = integer(trials, "trials"), integer(window, "window")
        size = min(-(-_INSTANTS_PER_RUN // window), trials)
        runs = repeat(partial(self._sums, detector, size, window), -(-trials // size), rng, executor, progress)
        h0, h1 = np.concatenate(runs, axis=1)[:, :trials]
        return sample_roc(h0, h1, window)

    def _sums(self, detector: Detector, count: int, window: int, rng: np.random.Generator) -> Floats:
        readings = (self.sample(count * window, k, rng).reshape(count, window, -1) for k in (0, 1))
        sent = (detector.quantize(z) for z in readings)
        received = (detector.channel.transmit(x, rng) if detector.channel else x for x in sent)
        return np.array([pipeline_of(detector).scorer.window_sums(x, window) for x in received])

    def _summary(self) -> Summary:
        shown = ["signal", "noise", *{"fading": ["fading"], "signal": ["spread"]}.get(self.case, [])]
        names = self.copula.names or [str(j) for j in range(self.copula.dim)]
        rows = [[name, *(f"{getattr(self, what)[j]:g}" for what in shown)] for j, name in enumerate(names)]
        return Summary(f"Scenario with dependent {self.case}", ["sensor", *shown], rows)
