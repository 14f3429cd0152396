"""Steps that a Gaussian filter cannot take at face value."""

import numpy as np
import pytest

from ssm import DynamicsModel, Filter, FilterError, Gaussian, Measurement, SensorModel
from ssm.filters import EMORF2, Cubature, Gate, MixtureUpdate, StandardUpdate, Unscented
from ssm.models import ConstantVelocity, LinearDynamics, RandomWalk, StackedDynamics
from ssm.sensors import TDOA, TOA, LinearSensor
from ssm.study import nis
from tests.filters.catalog import (
    ANCHORS,
    UNIT,
    PlainKalman,
    close,
    each,
    each_integrator,
    each_update,
    room,
    walk,
)
from tests.filters.test_equals import WrappedIntegrator, WrappedUpdate

pytestmark = pytest.mark.filterwarnings("error")
JULIER = Unscented(beta=0, kappa=-5)


class Reading(SensorModel):
    def __init__(self, function, channels=1):
        self.function, self.channels = function, channels

    def measure(self, states):
        return self.function(states)

    def covariance(self):
        return np.eye(self.channels)


def power(states):
    return (states**2).sum(axis=1, keepdims=True)


@each("update", [StandardUpdate(), EMORF2(), MixtureUpdate(), Gate(), PlainKalman()])
@pytest.mark.parametrize(
    "sensor",
    [Reading(power), Reading(lambda x: power(x) + 10 * x[:, 1:2] * [1, -1], 2)],
    ids=["a channel", "a sum of channels"],
)
def test_a_negative_innovation_variance_is_an_error(update, sensor):
    tracker = Filter(RandomWalk(8, 0.0), sensor, update=update, integrator=JULIER)
    with pytest.raises(FilterError, match=r"negative variance.*Unscented needs weights"):
        tracker.run(Gaussian([1] + [0] * 7, [1] * 8), [[20.0] * sensor.channels])


def test_a_negative_variance_from_an_integrator_in_python_is_named():
    own = WrappedIntegrator(JULIER)
    tracker = Filter(RandomWalk(8, 0.0), Reading(power), update=StandardUpdate(), integrator=own)
    with pytest.warns(RuntimeWarning, match="negative variance"):
        tracker.run(Gaussian([1] + [0] * 7, [1] * 8), [20.0])


@each_integrator
@each("update", [StandardUpdate(), PlainKalman(), WrappedUpdate(StandardUpdate())])
def test_a_contradicted_exact_reading_is_impossible(integrator, update):
    track = walk(0.0, 0.0, update, integrator=integrator).run(UNIT, [1.0, 1.0, 5.0])
    assert track.nis[1] < 10 and not track.outliers[1]
    if isinstance(update, StandardUpdate):
        assert track.nis[2] > 1e20 and track.log_likelihoods[2] < -1e20
    else:  # The filter takes it to be robust, and sets an absurd reading aside.
        assert track.outliers[2] == 1 and track.surprises[2] > 1e10
    twice = LinearSensor([[1], [1]], [0, 0])
    tracker = Filter(RandomWalk(1, 1.0), twice, update=update, integrator=integrator)
    track = tracker.run(UNIT, [[1.0, 1.0], [2.0, 5.0]])
    close(track.nis[0], 1)
    assert track.nis[1] > 1e9 and track.log_likelihoods[1] < -1e9


def test_a_ring_of_rounded_differences_is_not_impossible():
    ring = TDOA(ANCHORS, 0.01, [(i, (i + 1) % 5) for i in range(5)])
    readings = ring.measure(np.array([[3.0, 0, 4, 0]])).round(3)
    assert room(sensor=ring).run(Gaussian([3, 0, 4, 0], [1] * 4), readings).nis < 1


class Stride(DynamicsModel):
    """One metre along a heading."""

    angles = (2,)

    def propagate(self, states, dt):
        heading = states[:, 2]
        return states + dt * np.column_stack((np.cos(heading), np.sin(heading), 0 * heading))

    def process_noise(self, dt):
        return np.diag([0, 0, 0.1 * dt])


def across(extra, integrator, variance=0.49, steps=1):
    dynamics = StackedDynamics([Stride(), RandomWalk(extra, 0.0)])
    sensor, prior = LinearSensor(np.eye(3 + extra)[:1], 1), [0, 0, variance] + [1] * extra
    tracker = Filter(dynamics, sensor, update=StandardUpdate(), integrator=integrator)
    return tracker.run(Gaussian(np.zeros(3 + extra), prior), [np.nan] * steps, start=0).covs[-1]


@each("integrator", [Unscented(), Cubature()])
def test_points_that_lie_too_far_out_are_named(integrator):
    across(12, integrator, variance=0.01)
    for when in ({"variance": 0.49}, {"variance": 0.01, "steps": 8}):
        with pytest.warns(RuntimeWarning, match=r"motion bends back.*Unscented\(radius="):
            across(12, integrator, **when)
    saturating = Reading(lambda x: np.tanh(2 * x[:, :1]))
    tracker = Filter(
        RandomWalk(15, 0.0), saturating, update=StandardUpdate(), integrator=integrator
    )
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="sensor bends back"):
            tracker.run(Gaussian(np.zeros(15), np.ones(15)), [0.0])


def test_a_fixed_radius_gives_the_same_moments_for_any_number_of_states():
    few, many = (across(extra, Unscented(radius=3**0.5)) for extra in (1, 40))
    close(many[:3, :3], few[:3, :3])
    close(many[1, 1] ** 0.5, np.sqrt((1 - np.exp(-0.98)) / 2), 0.02)
    wide = Gaussian([1] + [0] * 19, [1] * 20)
    assert Unscented(radius=3**0.5).moments(power, wide).cov >= 2 * 20 + 4
    with pytest.raises(ValueError, match="takes the place of alpha and kappa"):
        Unscented(radius=2, kappa=1)


TURNING = LinearDynamics(np.eye(3), [1e-4, 0, 0], angles=[0, 2])
NEAR_PI = Gaussian([3.1, 0, 0], [0.01, 1e-12, 1e-12])


@each_integrator
@each_update
def test_a_heading_plus_a_bias_is_wrapped(integrator, update):
    def heading(row, **declared):
        sensor = LinearSensor([row], 0.01, **declared)
        tracker = Filter(TURNING, sensor, update=update, integrator=integrator)
        return tracker.run(NEAR_PI, [-3.11]).means[0, 0]

    with pytest.warns(RuntimeWarning, match="are taken for angles; list them"):
        biased = heading([1, 1, 0])
    close([biased, heading([1, 1, 0], angles=[0]), heading([1, 0, -1])], heading([1, 0, 0]), 1e-6)
    assert abs(biased) > 3.1


def test_a_channel_that_follows_an_angle_but_is_not_wrapped_is_named():
    for sensor in (LinearSensor([[1, 0.1, 0]], 1), Reading(lambda x: x[:, :1] + x[:, 1:2])):
        with pytest.warns(RuntimeWarning, match=r"channels \[0\] of \w+ follow an angle"):
            Filter(TURNING, sensor, update=StandardUpdate())
    Filter(TURNING, Reading(lambda x: np.sin(x[:, :1])), update=StandardUpdate())


@pytest.mark.parametrize("tied", [False, True])
def test_each_row_of_mixed_sensors_has_its_own_degrees_of_freedom(tied):
    toa, fix = TOA(ANCHORS, 1.0), LinearSensor(np.eye(4)[[0, 2]], [1, 1])
    state = np.array([3.0, 0, 4, 0])
    record = [Measurement(0, [3, 4], fix), Measurement(1.0 - tied, toa.measure(state[None]) + 5)]
    tracker = Filter(ConstantVelocity(2, 0.0), toa, update=StandardUpdate())
    for method in (tracker.run, tracker.smooth):
        track = method(Gaussian(state, [1, 0, 1, 0]), record)
        assert nis(track, toa).degrees.tolist() == nis(track, fix).degrees.tolist() == [2, 4]
        assert nis(track[:1], toa).degrees.tolist() == [2] and track[1].time == (not tied)
