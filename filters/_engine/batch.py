"""The inputs of a run, checked and laid out for the kernels."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.methods import is_built_in
from ssm.core.measurement import Measurement
from ssm.core.sparse import SparseReadings
from ssm.core.spec.dynamics import check_control, takes_control
from ssm.core.spec.sensor import sees_control
from ssm.core.support.checks import Array, as_array, as_number, finite, flattened

from .extras import Extras, as_contexts, as_controls, as_noises, as_rows, check_context
from .pairing import Pairing, check_noise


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
    tracker: Any, pairing: Pairing, readings: Any, times: Any, start: float | None, extras: Extras
) -> Batch:
    given, channels = as_array(readings, "readings"), len(pairing.covariance)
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
        as_controls(tracker, pairing, extras.controls, times),
        contexts=as_contexts(tracker.sensor, pairing, extras.contexts, values),
    )
    if extras.noises is None:
        return batch
    noises = as_noises(tracker.update, extras.noises, values)
    if noises.ndim == 2 and not pairing.varies:
        return batch._replace(noise=np.eye(channels), variances=noises)
    noises = noises if noises.ndim == 3 else noises[:, None] * np.eye(channels)
    return batch._replace(noises=noises.reshape(len(values), channels**2))


def _check_movable(sensor: Any, name: str) -> None:
    if not (is_built_in(sensor, "measure") and hasattr(sensor, "_geometry")):
        raise ValueError(
            f"{name} cannot reach {type(sensor).__name__}.measure; "
            "give the Measurement a sensor that is built at the new place instead"
        )


def _check_sparse(sensor: Any, covariance: Array, readings: SparseReadings) -> None:
    name, most = type(sensor).__name__, readings.channels.max(initial=0)
    if most >= len(covariance):
        raise ValueError(
            f"channels holds {most}, but those of {name} run from 0 to {len(covariance) - 1}"
        )
    if readings.variances is not None and not np.diagonal(covariance).all():
        raise ValueError(f"variances rescale the R of {name}, so give it no variance of zero")
    if readings.anchors is not None:
        _check_movable(sensor, "anchors")
        if hasattr(sensor, "pairs"):
            raise ValueError(
                f"anchors has one place a slot, but a channel of {name} has two anchors; "
                "use Measurement(..., anchors=...)"
            )
        if readings.anchors.shape[2] != sensor.anchors.shape[1]:
            raise ValueError(
                f"anchors has shape {readings.anchors.shape}, "
                f"but those of {name} have {sensor.anchors.shape[1]} coordinates"
            )


def from_sparse(
    tracker: Any,
    pairing: Pairing,
    readings: SparseReadings,
    times: Any,
    start: float | None,
    extras: Extras,
) -> Batch:
    if extras.noises is not None:
        raise ValueError("noises must be left out: SparseReadings carry their own variances")
    _check_sparse(tracker.sensor, pairing.covariance, readings)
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
        as_controls(tracker, pairing, extras.controls, times),
        channels=channels,
        variances=variances,
        anchors=None if anchors is None else anchors.reshape(steps, math.prod(anchors.shape[1:])),
        given_slots=order,
        contexts=as_contexts(tracker.sensor, pairing, extras.contexts, values),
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
    if item.context is not None:
        check_context(sensor, f"context at t={item.time:g}")
    if item.noise is not None:
        check_noise(tracker.update, item.noise, f"noise at t={item.time:g}")
    if item.anchors is not None:
        _check_movable(sensor, f"anchors at t={item.time:g}")
        if item.anchors.shape != sensor.anchors.shape:
            raise ValueError(
                f"anchors at t={item.time:g} has shape {item.anchors.shape}, "
                f"but the sensor's have {sensor.anchors.shape}"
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
