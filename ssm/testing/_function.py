"""What `propagate` and `measure` have in common: each maps rows of states to rows of values."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm.core.algebra.space import difference, summed
from ssm.core.binding.methods import (
    bind,
    is_built_in,
    new_evaluation,
    noise_of,
    returned,
    set_inputs,
    values_of,
    wanted,
)
from ssm.core.binding.signature import Inputs, arguments, declaration
from ssm.core.support.checks import Array, as_covariance
from ssm.testing._contract import (
    ROUNDING,
    call_twice,
    label,
    require,
    require_alike,
    require_rowwise,
)


@dataclass(frozen=True)
class Subject:
    """A model's method, whose values have `width` columns, with what it is `given`.

    `angles` and `rotations` are those of its values. A sensor ignores dt.
    """

    model: Any
    method: str
    width: int
    angles: tuple[int, ...]
    rotations: tuple[int, ...]
    state_rotations: tuple[int, ...]
    given: Inputs
    tolerance: float

    @property
    def name(self) -> str:
        return label(self.model, self.method)

    def __call__(self, states: Array, dt: float = 0.0) -> Array:
        if hasattr(getattr(self.model, self.method), "_compiler"):  # It checks helpers' indices.
            return as_filtered(self.model, self.method, states, dt, self.given, self.width)
        return self.plain(self.model, states, dt)

    def plain(self, model: Any, states: Array, dt: float) -> Array:
        return values_of(model, self.method, states, self.width, dt, self.given).copy()

    def minus(self, values: Array, origins: Array) -> Array:
        return difference(values, origins, self.angles, self.rotations)

    def differences(self, state: Array, nudges: Array, dt: float) -> Array:
        """Return the slope at one state, by central differences."""
        moves = (summed(state, sign * np.diag(nudges), self.state_rotations) for sign in (1, -1))
        return self.minus(*(self(rows, dt) for rows in moves)).T / (2 * nudges)

    def check(self, states: Array, dt: float = 0.0) -> None:
        def in_python(rows: Array) -> Array:
            if _is_stack(self.model, self.method):
                return self.plain(self.model, rows, dt)
            values = _twice(self.model, self.method, (rows, dt), self.given)
            return returned(values, (len(rows), self.width), self.name)

        if hasattr(getattr(self.model, self.method), "_compiler"):
            self(states, dt)
        values = in_python(states)
        alone = np.vstack([in_python(row[None]) for row in states])
        require_rowwise(self.name, values, alone, self.tolerance)
        check_compiled(self.model, self.method, states, dt, self.given, values, self.tolerance)
        if getattr(self.model, "jacobian", None) is not None:
            self._check_jacobian(states[0], values[0], dt)

    def _check_jacobian(self, state: Array, value: Array, dt: float) -> None:
        name, given = label(self.model, "jacobian"), self.given
        jacobian = _twice(self.model, "jacobian", (state, dt), given)
        jacobian = returned(jacobian, (self.width, len(state)), name)
        check_compiled(self.model, "jacobian", state[None], dt, given, jacobian.T, self.tolerance)
        sizes, rounded = np.maximum(np.abs(state), 1e-3), np.abs(value)
        for firsts, each in ((self.state_rotations, sizes), (self.rotations, rounded)):
            each[[first + k for first in firsts for k in range(3)]] = np.pi
        # No one step suits every model and scale, so each entry may match at any of several.
        # Each is a share of the state, with the error allowed in the slope and in the values.
        trials = [(1e-5, 1e-4, 1e-15), (1e-3, 1e-4, 1e-15), (1e-7, 1e-4, 0.0), (1e-9, 1e-4, 0.0)]
        if self.tolerance > ROUNDING:
            trials.append((self.tolerance ** (1 / 3), self.tolerance**0.5, self.tolerance))
        matched, estimates = np.zeros(jacobian.shape, bool), []
        for share, slack, noise in trials:
            step = share * sizes
            estimates.append(self.differences(state, step, dt))
            allowed = slack * np.abs(jacobian) + noise * rounded[:, None] / step + 1e-12
            matched |= np.abs(estimates[-1] - jacobian) <= allowed
        require(
            matched.all(),
            f"{name} is not the derivative of {self.method} at {state}, in the entries (row, "
            f"column) {np.argwhere(~matched).tolist()}{_likeness(jacobian, estimates[0])}\n"
            f"got:\n{jacobian}\nby differences:\n{estimates[0]}",
        )


def _likeness(jacobian: Array, estimate: Array) -> str:
    for slip, fixed in (("is transposed", jacobian.T), ("has the wrong sign", -jacobian)):
        if fixed.shape == estimate.shape and np.allclose(fixed, estimate, rtol=1e-3):
            return f"; it {slip}"
    return ""


def _is_stack(model: Any, method: str) -> bool:
    """Whether only its kernel can pass on what the model's parts declare."""
    return is_built_in(model, method) and bool(wanted(model, method))


def _twice(model: Any, method: str, fixed: tuple[Any, ...], given: Inputs) -> Any:
    declared = declaration(model, method)
    placed, keywords = arguments(label(model, method), declared, given)
    return call_twice(model, method, *fixed[: declared.fixed], *placed, **keywords)


def check_covariance(
    model: Any, method: str, width: int, dt: float, given: Inputs, tolerance: float
) -> None:
    """Check a method that returns Q, R or a control's noise."""
    name = label(model, method)
    if _is_stack(model, method):
        noise = noise_of(model, method, width, dt, given)
    else:
        noise = as_covariance(_twice(model, method, (dt,), given), f"the result of {name}")
    returned(noise, (width, width), name)
    if method != "covariance" or wanted(model, method):
        states = np.zeros((width, width if given.state is None else len(given.state)))
        check_compiled(model, method, states, dt, given, noise, tolerance)


def as_filtered(
    model: Any, method: str, states: Array, dt: float, given: Inputs, width: int
) -> Array:
    """Run a method as a filter would."""
    job = new_evaluation(max(states.shape), states.shape[1], width)
    hook = bind(model, method, job)
    job.states.fill(states)
    job.dt = dt
    set_inputs(job, given)
    hook.run(job)
    return job.values.array.copy()


def check_compiled(
    model: Any,
    method: str,
    states: Array,
    dt: float,
    given: Inputs,
    expected: Array,
    tolerance: float,
) -> None:
    require_alike(
        as_filtered(model, method, states, dt, given, expected.shape[1]),
        expected,
        np.abs(expected).max(),
        tolerance,
        f"{label(model, method)} gives another result compiled than in Python; "
        "look for float32 or small integer arrays, and for values that an njit function froze",
    )


def check_no_history(
    model: Any, unused: Any, tolerance: float, method: str, ask: Callable[[Any], Array]
) -> None:
    """Compare a model that has been called a good deal with a copy from before."""
    if unused is not None:
        used, fresh = (ask(each) for each in (model, copy.deepcopy(unused)))
        require_alike(
            used,
            fresh,
            np.abs(fresh).max(),
            tolerance,
            f"{label(model, method)} depends on earlier calls; keep nothing on self that depends "
            "on dt or on the states",
        )


def copy_of(model: Any) -> Any:
    try:
        return copy.deepcopy(model)
    except Exception:  # It holds a lock or a file, say.
        return None
