"""Monitor a sensor network: from labelled recordings to events.

Without a file, the recordings are simulated. A CSV file has a column for each sensor, and `label` (1 during an event).
It may have a column of times, `run` (the recording) and `test` (1 for the rows to watch); otherwise the last third is
watched.
"""

import argparse
from pathlib import Path

import files
import numpy as np
import pandas as pd
from scipy import signal

import vinefuse as vf

FEEDBACK_LAG = 20  # rows, after which a live test is told that a row was quiet


def simulate() -> pd.DataFrame:
    """Four sensors on a pipe, with memory and shared noise. Every 600 rows, a leak lasts for 60."""
    rng, row = np.random.default_rng(0), np.arange(18_000)
    label = row % 600 >= 540
    shocks = 0.7 * rng.standard_t(6, (len(row), 1)) + 0.7 * rng.normal(size=(len(row), 4))
    readings = signal.lfilter([0.7], [1, -0.7], shocks, axis=0) + np.outer(label, [1.6, -1.2, 0.8, 0.0])
    return pd.DataFrame(readings, columns=["flow", "pressure", "sound", "heat"]).assign(label=label)


def recordings(log: pd.DataFrame) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """The unbroken stretches to learn from, and those to watch."""
    log = log.assign(run=log.get("run", 0), test=log.get("test", np.arange(len(log)) >= len(log) * 2 // 3) == 1)
    marks = log[["run", "test"]].astype(float)
    stretches = [rows for _, rows in log.groupby(marks.diff().ne(0).any(axis=1).cumsum().to_numpy())]
    training, watched = ([x.drop(columns=["run", "test"]) for x in stretches if x.test.iloc[0] == k] for k in (0, 1))
    if not watched or len({label for rows in training for label in rows.label.unique()}) < 2:
        raise SystemExit("Some rows must be watched, and the others must hold both labels: mark them in 'test'")
    return training, watched


def report_tests(test: vf.FusionTest, decisions: np.ndarray, events: np.ndarray) -> None:
    live, answers = test.start(), []
    for now, row in enumerate(decisions):
        answers.append(live.decide(row))
        if (then := now - FEEDBACK_LAG) >= 0 and not events[then]:
            live.confirm(decisions[then], answers[then])
    for name, fired in (("fixed", test.decide(decisions)), ("live", np.array(answers))):
        print(f"A {name} threshold for {test.limit}: P_F {fired[~events].mean():.3f}, P_D {fired[events].mean():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    files.add_arguments(parser)
    parser.add_argument("--run-length", type=float, default=500, help="the mean number of rows between false alarms")
    parser.add_argument("--picture", type=Path, help="where to draw the events, which needs matplotlib")
    arguments = parser.parse_args()
    training, watched = recordings(files.read_labelled(arguments) if arguments.file else simulate())
    readings, labels = [rows.drop(columns="label") for rows in watched], [rows.label == 1 for rows in watched]

    detector = vf.Detector.from_labels(training, "label", model="auto", bits=2)
    monitor = detector.monitor(arguments.run_length)
    events = monitor.events(readings)
    print(detector, monitor, events, events.against(labels), sep="\n\n", end="\n\n")

    if len(np.unique(marks := np.concatenate(labels))) == 2:
        report_tests(detector.test(pf=0.05), detector.quantize(pd.concat(readings)), marks)
    if arguments.picture:
        from vinefuse import plot

        plot.events(monitor, readings, labels=labels).savefig(arguments.picture, dpi=100)


if __name__ == "__main__":
    main()
