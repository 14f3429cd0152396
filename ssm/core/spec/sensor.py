"""The facts about a sensor."""

from typing import Any

import numpy as np

from ssm.core.binding.inputs import declaration
from ssm.core.binding.methods import (
    call_user,
    covariance_from,
    is_built_in,
    wanted,
    written_methods,
)
from ssm.core.spec.guesses import probed_channels
from ssm.core.spec.parts import declared, declared_rotations
from ssm.core.support.checks import Array, as_matrix, finite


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


def channel_count(sensor: Any, size: int | None = None) -> int:
    """Return the length of a reading. It may help to know the `size` of the state."""
    if not wanted(sensor, "covariance"):
        return len(nominal_covariance(sensor))
    return (
        int(sensor._channels) if is_built_in(sensor, "measure") else probed_channels(sensor, size)
    )


def reading_angles(sensor: Any, channels: int, state_angles: tuple[int, ...]) -> tuple[int, ...]:
    """Return the channels declared as angles, and those known to copy an angle of the state."""
    implied = sensor._angles_given(state_angles) if hasattr(sensor, "_angles_given") else ()
    return tuple(sorted({*declared(sensor, "angles", channels), *implied}))


def reading_rotations(sensor: Any, channels: int, of_state: tuple[int, ...]) -> tuple[int, ...]:
    """As `reading_angles`."""
    implied = sensor._rotations_given(of_state) if hasattr(sensor, "_rotations_given") else ()
    return tuple(sorted({*declared_rotations(sensor, channels), *implied}))


def has_own_sources(sensor: Any) -> bool:
    method = getattr(sensor, "fault_sources", None)
    return method is not None and not hasattr(method, "_is_default")


def fault_sources(sensor: Any, channels: int) -> Array:
    if not has_own_sources(sensor):
        return np.eye(channels)
    name = f"the result of {type(sensor).__name__}.fault_sources"
    sources = as_matrix(call_user(sensor, "fault_sources"), name)
    if len(sources) != channels:
        raise ValueError(f"{name} has shape {sources.shape}, but must have ({channels}, k)")
    return sources


def sees_control(sensor: Any) -> bool:
    return "control" in wanted(sensor, "measure", "covariance")


def needing_control(sensor: Any) -> str | None:
    """Name a sensor's method that would get no control, or a silent None, in a record with none."""
    for owner, method in written_methods(sensor, "measure", "covariance"):
        found = declaration(owner, method)
        if "control" in found.names and "control" not in found.usual:
            return f"{type(owner).__name__}.{method}"
    return None
