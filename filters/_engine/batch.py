"""The inputs of a run, checked and laid out for the kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.methods import is_built_in
from ssm.core.measurement import Measurement
from ssm.core.support.checks import Array, as_array, as_number, finite, flattened
from ssm.filters._engine.pairing import check_control, check_noise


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
    if controls is not None:
        controls = np.ascontiguousarray(_as_rows(finite(controls, "controls"), None))
        if controls.ndim != 2 or len(controls) != len(values):
            raise ValueError(
                f"controls has shape {controls.shape}, but must have ({len(values)}, c), "
                "one row for each reading"
            )
        check_control(dynamics, controls.shape[1])
    return Batch(as_times(times, len(values), start), np.ascontiguousarray(values), controls)


def from_measurement(tracker: Any, sensor: Any, channels: int, item: Measurement) -> Batch:
    if len(item.reading) != channels:
        raise ValueError(
            f"reading at t={item.time:g} has shape {item.reading.shape}, but "
            f"{type(sensor).__name__} gives ({channels},); mark a missing channel with NaN"
        )
    if item.control is not None:
        check_control(tracker.dynamics, item.control.size)
    if item.noise is not None:
        check_noise(tracker.update, item.noise, f"noise at t={item.time:g}")
    if item.anchors is not None:
        if not (is_built_in(sensor, "measure") and hasattr(sensor, "_geometry")):
            raise ValueError(
                f"anchors at t={item.time:g} cannot reach {type(sensor).__name__}.measure; "
                "give the Measurement a sensor that is built at the new place instead"
            )
        if item.anchors.shape != sensor.anchors.shape:
            raise ValueError(
                f"anchors at t={item.time:g} has shape {item.anchors.shape}, "
                f"but the sensor's have {sensor.anchors.shape}"
            )
    return Batch(
        np.array([item.time]),
        item.reading[None],
        controls=None if item.control is None else item.control[None],
        noise=item.noise,
        anchors=None if item.anchors is None else item.anchors.reshape(1, -1),
    )


def as_start(start: Any) -> float | None:
    return None if start is None else as_number(start, "start")
