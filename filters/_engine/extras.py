"""What may come with each row of a record, checked: a control, a context and an R."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.methods import wanted
from ssm.core.spec.dynamics import check_control, held_controls
from ssm.core.spec.sensor import check_without_contexts, check_without_controls
from ssm.core.spec.update import check_noise
from ssm.core.support.checks import Array, as_array, as_covariance, finite, warn

from .pairing import FilterSpec


class Extras(NamedTuple):
    """As the user gave them."""

    controls: Any = None
    contexts: Any = None
    noises: Any = None


def as_rows(array: Array, width: int | None) -> Array:
    """Accept a series of scalars, and a stack of column vectors."""
    if array.ndim == 1 and (width in (1, None) or not array.size):
        return array.reshape(len(array), width or 1)
    return array[:, :, 0] if array.ndim == 3 and array.shape[2] == 1 else array


def _one_a_reading(array: Array, name: str, steps: int) -> Array:
    rows = np.ascontiguousarray(as_rows(array, None))
    if rows.ndim != 2 or len(rows) != steps:
        raise ValueError(
            f"{name} has shape {rows.shape}, but must have ({steps}, c), one row for each reading"
        )
    return rows


def ignore_control() -> None:
    warn(
        "readings of one time have different controls, and only the first has time to act; "
        "give them all the control of that time"
    )


def as_controls(tracker: Any, spec: FilterSpec, controls: Any, times: Array) -> Array | None:
    if controls is None:
        if spec.sensor.sees_control and len(times):
            check_without_controls(tracker.sensor)
        return None
    rows = _one_a_reading(finite(controls, "controls"), "controls", len(times))
    check_control(tracker.dynamics, rows.shape[1], tracker.sensor)
    tied = np.flatnonzero(times[1:] == times[:-1])
    if len(tied) and (rows[tied] != rows[tied + 1]).any() and spec.dynamics.takes_control:
        ignore_control()
    return held_controls(rows, times) if spec.dynamics.control == "held" else rows


def check_context(sensor: Any, name: str) -> None:
    if "context" not in wanted(sensor, "measure", "covariance"):
        raise ValueError(
            f"{name} was given, but neither measure nor covariance of {type(sensor).__name__} "
            "has a parameter named context"
        )


def as_contexts(sensor: Any, spec: FilterSpec, contexts: Any, readings: Array) -> Array | None:
    """A row without a reading needs no context."""
    if contexts is None:
        if spec.sensor.sees_context and not np.isnan(readings).all():
            check_without_contexts(sensor)
        return None
    check_context(sensor, "contexts")
    rows = _one_a_reading(as_array(contexts, "contexts"), "contexts", len(readings))
    for row in np.flatnonzero(~(np.isfinite(rows).all(axis=1) | np.isnan(readings).all(axis=1))):
        raise ValueError(f"contexts must be finite wherever there is a reading, but not row {row}")
    return rows


def as_noises(update: Any, noises: Any, readings: Array) -> Array:
    """Return (T, m) variances or (T, m, m) matrices. What concerns a missing channel is ignored."""
    given, (steps, channels) = as_array(noises, "noises"), readings.shape
    array, missing = as_rows(given, channels) if channels == 1 else given, np.isnan(readings)
    doubtful: Any
    if array.shape == (steps, channels):
        array = np.where(missing, 1.0, array)
        doubtful = ~((array > 0) & (array < np.inf)).all(axis=1)
    elif array.shape == (steps, channels, channels):
        array = np.where(missing[:, None] | missing[:, :, None], np.eye(channels), array)
        doubtful = _doubtful(array)
    else:
        raise ValueError(
            f"noises has shape {given.shape}, but must have ({steps}, {channels}, {channels}), "
            f"an R for each reading, or ({steps}, {channels}) for their diagonals"
        )
    for row in np.flatnonzero(doubtful):
        check_noise(update, as_covariance(array[row], f"noises[{row}]"), f"noises[{row}]")
    return np.ascontiguousarray(array if array.ndim == 2 else array / 2 + array.swapaxes(1, 2) / 2)


def _doubtful(matrices: Array) -> NDArray[np.bool_]:
    """Find at once the few that are not plainly positive definite. The usual checks judge those."""
    with np.errstate(all="ignore"):
        deviations = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        scaled = matrices / deviations[:, None] / deviations[:, :, None]
        sound: Any = (np.abs(scaled - scaled.swapaxes(1, 2)) < 1e-9).all(axis=(1, 2))
    sound[sound] = np.linalg.eigvalsh(scaled[sound])[:, 0] > 1e-6
    doubtful: NDArray[np.bool_] = ~sound
    return doubtful
