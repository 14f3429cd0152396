"""The contracts of dynamics models and sensors."""

import numpy as np
from hypothesis import strategies as st
from numpy.typing import ArrayLike

from ssm.core.binding.describe import (
    check_control,
    declared,
    fault_sources,
    nominal_covariance,
    require_methods,
    state_names,
    state_size,
)
from ssm.core.binding.inputs import Inputs, is_solved
from ssm.core.binding.methods import covariance_from, returned
from ssm.core.dynamics import DynamicsModel
from ssm.core.gaussian import Gaussian, matrix_root
from ssm.core.sensor import SensorModel
from ssm.core.support.checks import Array, as_covariance, as_number, as_vector, check_count
from ssm.testing._angles import check_jumps, check_period
from ssm.testing._contract import ROUNDING, as_failures, call_twice, for_all, label
from ssm.testing._function import Subject, check_compiled, check_no_history, copy_of
from ssm.testing._steps import Stepper, check_coupling, check_short_steps, check_uneven_steps
from ssm.testing._strategies import generators

_SHARES_OF_DT = [1.0, 0.37, 0.05, 1e-3]
_SOLVER = 1e-5
"""The rows of a `ContinuousDynamics` share their substeps, so each alone differs a little."""
_SEED = 2**32
"""Beyond the examples' seeds, so that the last checks meet new states."""


def check_dynamics(
    dynamics: DynamicsModel,
    states: Gaussian | None = None,
    *,
    dt: float = 1.0,
    control: ArrayLike | None = None,
    examples: int = 25,
    tolerance: float = ROUNDING,
    uneven: bool = False,
) -> None:
    """Check a dynamics model, and raise an AssertionError that says what is wrong.

    Its methods must give finite results of the right shape, repeat themselves, leave their
    arguments alone and treat each row on its own. Q must be a covariance that fits the motion, a
    `jacobian` must match differences, angles must be declared and in radians, and compiled code
    must match Python.

    Parameters
    ----------
    dynamics : DynamicsModel
    states : Gaussian, optional
        Where to try it. By default each component is N(0, 10²).
    dt : float
        Steps from a thousandth of this up to this are tried.
    control : array_like, optional
        A typical control input, which is passed in every call.
    examples : int
    tolerance : float
        The relative error that its results may have, as those of an ODE solver do.
    uneven : bool
        It will meet steps of differing lengths, so short ones must add up to a long one.
    """
    require_methods(dynamics, "dynamics", "propagate", "process_noise")
    if not 0 < dt < np.inf:
        raise ValueError(f"dt must be positive, not {dt}")
    _check_tolerance(tolerance)
    if is_solved(dynamics, "propagate"):
        tolerance = max(tolerance, _SOLVER)
    push = () if control is None else (as_vector(control, "control"),)
    owner, unused = type(dynamics).__name__, copy_of(dynamics)
    with as_failures():
        size = state_size(dynamics)
        state_names(dynamics, size)
        declared(dynamics, "position", size)
        angles = declared(dynamics, "angles", size)
        if push:
            check_control(dynamics, push[0].size)
    region = _region(size if states is None else states)
    if len(region.mean) != size:
        raise ValueError(f"states has {len(region.mean)} components, but the dynamics have {size}")
    subject = Subject(dynamics, "propagate", size, angles, tolerance)

    def test(states: Array, dt: float) -> None:
        name = label(dynamics, "process_noise")
        noise = as_covariance(call_twice(dynamics, "process_noise", dt), f"the result of {name}")
        returned(noise, (size, size), name)
        check_compiled(dynamics, "process_noise", np.zeros((size, size)), (dt,), noise, tolerance)
        subject.check(states, dt, *push)

    steps = st.sampled_from(_SHARES_OF_DT).map(lambda share: share * dt)
    for_all(examples, test, states=_batches(region), dt=steps)
    rng = np.random.default_rng(_SEED)
    near = _draw(region, 16, rng)
    typical = Inputs(0.0, *push)._replace(state=region.mean)
    stepper = Stepper(
        owner,
        move=lambda rows, step: subject(rows, step, *push),
        noise=lambda step: covariance_from(dynamics, "process_noise", step, given=typical),
        states=near[:8],
        nudges=np.maximum(0.01 * region.std, 1e-9 * np.abs(region.mean) + 1e-9),
        angles=angles,
    )
    with as_failures():
        for step in np.multiply(_SHARES_OF_DT[:2], dt).tolist():
            check_no_history(dynamics, unused, tolerance, "propagate", near, step, *push)
            check_no_history(dynamics, unused, tolerance, "process_noise", step)
        far = near + rng.uniform(-2 * np.pi, 2 * np.pi, near.shape)
        check_jumps(subject.name, lambda rows: stepper.move(rows, dt), near, far, angles)
        check_period(subject.name, lambda rows: stepper.move(rows, dt), near, angles)
        check_short_steps(stepper, dt, controlled=bool(push))
        check_coupling(stepper, dt)
        if uneven:
            check_uneven_steps(stepper, dt, tolerance)


def check_sensor(
    sensor: SensorModel, states: Gaussian | int, *, examples: int = 25, tolerance: float = ROUNDING
) -> None:
    """Check a sensor as `check_dynamics` does a model, and also its R and fault sources.

    Parameters
    ----------
    sensor : SensorModel
    states : Gaussian or int
        Where to try it; or the size of the state, whose components are then N(0, 10²).
    examples : int
    tolerance : float
        The relative error that its results may have, as those of a solver do.
    """
    require_methods(sensor, "sensor", "measure", "covariance")
    _check_tolerance(tolerance)
    region, unused = _region(states), copy_of(sensor)
    with as_failures():
        channels = len(nominal_covariance(sensor))
        angles = declared(sensor, "angles", channels)
        fault_sources(sensor, channels)
        for method in ("covariance", "fault_sources"):
            if hasattr(sensor, method):
                call_twice(sensor, method)
    subject = Subject(sensor, "measure", channels, angles, tolerance)
    for_all(examples, subject.check, states=_batches(region))
    rng = np.random.default_rng(_SEED)
    near = _draw(region, 16, rng)
    # A bearing jumps behind its sensor, which may stand anywhere about.
    far = near + 100 * (np.abs(region.mean) + region.std).max() * rng.normal(size=near.shape)
    with as_failures():
        check_no_history(sensor, unused, tolerance, "measure", near)
        check_no_history(sensor, unused, tolerance, "covariance")
        check_jumps(subject.name, subject, near, far, angles)


def _check_tolerance(tolerance: float) -> None:
    if not 0 < as_number(tolerance, "tolerance") < 1:
        raise ValueError(f"tolerance is a relative error, above 0 and below 1, not {tolerance}")


def _region(states: Gaussian | int) -> Gaussian:
    if isinstance(states, Gaussian):
        return states
    check_count(states, "states, if not a Gaussian,")
    return Gaussian(np.zeros(states), np.full(states, 100.0))


def _draw(region: Gaussian, rows: int, rng: np.random.Generator) -> Array:
    return region.mean + rng.normal(size=(rows, len(region.mean))) @ matrix_root(region.cov).T


def _batches(region: Gaussian) -> st.SearchStrategy[Array]:
    size = len(region.mean)
    return st.builds(_draw, st.just(region), st.sampled_from([2 * size + 1, size, 2]), generators())
