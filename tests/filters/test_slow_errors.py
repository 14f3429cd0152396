"""A linear filter's means are G y + c, so errors of covariance Σ in y add G Σ Gᵀ."""

import pickle

import attrs
import numpy as np
import pytest

from ssm import Filter, Gaussian, SlowErrors
from ssm.filters import Gate, StandardUpdate
from ssm.models import ConstantVelocity, RandomWalk
from ssm.sensors import LinearSensor
from tests.filters.catalog import close, each_integrator, each_update, flight, room, same_states

PRIOR, TIMES = Gaussian([0, 1], [2, 1]), np.array([0, 0.4, 0.5, 0.5, 2, 2.1, 5])
SENSOR = LinearSensor([[1, 0], [1, 0.5]], [[1, 0.3], [0.3, 2]])
ERRORS = [SlowErrors([[0.5, 0.2], [0.2, 0.3]], 1.5), SlowErrors(0.1)]
READINGS = np.random.default_rng(0).normal(TIMES[:, None], 0.5, (len(TIMES), 2))
READINGS[1, 0] = READINGS[4] = np.nan


def added(method, readings):
    base = method(PRIOR, readings, times=TIMES).means
    nudges = 1e-3 * np.eye(readings.size).reshape(-1, *readings.shape)
    G = np.stack([method(PRIOR, readings + y, times=TIMES).means - base for y in nudges], -1) / 1e-3
    lags = np.abs(TIMES[:, None] - TIMES)
    cov = np.kron(np.exp(-lags / 1.5), ERRORS[0].cov) + np.kron(1 + 0 * lags, 0.1 * np.eye(2))
    return G @ cov @ G.transpose(0, 2, 1)


@each_integrator
@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize("update", [StandardUpdate(), Gate()], ids=["standard", "gate"])
def test_the_covariance_gains_what_the_errors_do_to_the_means(integrator, method, update):
    plain = Filter(ConstantVelocity(1, 0.3), SENSOR, integrator=integrator, update=update)
    readings = READINGS + 80.0 * (TIMES == 2.1)[:, None]
    own = getattr(plain, method)(PRIOR, readings, times=TIMES)
    slow = getattr(attrs.evolve(plain, slow_errors=ERRORS), method)(PRIOR, readings, times=TIMES)
    close(slow.means, own.means)
    close(slow.covs - own.covs, added(getattr(plain, method), readings), 1e-6)


@each_update
def test_every_update_keeps_its_means_and_widens(update):
    prior, readings, times = flight()
    plain = room(update).run(prior, readings, times=times)
    slow = room(update, slow_errors=SlowErrors(0.01, 5)).run(prior, readings, times=times)
    close(slow.means, plain.means)
    assert (np.linalg.eigvalsh(slow.covs - plain.covs) > -1e-12).all()
    assert slow.stds[-1, 0] > 1.1 * plain.stds[-1, 0]


def test_a_stream_carries_them_through_pickles_and_late_readings():
    tracker = Filter(ConstantVelocity(1, 0.3), SENSOR, update=Gate(), slow_errors=ERRORS)
    live = tracker.stream(PRIOR, window=10)
    for row in (0, 1, 2, 3, 5, 4, 6):
        live = pickle.loads(pickle.dumps(live))
        step = live.step(TIMES[row], READINGS[row])
    same_states([step, live.state], [tracker.run(PRIOR, READINGS, times=TIMES)[-1]] * 2)


@pytest.mark.parametrize(
    ("errors", "message"), [(0.1, "must be a SlowErrors"), (SlowErrors([1] * 4), "2 fault sources")]
)
def test_bad_errors_are_named(errors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Filter(ConstantVelocity(1, 0.3), SENSOR, update=Gate(), slow_errors=errors)


def test_proportional_errors_grow_with_a_readings_own_deviation():
    """Readings that are all three times as noisy are those of a sensor that is."""
    readings, prior = np.random.default_rng(0).normal(size=(20, 1)), Gaussian(0, 1)

    def covs(variance, errors, **noises):
        sensor = LinearSensor([[1]], variance)
        tracker = Filter(RandomWalk(1, 0.1), sensor, update=StandardUpdate(), slow_errors=errors)
        return [go(prior, readings, **noises).covs for go in (tracker.run, tracker.smooth)]

    own = covs(1, SlowErrors(0.5, 4, proportional=True), noises=np.full((20, 1), 9.0))
    np.testing.assert_allclose(own, covs(9, SlowErrors(4.5, 4)))
