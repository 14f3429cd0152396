"""A subclass or a wrapper that only hands its calls on equals the built-in part that it calls."""

import pickle

import attrs
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ssm import (
    DynamicsModel,
    Filter,
    Gaussian,
    GaussianIntegrator,
    Measurement,
    RobustUpdate,
    SensorModel,
    SlowErrors,
    SparseReadings,
)
from ssm.filters import EMORF2, Cubature, Gate, MixtureUpdate, StandardUpdate, Unscented
from ssm.models import (
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    DelayNoise,
    GaussMarkov,
    LinearDynamics,
    RandomWalk,
    Strapdown,
    SwitchingDynamics,
    Unicycle,
)
from ssm.sensors import (
    TDOA,
    TOA,
    Bearing,
    Calibrated,
    LinearSensor,
    Range,
    first_fix,
    fixes,
    residuals,
)
from ssm.study import augment, calibrate, find_start, fit
from tests.filters.catalog import ANCHORS, BUILT_IN_INTEGRATORS, UPDATES, close, each, flight, room

EVERY_UPDATE = [*UPDATES, EMORF2(forgetting=0.99, gate=0.99), MixtureUpdate(noise=DelayNoise())]
MODES = SwitchingDynamics(
    [ConstantVelocity(2, 0.1), ConstantVelocity(2, 5.0)], [[0.9, 0.1], [0.2, 0.8]], period=0.2
)
OPTIONS = {
    "details": [False, True],
    "slow_errors": [(), SlowErrors(0.01, 3.0)],
    "recover": [False, True],
    "relinearize": [0, 2],
    "components": [1, 3],
    "dynamics": [None, MODES],
    "sensor": [None, TDOA(ANCHORS, 0.02, channel_variance=0.001)],
}


def subclassed(part, *methods):
    """The same part, of a subclass whose `methods` call the built-in's."""
    kind = type(part)
    handing_on = {
        "correct": lambda self, innovation: kind.correct(self, innovation),
        "measure": lambda self, states: kind.measure(self, states),
        "covariance": lambda self: kind.covariance(self),
        "propagate": lambda self, x, dt, control=None: kind.propagate(self, x, dt, control),
        "moments": lambda self, function, gaussian: kind.moments(self, function, gaussian),
    }
    own = object.__new__(type("Own", (kind,), {name: handing_on[name] for name in methods}))
    vars(own).update(vars(part))
    return own


class WrappedUpdate(RobustUpdate):
    def __init__(self, inner):
        self.inner = inner

    def correct(self, innovation):
        return self.inner.correct(innovation)


class WrappedSensor(SensorModel, anchored=True):
    def __init__(self, inner):
        self.inner, self.anchors = inner, inner.anchors
        self.angles, self.common_offset = inner.angles, inner.common_offset

    def measure(self, states):
        return attrs.evolve(self.inner, anchors=self.anchors).measure(states)

    def covariance(self):
        return self.inner.covariance()

    def fault_sources(self):
        return self.inner.fault_sources()


class WrappedRanging(WrappedSensor, ranging=True):
    pass


class WrappedDynamics(DynamicsModel):
    def __init__(self, inner):
        self.inner = inner
        self.names, self.angles, self.rotations = inner.names, inner.angles, inner.rotations

    def propagate(self, states, dt, control=None):
        return self.inner.propagate(states, dt, control)

    def process_noise(self, dt):
        return self.inner.process_noise(dt)


class WrappedDiscrete(WrappedDynamics, discrete=True):
    pass


class WrappedOdometry(WrappedDynamics):
    def process_noise(self, dt, state, control):
        return self.inner.process_noise(dt, state, control)


class WrappedIntegrator(GaussianIntegrator):
    def __init__(self, inner):
        self.inner = inner

    def moments(self, function, gaussian):
        return self.inner.moments(function, gaussian)


def own_updates(update):
    return [subclassed(update), subclassed(update, "correct"), WrappedUpdate(update)]


def own_sensors(sensor):
    wrapper = WrappedSensor if isinstance(sensor, Bearing) else WrappedRanging
    return [subclassed(sensor), subclassed(sensor, "measure", "covariance"), wrapper(sensor)]


def same(actual, expected, tolerance=1e-8):
    """Every field of two tracks, steps or Gaussians."""
    for field in attrs.fields(type(expected)):
        left, right = getattr(actual, field.name), getattr(expected, field.name)
        if isinstance(right, dict):
            assert list(left) == list(right)
            left, right = list(left.values()), list(right.values())
        if right is None or isinstance(right, tuple):
            assert left == right
        else:
            assert np.shape(left) == np.shape(right), field.name
            np.testing.assert_allclose(left, right, tolerance, tolerance, err_msg=field.name)


def uses(tracker, prior, readings, times):
    """A run, a smoothing, and a stream with a late reading and a lag."""
    live, order = tracker.stream(prior, window=1.0, lag=1.0), [0, 1, 3, 2, *range(4, len(times))]
    return [
        tracker.run(prior, readings, times=times),
        tracker.smooth(prior, readings, times=times),
        *(live.step(times[row], readings[row]) for row in order),
        live.smoothed(),
    ]


def agree(own, built_in, *record, tolerance=1e-8):
    for actual, expected in zip(uses(own, *record), uses(built_in, *record), strict=True):
        same(actual, expected, tolerance)


@each("update", EVERY_UPDATE)
@settings(max_examples=4, phases=[Phase.generate])
@given(
    options=st.fixed_dictionaries({k: st.sampled_from(v) for k, v in OPTIONS.items()}),
    seed=st.integers(0, 99),
    which=st.sampled_from([2, 1, 0]),
)
def test_an_update(update, options, seed, which):
    prior, readings, times = flight(10, 0.15, seed)
    readings[4], readings[5, 1] = np.nan, np.nan
    readings[6:] += 3.0 * options["recover"]
    own, built_in = (room(u, patience=2, **options) for u in (own_updates(update)[which], update))
    agree(own, built_in, prior, readings, times)


@each("update", [EMORF2(), MixtureUpdate(), MixtureUpdate(noise=DelayNoise())])
def test_an_update_among_mixed_sensors_and_after_a_gap(update):
    prior, readings, times = flight(8, 0.15)
    record = [Measurement(0.0, [np.nan] * 4), *map(Measurement, times, readings)]
    record += [Measurement(t + 0.01, 0.1, LinearSensor([[0, 1, 0, 0]], 1 + t)) for t in times]
    for method in (Filter.run, Filter.smooth):
        same(*(method(room(u), prior, record) for u in (WrappedUpdate(update), update)))


def test_a_wrappers_stream_goes_on_from_a_pickle():
    prior, readings, times = flight(8, 0.15)
    own, built_in = (
        room(u).stream(prior) for u in (WrappedUpdate(MixtureUpdate()), MixtureUpdate())
    )
    readings[4] = np.nan
    for time, reading in zip(times, readings, strict=True):
        own = pickle.loads(pickle.dumps(own))
        same(own.step(time, reading), built_in.step(time, reading))


@pytest.mark.filterwarnings("error")
@each("update", EVERY_UPDATE)
def test_an_update_in_fit(update):
    prior, readings, times = flight(12, 0.1)

    def fitted(update):
        def build(variance):
            return room(update, sensor=TDOA(ANCHORS, variance))

        found = fit(build, {"variance": 0.02}, prior, readings, times=times)
        return [found.parameters["variance"], found.standard_errors["variance"]]

    expected = fitted(update)
    for own in own_updates(update):
        close(fitted(own), expected)


def circling(sensor, steps):
    rng, times = np.random.default_rng(0), 0.25 * np.arange(steps)
    states = np.zeros((steps, 4))
    states[:, 0], states[:, 2] = 5 + 3 * np.cos(times / 4), 4 + 3 * np.sin(times / 4)
    faulty = attrs.evolve(sensor, offsets=np.sqrt(sensor.variance) * [2, -1, 0, 3, 1])
    readings = faulty.measure(states)
    readings += np.sqrt(sensor.variance) * rng.normal(size=readings.shape)
    return Gaussian([8, 0, 4, 0.7], [0.1] * 4), readings, times


SENSORS = [Range(ANCHORS, 0.01), TOA(ANCHORS, 0.01), TDOA(ANCHORS, 0.01), Bearing(ANCHORS, 1e-4)]


@each("sensor", SENSORS)
def test_a_sensor(sensor):
    prior, readings, times = circling(sensor, 8)
    lost, built_in = Gaussian([300, 0, -200, 0], [1e6, 1] * 2), room(MixtureUpdate(), sensor=sensor)
    moved = [
        Measurement(time, reading, anchors=ANCHORS + time if row % 3 else None)
        for row, (time, reading) in enumerate(zip(times, readings, strict=True))
    ]
    for own in own_sensors(sensor):
        tracker = room(MixtureUpdate(), sensor=own)
        for start in (prior, lost):
            agree(tracker, built_in, start, readings, times)
        same(tracker.smooth(prior, moved), built_in.smooth(prior, moved))
        same(first_fix(own, readings[0]), first_fix(sensor, readings[0]))
        same(next(fixes(own, readings))[1], next(fixes(sensor, readings))[1])


def test_a_sensor_whose_slots_bring_their_anchors():
    prior, readings, times = circling(SENSORS[0], 6)
    sparse = SparseReadings(readings[:, 1:3], [[1, 2]] * 6, anchors=[ANCHORS[1:3] + 0.2] * 6)
    for own in own_sensors(SENSORS[0]):
        same(*(room(sensor=s).run(prior, sparse, times=times) for s in (own, SENSORS[0])))


class Distances(SensorModel, ranging=True):
    def __init__(self, anchors):
        self.anchors = anchors

    def measure(self, states):
        return np.linalg.norm(states[:, None, 0:3:2] - self.anchors, axis=2)

    def covariance(self):
        return 0.01 * np.eye(5)


def drifting_anchors(steps):
    """Ranges to anchors that drift, of which each row lacks one. The second reads 0.5 too long."""
    prior, times = Gaussian([8, 0, 4, 0], [1] * 4), np.arange(steps) / 2
    places = ANCHORS + 0.2 * times[:, None, None]
    path = np.c_[8 + 2 * np.sin(times / 3), 4 + 2 * np.sin(times / 2)]
    values = np.linalg.norm(places - path[:, None], axis=2) + 0.5 * (np.arange(5) == 1)
    values += 0.1 * np.random.default_rng(0).normal(size=values.shape)
    values[np.arange(steps), np.arange(steps) % 5] = np.nan
    return prior, SparseReadings(values, [range(5)] * steps, anchors=places), times


def test_anchors_move_in_fixes_residuals_and_a_calibration():
    prior, readings, times = drifting_anchors(60)

    def found(sensor):
        tracker = room(MixtureUpdate(), sensor=sensor)
        calibration = calibrate(tracker, prior, readings, times=times)
        tracker = calibration.apply(tracker)
        track = tracker.run(prior, readings, times=times)
        gaps = residuals(tracker.sensor, readings, track.means)
        return gaps, calibration, track, list(fixes(sensor, readings))[-1][1]

    gaps, *expected = found(SENSORS[0])
    assert np.nanstd(gaps) < 0.15
    own_gaps, *actual = found(Distances(ANCHORS))
    np.testing.assert_allclose(own_gaps, gaps, atol=1e-5)
    for pair in zip(actual, expected, strict=True):
        same(*pair, tolerance=1e-5)
    around_a_kernel = Calibrated(SENSORS[0]), SENSORS[0]
    same(*(room(sensor=each).run(prior, readings, times=times) for each in around_a_kernel))


@each("sensor", SENSORS)
def test_a_sensor_in_augment(sensor):
    prior, readings, times = circling(sensor, 8)
    errors = [
        SlowErrors(sensor.variance, 3.0),
        SlowErrors(np.diag([*[sensor.variance[0]] * 5, 1e-3])),
    ]

    class Narrow(type(own_sensors(sensor)[2])):
        def measure(self, states):
            assert states.shape[1] == 4
            return super().measure(states)

    tracks = []
    for own in (Narrow(sensor), sensor):
        tracker, start = augment(room(StandardUpdate(), sensor=own, slow_errors=errors), prior)
        tracks.append(tracker.smooth(start, readings, times=times))
    same(*tracks)


def test_a_wrapper_may_trust_every_channel():
    class Trusting(WrappedUpdate, robust=False):
        pass

    prior, readings, times = flight(5, 0.0, 0)
    readings[3, 1] = 1e7
    own, built_in = (
        room(update).run(prior, readings[:4], times=times[:4])
        for update in (Trusting(StandardUpdate()), StandardUpdate())
    )
    same(own, built_in)
    assert room(WrappedUpdate(StandardUpdate())).run(prior, readings, times=times).outliers[3, 1]


@each("sensor", SENSORS)
def test_a_sensor_in_calibrate(sensor):
    prior, readings, times = circling(sensor, 100)

    def found(sensor, update):
        tracker = room(update, sensor=sensor)
        calibration = calibrate(tracker, prior, readings, times=times)
        tracker = calibration.apply(tracker)
        start = find_start(tracker, prior, readings[:10], times=times[:10])
        return calibration, tracker.run(start, readings[:10], times=times[:10])

    expected = found(sensor, MixtureUpdate())
    assert np.abs(expected[0].offsets).max() > np.sqrt(sensor.variance)
    for own, update in zip(own_sensors(sensor), own_updates(MixtureUpdate()), strict=True):
        for pair in zip(found(own, update), expected, strict=True):
            same(*pair, tolerance=1e-5)


def test_anchors_that_are_declared_wrongly_are_refused():
    class Without(SensorModel, anchored=True):
        measure, covariance = WrappedSensor.measure, lambda self: np.eye(5)

    class Deaf(WrappedSensor):
        def measure(self, states):
            return self.inner.measure(states)

    with pytest.raises(TypeError, match="give it an attribute of that name"):
        room(sensor=Without())
    with pytest.raises(ValueError, match=r"keep it in \(0, 3\); give WrappedSensor an attribute"):
        room(dynamics=ConstantAcceleration(2, 1.0), sensor=WrappedSensor(SENSORS[0]))
    with pytest.raises(ValueError, match=r"does not read self\.anchors"):
        room(sensor=Deaf(SENSORS[0])).run(flight()[0], [Measurement(0, [1] * 5, anchors=ANCHORS)])
    with pytest.raises(ValueError, match=r"does not read self\.anchors"):
        residuals(Deaf(SENSORS[0]), drifting_anchors(3)[1], np.ones((3, 4)))
    with pytest.raises(ValueError, match=r"does not read self\.anchors"):
        next(fixes(Deaf(SENSORS[0]), drifting_anchors(3)[1]))
    with pytest.raises(TypeError, match="ranging of class Own must be True or False"):
        type("Own", (SensorModel,), {}, ranging="yes")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "wrapper", "control"),
    [
        (ConstantVelocity(2, 0.1), WrappedDynamics, None),
        (ConstantAcceleration(1, 0.1), WrappedDynamics, None),
        (CoordinatedTurn(0.1, 0.01), WrappedDynamics, None),
        (RandomWalk(2, 0.1), WrappedDynamics, None),
        (GaussMarkov(2, 1.0, 3.0), WrappedDynamics, None),
        (LinearDynamics([[0.9, 1], [0, 1]], [1, 1], control=[[1], [2]]), WrappedDiscrete, [0.5]),
        (Unicycle(2, 0.1, 0.01), WrappedOdometry, [1.0, 0.2]),
        (Strapdown(0.1, 0.01), WrappedDynamics, [0, 0, 9.8, 0, 0, 0.1]),
    ],
)
def test_dynamics(model, wrapper, control):
    size = len(model.process_noise(1.0))
    prior = Gaussian(np.full(size, 0.1), np.full(size, 0.01))
    record = [Measurement(t, t, control=control if t % 2 else None) for t in range(1, 7)]

    def results(dynamics):
        sensor, rule = LinearSensor(np.eye(size)[:1], 1), Unscented(radius=3**0.5)
        tracker = Filter(dynamics, sensor, update=StandardUpdate(), integrator=rule)
        live = tracker.stream(prior, start=0)
        steps = [*map(live.step, record), live.forecast(9, control=control)]
        return [tracker.run(prior, record, start=0), tracker.smooth(prior, record, start=0), *steps]

    for own in (subclassed(model), subclassed(model, "propagate"), wrapper(model)):
        for pair in zip(results(own), results(model), strict=True):
            same(*pair)


@each("integrator", [*BUILT_IN_INTEGRATORS, Unscented(radius=3**0.5)])
def test_an_integrator(integrator):
    built_in = room(Gate(), integrator=integrator)
    for own in (subclassed(integrator, "moments"), WrappedIntegrator(integrator)):
        agree(room(Gate(), integrator=own), built_in, *flight(6), tolerance=1e-6)


def test_a_linear_sensors_subclass_copies_an_angle_too():
    heading, compass = LinearDynamics(1, 1e-4, angles=[0]), LinearSensor(1, 0.01)
    tracks = (
        Filter(heading, sensor, update=StandardUpdate(), integrator=Cubature()).run(
            Gaussian(3.1, 0.01), [-3.1]
        )
        for sensor in (subclassed(compass, "measure"), compass)
    )
    same(*tracks)
