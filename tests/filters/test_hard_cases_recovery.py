"""Losing the target and finding it again, and indifference to units."""

import numpy as np
import pytest

from ssm import Filter, Gaussian, SlowErrors
from ssm.filters import EMORF, EMORF2, Gate, GeneralVBKF, MixtureUpdate, WoLF
from ssm.models import ConstantVelocity, SwitchingDynamics
from ssm.sensors import TDOA, Range
from tests.filters.catalog import (
    ANCHORS,
    BUILT_IN_INTEGRATORS,
    ROBUST,
    UPDATES,
    assert_sound,
    close,
    each,
    each_update,
    flight,
    walk,
)

each_integrator = each("integrator", BUILT_IN_INTEGRATORS)


def outage(sensor, seed):
    """5 s of all anchors, 120 s of silence, 2 s of two anchors and 2 s of all, at 10 Hz."""
    rng = np.random.default_rng(seed)
    times = np.concatenate([np.arange(50), 1250 + np.arange(40)]) / 10
    before, after = rng.uniform([1, 1], [9, 7], (2, 2))
    states = np.zeros((len(times), 4))
    states[:50, ::2], states[50:, ::2] = before, after
    readings = sensor.measure(states)
    readings += rng.multivariate_normal(0 * readings[0], sensor.covariance(), len(times))
    readings[50:70, 2 if isinstance(sensor, Range) else 1 :] = np.nan
    return Gaussian(states[0], np.ones(4)), readings, times, after


@each_update
@each_integrator
@each("sensor", [TDOA(ANCHORS, 0.01), Range(ANCHORS, 0.01)])
@pytest.mark.parametrize("recover", [False, True])
def test_the_target_is_found_after_an_outage(sensor, integrator, update, recover):
    dynamics = ConstantVelocity(2, 1.0)
    tracker = Filter(dynamics, sensor, integrator=integrator, update=update, recover=recover)
    for seed in range(3):
        prior, readings, times, place = outage(sensor, seed)
        track = tracker.run(prior, readings, times=times)
        assert_sound(track)
        assert np.linalg.norm(track.means[-1, ::2] - place) < 0.3


def jump(update, readings, **options):
    times = np.arange(1, len(readings) + 1) / 10
    return walk(1e-4, 0.01, update, **options).run(
        Gaussian(0, 0.01), readings, times=times, start=0
    )


@each_update
@each_integrator
def test_a_lock_out_is_reported_and_recovery_ends_it(integrator, update):
    readings = np.full(50, 20.0)
    assert jump(update, readings, integrator=integrator).locked_out.any()
    recovered = jump(update, readings, integrator=integrator, recover=True)
    assert recovered.locked_out.any() and not recovered.locked_out[-1]
    close(recovered.means[-1], 20, 0.3)


@each("update", ROBUST)
@pytest.mark.parametrize("recover", [False, True])
def test_a_short_burst_is_no_lock_out(update, recover):
    track = jump(update, [0] * 50 + [20] * 3 + [0] * 20, recover=recover)
    assert not track.locked_out.any()
    close(track.means, 0, 0.05)


@each_update
@each_integrator
@pytest.mark.parametrize("density", [0.01, 1.0, 100.0])
def test_a_false_cluster_after_a_gap_is_left_again(integrator, update, density):
    readings = np.random.default_rng(0).normal(0, 1, 230)
    readings[20:30] += 80
    times = np.arange(230.0) + 60 * (np.arange(230) >= 20)
    tracker = walk(density, 1.0, update, integrator=integrator, recover=True)
    close(tracker.run(Gaussian(0, 1), readings, times=times).means[-1], 0, 3)


@each("update", [update for update in UPDATES if not isinstance(update, GeneralVBKF | WoLF)])
@each_integrator
@pytest.mark.parametrize("method", ["run", "smooth"])
def test_millimetres_give_the_same_track_as_metres(integrator, update, method):
    prior, readings, times = flight(60, outliers=0.15)

    def track(unit):
        dynamics, sensor = ConstantVelocity(2, 0.1 * unit**2), TDOA(ANCHORS * unit, 0.01 * unit**2)
        tracker = Filter(dynamics, sensor, integrator=integrator, update=update, recover=True)
        scaled = Gaussian(prior.mean * unit, prior.cov * unit**2)
        return getattr(tracker, method)(scaled, readings * unit, times=times)

    metres, millimetres = track(1), track(1000)
    close(millimetres.outliers, metres.outliers, 1e-5)
    close(millimetres.means / 1000, metres.means, 1e-5)


@each("update", [Gate(), EMORF(), MixtureUpdate()])
def test_one_bad_anchor_is_no_lock_out(update):
    sensor = Range(ANCHORS, 0.01)
    readings = sensor.measure(np.tile([3.0, 0, 2, 0], (100, 1)))
    readings[10:, 1] += 5
    tracker = Filter(ConstantVelocity(2, 0.01), sensor, update=update, recover=True)
    track = tracker.run(Gaussian([3, 0, 2, 0], [0.01] * 4), readings)
    assert not track.locked_out.any()
    close(track.means[-1, ::2], [3, 2], 0.1)


@pytest.mark.parametrize("slow", [[], SlowErrors(0.05**2, 2.0)], ids=["white", "slow errors"])
@pytest.mark.parametrize("several", ["one", "modes", "components"])
@pytest.mark.parametrize("update", [EMORF2(), Gate(), MixtureUpdate()], ids=list("EGM"))
def test_the_smoother_carries_no_recovery_back(update, several, slow):
    """Up to the recovery, it is the smoother of the record that ends there."""
    sensor = Range([[0, 0], [20, 0], [20, 20], [0, 20], [10, -3]], 0.01)
    truth = np.tile([5.0, 0, 5, 0], (120, 1))
    truth[60:, 0] = 15  # A tag is carried 10 m.
    readings = sensor.measure(truth) + 0.1 * np.random.default_rng(0).normal(size=(120, 5))
    dynamics = ConstantVelocity(2, 0.01)
    if several == "modes":
        dynamics = SwitchingDynamics([dynamics, ConstantVelocity(2, 0.001)], [[0.9, 0.1]] * 2)
    how = {"recover": True, "slow_errors": slow, "components": 1 + (several == "components")}
    tracker, prior = Filter(dynamics, sensor, update=update, **how), Gaussian(truth[0], [0.1] * 4)
    whole = tracker.smooth(prior, readings, times=np.arange(120) / 10)
    early = tracker.smooth(prior, readings[:60], times=np.arange(60) / 10)
    assert whole.locked_out.any() and abs(whole.means[-1, 0] - 15) < 0.2
    np.testing.assert_allclose(whole.means[:55], early.means[:55], atol=0.03)
    np.testing.assert_allclose(whole.stds[:55], early.stds[:55], rtol=0.2)
