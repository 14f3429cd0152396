"""What saves time and memory leaves the track as it is."""

import numpy as np
import pytest

from ssm.logs import track_log
from ssm.logs._tracking import follow
from tests.logs.simulated import read, satellite_tables, tables


@pytest.mark.parametrize("made", [tables("tdoa", steps=120), satellite_tables(60)])
@pytest.mark.parametrize("every", [None, 0.03])
def test_a_log_tracked_in_pieces_is_as_if_whole(made, every, monkeypatch):
    log, anchors, truth = made
    log = log.drop(index=range(40, 200, 7))
    own = log.index[log["anchor"] == "A1"][:50]
    log.loc[own[1::2], "value"] = log.loc[own[::2], "value"].to_numpy()
    log.loc[own[1], "value"] += 0.001  # A fine step shows that the repeats are no rounding.
    log = read(log, anchors, truth)[0]
    whole = vars(track_log(log, every=every))
    assert "only repeat" in whole["notes"][0]
    monkeypatch.setattr(follow, "PIECE_ROWS", 100)
    found = vars(track_log(log, every=every))
    assert found.pop("log") is whole.pop("log")
    np.testing.assert_equal(found, whole)
