"""The fixed-lag smoother against `smooth` on the record so far."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ssm import Filter, Measurement, SensorModel, SlowErrors
from ssm.filters import EMORF2, MixtureUpdate, StandardUpdate
from ssm.models import LinearDynamics, RandomWalk
from ssm.sensors import LinearSensor, Range
from tests.filters.catalog import (
    ANCHORS,
    UNIT,
    PlainKalman,
    close,
    each,
    flight,
    room,
    same_states,
    walk,
)


def record(steps):
    """Of the filter's sensor, of another, and of sensors that are made for one reading."""
    prior, readings, times = flight(steps, outliers=0.15)
    items = list(map(Measurement, times, readings))
    items[2::3] = [Measurement(time, 8, Range(ANCHORS[:1], 1)) for time in times[2::3]]
    items[4::6] = [Measurement(time, 5, Range(ANCHORS[1:2], 1 + time)) for time in times[4::6]]
    return prior, items


@pytest.mark.parametrize("slow", [(), SlowErrors(0.01, lifetime=1.0)], ids=["white", "slow"])
@each("update", [StandardUpdate(), PlainKalman()])
def test_it_is_the_end_of_the_smoothed_record(update, slow):
    (prior, items), tracker = record(12), room(update, slow_errors=slow, details=True)
    live, given = tracker.stream(prior, window=0.6, lag=0.8), []
    for index in (0, 2, 1, 3, 4, 6, 5, 7, 8, 9, 11, 10):
        live.step(items[index])
        given.append(items[index])
        live = pickle.loads(pickle.dumps(live)) if index == 6 else live
        whole = tracker.smooth(prior, given)
        same_states(live.smoothed(), whole[whole.times >= live.time - 0.8])
        close(live.smoothed().lag_covs[1:], whole[whole.times >= live.time - 0.8].lag_covs[1:])
    assert 2 < len(live.smoothed()) < 8


@each("update", [EMORF2(forgetting=0.9), MixtureUpdate()])
def test_it_decides_outliers_again_and_leaves_the_stream_alone(update):
    (prior, items), tracker = record(12), room(update)
    live, short, plain = (tracker.stream(prior, lag=lag) for lag in (99, 0.8, 0))
    for count, item in enumerate(items, 1):
        assert live.step(item) == short.step(item) == plain.step(item)
        whole = tracker.smooth(prior, items[:count])
        same_states(live.smoothed(), whole)
        close(live.smoothed().outliers, whole.outliers)
        recent = short.smoothed()
        close(recent.log_likelihoods, whole.log_likelihoods[-len(recent) :])


def test_controls_that_come_later_and_bare_readings():
    dynamics = LinearDynamics(0.9, 1, control=1)
    tracker = Filter(dynamics, LinearSensor(1, 1), update=StandardUpdate())
    live, values = tracker.stream(UNIT, start=0, lag=0.3), np.sin(np.arange(60))
    for step, value in enumerate(values, 1):
        live.step(0.1 * step, [value])
        live.predict(0.1 * step, control=step % 3)
    whole = tracker.smooth(UNIT, values, start=0, controls=np.arange(1, 61) % 3)
    same_states(live.smoothed()[::2], whole[-4:])


def test_a_model_that_changed_is_smoothed_as_it_was():
    class Scaled(SensorModel):
        gain = noise = 1.0

        def measure(self, states):
            return self.gain * states

        def covariance(self):
            return [[self.noise]]

    sensor, items = Scaled(), []
    live = Filter(RandomWalk(1, 1), sensor, update=StandardUpdate()).stream(UNIT, lag=2)
    for time in range(1, 7):
        sensor.gain, sensor.noise = float(time), 1 / time
        live.step(time, [1.0])
        items.append(Measurement(time, 1, LinearSensor(time, 1 / time)))
        same_states(live.smoothed(), walk().smooth(UNIT, items)[-3:])
    assert sensor.gain == 6


def test_threads_take_turns_and_memory_is_bounded():
    live = walk().stream(UNIT, start=0, window=3, lag=2)

    def look(_):
        for _ in range(50):
            live.expect(1e6)
            assert len(live.smoothed()) <= 3

    with ThreadPoolExecutor(1) as threads:
        looking = threads.map(look, [0])
        for time in range(300):
            live.step(time, [np.sin(time)])
        list(looking)
    same_states(live.smoothed(), walk().smooth(UNIT, np.sin(np.arange(300)))[-3:])
    assert len(pickle.dumps(live)) < 10_000


def test_a_lag_must_be_asked_for():
    with pytest.raises(ValueError, match=r"stream\(prior, lag="):
        walk().stream(UNIT).smoothed()
    with pytest.raises(ValueError, match="lag must not be negative"):
        walk().stream(UNIT, lag=-1)
