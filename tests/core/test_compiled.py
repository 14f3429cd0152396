import pickle
import sys
import types

import attrs
import numpy as np
import pytest

from ssm import DynamicsModel, Filter, Measurement, ModelError, SensorModel, compiled
from ssm.filters import EMORF2, Linearized, StandardUpdate
from ssm.models import RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor, Range
from tests.filters.catalog import (
    ANCHORS,
    UNIT,
    close,
    each_integrator,
    flight,
    room,
    same_states,
    streamed,
)

OFFSET = 0.0
settings = types.ModuleType("settings")
settings.bias = 0.0


@compiled
@attrs.define
class Ranges(SensorModel):
    anchors: np.ndarray
    variance: float = 0.01

    def measure(self, states):
        east, north = states[:, 0:1] - self.anchors[:, 0], states[:, 2:3] - self.anchors[:, 1]
        return np.sqrt(east**2 + north**2)

    def covariance(self):
        return self.variance * np.eye(len(self.anchors))


@compiled
@attrs.define
class Cart(DynamicsModel):
    gain: float = 1.0

    def propagate(self, states, dt, control=None):
        if control is None:
            return states
        return states + self.gain * control[0]

    def process_noise(self, dt):
        return np.array([dt])


def ranges_read():
    prior, readings, times = flight(8)
    return prior, np.array([8, 5, 5, 8, 7.3]) + 0.1 * np.pad(readings, [(0, 0), (0, 1)]), times


def scalar(dynamics=None, sensor=None, **options):
    dynamics, sensor = dynamics or RandomWalk(1, 1), sensor or LinearSensor(1, 1)
    return Filter(dynamics, sensor, update=StandardUpdate(), **options)


@each_integrator
def test_it_equals_the_built_in(integrator):
    prior, readings, times = ranges_read()
    own, built_in = (
        room(EMORF2(), sensor=kind(ANCHORS, 0.01), integrator=integrator)
        for kind in (Ranges, Range)
    )
    same_states(*(tracker.smooth(prior, readings, times=times) for tracker in (own, built_in)))
    same_states(streamed(own, prior, readings, times), built_in.run(prior, readings, times=times))


def test_python_runs_the_method_only_to_check_it():
    tracker, (prior, readings, _) = room(sensor=Ranges(ANCHORS)), ranges_read()
    tracker.run(prior, readings)
    calls, previous = [], sys.getprofile()
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    try:
        tracker.run(prior, readings)
    finally:
        sys.setprofile(previous)
    assert Filter.run.__code__ in calls and Ranges.measure.__code__ not in calls


def test_changed_attributes_are_never_stale():
    sensor, (prior, readings, _) = Ranges(ANCHORS.copy()), ranges_read()
    tracker = room(sensor=sensor)
    for shift, sensor.variance in ((0, 0.01), (0.5, 0.01), (0, 4.0)):
        sensor.anchors[:] += shift
        expected = room(sensor=Range(sensor.anchors, sensor.variance)).run(prior, readings)
        same_states(tracker.run(prior, readings), expected)


def test_changed_globals_and_closures_are_never_stale(monkeypatch):
    shift = np.zeros(1)

    @compiled
    class Shifted:
        def measure(self, states):
            return states + (OFFSET + settings.bias + shift[0])

        def covariance(self):
            return 1.0

    tracker = scalar(sensor=Shifted())
    close(tracker.run(UNIT, [0]).innovations, 0)
    monkeypatch.setitem(globals(), "OFFSET", 1.0)
    close(tracker.run(UNIT, [0]).innovations, -1)
    monkeypatch.setattr(settings, "bias", 2.0)
    close(tracker.run(UNIT, [0]).innovations, -3)
    shift += 4
    close(tracker.run(UNIT, [0]).innovations, -7)


def test_controls_come_and_go():
    items = [Measurement(1, 10, control=5), Measurement(2, 10), Measurement(3, 4, control=-3)]
    close(scalar(Cart(2.0)).smooth(UNIT, items, start=0).means.ravel(), [10, 10, 4])
    stack = StackedDynamics([Cart(2.0)])
    close(scalar(stack).run(UNIT, [10, 4], start=0, controls=[5, -3]).means.ravel(), [10, 4])


def test_a_pickled_stream_goes_on():
    live = scalar(Cart()).stream(UNIT, start=0)
    live.step(1, 2, control=1)
    assert pickle.loads(pickle.dumps(live)).step(2, 3, control=1) == live.step(2, 3, control=1)


def test_a_jacobian_is_used():
    @compiled
    class Misstated:
        def measure(self, states, unused=0.0):
            return states + unused

        def jacobian(self, state):
            return np.full((1, 1), 2.0)

        def covariance(self):
            return 1.0

    close(scalar(sensor=Misstated(), integrator=Linearized()).run(UNIT, [5]).means, [[2]])


@pytest.mark.filterwarnings("ignore:Lookup.process_noise runs in Python")
def test_a_process_noise_that_numba_cannot_compile_runs_in_python():
    @compiled
    class Lookup:
        def __init__(self):
            self.options = {"density": 1.0}

        def propagate(self, states, dt):
            return states

        def process_noise(self, dt):
            return self.options["density"] * dt

    model = Lookup()
    tracker = scalar(model)
    with pytest.warns(RuntimeWarning, match=r"process_noise runs in Python.*options is a dict"):
        tracker.run(UNIT, [np.nan], start=0)
    for density in (2.0, 3.0):
        model.options["density"] = density
        close(tracker.run(UNIT, [np.nan], start=0).covs, 1 + density)


@compiled
class Fragile:
    def measure(self, states):
        if states[0, 0] > 500:
            return np.zeros((len(states), 300))
        if states[0, 0] > 50:
            return states + states[0, 7]
        return np.sqrt(states + 10)

    def covariance(self):
        return 1.0


@pytest.mark.parametrize(
    ("push", "message"),
    [
        (1000, r"Fragile\.measure returned the wrong shape"),
        (100, "Fragile raised IndexError"),
        (-100, r"Fragile\.measure returned NaN"),
    ],
)
def test_an_error_names_the_model_and_step(push, message):
    live = scalar(Cart(), Fragile()).stream(UNIT, start=0)
    before = live.step(1, 3)
    with pytest.raises(ModelError, match=rf"step 1 \(t=2\): {message}"):
        live.step(2, 3, control=push)
    assert live.state == before.state and live.step(2, 3).time == 2


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda self, states: np.polyval([1, 0], states), r"numba cannot compile Own\.measure"),
        (lambda self, states: states + np.random.rand(), "two answers"),  # noqa: NPY002
        (lambda self, states: states[:, 0], r"returned shape \(3,\)"),
    ],
)
def test_a_model_that_cannot_run_says_why(measure, message):
    kind = compiled(type("Own", (), {"measure": measure, "covariance": lambda self: 1.0}))
    with pytest.raises(ModelError, match=message):
        scalar(sensor=kind()).run(UNIT, [1])


def test_a_plain_override_of_a_compiled_method_takes_effect():
    class Stuck(Cart):
        def propagate(self, states, dt, control=None):
            return 0 * states + 7

    close(scalar(Stuck()).run(UNIT, [np.nan], start=0).means, 7)


def test_it_decorates_only_models():
    for thing in (lambda states: states, type("Empty", (), {})):
        with pytest.raises(TypeError, match="defines propagate or measure"):
            compiled(thing)
