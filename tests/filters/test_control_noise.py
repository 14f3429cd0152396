"""A control's noise, against the textbook filter and against closed forms."""

import pickle

import numpy as np
import pytest

from ssm import DynamicsModel, Filter, Gaussian, Measurement, ModelError, SlowErrors, compiled
from ssm.filters import GaussHermite, MixtureUpdate, StandardUpdate
from ssm.models import DelayNoise, LinearDynamics, RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor
from ssm.study import Scenario, nees, simulate
from tests.filters.catalog import close, each_integrator, same_states, textbook

F, Q = np.array([[1, 0.5], [0, 0.9]]), np.diag([0.0, 0.01])
B, M = np.array([[1.0, 0.2, 0], [0, 1, -1]]), np.array([[0.5, 0.1, 0], [0.1, 0.2, 0], [0, 0, 0]])
SENSOR, PRIOR = LinearSensor([[1, 0], [1, 1]], [0.3, 0.5]), Gaussian([1, -1], [2, 1])
RNG = np.random.default_rng(1)
READINGS, CONTROLS = RNG.normal(size=(7, 2)), RNG.normal(size=(7, 3))
GIVEN = {"controls": CONTROLS, "start": 0.0}


class Pushed(LinearDynamics):
    def control_noise(self, dt):
        return M


PUSHED, FOLDED = Pushed(F, Q, control=B), LinearDynamics(F, Q + B @ M @ B.T, control=B)


@each_integrator
def test_a_linear_model_gains_b_m_bt(integrator):
    steps = [
        (F, FOLDED.noise, B @ u, SENSOR.matrix, SENSOR.noise, y)
        for u, y in zip(CONTROLS, READINGS, strict=True)
    ]
    tracker = Filter(PUSHED, SENSOR, integrator=integrator, update=StandardUpdate())
    for process, states in zip((tracker.run, tracker.smooth), textbook(PRIOR, steps), strict=False):
        track = process(PRIOR, READINGS, **GIVEN)
        close(track.means, [mean for mean, _ in states], 1e-8)
        close(track.covs, [cov for _, cov in states], 1e-8)
    plain = Filter(LinearDynamics(F, Q), SENSOR, update=StandardUpdate())
    same_states(tracker.smooth(PRIOR, READINGS), plain.smooth(PRIOR, READINGS), 1e-7)


def test_with_slow_errors_a_gaussian_sum_and_a_late_reading():
    options = {"update": MixtureUpdate(noise=DelayNoise()), "slow_errors": SlowErrors(0.1, 3.0)}
    noisy, folded = (Filter(dynamics, SENSOR, **options) for dynamics in (PUSHED, FOLDED))
    same_states(*(each.smooth(PRIOR, READINGS, **GIVEN) for each in (noisy, folded)), 1e-7)
    track = folded.run(PRIOR, READINGS, **GIVEN)
    same_states(noisy.run_many(PRIOR, [READINGS], controls=[CONTROLS], start=0.0)[0], track)
    live = noisy.stream(PRIOR, start=0.0, window=9.0)
    for i in (0, 2, 1, 3, 6, 4, 5):
        last = live.step(Measurement(i + 1, READINGS[i], control=CONTROLS[i]))
        live = pickle.loads(pickle.dumps(live)) if i == 6 else live
    same_states([last], track[-1:])


@compiled
class Growth(DynamicsModel):
    """x′ = x u."""

    share = 0.1

    def propagate(self, states, dt, control):
        return states * control[0]

    def process_noise(self, dt):
        return 0.0

    def control_noise(self, dt, control, state, time):
        return (self.share * control[0]) ** 2 * (state[0] + time)


def test_the_state_and_the_control_are_integrated_together():
    """Var x u = P u² + m² M + P M, whose last term no separate integral has."""
    growth = Growth()
    tracker = Filter(growth, LinearSensor(1, 1), integrator=GaussHermite(), update=StandardUpdate())
    live = tracker.stream(Gaussian(3.0, 0.5), start=1.0)
    for growth.share in (0.1, 0.2):
        noise = (2 * growth.share) ** 2 * 4
        close(live.forecast(2.0, control=2.0).cov, [[0.5 * 4 + 9 * noise + 0.5 * noise]])


class Proportional(DynamicsModel):
    def propagate(self, states, dt, control=None):
        return states + dt * control[:1] ** 2

    def process_noise(self, dt):
        return 0.0

    def control_noise(self, dt, state):
        return np.diag([state[0], 0, 0])


def test_in_a_stack_it_reaches_every_part_and_moves_the_mean():
    stack = StackedDynamics([RandomWalk(1, 0), LinearDynamics(1, 0, control=[[2, 0, 0]])])
    stack = StackedDynamics([stack, StackedDynamics([Proportional()])])
    tracker = Filter(stack, LinearSensor([[1, 0, 0]], 1), update=StandardUpdate())
    step = tracker.run(Gaussian([9, 0, 0.25], [0] * 3), [np.nan], controls=[[3, 0, 0]], start=0)[0]
    close(step.mean, [9, 6, 0.25 + 3**2 + 0.25])
    close(step.cov[1], [0, 4 * 0.25, 2 * 2 * 3 * 0.25])


def test_a_simulation_draws_it():
    scenario = Scenario(PUSHED, SENSOR, PRIOR, times=np.arange(1, 8), **GIVEN)
    runs, folded = (
        simulate(scenario, run=range(80)),
        Filter(FOLDED, SENSOR, update=StandardUpdate()),
    )
    assert 0.85 < np.mean([nees(run.track(folded), run.states).mean for run in runs]) < 1.15


def test_what_cannot_work_is_refused():
    with pytest.warns(RuntimeWarning, match="propagate takes no control"):
        Filter(Pushed(F, Q), SENSOR, update=StandardUpdate())
    with pytest.raises(ValueError, match="keep it on one of them"):
        Filter(StackedDynamics([Proportional()] * 2), SENSOR, update=StandardUpdate())
    tracker = Filter(Pushed(F, Q, control=B[:, :2]), SENSOR, update=StandardUpdate())
    with pytest.raises(ModelError, match=r"control_noise returned shape \(3, 3\), but must"):
        tracker.run(PRIOR, READINGS, controls=CONTROLS[:, :2])


def test_an_attribute_of_that_name_is_the_models_own_business():
    own = type("Own", (LinearDynamics,), {"control_noise": M})(F, Q, control=B)
    plain = LinearDynamics(F, Q, control=B)
    trackers = (Filter(each, SENSOR, update=StandardUpdate()) for each in (own, plain))
    same_states(*(tracker.run(PRIOR, READINGS, **GIVEN) for tracker in trackers), 0)
