"""No false alarms: on built-ins far from their defaults, and on unusual parts that are right."""

import threading

import numpy as np
import pytest
from scipy.interpolate import interp1d
from scipy.linalg import expm

from ssm import Correction, Gaussian, NoiseModel, filters, models, sensors
from ssm.study import Outliers
from ssm.testing import check_dynamics, check_integrator, check_noise, check_sensor, check_update
from tests.filters.catalog import ANCHORS, each
from tests.testing.parts import (
    ByHand,
    Coasting,
    Radar,
    SecondOrder,
    Solved,
    Unicycle,
    Wide,
    log_likelihood,
    surprises,
    transition,
    updating,
    variant,
    white,
)


def own(base, **members):
    return variant(base, "Own", **members)


def spring(_, states, dt):
    return states @ expm(dt * np.array([[0, 1], [-400, -3]])).T


@each(
    "model",
    [
        Coasting(),
        Unicycle(),
        own(Unicycle, half_turn=None),
        own(Coasting, process_noise=lambda _, dt: np.diag([0, dt])),
        own(Coasting, propagate=spring),
        own(Coasting, propagate=spring, angles=(0,)),
        own(Coasting, __init__=lambda self: setattr(self, "lock", threading.Lock())),
        own(
            Coasting,
            propagate=lambda _, x, dt: x @ np.kron([[1, dt], [0, 1]], np.eye(2)).T,
            process_noise=lambda _, dt: np.kron(white(dt), [[1, -0.9], [-0.9, 1]]),
        ),
        models.ConstantAcceleration(3, [0, 1e-6, 1e6]),
        models.CoordinatedTurn(0.1, 1e-4),
        models.GaussMarkov(2, [1, 1e6], 1e-5),
        models.StackedDynamics([models.ConstantVelocity(2, 1), models.Clock(1e-19, 1e-20)]),
    ],
)
def test_dynamics_for_any_step(model):
    check_dynamics(model, dt=0.5, examples=3, uneven=True)


@each(
    "model",
    [
        own(Coasting, propagate=lambda _, x, dt: x @ transition(0.1).T),
        own(Coasting, process_noise=lambda _, dt: np.eye(2)),
        own(Coasting, process_noise=lambda _, dt: np.zeros(2)),
        own(Coasting, process_noise=lambda _, dt: np.outer([dt**2 / 2, dt], [dt**2 / 2, dt])),
        own(Coasting, propagate=lambda _, x, dt: np.clip(x @ transition(dt).T, -12, 12)),
        models.LinearDynamics([[0.9, 0], [1, 0]], [1, 0], angles=[0]),
    ],
)
def test_dynamics_for_even_steps(model):
    check_dynamics(model, examples=3)
    check_dynamics(model, Gaussian([5, 0], [1, 0]), dt=1e-3, examples=3)


def test_a_turn_too_fast_for_its_step():
    check_dynamics(models.CoordinatedTurn(1, 1), Gaussian(np.full(5, 5e6), np.ones(5)), examples=1)


def test_a_solver_passes_given_a_tolerance():
    def jacobian(self, state, dt):
        ahead, behind = (self.propagate(state + s * np.eye(2), dt) for s in (1e-2, -1e-2))
        return (ahead - behind).T / 2e-2

    states = Gaussian([0.5, 0.5], [0.1, 0.1])
    check_dynamics(Solved(), dt=0.2, examples=8, tolerance=1e-4, uneven=True)
    check_dynamics(own(Solved, jacobian=jacobian), states, dt=0.2, examples=3, tolerance=1e-4)


def second(function, **members):
    return own(Radar, bearing=lambda _, east, north: function(east, north), **members)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("states", [4, Gaussian([9, 4, 9, 1], [1, 1, 1, 1])], ids=["wide", "aside"])
@each(
    "sensor",
    [
        Radar(),
        second(lambda x, y: np.arctan2(x, y) % (2 * np.pi)),
        second(lambda x, y: np.arctan2(5.0, np.hypot(x, y)), angles=()),
        second(lambda x, y: 3 * np.round(x / 3), angles=()),
        second(lambda x, y: np.pi * np.tanh(50 * x), angles=()),
        second(lambda x, y: np.sqrt(x + 100) / 10, angles=()),
        second(lambda x, y: interp1d([-99, 99], [0, 1])(x), angles=()),
        sensors.Bearing(ANCHORS, 1e-4),
        sensors.StackedSensor([sensors.Range(ANCHORS, 1), sensors.Bearing(ANCHORS, 10)]),
        sensors.TDOA(ANCHORS, 1, [(0, 1), (1, 2), (2, 0)], channel_variance=0.1),
        sensors.LinearSensor(np.eye(4), np.zeros(4), angles=[1]),
    ],
)
def test_sensors(sensor, states):
    check_sensor(sensor, states, examples=3)


@each(
    "integrator",
    [
        SecondOrder(),
        own(SecondOrder, half=0.0),
        filters.Unscented(alpha=1e-3),
        filters.Unscented(alpha=0.5, beta=3, kappa=2),
        filters.GaussHermite(2),
        filters.GaussHermite(5),
    ],
)
def test_integrators(integrator):
    check_integrator(integrator)


def judging(evidence, weight):
    return own(Wide, evidence=lambda _, r, b: evidence(r), weight=lambda _, r, b: weight(r))


def student(_, sensor, steps, rng):
    errors = 30 * rng.standard_t(1, (steps, len(sensor.covariance())))
    return errors, np.zeros(errors.shape, bool)


@each(
    "noise",
    [
        Wide(),
        judging(lambda r: np.full(len(r), -6.0), np.zeros_like),
        judging(lambda r: -np.log1p(r), lambda r: 2 / (1 + r)),
        judging(lambda r: np.log(0.125) - np.sqrt(r) / 10, lambda r: 0.1 / np.sqrt(r + 1e-9)),
        own(NoiseModel, sample=student),
        models.GammaIndicatorNoise(shape=0.51, inlier_probability=1),
        models.GammaIndicatorNoise(shape=20, prior_shape=2, prior_rate=1e-4),
        models.GammaIndicatorNoise(shape=3, initial_rate=0.01, inlier_probability=0.05),
        models.BinaryIndicatorNoise(outlier_weight=0.9),
        models.BinaryIndicatorNoise(outlier_weight=1e-14, inlier_probability=[0.2, 0.9, 0.9]),
        models.FaultNoise(fault_probability=0.9, fault_mean=5, fault_std=0.1, persistence=0.99),
        Outliers(0.9, size=0.01, per="source", burst=20),
    ],
)
def test_noise(noise):
    check_noise(noise, examples=3)
    check_noise(noise, sensors.TDOA(sensors.zigzag(4), 50.0), examples=1)


def weighing(weights):
    def correct(seen):
        return Correction(seen.condition(weights=weights(seen)), weights=weights(seen))

    return updating(correct, "Own")


def learning(seen):
    """Sage and Husa's estimate of R, as a factor."""
    factor = seen.memory or 1.0
    posterior = seen.condition(noise=factor * seen.noise)
    seen_factor = np.mean(np.diag(seen.scatter(posterior)) / np.diag(seen.noise))
    return Correction(posterior, memory=0.9 * factor + 0.1 * min(seen_factor, 100))


def partial(seen):
    """Brink's partial update, which takes half of each correction."""
    full = seen.condition()
    mean, cov = (seen.prior.mean + full.mean) / 2, seen.prior.cov / 4 + 3 * full.cov / 4
    return Correction(Gaussian(mean, cov))


@each(
    "update",
    [
        own(ByHand, extras=lambda _, seen: {"log_likelihood": log_likelihood(seen)}),
        own(ByHand, noise=lambda _, seen: 10 * seen.noise),
        own(ByHand, noise=lambda _, seen: np.diag(np.diag(seen.noise))),
        own(ByHand, step=lambda self, seen: self.gain(seen) @ seen.residual.clip(-3, 3)),
        own(ByHand, cov=lambda _, seen: (ByHand().cov(seen) + seen.prior.cov) / 2),
        weighing(lambda seen: np.exp(-surprises(seen) / 8)),
        weighing(lambda seen: 1.0 * (abs(seen.residual) < 0.5)),
        weighing(lambda seen: 1.0 * (seen.residual < 3 * np.sqrt(np.diag(seen.noise)))),
        weighing(lambda seen: 2 / (1 + surprises(seen))),
        updating(learning, "Own"),
        updating(partial, "Own"),
        filters.EMORF2(noise=models.GammaIndicatorNoise(inlier_probability=0.1), max_iterations=1),
        filters.EMORF(noise=Wide(), stop="relative", gate=0.5),
        filters.StudentT(degrees_of_freedom=0.5),
        filters.Huber(threshold=0.1),
        filters.WoLF(0.05),
        filters.Gate(probability=0.01, per_channel=False),
        filters.GeneralVBKF(samples=2, rng=5),
        filters.ASOR(inlier_probability=0.99, shape=0.6),
        filters.MixtureUpdate(noise=models.FaultNoise(fault_mean=20, fault_probability=0.5)),
        filters.MixtureUpdate(noise=models.FaultNoise(persistence=0.9), hypotheses=1),
    ],
)
def test_updates(update):
    check_update(update, examples=2)


@each("update", [ByHand(), filters.StandardUpdate(), filters.EMORF2(), filters.MixtureUpdate()])
def test_updates_that_heed_correlations(update):
    check_update(update, examples=1, correlated=True)
