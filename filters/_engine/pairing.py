"""Checking that a filter's parts fit a sensor, before anything is compiled."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.methods import check_declarations, is_built_in, wanted
from ssm.core.binding.sources import FEW_CHANNELS, NoiseParts, stray_channels
from ssm.core.modes import modes_of
from ssm.core.spec.dynamics import check_control_noise, state_names, state_size
from ssm.core.spec.parts import declared, declared_rotations, require_methods
from ssm.core.spec.sensor import (
    channel_count,
    fault_sources,
    needing_control,
    nominal_covariance,
    reading_angles,
    reading_rotations,
)
from ssm.core.support.checks import CHANNEL_LIMIT, Array, is_invertible

from .._updates.base import BuiltInUpdate

if TYPE_CHECKING:
    from .._filter import Filter


class Pairing(NamedTuple):
    names: tuple[str, ...]
    state_angles: tuple[int, ...]
    covariance: Array
    sources: Array
    strays: NDArray[np.intp]
    reading_angles: tuple[int, ...]
    common_offset: bool
    noise_parts: NoiseParts | None
    varies: bool
    """Whether each reading has an R of its own. `covariance` then only has the right shape."""
    state_rotations: tuple[int, ...]
    reading_rotations: tuple[int, ...]
    needing_control: str | None
    """The sensor's method that cannot do without a control, if any."""
    needs_context: bool


def check_models(dynamics: Any, sensor: Any) -> None:
    require_methods(sensor, "sensor", "measure", "covariance")
    for mode in modes_of(dynamics):
        check_declarations(mode, "propagate", "process_noise", "control_noise", "jacobian")
        check_control_noise(mode)
    check_declarations(sensor, "measure", "covariance", "jacobian")


def pair(tracker: "Filter", sensor: Any, prior_size: int | None = None) -> Pairing:
    """Return what the models declare, or raise the reason why they cannot work together."""
    dynamics, update = tracker.dynamics, tracker.update
    check_models(dynamics, sensor)
    size, varies = state_size(dynamics, prior_size), bool(wanted(sensor, "covariance"))
    if is_built_in(sensor, "measure"):
        sensor._check_state(size, dynamics)
        if sensor._channels > CHANNEL_LIMIT:
            raise ValueError(
                f"sensor has {sensor._channels} channels; the limit is {CHANNEL_LIMIT}"
            )
    covariance = np.eye(channel_count(sensor, size)) if varies else nominal_covariance(sensor)
    channels = len(covariance)
    structured = channels > FEW_CHANNELS and is_built_in(sensor, "covariance")
    parts = sensor._noise_parts() if structured else None
    if parts is None:
        check_noise(update, covariance, f"the covariance of {type(sensor).__name__}")
    if tracker.slow_errors and sensor is tracker.sensor and not is_invertible(covariance):
        raise ValueError("slow_errors needs a sensor whose covariance is not singular")
    sources, state_angles = fault_sources(sensor, channels), declared(dynamics, "angles", size)
    strays = stray_channels(sources)
    if isinstance(update, BuiltInUpdate):
        update._check_sensor(channels, sources.shape[1] + len(strays))
    angles = reading_angles(sensor, channels, state_angles)
    common_offset = bool(getattr(sensor, "common_offset", False))
    if common_offset and angles:
        raise ValueError(f"{type(sensor).__name__} cannot have both angles and a common_offset")
    state_rotations = declared_rotations(dynamics, size)
    rotations = reading_rotations(sensor, channels, state_rotations)
    if common_offset and rotations:
        raise ValueError(f"{type(sensor).__name__} cannot have both rotations and a common_offset")
    names = state_names(dynamics, size)
    return Pairing(
        names,
        state_angles,
        covariance,
        sources,
        strays,
        angles,
        common_offset,
        parts,
        varies,
        state_rotations,
        rotations,
        needing_control(sensor),
        "context" in wanted(sensor, "measure", "covariance"),
    )


def check_noise(update: Any, covariance: Array, name: str) -> None:
    if getattr(update, "_inverts_noise", False) and not is_invertible(covariance):
        raise ValueError(
            f"{type(update).__name__} needs the inverse of R, but {name} is singular; give every "
            "channel some noise of its own (for a ring of TDOA pairs, channel_variance), "
            "or use StandardUpdate"
        )
