"""The inputs of a run, checked and laid out for the kernels."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.methods import wanted
from ssm.core.gaussian import Gaussian
from ssm.core.measurement import Measurement
from ssm.core.sparse import SparseReadings
from ssm.core.spec.dynamics import check_control, held_controls, takes_control
from ssm.core.spec.sensor import (
    check_movable,
    check_slots_move,
    check_without_contexts,
    check_without_controls,
    sees_control,
)
from ssm.core.spec.update import check_noise
from ssm.core.support.checks import (
    Array,
    as_array,
    as_covariance,
    as_number,
    finite,
    flattened,
    warn,
)

from .spec import FilterSpec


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


class Batch(NamedTuple):
    """T readings of one sensor, as C-contiguous arrays.

    A reading is a row of slots. Without `channels`, slot j is channel j. With it, a sensor of
    many channels can be read a few at a time, and the results are by slot too.
    """

    times: Array
    readings: Array
    controls: Array | None = None
    noise: Array | None = None
    """R for all these readings, if not the sensor's."""
    channels: NDArray[np.int64] | None = None
    variances: Array | None = None
    anchors: Array | None = None
    """(T, slots · dims): where each slot's anchor is."""
    given_slots: NDArray[np.intp] | None = None
    """Where the caller had each slot, if they had to be sorted."""
    contexts: Array | None = None
    noises: Array | None = None
    """(T, m²): an R for each reading."""


def as_times(times: Any, steps: int, start: float | None) -> Array:
    if times is None:
        return np.arange(steps, dtype=np.float64) + (0.0 if start is None else start + 1.0)
    array = as_array(times, "times")
    array = np.ascontiguousarray(array if array.ndim == 1 else flattened(array, "times"))
    if len(array) != steps:
        raise ValueError(f"times has shape {array.shape}, but {steps} readings need ({steps},)")
    # One pass, since a NaN fails the comparison too and only the ends can then be infinite.
    ordered = array[1:] >= array[:-1]
    if steps and not (
        np.count_nonzero(ordered) == steps - 1 and -np.inf < array[0] <= array[-1] < np.inf
    ):
        finite(array, "times")
        late = int(np.argmin(ordered)) + 1
        raise ValueError(
            f"times must not decrease, but times[{late}] is {array[late]} after {array[late - 1]}; "
            "sort the readings, or use a stream with a window"
        )
    return array


def from_arrays(
    tracker: Any, spec: FilterSpec, readings: Any, times: Any, start: float | None, extras: Extras
) -> Batch:
    given, channels = as_array(readings, "readings"), spec.sensor.channels
    values = given if given.ndim == 2 else as_rows(given, channels)
    if values.ndim != 2 or values.shape[1] != channels:
        raise ValueError(
            f"readings has shape {given.shape}, but a sensor of {channels} channels needs "
            f"(T, {channels}); mark a missing channel with NaN"
        )
    times = as_times(times, len(values), start)
    batch = Batch(
        times,
        np.ascontiguousarray(values),
        as_controls(tracker, spec, extras.controls, times),
        contexts=as_contexts(tracker.sensor, spec, extras.contexts, values),
    )
    if extras.noises is None:
        return batch
    noises = as_noises(tracker.update, extras.noises, values)
    if noises.ndim == 2 and not spec.sensor.varies:
        return batch._replace(noise=np.eye(channels), variances=noises)
    noises = noises if noises.ndim == 3 else noises[:, None] * np.eye(channels)
    return batch._replace(noises=noises.reshape(len(values), channels**2))


def _check_sparse(sensor: Any, covariance: Array, readings: SparseReadings) -> None:
    name, most = type(sensor).__name__, readings.channels.max(initial=0)
    if most >= len(covariance):
        raise ValueError(
            f"channels holds {most}, but those of {name} run from 0 to {len(covariance) - 1}"
        )
    if readings.variances is not None and not np.diagonal(covariance).all():
        raise ValueError(f"variances rescale the R of {name}, so give it no variance of zero")
    if readings.anchors is not None:
        check_slots_move(sensor, len(covariance), readings.anchors.shape[2])


def from_sparse(
    tracker: Any,
    spec: FilterSpec,
    readings: SparseReadings,
    times: Any,
    start: float | None,
    extras: Extras,
) -> Batch:
    if extras.noises is not None:
        raise ValueError("noises must be left out: SparseReadings carry their own variances")
    _check_sparse(tracker.sensor, spec.sensor.covariance, readings)
    steps, order = len(readings), None
    values, channels = readings.values, readings.channels
    variances, anchors = readings.variances, readings.anchors
    if not readings._ascending():
        order = np.argsort(channels, axis=1, kind="stable")
        cells = np.arange(steps)[:, None], order
        values, channels = values[cells], channels[cells]
        variances, anchors = (None if a is None else a[cells] for a in (variances, anchors))
    times = as_times(times, steps, start)
    return Batch(
        times,
        values,
        as_controls(tracker, spec, extras.controls, times),
        channels=channels,
        variances=variances,
        anchors=None if anchors is None else anchors.reshape(steps, math.prod(anchors.shape[1:])),
        given_slots=order,
        contexts=as_contexts(tracker.sensor, spec, extras.contexts, values),
    )


def from_measurement(
    tracker: Any, sensor: Any, channels: int, item: Measurement, control: Array | None
) -> Batch:
    """`control` is the one in force, which may be that of a later reading."""
    if len(item.reading) != channels:
        raise ValueError(
            f"reading at t={item.time:g} has shape {item.reading.shape}, but "
            f"{type(sensor).__name__} gives ({channels},); mark a missing channel with NaN"
        )
    lent = control is not None and item.control is None
    if lent and not (takes_control(tracker.dynamics) or sees_control(sensor)):
        control = None  # It is for another sensor's reading of this time.
    if control is not None:
        check_control(tracker.dynamics, control.size, sensor, tracker.sensor)
    if item.control is not None and item.control is not control:  # It is held, and acts later.
        check_control(tracker.dynamics, item.control.size, sensor, tracker.sensor)
    if item.context is not None:
        check_context(sensor, f"context at t={item.time:g}")
    if item.noise is not None:
        check_noise(tracker.update, item.noise, f"noise at t={item.time:g}")
    if item.anchors is not None:
        check_movable(sensor, f"anchors at t={item.time:g}")
        if item.anchors.shape != np.shape(sensor.anchors):
            raise ValueError(
                f"anchors at t={item.time:g} has shape {item.anchors.shape}, "
                f"but the sensor's have {np.shape(sensor.anchors)}"
            )
    return Batch(
        np.array([item.time]),
        item.reading[None],
        controls=None if control is None else control[None],
        noise=item.noise,
        anchors=None if item.anchors is None else item.anchors.reshape(1, -1),
        contexts=None if item.context is None else item.context[None],
    )


def as_start(start: Any) -> float | None:
    return None if start is None else as_number(start, "start")


def check_prior(prior: Any, size: int | None, name: str = "prior") -> None:
    if not isinstance(prior, Gaussian):
        raise TypeError(f"{name} must be a Gaussian(mean, cov), not {type(prior).__name__}")
    if size is not None and len(prior.mean) != size:
        raise ValueError(f"{name} has shape {prior.mean.shape}, but the dynamics need ({size},)")
