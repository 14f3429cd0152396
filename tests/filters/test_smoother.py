"""The smoother against batch least squares, which has no recursion to go wrong."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssm import Correction, Filter, Gaussian, Measurement, RobustUpdate
from ssm.filters import EMORF2, Gate, StandardUpdate
from ssm.models import ConstantVelocity, LinearDynamics
from ssm.sensors import LinearSensor
from tests.filters.catalog import (
    BUILT_IN_INTEGRATORS,
    INTEGRATORS,
    UPDATES,
    PlainKalman,
    assert_sound,
    close,
    each,
    each_integrator,
)

DECAY = np.array([[0.7, 0.5], [0.1, 0.5]])


class NumPyKalman(RobustUpdate):
    """It never calls `condition`, so the filter is not told what it did."""

    def correct(self, innovation):
        prior, cross = innovation.prior, innovation.cross
        gain = np.linalg.solve(innovation.cov + innovation.noise, cross.T).T
        cov = prior.cov - gain @ cross.T
        return Correction(Gaussian(prior.mean + gain @ innovation.residual, (cov + cov.T) / 2))


def least_squares(mean, prior_root, transition, noise_root, rows):
    """Every state and reading as a function of unit normals w, and then w given the readings.

    `rows` holds (H, a root of R, y) for each step. The prior holds at the first.
    """
    count = sum(root.shape[1] + noise_root.shape[1] for _, root, _ in rows) + prior_root.shape[1]
    unused = iter(np.eye(count))

    def drawn(root):
        return root @ np.reshape([next(unused) for _ in root.T], (-1, count))

    state, means, states, design, gaps = drawn(prior_root), [], [], [], []
    for matrix, root, reading in rows:
        means.append(mean)
        states.append(state)
        seen = ~np.isnan(reading)
        design.append((matrix @ state + drawn(root))[seen])
        gaps.append((reading - matrix @ mean)[seen])
        mean, state = transition @ mean, transition @ state + drawn(noise_root)
    left, values, right = np.linalg.svd(np.vstack(design))
    rank = np.count_nonzero(values > 1e-15 * values[0])
    found = right[:rank].T @ (left[:, :rank].T @ np.concatenate(gaps) / values[:rank])
    free = np.array(states) @ right[rank:].T
    return np.array(means) + np.array(states) @ found, free @ free.transpose(0, 2, 1)


def assert_least_squares(track, expected, tolerance=1e-7):
    assert_sound(track)
    close(track.means, expected[0], tolerance)
    close(track.covs, expected[1], tolerance)


def decaying(steps=30):
    readings = 0.3 * np.sin(np.arange(steps))[:, None]
    rows = [(np.eye(1, 2), np.eye(1), reading) for reading in readings]
    return readings, least_squares(np.zeros(2), np.eye(2), DECAY, np.zeros((2, 0)), rows)


@each_integrator
@each("update", [StandardUpdate(), PlainKalman(), NumPyKalman(), EMORF2(), Gate()])
@pytest.mark.parametrize("relinearize", [0, 2])
def test_no_process_noise(integrator, update, relinearize):
    parts = LinearDynamics(DECAY, np.zeros((2, 2))), LinearSensor([[1, 0]], 1)
    tracker = Filter(*parts, integrator=integrator, update=update, relinearize=relinearize)
    readings, expected = decaying()
    track = tracker.smooth(Gaussian([0, 0], [1, 1]), readings)
    close(np.diagonal(track.covs[0]), [0.389973, 0.467982], 1e-6)
    assert_least_squares(track, expected)


@each_integrator
@each("update", UPDATES)
def test_every_update_gives_the_limit_of_little_process_noise(integrator, update):
    prior, sensor = Gaussian([0, 0], [1, 1]), LinearSensor([[1, 0]], 1)
    none, little = (
        Filter(LinearDynamics(DECAY, [q, q]), sensor, integrator=integrator, update=update).smooth(
            prior, decaying()[0]
        )
        for q in (0, 1e-9)
    )
    assert_least_squares(none, (little.means, little.covs), 1e-4)


@each_integrator
@each("update", [StandardUpdate(), PlainKalman(), Gate()])
def test_exact_readings(integrator, update):
    shift, shock = np.array([[0.0, 1], [0, 0]]), np.array([[1], [0.1]])
    root, readings = np.array([[1, 0.1], [0.1, 0]]), np.sin(np.arange(60))[:, None]
    parts = LinearDynamics(shift, shock @ shock.T), LinearSensor([[1, 0]], 0)
    tracker = Filter(*parts, integrator=integrator, update=update)
    track = tracker.smooth(Gaussian([0, 0], root @ root.T), readings)
    close(track.covs[0, 1, 1], 9.9e-5, 1e-10)
    rows = [(np.eye(1, 2), np.zeros((1, 0)), reading) for reading in readings]
    assert_least_squares(track, least_squares(np.zeros(2), root, shift, shock, rows))


# An integrator of the user's is handed a covariance, which cannot hold so wide a range.
@each("integrator", BUILT_IN_INTEGRATORS)
@pytest.mark.parametrize(("vague", "noise"), [(1e8, 1e-10), (1e8, 1e-4), (1e12, 1.0)])
def test_a_vague_prior_and_precise_readings(integrator, vague, noise):
    parts = ConstantVelocity(1, 0), LinearSensor([[1, 0]], noise)
    tracker, times = Filter(*parts, integrator=integrator, update=StandardUpdate()), np.arange(50.0)
    readings = 3 * times + noise**0.5 * np.sin(times)
    track = tracker.smooth(Gaussian([0, 0], [vague] * 2), readings)
    line, cov = np.polyfit(times, readings, 1, cov="unscaled")
    close((track.means[0] - line[::-1]) / track.stds[0], 0, 1e-3)
    close(np.diagonal(track.covs[0]) / (noise * np.diagonal(cov)[::-1]), 1, 1e-3)


def random_system(rng):
    """Stable, with Q, P₀ and each sensor's R of any rank, and readings that it could have made."""
    size = rng.integers(1, 6)
    transition = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.8)
    transition *= rng.uniform(0.3, 1) / max(np.abs(np.linalg.eigvals(transition)).max(), 0.5)
    shocks = rng.integers(size + 1) * (rng.random() < 0.7)
    noise_root, prior_root = (rng.normal(size=(size, k)) for k in (shocks, rng.integers(size) + 1))
    sensors = []
    for channels in rng.integers(1, 4, 2):
        # More exact channels than shocks would only repeat what is known exactly.
        exact = rng.integers(min(channels, shocks) + 1)
        sensors.append([rng.normal(size=(channels, k)) for k in (size, channels - exact)])
    mean = rng.normal(size=size)
    state, rows = mean + prior_root @ rng.normal(size=prior_root.shape[1]), []
    for choice in rng.integers(2, size=30):
        matrix, root = sensors[choice]
        reading = matrix @ state + root @ rng.normal(size=root.shape[1])
        rows.append((matrix, root, np.where(rng.random(len(root)) < 0.1, np.nan, reading)))
        state = transition @ state + noise_root @ rng.normal(size=shocks)
    rows[0] = (rows[0][0], np.eye(len(rows[0][0])), np.nan_to_num(rows[0][2]))
    return mean, prior_root, transition, noise_root, rows


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from(INTEGRATORS), st.booleans())
def test_random_systems_singular_ones_included(seed, integrator, in_python):
    mean, prior_root, transition, noise_root, rows = system = random_system(
        np.random.default_rng(seed)
    )
    items = [
        Measurement(time, reading, LinearSensor(matrix, root @ root.T))
        for time, (matrix, root, reading) in enumerate(rows)
    ]
    dynamics = LinearDynamics(transition, noise_root @ noise_root.T)
    update = PlainKalman() if in_python else StandardUpdate()
    tracker = Filter(dynamics, items[0].sensor, integrator=integrator, update=update)
    track = tracker.smooth(Gaussian(mean, prior_root @ prior_root.T), items)
    assert_least_squares(track, least_squares(*system), 1e-6)


def test_a_posterior_that_is_no_kalman_step_is_taken_as_it_is():
    """A recovery widens it. The textbook's recursion then needs only the filter's results."""
    noise = 1e-4 * np.eye(2)
    parts = LinearDynamics(DECAY, noise), LinearSensor([[1, 0]], 0.01)
    tracker, prior = Filter(*parts, update=PlainKalman(), recover=True), Gaussian([0, 0], [1, 1])
    readings = np.repeat([0.0, 20.0], 20)
    filtered, smoothed = tracker.run(prior, readings), tracker.smooth(prior, readings)
    last = np.flatnonzero(filtered.locked_out)[-1]
    assert 20 <= last < 35
    close(smoothed.means[:20], 0 * smoothed.means[:20])
    for now, found, later in zip(
        filtered[last:], smoothed[last:], smoothed[last + 1 :], strict=False
    ):
        ahead = DECAY @ now.cov @ DECAY.T + noise
        gain = now.cov @ DECAY.T @ np.linalg.inv(ahead)
        close(found.mean, now.mean + gain @ (later.mean - DECAY @ now.mean))
        close(found.cov, now.cov + gain @ (later.cov - ahead) @ gain.T)
