"""Fixes from a record whose readings may each hold only some of the channels."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.gaussian import Gaussian
from ssm.core.sensor import SensorModel
from ssm.core.sparse import SparseReadings, as_sparse
from ssm.core.spec.sensor import (
    Anchors,
    check_follows_anchors,
    check_slots_move,
    reading_length,
    with_anchors,
)
from ssm.core.support.checks import Array

from ._anchored import AnchoredSensor, require_anchors
from ._fix import AmbiguousFixError, first_fix

MOST_AMBIGUOUS = 8
"""After this many rounds that each fit several positions, the geometry is to blame."""
AMPLE = 64
"""A round ends with this many channels. More would add little but time, and the target's motion."""


def fixes(
    sensor: SensorModel,
    readings: ArrayLike | SparseReadings,
    *,
    near: ArrayLike | None = None,
    into: Gaussian | None = None,
) -> Iterator[tuple[int, Gaussian]]:
    """Yield the `first_fix` of each round of the channels, with the row in which the round ends.

    Rows are merged until a channel repeats, unless the sensor has a clock or a common offset. The
    other arguments are those of `first_fix`. Rounds that settle no position are passed over.

    Raises
    ------
    AmbiguousFixError
        If there is no fix yet, and the first rounds, or all, fit several positions.
    """
    anchors, found = require_anchors(sensor), False
    doubts: list[AmbiguousFixError] = []
    for row, own, reading in _rounds(sensor, anchors, readings):
        try:
            yield row, first_fix(own, reading, near=near, into=into)
            found = True
        except AmbiguousFixError as doubt:
            doubts += [doubt] * (not found)
            if len(doubts) == MOST_AMBIGUOUS:
                break
    if doubts and not found:
        raise doubts[0]


def _rounds(
    sensor: Any, anchors: Anchors, record: ArrayLike | SparseReadings
) -> Iterator[tuple[int, SensorModel, Array]]:
    readings = as_sparse(record, width := reading_length(sensor))
    reading = np.full(width, np.nan)
    check_moving(sensor, readings, max(anchors.reads) + 1)
    unknowns = len(anchors.reads) + bool(getattr(sensor, "common_offset", False))
    alone, repeats = unknowns > len(anchors.position) or readings.anchors is not None, False
    for row, values in enumerate(readings.values):
        present = np.abs(values) < 1e100
        channels = readings.channels[row, present]
        if alone:
            reading = np.full(width, np.nan)
        repeats |= not np.isnan(reading[channels]).all()
        reading[channels] = values[present]
        count = np.count_nonzero(~np.isnan(reading))
        complete = alone or repeats or count >= min(len(reading), AMPLE) or row + 1 == len(readings)
        if complete and count >= unknowns:
            if readings.anchors is None:
                yield row, sensor, reading
            elif isinstance(sensor, AnchoredSensor):
                yield row, moved(sensor, channels, readings.anchors[row, present]), values[present]
            else:
                yield row, as_in_row(sensor, readings, row), reading
            reading, repeats = np.full(width, np.nan), False


def check_moving(sensor: Any, readings: SparseReadings, size: int) -> None:
    """Refuse readings that bring anchors, if a user's sensor would not follow them."""
    if readings.anchors is not None and not isinstance(sensor, AnchoredSensor):
        check_slots_move(sensor, channels := reading_length(sensor), readings.anchors.shape[2])
        check_follows_anchors(sensor, size, channels)


def as_in_row(sensor: Any, readings: SparseReadings, row: int) -> Any:
    """Return a copy of a user's sensor, with its anchors where that row has them."""
    if readings.anchors is None:
        return sensor
    points, present = np.array(sensor.anchors, float), ~np.isnan(readings.values[row])
    points[readings.channels[row, present]] = readings.anchors[row, present]
    return with_anchors(sensor, points)


def moved(sensor: AnchoredSensor, channels: Any, anchors: Array) -> AnchoredSensor:
    """Return the sensor of these channels alone, which may repeat, with their anchors there."""
    variance, offsets = (
        np.broadcast_to(each, sensor._channels)[channels]
        for each in (sensor.variance, sensor.offsets)
    )
    changes: dict[str, Any] = {"variance": variance, "offsets": offsets}
    return attrs.evolve(sensor, anchors=anchors, biases=None, calibration=None, **changes)
