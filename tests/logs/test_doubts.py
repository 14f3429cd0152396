import numpy as np
import pandas as pd
import pytest

from ssm.logs import LogError, track_log
from tests.logs.simulated import HALL, ROOM, read, tables

GIVEN = {"sigma": 0.1, "accel": 0.1}
LIGHT = 299_792_458


def said(log, anchors, truth, **settings):
    log, _ = read(log, anchors, truth)
    return " ".join(log.notes + track_log(log, **settings).notes)


@pytest.mark.parametrize("settings", [{}, GIVEN], ids=["inferred", "given"])
@pytest.mark.parametrize(
    ("kind", "spoil", "cause"),
    [
        ("tdoa", lambda values: -values, "sign"),
        ("range", lambda values: values / 0.3048, "unit"),
        ("range", lambda values: values + 50, "--kind toa"),
    ],
    ids=["sign", "feet", "offset"],
)
def test_readings_that_fit_no_track_bring_a_warning(kind, spoil, cause, settings):
    log, anchors, truth = tables(kind, steps=100)
    notes = said(log.assign(value=spoil(log["value"])), anchors, truth, **settings)
    assert cause in notes.partition("Warning: this track may be far off")[2]


def test_a_blocked_reference_flags_every_row_but_brings_no_warning():
    log, anchors, truth = tables(steps=100)
    log["value"] -= log["value"][::6].repeat(6).to_numpy() + 3
    log = log[log["anchor"] != "A0"].assign(reference="A0")
    notes = said(log, anchors, truth, **GIVEN)
    assert "Warning" not in notes and "whenever heard: 'A0'." in notes


@pytest.mark.parametrize(("delay", "message"), [(0, "a second reading"), (0.05, "may be far off")])
def test_two_tags_in_one_log_bring_a_warning(delay, message):
    log, anchors, truth = tables(steps=200)
    other = log[600:].assign(t=log["t"][:600].to_numpy() + delay)
    assert message in said(pd.concat([log[:600], other]).sort_values("t"), anchors, truth)


def test_a_misplaced_anchor_in_a_ring_brings_a_warning():
    log, anchors, truth = tables("tdoa")
    anchors.loc[3, "x"] += 2
    assert "'A3' seems to be at" in said(log[log["t"] < 13], anchors, truth)


def test_a_stretch_with_too_few_anchors_is_named():
    log, anchors, truth = tables("tdoa", steps=200)
    notes = said(log[(log["t"] >= 10) | (log["anchor"] == "A1")], anchors, truth, **GIVEN)
    assert "between t = 0.0 and 9.9, fewer than 3 anchors" in notes


def test_hearing_only_a_line_of_the_anchors_brings_a_warning():
    walls = np.array([[x, y] for y in (0.0, 12) for x in range(0, 21, 5)])
    log, anchors, truth = tables(anchors=walls)
    heard = log["anchor"].isin(["A0", "A1", "A2", "A3"]) | (log["t"] < 3)
    assert "nearly in a line" in said(log[heard & (log["t"] < 13)], anchors, truth)


def test_a_weak_geometry_is_explained():
    assert "takes all 4 anchors" in said(*tables("tdoa", ROOM[[0, 3, 5, 6]], steps=50), **GIVEN)
    assert "far outside" in said(*tables("tdoa", HALL + 200, steps=50), **GIVEN)


def test_copies_of_rows_change_nothing():
    log, anchors, truth = tables("toa", steps=30)
    once, twice = (read(pd.concat([log] * n), anchors, truth, kind="toa")[0] for n in (1, 2))
    assert twice.values.tolist() == once.values.tolist() and "another: 180." in twice.notes[0]


def test_an_anchor_that_reads_zero_does_not_turn_ranges_into_arrivals():
    log, anchors, truth = tables(steps=30)
    stuck = log.assign(value=log["value"].mask(log["anchor"] == "A3", 0))
    assert read(stuck, anchors, truth)[0].kind == "range"
    relative = log.assign(value=log["value"] - log.groupby("t")["value"].transform("min"))
    assert read(relative, anchors, truth)[0].kind == "toa"


def test_huge_emission_times_are_arrivals_until_they_cost_the_precision():
    log, anchors, truth = tables(steps=30)
    assert read(log.assign(value=log["value"] + 8e4 * LIGHT), anchors, truth)[0].kind == "toa"
    with pytest.raises(LogError, match=r"only to 64 m\. Subtract"):
        read(log.assign(value=log["value"] + 1.7e9 * LIGHT), anchors, truth)
