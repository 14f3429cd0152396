"""Ordinary sites give the right track with no flags, or say what is in doubt."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ssm import filters
from ssm.cli import main
from ssm.cli._track import UPDATES
from ssm.logs import read_log, track_live, track_log
from tests.logs.scenes import CORNERS, SIX, ellipse, scene
from tests.logs.simulated import read, satellite_tables
from tests.sites import judge, site

CEILING = np.column_stack([CORNERS, np.full(4, 2.6)])
RULES = {name: kind and getattr(filters, kind)() for name, kind in UPDATES.items()}


def tracked(tables, **settings):
    log, truth = read(*tables)
    track = track_log(log, **settings)
    return track, track.errors(truth), track.coverage(truth)


def rms(errors):
    return np.sqrt(np.mean(np.sum(errors**2, axis=1)))


def at_heights(*heights):
    def path(t):
        z = np.interp(t, np.linspace(0, 40, len(heights)), heights)
        return np.concatenate([ellipse(t)[..., :2], z[..., None]], axis=-1)

    return path


def resting(t):
    return np.array([3.0, 2, 1]) + 0 * t[..., None]


@pytest.mark.parametrize(("mode", "numbers"), [("filter", range(14)), ("smooth", range(14, 21))])
def test_a_sample_of_sites_can_be_trusted(mode, numbers):
    found = pd.DataFrame(judge(site(number, seed=7), mode) for number in numbers)
    assert not found["verdict"].isin(["silent", "alarm"]).any()
    quiet = found[found["verdict"] != "warned"]
    assert quiet["inside"].mean() > 0.9 and quiet["claim"].median() < 1.6
    assert quiet["of_plain"].median() < 0.7


def test_a_clean_log_under_a_ceiling_gets_no_scale():
    track, errors, inside = tracked(scene(anchors=CEILING, path=at_heights(1, 1, 2, 2)))
    assert abs(track.calibration.scale - 1) < 0.004 and not track.warnings
    assert rms(errors[:, :2]) < 0.04 and inside > 0.9


def test_the_height_of_anchors_given_in_two_dimensions_is_found():
    log, anchors, truth = scene(anchors=CEILING, path=at_heights(0.2, 0.2))
    track, errors, inside = tracked([log, anchors.drop(columns="z"), truth])
    assert abs(track.calibration.height - 2.4) < 0.1 and rms(errors) < 0.05 and inside > 0.9


@pytest.mark.parametrize("smooth", [False, True])
def test_one_walk_in_a_long_rest_is_followed(smooth):
    def path(t):
        share = ((t - 300) / 20).clip(0, 1)
        return ellipse(18 * (share - np.sin(2 * np.pi * share) / (2 * np.pi)))

    track, errors, _ = tracked(scene(path=path, steps=6000), smooth=smooth)
    walking = np.abs(track.times - 310) < 10
    assert rms(errors[walking]) < 0.05 and rms(errors[~walking]) < 0.02 and not track.warnings


def test_rounding_is_a_floor_under_sigma():
    log, *others = scene(path=resting, sigma=0.02)
    track = tracked([log.assign(value=log["value"].round(1)), *others])[0]
    assert 0.028 < track.sigma < 0.05 and max(track.fault_shares.values()) < 0.05


def test_exact_readings_of_a_fixed_point():
    rows = pd.DataFrame([np.linalg.norm([3, 2] - CORNERS, axis=1)] * 300, columns=list("ABCD"))
    survey = pd.DataFrame(CORNERS, columns=["x", "y"]).assign(id=list("ABCD"))
    track = track_log(read_log(rows.assign(t=rows.index / 10), survey))
    assert np.abs(track.positions - [3, 2]).max() < 1e-3


def test_one_resting_place_cannot_locate_an_anchor():
    track = tracked(scene(path=resting, spoil=lambda values, *_: values + np.eye(4)[1] * 0.3))[0]
    assert not track.suspects


def test_the_track_keeps_to_the_side_that_it_names():
    track, errors, _ = tracked(scene(anchors=CEILING[:3], path=at_heights(0.5, 2.55, 0.5)))
    assert "assumed to be below" in track.notes[0] and track.positions[:, 2].max() <= 2.6 + 1e-9
    assert abs(errors[-1, 2]) < 0.3


def test_a_height_that_may_have_crossed_the_anchors_plane_says_so():
    track, errors, _ = tracked(scene(anchors=CEILING, path=at_heights(1, 1, 4, 4)))
    assert "may have crossed" in " ".join(track.notes)
    assert (np.abs(errors[:, 2]) < 3 * track.stds[:, 2]).all() and rms(errors[:, :2]) < 0.05


def test_where_x_and_y_depend_on_the_side_it_asks():
    tables = scene(anchors=np.array([[0, 0, 1.2], [10, 0, 1.2], [5, 9, 3]]), path=at_heights(4, 4))
    assert "--near" in tracked(tables)[0].warnings[0]
    track, errors, _ = tracked(tables, near=[5, 4, 4])
    assert rms(errors[:, :2]) < 0.06 and not track.warnings


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("step", [299_792.458, -7 * 299_792.458, 5000, -80])
def test_a_step_of_the_receivers_clock_moves_nothing(step, live):
    log, _, truth = satellite_tables(60)
    log, truth = read(log.assign(value=log["value"] + step * (log["t"] >= 45)), None, truth)
    tracks = list(track_live([log])) if live else [track_log(log, smooth=True)]
    errors = np.vstack([track.errors(truth) for track in tracks])
    assert np.abs(errors[40:]).max() < 4
    assert live or "stepped in 1 of the epochs, first at t = 45" in tracks[0].notes[0]


def test_a_start_at_speed_under_satellites():
    assert np.abs(tracked(satellite_tables(40))[1][:10]).max() < 5


@pytest.mark.parametrize("by_column", [False, True])
def test_a_bias_between_constellations_is_found(by_column):
    log, _, truth = satellite_tables(90)
    second = log["anchor"].isin(["A1", "A4", "A6"])
    log["value"] += 12 * second
    if by_column:
        log["system"] = np.where(second, "BeiDou", "GPS")
    else:
        log["anchor"] = np.where(second, "C", "G") + log["anchor"].str[1:]
    track, errors, _ = tracked([log, None, truth])
    assert abs(np.ptp(track.calibration.offsets) - 12) < 0.5 and rms(errors) < 1.5
    assert max(track.fault_shares.values()) < 0.05


def test_weak_signals_count_for_less_and_conversion_keeps_them(tmp_path):
    (log, _, truth), rng = satellite_tables(90), np.random.default_rng(1)
    cn0 = rng.integers(20, 50, len(log))
    log["value"] += rng.normal(0, 10 ** ((45 - cn0) / 20))
    told = log.assign(cn0=np.where(log.index % 50, cn0.astype(str), "n/a"), system="G")
    plain, (track, errors, inside) = tracked([log, None, truth]), tracked([told, None, truth])
    assert rms(errors) < 0.8 * rms(plain[1]) and inside > 0.85 and not track.log.skipped
    told.to_csv(tmp_path / "log.csv", index=False)
    CliRunner().invoke(main, ["convert", str(tmp_path / "log.csv"), "--out", str(tmp_path / "out")])
    again = read_log(tmp_path / "out" / "measurements.csv")
    np.testing.assert_array_equal(again.cn0, track.log.cn0)
    assert set(again.systems) == {"G"}


def test_delays_that_grow_with_range_count_for_less():
    def delayed(values, _, rng):
        return values + rng.exponential(0.002 * np.exp(values / 1.3))

    tables = scene(anchors=SIX, spoil=delayed)
    assert rms(tracked(tables, calibrate=False)[1]) < 0.1  # With equal weights, 0.2 m.
    track, _, inside = tracked(tables)
    assert inside > 0.8 and abs(track.calibration.scale - 1) < 0.02


def test_offsets_that_change_are_taken_out_and_told():
    def restarted(values, times, _):
        return values - (times >= 15) * [0.3, 0.8, 0.5, 0.6]

    track, errors, _ = tracked(scene(spoil=restarted))
    assert "offsets seem to change at t = 14.9" in track.warnings[0] and rms(errors) < 0.08


@pytest.mark.parametrize("name", RULES)
def test_under_no_update_does_a_track_run_off_in_silence(name):
    def spiked(values, times, _):
        return values + 4000 * (np.abs(times - 6) < 0.15) * np.eye(4)[0] * (times > 0)

    track, errors, _ = tracked(scene(spoil=spiked, steps=120), update=RULES[name])
    diverged = any("diverged" in warning for warning in track.warnings)
    assert diverged == (np.abs(errors).max() > 1.5) and (diverged or name != "standard")


def test_a_live_track_that_runs_off_says_so():
    def spiked(values, times, _):
        return values + 4000 * (times == 6) * np.eye(4)[0]

    log, said = read(*scene(spoil=spiked, steps=80))[0], []
    list(track_live([log], update=RULES["standard"], report=said.append))
    assert any("diverged at times between t = 6" in note for note in said)


@pytest.mark.parametrize("name", RULES)
def test_live_is_the_whole_logs_filter_under_every_update(name):
    def drifting(values, times, rng):
        return values + 0.06 * np.sin(times + np.arange(6))

    log, anchors, truth = scene(anchors=SIX, spoil=drifting, steps=160, sigma=0.03)
    log, truth = read(log.assign(sigma=np.resize([0.1, 0.101], len(log))), anchors, truth)
    whole, pieces = track_log(log, update=RULES[name]), list(track_live([log], update=RULES[name]))
    errors = np.vstack([piece.errors(truth) for piece in pieces])
    flagged = np.concatenate([piece.outliers for piece in pieces]) > 0.5
    assert rms(errors[90:]) < 1.4 * rms(whole.errors(truth)[90:])
    assert flagged[540:].mean() < (whole.outliers[540:] > 0.5).mean() + 0.12


def test_the_summary_gives_the_anchors_height(tmp_path):
    log, anchors, _ = scene(anchors=CEILING, path=at_heights(0.2, 0.2))
    log.to_csv(tmp_path / "log.csv", index=False)
    anchors.drop(columns="z").to_csv(tmp_path / "anchors.csv", index=False)
    result = CliRunner().invoke(main, ["track", str(tmp_path / "log.csv")])
    assert "the anchors stand about 2.4 m above or below" in result.stderr
    assert list(pd.read_csv(io.StringIO(result.stdout)))[:4] == ["t", "x", "y", "x_std"]
