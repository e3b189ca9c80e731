"""Recordings with times: the interval, durations, gaps, and times that are wrong."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import vinefuse as vf

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The .* extrapolated")
SECONDS = np.arange(3000) * 1000


def frame(milliseconds=SECONDS, shift=0.0, start="2024-10-27 00:40", zone="UTC"):
    index = (pd.Timestamp(start, tz="UTC") + pd.to_timedelta(milliseconds, "ms")).tz_convert(zone)
    return pd.DataFrame(np.random.default_rng(0).normal(size=(len(index), 2)) + shift, index, ["a", "b"])


def fitted(h0, **options):
    return vf.Detector.fit(h0, frame()[::-1].to_numpy()[:500] * 0.9 + 2, model="independent", bits=2, **options)


@pytest.mark.parametrize(
    ("h0", "seconds"),
    [
        (frame(zone="Europe/Berlin"), 1),  # daylight saving ends in it
        (frame(SECONDS + np.random.default_rng(0).integers(-400, 400, 3000)), 1),
        (frame(SECONDS // 10_000 * 1000), 0.1),
        (frame(SECONDS + 10**8 * (SECONDS > 10**6)), 1),
        (frame(SECONDS // 10_000 * 1000 + np.arange(3000) % 10), 0.1),  # in bursts
        (frame().set_axis(frame().index.astype("timestamp[us, UTC][pyarrow]")), 1),
        (frame().set_axis(frame().index.astype(object)), 1),
        (frame(zone=None).to_period("s"), 1),
        (frame().set_axis(pd.to_timedelta(SECONDS * 5, "ms")), 5),
        (frame().set_axis(frame().index.as_unit("s")), 1),
        (pd.concat({"rig": frame()}), 1),
        (xr.Dataset.from_dataframe(frame(zone=None)), 1),
        ([frame()[:1000], frame()[2000:]], 1),
    ],
)
def test_the_interval_is_remembered(h0, seconds):
    assert fitted(h0).interval.total_seconds() == pytest.approx(seconds, rel=0.005)


def test_one_sensor_keeps_its_times():
    for series in (frame().a, frame().a.rename(None)):
        assert vf.NoveltyDetector.fit(series, memory=0).interval == timedelta(seconds=1)


def test_durations_are_numbers_of_rows():
    detector, half = fitted(frame(SECONDS // 2)), timedelta(seconds=0.5)
    for minute in (timedelta(minutes=1), pd.Timedelta("1min"), np.timedelta64(1, "m")):
        assert detector.monitor(minute) == detector.monitor(120)
    assert detector.test(0.1, 4 * half) == detector.test(0.1, 4)
    assert detector.roc(4 * half).auc == detector.roc(4).auc
    assert vf.NoveltyDetector.fit(frame(), memory=timedelta(seconds=8)).memory == 8
    monitor = detector.monitor(120)
    assert monitor.interval == half and f"({500 * monitor.delay:.3g} ms)" in repr(monitor)


def test_a_long_gap_starts_a_new_recording():
    x = frame(SECONDS + 10**6 * (SECONDS >= 10**6))
    detector = vf.NoveltyDetector.fit(x, memory=8)
    assert detector == vf.NoveltyDetector.fit([x[:1000], x[1000:]], memory=8)
    np.testing.assert_allclose(detector.explain(x)[1000:], detector.explain(x[1000:]), atol=1e-9)
    first, second = detector.monitor(100).events(x[950:1050] + 5)
    assert (first.end, first.ongoing, second.start) == (x.index[999], False, x.index[1000])


def test_events_come_in_the_zone_of_the_readings():
    x = frame(zone="Europe/Berlin")
    x.iloc[1150:1250] += 4
    events = fitted(frame()).monitor(1e7).events(x)
    assert str(events[0].start.tz) == "Europe/Berlin" and abs(events[0].end - x.index[1249]) < timedelta(seconds=5)
    assert events.against(x.a.index.isin(x.index[1150:1250])).delays[0] == events[0].alarm - x.index[1150]


def test_single_rows_keep_their_times_and_labels_are_matched_by_them():
    x, monitor = frame(zone=None)[:60] + 4 * (np.arange(60) >= 40)[:, None], fitted(frame()).monitor(1e6)
    rows = [[row for _, row in table.iterrows()] for table in (x.to_period("s"), pd.concat({"rig": x}))]
    for each in (*rows, x.itertuples(), xr.DataArray(x)):
        live = monitor.start()
        assert [event.alarm for row in each for event in live.watch(row)] == [monitor.events(x)[0].alarm]
    assert monitor.events(xr.DataArray(x)).against(pd.Series(np.arange(60) >= 40, x.index)[::-1]).caught == 1


def test_a_rate_that_changes_is_reported():
    monitor, x = fitted(frame()).monitor(100), frame(np.append(SECONDS[:100], 10**5 + 15 * SECONDS[:40]))
    live = monitor.start()
    for call in (monitor.events, lambda x: [live.watch(row) for _, row in x.iterrows()]):
        with pytest.warns(UserWarning, match="sampling interval"):
            call(x)


def test_doubtful_times_are_reported():
    detector = fitted(frame())
    monitor, live = detector.monitor(100), detector.monitor(100).start()
    for call in (monitor.events, detector.quantize, lambda x: [live.watch(row) for _, row in x[:40].iterrows()]):
        with pytest.warns(UserWarning, match="interval of 1 min, and the training rows have one of 1 s"):
            call(frame(SECONDS * 60))
    with pytest.warns(UserWarning, match="run backwards, by 60 min at row 1200.*daylight saving"):
        monitor.events(frame(zone="Europe/Berlin").tz_localize(None))
    with pytest.warns(UserWarning, match="run backwards in 2999 of 2999 steps, so the times are ignored"):
        assert fitted(frame()[::-1]).interval is None
    assert fitted(frame()[::-1], ordered=False).interval is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: fitted(frame().to_numpy()).monitor(timedelta(hours=1)), "needs a sampling interval"),
        (lambda x: x.test(0.1, timedelta(milliseconds=100)), "100 ms, less than the sampling interval of 1 s"),
        (lambda x: x.monitor(np.timedelta64(1, "M")), "fixed length"),
        (lambda x: x.monitor(100).events(frame()[::-1]), "run backwards"),
        (lambda x: x.health(frame().rename(index={frame().index[7]: pd.NaT})), "row 7 has no time"),
        (lambda x: fitted(frame(zone=None).reset_index()), "Times belong in the index"),
    ],
)
def test_bad_times(call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted(frame()))
