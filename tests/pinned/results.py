"""The results of a saved object, as arrays of numbers under names such as "frozen: scores"."""

import copy
import re
import warnings

import numpy as np
import pandas as pd

import vinefuse as vf
from tests.pinned.readings import ramps, recordings

FILE = "wider-results.npz"
FINDINGS = ("dead", "frozen", "out of range")
START = pd.Timestamp("2024-01-02", tz="Europe/Paris")  # after the rows that any saved live monitor has seen


def saved_files(folder):
    return [path for path in sorted(folder.glob("*.json")) if path.stem != "results"]


def results_of(model):
    """Nothing for a model of the engine."""
    if type(model) not in KINDS:
        return {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {name: np.asarray(values, float) for name, values in KINDS[type(model)](model)}


def detector_of(model):
    """The detector or the rule that an object holds. For a combined monitor it is the first."""
    match model:
        case vf.LiveMonitor() | vf.LiveCombinedMonitor():
            return detector_of(model.monitor)
        case vf.CombinedMonitor():
            return detector_of(next(iter(model.monitors.values())))
        case vf.LiveTest():
            return model._method.statistic
    return getattr(model, "_statistic", model)


def sent(detector, readings):
    """What the fusion centre receives for these readings."""
    if isinstance(detector, vf.FusionRule):
        return np.floor(readings + 0.5).clip(0, np.array(detector.p0.shape) - 1)
    decisions = detector.quantize(readings)
    return detector.channel.transmit(decisions, rng=0) if detector.channel else decisions


def timed(readings, names):
    """A row a second, with a short gap and a long one."""
    row = np.arange(len(readings))
    seconds = row + 5 * (row >= 60) + 100 * (row >= 300)
    return pd.DataFrame(readings, START + pd.to_timedelta(seconds, "s"), names)


def number(value, names=None):
    """Of a row, a time, a sensor or a detector."""
    if isinstance(value, str):
        return list(names).index(value)
    return value if isinstance(value, int) else (value - START).total_seconds()


def findings_table(findings, names):
    return [
        [number(x.sensor, names), FINDINGS.index(x.kind), number(x.start), number(x.end), x.ongoing] for x in findings
    ]


def event_results(title, events, names, detectors=None):
    yield f"{title}: events", [[number(x.start), number(x.alarm), number(x.end), x.ongoing] for x in events]
    yield f"{title}: sensors of events", [number(j, names) for x in events for j in (*x.sensors, -1)]
    yield f"{title}: detectors of events", [number(k, detectors) for x in events for k in (*x.detectors, -1)]
    yield f"{title}: findings", findings_table(events.findings, names)


def of_rule(rule):
    for title, x in recordings(rule.sensors).items():
        yield f"{title}: scores", rule.score(sent(rule, x))


def of_detector(detector):
    yield from of_rule(detector)
    for title, x in recordings(detector.sensors).items():
        yield f"{title}: explanations", detector.explain(x[:180])
        yield f"{title}: findings", findings_table(detector.health(x), detector.names)


def of_combination(combination):
    for title, detector in combination.detectors.items():
        yield from ((f"{title}, {name}", values) for name, values in of_detector(detector))


def rows_needed(notes):
    return [int(rows) for note in notes for rows in re.findall(r"about (\d+) rows", note)]


def of_test(test):
    detector = detector_of(test)
    if test.method == "validated":
        again = detector.test(test.limit, test.window, method="validated")
        yield "made again", [again.threshold, again.pf, again.pf_error, *rows_needed(again.notes)]
    for title, x in (recordings(detector.sensors) | ramps(detector.sensors, test.window)).items():
        decisions = sent(detector, x)
        yield f"{title}: decisions", test.decide(decisions, rng=0)
        separate = decisions.reshape(-1, test.window, detector.sensors)
        yield f"{title}: decisions on separate windows", test.decide(separate, rng=0)


def of_live_test(saved):
    detector = detector_of(saved)
    for title, x in recordings(detector.sensors).items():
        live = copy.copy(saved)
        course = []
        for window in sent(detector, x).reshape(-1, saved._method.window, detector.sensors):
            alarm = live.decide(window)
            live.confirm(window, alarm)
            course.append([alarm, live.threshold])
        yield f"{title}: decisions and thresholds", course


def of_sequential_test(test):
    detector = detector_of(test)
    again = detector.sequential(0.05, 0.9)
    yield "made again", [again.lower, again.upper, again.pf, again.pd, *again.mean_rows, *rows_needed(again.notes)]
    for title, x in (recordings(detector.sensors) | ramps(detector.sensors, 1)).items():
        decisions = sent(detector, x)
        runs = [decisions[start : start + 60] for start in range(0, len(x), 4)]
        yield f"{title}: verdicts", test.decide(runs)


def of_monitor(monitor):
    detector = detector_of(monitor)
    for title, x in recordings(detector.sensors).items():
        decisions = sent(detector, x)
        yield f"{title}: levels", monitor.levels(decisions)
        yield f"{title}: alarms", monitor.alarms(decisions)
        watched = decisions if isinstance(detector, vf.FusionRule) else x
        yield from event_results(title, monitor.events(watched), detector.names)
        yield from event_results(f"{title}, timed", monitor.events(timed(watched, detector.names)), detector.names)


def of_live_monitor(saved):
    detector = detector_of(saved)
    yield from of_monitor(saved.monitor)
    for title, x in recordings(detector.sensors).items():
        live = copy.copy(saved)
        if saved._progress:  # it takes readings
            live.watch(timed(x, detector.names))
            yield from event_results(f"{title}, live", live.events, detector.names)
            continue
        yield f"{title}: live", [[live.update(row), live.level] for row in sent(detector, x)[100:220]]


def of_live_combined_monitor(saved):
    monitors = saved.monitor.monitors
    names = next(detector.names for detector in map(detector_of, monitors.values()) if detector.names)
    for title, x in recordings(len(names)).items():
        frame = timed(x, names)
        yield from event_results(title, saved.monitor.events(frame), names, monitors)
        live = copy.copy(saved)
        for start in range(0, len(frame), 90):
            live.watch(frame[start : start + 90])
        yield from event_results(f"{title}, live", live.events, names, monitors)


def of_monitor_and_detector(monitor):
    yield from of_monitor(monitor)
    yield from ((f"detector, {name}", values) for name, values in of_detector(detector_of(monitor)))


KINDS = {
    vf.FusionRule: of_rule,
    vf.Detector: of_detector,
    vf.NoveltyDetector: of_detector,
    vf.Combination: of_combination,
    vf.FusionTest: of_test,
    vf.LiveTest: of_live_test,
    vf.SequentialTest: of_sequential_test,
    vf.Monitor: of_monitor_and_detector,
    vf.LiveMonitor: of_live_monitor,
    vf.LiveCombinedMonitor: of_live_combined_monitor,
}
