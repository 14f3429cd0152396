import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from ssm.filters import EMORF2, MixtureUpdate
from ssm.logs import track_log
from ssm.plot import plot_error, plot_faults, plot_residuals, plot_track, report
from ssm.study import paper_scenario, simulate
from tests import paper
from tests.filters.catalog import UNIT, close, flight, room, walk
from tests.logs.simulated import HALL, read, satellite_tables, tables

GIVEN = {"sigma": 0.1, "accel": 0.1}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def tracked():
    log, truth = read(*tables())
    return track_log(log, **GIVEN), truth


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_the_map_holds_the_track_the_anchors_and_95_percent_ellipses(ax, tracked):
    track, truth = tracked
    assert plot_track(track, ax=ax, truth=truth) is ax
    for name, points in (("Track", track.positions), ("Truth", truth.positions), ("Anchors", HALL)):
        close(lines(ax)[name], points)
    assert [text.get_text() for text in ax.texts] == list(track.log.names)
    last = ax.patches[-1]
    edge = last.get_patch_transform().transform([[1, 0], [0.6, 0.8]]) - track.positions[-1]
    close((edge @ np.linalg.inv(track.covs[-1]) * edge).sum(axis=1), -2 * np.log(0.05), 1e-3)


def test_the_faults_show_the_blocked_anchor_at_its_time(ax, tracked):
    image = plot_faults(tracked[0], ax=ax).images[0].get_array()
    third = image.shape[1] // 3
    assert image[2, third + 2 : 2 * third - 2].min() > 0.9
    assert np.delete(image, 2, axis=0).mean() < 0.05
    assert ax.get_yticklabels()[2].get_text() == "A2"


def test_the_residuals_mark_the_flagged_rows(ax, tracked):
    track = tracked[0]
    drawn, flagged = lines(plot_residuals(track, ax=ax)), track.outliers > 0.5
    close(drawn["Flagged"][:, 1], track.residuals[flagged])
    close(drawn["Kept"][:, 0], track.log.times[~flagged])


def test_the_error_of_a_filters_own_track(ax):
    run = simulate(paper_scenario(contamination=0.3))
    track = run.track(paper.tracker(EMORF2()))
    distances = np.hypot(*(track.means - run.states)[:, [0, 2]].T)
    close(lines(plot_error(track, run.states, ax=ax))["Error"][:, 1], distances)
    with pytest.raises(ValueError, match=r"truth has shape \(100, 3\)"):
        plot_error(track, run.states[:, :3], ax=ax)


def test_a_report_has_a_panel_for_the_error_only_with_the_truth(tracked):
    run = simulate(paper_scenario(contamination=0.3))
    satellites, one_epoch = read(*satellite_tables()), read(*tables(steps=1))
    for track, truth in (
        tracked,
        (run.track(paper.tracker(MixtureUpdate())), run.states),
        (track_log(satellites[0], sigma=1, accel=1), satellites[1]),
        (track_log(one_epoch[0], **GIVEN), one_epoch[1]),
    ):
        figure = report(track, truth=truth)
        figure.savefig(io.BytesIO(), dpi=40)
        assert (len(figure.axes), len(report(track).axes)) == (4, 3)


def test_what_cannot_be_drawn_is_refused(ax):
    with pytest.raises(TypeError, match="Track or a LogTrack"):
        plot_faults(np.zeros((3, 2)), ax=ax)
    with pytest.raises(ValueError, match="a map needs two"):
        plot_track(walk().run(UNIT, [1, 2]), ax=ax)


def test_a_dated_track_is_drawn_against_the_time_since_its_first_date(ax):
    prior, readings, times = flight(5)
    dates = np.datetime64("2024-05-01T12:00") + np.round(1000 * times).astype("m8[ms]")
    plot_residuals(room().run(prior, readings, times=dates), ax=ax)
    assert ax.get_xlabel().startswith("Time since 2024-05-01T12:00") and ax.get_xlim()[1] < 2
