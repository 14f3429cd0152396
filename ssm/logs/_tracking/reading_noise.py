"""What readings show of their own noise: its scatter, its floor, and how it differs among them."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ssm.core.support.checks import Array
from ssm.logs._tracking.record import Record, row_factor

SLIGHT = 0.3
"""The change in the logarithm of the error, over one deviation of the covariate, that is half
believed. Smaller ones come as easily of a blocked anchor."""
UNDILUTED = 1.2
"""Innovations also hold the track's own error, which flattens the line by about this much."""
LEAST_READINGS, BANDS = 100, 8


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
    # A standard error is added, since too low a sigma does more harm than too high a one.
    return float(np.median(sizes) / 0.6745 or sizes.std()) * (1 + 1.5 / len(sizes) ** 0.5) or None


def least_sigma(record: Record) -> float:
    """Readings are no better than their rounding, nor than a hundred-thousandth of the array."""
    least = 1e-3 if record.in_orbit else 1e-5 * record.radius * abs(record.scale)
    values = record.readings.values[:5000]
    values = np.unique(values[np.abs(values) < 1e9])
    for step in (1.0, 0.1, 0.01, 0.001):
        if len(values) and np.abs(values / step - np.round(values / step)).max() < 1e-3:
            return max(step / math.sqrt(12) / row_factor(record.kind), least)
    return least


def covariate(record: Record) -> Array | None:
    """Return, by slot, the measure that may foretell a reading's error: its range or its C/N0."""
    return record.readings.values if record.kind == "range" else record.cn0


class Weighting(NamedTuple):
    """A reading's deviation is the usual one times exp(slope · (covariate − centre))."""

    slope: float
    centre: float
    low: float
    high: float
    """The covariate counts as no more extreme than these."""

    @classmethod
    def fitted(cls, record: Record, errors: Array) -> Self | None:
        """Fit a line to the logarithm of the errors' upper quartile, in bands of the covariate.

        The slope is Theil and Sen's median, which a band or two with a blocked anchor do not move.
        What a sigma column says of the errors is taken out first.
        """
        if (measures := covariate(record)) is None:
            return None
        if record.kind == "range":  # A delay lengthens its own reading, but not the prediction.
            measures = measures - np.where(np.isfinite(errors), errors, 0.0)
        variances = record.readings.variances
        errors = np.abs(errors) / (1.0 if variances is None else np.sqrt(variances))
        known = (errors < 1e100) & (np.abs(measures) < 1e100)
        if known.sum() < LEAST_READINGS:
            return None
        measures, errors = measures[known], errors[known]
        bands = np.array_split(np.argsort(measures), BANDS)
        middles = np.array([np.median(measures[band]) for band in bands])
        sizes = np.log([np.quantile(errors[band], 0.75) + 1e-300 for band in bands])
        rises, runs = sizes - sizes[:, None], middles - middles[:, None]
        if not (runs > 0).any():
            return None
        spread = float(middles.std())
        effect = UNDILUTED * spread * float(np.median(rises[runs > 0] / runs[runs > 0]))
        slope = effect**5 / (effect**4 + SLIGHT**4) / spread
        low, high = np.quantile(measures, [0.02, 0.98]).tolist()
        # The usual deviation is that of the readings which a track leans on.
        precisions = cls(slope, float(middles.mean()), low, high)._at(measures) ** -2
        return cls(
            slope, float(np.average(measures.clip(low, high), weights=precisions)), low, high
        )

    def factors(self, record: Record) -> Array:
        """Return each slot's deviation, as a multiple of the usual one."""
        measures = covariate(record)
        return np.ones(record.readings.values.shape) if measures is None else self._at(measures)

    def _at(self, measures: Array) -> Array:
        gaps = np.nan_to_num(measures.clip(self.low, self.high) - self.centre)
        return np.asarray(np.exp((self.slope * gaps).clip(-5, 5)))
