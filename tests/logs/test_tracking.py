import io

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from ssm.logs import LogError, track_log
from tests.logs.simulated import HALL, ROOM, read, satellite_tables, tables

GIVEN = {"sigma": 0.1, "accel": 0.1}
CEILING = np.column_stack([HALL, np.full(6, 6.0)])


@pytest.mark.parametrize("anchors", [HALL, ROOM], ids=["2-D", "3-D"])
@pytest.mark.parametrize("kind", ["range", "tdoa", "toa"])
def test_any_kind_is_tracked_untuned_and_the_bad_anchor_named(kind, anchors):
    log, truth = read(*tables(kind, anchors), kind=kind)
    track = track_log(log)
    assert track.score(truth)["horizontal_rmse"] < 0.08
    assert 0.075 < track.sigma < 0.125
    (worst, share), (_, second), *_ = track.fault_shares.items()
    assert worst == "A2" and abs(share - 1 / 3) < 0.05 and second < 0.05
    blamed = (log.anchor == 2) | (log.reference == 2)
    assert track.outliers[blamed & (abs(log.times - 20) < 6)].mean() > 0.95
    assert abs(np.median(np.abs(track.residuals[track.outliers > 0.5])) - 2) < 0.2


def test_satellites_are_tracked_with_their_clock_and_the_earths_rotation():
    log, truth = read(*satellite_tables())
    track = track_log(log)
    assert track.score(truth)["rmse"] < 2 and next(iter(track.fault_shares)) == "A2"
    # At latitude and longitude 0, east is y, north is z and up is x.
    gaps = track.positions - truth.positions
    np.testing.assert_allclose(track.errors(truth), gaps[:, [1, 2, 0]], atol=0.01)


def test_errors_that_persist_are_taken_for_noise_and_not_for_faults():
    log, anchors, truth = tables(sigma=0.01, steps=1500)
    white = np.random.default_rng(1).normal(0, 0.1 * np.sqrt(1 - 0.95**2), (1500, 6))
    log["value"] += lfilter([1], [1, -0.95], white, axis=0).ravel()
    assert 0.07 < track_log(read(log, anchors, truth)[0]).sigma < 0.15


@pytest.mark.parametrize("kind", ["range", "tdoa", "toa"])
def test_arrivals_that_come_early_are_caught_too(kind):
    log, anchors, truth = tables(kind)
    blocked = log["t"].between(13.3, 26.55)
    log["value"] -= 4 * blocked * (1 * (log["anchor"] == "A2") - (log.get("reference") == "A2"))
    log, truth = read(log, anchors, truth, kind=kind)
    track = track_log(log)
    assert track.score(truth)["rmse"] < 0.08 and abs(track.fault_shares["A2"] - 1 / 3) < 0.05


@pytest.mark.parametrize("kind", ["range", "tdoa"])
def test_a_long_silence_does_not_spoil_the_tuning(kind):
    log, anchors, truth = tables(kind, steps=2400)
    log, truth = read(log[~log["t"].between(30, 200)], anchors, truth)
    track = track_log(log)
    assert track.score(truth)["rmse"] < 0.08 and 0.075 < track.sigma < 0.125


def test_a_round_of_staggered_readings_is_one_epoch():
    log, _ = read(*tables(stagger=0.002))
    track = track_log(log, **GIVEN)
    assert (track.epoch, len(track.times)) == (0.1, 400)
    assert len(track_log(log, epoch=0, **GIVEN).times) == 2400


def test_the_inferred_settings_given_back_repeat_the_track():
    log, _ = read(*tables())
    first = track_log(log)
    again = track_log(log, sigma=first.sigma, accel=first.accel, epoch=first.epoch)
    np.testing.assert_array_equal(again.positions, first.positions)


def test_each_rows_sigma_is_honoured():
    log, anchors, truth = tables()
    poor = log["anchor"].isin(["A0", "A4"])
    log["value"] += poor * np.random.default_rng(1).normal(0, 3, len(log))
    log, truth = read(log.assign(sigma=np.where(poor, 3, 0.1)), anchors, truth)
    track = track_log(log)
    assert track.score(truth)["rmse"] < 0.1 and track.fault_shares["A0"] < 0.1
    assert track_log(log, **GIVEN).fault_shares["A0"] > 0.5


@pytest.mark.parametrize("kind", ["range", "tdoa", "toa"])
def test_anchors_biases_are_estimated_on_request(kind):
    log, anchors, truth = tables(kind, sigma=0.03, steps=1200)
    offsets = pd.Series([0.1, -0.1, 0, 0.1, 0.05, -0.1], anchors["id"])
    log["value"] += log["anchor"].map(offsets)
    log["value"] -= log["reference"].map(offsets) if kind == "tdoa" else 0
    log, truth = read(log, anchors, truth, kind=kind)
    settings = GIVEN | {"bias_time": 1e4, "calibrate": False}
    plain, biased = (track_log(log, bias=bias, **settings) for bias in (0, 0.1))
    assert biased.score(truth)["rmse"] < 0.6 * plain.score(truth)["rmse"]


def test_smoothing_lowers_the_error():
    log, truth = read(*tables())
    plain, smooth = (track_log(log, smooth=flag, **GIVEN).score(truth) for flag in (False, True))
    assert smooth["rmse"] < 0.7 * plain["rmse"]


def test_anchors_in_a_plane_are_explained_and_a_height_or_side_settles_them():
    log, truth = read(*tables(anchors=CEILING))
    below = track_log(log, **GIVEN)
    assert "one plane" in below.notes[0] and below.score(truth)["rmse"] < 0.2
    above = track_log(log, near=[16, 6, 9], **GIVEN)
    assert abs(np.median(above.positions[:, 2]) - 11) < 0.1
    level = track_log(log, height=1, **GIVEN)
    assert (level.positions[:, 2] == 1).all() and level.score(truth)["rmse"] < 0.1


def test_anchors_in_a_line_need_a_side():
    log, truth = read(*tables(anchors=np.array([[0.0, 0], [7, 0], [14, 0], [20, 0]])))
    with pytest.raises(LogError, match=r"one line.*--near"):
        track_log(log)
    assert track_log(log, near=[10, 5], **GIVEN).score(truth)["rmse"] < 0.2


def test_too_few_anchors_are_refused():
    log, anchors, truth = tables()
    with pytest.raises(LogError, match="never reach enough anchors"):
        track_log(read(log[log["anchor"] == "A0"], anchors, truth)[0])


@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize("kind", ["range", "tdoa", "toa"])
def test_a_very_short_log_is_tracked(kind, steps):
    log, anchors, truth = tables(kind)
    log, truth = read(log[: 6 * steps], anchors, truth, kind=kind)
    assert track_log(log).score(truth)["rmse"] < 0.3


def test_absurd_first_readings_do_not_set_the_start():
    log, anchors, truth = tables()
    log.loc[:5, "value"] = [1e300, np.inf, -4, 900, 0, 35]
    log, truth = read(log, anchors, truth, kind="range")
    track = track_log(log)
    assert np.abs(track.errors(truth)[10:]).max() < 0.3 and (track.outliers[:2] == 1).all()


def test_survey_coordinates_give_the_same_track():
    log, anchors, truth = tables("tdoa")
    here = track_log(read(log, anchors, truth)[0], **GIVEN)
    anchors[["x", "y"]] += [5.4e6, 4.1e5]
    there = track_log(read(log, anchors, truth)[0], **GIVEN)
    np.testing.assert_allclose(there.positions - [5.4e6, 4.1e5], here.positions, atol=1e-5)


@pytest.mark.parametrize(
    "settings",
    [{"sigma": 0}, {"accel": -1}, {"epoch": np.nan}, {"height": 1}, {"near": [1]}, {"bias": -1}],
    ids=lambda settings: next(iter(settings)),
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))}"):
        track_log(read(*tables(steps=5))[0], **settings)


def test_the_csv_holds_the_frame():
    track, file = track_log(read(*tables(anchors=ROOM, steps=30))[0], **GIVEN), io.StringIO()
    track.write(file)
    assert file.getvalue().startswith("t,x,y,z,x_std,y_std,z_std,vx,vy,vz,locked_out,xy_cov,xz_")
    frame = pd.read_csv(io.StringIO(file.getvalue()), index_col="t")
    np.testing.assert_allclose(frame, track.to_frame().astype(float), atol=1e-6)
    np.testing.assert_allclose(frame["yz_cov"], track.covs[:, 1, 2], rtol=1e-5)


@pytest.mark.parametrize("kind", ["range", "tdoa", "toa"])
def test_a_misplaced_anchor_that_reads_short_is_blamed_and_not_its_neighbours(kind):
    log, anchors, truth = tables("range" if kind == "tdoa" else kind)
    if kind == "tdoa":
        log["value"] -= log.groupby("t")["value"].transform("first")
        log = log[log["anchor"] != "A0"].assign(reference="A0")
    anchors.loc[3, "x"] += 2
    log, truth = read(log[log["t"] < 13], anchors, truth, kind=kind)
    track = track_log(log)
    assert track.fault_shares["A3"] > 0.9 and track.score(truth)["rmse"] < 0.15
    again = track_log(log, sigma=track.sigma, accel=track.accel)
    np.testing.assert_array_equal(again.positions, track.positions)


def test_a_receiver_with_a_stopped_clock_does_not_spoil_the_tuning():
    log, anchors, truth = tables("toa", steps=200)
    log["value"] = (log["value"] - 0.9 * log.groupby("t")["value"].transform("mean")).mask(
        log["anchor"] == "A3", 0
    )
    track = track_log(read(log, anchors, truth, kind="toa")[0])
    assert 0.075 < track.sigma < 0.125 and track.fault_shares["A3"] > 0.95
