"""The step that is linear in the channels, against whole matrices and the literal equations."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from ssm import Filter, Gaussian, Measurement
from ssm.filters import (
    ASOR,
    EMORF2,
    Cubature,
    IndependentVBKF,
    Linearized,
    MixtureUpdate,
    StandardUpdate,
    Unscented,
)
from ssm.filters._low_rank.ranks import find_loadings
from ssm.filters._run.engine import Engine
from ssm.models import ConstantVelocity, FaultNoise, LinearDynamics
from ssm.sensors import TDOA, TOA, Bearing, LinearSensor, Range, StackedSensor
from tests.filters import literal
from tests.filters.compare import assert_close, assert_follows, assert_step_equals, run, scenario
from tests.filters.test_em import random_covariance, random_update

SEEDS = st.integers(0, 2**32)
ANCHORS = np.random.default_rng(0).uniform(-20, 20, (44, 2))
SPREAD = np.linspace(0.005, 0.02, 44)
SENSORS = {
    "TDOA": TDOA(ANCHORS, SPREAD),
    "TOA": TOA(ANCHORS, SPREAD),
    "all pairs": TDOA(
        ANCHORS[:12], 0.01, itertools.combinations(range(12), 2), channel_variance=0.01
    ),
    "stack": StackedSensor(
        [TDOA(ANCHORS[:15], 0.01), Bearing(ANCHORS[15:30], 1e-4), TDOA(ANCHORS[30:], 0.02)]
    ),
}
UPDATES = [EMORF2(), EMORF2(gate=0.99, forgetting=0.9), MixtureUpdate()]
PRIOR = Gaussian([3, 0.3, 2, 0], [1, 0.1, 1, 0.1])
FIELDS = ("means", "covs", "outliers", "weights", "faults", "nis", "log_likelihoods", "iterations")


def low_rank(rng, size, rank, least=0.1):
    shared = rng.normal(size=(size, rank))
    units = np.exp(rng.uniform(-1, 1, size))
    return (np.diag(rng.uniform(least, 10 * least, size)) + shared @ shared.T) * np.outer(
        units, units
    )


def readings_of(sensor, steps=10, missing=0.1):
    rng = np.random.default_rng(1)
    values = sensor.measure(PRIOR.mean + np.outer(np.arange(steps), [0.3, 0, 0, 0]))
    deviations = np.sqrt(np.diagonal(sensor.covariance()))
    values += rng.multivariate_normal(0 * deviations, sensor.covariance(), steps)
    values += (rng.random(values.shape) < 0.2) * rng.normal(0, 30, values.shape) * deviations
    values[rng.random(values.shape) < missing] = np.nan
    values[3, 5:], values[5] = np.nan, np.nan  # Too few for the latents, and none.
    return values


def assert_both_agree(call, sensor, update, tolerance=1e-7, **options):
    """A filter that records details keeps whole matrices."""
    dynamics = options.pop("dynamics", ConstantVelocity(2, 0.1))
    quick, whole = (
        call(Filter(dynamics, sensor, update=update, details=details, **options))
        for details in (False, True)
    )
    for name in FIELDS:
        assert_close(getattr(quick, name), getattr(whole, name), name, tolerance)


def stays_factored(tracker, prior, reading):
    engine = Engine(tracker, tracker.sensor)
    engine.memory, engine.belief = engine.fresh, (0.0, prior.mean, prior.cov)
    engine.advance(0.0, reading, 0)
    return bool(engine.pipeline.step.observation.joint.is_factored)


@settings(max_examples=30)
@given(SEEDS, st.integers(0, 8))
def test_the_rank_is_found_from_r(seed, rank):
    rng = np.random.default_rng(seed)
    R = block_diag(low_rank(rng, 30, rank // 2), low_rank(rng, 20, rank - rank // 2))
    shared = find_loadings(R, None) * np.sqrt(np.diagonal(R))
    assert len(shared) == rank
    assert_close(np.triu(shared.T @ shared, 1), np.triu(R, 1), tolerance=1e-11)
    assert find_loadings(random_covariance(rng, 30), None) is None


@settings(max_examples=20)
@given(SEEDS, st.integers(0, 3), st.booleans(), st.sampled_from([0.1, 0.003]))
def test_a_step_equals_the_papers_algorithm(seed, rank, gamma, least):
    rng, size = np.random.default_rng(seed), 17
    R, P, H = (
        low_rank(rng, size, rank, least),
        random_covariance(rng, 3),
        rng.normal(size=(size, 3)),
    )
    update, rule = random_update(rng, size, gamma)
    y = rng.multivariate_normal(np.zeros(size), H @ P @ H.T + R)
    y += (rng.random(size) < 0.3) * rng.normal(0, 30, size)
    y[rng.choice(size, 2)] = np.nan
    tracker = Filter(LinearDynamics(np.eye(3), np.eye(3)), LinearSensor(H, R), update=update)
    prior = Gaussian(np.zeros(3), P)
    assert stays_factored(tracker, prior, y)
    assert_step_equals(tracker.run(prior, [y])[0], literal.update(rule, prior.mean, P, y, H.dot, R))


def test_a_run_equals_the_papers_algorithm():
    data = scenario(sensors=24, missing=0.15, steps=7)
    assert_follows(run(EMORF2(), *data), literal.Emorf2(), *data)


@pytest.mark.parametrize("update", UPDATES, ids=repr)
@pytest.mark.parametrize("name", SENSORS)
def test_filter_and_smoother_equal_those_on_whole_matrices(name, update):
    sensor = SENSORS[name]
    readings, tracker = readings_of(sensor), Filter(ConstantVelocity(2, 0.1), sensor, update=update)
    assert stays_factored(tracker, PRIOR, readings_of(sensor, missing=0)[0])
    assert_both_agree(lambda each: each.run(PRIOR, readings), sensor, update)
    assert_both_agree(lambda each: each.smooth(PRIOR, readings), sensor, update)


@pytest.mark.parametrize(
    ("update", "options"),
    [
        (StandardUpdate(), {"relinearize": 3}),
        (ASOR(), {"integrator": Cubature()}),
        (IndependentVBKF(), {"integrator": Linearized()}),
        (EMORF2(), {"integrator": Unscented(alpha=0.1)}),
        (EMORF2(), {"integrator": Unscented(beta=0, kappa=-1)}),
        (MixtureUpdate(noise=FaultNoise(fault_mean=3, negative_weight=0.1)), {"relinearize": 2}),
    ],
    ids=repr,
)
def test_other_updates_and_integrators(update, options):
    readings = readings_of(sensor := SENSORS["TDOA"])
    assert_both_agree(lambda each: each.run(PRIOR, readings), sensor, update, **options)


@pytest.mark.parametrize("update", UPDATES[::2], ids=repr)
def test_noise_that_comes_with_the_readings(update):
    """Some have the sensor's correlations, and some do not."""
    rng, readings = np.random.default_rng(2), readings_of(sensor := SENSORS["TDOA"])
    variances = rng.uniform(0.01, 0.1, readings.shape)
    assert_both_agree(lambda each: each.run(PRIOR, readings, noises=variances), sensor, update)
    noises = [3 * sensor.covariance(), None, 0.01 * random_covariance(rng, 43), variances[0], None]
    items = [Measurement(t, readings[t], noise=noises[t % 5]) for t in range(len(readings))]
    assert_both_agree(lambda each: each.run(PRIOR, items), sensor, update)


@pytest.mark.parametrize("update", UPDATES[::2], ids=repr)
def test_huge_outliers_tiny_variances_and_wide_or_singular_priors(update):
    sensor = Range(ANCHORS, np.r_[1e-12, SPREAD[1:]])
    readings = readings_of(sensor)
    readings[1, 2], readings[2, 7], readings[6, 9] = 3e4, 1e200, np.inf
    for variances in ([1, 0, 1, 0], [1e8, 1, 1e8, 1], [0] * 4):
        prior = Gaussian(PRIOR.mean, variances)
        assert_both_agree(lambda each, p=prior: each.smooth(p, readings), sensor, update, 1e-5)


def test_what_the_latents_would_round_is_left_to_whole_matrices():
    """The readings fix only a sum, so sharply that the prior of the difference would be lost."""
    sensor = LinearSensor(np.ones((16, 2)), np.full(16, 1e-10))
    tracker = Filter(LinearDynamics(np.eye(2), np.eye(2)), sensor, update=StandardUpdate())
    prior = Gaussian([0, 0], [1, 1])
    assert not stays_factored(tracker, prior, np.ones(16))
    assert_close(
        tracker.run(prior, np.ones((1, 16))).covs[0], [[0.5, -0.5], [-0.5, 0.5]], "", 1e-10
    )


def test_a_singular_ring_keeps_whole_matrices():
    ring = TDOA(ANCHORS[:6], 0.01, itertools.combinations(range(6), 2))
    tracker = Filter(
        ConstantVelocity(2, 0.1), ring, integrator=Linearized(), update=StandardUpdate()
    )
    assert not stays_factored(tracker, PRIOR, ring.measure(PRIOR.mean[None])[0])
