"""The paper's experiment: three one-bit sensors, fused by a vine and by the rule of Chair and Varshney.

Without a file, the sensors share dependent noise. A CSV file has a column for each sensor and `label` (1 is H1). Every
third row is kept for testing, unless a column `test` marks those rows. The order of the rows is not used.
"""

import argparse
from pathlib import Path

import files
import numpy as np
import pandas as pd

import vinefuse as vf
from vinefuse.scenarios import Scenario

PF = 0.01


def simulate() -> list[np.ndarray]:
    """Training readings under H0 and H1, and then test readings."""
    pairs = {
        (0, 1): vf.PairCopula.from_tau("clayton", 0.6),
        (1, 2): vf.PairCopula.from_tau("gumbel", 0.6),
        (0, 2): vf.PairCopula.from_tau("frank", 0.3),
    }
    network = Scenario("noise", vf.Vine(vf.Structure.dvine([0, 1, 2]), pairs), signal=0.6, noise=[1.0, 0.9, 0.8])
    return [
        network.sample(rows, hypothesis, rng=[rows, hypothesis]) for rows in (5000, 200_000) for hypothesis in (0, 1)
    ]


def split(log: pd.DataFrame) -> list[pd.DataFrame]:
    kept = np.asarray(log.get("test", np.arange(len(log)) % 3 == 2) == 1)
    sensors = log.drop(columns=["label", "run", "test"], errors="ignore").reset_index(drop=True)
    return [sensors[part & (log.label == hypothesis).to_numpy()] for part in (~kept, kept) for hypothesis in (0, 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    files.add_arguments(parser)
    parser.add_argument("--window", type=int, default=10, help="the number of instants for one decision")
    parser.add_argument("--picture", type=Path, help="where to draw the ROC curves, which needs matplotlib")
    arguments = parser.parse_args()
    h0, h1, fresh0, fresh1 = split(files.read_labelled(arguments)) if arguments.file else simulate()

    curves = {}
    for name, model in (("vine", "vine"), ("Chair-Varshney", "independent")):
        detector = vf.Detector.fit(h0, h1, local_pf=0.1, model=model, ordered=False)
        if model == "vine":
            print(f"Under H0: {detector.copulas[0]}", end="\n\n")
        curves[f"{name}, measured"] = detector.evaluate(fresh0, fresh1, arguments.window, ordered=False)
        curves[f"{name}, predicted"] = detector.roc(arguments.window)
    for name, curve in curves.items():
        print(f"{name}: P_D at P_F = {PF} is {np.interp(PF, curve.pf, curve.pd):.3f}")
    if arguments.picture:
        from vinefuse import plot

        plot.roc(curves, log=True).figure.savefig(arguments.picture, dpi=100)


if __name__ == "__main__":
    main()
