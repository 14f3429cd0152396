"""Readings set against a finished track."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm.core.algebra.space import difference
from ssm.core.binding.methods import as_states, call_model, returned
from ssm.core.sensor import SensorModel
from ssm.core.sparse import SparseReadings, as_sparse
from ssm.core.spec.parts import declared_rotations, require_methods
from ssm.core.spec.sensor import reading_length
from ssm.core.support.checks import Array

from ._anchored import AnchoredSensor
from ._fixes import as_in_row, check_moving, moved

_CELLS = 20_000


def residuals(
    sensor: SensorModel, readings: ArrayLike | SparseReadings, states: ArrayLike
) -> Array:
    """Return each reading less what the sensor would read in its row of `states`, (T, n).

    The result has the shape of the readings' values, with NaN where they have. For a sensor with a
    common offset, each row's median is taken off.
    """
    require_methods(sensor, "sensor", "measure", "covariance")
    channels = reading_length(sensor)
    readings, states = as_sparse(readings, channels), as_states(states)
    if len(states) != len(readings):
        raise ValueError(f"states has {len(states)} rows, but readings has {len(readings)}")
    check_moving(sensor, readings, states.shape[1])
    if rotations := declared_rotations(sensor, channels):
        return _with_rotations(sensor, channels, rotations, readings, states)
    gaps = readings.values.copy()
    size = max(_CELLS // channels, 1) if readings.anchors is None else max(512 // gaps.shape[1], 1)
    for first in range(0, len(gaps), size):
        rows = slice(first, first + size)
        gaps[rows] -= _predicted(sensor, channels, readings, rows, states[rows])
    angular = np.isin(readings.channels, getattr(sensor, "angles", ())) & np.isfinite(gaps)
    gaps[angular] = difference(gaps[angular][:, None], np.zeros(1), [0])[:, 0]
    if getattr(sensor, "common_offset", False):
        usable = np.where(np.isfinite(gaps), gaps, np.nan)
        heard = ~np.isnan(usable).all(axis=1)
        gaps[heard] -= np.nanmedian(usable[heard], axis=1, keepdims=True)
    return gaps


def _with_rotations(
    sensor: Any, count: int, rotations: tuple[int, ...], readings: SparseReadings, states: Array
) -> Array:
    """A rotation's channels are subtracted together, so the slots are first put in their places."""
    rows, slots = np.nonzero(~np.isnan(readings.values))
    places, full = (rows, readings.channels[rows, slots]), np.full((len(states), count), np.nan)
    full[places] = readings.values[rows, slots]
    values = _measured(sensor, count, readings, range(len(states)), states)
    gaps = np.full(readings.values.shape, np.nan)
    gaps[rows, slots] = difference(full, values, getattr(sensor, "angles", ()), rotations)[places]
    return gaps


def _measured(
    sensor: Any, count: int, readings: SparseReadings, rows: range, states: Array
) -> Array:
    """All channels. A user's sensor whose anchors move is asked a row at a time."""
    if readings.anchors is None or isinstance(sensor, AnchoredSensor):
        calls = [(sensor, states)]
    else:
        calls = [
            (as_in_row(sensor, readings, r), x[None]) for r, x in zip(rows, states, strict=True)
        ]
    name = f"{type(sensor).__name__}.measure"
    return np.vstack(
        [returned(call_model(own, "measure", x.copy()), (len(x), count), name) for own, x in calls]
    )


def _predicted(
    sensor: SensorModel, count: int, readings: SparseReadings, rows: slice, states: Array
) -> Array:
    channels = readings.channels[rows]
    values = _measured(sensor, count, readings, range(len(readings))[rows], states)
    predicted = np.take_along_axis(values, channels, axis=1)
    if readings.anchors is not None and isinstance(sensor, AnchoredSensor):
        # Every slot is an anchor of its own. What the state adds to a channel stays as it was.
        slots = np.arange(channels.size).reshape(channels.shape)
        there = np.nan_to_num(readings.anchors[rows]).reshape(channels.size, -1)
        for sign, places in ((1, there), (-1, sensor.anchors[channels.ravel()])):
            values = moved(sensor, channels.ravel(), places).measure(states)
            predicted += sign * np.take_along_axis(values, slots, axis=1)
    return predicted
