"""EMORF-II and EMORF against the paper's equations, and the options that go beyond them."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ssm import Filter, Gaussian
from ssm.core.native import Matrix
from ssm.filters import EMORF, EMORF2
from ssm.filters._run.engine import Engine
from ssm.models import BinaryIndicatorNoise, GammaIndicatorNoise, LinearDynamics
from ssm.sensors import LinearSensor
from tests.filters import literal
from tests.filters.compare import assert_close, assert_follows, assert_step_equals, run, scenario

SEEDS = st.integers(0, 2**32)
# Across the boundaries of the kernels' blocks of 4 and lanes of 8.
CHANNELS = st.sampled_from([1, 2, 3, 4, 5, 7, 8, 9, 13, 17])


def random_covariance(rng, size):
    """Strongly correlated, with both signs, and with unequal variances."""
    root = rng.normal(size=(size, size + 2)) + rng.normal(size=(size, 1)) * rng.normal(
        size=size + 2
    )
    root *= np.exp(rng.uniform(-1, 1, (size, 1)))
    return root @ root.T / size


def random_update(rng, size, gamma):
    """An update with random hyperparameters and a θ for each channel, and its transcription."""
    theta = rng.uniform(0.05, 0.95, size)
    if not gamma:
        epsilon = 10 ** rng.uniform(-6, -1)
        noise = BinaryIndicatorNoise(inlier_probability=theta, outlier_weight=epsilon)
        return EMORF(noise=noise), literal.Emorf(theta=theta, epsilon=epsilon)
    a, A, B = rng.uniform(0.6, 4), 1 + 10 ** rng.uniform(0, 3), 10 ** rng.uniform(-1, 2)
    b = rng.choice([None, 10 ** rng.uniform(-1, 3)])
    noise = GammaIndicatorNoise(
        inlier_probability=theta, shape=a, prior_shape=A, prior_rate=B, initial_rate=b
    )
    return EMORF2(noise=noise), literal.Emorf2(theta=theta, a=a, A=A, B=B, first_rate=b)


def sweep_of(update, R):
    """The update's `_sweep`, and a `Weighing` that has R and all its channels."""
    size = len(R)
    sensor, still = LinearSensor(np.eye(size), R), LinearDynamics(np.eye(size), np.eye(size))
    iteration = Engine(Filter(still, sensor, update=update), sensor).pipeline.correct.settings
    iteration.weighing.observation.noise.fill(R)
    iteration.weighing.observation.channels.fill(np.arange(size))
    return iteration.reweigh, iteration.weighing


@settings(max_examples=200)
@given(SEEDS, CHANNELS, st.booleans(), st.integers(1, 18))
def test_sweep_equals_the_papers_h_and_g(seed, size, gamma, rank):
    rng = np.random.default_rng(seed)
    R, (update, rule) = random_covariance(rng, size), random_update(rng, size, gamma)
    sweep, weighing = sweep_of(update, R)
    decisions, scatter = weighing.decisions, weighing.scatter
    rule.start(np.zeros(size), 0 * R, R, np.ones(size, bool))
    rule.decide(np.where(rng.random(size) < rng.random(), rng.uniform(0.01, 2, size), 1.0))
    decisions.outliers.fill(rule.outliers)
    decisions.weights.fill(rule.weights)
    decisions.learned.fill([rule.rate, 0.5])
    # Later sweeps start from the inverse that the earlier ones left.
    for decisions.iterations in (1, 2, 3):
        factor = np.linalg.cholesky(R) @ rng.normal(size=(size, rank))
        factor[:, 0] += (rng.random(size) < 0.4) * rng.normal(0, 10, size) * np.diagonal(R) ** 0.5
        shares = rng.dirichlet(np.ones(rank))
        W = factor * shares @ factor.T
        scatter.factor, scatter.weights = Matrix.of(factor), Matrix.of(shares)
        scatter.ratios.fill(np.diagonal(W) / np.diagonal(R))
        sweep.run(weighing)
        rule.reweigh(W, None)
        np.testing.assert_array_equal(decisions.outliers.vector, rule.outliers)
        np.testing.assert_allclose(decisions.weights.vector, rule.weights, rtol=1e-12)
        np.testing.assert_allclose(decisions.learned.vector[0], rule.rate, rtol=1e-12)


@settings(max_examples=100)
@given(SEEDS, CHANNELS, st.booleans(), st.sampled_from([0.0, 0.3]), st.sampled_from([None, 0.95]))
def test_step_equals_the_papers_algorithm(seed, size, gamma, missing, gate):
    rng = np.random.default_rng(seed)
    R, P, H = random_covariance(rng, size), random_covariance(rng, 3), rng.normal(size=(size, 3))
    update, rule = random_update(rng, size, gamma)
    rule.gate = stats.norm.ppf(0.975) if gate else np.inf
    m = rng.normal(size=3)
    y = rng.multivariate_normal(H @ m, H @ P @ H.T + R)
    y += (rng.random(size) < 0.3) * rng.normal(0, 30, size)
    y[rng.random(size) < missing] = np.nan
    still = LinearDynamics(np.eye(3), np.eye(3))
    tracker = Filter(still, LinearSensor(H, R), update=attrs.evolve(update, gate=gate))
    assert_step_equals(tracker.run(Gaussian(m, P), [y])[0], literal.update(rule, m, P, y, H.dot, R))


@pytest.mark.parametrize("gamma", [True, False])
def test_each_channel_keeps_its_own_theta_as_others_go_missing(gamma):
    data = scenario(sensors=10, missing=0.3, steps=30)
    update, rule = random_update(np.random.default_rng(0), 9, gamma)
    assert_follows(run(update, *data), rule, *data)


def test_an_outlier_of_weight_one_still_loses_its_correlations():
    # With P = 0 the ratios are exactly 9 and 1/4, so that (a − ½) / (b + 9/2) = 1.
    R, y = np.array([[1.0, 0.9], [0.9, 1.0]]), np.array([3.0, -0.5])
    noise = GammaIndicatorNoise(inlier_probability=[0.5, 1.0], shape=6.0, initial_rate=1.0)
    update = EMORF2(noise=noise, max_iterations=2)
    tracker = Filter(LinearDynamics([[1.0]], [[1.0]]), LinearSensor([[1], [1]], R), update=update)
    step = tracker.run(Gaussian([0.0], [[0.0]]), [y])[0]
    assert (step.outliers.tolist(), step.weights.tolist()) == ([1, 0], [1, 1])
    assert_close(step.nis, y @ y)


@pytest.mark.parametrize(
    ("options", "stop"),
    [
        ({"tolerance": 1e-6}, literal.sigma_stop(1e-6)),
        ({"tolerance": 0.5}, literal.sigma_stop(0.5)),
        ({"stop": "relative"}, literal.relative_stop(1e-4)),
        ({"stop": "relative", "tolerance": 1e-7}, literal.relative_stop(1e-7)),
    ],
)
def test_stop_rules(options, stop):
    data = scenario(contamination=0.3, steps=30)
    track = run(EMORF2(**options), *data)
    assert_follows(track, literal.Emorf2(), *data, stop=stop)
    assert track.converged.all()
    assert track.iterations.min() >= 2


@pytest.mark.parametrize("cap", [1, 2, 3])
def test_a_step_that_reaches_the_cap_says_so(cap):
    data = scenario(contamination=0.2, steps=30)
    track = run(EMORF2(max_iterations=cap), *data)
    assert_follows(track, literal.Emorf2(), *data, cap=cap)
    assert set(track.iterations[~track.converged]) == {cap}
    assert "not converged" in repr(track)


def level(update, errors, origin=0.0):
    """Track a level that does not move, seen by all channels with unit noise."""
    sensor = LinearSensor(np.ones((errors.shape[1], 1)), np.ones(errors.shape[1]))
    tracker = Filter(LinearDynamics([[1.0]], [[0.01]]), sensor, update=update)
    return tracker.run(Gaussian([origin], [[1.0]]), origin + errors)


def contaminated(rate, share, steps, seed=0):
    """Errors drawn from EMORF-II's own model, with a = 1."""
    rng, shape = np.random.default_rng(seed), (steps, 8)
    weights = np.where(rng.random(shape) < share, rng.gamma(1.0, 1 / rate, shape), 1.0)
    return rng.normal(size=shape) / np.sqrt(weights)


def test_only_the_relative_stop_depends_on_the_origin():
    errors = contaminated(300.0, 0.3, 100)
    near, far = (level(EMORF2(), errors, origin) for origin in (0.0, 5e6))
    np.testing.assert_array_equal(far.iterations, near.iterations)
    assert_close(far.means - 5e6, near.means)
    assert near.iterations.max() > 3
    assert set(level(EMORF2(stop="relative"), errors, 5e6).iterations) == {2}


def test_the_gate_saves_iterations_and_one_that_nothing_fails_changes_nothing():
    dirty, clean = scenario(contamination=0.2, steps=100), scenario(contamination=0.0)
    gated, plain = run(EMORF2(gate=0.9973), *dirty), run(EMORF2(), *dirty)
    assert gated.iterations.sum() < plain.iterations.sum()
    assert run(EMORF2(gate=1 - 1e-12), *clean) == run(EMORF2(), *clean)


@pytest.mark.parametrize(("rate", "share"), [(3e3, 0.1), (3e3, 0.3), (1e6, 0.2)])
def test_forgetting_learns_the_true_rate_and_share(rate, share):
    errors = contaminated(rate, share, 3000)
    learned = level(EMORF2(forgetting=0.99, gate=0.9973), errors).learned
    # Outliers small enough to pass for inliers bias both upwards.
    assert np.median(learned["rate"][1000:]) == pytest.approx(rate, rel=0.3)
    assert learned["inlier_probability"][1000:].mean() == pytest.approx(1 - share, abs=0.025)
    assert level(EMORF2(), errors).learned["rate"].max() < 10.1


def test_forgetting_follows_a_change():
    errors = np.vstack([contaminated(1e6, 0.3, 2000), contaminated(3e3, 0.1, 2000, seed=1)])
    learned = level(EMORF2(forgetting=0.99), errors).learned
    for rows, rate, theta in ((slice(1000, 2000), 1e6, 0.7), (slice(3000, None), 3e3, 0.9)):
        assert np.median(learned["rate"][rows]) == pytest.approx(rate, rel=0.3)
        assert learned["inlier_probability"][rows].mean() == pytest.approx(theta, abs=0.025)


def test_carried_theta_is_the_discounted_share_of_inliers_among_present_channels():
    errors = contaminated(1e3, 0.3, 60)
    errors[::3, :5] = np.nan
    track = level(EMORF2(forgetting=0.9), errors)
    inliers, seen = 5.0, 10.0
    for step in track:
        assert_close(step.learned["inlier_probability"], inliers / seen)
        present = np.isfinite(step.innovation).sum()
        inliers, seen = 0.9 * inliers + present - step.outliers.sum(), 0.9 * seen + present


def test_the_carried_values_are_the_ones_that_decide():
    prior, readings = scenario(contamination=0.3, steps=30)
    track = run(EMORF2(forgetting=0.95), prior, readings)
    for t in range(1, len(track)):
        theta, rate = (track.learned[name][t] for name in ("inlier_probability", "rate"))
        # So sharp a prior holds b where it starts.
        noise = GammaIndicatorNoise(
            inlier_probability=theta, prior_shape=1e15 * rate, prior_rate=1e15
        )
        afresh = run(EMORF2(noise=noise), track[t - 1].state, readings[t : t + 1])
        assert_close(afresh.weights[0], track.weights[t])


def test_after_a_long_clean_stretch_an_outlier_is_still_caught():
    errors = contaminated(1.0, 0.0, 3000)
    errors[-1, 0] = 20.0
    track = level(EMORF2(forgetting=0.99), errors)
    assert track.outliers[-1].tolist() == [1] + 7 * [0]
    assert track.outliers.mean() < 0.01
