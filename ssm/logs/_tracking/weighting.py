"""How a reading's error grows with its range, or as a satellite's signal weakens."""

from typing import NamedTuple, Self

import numpy as np

from ssm.core.support.checks import Array
from ssm.logs._tracking.record import Record

SLIGHT = 0.3
"""The change in the logarithm of the error, over one deviation of the covariate, that is half
believed. Smaller ones come as easily of a blocked anchor."""
UNDILUTED = 1.2
"""Innovations also hold the track's own error, which flattens the line by about this much."""
LEAST_READINGS, BANDS = 100, 8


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
            measures = measures - errors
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
