"""The worked examples run, on their own simulated data and on a file."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def run(monkeypatch, capsys):
    def output(name, *arguments):
        script = str(Path(__file__).parents[1] / "examples" / f"{name}.py")
        monkeypatch.syspath_prepend(Path(script).parent)  # as Python does for a script
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(script, run_name="__main__")
        return capsys.readouterr().out

    yield output
    plt.close("all")


def test_the_papers_experiment(run, tmp_path):
    rates = re.findall(r"is (0\.\d+)", run("paper_experiment", "--picture", tmp_path / "roc.png"))
    vine, vine_predicted, rival, rival_predicted = map(float, rates)
    assert vine > rival + 0.02 and abs(vine - vine_predicted) < 0.05 and rival_predicted > rival + 0.15
    assert (tmp_path / "roc.png").stat().st_size > 5000


def test_the_papers_experiment_on_a_file(run, data_folder):
    text = run("paper_experiment", data_folder / "suite" / "phoneme.csv")
    assert "Vine of 5 variables" in text and float(re.search(r"vine, measured.* is (\S+)", text)[1]) > 0.3


def test_monitoring(run, tmp_path):
    text = run("monitoring", "--picture", tmp_path / "alarms.png")
    assert "Caught 10 of 10 events" in text and 3 <= int(re.search(r"False alarms: (\d+) in 5400", text)[1]) <= 25
    assert (tmp_path / "alarms.png").stat().st_size > 5000


def test_monitoring_a_file(run, data_folder):
    text = run("monitoring", data_folder / "suite" / "occupancy.csv")
    assert "Light" in text and float(re.search(r"live threshold for 0.05: P_F (\S+),", text)[1]) < 0.06


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n", "no column 'label'"),
        ("a,label\n1\n", "a field for each"),
        ("day,label\nMonday,0\n", "'day' must hold numbers"),
        ("a,label\n1,1\n2,2\n", "both 0 and 1"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(run, tmp_path, text, cause):
    (tmp_path / "wrong.csv").write_text(text)
    with pytest.raises(SystemExit, match=cause):
        run("monitoring", tmp_path / "wrong.csv")
