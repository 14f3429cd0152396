"""Forcings, densities that vary, the solver's settings, and simulated paths."""

import numpy as np
import pytest

from ssm import ContinuousDynamics, Filter, Gaussian, ModelError, compiled
from ssm.filters import StandardUpdate
from ssm.models import RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor
from ssm.study import Scenario, simulate
from ssm.testing import check_dynamics
from tests.filters.catalog import close, each_integrator


def equation(derivative, density=lambda self: 1e-6, **keywords):
    members = {"derivative": derivative, "noise_density": density}
    return type("Own", (ContinuousDynamics,), members, **keywords)()


def sunshine(self, states, time):
    return 0 * states + max(0.0, -np.cos(2 * np.pi * time / 24))


def gathered(model, dt, time=0.0):
    return model.propagate(np.zeros((1, 1)), dt=dt, time=time).item()


@pytest.mark.parametrize(("days", "start"), [(1, 0.0), (5, 0.0), (5, 12.0), (7, 5.0), (12, 20.0)])
def test_no_day_is_passed_over(days, start):
    close(gathered(equation(sunshine), 24.0 * days, start), 24 * days / np.pi, 1e-3)


def test_a_short_pulse_is_found_and_a_largest_substep_finds_any():
    def pulse(width):
        return lambda self, x, time: 0 * x + (13.0 < time % 24 < 13.0 + width)

    close(gathered(equation(pulse(1.0)), 72.0), 3, 1e-5)
    close(gathered(equation(pulse(0.02), max_step=0.02), 14.0), 0.02, 1e-6)
    with pytest.raises(ModelError, match="max_step of Own"):
        gathered(equation(sunshine, max_step=1e-6), 10.0)


def test_the_tolerance_trades_calls_for_accuracy():
    def error_and_calls(tolerance):
        calls = []
        model = equation(lambda self, x: calls.append(1) or -(x**2), tolerance=tolerance)
        return abs(model.propagate([[1.0]], 9.0).item() - 0.1), len(calls)

    loose, usual, tight = map(error_and_calls, (1e-3, None, 1e-12))
    assert loose[1] < usual[1] < tight[1] and tight[0] < 1e-12 < usual[0] < loose[0] < 1e-3
    for wrong in ({"tolerance": 0.5}, {"max_step": 0}):
        with pytest.raises(ValueError, match=f"{next(iter(wrong))} must"):
            equation(sunshine, **wrong)


@each_integrator
def test_a_density_may_follow_the_time_and_the_state(integrator):
    def variance(model):
        tracker = Filter(model, LinearSensor(1, 1), update=StandardUpdate(), integrator=integrator)
        return tracker.run(Gaussian(2, 0), [np.nan], times=[4.0], start=1.0).covs.item()

    close(variance(equation(lambda self, x: 0 * x, lambda self, time: time**2)), 21, 1e-5)
    # Along x = 2 exp(−t), a density of x gathers to 2 (exp(−t) − exp(−2t)).
    decaying = equation(lambda self, x: -x, lambda self, state: state)
    close(variance(decaying), 2 * (np.exp(-3) - np.exp(-6)), 1e-6)


def test_a_density_that_varies_compiles_and_passes_the_check():
    @compiled
    class Growing(ContinuousDynamics):
        def derivative(self, states):
            return -states

        def noise_density(self, state, time):
            return np.diag(time * (1 + state**2))

    check_dynamics(Growing(), Gaussian(1, 1), time=1.0, examples=3)
    tracker = Filter(Growing(), LinearSensor(1, 1), update=StandardUpdate())
    track = tracker.run(Gaussian(2, 0), [np.nan], times=[2.0], start=1.0)
    close(track.covs[0], Growing().process_noise(1.0, state=[2.0], time=1.0))


def ends(model, start, dt, runs):
    size = len(start)
    initial, sensor = Gaussian(start, np.zeros(size)), LinearSensor(np.eye(size)[:1], 1)
    scenario = Scenario(model, sensor, initial, times=[dt], start=0.0)
    return np.array([each.states[0] for each in simulate(scenario, run=runs)])


WELL = equation(lambda self, x: -(x**3), lambda self: 1.0)


def test_a_nonlinear_drift_is_simulated_truly():
    """dx = −x³ dt + dW settles to exp(−x⁴/2). A Gaussian step would have variance 2.5."""
    grid = np.linspace(-5, 5, 1001)
    expected = np.average(grid**2, weights=np.exp(-(grid**4) / 2))
    drawn = ends(StackedDynamics([RandomWalk(1, 1.0), WELL]), [0.0, 0.0], 2.5, range(120))
    close(drawn.var(axis=0) / [2.5, expected], 1, 0.3)
    close(ends(WELL, [0.0], 1.0, [3]), ends(WELL, [0.0], 1.0, range(4))[3:], 0)


def test_noise_that_grows_with_the_state_is_simulated_truly():
    """Under dx = x dW, ln x is N(−t/2, t). A Gaussian step would often be negative."""
    drawn = ends(
        equation(lambda self, x: 0 * x, lambda self, state: state**2), [1.0], 0.5, range(40)
    )
    close([np.log(drawn).mean(), np.log(drawn).var()], [-0.25, 0.5], 0.25)
