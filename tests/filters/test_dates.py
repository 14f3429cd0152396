"""Dates give what the seconds between them give, and come back as they went in."""

import pickle
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import attrs
import numpy as np
import pandas as pd
import pytest

from ssm import Filter, Measurement, SparseReadings
from ssm.filters import StandardUpdate
from ssm.models import LinearDynamics
from ssm.sensors import LinearSensor
from ssm.study import fit
from tests.filters.catalog import UNIT, close, same_states, walk

BERLIN = ZoneInfo("Europe/Berlin")
SECONDS = np.array([0, 1800, 5400, 7200, 90_000.0])
READINGS = np.array([0.3, -0.2, np.nan, 0.9, 1.4])
# The clocks go back within these, so the second and third both read 02:30.
AUTUMN = [datetime(2024, 10, 27, tzinfo=UTC) + timedelta(seconds=s) for s in SECONDS]
SPRING = [datetime(2024, 3, 31, tzinfo=UTC) + timedelta(seconds=s) for s in SECONDS]
NAIVE = [moment.replace(tzinfo=None) for moment in AUTUMN]
FORMS = {
    "naive": NAIVE,
    "autumn": [moment.astimezone(BERLIN) for moment in AUTUMN],
    "spring": [moment.astimezone(BERLIN) for moment in SPRING],
    "two zones": [AUTUMN[0].astimezone(BERLIN), *AUTUMN[1:]],
    "numpy minutes": np.array(NAIVE, "datetime64[m]"),
    "numpy before 1970": np.datetime64("1500-01-01T00:00:00.25") + SECONDS.astype("m8[s]"),
    "index": pd.DatetimeIndex(NAIVE),
    "zoned index": pd.DatetimeIndex(AUTUMN).tz_convert(BERLIN),
    "timestamps": list(pd.DatetimeIndex(AUTUMN).tz_convert(BERLIN)),
    "periods": pd.DatetimeIndex(NAIVE).to_period("min"),
    "durations": [timedelta(seconds=s) for s in SECONDS],
    "duration index": pd.to_timedelta(SECONDS, unit="s"),
}
each_form = pytest.mark.parametrize("dates", FORMS.values(), ids=FORMS)
TRACKER = walk(1e-4)
EXPECTED = TRACKER.run(UNIT, READINGS, times=SECONDS)


def assert_same_times(found, given):
    """A repr shows the type, the unit and the zone."""
    assert list(map(repr, found)) == list(map(repr, given))


@each_form
def test_runs_take_dates_and_give_them_back(dates):
    sparse = SparseReadings(READINGS[:, None], np.zeros((5, 1), int))
    items = list(map(Measurement, dates, READINGS))
    for track in (
        TRACKER.run(UNIT, READINGS, times=dates),
        TRACKER.run(UNIT, sparse, times=dates, start=dates[0]),
        TRACKER.run(UNIT, items[::-1]),
        *TRACKER.run_many(UNIT, np.array([READINGS] * 8), times=dates, workers=1),
    ):
        same_states(track, EXPECTED)
        assert_same_times(track.times, dates)
    smoothed = TRACKER.smooth(UNIT, READINGS[1:], times=dates[1:], start=dates[0])
    same_states(smoothed, TRACKER.smooth(UNIT, READINGS[1:], times=SECONDS[1:], start=0))


@each_form
def test_a_dated_track_is_a_track(dates):
    track = TRACKER.run(UNIT, READINGS, times=dates)
    assert_same_times([step.time for step in track], dates)
    assert_same_times(track[~track.missing[:, 0]].times, [dates[i] for i in (0, 1, 3, 4)])
    assert pickle.loads(pickle.dumps(track)) == track == attrs.evolve(track) != EXPECTED
    assert str(dates[0]) in repr(track) and str(dates[1]) in repr(track[1])
    assert len(track.to_frame()) == 5 and len(TRACKER.run(UNIT, [], times=dates[:0])) == 0


@each_form
def test_a_stream_takes_dates_late_and_across_a_save(dates):
    live = TRACKER.stream(
        UNIT, start=dates[0], window=timedelta(hours=2), lag=np.timedelta64(2, "D")
    )
    for index, latest in ((1, 1), (0, 1), (3, 3), (2, 3), (4, 4)):
        live = pickle.loads(pickle.dumps(live))
        step = live.step(dates[index], READINGS[index])
        assert_same_times([step.time, live.time], [dates[latest]] * 2)
    same_states([step], EXPECTED[-1:])
    assert_same_times(live.smoothed().times, dates)


def test_a_forecast_across_the_change_of_the_clocks():
    live = walk(1.0).stream(UNIT, start=datetime(2024, 3, 31, 1, tzinfo=BERLIN))
    later = datetime(2024, 3, 31, 4, tzinfo=BERLIN)
    close([live.forecast(later).cov, live.expect(later).cov], [[[7201]], [[7202]]])


def test_a_dated_stream_remembers_few_dates():
    live = TRACKER.stream(UNIT)
    sizes = []
    for day in range(400):
        assert live.step(when := date(2020, 1, 1) + timedelta(day), [0.0]).time == when
        sizes += [len(pickle.dumps(live))] if day in (50, 399) else []
    assert sizes[1] < sizes[0] + 500


@pytest.mark.parametrize("form", ["index", "zoned index", "periods", "duration index", None])
def test_the_index_of_a_table_is_its_times(form):
    series = pd.Series(READINGS, FORMS.get(form, SECONDS))
    for table in (series, series.to_frame()):
        track = TRACKER.run(UNIT, table)
        same_states(track, EXPECTED)
        assert track.to_frame().index.equals(series.index)
    column = pd.Series(series.index, index=range(5, 0, -1))
    assert TRACKER.run(UNIT, READINGS, times=column) == track
    same_states(TRACKER.run(UNIT, series, times=range(5)), TRACKER.run(UNIT, READINGS))
    tables = [series.to_frame(), series.reset_index(drop=True).to_frame()] * 4
    assert TRACKER.run_many(UNIT, tables, workers=1)[:2] == [track, TRACKER.run(UNIT, READINGS)]


def test_integer_labels_are_not_times():
    assert TRACKER.run(UNIT, pd.Series(READINGS, [7, 3, 9, 4, 20])) == TRACKER.run(UNIT, READINGS)


def test_steps_of_nanoseconds_are_exact():
    dates = pd.Timestamp("2026-01-01T00:00:00.999999998Z") + pd.to_timedelta([0, 1, 4, 11], "ns")
    for times in (dates, list(dates), dates.tz_convert(None).to_numpy()):
        track = walk(1e9).run(UNIT, [np.nan] * 4, times=times)
        close(track.covs[:, 0, 0], [1, 2, 5, 12], 1e-6)
    live = walk(1e9).stream(UNIT)
    assert [live.predict(time) for time in dates] == list(
        walk(1e9).run(UNIT, [np.nan] * 4, times=dates)
    )


def test_fit_takes_a_dated_series():
    rng = np.random.default_rng(0)
    days = np.cumsum(rng.integers(1, 5, 100))
    values = np.cumsum(rng.normal(size=100) * np.sqrt(np.diff(days, prepend=0)))
    series = pd.Series(values, pd.Timestamp("2020") + pd.to_timedelta(days, "D"))
    dated = fit(walk, {"density": 1e-4}, UNIT, series, start=pd.Timestamp("2020"))
    plain = fit(walk, {"density": 1e-4}, UNIT, values, times=86400.0 * days, start=0)
    assert dated.parameters == plain.parameters


def test_a_program_that_counts_steps_from_a_numeric_start_keeps_its_result():
    tracker = Filter(LinearDynamics(0.9, 1), LinearSensor(1, 1), update=StandardUpdate())
    with pytest.warns(RuntimeWarning, match="dates of readings are not used"):
        track = tracker.run(UNIT, pd.Series(READINGS, FORMS["index"]), start=0)
    assert track == tracker.run(UNIT, READINGS, start=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [*NAIVE[:4], AUTUMN[4]]}, r"times\[4\] is a date with a time zone.*or none"),
        ({"times": [*NAIVE[:2], 5.0, *NAIVE[3:]]}, r"times\[2\] is a number"),
        ({"times": [0, 1, 2, 3, np.timedelta64(4, "s")]}, r"times\[4\] is a duration"),
        ({"times": NAIVE, "start": 0.0}, "start is a number"),
        ({"times": FORMS["zoned index"], "start": NAIVE[0]}, "start is a date without"),
        ({"times": SECONDS, "start": NAIVE[0]}, "as the same kind"),
        ({"start": NAIVE[0]}, "times must be given"),
        ({"times": NAIVE, "start": NAIVE[1]}, "after the first reading at 2024"),
        ({"times": NAIVE[::-1]}, "must not decrease, but has 2024"),
        ({"times": NAIVE[:4]}, "5 readings need"),
        ({"times": pd.DatetimeIndex([*NAIVE[:4], None])}, "NaT"),
        ({"times": [*NAIVE[:4], pd.NaT]}, "NaT"),
        ({"times": np.arange(5).astype("m8[M]")}, "use a unit from weeks"),
        ({"readings": pd.Series(READINGS, NAIVE), "start": 0}, "start is a number"),
        ({"readings": pd.Series(READINGS, NAIVE[::-1])}, "readings.index must not decrease"),
        ({"readings": [Measurement(NAIVE[0], 1), Measurement(2, 1)]}, r"readings\[1\] is a number"),
    ],
)
def test_mistakes_with_dates_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        TRACKER.run(UNIT, **{"readings": READINGS} | arguments)


def test_a_stream_keeps_to_one_kind_of_time():
    dated, plain = TRACKER.stream(UNIT), TRACKER.stream(UNIT, start=0)
    with pytest.raises(ValueError, match="shape"):
        dated.step(0.0, [1, 2])  # A step that fails decides nothing.
    dated.step(NAIVE[1], [1.0])
    for live, time in ((dated, 9e9), (dated, AUTUMN[2]), (plain, NAIVE[2])):
        for method in (live.predict, live.forecast, live.expect):
            with pytest.raises(ValueError, match="but the first time was"):
                method(time)
    with pytest.raises(ValueError, match="the stream is at 2024-10-27 00:30"):
        dated.step(NAIVE[0], [1.0])
