"""The inputs of a run, checked and laid out for the kernels."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.measurement import Measurement
from ssm.core.sparse import SparseReadings
from ssm.core.spec.dynamics import check_control, takes_control
from ssm.core.spec.sensor import check_movable, sees_control
from ssm.core.spec.update import check_noise
from ssm.core.support.checks import Array, as_array, as_number, finite, flattened

from .extras import Extras, as_contexts, as_controls, as_noises, as_rows, check_context
from .pairing import FilterSpec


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
        check_movable(sensor, "anchors")
        if len(sensor.anchors) != len(covariance) or hasattr(sensor, "pairs"):
            raise ValueError(
                f"anchors has one place a slot, but a channel of {name} has two anchors; "
                "use Measurement(..., anchors=...)"
            )
        if readings.anchors.shape[2] != np.shape(sensor.anchors)[1]:
            raise ValueError(
                f"anchors has shape {readings.anchors.shape}, "
                f"but those of {name} have {np.shape(sensor.anchors)[1]} coordinates"
            )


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
