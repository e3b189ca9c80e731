"""``python -m vinefuse``: the paper's comparison with Chair-Varshney, and one monitored recording, both simulated."""

from __future__ import annotations

import numpy as np

from . import Detector, NoveltyDetector, PairCopula, Structure, Vine
from ._core.summary import Summary
from ._numerics.arrays import Floats
from .scenarios import Scenario

_TRAINING, _TRIALS, _WINDOW, _PF = 5000, 50_000, 10, 0.01


def _compare() -> None:
    pairs = {
        (0, 1): PairCopula.from_tau("gumbel", 0.7),
        (1, 2): PairCopula.from_tau("student", 0.6, nu=5),
        (2, 3): PairCopula.from_tau("clayton", -0.5),
        (0, 2): PairCopula.from_tau("frank", 0.3),
    }
    network = Scenario("noise", Vine(Structure.dvine(range(4)), pairs), signal=[0.6, 0.2, 0.5, 0.3])
    print(network, end="\n\n")
    h0, h1 = (network.sample(_TRAINING, hypothesis, rng=hypothesis) for hypothesis in (0, 1))
    detectors = {"vine": Detector.fit(h0, h1), "Chair-Varshney": Detector.fit(h0, h1, model="independent")}
    print(f"Learnt from {_TRAINING} readings under H0: {detectors['vine'].copulas[0]}", end="\n\n")

    fresh = [network.sample(_TRIALS * _WINDOW, hypothesis, rng=2 + hypothesis) for hypothesis in (0, 1)]
    rows = []
    for name, detector in detectors.items():
        test = detector.test(_PF, _WINDOW)
        pf, pd = (test.decide(detector.quantize(z)).mean() for z in fresh)
        curve = network.roc(detector, _WINDOW, _TRIALS, rng=4)
        rows.append([name, *(f"{x:.4f}" for x in (test.pf, pf, pd, curve.pd[curve.pf <= _PF][-1], curve.auc))])
    title = f"Tests at P_F <= {_PF} on {_TRIALS} fresh windows of {_WINDOW} instants"
    header = ["rule", "promised P_F", "measured P_F", "measured P_D", f"P_D at a true {_PF}", "AUC"]
    print(Summary(title, header, rows).text())


def _monitor() -> None:
    rng = np.random.default_rng(0)

    def record(rows: int) -> dict[str, Floats]:
        load = rng.normal(size=rows)
        return {name: load + 0.5 * rng.normal(size=rows) for name in ("flow", "pressure", "current")}

    quiet, today = record(20_000), record(600)
    today["flow"][150:220] -= 2.0
    today["current"][400:450] += 2.0
    print("A monitor learns from 20000 quiet rows alone, and may raise one false alarm in 1000 rows.")
    print("In the next 600, the flow falls in rows 150 to 219, and the current rises in rows 400 to 449.")
    print(NoveltyDetector.fit(quiet).monitor(run_length=1000).events(today))


if __name__ == "__main__":
    _compare()
    print()
    _monitor()
