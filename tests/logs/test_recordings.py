import numpy as np
import pandas as pd
import pytest

from ssm.filters import EMORF2, MixtureUpdate
from ssm.logs import read_log, read_truth, track_log
from tests.recordings import RECORDINGS, load, verdicts

KINDS = {
    "uwb_tdoa_obstacles": "tdoa",
    "uwb_tdoa_blocked": "tdoa",
    "uwb_tdoa_clean": "tdoa",
    "uwb_range_outdoor": "range",
    "uwb_range_indoor": "range",
    "gnss_berlin": "pseudorange",
    "acoustic_toa": "toa",
}


@pytest.mark.parametrize(("name", "kind"), KINDS.items())
def test_a_recording_reads_as_pandas_reads_it(recordings, name, kind):
    folder = recordings / name
    log = read_log(folder / "measurements.csv")
    frame = pd.read_csv(folder / "measurements.csv", dtype=str).astype(float)
    assert (log.kind, log.skipped, len(log.times)) == (kind, 0, len(frame))
    frame = frame.iloc[log.lines - 2]
    np.testing.assert_array_equal(log.times, frame["t"])
    np.testing.assert_array_equal(log.values, frame["value"])
    np.testing.assert_array_equal(np.array(log.names, dtype=float)[log.anchor], frame["anchor"])

    truth = read_truth(folder / "truth.csv", log)
    frame = pd.read_csv(folder / "truth.csv", dtype=str).astype(float)
    frame = frame.sort_values(list(frame.columns))
    np.testing.assert_array_equal(np.column_stack([truth.times, truth.positions]), frame)


@pytest.mark.parametrize(
    ("name", "update", "limit"),
    [
        ("uwb_tdoa_blocked", EMORF2(), 0.38),
        ("uwb_tdoa_clean", EMORF2(), 0.19),
        *(
            (name, update, limit)
            for update in (None, MixtureUpdate())
            for name, limit in (
                ("uwb_tdoa_obstacles", 0.21 if update else 0.23),
                ("uwb_tdoa_blocked", 0.21),
                ("uwb_tdoa_clean", 0.175),
                ("uwb_range_indoor", 0.235),
            )
        ),
    ],
)
def test_the_error_with_given_settings(recordings, name, update, limit):
    log, truth = load(name)
    track = track_log(log, update=update, **RECORDINGS[name].settings)
    assert track.score(truth)[RECORDINGS[name].metric] <= limit


def test_the_error_and_its_honesty_with_no_flags(recordings):
    ratios, _, inside = np.moveaxis([verdicts(name) for name in RECORDINGS], 2, 0)
    assert (np.exp(np.log(ratios).mean(axis=0)) <= [0.87, 0.76]).all() and ratios.max() <= 1.2
    assert (inside.mean(axis=0) >= [0.83, 0.81]).all()


def test_a_few_rows_less_or_turned_axes_change_little(recordings):
    changes = ({}, {"dropped": 0.01}, {"dropped": 0.03}, {"turn": 0.6})
    errors = [verdicts("isas_walk1", [False], **each)[0, 0] for each in changes]
    assert max(errors) <= 1.2 * min(errors)
