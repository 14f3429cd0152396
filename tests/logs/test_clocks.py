"""Dates, counters, and the lines that are not data."""

import numpy as np
import pandas as pd
import pytest

from ssm.logs import LogError, read_truth
from tests.logs.files import SURVEY, assert_reads, circle, read, read_frame, stream, warnings_of

ROWS = circle()
NOON = 1709294400  # 2024-03-01T12:00:00Z.


def spelt(pattern, start=NOON):
    dates = pd.to_datetime(start * 1000 + (ROWS["t"] * 1000).round().astype(int), unit="ms")
    return dates.dt.strftime(pattern.replace("%f", "%f~")).str.replace("000~", "")


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("%d/%m/%Y %H:%M:%S.%f", {"day_first": True}),
        ("%m/%d/%y %I:%M:%S.%f %p", {"day_first": False}),
        ("%d.%m.%Y %H:%M:%S,%f", {}),
        ("%d %b %Y %H:%M:%S.%f", {}),
        ("%d-%b-%y %H:%M:%S.%f", {}),
        ("%B %d, %Y %H:%M:%S.%f", {}),
        ("%a %b %d %H:%M:%S.%f %Y", {}),
        ("%Y/%m/%d %H:%M:%S:%f", {}),
        ("%Y%m%d%H%M%S.%f", {}),
        ("%Y%m%dT%H%M%S.%fZ", {}),
    ],
)
def test_dates(pattern, options):
    log = read_frame(ROWS.assign(t=spelt(pattern)), **options)
    assert_reads(log, ROWS)
    assert log.clock.origin == NOON


def test_the_order_of_day_and_month_is_asked_for_only_if_it_is_open():
    with pytest.raises(LogError, match=r"line 2: '01/03/2024 12:00:00\.000'.*--day-first"):
        read_frame(ROWS.assign(t=spelt("%d/%m/%Y %H:%M:%S.%f")))
    for pattern in ("%d/%m/%Y %H:%M:%S.%f", "%m/%d/%Y %H:%M:%S.%f"):
        for start in (NOON + 2 * 86400, NOON + 20 * 86400, NOON + 43190):  # 3 March; 21; midnight.
            assert read_frame(ROWS.assign(t=spelt(pattern, start))).clock.origin == start
    with pytest.raises(LogError, match="cannot have its day first"):
        read_frame(ROWS.assign(t=spelt(pattern, NOON + 20 * 86400)), day_first=True)


SPLIT = {
    "date and time": {"Date": spelt("%Y-%m-%d"), "Time": spelt("%H:%M:%S.%f")},
    "serial days": {"time": 45352.5 + ROWS["t"] / 86400},
    "sec": {
        "sec": NOON + ROWS["t"].astype(int),
        "nanosec": (ROWS["t"] % 1 * 1e9).round().astype(int),
    },
    "secs": {
        "secs": NOON + ROWS["t"].astype(int),
        "nsecs": (ROWS["t"] % 1 * 1e9).round().astype(int),
    },
    "usec": {
        "stamp_sec": NOON + ROWS["t"].astype(int),
        "stamp_usec": (ROWS["t"] % 1 * 1e6).round(),
    },
}


@pytest.mark.parametrize("columns", SPLIT.values(), ids=SPLIT)
def test_times_in_other_columns(columns):
    log = read_frame(ROWS.drop(columns="t").assign(**columns))
    assert_reads(log, ROWS)
    assert log.clock.origin == NOON


@pytest.mark.parametrize("pattern", ["%H:%M:%S.%f", "%H%M%S.%f", "%I:%M:%S.%f %p"])
@pytest.mark.parametrize("start", [45050, 86390])
def test_times_of_day_go_on_past_the_minute_and_midnight(pattern, start):
    log = read_frame(ROWS.assign(t=spelt(pattern, start)))
    assert_reads(log, ROWS)
    assert log.times[0] == start and not warnings_of(log)


def test_a_pause_of_forty_seconds_is_not_a_minute():
    rows = ROWS.assign(t=(ROWS["t"] + 40 + 40 * (ROWS["t"] >= 20)).round(1))
    assert read_frame(rows).times[-1] == 119.9


def test_a_counter_with_no_unit_is_doubted():
    rows = ROWS.assign(t=(5000 + 1000 * ROWS["t"]).round().astype(int))
    assert "--time-unit ms" in warnings_of(read_frame(rows))
    assert_reads(read_frame(rows, time_unit="ms"), ROWS)
    assert not warnings_of(read_frame(rows, time_unit="s"))
    assert not warnings_of(read_frame(ROWS.assign(t=(10 * ROWS["t"]).round())))


@pytest.mark.parametrize(("period", "unit"), [(2**16, "ms"), (2**32, "ms"), (2**32, "us")])
def test_a_counter_that_wraps(period, unit):
    ticks = (ROWS["t"] - 17) * {"ms": 1e3, "us": 1e6}[unit]
    log = read_frame(ROWS.assign(t=ticks.round().astype(int) % period), time_unit=unit)
    assert_reads(log, ROWS)
    assert not warnings_of(log)


@pytest.mark.parametrize("start", [0, 20, 5000])
def test_a_counter_that_restarts(start):
    log = read_frame(
        ROWS.assign(t=np.where(ROWS["t"] < 20, ROWS["t"] + start, ROWS["t"] - 20).round(1))
    )
    assert_reads(log, ROWS)
    assert "line 802" in warnings_of(log) and "--rate" in warnings_of(log)


@pytest.mark.parametrize(
    "rows",
    [
        pd.concat([ROWS[800:], ROWS[:800]]),
        pd.concat([ROWS[:1000], ROWS[600:]]),
        ROWS.sort_values("anchor", kind="stable"),
        ROWS.iloc[np.argsort(ROWS.index // 4 % 2, kind="stable")],
        ROWS[::-1],
    ],
    ids=["halves", "overlap", "by anchor", "interleaved", "backwards"],
)
def test_rows_in_another_order_are_no_restart(rows):
    log = read_frame(rows)
    assert_reads(log, ROWS)
    assert not warnings_of(log)


def test_dates_that_go_back_are_left_with_a_warning():
    log = read_frame(ROWS.assign(t=(NOON + ROWS["t"] % 20).round(1)))
    assert log.times[-1] < 20 and "goes back" in warnings_of(log)


@pytest.mark.parametrize(
    "line",
    [
        "Connected",
        "ERROR: timeout, retrying",
        "t,anchor,value",
        "3.0,A1,#DIV/0!",
        "Total,,812.5",
        "3.0,A1,4.53.1,A2,7.2",
        "1.2.3,A1,4",
        "3.0,A1,err",
        "boot 12:00:00,ok,v1.2,x,y",
    ],
)
@pytest.mark.parametrize("place", [1, 100, 1601])
def test_a_stray_line_is_skipped_and_counted(line, place):
    lines = ROWS.to_csv(index=False).splitlines()
    log = read("\n".join([*lines[:place], line, *lines[place:], ""]), SURVEY)
    assert_reads(log, ROWS)
    assert log.skipped == 1 and f"first on line {place + 1}" in log.account


@pytest.mark.parametrize("cut", range(1, 15))
def test_a_last_line_cut_short(cut):
    text = ROWS.to_csv(index=False, float_format="%.3f")
    log = read(text[:-cut], SURVEY)
    assert_reads(log, ROWS if cut == 1 else ROWS[:-1])
    assert log.skipped == (cut > 1)


def test_a_column_that_is_mostly_wrong_is_refused():
    with pytest.raises(LogError, match=r"line 2: '~8' in column 'value' is not a number"):
        read_frame(ROWS.assign(value=ROWS["value"].astype(str).mask(ROWS.index % 2 == 0, "~8")))


def test_truth_in_unix_time_fits_dates_without_a_zone():
    log = read_frame(ROWS.assign(t=spelt("%Y-%m-%d %H:%M:%S.%f"), tag="B"))
    truth = read_truth(stream(f"t,x,y,tag\n{NOON + 1},1,2,A\n{NOON + 2},3,4,B\n"), log)
    assert (truth.times.tolist(), truth.tag) == ([2], "B") and "as UTC" in truth.notes[0]
