import numpy as np
import pandas as pd
import pytest

from ssm.logs import LogError
from tests.logs.files import CORNERS, assert_same, circle, read_frame

RANDOM = np.random.default_rng(1).random(1600)


@pytest.mark.parametrize("stagger", [0, 0.02])
@pytest.mark.parametrize(
    ("mark", "where"),
    [
        (0, np.arange(1600) // 120 == 4),
        (0, RANDOM < 0.6),
        (-1, RANDOM < 0.3),
        (-1, RANDOM < 0.7),
        (-1, np.arange(1600) == 77),
        (65.535, RANDOM < 0.6),
        (4294967.295, RANDOM < 0.1),
        (-999, RANDOM < 0.4),
        (250, RANDOM < 0.6),
    ],
)
def test_marks_are_as_empty_cells(mark, where, stagger):
    rows = circle(stagger=stagger)
    log = read_frame(rows.assign(value=rows["value"].mask(where, mark)))
    assert_same(log, read_frame(rows.assign(value=rows["value"].mask(where))))
    assert (log.kind, log.skipped) == ("range", where.sum())
    assert f"{where.sum():,}, first on line {where.argmax() + 2}" in " ".join(log.notes)


def differences():
    rows = circle()
    first = rows["value"][::4].repeat(4).to_numpy()
    return rows.assign(value=(rows["value"] - first).round(1), reference="A0")[rows.index % 4 > 0]


def test_a_true_zero_is_a_reading():
    rows = circle()
    relative = rows["value"] - rows.groupby("t")["value"].transform("min")
    still = differences().assign(value=lambda frame: frame["value"].mask(frame.anchor == "A1", 0))
    for frame, kind in ((rows.assign(value=relative), "toa"), (differences(), "tdoa")):
        log = read_frame(frame)
        assert (log.kind, log.skipped) == (kind, 0) and (log.values == 0).any()
    assert read_frame(still).skipped == 0


@pytest.mark.parametrize("mark", [-1, 65.535])
def test_marks_among_differences(mark):
    rows = differences()
    rows["value"] = (rows["value"] + 0.01).mask(RANDOM[:1200] < 0.3, mark)
    assert read_frame(rows).skipped == (RANDOM[:1200] < 0.3).sum()


def test_a_range_that_passes_through_a_code_is_kept():
    rows = pd.DataFrame({"t": range(30), "anchor": "A0", "value": np.arange(65525, 65555) / 1000})
    assert (
        read_frame(
            pd.concat([rows, rows.assign(t=rows.t + 30), rows.assign(t=rows.t + 60)])
        ).skipped
        == 0
    )


def test_frozen_and_held_readings_are_left_for_the_tracker():
    rows = circle()
    held = rows["value"].mask((RANDOM < 0.5) | ((rows.anchor == "A1") & (rows.t > 15)))
    rows["value"] = held.groupby(rows["anchor"]).ffill().fillna(rows["value"])
    assert read_frame(rows).skipped == 0


@pytest.mark.parametrize("stagger", [0, 0.02])
@pytest.mark.parametrize("spoil", [np.negative, lambda v: v - 100, lambda v: -1, lambda v: -3.7])
def test_an_anchor_that_is_always_negative_is_named(spoil, stagger):
    rows = circle(CORNERS[:3], stagger=stagger)
    log = read_frame(rows.assign(value=rows["value"].mask(rows.anchor == "A1", spoil)))
    assert log.kind == "range"
    assert any(note.startswith("Warning") and "'A1'" in note for note in log.notes)


def test_a_log_of_nothing_but_marks():
    with pytest.raises(LogError, match="every reading is a mark"):
        read_frame(circle().assign(value=0), kind="range")
