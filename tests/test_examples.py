"""The worked examples run, on their own simulated data and on a file."""

import re
import runpy
import sys
from argparse import Namespace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def run(monkeypatch, capsys):
    def output(name, *arguments):
        script = str(EXAMPLES / f"{name}.py")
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
    assert re.search(r"caught +missed.*\n10 +0 ", text)
    assert (tmp_path / "alarms.png").stat().st_size > 5000


def test_monitoring_a_file(run, data_folder):
    text = run("monitoring", data_folder / "suite" / "occupancy.csv")
    assert "Light" in text and float(re.search(r"live threshold for 0.05: P_F (\S+),", text)[1]) < 0.06


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n", "needs one column 'label'"),
        ("a,label\n1\n", "a field for each"),
        ("day,label\nMonday,0\n", "'day' must hold numbers"),
        ("a,label\n1,1\n2,2\n", "both 0 and 1"),
        ("a,A,label\n1,2,0\n", "'A' occurs twice"),
        ("a,label\n1,0\n1,2,0\n", "Expected 2 fields in line 3"),
        ("a;label\n1,234.5;0\n", "separators of thousands"),
        ("a,label\n", "a field for each"),
        ("", "No columns"),
        ("a\0,\0", "UTF-16 without"),
        ("day,a,label\n2026-13-45,1,0\n", "no one format"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(run, tmp_path, text, cause):
    (tmp_path / "wrong.csv").write_text(text)
    with pytest.raises(SystemExit, match=cause):
        run("monitoring", tmp_path / "wrong.csv")


CLEAN = "Temp °C,flow,label\n1.5,,0\n-2.25,3,1\n"
FORMS = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "padded and upper-case headers": CLEAN.replace(",flow,label", " , flow , LABEL ").encode(),
    "blank rows": ("\n" + CLEAN.replace("\n", "\n\n,,\n")).encode(),
    "quotes and words": '"Temp °C",flow,label\n"1,5",NA,False\n"-2,25",3,TRUE\n'.encode(),
    "row numbers and a clock": ",time,Temp °C,flow,label\n0,0.1,1.5,,0\n1,0.2,-2.25,3,1\n".encode(),
    "times": "when,Temp °C,flow,label\n2026-03-01 23:59,1.5,,0\n2026-03-02 00:00,-2.25,3,1\n".encode(),
    "times with the day first": "when;Temp °C;flow;label\n01.03.2026 23:59;1,5;;0\n02.03.2026 00:00;-2,25;3;1".encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_reads_alike(form, tmp_path):
    (tmp_path / "log.csv").write_bytes(FORMS[form])
    read = runpy.run_path(str(EXAMPLES / "files.py"))["read_labelled"]
    frame = read(Namespace(file=tmp_path / "log.csv", label="label", drop=[]))
    assert list(frame) == ["Temp °C", "flow", "label"]
    np.testing.assert_array_equal(frame, [[1.5, np.nan, 0], [-2.25, 3, 1]])
    if form.startswith("times"):
        assert list(frame.index) == list(pd.date_range("2026-03-01 23:59", periods=2, freq="min"))


def test_a_file_in_the_form_of_skab(run, tmp_path):
    rng, anomaly = np.random.default_rng(0), np.arange(900) % 300 >= 200
    log = pd.DataFrame(rng.normal(size=(900, 2)) + 3 * anomaly[:, None], columns=["Current", "Volume Flow RateRMS"])
    log.index = pd.date_range("2020-03-09 10:00", periods=900, freq="s", name="datetime")
    log.assign(anomaly=1.0 * anomaly, changepoint=0.0).to_csv(tmp_path / "0.csv", sep=";")
    text = run("monitoring", tmp_path / "0.csv", "--label", "anomaly", "--drop", "changepoint")
    assert "Detector of 2 sensors" in text and "2020-03-09 10:13:" in text and "2020-03-09 10:14:59" in text


def test_the_pump_s_files_are_those_of_its_simulation():
    for name, frame in runpy.run_path(str(EXAMPLES / "pump" / "simulate.py"))["recordings"]().items():
        saved = pd.read_csv(EXAMPLES / "pump" / f"{name}.csv", index_col="time", parse_dates=True)
        assert (saved.index == frame.index).all() and np.allclose(saved, frame, atol=0.011)
