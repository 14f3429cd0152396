"""Reading sizes and declarations off any model, whether or not it has our base class."""

import dis
import functools
from types import CodeType
from typing import Any

import numpy as np

from ssm.core.binding.methods import (
    CONTROL_LIMIT,
    call_user,
    covariance_from,
    has_control_parameter,
    is_built_in,
)
from ssm.core.support.checks import Array, as_indices, as_matrix, finite


def require_methods(component: Any, name: str, *methods: str) -> None:
    if isinstance(component, type):
        raise TypeError(f"{name} must be an instance: write {component.__name__}(...)")
    if not all(callable(getattr(component, method, None)) for method in methods):
        raise TypeError(
            f"{name} must have the methods {' and '.join(methods)}, but is {component!r}"
        )


def state_size(dynamics: Any) -> int:
    if is_built_in(dynamics, "process_noise"):
        return int(dynamics._size)
    size = len(covariance_from(dynamics, "process_noise", 1.0))
    if is_built_in(dynamics, "propagate") and size != dynamics._size:
        raise ValueError(
            f"{type(dynamics).__name__}.process_noise has shape ({size}, {size}), "
            f"but propagate moves {dynamics._size} components"
        )
    return size


def nominal_covariance(sensor: Any) -> Array:
    if is_built_in(sensor, "measure", "covariance"):  # Its parts were checked when it was made.
        covariance = finite(sensor.covariance(), f"the covariance of {type(sensor).__name__}")
    else:
        covariance = covariance_from(sensor, "covariance")
    if is_built_in(sensor, "measure") and len(covariance) != sensor._channels:
        raise ValueError(
            f"{type(sensor).__name__}.covariance has shape {covariance.shape}, "
            f"but measure gives {sensor._channels} channels"
        )
    return covariance


def state_names(dynamics: Any, size: int) -> tuple[str, ...]:
    names = tuple(getattr(dynamics, "names", ())) or tuple(f"x{i}" for i in range(size))
    if len(set(names)) != size or len(names) != size:
        raise ValueError(f"{type(dynamics).__name__}.names must be {size} different names: {names}")
    return names


def declared(model: Any, what: str, size: int) -> tuple[int, ...]:
    """Return a model's `angles` or `position`."""
    name = f"{type(model).__name__}.{what}"
    indices = as_indices(getattr(model, what, ()), name)
    if max(indices, default=0) >= size:
        raise ValueError(f"{name} is {indices}, but there are only {size} components")
    return indices


def reading_angles(sensor: Any, channels: int, state_angles: tuple[int, ...]) -> tuple[int, ...]:
    """Return the channels declared as angles, and those known to copy an angle of the state."""
    implied = sensor._angles_given(state_angles) if hasattr(sensor, "_angles_given") else ()
    return tuple(sorted({*declared(sensor, "angles", channels), *implied}))


def fault_sources(sensor: Any, channels: int) -> Array:
    if not hasattr(sensor, "fault_sources"):
        return np.eye(channels)
    name = f"the result of {type(sensor).__name__}.fault_sources"
    sources = as_matrix(call_user(sensor, "fault_sources"), name)
    if len(sources) != channels:
        raise ValueError(f"{name} has shape {sources.shape}, but must have ({channels}, k)")
    return sources


def takes_control(dynamics: Any) -> bool:
    if is_built_in(dynamics, "propagate"):
        return bool(dynamics._takes_control)
    return has_control_parameter(dynamics.propagate)


def is_discrete(dynamics: Any) -> bool:
    """Whether a control acts the same in a step of any length: an increment, and not a rate."""
    if is_built_in(dynamics, "propagate"):
        return bool(dynamics._discrete)
    function = getattr(dynamics.propagate, "__func__", None)
    return hasattr(function, "__code__") and _ignores_dt(function.__code__)  # type: ignore[union-attr]


@functools.lru_cache(maxsize=64)
def _ignores_dt(code: CodeType) -> bool:
    """Whether ``propagate(self, states, dt, ...)`` never reads its dt."""
    if code.co_argcount < 3 or (dt := code.co_varnames[2]) in code.co_cellvars:
        return False
    reads = (step.argval for step in dis.get_instructions(code) if "LOAD_FAST" in step.opname)
    return not any(dt in (names if isinstance(names, tuple) else [names]) for names in reads)


def check_control(dynamics: Any, size: int) -> None:
    """Refuse a control of `size` components, unless it would take effect."""
    if size > CONTROL_LIMIT:
        raise ValueError(f"control has {size} components; the limit is {CONTROL_LIMIT}")
    if is_built_in(dynamics, "propagate"):
        dynamics._check_control(size)
    elif not takes_control(dynamics):
        raise ValueError(
            f"control was given, but {type(dynamics).__name__}.propagate has no parameter for it"
        )
