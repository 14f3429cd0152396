"""Tracks aided by an IMU or by odometry, against the paths that they were simulated from."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from ssm.cli import main
from ssm.logs import read_imu, read_log, read_odometry, read_truth, track_log, write_tracks
from ssm.logs._navigation.inertial import Inertial
from ssm.models import Strapdown
from tests.benchmarks.aiding import compare
from tests.logs import aided
from tests.logs.scenes import CORNERS, FIVE_3D, scene
from tests.recordings import judge

LEVER, SECONDS, TENTH = [0.1, -0.05, 0.15], 30, 0.1
UPSIDE_DOWN = Rotation.from_euler("x", np.pi)


def with_gaps(values, times, rng):
    return np.where(times % 10 > 8, np.nan, values)


@functools.cache
def logged(name):
    """Return the log, the truth, and the unaided error."""
    anchors, path = {
        "flight": (FIVE_3D, aided.antenna(LEVER)),
        "drive": (CORNERS, aided.drive),
    }[name]
    log, anchors, truth = scene(
        anchors=anchors, path=path, steps=5 * SECONDS, rate=5, spoil=with_gaps, stagger=0.1
    )
    log = read_log(log, anchors)
    moments = np.arange(0, SECONDS, 0.02)
    truth = pd.DataFrame(path(moments), columns=list("xyz")).assign(t=moments)
    truth = read_truth(truth, log)
    return log, truth, judge(track_log(log, every=TENTH), truth).error


def aid(name, imu=None, odometry=None, **settings):
    """Return the track, its error ÷ the unaided one, and its NEES."""
    log, truth, unaided = logged(name)
    track = track_log(log, imu=imu, odometry=odometry, every=TENTH, **settings)
    verdict = judge(track, truth)
    return track, verdict.error / unaided, verdict.nees


def test_many_samples_act_as_one():
    """One step of 0.2 s lands where two hundred do; with their plain mean it would not."""
    t, rng = np.arange(201) / 1000, np.random.default_rng(0)
    samples = np.sin(20 * t[:, None] + rng.uniform(0, 6, 6)) * [4, 4, 4, 1, 1, 1]
    samples[:, 2] += 9
    log = logged("flight")[0]
    frame = pd.DataFrame(samples, columns=["ax", "ay", "az", "gx", "gy", "gz"]).assign(t=t)
    control = Inertial.of(read_imu(frame, log), np.eye(3)).controls(t[[0, -1]])[1]
    model, fine = Strapdown(0, 0), np.zeros((1, 21))
    for sample in (samples[1:] + samples[:-1]) / 2:
        fine = model.propagate(fine, 0.001, sample)
    whole, plain = (model.propagate(0 * fine, 0.2, u) - fine for u in (control, samples.mean(0)))
    for part in ([1, 3, 5], [6, 7, 8]):
        assert np.linalg.norm(whole[0, part]) < 0.1 * np.linalg.norm(plain[0, part])


@pytest.mark.parametrize(
    ("gravity", "mount", "lag", "smooth"),
    [
        ((0, 0, -9.81), UPSIDE_DOWN, 0.06, False),
        ((0.4, -0.3, 9.79), Rotation.identity(), -0.04, True),
        ((0, -9.81, 0), Rotation.identity(), 0.0, False),
    ],
    ids=["the IMU's z down", "the world's z down", "y up"],
)
def test_an_imu_finds_gravity_heading_lever_and_lag(gravity, mount, lag, smooth):
    turned = functools.partial(aided.attitude, mount=mount)
    imu = aided.imu(SECONDS, turned, gravity=gravity, lag=lag)
    track, ratio, nees = aid("flight", imu, smooth=smooth)
    assert not track.warnings
    assert ratio < 0.4
    assert 0.3 < nees < 3
    misses = (Rotation.from_quat(track.attitudes).inv() * turned(track.times)).magnitude()
    assert np.degrees(np.median(misses)) < 3
    path = aided.antenna(LEVER)
    velocities = (path(track.times + 1e-3) - path(track.times - 1e-3)) / 2e-3
    assert np.median(np.linalg.norm(track.velocities - velocities, axis=1)) < 0.1
    assert ("s late" in track.notes[-1], "s early" in track.notes[-1]) == (lag > 0, lag < 0)


def test_an_imu_aids_a_planar_log():
    def turned(t):
        return Rotation.from_euler("z", aided.heading(t)[:, None])

    track, ratio, nees = aid("drive", aided.imu(SECONDS, turned, aided.drive))
    assert ratio < 0.5
    assert 0.3 < nees < 3
    assert track.positions.shape[1] == track.velocities.shape[1] == 2


@pytest.mark.parametrize(
    ("speed", "turn", "warning"),
    [(1, 1, None), (1, -1, "count clockwise"), (3.6, 1, "Check the unit of its speeds")],
)
def test_odometry_finds_heading_scale_and_bias(speed, turn, warning):
    odometry = aided.odometry(SECONDS) * [1, speed, turn]
    track, ratio, nees = aid("drive", odometry=odometry)
    assert ratio < 0.3
    assert 0.3 < nees < 3
    assert [warning in each for each in track.warnings] == [True] * bool(warning)
    headings = Rotation.from_quat(track.attitudes).as_rotvec()[:, 2] - aided.heading(track.times)
    assert np.median(np.abs(np.sin(headings))) < 0.03
    velocities = (aided.drive(track.times + 1e-3) - aided.drive(track.times - 1e-3)) / 2e-3
    assert np.median(np.linalg.norm(track.velocities - velocities[:, :2], axis=1)) < 0.06
    found = next(note for note in track.notes if note.startswith("Aided")).split()
    assert float(found[found.index("times") - 1]) == pytest.approx(1.05 / speed, rel=0.02)
    assert float(found[found.index("rad/s.") - 1]) == pytest.approx(0.01, abs=0.004)


def test_aiding_from_another_run_is_set_aside():
    other = aided.odometry(SECONDS, lambda t: aided.drive(1.7 * t + 5))
    track, ratio, _ = aid("drive", odometry=other)
    assert ratio == 1
    assert track.attitudes is None
    assert "was set aside: it disagrees with the readings" in track.warnings[0]


def test_aiding_is_set_aside_only_where_it_fails_or_is_missing():
    odometry = aided.odometry(SECONDS)
    odometry.loc[odometry.t.between(12, 14), "speed"] *= 3  # The wheels spin.
    track, ratio, _ = aid("drive", odometry=odometry[odometry.t < 25])
    assert ratio < 0.8
    known = pd.Series(~np.isnan(track.attitudes[:, 0]), track.times).loc
    assert known[:11].all() and known[17:24].all()
    assert not (known[12.5:14].any() or known[25.5:].any())
    failed, missing = track.warnings
    assert "disagrees with the readings and was set aside for" in failed
    assert "there is no odometry for 9.8% of the log (t = 25.300 to 28.000)" in missing


def test_of_two_aids_the_sound_one_is_followed():
    track, ratio, _ = aid("drive", aided.imu(SECONDS)[:300], aided.odometry(SECONDS))
    assert ratio < 0.3
    assert "covers no 5 s of the log" in track.warnings[0]


def test_the_attitude_is_written_after_the_older_columns():
    track = aid("drive", odometry=aided.odometry(SECONDS))[0]
    write_tracks([track], text := io.StringIO(), tagged=True)
    assert text.getvalue().splitlines()[0].endswith("xy_cov,tag,qx,qy,qz,qw")


def test_the_command_takes_other_units_and_writes_attitudes(tmp_path):
    log, anchors, _ = scene(anchors=FIVE_3D, path=aided.antenna(LEVER), steps=75, rate=5)
    imu = aided.imu(15) / ([9.80665] * 3 + [np.pi / 180] * 3 + [1])
    for name, table in {"log": log, "anchors": anchors, "imu": imu}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    command = ["track", str(tmp_path / "log.csv"), "--imu", str(tmp_path / "imu.csv")]
    result = CliRunner().invoke(main, [*command, "--out", str(tmp_path / "track.tum")])
    assert "No warnings" in result.output
    poses = np.loadtxt(tmp_path / "track.tum")
    misses = (Rotation.from_quat(poses[:, 4:]).inv() * aided.attitude(poses[:, 0])).magnitude()
    assert np.degrees(np.median(misses)) < 3
    for flags, text in (
        (["--live"], "--imu needs the whole log"),
        (["--bias", "1"], "cannot go with aiding"),
        (["--out", command[-1]], "imu.csv"),
    ):
        result = CliRunner().invoke(main, command + flags)
        assert result.exit_code and text in result.output


def test_files_the_wrong_way_round_are_refused():
    log = logged("drive")[0]
    with pytest.raises(TypeError, match="wrong way round"):
        track_log(log, imu=read_odometry(aided.odometry(SECONDS), log))


@pytest.mark.parametrize(
    ("name", "level", "whole"),
    [("plaza2", 0.4, 0.4), ("uwb_range_indoor", 0.09, 0.09), ("gnss_berlin", 12, 19)],
)
def test_the_error_of_a_recording_with_odometry(recordings, name, level, whole):
    _, verdict, in_3d, _ = compare(name)
    assert verdict.error <= level and in_3d.error <= whole
    assert 0.3 <= verdict.nees <= 3


def test_an_imu_finds_the_height_among_level_anchors(recordings):
    unaided, verdict, in_3d, _ = compare("starloc_3d", gaps=True)
    assert verdict.error <= 0.7 * unaided.error
    assert verdict.error < in_3d.error <= 0.25


def test_the_slow_errors_of_many_anchors_do_not_spoil_odometry():
    def slow(values, times, rng):
        return values + lfilter([0.03], [1, -0.95], rng.normal(size=values.shape), axis=0)

    anchors = np.random.default_rng(0).uniform(-2, 12, (26, 2))
    log, anchors, truth = scene(anchors=anchors, path=aided.drive, spoil=slow, steps=150)
    log = read_log(log, anchors)
    tracks = track_log(log), track_log(log, odometry=aided.odometry(15))
    unaided, error = (judge(track, read_truth(truth, log)).error for track in tracks)
    assert error < 1.1 * unaided and tracks[1].attitudes is not None
