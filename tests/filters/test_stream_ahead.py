"""What a stream expects and forecasts, and starting it afresh."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ssm import DynamicsModel, Filter, Gaussian, Measurement, ModelError, SensorModel, SlowErrors
from ssm.filters import EMORF2, MixtureUpdate, StandardUpdate
from ssm.models import ConstantVelocity, LinearDynamics, RandomWalk, StackedDynamics
from ssm.sensors import Bearing, LinearSensor, Range
from tests.filters.catalog import ANCHORS, UNIT, close, each, each_integrator, flight, room, walk

DOUBLING = Filter(LinearDynamics(2, 1, control=1), LinearSensor(1, 1), update=StandardUpdate())


class Regressor(SensorModel):
    def measure(self, states, context, time):
        return states * context + time

    def covariance(self, context):
        return np.array([[context[0] ** 2]])


@each_integrator
@pytest.mark.parametrize("sensor", [None, Range(ANCHORS[:2], 0.1), Bearing([[12, 4.1]], 0.01)])
def test_the_expected_reading_is_what_the_next_step_compares_with(integrator, sensor):
    prior, readings, times = flight(4)
    live = room(integrator=integrator).stream(prior, start=0)
    live.step(times[0], readings[0])
    expected = live.expect(times[1], sensor)
    assert (np.abs(expected.mean) <= np.pi).all() or not isinstance(sensor, Bearing)
    step = live.step(Measurement(times[1], expected.mean + 0.1, sensor))
    close(step.innovation, 0.1)
    close(step.nis, step.innovation @ np.linalg.solve(expected.cov, step.innovation))


def test_the_expected_reading_of_a_rotation():
    class Spinning(DynamicsModel):
        rotations = (0,)

        def propagate(self, states, dt):
            return (Rotation.from_rotvec(states) * Rotation.from_rotvec([0, 0, dt])).as_rotvec()

        def process_noise(self, dt):
            return dt * np.diag([0.01, 0.02, 0.03])

    tracker = Filter(Spinning(), LinearSensor(np.eye(3), [0.01] * 3), update=StandardUpdate())
    live = tracker.stream(Gaussian([0, 0, 3], [0.01] * 3), start=0)
    expected = live.expect(1)
    close(expected.mean, [0, 0, 4 - 2 * np.pi])
    close(expected.cov, np.diag([0.03, 0.04, 0.05]))
    close(live.step(1, expected.mean).innovation, 0)


def test_the_expected_reading_follows_its_context_and_time():
    live = Filter(RandomWalk(1, 1), Regressor(), update=StandardUpdate()).stream(
        Gaussian(2, 1), start=0
    )
    expected = live.expect(4, context=3)
    close([expected.mean[0], expected.cov[0, 0]], [2 * 3 + 4, 9 * 5 + 9])
    with pytest.raises(ModelError, match="declares context, but there is none"):
        live.expect(4)
    assert live.time == 0


def test_the_expected_reading_allows_for_slow_errors():
    """The filter's mean is a sum of readings, whose true covariance is known."""
    tracker, times = walk(0.3, 0.5, slow_errors=SlowErrors(2.0, lifetime=3.0)), np.arange(1.0, 6)
    weights = [tracker.run(UNIT, row, times=times[:4], start=0).means[-1, 0] for row in np.eye(4)]
    true = 1 + 0.3 * np.minimum.outer(times, times) + 0.5 * np.eye(5)
    true += 2 * np.exp(-np.abs(np.subtract.outer(times, times)) / 3)
    live, miss = tracker.stream(UNIT, start=0), np.append(weights, -1)
    for time in times[:4]:
        live.step(time, [0.0])
    close(live.expect(5).cov, [[miss @ true @ miss]])


@each("update", [EMORF2(forgetting=0.9), MixtureUpdate()])
@pytest.mark.parametrize("window", [0, 1])
def test_looking_ahead_changes_nothing(update, window):
    prior, readings, times = flight(8)
    plain, asked = (room(update).stream(prior, start=0, window=window) for _ in range(2))
    for time, reading in zip(times, readings, strict=True):
        asked.expect(time)
        asked.expect(time + 1, Range(ANCHORS + time, 1), steps=3)
        assert asked.step(time, reading) == plain.step(time, reading)
    assert len(pickle.dumps(asked)) == len(pickle.dumps(plain))


def test_a_step_without_a_reading_is_a_prediction():
    live = DOUBLING.stream(Gaussian(1, 1), start=0)
    close([live.predict(1).mean[0], live.predict(2, control=3).mean[0]], [2, 7])
    assert live.time == 2 and live.state.cov[0, 0] == pytest.approx(21)


@pytest.mark.parametrize("period", [1, 0.1, 60])
def test_a_discrete_forecast_goes_as_many_steps_as_the_time_holds(period):
    live = DOUBLING.stream(Gaussian(1, 0), start=0)
    live.predict(period)
    live = pickle.loads(pickle.dumps(live))
    for ahead in (live.forecast(4 * period), live.forecast(steps=3), live.forecast(9e3, steps=3)):
        close([ahead.mean[0], ahead.cov[0, 0]], [16, 1 + 4 + 16 + 64])
    close(live.forecast(2 * period).mean, 4)
    close(live.forecast(3 * period, control=1).mean, 11)
    close(live.expect(steps=3).cov, 86)
    with pytest.warns(RuntimeWarning, match="steps="):
        close(live.expect(4 * period).mean, 4)


def test_months_are_even_steps():
    live, months = DOUBLING.stream(Gaussian(1, 0)), np.arange("2020-01", "2022-01", dtype="M8[M]")
    for month in months[:6]:
        live.predict(month)
    assert live.forecast(months[-1]).mean[0] == pytest.approx(2.0**23)


@pytest.mark.parametrize("times", [[], [1, 4, 5]])
def test_without_an_even_pace_a_discrete_forecast_is_one_step_and_says_so(times):
    live = DOUBLING.stream(Gaussian(1, 0), start=0)
    for time in times:
        live.predict(time)
    with pytest.warns(RuntimeWarning, match="give steps="):
        close(live.forecast(20).mean, 2 * live.state.mean)


@pytest.mark.parametrize(
    ("dynamics", "mean"),
    [
        (StackedDynamics([ConstantVelocity(1, 1), LinearDynamics(2, 1)]), [5, 1, 16]),
        (StackedDynamics([ConstantVelocity(1, 1), RandomWalk(1, 1)]), [5, 1, 1]),
    ],
)
def test_a_stack_counts_steps_if_a_part_does(dynamics, mean):
    tracker = Filter(dynamics, LinearSensor([[1, 0, 0]], 1), update=StandardUpdate())
    live = tracker.stream(Gaussian([1, 1, 1], [1, 1, 1]), start=0)
    live.predict(1)
    with warnings.catch_warnings(action="error"):
        close(live.forecast(4).mean, mean)


def test_mistakes_in_looking_ahead_are_named():
    for live, arguments, message in (
        (walk().stream(UNIT, start=0), {"steps": 2}, "time must be given"),
        (DOUBLING.stream(UNIT, start=0), {}, "time must be given"),
        (DOUBLING.stream(UNIT), {"steps": 2}, "give it a start"),
        (DOUBLING.stream(UNIT, start=0), {"steps": 0}, "steps must be from 1"),
        (DOUBLING.stream(UNIT, start=0), {"time": 0, "steps": 2}, "leaves no room"),
    ):
        with pytest.raises(ValueError, match=message):
            live.forecast(**arguments)


@pytest.mark.parametrize("window", [0, 5])
def test_a_reset_is_a_new_start(window):
    prior, readings, times = flight(12)
    tracker = room(slow_errors=SlowErrors(0.01, lifetime=2.0))
    live = tracker.stream(prior, window=window, lag=9)
    for row in zip(times[:6], readings[:6], strict=True):
        live.step(*row)
    live.reset(prior)
    live, fresh = pickle.loads(pickle.dumps(live)), tracker.stream(prior, start=times[5], lag=9)
    assert live.state == prior and live.time == times[5] and len(live.smoothed()) == 0
    with pytest.raises(ValueError, match="no reading can be older"):
        live.step(times[4], readings[4])
    for row in zip(times[6:], readings[6:], strict=True):
        assert live.step(*row) == fresh.step(*row)
    assert live.smoothed() == fresh.smoothed()
    live.reset(prior, time=100)
    assert live.time == 100
    with pytest.raises(ValueError, match=r"state has shape \(1,\)"):
        live.reset(UNIT)


@each("update", [EMORF2(forgetting=0.9), MixtureUpdate()])
def test_a_reset_keeps_what_was_learned(update):
    prior, readings, times = flight(12, outliers=0.2)
    live, untouched = (room(update).stream(prior) for _ in range(2))
    for row in zip(times, readings, strict=True):
        step, expected = live.step(*row), untouched.step(*row)
        close([*step.mean, *step.learned.values()], [*expected.mean, *expected.learned.values()])
        live.reset(live.state)


def test_a_reset_ends_a_lock_out():
    live = walk(0, update=EMORF2(), patience=3).stream(Gaussian(0, 1e-4))
    assert [live.step(time, [50]).locked_out for time in range(3)] == [False, False, True]
    live.reset(Gaussian(1, 1e-4))
    assert not live.step(3, [50]).locked_out
