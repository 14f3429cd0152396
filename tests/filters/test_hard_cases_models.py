"""Wide angles, misplaced positions, rejected readings, and sensors of many channels."""

import itertools
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares

from ssm import DynamicsModel, Filter, Gaussian, SensorModel, SparseReadings
from ssm.core.binding.sources import source_units
from ssm.filters import MixtureUpdate, StandardUpdate
from ssm.models import DelayNoise
from ssm.sensors import TDOA, Range, StackedSensor, first_fix
from tests.filters.catalog import (
    ANCHORS,
    ROBUST,
    UNIT,
    UPDATES,
    close,
    each,
    each_integrator,
    room,
    walk,
)


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


class Heading(DynamicsModel):
    angles = (2,)

    def propagate(self, states, dt):
        states[:, 2] = wrapped(states[:, 2] + dt * states[:, 4])
        return states

    def process_noise(self, dt):
        return np.zeros((5, 5))


class Compass(SensorModel):
    angles = (0,)

    def measure(self, states):
        return wrapped(states[:, 2:3])

    def covariance(self):
        return [[0.01]]


@each_integrator
@pytest.mark.parametrize("deviation", [1.5, np.pi, 1000])
@pytest.mark.parametrize("relinearize", [0, 2])
def test_an_unknown_heading_is_found(integrator, deviation, relinearize):
    options = {"integrator": integrator, "relinearize": relinearize}
    tracker = Filter(Heading(), Compass(), update=StandardUpdate(), **options)
    prior = Gaussian(np.zeros(5), [1, 1, deviation**2, 1, 0])
    track = tracker.run(prior, [np.nan, 2.0], start=0)
    close(track.stds[:, 2] / [deviation, 0.1], 1, 0.01)
    close(track.means[1, 2], 2, 0.01)
    close(tracker.smooth(prior, [np.nan, 2.0], start=0).means[:, 2], 2, 0.01)


@each_integrator
@each("update", [*ROBUST, MixtureUpdate(noise=DelayNoise())])
def test_every_update_takes_an_unknown_heading_as_it_would_a_length(integrator, update):
    prior = Gaussian(np.zeros(5), [1, 1, np.pi**2, 1, 0])
    step = Filter(Heading(), Compass(), update=update, integrator=integrator).run(prior, [2.0])[0]
    plain = walk(noise=0.01, update=update).run(Gaussian(0, np.pi**2), [2.0])[0]
    close([step.mean[2], step.cov[2, 2]], [plain.mean[0], plain.cov[0, 0]], 1e-3)


@each_integrator
def test_a_heading_widens_past_a_turn(integrator):
    tracker = Filter(Heading(), Compass(), update=StandardUpdate(), integrator=integrator)
    track = tracker.run(Gaussian([0, 0, 3, 0, 0], [1, 1, 0.01, 1, 9]), [np.nan] * 3, start=0)
    close(track.covs[:, 2, 2], 0.01 + 9 * np.array([1, 4, 9]), 1e-6)


@pytest.mark.parametrize(
    ("names", "angles", "remedy"),
    [
        (("x", "y", "heading", "a", "b"), (2,), r"is its heading; .* position=\(0, 1\)"),
        (("x", "y", "vx", "vy", "b"), (), r"position=\(0, 1\)"),
        (("east", "north", "v_east", "v_north", "b"), (), "position="),
        ((), (2,), "position="),
    ],
)
def test_a_sensor_does_not_take_another_component_for_a_position(names, angles, remedy):
    dynamics = Heading()
    dynamics.names, dynamics.angles = names, angles
    with pytest.raises(ValueError, match=remedy):
        room(dynamics=dynamics, sensor=Range(ANCHORS, 1))
    room(dynamics=dynamics, sensor=Range(ANCHORS, 1, position=[0, 1]))


@each("update", [*UPDATES, MixtureUpdate(noise=DelayNoise())])
def test_the_distance_of_a_rejected_reading(update):
    tracker = walk(update=update)
    for method in (tracker.run, tracker.smooth):
        track = pickle.loads(pickle.dumps(method(UNIT, [50, np.nan])))
        close(track.surprises.ravel(), [35.355339, np.nan], 1e-6)
    assert tracker.stream(UNIT).step(0, 50).surprises == track[0].surprises


def test_a_few_of_many_pairs_take_little_memory():
    rng = np.random.default_rng(0)
    anchors, pairs = rng.uniform(0, 30, (80, 2)), list(itertools.combinations(range(80), 2))[:2048]
    sensor = TDOA(anchors, 0.01, pairs, channel_variance=0.0025)
    channels = np.array([rng.choice(2048, 8, replace=False) for _ in range(10)])
    readings = SparseReadings(sensor.measure([[12, 0, 17, 0]])[0, channels], channels)
    tracemalloc.start()
    try:
        track = room(MixtureUpdate(), sensor=sensor).smooth(
            Gaussian([12.5, 0, 17, 0], [1] * 4), readings
        )
        assert tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()
    close(track.means[:, ::2] - [12, 17], 0, 0.1)


def test_a_fix_from_many_pairs_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    anchors, pairs = rng.uniform(0, 30, (30, 2)), list(itertools.combinations(range(30), 2))
    sensor = TDOA(anchors, 0.01, pairs, channel_variance=0.0025)
    root = np.linalg.cholesky(sensor.covariance())
    reading = sensor.measure([[12, 0, 17, 0]])[0] + root @ rng.normal(size=len(pairs))
    faults = sensor.fault_sources()[:, :7]

    def misfit(unknowns):
        expected = sensor.measure([[unknowns[0], 0, unknowns[1], 0]])[0] + faults @ unknowns[2:]
        return solve_triangular(root, reading - expected, lower=True)

    reading += faults @ np.arange(2, 9)
    close(first_fix(sensor, reading).mean, least_squares(misfit, [12, 17] + [0] * 7).x[:2], 1e-5)


def test_the_structure_of_r_gives_the_same_units():
    sensor = TDOA(ANCHORS, [1, 2, 3, 4, 5], [(0, 1), (1, 2), (2, 0), (3, 4)], channel_variance=0.5)
    arguments = sensor.covariance(), np.hstack([sensor.fault_sources(), np.eye(4)])
    close(source_units(*arguments, sensor._noise_parts()), source_units(*arguments))


def test_too_many_stacked_channels_are_refused_before_any_r_is_made(monkeypatch):
    monkeypatch.setattr(Range, "covariance", None)
    monkeypatch.setattr("ssm.sensors._stacked.require_methods", lambda *arguments: None)
    with pytest.raises(ValueError, match="12000 channels"):
        room(sensor=StackedSensor([Range(np.zeros((4000, 2)), 1)] * 3))


def test_threads_stop_once_nobody_waits_for_them():
    """An error in one record leaves `run_many` the way that a Ctrl-C does."""
    calls, running = itertools.count(), threading.Event()

    class Interrupted(Compass):
        def measure(self, states):
            if states[0, 0] == 1:
                running.wait()
                raise KeyboardInterrupt
            running.set()
            next(calls)
            return super().measure(states)

    tracker = Filter(Heading(), Interrupted(), update=StandardUpdate())
    priors = [Gaussian([first, 0, 0, 0, 0], [0, 0, 0.1, 0, 0]) for first in (1, 0)]
    with pytest.raises(KeyboardInterrupt):
        tracker.run_many(priors, np.zeros((2, 100_000)), workers=2)
    assert next(calls) < 50_000
