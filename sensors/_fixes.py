"""Fixes from a record whose readings may each hold only some of the channels."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.gaussian import Gaussian
from ssm.core.sensor import SensorModel
from ssm.core.sparse import SparseReadings, as_sparse
from ssm.core.spec.sensor import Anchors, reading_length
from ssm.core.support.checks import Array

from ._anchored import AnchoredSensor, require_anchors, require_movable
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
            else:
                there = moved(require_movable(sensor), channels, readings.anchors[row, present])
                yield row, there, values[present]
            reading, repeats = np.full(width, np.nan), False


def moved(sensor: AnchoredSensor, channels: Any, anchors: Array) -> AnchoredSensor:
    """Return the sensor of these channels alone, which may repeat, with their anchors there."""
    variance, offsets = (
        np.broadcast_to(each, sensor._channels)[channels]
        for each in (sensor.variance, sensor.offsets)
    )
    changes: dict[str, Any] = {"variance": variance, "offsets": offsets}
    return attrs.evolve(sensor, anchors=anchors, biases=None, calibration=None, **changes)
