"""The checks, on models that declare inputs, a control's noise, or rotations."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.spatial.transform import Rotation

from ssm import Filter, Gaussian
from ssm.filters import StandardUpdate
from ssm.models import LinearDynamics, RandomWalk, StackedDynamics
from ssm.sensors import LinearSensor, StackedSensor
from ssm.testing import check_dynamics, check_sensor, rotations
from tests.filters.catalog import close
from tests.filters.test_declared import (
    PRIOR,
    FastRegressor,
    FastSwaying,
    NamedSwaying,
    Regressor,
    Swaying,
    model,
)
from tests.filters.test_rotations import CAMERA, DOWN_AND_NORTH, Gyro, NoisyGyro, Vectors, turn

SEEN = {"time": 2.0, "control": [0.5], "context": [1, 2, 3], "examples": 3}
TURNED = {"control": [0.3, -1, 2], "dt": 0.1, "examples": 3}
ANYWHERE = Gaussian(np.zeros(6), [0.01] * 3 + [4] * 3)


def crossed(self, state):
    """The slope of Rᵀ v along a small rotation on the right."""
    blocks = [np.cross(np.eye(3), v) for v in DOWN_AND_NORTH @ turn(state[3:]).as_matrix()]
    return np.pad(np.vstack(blocks), [(0, 0), (3, 0)])


def test_sound_models_pass():
    for dynamics in (Swaying(), FastSwaying()):
        check_dynamics(dynamics, PRIOR, control=[0.5], time=2.0, examples=3)
    for sensor in (Regressor(), FastRegressor(), StackedSensor([Regressor()] * 2)):
        check_sensor(sensor, PRIOR, **SEEN)
    check_dynamics(StackedDynamics([RandomWalk(1, 1), NamedSwaying()]), examples=3)
    check_dynamics(StackedDynamics([RandomWalk(1, 1), NoisyGyro()]), **TURNED)
    check_dynamics(NoisyGyro(), ANYWHERE, uneven=True, **TURNED)
    for sensor in (CAMERA, model(Vectors, jacobian=crossed)):
        check_sensor(sensor, ANYWHERE, rotations=[3], examples=3)


def added(self, states, dt, control):
    return states + dt * np.r_[0, 0, 0, control]


def editing(self, dt, state):
    state[0] = 0
    return np.eye(6)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"rotations": ()}, r"as a rotation vector does; list 3 in Own.rotations"),
        ({"propagate": added}, "Compose rotations, never add"),
        ({"process_noise": editing}, "process_noise changes its arguments"),
        ({"process_noise": lambda self, dt, context: 1}, "declares context, which it is never"),
        ({"control_noise": lambda self, dt: np.eye(2)}, r"control_noise returned shape \(2, 2\)"),
        ({"control_noise": lambda self, dt, control: control}, "has a negative variance"),
        ({"control_noise": lambda self, dt: 100 * np.eye(3)}, "control_noise falls as 1 / dt"),
    ],
)
def test_slips_in_dynamics_are_found(slip, message):
    with pytest.raises(AssertionError, match=message):
        check_dynamics(model(Gyro, **slip), ANYWHERE, uneven=True, **TURNED)


def test_slips_in_sensors_are_found():
    def on_the_left(self, state):
        return crossed(self, state) @ np.kron(np.eye(2), turn(state[3:]).as_matrix().T)

    copying = model(Vectors, measure=lambda self, states: states.copy())
    for sensor, message in [
        (model(Vectors, jacobian=on_the_left), "jacobian is not the derivative"),
        (copying, r"in columns \[3, 4, 5\], for the other vector of the same rotation"),
    ]:
        with pytest.raises(AssertionError, match=message):
            check_sensor(sensor, Gaussian(np.zeros(6), [0.01] * 6), rotations=[3], examples=3)
    with pytest.raises(AssertionError, match="has a negative variance"):
        check_sensor(Regressor(), PRIOR, **SEEN | {"time": -1.0})


def test_what_a_check_needs_is_asked_for():
    with pytest.raises(ValueError, match="declares a context, so give context="):
        check_sensor(Regressor(), 2)
    with pytest.raises(ValueError, match="has no use for context="):
        check_sensor(CAMERA, 6, context=[1])
    with pytest.raises(ValueError, match="has a control_noise, so give control="):
        check_dynamics(NoisyGyro())


STILL = LinearDynamics(np.eye(3), np.zeros((3, 3)), rotations=[0])
AVERAGING = Filter(STILL, LinearSensor(np.eye(3), [1e-4] * 3), update=StandardUpdate())


@settings(max_examples=60)
@given(rotations(2))
def test_two_equally_sure_rotations_meet_halfway(pair):
    step = AVERAGING.run(Gaussian(pair[0], [1e-4] * 3), pair[1:])[0]
    start, end = Rotation.from_rotvec(pair)
    close((start * turn(step.innovation) * end.inv()).magnitude(), 0, 1e-12)
    close((start * turn(step.innovation / 2) * turn(step.mean).inv()).magnitude(), 0, 1e-10)
    assert max(map(np.linalg.norm, (step.mean, step.innovation))) <= np.pi + 1e-12
