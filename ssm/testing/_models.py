"""The contracts of dynamics models and sensors."""

from typing import Any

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
from ssm.core.binding.methods import bind, inputs_taken, new_evaluation, returned
from ssm.core.dynamics import DynamicsModel
from ssm.core.gaussian import Gaussian, matrix_root
from ssm.core.sensor import SensorModel
from ssm.core.support.checks import Array, as_covariance, as_vector, check_count
from ssm.testing._contract import (
    as_failures,
    call_twice,
    for_all,
    label,
    require,
    require_close,
    require_rowwise,
)
from ssm.testing._strategies import generators


def check_dynamics(
    dynamics: DynamicsModel,
    states: Gaussian | None = None,
    *,
    dt: float = 1.0,
    control: ArrayLike | None = None,
    examples: int = 25,
) -> None:
    """Check a dynamics model, and raise an AssertionError that says what is wrong.

    Its methods must give finite results of the right shape, repeat themselves, leave their
    arguments alone and treat each row on its own. Q must be a covariance, a `jacobian` must match
    differences, and compiled code must match Python.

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
    """
    require_methods(dynamics, "dynamics", "propagate", "process_noise")
    if not 0 < dt < np.inf:
        raise ValueError(f"dt must be positive, not {dt}")
    push = None if control is None else as_vector(control, "control")
    with as_failures():
        size = state_size(dynamics)
        state_names(dynamics, size)
        declared(dynamics, "position", size)
        angles = declared(dynamics, "angles", size)
        if push is not None:
            check_control(dynamics, push.size)
    region = _region(size if states is None else states)
    if len(region.mean) != size:
        raise ValueError(f"states has {len(region.mean)} components, but the dynamics have {size}")

    def test(states: Array, dt: float) -> None:
        name = label(dynamics, "process_noise")
        noise = as_covariance(call_twice(dynamics, "process_noise", dt), f"the result of {name}")
        returned(noise, (size, size), name)
        _check_compiled(dynamics, "process_noise", np.zeros((size, size)), (dt,), noise)
        extra = (dt,) if push is None else (dt, push)
        _check_function(dynamics, "propagate", states, extra, size, angles)

    steps = st.sampled_from([1.0, 0.37, 0.05, 1e-3]).map(lambda share: share * dt)
    for_all(examples, test, states=_batches(region), dt=steps)


def check_sensor(sensor: SensorModel, states: Gaussian | int, *, examples: int = 25) -> None:
    """Check a sensor as `check_dynamics` does a model, and also its R and fault sources.

    Parameters
    ----------
    sensor : SensorModel
    states : Gaussian or int
        Where to try it; or the size of the state, whose components are then N(0, 10²).
    examples : int
    """
    require_methods(sensor, "sensor", "measure", "covariance")
    region = _region(states)
    with as_failures():
        channels = len(nominal_covariance(sensor))
        angles = declared(sensor, "angles", channels)
        fault_sources(sensor, channels)
        for method in ("covariance", "fault_sources"):
            if hasattr(sensor, method):
                call_twice(sensor, method)

    def test(states: Array) -> None:
        _check_function(sensor, "measure", states, (), channels, angles)

    for_all(examples, test, states=_batches(region))


def _region(states: Gaussian | int) -> Gaussian:
    if isinstance(states, Gaussian):
        return states
    check_count(states, "states, if not a Gaussian,")
    return Gaussian(np.zeros(states), np.full(states, 100.0))


def _batches(region: Gaussian) -> st.SearchStrategy[Array]:
    size, root = len(region.mean), matrix_root(region.cov)

    def build(rows: int, rng: np.random.Generator) -> Array:
        return region.mean + rng.normal(size=(rows, size)) @ root.T

    return st.builds(build, st.sampled_from([2 * size + 1, size, 2]), generators())


def _check_function(
    model: Any, method: str, states: Array, extra: Any, width: int, angles: tuple[int, ...]
) -> None:
    name = label(model, method)

    def function(rows: Array) -> Array:
        return returned(call_twice(model, method, rows, *extra), (len(rows), width), name)

    values = function(states)
    require_rowwise(name, values, np.vstack([function(row[None]) for row in states]))
    _check_compiled(model, method, states, extra, values)
    if getattr(model, "jacobian", None) is None:
        return
    name, state = label(model, "jacobian"), states[0]
    taken = extra[: sum(inputs_taken(model, "jacobian"))]
    jacobian = returned(call_twice(model, "jacobian", state, *taken), (width, len(state)), name)
    _check_compiled(model, "jacobian", states[:1], extra, jacobian.T)
    # No one step suits every model and scale, so each entry may match at any of several.
    matched, estimates = np.zeros(jacobian.shape, bool), []
    for step in np.multiply.outer([1e-5, 1e-3, 1e-7, 1e-9], np.maximum(np.abs(state), 1e-3)):
        change = function(state + np.diag(step)) - function(state - np.diag(step))
        change[:, angles] -= 2 * np.pi * np.round(change[:, angles] / (2 * np.pi))
        estimates.append(change.T / (2 * step))
        rounding = 1e-15 * np.abs(values[:1].T) / step * (len(estimates) <= 2)
        matched |= np.abs(estimates[-1] - jacobian) <= 1e-4 * np.abs(jacobian) + rounding + 1e-12
    require(
        matched.all(),
        f"{name} is not the derivative of {method} at {state}, in the entries (row, column) "
        f"{np.argwhere(~matched).tolist()}\ngot:\n{jacobian}\nby differences:\n{estimates[0]}",
    )


def _check_compiled(model: Any, method: str, states: Array, extra: Any, expected: Array) -> None:
    """Run the method as a filter would."""
    job = new_evaluation(max(states.shape), states.shape[1], expected.shape[1])
    hook = bind(model, method, job)
    job.states.fill(states)
    job.dt = extra[0] if extra else 0.0
    job.control.fill(extra[1] if len(extra) > 1 else [])
    hook.run(job)
    require_close(
        job.values.array,
        expected,
        1e-9 * np.abs(expected).max() + 1e-12,
        f"{label(model, method)} gives another result compiled than in Python; "
        "look for integer overflow, and for values that an njit function froze",
    )
