"""The worked example of a stress test."""

import runpy
import sys
from pathlib import Path

import numpy as np

import vinefuse as vf

SCRIPT = Path(__file__).parents[1] / "examples" / "stress_test.py"


def days_between_crashes(monkeypatch, capsys, *arguments):
    monkeypatch.syspath_prepend(SCRIPT.parent)  # as Python does for a script
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), *map(str, arguments)])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    rows = (line.split() for line in capsys.readouterr().out.splitlines())
    return {row[0]: float(row[1]) for row in rows if row and row[0] in ("vine", "Gaussian")}


def test_on_simulated_returns(monkeypatch, capsys):
    truth = 1 / vf.PairCopula.from_tau("gumbel", 0.55, rotation=180).cdf([0.01, 0.01])[0]
    days = days_between_crashes(monkeypatch, capsys)
    assert abs(days["vine"] / truth - 1) < 0.1 and days["Gaussian"] > 1.5 * truth


def test_on_a_file(monkeypatch, capsys, tmp_path):
    u = vf.StandardCopula("clayton", 3, theta=2.0).sample(500, rng=0)
    np.savetxt(tmp_path / "u.csv", u, delimiter=",", header="a,b,c", comments="")
    days = days_between_crashes(monkeypatch, capsys, tmp_path / "u.csv", "--shock", "c", "--tail", 0.05)
    assert days == {"vine": 20, "Gaussian": 20}
