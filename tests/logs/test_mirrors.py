"""Mirror images are carried until the readings settle them."""

import numpy as np
import pytest

from ssm.logs import track_log
from tests.logs.mirrored import corridor, gaps, line_first
from tests.logs.simulated import read


def misses(track, truth):
    return np.linalg.norm(track.errors(truth), axis=1)


@pytest.mark.parametrize("tables", [corridor(0), gaps(1), line_first(0)])
def test_hindsight_settles_which_image_was_right(tables):
    log, truth = read(*tables)  # One Gaussian is 0.6, 0.26 and 1.4 m off.
    assert track_log(log, smooth=True).score(truth)["rmse"] < 0.06


def test_a_start_that_fits_two_places_is_uncertain_until_it_is_settled():
    log, truth = read(*line_first(0))
    track = track_log(log)
    errors, early = misses(track, truth), track.times <= 10
    assert "fit several positions" in " ".join(track.notes)
    assert (errors < track.radii)[early].mean() > 0.95 and errors[~early].max() < 0.2


def test_near_chooses_the_start():
    log, truth = read(*(tables := line_first(0)))
    track = track_log(log, near=tables[2].loc[0, ["x", "y"]].to_numpy())
    assert misses(track, truth)[:10].max() < 0.3


def test_a_level_array_keeps_the_side_that_was_chosen():
    ceiling = np.array([[0, 0, 4.0], [10, 0, 4], [10, 8, 4], [0, 8, 4], [5, -1, 4]])
    assert track_log(read(*gaps(0, ceiling))[0]).positions[:, 2].max() <= 4 + 1e-9
