"""The white noise that a record's readings show by themselves, with no track."""

import math
from typing import Any

import numpy as np

from ssm.logs._tracking.record import Record, row_factor


def scatter(record: Record) -> float | None:
    """Return the sigma that readings show about the line through their neighbours, if any do.

    It needs no track. What the path bends from one reading to the next counts too.
    """
    (row, slot), readings = record.by_channel(), record.readings
    times, values, channels = record.times[row], readings.values[row, slot], readings.channels
    here = np.arange(1, len(row) - 1)
    spans, channels = times[here + 1] - times[here - 1], channels[row, slot]
    usable = (channels[here + 1] == channels[here - 1]) & (spans > 0)
    if clocked := record.kind in ("toa", "pseudorange"):  # The same clocks must enter each gap.
        usable &= row[here + 1] - row[here - 1] == 2
    if len(here := here[usable]) < 10:
        return None
    late = (times[here] - times[here - 1]) / spans[usable]
    gaps = values[here] - (1 - late) * values[here - 1] - late * values[here + 1]
    variances: Any = row_factor(record.kind) ** 2
    if readings.variances is not None:
        variances = readings.variances[row[here], slot[here]]
    variances = (1 + late**2 + (1 - late) ** 2) * variances
    if clocked:  # Two readings of one epoch differ by no clock.
        order = np.argsort(row[here], kind="stable")
        if not (same := np.diff(row[here][order]) == 0).any():
            return None
        first, second = order[:-1][same], order[1:][same]
        gaps, variances = gaps[first] - gaps[second], variances[first] + variances[second]
    sizes = np.abs(gaps) / np.sqrt(variances)
    # Half of a normal's draws lie within 0.6745 deviations. Coarse rounding can make that 0.
    return float(np.median(sizes) / 0.6745 or sizes.std()) or None


def least_sigma(record: Record) -> float:
    """Readings are no better than their rounding, nor than a hundred-thousandth of the array."""
    least = 1e-3 if record.in_orbit else 1e-5 * record.radius * abs(record.scale)
    values = record.readings.values[:5000]
    values = np.unique(values[np.abs(values) < 1e9])
    for step in (1.0, 0.1, 0.01, 0.001):
        if len(values) and np.abs(values / step - np.round(values / step)).max() < 1e-3:
            return max(step / math.sqrt(12) / row_factor(record.kind), least)
    return least
