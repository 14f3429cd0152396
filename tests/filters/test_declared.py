"""Models that declare a time, a control, a state or a context, against the textbook filter."""

import pickle

import numpy as np
import pytest

from ssm import (
    DynamicsModel,
    Filter,
    Gaussian,
    Measurement,
    ModelError,
    SensorModel,
    SlowErrors,
    SparseReadings,
    compiled,
)
from ssm.filters import EMORF2, Linearized, MixtureUpdate, StandardUpdate
from ssm.models import DelayNoise, RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor, StackedSensor
from ssm.study import Outliers, Scenario, nees, simulate
from tests.filters.catalog import UNIT, close, each_integrator, same_states, textbook, walk


class Swaying(DynamicsModel):
    def propagate(self, states, dt, control=None, time=0.0):
        push = 0.0 if control is None else control[0]
        return states * np.cos(time) + dt * push

    def process_noise(self, dt, state, time, control=None):
        push = 0.0 if control is None else control[0]
        return np.diag(dt * (0.1 + state**2 + time + push**2))


class Regressor(SensorModel):
    def measure(self, states, time, *, context, control):
        values = np.empty((len(states), 2))
        for row in range(len(states)):
            values[row, 0] = states[row, 0] * context[0] + states[row, 1] * context[1]
            values[row, 1] = states[row, 1] * time + control[0]
        return values

    def covariance(self, context, time):
        return np.array([[1.0 + context[2] ** 2, 0.3], [0.3, 0.5 + time]])


def twin(kind, *methods):
    """A compiled class with the same source. Marks go on functions, so it needs its own."""
    copies = {
        name: type(method)(method.__code__, method.__globals__, name, method.__defaults__)
        for name in methods
        if (method := getattr(kind, name))
    }
    return compiled(type(f"Fast{kind.__name__}", (kind,), copies))


FastSwaying = twin(Swaying, "propagate")
FastRegressor = twin(Regressor, "measure", "covariance")

RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.uniform(0.1, 0.4, 8))
READINGS, CONTROLS, CONTEXTS = (RNG.normal(size=(8, width)) for width in (2, 1, 3))
READINGS[2, 0] = READINGS[4] = CONTEXTS[4] = np.nan
PRIOR = Gaussian([1.0, -0.5], [[2.0, 0.4], [0.4, 1.0]])
GIVEN = {"times": TIMES, "start": 0.0, "controls": CONTROLS, "contexts": CONTEXTS}
ITEMS = [
    Measurement(t, y, control=u, context=None if np.isnan(c[0]) else c)
    for t, y, u, c in zip(TIMES, READINGS, CONTROLS, CONTEXTS, strict=True)
]


def expected(noises=None):
    steps, mean, before = [], PRIOR.mean, 0.0
    for i, (t, y, (u,), c) in enumerate(zip(TIMES, READINGS, CONTROLS, CONTEXTS, strict=True)):
        dt, c = t - before, np.nan_to_num(c)
        Q = np.diag(dt * (0.1 + mean**2 + before + u**2))
        R = np.array([[1 + c[2] ** 2, 0.3], [0.3, 0.5 + t]]) if noises is None else noises[i]
        H = np.array([c[:2], [0, t]])
        steps.append((np.cos(before) * np.eye(2), Q, dt * u, H, R, y - [0, u]))
        mean, before = textbook(PRIOR, steps)[0][-1][0], t
    return textbook(PRIOR, steps)


def agrees(track, states, tolerance=1e-8):
    close(track.means, [mean for mean, _ in states], tolerance)
    close(track.covs, [cov for _, cov in states], tolerance)


def tracker(update=None, **options):
    return Filter(Swaying(), Regressor(), update=update or StandardUpdate(), **options)


@each_integrator
def test_every_declared_input_arrives(integrator):
    filtered, smoothed, log_likelihood = expected()
    track = tracker(integrator=integrator).run(PRIOR, READINGS, **GIVEN)
    agrees(track, filtered)
    close(track.log_likelihood, log_likelihood, 1e-8)
    agrees(tracker(integrator=integrator).smooth(PRIOR, READINGS, **GIVEN), smoothed)


def test_compiled_models_get_the_same():
    fast = Filter(FastSwaying(), FastRegressor(), update=StandardUpdate())
    agrees(fast.smooth(PRIOR, READINGS, **GIVEN), expected()[1])
    live = fast.stream(PRIOR, start=0.0)
    close(live.step(ITEMS[0]).mean, expected()[0][0][0])
    with pytest.raises(ModelError, match="declares context, but there is none"):
        live.step(5.0, [1, 2], control=1.0)
    with pytest.raises(ModelError, match="declares control, but there is none"):
        # Only before the first control is there none to stand in.
        fast.stream(PRIOR, start=0.0).step(5.0, [1, 2], context=[1, 2, 3])


@pytest.mark.parametrize(
    "options",
    [
        {"update": EMORF2()},
        {"update": MixtureUpdate()},
        {"update": MixtureUpdate(noise=DelayNoise()), "slow_errors": SlowErrors(0.1, 2.0)},
    ],
)
def test_every_way_of_running_agrees(options):
    robust = tracker(**options)
    track = robust.run(PRIOR, READINGS, **GIVEN)
    same_states(robust.run(PRIOR, ITEMS[::-1], start=0.0), track)
    same_states(robust.smooth(PRIOR, ITEMS, start=0.0), robust.smooth(PRIOR, READINGS, **GIVEN))
    each = {"controls": [CONTROLS] * 2, "contexts": [CONTEXTS] * 2}
    same_states(robust.run_many(PRIOR, [READINGS] * 2, **GIVEN | each)[1], track)
    live = robust.stream(PRIOR, start=0.0, window=5.0)
    for index in (0, 3, 1, 4, 6, 2, 7, 5):
        last = live.step(ITEMS[index])
        live = pickle.loads(pickle.dumps(live)) if index == 6 else live
    same_states([last], track[-1:])


class Scaled(SensorModel):
    scale = 1.0

    def measure(self, states):
        return np.repeat(states, 3, axis=1)

    def covariance(self):
        return np.eye(3) * self.scale


class ScaledByContext(Scaled):
    def covariance(self, context):
        return np.diag(context)


@pytest.mark.parametrize("update", [MixtureUpdate(), MixtureUpdate(noise=DelayNoise())])
def test_faults_are_measured_in_the_r_of_each_step(update):
    """As they are when a stream's sensor is edited."""
    scales, readings = [1e-4, 1e-2, 1e-4, 1.0], [[0.0, 0.01, 0.5]] * 4
    edited = Filter(RandomWalk(1, 0.1), Scaled(), update=update)
    live, steps = edited.stream(UNIT), []
    for time, edited.sensor.scale in enumerate(scales):
        steps.append(live.step(time, readings[time]))
    declared = Filter(RandomWalk(1, 0.1), ScaledByContext(), update=update)
    same_states(declared.run(UNIT, readings, contexts=np.outer(scales, np.ones(3))), steps)
    with pytest.raises(ModelError, match=r"step 1 .* ScaledByContext.covariance is singular"):
        declared.run(UNIT, readings[:2], contexts=[[1, 1, 1], [1, 0, 1]])


@pytest.mark.parametrize("diagonal", [False, True])
def test_an_r_for_each_step(diagonal):
    roots = RNG.normal(size=(8, 2, 2)) * (np.eye(2) if diagonal else 1)
    noises = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(2)
    given = np.diagonal(noises, axis1=1, axis2=2).copy() if diagonal else noises.copy()
    given[4] = np.nan
    agrees(tracker().smooth(PRIOR, READINGS, noises=given, **GIVEN), expected(noises)[1])
    plain = Filter(RandomWalk(2, 1), LinearSensor(np.eye(2), [[2, 1], [1, 2]]), update=EMORF2())
    before = plain.run(PRIOR, READINGS)
    items = [Measurement(t, READINGS[t], noise=noises[t]) for t in range(8)]
    same_states(plain.smooth(PRIOR, READINGS, noises=given), plain.smooth(PRIOR, items))
    same_states(plain.run_many(PRIOR, [READINGS], noises=[given])[0], plain.run(PRIOR, items))
    assert plain.run(PRIOR, READINGS) == before


class NamedSwaying(Swaying):
    names = ("a", "b")


class Shifted(Regressor):
    def measure(self, states, time, context, control):
        return super().measure(states[:, 1:], time, context=context, control=control)


def test_the_parts_of_stacks_get_theirs():
    dynamics = StackedDynamics([RandomWalk(1, 1.0), NamedSwaying()])
    sensor = StackedSensor([LinearSensor([[1, 0, 0]], 2.0), Shifted()])
    prior = Gaussian([0, *PRIOR.mean], np.pad(PRIOR.cov, (1, 0)) + np.diag([1, 0, 0]))
    readings = np.column_stack([READINGS[:, 1], READINGS])
    track = Filter(dynamics, sensor, update=StandardUpdate()).run(prior, readings, **GIVEN)
    close(track.means[:, 1:], [mean for mean, _ in expected()[0]])
    alone = walk(noise=2.0).run(UNIT, READINGS[:, 1], times=TIMES, start=0.0)
    close(track.means[:, :1], alone.means)
    with pytest.raises(ValueError, match="give the model names"):
        Filter(StackedDynamics([Swaying()]), sensor, update=StandardUpdate())
    with pytest.raises(ModelError, match="declares time"):
        dynamics.propagate(np.zeros((1, 3)), 1.0)


def test_sparse_readings_take_contexts():
    sparse = SparseReadings(READINGS[:, ::-1], [[1, 0]] * 8)
    agrees(tracker().run(PRIOR, sparse, **GIVEN), expected()[0])


def test_a_jacobian_declares_for_itself():
    class Tangent(Regressor):
        def jacobian(self, state, context, time):
            return [context[:2], [0, time]]

    own = Filter(Swaying(), Tangent(), integrator=Linearized(), update=StandardUpdate())
    agrees(own.run(PRIOR, READINGS, **GIVEN), expected()[0], 1e-7)


def model(base, **methods):
    return type("Own", (base,), methods)()


def test_a_control_may_be_for_the_sensor_alone():
    sensor = model(Scaled, measure=lambda self, x, control=None: x + control + np.zeros(3))
    fed = Filter(RandomWalk(1, 1.0), sensor, update=StandardUpdate())
    plain = Filter(RandomWalk(1, 1.0), Scaled(), update=StandardUpdate())
    same_states(fed.run(UNIT, [[3, 4, 5]], controls=[2]), plain.run(UNIT, [[1, 2, 3]]))
    for readings in ([[3, 4, 5]], [Measurement(0, [3, 4, 5])]):
        with pytest.raises(ValueError, match=r"Own.measure declares control, but there is none"):
            fed.run(UNIT, readings)


@pytest.mark.parametrize(
    ("dynamics", "sensor"),
    [
        (model(Swaying, propagate=lambda self, x, dt, *, context=None: x), Scaled()),
        (model(Swaying, process_noise=lambda self, dt, context=None: dt), Scaled()),
        (Swaying(), model(Scaled, measure=lambda self, x, state=None: x)),
        (Swaying(), StackedSensor([model(Scaled, covariance=lambda self, state=None: 1.0)])),
    ],
)
def test_a_name_that_a_method_is_never_given_keeps_its_default_with_a_warning(dynamics, sensor):
    with pytest.warns(RuntimeWarning, match=r"Own\.\w+ declares \w+, which it is never given"):
        Filter(dynamics, sensor, update=StandardUpdate())


@pytest.mark.parametrize(
    ("dynamics", "sensor"),
    [
        (model(Swaying, propagate=lambda self, x, dt, control, context: x), Scaled()),
        (model(Swaying, process_noise=lambda self, dt, context: dt), Scaled()),
        (Swaying(), model(Scaled, measure=lambda self, x, state: x)),
        (Swaying(), StackedSensor([model(Scaled, covariance=lambda self, state: 1.0)])),
    ],
)
def test_a_name_that_a_method_is_never_given_is_refused(dynamics, sensor):
    with pytest.raises(TypeError, match=r"Own\.\w+ declares \w+, which it is never given"):
        Filter(dynamics, sensor, update=StandardUpdate())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"contexts": None}, "declares context, but there is none; give contexts="),
        ({"controls": None}, "declares control, but there is none; give controls="),
        ({"contexts": CONTEXTS[:3]}, r"contexts has shape \(3, 3\)"),
        ({"contexts": CONTEXTS[::-1]}, "contexts must be finite .* row 3"),
        ({"noises": np.ones((8, 3))}, "noises has shape"),
        ({"noises": -np.ones((8, 2))}, r"noises\[0\] must be positive semi-definite"),
        ({"noises": np.ones((8, 2, 2))}, r"noises\[0\] is singular"),
        ({"noises": [[[1, 0], [0.5, 1]]] * 8}, r"noises\[0\] must be symmetric"),
    ],
)
def test_bad_inputs_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        tracker(EMORF2()).run(PRIOR, READINGS, **GIVEN | changes)


def test_a_third_parameter_is_the_control_unless_it_is_named_time():
    def pushed(propagate):
        own = model(Swaying, propagate=propagate, process_noise=lambda self, dt: 0.0)
        return Filter(own, LinearSensor(1, 1), update=StandardUpdate())

    for propagate in (lambda self, x, dt, u: x + u, lambda self, x, *more: x + more[1]):
        close(pushed(propagate).run(UNIT, [np.nan], controls=[3], start=0).means, 3)
    timed = pushed(lambda self, x, dt, time: x + time)
    close(timed.run(UNIT, [np.nan], start=5).means, 5)
    close(timed.run(UNIT, [np.nan], controls=[3], start=5).means, 3)  # Nothing else takes it.
    with pytest.raises(ValueError, match="one named time is given the time"):
        pushed(lambda self, x, dt, *, time: x + time).run(UNIT, [np.nan], controls=[3])
    with pytest.raises(TypeError, match="prior must be a Gaussian"):
        tracker().run([1, 2], READINGS, **GIVEN)


def test_a_context_that_nothing_reads_is_refused():
    with pytest.raises(ValueError, match="contexts was given, but neither"):
        walk().run(UNIT, [1.0], contexts=[1.0])
    with pytest.raises(ValueError, match="context at t=0 was given, but neither"):
        walk().stream(UNIT).step(0, 1.0, context=1.0)
    with pytest.raises(ValueError, match="Measurements carry their own"):
        walk().run(UNIT, [Measurement(0, 1.0)], noises=[1.0])


@pytest.mark.parametrize("noise", [None, Outliers(0.0, size=1.0)])
def test_a_simulation_gives_the_models_the_same(noise):
    steady = model(Swaying, process_noise=lambda self, dt, time: np.eye(2) * dt * (1 + time))
    given = GIVEN | {"contexts": 3 * np.nan_to_num(CONTEXTS)}
    runs = simulate(Scenario(steady, Regressor(), PRIOR, noise=noise, **given), run=range(60))
    own = Filter(steady, Regressor(), update=StandardUpdate())
    assert 0.8 < np.mean([nees(run.track(own), run.states).mean for run in runs]) < 1.2
