"""Tracks on a regular grid, and tags that share their anchors' calibration."""

import numpy as np
import pandas as pd
import pytest

from ssm.logs import read_tags, track_log, track_tags
from tests.logs.files import circle, read_frame
from tests.logs.simulated import HALL

GIVEN = {"sigma": 0.05, "accel": 0.1}
ROWS = circle(steps=200)
GAP = ROWS[(ROWS["t"] < 8) | (ROWS["t"] >= 13)]


@pytest.mark.parametrize("smooth", [False, True])
def test_the_grid_is_the_same_track_and_owns_up_to_a_gap(smooth):
    log = read_frame(GAP)
    plain, regular = (track_log(log, smooth=smooth, every=e, **GIVEN) for e in (None, 0.05))
    np.testing.assert_allclose(regular.times, np.arange(399) * 0.05)
    shared = np.isin(regular.times, plain.times)
    np.testing.assert_allclose(regular.positions[shared], plain.positions, atol=1e-4)
    np.testing.assert_allclose(regular.covs[shared], plain.covs, atol=1e-4)
    np.testing.assert_array_equal(np.isfinite(regular.faults).all(axis=1), shared)
    angles = regular.times / 4
    errors = regular.positions - np.column_stack([5 + 3 * np.cos(angles), 4 + 2.5 * np.sin(angles)])
    assert (np.abs(errors) < 4 * regular.stds).all()
    assert (regular.stds[210] > 5 * regular.stds[100]).all()


def test_the_grid_is_of_whole_multiples_on_the_logs_clock():
    log = read_frame(ROWS.assign(t=ROWS["t"] + 1709294400.35))
    track = track_log(log, every=7, **GIVEN)
    assert [float(stamp) % 7 for stamp in log.clock.stamps(track.times)] == [0] * 3


@pytest.mark.parametrize("every", [0, -1, np.nan, 1e-6, 1000])
def test_a_grid_that_cannot_be(every):
    with pytest.raises(ValueError, match="every"):
        track_log(read_frame(ROWS.assign(t=ROWS["t"] + 1)), every=every, **GIVEN)


def test_a_tag_at_rest_learns_the_offsets_from_one_that_moves():
    rng, times = np.random.default_rng(2), np.arange(300) / 10
    offsets, names, frames = rng.normal(0, 0.08, 6), list("ABCDEF"), []
    paths = {
        "rover": np.column_stack([10 + 8 * np.cos(times / 4), 6 + 4.5 * np.sin(times / 4)]),
        "desk": np.tile([4.0, 3.0], (300, 1)),
    }
    for (tag, path), common in zip(paths.items(), (0.3, -0.2), strict=True):
        values = np.linalg.norm(path[:, None] - HALL, axis=2) + rng.normal(0, 0.05, (300, 6))
        rows = {"t": times.repeat(6), "anchor": names * 300, "tag": tag}
        frames.append(pd.DataFrame(rows | {"value": (values + offsets + common).ravel()}))
    logs = read_tags(pd.concat(frames), pd.DataFrame(HALL, columns=["x", "y"]).assign(id=names))
    tracks, alone = track_tags(logs), track_log(logs["desk"])
    errors = [np.linalg.norm(each.positions - paths["desk"]) for each in (tracks["desk"], alone)]
    assert errors[0] < 0.6 * errors[1]
    rover, desk = (tracks[tag].calibration for tag in paths)
    np.testing.assert_allclose(rover.offsets, desk.offsets, atol=1e-9)
    assert rover.common - desk.common == pytest.approx(0.5, abs=0.1)
