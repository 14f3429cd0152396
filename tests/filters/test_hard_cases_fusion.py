"""Controls among other readings, models that change, sensors made for one reading, and threads."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssm import (
    DynamicsModel,
    Filter,
    Gaussian,
    Measurement,
    ModelError,
    SensorModel,
    SlowErrors,
    compiled,
)
from ssm.filters import EMORF2, MixtureUpdate, StandardUpdate
from ssm.filters._fusion.order import REACH
from ssm.models import DelayNoise, LinearDynamics, RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor, Range, StackedSensor
from tests.filters.catalog import (
    ANCHORS,
    INTEGRATORS,
    UNIT,
    UPDATES,
    PlainKalman,
    close,
    each,
    each_integrator,
    flight,
    room,
    same_states,
    textbook,
    walk,
)

KNOWN = Gaussian(0.0, 0.0)
EVERY_UPDATE = [*UPDATES, MixtureUpdate(noise=DelayNoise()), PlainKalman()]
each_update = each("update", EVERY_UPDATE)


class Driven(DynamicsModel):
    def __init__(self, density=0.0, size=1):
        self.density, self.size = density, size

    def propagate(self, states, dt, control=None):
        return states if control is None else states + dt * control

    def process_noise(self, dt):
        return self.density * dt * np.eye(self.size)


def driven(density=0.0, update=None, **options):
    return Filter(Driven(density), LinearSensor(1, 1), update=update or StandardUpdate(), **options)


def push(time, control):
    return Measurement(time, np.nan, control=control)


def steps_of(tracker, prior, items, window=0.0):
    live = tracker.stream(prior, start=0, window=window)
    return [live.step(item) for item in items]


def last_states(tracker, prior, items):
    """The final estimate, by every route."""
    ascending = sorted(items, key=lambda item: item.time)
    yield tracker.run(prior, items, start=0)[-1]
    yield tracker.smooth(prior, items, start=0)[-1]
    yield steps_of(tracker, prior, ascending)[-1]
    yield steps_of(tracker, prior, items, window=9)[-1]


@each_integrator
@each_update
def test_a_control_covers_the_time_since_the_one_before(integrator, update):
    tracker, fix = driven(0, update, integrator=integrator), Measurement(1.5, 1.5)
    for items in ([push(1, 1), fix, push(2, 1)], [push(2, 1), push(1, 1), fix]):
        close([step.mean[0] for step in last_states(tracker, KNOWN, items)], 2)


@each_integrator
@each_update
def test_a_fix_and_a_control_at_one_time(integrator, update):
    dynamics, items = LinearDynamics(1, 0, control=1), [Measurement(1, 5), push(1, 5)]
    tracker = Filter(dynamics, LinearSensor(1, 1), update=update, integrator=integrator)
    for listed in (items, items[::-1]):
        close([step.mean[0] for step in last_states(tracker, KNOWN, listed)], 5)


@pytest.mark.parametrize("count", [3, 120, REACH + 70])
def test_a_control_reaches_back_over_bare_readings(count):
    tracker = Filter(Driven(1), LinearSensor(1, 1e12), update=EMORF2())
    live, items = tracker.stream(UNIT, start=0), [push(0.5, 2)]
    live.step(0.5, [np.nan], control=2)
    for time in range(1, count + 1):
        live.step(time, [time])
        items.append(Measurement(time, time))
    live = pickle.loads(pickle.dumps(live))
    step = live.step(count + 1, [np.nan], control=1)
    assert step == tracker.run(UNIT, [*items, push(count + 1, 1)], start=0)[-1]
    close(step.mean, 1.5 + count if count <= REACH else 2 + REACH, 0.1)


class Stepping(Driven):
    def propagate(self, states, dt, control=0.0):
        return states + control


@pytest.mark.parametrize(
    "dynamics", [LinearDynamics(1, 0, control=1), Stepping(), StackedDynamics([Stepping()])]
)
def test_the_control_of_a_discrete_model_counts_once(dynamics):
    tracker = Filter(dynamics, LinearSensor(1, 1), update=StandardUpdate())
    items = [push(1, 1), Measurement(2, 0), push(2, 1), Measurement(1.5, 0)]
    close([step.mean[0] for step in last_states(tracker, KNOWN, items)], 2)


def test_two_controls_at_one_time():
    live = driven().stream(KNOWN, start=0)
    live.step(push(1, 2))
    live.step(push(1, 2))
    with pytest.raises(ValueError, match="control is given twice at t=1"):
        live.step(push(1, 3))
    with pytest.raises(ValueError, match="control is given twice at t=1"):
        driven().run(KNOWN, [push(1, 2), push(1, 3)])
    with pytest.warns(RuntimeWarning, match="only the first"):
        close(live.step(1, 0, control=3).mean, 2)
    with pytest.warns(RuntimeWarning, match="only the first"):
        driven().run(KNOWN, [0, 0], times=[1, 1], controls=[0, 5], start=0)


def test_a_control_that_fails_changes_nothing():
    live, items = driven(1).stream(UNIT, start=0), [Measurement(1, 1), Measurement(2, 2)]
    for item in items:
        live.step(item.time, item.reading)
    with pytest.raises(ModelError):
        live.step(push(3, [1, 2]))
    assert live.step(push(3, 1)) == driven(1).run(UNIT, [*items, push(3, 1)], start=0)[-1]


def _mixed_record(rng):
    """Ranges, all together or one at a time, fixes and controls, on a coarse grid of times."""
    whole, items = Range(ANCHORS, 0.1, position=[0, 1]), []
    for time in rng.integers(1, 5, 9):
        values = np.linalg.norm(ANCHORS - 4, axis=1) + rng.standard_t(1, 5).clip(-9, 9) / 3
        one = rng.integers(5)
        options = [
            (values, None),
            (np.where(np.arange(5) == one, values, np.nan), None),
            (values[one], Range(ANCHORS[[one]], 0.1, position=[0, 1])),
            (rng.normal(4), LinearSensor(rng.dirichlet([1, 1])[None], rng.uniform(0.1, 1))),
        ]
        items.append(Measurement(time, *options[rng.integers(4)]))
    for time in rng.choice(np.arange(1, 4.5, 0.5), 3, replace=False):
        items.append(Measurement(time, [np.nan] * 5, control=rng.normal(0, 0.2, 2)))
    return whole, items


@each_update
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6), integrator=st.sampled_from(INTEGRATORS), slow=st.booleans())
def test_the_order_of_listing_never_matters(update, seed, integrator, slow):
    rng, prior = np.random.default_rng(seed), Gaussian([3, 5], [1, 1])
    sensor, items = _mixed_record(rng)
    tracker = Filter(
        Driven(0.3, 2),
        sensor,
        update=update,
        integrator=integrator,
        recover=True,
        slow_errors=[SlowErrors(0.1, 5)] * slow,
    )
    track, smoothed = tracker.run(prior, items, start=0), tracker.smooth(prior, items, start=0)
    shuffled = [items[i] for i in rng.permutation(len(items))]
    run, smooth, *streams = last_states(tracker, prior, shuffled)
    same_states([run, *streams], [track[-1]] * 3, 1e-12)
    same_states([smooth], [smoothed[-1]], 1e-9)
    close(tracker.run(prior, shuffled, start=0).log_likelihood, track.log_likelihood)
    readings = sorted((item for item in shuffled if item.control is None), key=lambda m: m.time)
    same_states(tracker.run(prior, readings, start=0), steps_of(tracker, prior, readings), 0)


def test_rows_of_one_time_stay_as_listed():
    """Each holds the textbook estimate from the readings so far."""
    gains, values = [3.0, 1.0, 2.0], [9.0, 2.0, 5.0]
    items = [Measurement(1, y, LinearSensor(h, 1)) for h, y in zip(gains, values, strict=True)]
    one = np.eye(1)
    rows = [
        (one, one * (h == 3), 0, h * one, one, y * one[0])
        for h, y in zip(gains, values, strict=True)
    ]
    filtered, _, log_likelihood = textbook(UNIT, rows)
    track = walk().run(UNIT, items, start=0)
    close(track.means, [mean for mean, _ in filtered])
    close(track.log_likelihood, log_likelihood)
    items[0] = Measurement(1, 90, items[0].sensor)
    for method in (walk(update=EMORF2()).run, walk(update=EMORF2()).smooth):
        assert method(UNIT, items, start=0).outliers.ravel().tolist() == [1, 0, 0]


class Gauge(SensorModel):
    def __init__(self, variance=1.0, gain=1.0):
        self.variance, self.gain = variance, gain

    def measure(self, states):
        return self.gain * states[:, :1]

    def covariance(self):
        return self.variance


@each_integrator
@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("window", [0, 1])
def test_each_step_uses_the_current_q(integrator, stacked, window):
    model = Driven()
    dynamics = StackedDynamics([model]) if stacked else model
    tracker = Filter(dynamics, Gauge(), update=StandardUpdate(), integrator=integrator)
    live, variances = tracker.stream(KNOWN, start=0, window=window), []
    for model.density in range(1, 11):
        variances.append(live.step(0.1 * model.density, [np.nan]).cov.item())
    close(np.diff(variances, prepend=0), 0.1 * np.arange(1, 11))
    model.density = 0  # The steps that a control replays keep the Q that they had.
    close(live.step(1.0, [np.nan], control=1).cov, 5.5)


@each_update
@pytest.mark.parametrize("route", ["own", "stacked", "guest"])
def test_each_step_uses_the_current_r(update, route):
    gauge = Gauge()
    own = {"own": gauge, "stacked": StackedSensor([gauge]), "guest": LinearSensor(1, 1)}[route]
    live = Filter(RandomWalk(1, 0), own, update=update).stream(UNIT, start=0)
    for time, gauge.variance in enumerate([4.0, 0.5, 0.5, 90.0], 1):
        before, copied = live.state, pickle.loads(pickle.dumps((live, gauge)))
        steps = [
            stream.step(Measurement(time, 1, sensor))
            if route == "guest"
            else stream.step(time, [1])
            for stream, sensor in ((live, gauge), copied)
        ]
        assert steps[0] == steps[1]
        close(steps[0].surprises, (1 - before.mean) / np.sqrt(before.cov[0] + gauge.variance))


class Aimed:
    __slots__ = ("gain", "offset")

    def __init__(self):
        self.gain, self.offset = 1.0, np.zeros(1)

    def measure(self, states):
        return self.gain * states + self.offset

    def covariance(self):
        return 1.0


@pytest.mark.parametrize("own", [False, True])
def test_a_replay_sees_a_sensor_as_it_was(own):
    sensor = Aimed()
    tracker = Filter(Driven(1), sensor if own else LinearSensor(1, 1), update=StandardUpdate())
    live, items = tracker.stream(UNIT, start=0), [push(3, 1)]
    for time, gain, value in [(1, 2.0, 9), (1, 3.0, 4), (1, -1.0, 1), (2, 5.0, 7)]:
        live, sensor = pickle.loads(pickle.dumps((live, sensor))) if time == 2 else (live, sensor)
        sensor.gain, sensor.offset[0] = gain, value / 2
        live.step(Measurement(time, value, sensor))
        items.append(Measurement(time, value / 2, LinearSensor(gain, 1)))
    same_states([live.step(push(3, 1))], [driven(1).run(UNIT, items, start=0)[-1]])
    assert (sensor.gain, sensor.offset[0]) == (5, 3.5)


def test_a_saved_stream_names_no_private_module():
    live = driven(1, MixtureUpdate()).stream(UNIT, start=0)
    live.step(1, [1])
    live.step(Measurement(2, 1, Gauge()))
    assert not re.search(rb"ssm\.core|ssm\.\w+\._", pickle.dumps(live))


def test_an_r_that_turns_bad_is_refused():
    gauge = Gauge()
    live = Filter(RandomWalk(1, 1), gauge, update=EMORF2()).stream(UNIT, start=0)
    for gauge.variance, message in [(-1, "Gauge.covariance"), (0, "inverse"), ([1, 1], "now has")]:
        with pytest.raises((ModelError, ValueError), match=message):
            live.step(1, [1])
    gauge.variance = 1
    assert live.step(1, [1]) == walk(update=EMORF2()).run(UNIT, [1], start=0)[0]


def test_a_stream_follows_a_compiled_model():
    @compiled
    class Quick(Gauge):
        def measure(self, states):
            return self.gain * states

    gauge = Quick()
    live = Filter(RandomWalk(1, 0), gauge, update=StandardUpdate()).stream(Gaussian(1, 0), start=0)
    for gauge.gain in (1.0, 2.0, 3.0):
        close(live.step(gauge.gain, [0]).innovation, -gauge.gain)


@each_update
@pytest.mark.parametrize(
    "make", [lambda t: LinearSensor((-1) ** t, 0.01 + 1e-6 * t), lambda t: Gauge(0.01)]
)
def test_a_lock_out_is_mended_under_a_new_sensor_each_step(update, make):
    sensors = [make(t) for t in range(80)]
    items = [
        Measurement(t + 1, sensor.measure(np.array([[20.0 * (t >= 20)]]))[0], sensor)
        for t, sensor in enumerate(sensors)
    ]
    tracker, prior = walk(1e-5, 0.01, update, recover=True), Gaussian(0, 0.01)
    track = tracker.run(prior, items, start=0)
    assert track.locked_out.argmax() == 29
    close(track.means[-1], 20, 0.3)
    assert list(track) == steps_of(tracker, prior, items)
    swapped = [items[t ^ 1] for t in range(80)]
    assert steps_of(tracker, prior, swapped, window=2)[-1] == track[-1]
    close(tracker.smooth(prior, items, start=0).means[-1], 20, 0.3)


@each_integrator
@each("update", [EMORF2(), MixtureUpdate(), MixtureUpdate(noise=DelayNoise())])
def test_sensors_that_share_an_engine_are_each_themselves(integrator, update):
    rng, (prior, _, times) = np.random.default_rng(0), flight(6)
    sensors = [Range(ANCHORS + rng.normal(size=(5, 2)), rng.uniform(0.01, 1)) for _ in times]
    items = [
        Measurement(time, sensor.measure(prior.mean[None])[0] + [0, 0.1, 5, 0, 0], sensor)
        for time, sensor in zip(times, sensors, strict=True)
    ]
    state, start = prior, 0
    for item, step in zip(
        items, room(update, integrator=integrator).run(prior, items, start=0), strict=True
    ):
        alone = room(update, sensor=item.sensor, integrator=integrator)
        same_states([step], alone.run(state, [item.reading], times=[item.time], start=start))
        state, start = step.state, step.time


@pytest.mark.parametrize("window", [0, 5])
def test_threads_take_turns_at_a_stream(window):
    live = walk(0).stream(UNIT, start=0, window=window)

    def feed(value):
        for step in range(1000):
            live.step(window * (step > 990) * step / 1000, [value])
            live.forecast(9)

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(feed, [1, 3]))
    close([live.state.mean[0], live.state.cov[0, 0]], [4000 / 2001, 1 / 2001])
