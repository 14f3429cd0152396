"""Rotations, against an error-state filter and smoother that are written with SciPy's."""

import pickle

import attrs
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ssm import (
    Correction,
    DynamicsModel,
    Filter,
    Gaussian,
    Measurement,
    RobustUpdate,
    SensorModel,
    SlowErrors,
    SparseReadings,
)
from ssm.filters import EMORF2, Linearized, MixtureUpdate, StandardUpdate
from ssm.models import DelayNoise, LinearDynamics, RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor, StackedSensor, residuals
from ssm.study import Scenario, nees, rmse, simulate
from tests.filters.catalog import ROBUST, close, each, each_integrator, same_states

DOWN_AND_NORTH = np.array([[0, 0, -1.0], [0.6, 0, 0.8]])


def turn(vectors):
    return Rotation.from_rotvec(np.array(vectors))


def plus(state, offset):
    """A state is three biases and then a rotation; a reading may be a rotation alone."""
    turned = (turn(state[-3:]) * turn(offset[-3:])).as_rotvec()
    return np.r_[state[:-3] + offset[:-3], turned]


def minus(state, origin):
    turned = (turn(origin[-3:]).inv() * turn(state[-3:])).as_rotvec()
    return np.r_[state[:-3] - origin[:-3], turned]


class Gyro(DynamicsModel):
    rotations = (3,)

    def propagate(self, states, dt, control):
        moved = turn(states[:, 3:]) * turn(dt * (control - states[:, :3]))
        return np.hstack([states[:, :3], moved.as_rotvec()])

    def process_noise(self, dt):
        return dt * np.diag([1e-6] * 3 + [1e-3, 4e-3, 1e-4])


class Vectors(SensorModel):
    def measure(self, states):
        return (DOWN_AND_NORTH @ turn(states[:, 3:]).as_matrix()).reshape(-1, 6)

    def covariance(self):
        return np.diag([0.01] * 3 + [0.09] * 3)


CAMERA = LinearSensor(np.eye(6)[3:], [0.01, 0.04, 0.002])
INITIAL = Gaussian([0, 0, 0, 1.5, -2.0, 1.8], [1e-3] * 3 + [0.05, 0.1, 0.02])
TIMES = 0.25 * np.arange(1, 25)
RATES = np.column_stack([2 * np.sin(TIMES), 3 + 0 * TIMES, np.cos(2 * TIMES)])
GIVEN = {"times": TIMES, "start": 0.0, "controls": RATES}


def tumble(sensor=CAMERA, dynamics=None, run=0):
    return simulate(Scenario(dynamics or Gyro(), sensor, INITIAL, **GIVEN), run=run)


def slope(function):
    return np.transpose([(function(h) - function(-h)) / 2e-5 for h in 1e-5 * np.eye(6)])


def corrected(mean, shift, cov):
    new = plus(mean, shift)
    J = slope(lambda d: minus(plus(mean, shift + d), new))
    return new, J @ cov @ J.T, J


def error_state(sensor, prior, readings):
    """The multiplicative extended filter, and its smoother. Every slope is by differences."""
    less = minus if sensor is CAMERA else np.subtract
    mean, cov, filtered, steps = prior.mean, prior.cov, [], []
    for rate, reading in zip(RATES, readings, strict=True):

        def f(d, mean=mean, rate=rate):
            return Gyro().propagate(plus(mean, d)[None], 0.25, rate)[0]

        ahead = f(np.zeros(6))
        F = slope(lambda d, f=f, ahead=ahead: minus(f(d), ahead))
        P = F @ cov @ F.T + Gyro().process_noise(0.25)
        expected = sensor.measure(ahead[None])[0]
        H = slope(lambda d, x=ahead, y=expected: less(sensor.measure(plus(x, d)[None])[0], y))
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + sensor.covariance())
        shift, gain = K @ less(reading, expected), cov @ F.T @ np.linalg.inv(P)
        mean, cov, J = corrected(ahead, shift, P - K @ H @ P)
        filtered.append((mean, cov))
        steps.append((gain, P, shift, np.linalg.inv(J)))
    smoothed, offset, spread = [filtered[-1]], np.zeros(6), cov
    for (mean, cov), (gain, P, shift, back) in zip(filtered[-2::-1], steps[:0:-1], strict=True):
        offset = gain @ (shift + back @ offset)
        spread = cov + gain @ (back @ spread @ back.T - P) @ gain.T
        smoothed.insert(0, corrected(mean, offset, spread)[:2])
    return filtered, smoothed


@pytest.mark.parametrize("sensor", [CAMERA, Vectors()], ids=["a rotation", "two vectors"])
def test_the_tangent_filter_and_smoother_are_the_error_state_ones(sensor):
    run = tumble(sensor)
    assert (np.linalg.norm(np.diff(run.states[:, 3:], axis=0), axis=1) > 4).sum() >= 2  # Flips.
    tracker = Filter(Gyro(), sensor, integrator=Linearized(), update=StandardUpdate())
    for smooth, states in enumerate(error_state(sensor, run.prior, run.readings)):
        track = run.track(tracker, smooth=smooth)
        close(track.means, [mean for mean, _ in states], 1e-7)
        close(track.covs, [cov for _, cov in states], 1e-8)


class NoisyGyro(Gyro):
    def control_noise(self, dt):
        return np.diag([0.004, 0.001, 0.01]) / dt


def test_the_covariance_is_honest_through_tumbles():
    runs = tumble(Vectors(), NoisyGyro(), range(25))
    tracker = Filter(NoisyGyro(), Vectors(), update=StandardUpdate())
    for smooth in (False, True):
        tracks = [run.track(tracker, smooth=smooth) for run in runs]
        scores = [nees(t, r.states, position=[3, 4, 5]) for t, r in zip(tracks, runs, strict=True)]
        assert 0.85 < np.mean([score.mean for score in scores]) < 1.15


def apart(track, other):
    return np.abs([minus(*pair) for pair in zip(track.means, other.means, strict=True)]).max()


@each_integrator
def test_every_integrator_agrees_with_the_tangent(integrator):
    both = StackedSensor([Vectors(), CAMERA])
    run = tumble(both)
    tangent = Filter(Gyro(), both, integrator=Linearized(), update=StandardUpdate())
    tracks = [
        run.track(t, smooth=True) for t in (tangent, attrs.evolve(tangent, integrator=integrator))
    ]
    assert apart(*tracks) < 0.01
    np.testing.assert_allclose(tracks[0].stds, tracks[1].stds, rtol=0.03)


@each_integrator
def test_a_prediction_keeps_a_belief_that_is_wider_than_half_a_turn(integrator):
    wide = Gaussian([0.3, 2.0, -1.0], [4.0, 9.0, 0.01])
    still = LinearDynamics(np.eye(3), np.zeros((3, 3)), rotations=[0])
    sensor = LinearSensor(np.eye(3), [1, 1, 1])
    tracker = Filter(still, sensor, integrator=integrator, update=StandardUpdate())
    same_states([tracker.stream(wide, start=0.0).forecast(1.0)], [wide], 1e-7)


@each("update", [*ROBUST, MixtureUpdate(noise=DelayNoise())])
def test_no_update_depends_on_the_frame_of_the_world(update):
    """Turning all on the left changes no offset on the right, but moves every seam."""
    run, world = tumble(), turn([2.0, 1.0, -0.7])
    readings = run.readings.copy()
    readings[[5, 14]] = (turn(readings[[5, 14]]) * turn([0, 0, 2.5])).as_rotvec()

    def moved(rows):
        return np.concatenate([rows[..., :-3], (world * turn(rows[..., -3:])).as_rotvec()], axis=-1)

    tracker, prior = Filter(Gyro(), CAMERA, update=update), run.prior
    track = tracker.smooth(prior, readings, **GIVEN)
    other = tracker.smooth(Gaussian(moved(prior.mean), prior.cov), moved(readings), **GIVEN)
    close(other.means, moved(track.means), 1e-7)
    close(other.covs, track.covs, 1e-7)
    assert (track.weights[[5, 14], 2] < 0.7).all()


class Subtracting(RobustUpdate):
    def correct(self, innovation):
        S, prior = innovation.cov + innovation.noise, innovation.prior
        K = innovation.cross @ np.linalg.inv(S)
        posterior = Gaussian(prior.mean + K @ innovation.residual, prior.cov - K @ S @ K.T)
        close(posterior.mean, innovation.condition().mean)
        return Correction(posterior)


def test_an_update_in_python_may_add_plainly():
    run = tumble()
    own, standard = (Filter(Gyro(), CAMERA, update=u) for u in (Subtracting(), StandardUpdate()))
    same_states(run.track(own, smooth=True), run.track(standard, smooth=True))


def test_relinearizing_finds_the_mode_from_a_radian_away():
    prior = Gaussian(INITIAL.mean, [1e-3] * 3 + [1.0, 0.3, 0.5])
    reading = Vectors().measure(plus(prior.mean, np.array([0, 0, 0, 0.9, -0.4, 0.5]))[None])[0]

    def misfit(state):
        gaps = (Vectors().measure(state[None])[0] - reading) / np.diag(
            Vectors().covariance()
        ) ** 0.5
        return np.r_[minus(state, prior.mean) / prior.std, gaps]

    mode = least_squares(misfit, prior.mean, xtol=1e-12).x
    A = slope(lambda d: misfit(plus(mode, d)))
    options = {"integrator": Linearized(), "update": StandardUpdate(), "relinearize": 20}
    step = Filter(Gyro(), Vectors(), **options).run(prior, [reading])[0]
    close(minus(step.mean, mode), 0, 1e-3)
    close(step.cov, np.linalg.inv(A.T @ A), 1e-4)


def test_slow_errors_add_what_a_bias_does():
    run, size = tumble(Vectors()), 1e-3
    options = {"integrator": Linearized(), "update": StandardUpdate()}
    plain = Filter(Gyro(), Vectors(), **options)
    owning = Filter(Gyro(), Vectors(), slow_errors=SlowErrors([size**2, 0, 0, 0, 0, 0]), **options)
    quiet = Vectors().measure(plain.run(run.prior, np.full((24, 6), np.nan), **GIVEN).means)
    for method in ("run", "smooth"):
        base = getattr(plain, method)(run.prior, quiet, **GIVEN)
        biased = getattr(plain, method)(run.prior, quiet + size * np.eye(6)[0], **GIVEN)
        errors = np.array([minus(*pair) for pair in zip(biased.means, base.means, strict=True)])
        added = getattr(owning, method)(run.prior, quiet, **GIVEN).covs - base.covs
        close(added, errors[:, None] * errors[:, :, None], 0.01 * added.max())


def test_stacks_streams_and_pickles():
    run = tumble()
    track = run.track(Filter(Gyro(), CAMERA, integrator=Linearized(), update=StandardUpdate()))
    stack = StackedDynamics([RandomWalk(1, 1.0), Gyro()])
    sensor = StackedSensor(
        [LinearSensor(np.eye(7)[:1], 1), LinearSensor(np.eye(7)[4:], CAMERA.noise)]
    )
    tracker = Filter(stack, sensor, integrator=Linearized(), update=StandardUpdate())
    prior = Gaussian([0, *run.prior.mean], [1, *np.diag(run.prior.cov)])
    readings = np.column_stack([10 * TIMES, run.readings])
    (stacked,) = tracker.run_many(prior, [readings], **GIVEN | {"controls": [RATES]})
    close(stacked.means[:, 1:], track.means, 1e-7)
    assert pickle.loads(pickle.dumps(stacked))[2:].rotations == stack.rotations == (4,)
    live = tracker.stream(prior, start=0.0, window=9.0)
    for i in np.arange(24).reshape(-1, 2)[:, ::-1].ravel():
        last = live.step(Measurement(TIMES[i], readings[i], control=RATES[i]))
        live = pickle.loads(pickle.dumps(live)) if i == 9 else live
    same_states([last], stacked[-1:])
    close(live.expect(TIMES[-1]).mean[1:], last.mean[4:])


def test_without_process_noise_the_lag_covariance_is_the_motion():
    class Steady(Gyro):
        def process_noise(self, dt):
            return np.zeros((6, 6))

    run = tumble(dynamics=Steady())
    options = {"integrator": Linearized(), "update": StandardUpdate(), "details": True}
    track = run.track(Filter(Steady(), CAMERA, **options), smooth=True)
    before, after = track[:2]
    F = slope(
        lambda d: minus(Gyro().propagate(plus(before.mean, d)[None], 0.25, RATES[1])[0], after.mean)
    )
    close(after.lag_cov, F @ before.cov, 0.02 * before.cov.max())


def test_a_rotation_is_read_whole_or_not_at_all():
    run, tracker = tumble(), Filter(Gyro(), CAMERA, update=EMORF2())
    broken, absent = run.readings.copy(), run.readings.copy()
    broken[3, 1], broken[7, 0], absent[[3, 7]] = np.nan, np.inf, np.nan
    track = tracker.run(run.prior, broken, **GIVEN)
    same_states(track, tracker.run(run.prior, absent, **GIVEN))
    assert track.missing[3].all() and not track.weights[[3, 7]].any()
    sparse = SparseReadings(np.insert(broken, 1, np.nan, 1)[:, ::-1], [[2, 1, 0, 0]] * 24)
    same_states(tracker.run(run.prior, sparse, **GIVEN), track)


def test_errors_are_rotations_wherever_they_are_measured():
    run = tumble()
    track = run.track(Filter(Gyro(), CAMERA, update=StandardUpdate()))
    angles = (turn(run.states[:, 3:]).inv() * turn(track.means[:, 3:])).magnitude()
    for truth in (run.states, run.states[:, 3:]):
        close(rmse(track, truth, position=[3, 4, 5]), np.sqrt(np.mean(angles**2)))
    with pytest.raises(ValueError, match="part of a rotation"):
        rmse(track, run.states[:, 3:5], position=[3, 4])
    gaps = residuals(attrs.evolve(CAMERA, rotations=[0]), run.readings, run.states)
    close(gaps, (turn(run.states[:, 3:]).inv() * turn(run.readings)).as_rotvec())
    assert 0.5 < np.mean(gaps**2 / np.diag(CAMERA.noise)) < 1.5


@pytest.mark.parametrize(
    "declared", [{"rotations": (4,)}, {"rotations": (0, 1, 2)}, {"angles": (5,)}]
)
def test_rotations_that_do_not_fit_are_refused(declared):
    with pytest.raises(ValueError, match=r"Own.rotations is .* list only the first of each three"):
        Filter(type("Own", (Gyro,), declared)(), CAMERA, update=StandardUpdate())


def test_a_matrix_cannot_turn_a_rotation():
    with pytest.raises(ValueError, match="rotation vectors do not add"):
        LinearDynamics(np.eye(3), np.eye(3), control=np.eye(3), rotations=[0])
