"""Results on request, against the joint Gaussian of a whole record."""

import pickle

import attrs
import numpy as np
import pytest
from scipy.linalg import block_diag

from ssm import Filter, Gaussian, Measurement, SlowErrors, SparseReadings
from ssm.filters import MixtureUpdate, StandardUpdate
from ssm.models import DelayNoise, LinearDynamics
from ssm.sensors import TOA, LinearSensor
from tests.filters.catalog import (
    ANCHORS,
    UPDATES,
    PlainKalman,
    close,
    each,
    flight,
    room,
    same_states,
    streamed,
)

F, Q = np.array([[1, 0.5], [-0.2, 0.9]]), np.diag([0.0, 0.3])
H, R = np.array([[1, 0], [1, 1.0], [0, 2]]), np.array([[1, 0.2, 0], [0.2, 0.5, 0], [0, 0, 2]])
PRIOR, READINGS = Gaussian([1, -1], [2, 1]), np.random.default_rng(2).normal(size=(6, 3))
READINGS[1, 1] = READINGS[3] = np.nan
TRACKER = Filter(LinearDynamics(F, Q), LinearSensor(H, R), update=StandardUpdate(), details=True)
NAMES = ("predicted_means", "predicted_covs", "innovation_covs", "gains")


def test_each_step_is_the_textbook_one():
    mean, cov = PRIOR.mean, PRIOR.cov
    for step, reading in zip(TRACKER.run(PRIOR, READINGS, start=0.0), READINGS, strict=True):
        seen, mean, cov = ~np.isnan(reading), F @ mean, F @ cov @ F.T + Q
        S, K = np.where(np.outer(seen, seen), H @ cov @ H.T + R, np.nan), np.zeros((2, 3))
        K[:, seen] = cov @ H[seen].T @ np.linalg.inv(S[np.ix_(seen, seen)])
        for name, expected in zip(NAMES, (mean, cov, S, K), strict=True):
            close(getattr(step, name[:-1]), expected)
        assert step.lag_cov is None
        mean, cov = step.mean, step.cov


def test_lag_covariances_are_blocks_of_the_whole_posterior():
    powers = [np.linalg.matrix_power(F, k) for k in range(6)]
    paths = np.block([[powers[t - s] * (s <= t) for s in range(6)] for t in range(6)])
    joint, seen = paths @ block_diag(PRIOR.cov, *[Q] * 5) @ paths.T, ~np.isnan(READINGS).ravel()
    reads, noise = block_diag(*[H] * 6)[seen], block_diag(*[R] * 6)[np.ix_(seen, seen)]
    joint -= joint @ reads.T @ np.linalg.solve(reads @ joint @ reads.T + noise, reads @ joint)
    expected = [joint.reshape(6, 2, 6, 2)[t, :, t - 1] for t in range(1, 6)]
    track = TRACKER.smooth(PRIOR, READINGS)
    close(track.lag_covs[1:], expected)
    assert np.isnan(track.lag_covs[0]).all()
    # The same record in halves, listed in another order than they are used in.
    last, first = LinearSensor(H[2:], 2), LinearSensor(H[:2], R[:2, :2])
    halves = [(2, 3, last), (0, 2, first)]
    items = [Measurement(t, y[a:b], each) for t, y in enumerate(READINGS) for a, b, each in halves]
    mixed = TRACKER.smooth(PRIOR, items[::-1])
    close(mixed.lag_covs[2::2], expected)
    close(mixed.lag_covs[1::2], track.covs)
    assert mixed.gains.shape == (12, 2, 2) and np.isnan(mixed.innovation_covs[1, 1]).all()


def test_every_way_of_running_has_them():
    options = {"update": MixtureUpdate(noise=DelayNoise()), "slow_errors": SlowErrors(0.1)}
    tracker = attrs.evolve(TRACKER, **options)
    track, smoothed = tracker.run(PRIOR, READINGS), tracker.smooth(PRIOR, READINGS)
    same_states(smoothed, attrs.evolve(tracker, details=False).smooth(PRIOR, READINGS), 0)
    assert streamed(tracker, PRIOR, READINGS, range(6)) == list(track)
    assert tracker.run_many(PRIOR, [READINGS] * 2) == [track] * 2
    assert pickle.loads(pickle.dumps(smoothed))[2:] == attrs.evolve(smoothed[2:])
    live = tracker.stream(PRIOR, window=9.0, lag=9.0)
    for time in (0, 2, 1, 3, 5, 4):
        last = live.step(time, READINGS[time])
        live = pickle.loads(pickle.dumps(live))
    assert last == track[-1]
    close(live.smoothed().lag_covs, smoothed.lag_covs)
    order = [2, 0, 1]
    sparse = tracker.run(PRIOR, SparseReadings(READINGS[:, order], [order] * 6))
    close(sparse.gains, track.gains[:, :, order])
    close(sparse.innovation_covs, track.innovation_covs[:, order][:, :, order])
    for name in NAMES:
        close(getattr(smoothed, name), getattr(track, name), 0)


@each("update", [PlainKalman(), *(u for u in UPDATES if not isinstance(u, MixtureUpdate))])
@pytest.mark.parametrize("offset", [False, True])
def test_the_gain_is_the_one_that_moved_the_mean(update, offset):
    prior, readings, times = flight(8, outliers=0.2)
    sensor = TOA(ANCHORS, 0.01) if offset else None
    readings = np.pad(-readings, [(0, 0), (1, 0)]) if offset else readings
    track = room(update, sensor=sensor, details=True).run(prior, readings, times=times)
    moves = (track.gains @ track.innovations[:, :, None])[:, :, 0]
    close(track.means, track.predicted_means + moves, 1e-9)
    deviations = np.sqrt(np.diagonal(track.innovation_covs, axis1=1, axis2=2))
    close(track.surprises * deviations, track.innovations)


def test_they_are_none_unless_asked_for():
    track = attrs.evolve(TRACKER, details=False).smooth(PRIOR, READINGS)
    step = attrs.evolve(TRACKER, details=False).stream(PRIOR).step(0, READINGS[0])
    for name in (*NAMES, "lag_covs"):
        assert getattr(track[1:], name) is getattr(step, name[:-1]) is None
    with pytest.raises(ValueError, match="gains has shape"):
        attrs.evolve(track, gains=np.zeros((6, 3, 2)))
