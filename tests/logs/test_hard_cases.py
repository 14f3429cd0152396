"""Logs that are wrong in a known way give the right track, about 0.035 m off, or name the cause."""

import re

import numpy as np
import pandas as pd
import pytest

from ssm.logs import read_log, track_log
from tests.logs.scenes import CORNERS, FIVE_3D, SIX, ellipse, scene, sound_scene
from tests.logs.simulated import read, satellite_tables, tables
from tests.recordings import judge


def tracked(frames, **settings):
    log, truth = read(*frames)
    track = track_log(log, **settings)
    return track, np.linalg.norm(track.errors(truth), axis=1), judge(track, truth).nees


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def is_calm(track):
    return not track.warnings and max(track.fault_shares.values()) < 0.05


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (0.6, 1), (-0.2, 1), (0, 1.07)])
def test_an_offset_or_a_scale_is_reported_and_no_anchor_blamed(offset, scale):
    track, errors, nees = tracked(scene(spoil=lambda values, *_: scale * values + offset))
    found = track.calibration
    assert rms(errors) < 0.04 and errors[0] < 0.1 and 0.5 < nees < 1.4 and is_calm(track)
    assert abs(found.common - offset) < 0.03 and abs(found.scale - scale) < 0.005


def test_calibration_can_be_turned_off():
    track, errors, _ = tracked(scene(spoil=lambda values, *_: values - 0.2), calibrate=False)
    assert track.calibration is None and rms(errors) > 0.07


@pytest.mark.parametrize(("kind", "anchor", "shift"), [("range", 4, [0, -1]), ("ring", 2, [1, 0])])
def test_a_misplaced_anchor_is_named_with_its_place(kind, anchor, shift):
    surveyed = SIX + np.outer(np.arange(6) == anchor, shift)
    track, errors, _ = tracked(scene(kind, SIX, surveyed=surveyed))
    name, *place = re.search(r"'(\w+)' seems to be at \((\S+), (\S+)\)", *track.warnings).groups()
    assert (name,) == track.suspects == (f"A{anchor}",) and rms(errors) < 0.04
    assert np.linalg.norm(np.array(place, float) - SIX[anchor]) < 0.1


@pytest.mark.parametrize(
    ("kind", "count", "anchor", "shift"),
    [("range", 3, 1, 1), ("range", 3, 0, -1), ("star", 4, 1, 1)],
)
def test_a_misplaced_anchor_that_cannot_be_named_brings_a_warning(kind, count, anchor, shift):
    surveyed = CORNERS[:count] + np.outer(np.arange(count) == anchor, [shift, 0])
    assert "--anchors" in tracked(scene(kind, CORNERS[:count], surveyed=surveyed))[0].warnings[0]


def test_swapped_ids_are_named():
    track, errors, _ = tracked(scene("ring", SIX, surveyed=SIX[[0, 4, 2, 3, 1, 5]]))
    assert "'A1' and 'A4' seem to be swapped" in track.warnings[0] and rms(errors) < 0.04


def test_a_reversed_sign_is_named():
    log, *others = scene("star")
    track, errors, _ = tracked([log.assign(value=-log["value"]), *others])
    assert "opposite sign" in track.warnings[0] and rms(errors) < 0.04


@pytest.mark.parametrize(("kind", "anchors"), [("star", CORNERS), ("star", FIVE_3D), ("ring", SIX)])
def test_clean_differences_are_taken_for_clean(kind, anchors):
    track, _, nees = tracked(scene(kind, anchors))
    assert abs(track.sigma - 0.05) < 0.01 and 0.5 < nees < 1.4 and is_calm(track)
    assert (track.outliers > 0.5).mean() < 0.01


@pytest.mark.parametrize("size", [4e3, 4e9])
def test_huge_spikes_leave_sigma_as_it_is(size):
    def spike(values, _, rng):
        return values + size * rng.uniform(0.1, 1, values.shape) * (rng.random(values.shape) < 0.03)

    track, errors, _ = tracked(scene(spoil=spike))
    assert abs(track.sigma - 0.05) < 0.01 and rms(errors) < 0.04


def test_held_readings_leave_sigma_as_it_is():
    def hold(values, _, rng):
        for row in range(1, len(values)):
            values[row] = np.where(rng.random(4) < 0.5, values[row - 1], values[row])
        return values

    track, errors, _ = tracked(scene(spoil=hold))
    assert abs(track.sigma - 0.05) < 0.01 and rms(errors) < 0.06 and is_calm(track)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda v, t, _: np.where((t > 15) & (np.arange(3) == 1), v[150], v), "'A1' froze"),
        (lambda values, *_: values * [1, -1, 1], "'A1' are nearly always negative"),
    ],
)
def test_a_broken_anchor_among_three_is_named(spoil, cause):
    track, errors, _ = tracked(scene(anchors=CORNERS[:3], spoil=spoil))
    assert cause in track.warnings[0] and track.log.kind == "range"
    assert next(iter(track.fault_shares)) == "A1" and rms(errors) < 0.15


@pytest.mark.parametrize(
    "spoil",
    [
        lambda values, t, rng: values + (t < 1) * rng.uniform(1, 5, t.shape),
        lambda values, t, _: values + (t < 1) * [3, 3, 0, 0],
        lambda values, t, _: values + (t == 0) * [0, 6, 0, 0],
    ],
)
def test_a_bad_start_is_over_within_a_second(spoil):
    track, errors, _ = tracked(scene(spoil=spoil))
    assert errors[track.times >= 2].max() < 0.15


@pytest.mark.parametrize("silence", [20, 100])
def test_after_a_gap_the_track_is_uncertain_until_it_is_right(silence):
    def silent(values, t, _):
        return np.where((t > 40) & (t < 40 + silence), np.nan, values)

    slow = {"path": lambda t: 10 * ellipse(t / 8), "stagger": 1, "rate": 2}
    track, errors, _ = tracked(scene("range", 10 * CORNERS, spoil=silent, **slow))
    back = np.diff(track.times).argmax() + 1
    assert (errors < 1.5 * track.radii)[back : back + 8].all() and errors[back + 8 :].max() < 0.5


def test_times_for_metres_and_anchors_in_millimetres_bring_a_warning():
    log, anchors, truth = scene("toa", SIX, steps=100)
    log["value"] /= 343
    assert "--speed" in tracked([log, anchors, truth])[0].warnings[0]
    log, anchors, truth = scene(steps=100)
    anchors[["x", "y"]] *= 1000
    assert "--anchors-unit mm" in tracked([log, anchors, truth])[0].warnings[0]


def test_pseudoranges_without_their_clock_corrections_bring_a_warning():
    log, *others = satellite_tables(60)
    log["value"] += np.tile(np.random.default_rng(0).normal(0, 6e4, 8), 60)
    assert "clock corrections" in tracked([log, *others])[0].warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_sound_log_brings_no_warning(seed):
    track, _, nees = tracked(sound_scene(seed))
    assert is_calm(track) and 0.4 < nees < 1.4


def _ranges(times, path, anchors, errors, seed=0):
    values = np.linalg.norm(path[:, None] - anchors, axis=2) + errors
    values += np.random.default_rng(seed).normal(0, 0.05, values.shape)
    names = [f"A{j}" for j in range(len(anchors))]
    rows = {"t": times.repeat(len(names)), "anchor": names * len(times), "value": values.ravel()}
    survey = pd.DataFrame({"id": names, "x": anchors[:, 0], "y": anchors[:, 1]})
    return read_log(pd.DataFrame(rows).dropna(), survey)


@pytest.mark.parametrize("joins", [False, True], ids=["among sharp turns", "as an anchor joins"])
def test_offsets_that_step_are_found(joins):
    times, anchors = np.arange(400) / 10, np.array([[0.0, 0], [10, 0], [10, 8], [0, 8]])
    along = np.sin(times / 3) if joins else (12 * np.sin(times / 5)).clip(-1, 1)
    path = np.column_stack([5 + 2 * along, 4 + 2 * np.cos(times / 4)])
    errors = np.outer(times >= 11, [-0.2, -0.6, -0.2, -0.8])
    errors[: 110 * joins, 3] = np.nan
    track = track_log(_ranges(times, path, anchors, errors))
    assert "offsets seem to change at t = 10.95" in " ".join(track.warnings)
    assert np.sqrt(((track.positions - path) ** 2).sum(axis=1).mean()) < 0.15


@pytest.mark.parametrize("drifts", [False, True], ids=["blocked for good", "drifting"])
def test_receivers_whose_clocks_drift_are_named(drifts):
    log, anchors, truth = tables("toa")
    which = log["anchor"].str[1].astype(int)
    drift = np.array([0, 0.02, -0.03, 0.01, 0.1, -0.02])[which] * log["t"]
    log["value"] += drift if drifts else 3.0 * ((which == 4) & (log["t"] > 20))
    said = " ".join(track_log(read(log, anchors, truth, kind="toa")[0]).warnings)
    assert ("clocks seem to drift apart" in said and "'A4' move by +" in said) == drifts
