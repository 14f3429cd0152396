"""Dynamics of 1.0.0 whose third parameter, the control, happens to be named `time`.

Such a parameter is given the clock. Only a control that nothing else would take shows its meaning.
"""

import functools
from typing import Any

import attrs

from ssm.core.binding.methods import call_user, is_built_in, parts_of
from ssm.core.binding.signature import declaration
from ssm.core.spec.dynamics import takes_control
from ssm.core.spec.sensor import sees_control
from ssm.core.support.checks import Array


class _ControlByPosition:
    """The model, with a `propagate` that says what it takes."""

    def __init__(self, model: Any) -> None:
        self._parts = (model,)
        if callable(getattr(model, "jacobian", None)):
            self.jacobian = functools.partial(self._call, "jacobian")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._parts[0], name)

    def propagate(self, states: Array, dt: float, control: Array | None = None) -> Any:
        return self._call("propagate", states, dt, control)

    def _call(self, method: str, states: Array, dt: float, control: Array | None = None) -> Any:
        return call_user(self._parts[0], method, states, dt, *[control] * (control is not None))


def _adapted(dynamics: Any) -> Any:
    if not is_built_in(dynamics, "propagate"):
        third = declaration(dynamics, "propagate").time_is_third
        return _ControlByPosition(dynamics) if third else dynamics
    parts = [_adapted(part) for part in getattr(dynamics, "parts", ())]
    changed = any(new is not old for new, old in zip(parts, parts_of(dynamics), strict=False))
    return attrs.evolve(dynamics, parts=parts) if changed else dynamics


def ready_for_control(dynamics: Any, *sensors: Any) -> Any:
    """Return the dynamics to use if there are controls: almost always the same."""
    taken = takes_control(dynamics) or any(map(sees_control, sensors))
    return dynamics if taken else _adapted(dynamics)
