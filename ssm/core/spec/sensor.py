"""The facts about a sensor."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.methods import (
    call_user,
    check_declarations,
    covariance_from,
    is_built_in,
    parts_of,
    wanted,
    written_methods,
)
from ssm.core.binding.signature import declaration, not_given
from ssm.core.binding.sources import FEW_CHANNELS, NoiseParts, stray_channels
from ssm.core.native import Hook
from ssm.core.spec.guesses import probed_channels, read_alike, reading_channels, turning_channels
from ssm.core.spec.parts import declared, declared_rotations, is_ours, require_methods
from ssm.core.support.checks import CHANNEL_LIMIT, Array, as_indices, as_matrix, finite, warn
from ssm.core.support.keywords import declarer, keyword


class Anchors(NamedTuple):
    """The fixed points from which a sensor sees a position."""

    points: Array
    position: tuple[int, ...]
    """The components of the state that hold it."""
    reads: tuple[int, ...]
    """Those, and any clock."""
    ranging: bool


class SensorSpec(NamedTuple):
    """All that a filter knows of a sensor, under given dynamics."""

    covariance: Array
    varies: bool
    """Whether each reading has an R of its own. `covariance` then only has the right shape."""
    noise_parts: NoiseParts | None
    sources: Array
    strays: NDArray[np.intp]
    """The channels that need a fault source of their own."""
    angles: tuple[int, ...]
    rotations: tuple[int, ...]
    common_offset: bool
    sees_control: bool
    sees_context: bool

    @property
    def channels(self) -> int:
        return len(self.covariance)


def sensor_spec(
    sensor: Any, dynamics: Any, size: int, angles: tuple[int, ...], rotations: tuple[int, ...]
) -> SensorSpec:
    """The last three describe the state. Raises if the sensor would misread it."""
    name, varies = type(sensor).__name__, bool(wanted(sensor, "covariance"))
    if is_built_in(sensor, "measure"):
        sensor._check_state(size, dynamics)
        if sensor._channels > CHANNEL_LIMIT:
            raise ValueError(
                f"sensor has {sensor._channels} channels; the limit is {CHANNEL_LIMIT}"
            )
    else:
        check_position(sensor, size, dynamics)
    covariance = np.eye(channel_count(sensor, size)) if varies else nominal_covariance(sensor)
    channels = len(covariance)
    structured = channels > FEW_CHANNELS and is_built_in(sensor, "covariance")
    sources, sees = fault_sources(sensor, channels), wanted(sensor, "measure", "covariance")
    spec = SensorSpec(
        covariance=covariance,
        varies=varies,
        noise_parts=sensor._noise_parts() if structured else None,
        sources=sources,
        strays=stray_channels(sources),
        angles=reading_angles(sensor, channels, angles),
        rotations=reading_rotations(sensor, channels, rotations),
        common_offset=bool(getattr(sensor, "common_offset", False)),
        sees_control="control" in sees,
        sees_context="context" in sees,
    )
    for what in ("angles", "rotations"):
        if spec.common_offset and getattr(spec, what):
            raise ValueError(f"{name} cannot have both {what} and a common_offset")
    if angles:
        _check_angles(sensor, spec, size, angles)
    return spec


def check_sensor_methods(sensor: Any) -> None:
    """The checks that need no size."""
    require_methods(sensor, "sensor", "measure", "covariance")
    check_declarations(sensor, "measure", "covariance", "jacobian")


def has_constants(sensor: Any) -> bool:
    """Whether it has a built-in sensor's anchors, and so the fields `offsets` and `scale`."""
    return is_ours(declarer(sensor, "anchored") or object)


def check_position(sensor: Any, size: int, dynamics: Any) -> None:
    """For a user's sensor that has anchors."""
    if has_constants(sensor) or not (anchors := anchors_of(sensor)):
        return
    name, reads, actual = (
        type(sensor).__name__,
        anchors.position,
        declared(dynamics, "position", size),
    )
    if max(reads) >= size or (actual and not set(reads) <= set(actual)):
        raise ValueError(
            f"{name} has its position in components {reads}, but "
            + (f"the dynamics keep it in {actual}" if actual else f"the state has only {size}")
            + f"; give {name} an attribute position that lists them"
        )


def _check_angles(sensor: Any, spec: SensorSpec, size: int, state_angles: tuple[int, ...]) -> None:
    """A channel that follows an angle of the state is one too, or else it jumps when that wraps."""
    name, said = type(sensor).__name__, declared(sensor, "angles", spec.channels)
    turning = turning_channels(sensor, size, spec.channels, state_angles)
    if unwrapped := [channel for channel in turning if channel not in spec.angles]:
        warn(
            f"channels {unwrapped} of {name} follow an angle of the state, so they jump by a turn "
            "when it wraps; if they are angles, list them in the sensor's angles"
        )
    others = [index for index in range(size) if index not in state_angles]
    implied = [channel for channel in spec.angles if channel not in said]
    if implied and (mixed := reading_channels(sensor, size, spec.channels, others, implied)):
        warn(
            f"channels {mixed} of {name} add a component to an angle of the state, and are taken "
            "for angles; list them in the sensor's angles, or if they are not, change their unit"
        )


def anchors_of(sensor: Any) -> Anchors | None:
    """Return None unless the sensor's class has declared that it has anchors."""
    if not keyword(sensor, "anchored"):
        return None
    name = type(sensor).__name__
    if has_constants(sensor):  # It has checked them itself.
        found: Anchors = sensor._anchors
        return found
    if getattr(sensor, "anchors", None) is None:
        raise TypeError(f"{name} is declared to have anchors; give it an attribute of that name")
    points, position = (
        as_matrix(sensor.anchors, f"{name}.anchors"),
        getattr(sensor, "position", None),
    )
    dims = points.shape[1] - (getattr(sensor, "height", None) is not None)
    position = as_indices(
        range(0, 2 * dims, 2) if position is None else position, f"{name}.position"
    )
    if not 1 <= len(position) <= points.shape[1] <= 3:
        raise ValueError(
            f"{name}.anchors has shape {points.shape} and its position is {position}; give one "
            "anchor a row, of 1 to 3 numbers, and at most a component for each"
        )
    return Anchors(points, position, position, bool(keyword(sensor, "ranging")))


def _corrected(sensor: Any) -> Any:
    """Return the sensor whose anchors this one only passes on, or None."""
    return next(iter(parts_of(sensor)), None) if has_constants(sensor) else None


def check_slots_move(sensor: Any, channels: int, dims: int) -> None:
    """Refuse `SparseReadings` whose slots bring anchors of so many `dims`, unless they fit."""
    name = type(sensor).__name__
    check_movable(sensor, "anchors")
    if not has_anchor_a_channel(sensor, channels):
        raise ValueError(
            f"anchors has one place a slot, but a channel of {name} has two anchors; "
            "use Measurement(..., anchors=...)"
        )
    if dims != np.shape(sensor.anchors)[1]:
        raise ValueError(
            f"anchors has shape (…, {dims}), "
            f"but those of {name} have {np.shape(sensor.anchors)[1]} coordinates"
        )


def check_movable(sensor: Any, name: str) -> None:
    """Refuse `name`, a new place for the anchors, unless the sensor's readings would follow it."""
    if inner := _corrected(sensor):
        check_movable(inner, name)
    elif not (anchors_of(sensor) and "anchors" in getattr(sensor, "__dict__", ())):
        raise ValueError(
            f"{name} cannot reach {type(sensor).__name__}.measure; declare the class with "
            "anchored=True and read self.anchors there, or give the Measurement a sensor that is "
            "built at the new place instead"
        )


def with_anchors(sensor: Any, points: Array) -> Any:
    """Return a copy of a user's sensor that reads `points`, as they are at the time."""
    twin = object.__new__(type(sensor))
    if inner := _corrected(sensor):
        vars(twin).update(vars(sensor), sensor=with_anchors(inner, points), _moving=True)
    else:
        vars(twin).update(vars(sensor), anchors=points)
    return twin


def is_moving(sensor: Any) -> bool:
    """Whether `with_anchors` made this wrapper. No kernel may then keep a copy of the anchors."""
    return "_moving" in vars(sensor)


def check_follows_anchors(sensor: Any, size: int, channels: int) -> None:
    points = np.array(sensor.anchors, float)
    elsewhere = with_anchors(sensor, 1.1 * points + 1.0)
    if read_alike(with_anchors(sensor, points), elsewhere, size, channels):
        raise ValueError(
            f"anchors cannot reach {type(sensor).__name__}.measure, which does not read "
            "self.anchors; give the Measurement a sensor that is built at the new place instead"
        )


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


def needs(sensor: Any, name: str) -> bool:
    """Whether a method declares the control, or the context, and has no default for it."""
    found = (declaration(*each) for each in written_methods(sensor, "measure", "covariance"))
    return any(name in each.names and name not in each.optional for each in found)


def check_without_controls(sensor: Any) -> None:
    """In a record that has none, a method would get no control, or a silent None."""
    for owner, method in written_methods(sensor, "measure", "covariance"):
        found, label = declaration(owner, method), f"{type(owner).__name__}.{method}"
        if "control" in found.names and "control" not in found.usual:
            raise ValueError(not_given(label, "control"))


def check_without_contexts(sensor: Any) -> None:
    """A parameter of that name that has a default may be a 1.0.0 program's own."""
    if needs(sensor, "context"):
        raise ValueError(not_given(type(sensor).__name__, "context"))
    for owner, method in written_methods(sensor, "measure", "covariance"):
        found = declaration(owner, method)
        if "context" in found.names and "context" not in found.usual:
            warn(not_given(f"{type(owner).__name__}.{method}", "context"))


def reading_length(sensor: Any) -> int:
    """As `channel_count`, but without building the R of a built-in sensor."""
    return int(sensor._channels) if is_built_in(sensor, "measure") else channel_count(sensor)


def has_anchor_a_channel(sensor: Any, channels: int) -> bool:
    if not has_own_sources(sensor):
        return len(sensor.anchors) == channels
    return np.array_equal(fault_sources(sensor, channels) != 0, np.eye(len(sensor.anchors)))


def form_of(sensor: Any, state_angles: tuple[int, ...], state_rotations: tuple[int, ...]) -> Any:
    """Return what is equal for sensors whose specs differ only in R; None if that is not known."""
    return sensor._form(state_angles, state_rotations) if hasattr(sensor, "_form") else None


def takes_over(sensor: Any, hook: Hook) -> bool:
    """Have a sensor reuse the hook of another of its form, and return whether it could."""
    return hasattr(sensor, "_take_over") and bool(sensor._take_over(hook))
