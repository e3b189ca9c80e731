"""Monitor a sensor network: from labelled recordings to alarms.

Without a file, the recordings are simulated. A CSV file has a column for each sensor, and `label` (1 during an event).
It may have `run` (the recording) and `test` (1 for the rows to watch); otherwise the last third is watched.
"""

import argparse
from pathlib import Path

import numpy as np
from labelled_csv import read_columns
from scipy import signal

import vinefuse as vf

FEEDBACK_LAG = 20


def simulate() -> dict[str, np.ndarray]:
    """Four sensors on a pipe, with memory and shared noise. Every 600 rows, a leak lasts for 60."""
    rng, row = np.random.default_rng(0), np.arange(18_000)
    label = row % 600 >= 540
    shocks = 0.7 * rng.standard_t(6, (len(row), 1)) + 0.7 * rng.normal(size=(len(row), 4))
    readings = signal.lfilter([0.7], [1, -0.7], shocks, axis=0) + np.outer(label, [1.6, -1.2, 0.8, 0.0])
    return {**dict(zip(["flow", "pressure", "sound", "heat"], readings.T, strict=True)), "label": label}


def stretches(*marks: np.ndarray) -> list[np.ndarray]:
    """The row numbers, cut wherever one of these columns changes."""
    changes = np.flatnonzero(np.diff(np.column_stack(marks).astype(float), axis=0).any(axis=1)) + 1
    return np.split(np.arange(len(marks[0])), changes)


def report_monitor(monitor: vf.Monitor, decisions: np.ndarray, events: np.ndarray) -> None:
    alarms = monitor.alarms(decisions)
    spells = [rows for rows in stretches(events) if events[rows[0]]]
    delays = [caught[0] - rows[0] + 1 for rows in spells if len(caught := np.intersect1d(alarms, rows))]
    print(f"Caught {len(delays)} of {len(spells)} events, after a median of {np.median(delays or [np.nan]):g} rows.")
    print(f"False alarms: {(~events[alarms]).sum()} in {(~events).sum()} quiet rows.", end="\n\n")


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
    parser.add_argument("file", nargs="?", type=Path, help="a CSV file of readings")
    parser.add_argument("--run-length", type=float, default=500, help="the mean number of rows between false alarms")
    parser.add_argument("--picture", type=Path, help="where to draw the monitor, which needs matplotlib")
    arguments = parser.parse_args()

    columns = read_columns(arguments.file) if arguments.file else simulate()
    events = columns.pop("label") == 1
    run = columns.pop("run", np.zeros(len(events)))
    watched = columns.pop("test", np.arange(len(events)) >= len(events) * 2 // 3) == 1

    def table(rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[rows] for name, column in columns.items()}

    training = [rows for rows in stretches(run, events, watched) if not watched[rows[0]]]
    h0, h1 = ([table(rows) for rows in training if events[rows[0]] == event] for event in (False, True))
    if not (h0 and h1 and watched.any()):
        raise SystemExit("Some rows must be watched, and the others must hold both labels: mark them in 'test'")
    detector = vf.Detector.fit(h0, h1, model="auto", bits=2)
    monitor = detector.monitor(arguments.run_length)
    print(detector, monitor, sep="\n\n", end="\n\n")

    decisions = detector.quantize(table(watched))
    report_monitor(monitor, decisions, events[watched])
    report_tests(detector.test(pf=0.05), decisions, events[watched])
    if arguments.picture:
        from vinefuse import plot

        plot.monitor(monitor, decisions, events=events[watched]).figure.savefig(arguments.picture, dpi=100)


if __name__ == "__main__":
    main()
