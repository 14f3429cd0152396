"""What `propagate` and `measure` have in common: each maps rows of states to rows of values."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm.core.binding.inputs import declaration
from ssm.core.binding.methods import bind, call_user, new_evaluation, returned
from ssm.core.support.checks import Array
from ssm.testing._angles import wrapped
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
    """A model's method, whose values have `width` columns. `extra` is its dt and control."""

    model: Any
    method: str
    width: int
    angles: tuple[int, ...]
    tolerance: float

    @property
    def name(self) -> str:
        return label(self.model, self.method)

    def __call__(self, states: Array, *extra: Any) -> Array:
        if hasattr(getattr(self.model, self.method), "_compiler"):  # It checks helpers' indices.
            return as_filtered(self.model, self.method, states, extra, self.width)
        values = call_user(self.model, self.method, states.copy(), *copy.deepcopy(extra))
        return returned(values, (len(states), self.width), self.name).copy()

    def check(self, states: Array, *extra: Any) -> None:
        def in_python(rows: Array) -> Array:
            values = call_twice(self.model, self.method, rows, *extra)
            return returned(values, (len(rows), self.width), self.name)

        if hasattr(getattr(self.model, self.method), "_compiler"):
            self(states, *extra)
        values = in_python(states)
        alone = np.vstack([in_python(row[None]) for row in states])
        require_rowwise(self.name, values, alone, self.tolerance)
        check_compiled(self.model, self.method, states, extra, values, self.tolerance)
        if getattr(self.model, "jacobian", None) is not None:
            self._check_jacobian(states[0], values[0], extra)

    def _check_jacobian(self, state: Array, value: Array, extra: Any) -> None:
        name, found = label(self.model, "jacobian"), declaration(self.model, "jacobian")
        taken = found.fixed - 1 + found.third
        jacobian = call_twice(self.model, "jacobian", state, *extra[:taken])
        jacobian = returned(jacobian, (self.width, len(state)), name)
        check_compiled(self.model, "jacobian", state[None], extra, jacobian.T, self.tolerance)
        # No one step suits every model and scale, so each entry may match at any of several.
        # Each is a share of the state, with the error allowed in the slope and in the values.
        trials = [(1e-5, 1e-4, 1e-15), (1e-3, 1e-4, 1e-15), (1e-7, 1e-4, 0.0), (1e-9, 1e-4, 0.0)]
        if self.tolerance > ROUNDING:
            trials.append((self.tolerance ** (1 / 3), self.tolerance**0.5, self.tolerance))
        matched, estimates = np.zeros(jacobian.shape, bool), []
        for share, slack, noise in trials:
            step = share * np.maximum(np.abs(state), 1e-3)
            ahead, behind = (self(state + sign * np.diag(step), *extra) for sign in (1, -1))
            estimates.append(wrapped(ahead - behind, self.angles).T / (2 * step))
            allowed = slack * np.abs(jacobian) + noise * np.abs(value[:, None]) / step + 1e-12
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


def as_filtered(model: Any, method: str, states: Array, extra: Any, width: int) -> Array:
    """Run a method as a filter would."""
    job = new_evaluation(max(states.shape), states.shape[1], width)
    hook = bind(model, method, job)
    job.states.fill(states)
    job.dt = extra[0] if extra else 0.0
    job.control.fill(extra[1] if len(extra) > 1 else [])
    hook.run(job)
    return job.values.array.copy()


def check_compiled(
    model: Any, method: str, states: Array, extra: Any, expected: Array, tolerance: float
) -> None:
    require_alike(
        as_filtered(model, method, states, extra, expected.shape[1]),
        expected,
        np.abs(expected).max(),
        tolerance,
        f"{label(model, method)} gives another result compiled than in Python; "
        "look for float32 or small integer arrays, and for values that an njit function froze",
    )


def check_no_history(model: Any, unused: Any, tolerance: float, method: str, *given: Any) -> None:
    """Compare a model that has been called a good deal with a copy from before."""
    if unused is not None:
        used, fresh = (
            np.array(call_user(each, method, *copy.deepcopy(given)), float)
            for each in (model, copy.deepcopy(unused))
        )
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
