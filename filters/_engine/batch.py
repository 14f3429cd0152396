"""The inputs of a run, checked and laid out for the kernels."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.describe import check_control
from ssm.core.binding.methods import is_built_in
from ssm.core.measurement import Measurement
from ssm.core.sparse import SparseReadings
from ssm.core.support.checks import Array, as_array, as_number, finite, flattened

from .pairing import check_noise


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


def _as_rows(array: Array, width: int | None) -> Array:
    """Accept a series of scalars, and a stack of column vectors."""
    if array.ndim == 1 and (width in (1, None) or not array.size):
        return array.reshape(len(array), width or 1)
    return array[:, :, 0] if array.ndim == 3 and array.shape[2] == 1 else array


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
    dynamics: Any, channels: int, readings: Any, times: Any, start: float | None, controls: Any
) -> Batch:
    given = as_array(readings, "readings")
    values = given if given.ndim == 2 else _as_rows(given, channels)
    if values.ndim != 2 or values.shape[1] != channels:
        raise ValueError(
            f"readings has shape {given.shape}, but a sensor of {channels} channels needs "
            f"(T, {channels}); mark a missing channel with NaN"
        )
    times = as_times(times, len(values), start)
    return Batch(times, np.ascontiguousarray(values), as_controls(dynamics, controls, times))


def ignore_control() -> None:
    warnings.warn(
        "readings of one time have different controls, and only the first has time to act; "
        "give them all the control of that time",
        RuntimeWarning,
        stacklevel=2,
    )


def as_controls(dynamics: Any, controls: Any, times: Array) -> Array | None:
    if controls is None:
        return None
    rows, steps = np.ascontiguousarray(_as_rows(finite(controls, "controls"), None)), len(times)
    if rows.ndim != 2 or len(rows) != steps:
        raise ValueError(
            f"controls has shape {rows.shape}, but must have ({steps}, c), one row for each reading"
        )
    check_control(dynamics, rows.shape[1])
    tied = np.flatnonzero(times[1:] == times[:-1])
    if len(tied) and (rows[tied] != rows[tied + 1]).any():
        ignore_control()
    return rows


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
    covariance: Array,
    readings: SparseReadings,
    times: Any,
    start: float | None,
    controls: Any,
) -> Batch:
    _check_sparse(tracker.sensor, covariance, readings)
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
        as_controls(tracker.dynamics, controls, times),
        channels=channels,
        variances=variances,
        anchors=None if anchors is None else anchors.reshape(steps, math.prod(anchors.shape[1:])),
        given_slots=order,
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
    if control is not None:
        check_control(tracker.dynamics, control.size)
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
    )


def as_start(start: Any) -> float | None:
    return None if start is None else as_number(start, "start")
