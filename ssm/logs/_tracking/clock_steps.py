"""Steps of a receiver's clock, which move every pseudorange at once and say nothing of the place."""

import attrs
import numpy as np

from ssm.core.support.checks import Array
from ssm.logs._tracking.record import Record

MILLISECOND = 299_792.458
"""In metres. Many receivers step by whole ones, to keep their clock near the satellites'."""
CLEAR = 4.0
"""A step exceeds this many times the disagreement of the satellites about it."""
MEMORY = 20
"""The epochs over which the usual disagreement is averaged."""


class ClockSteps:
    """Takes the steps out of a record as it comes, so the filter's clock need only drift.

    Each satellite's last two readings predict its next. A step is what they all miss by.
    """

    def __init__(self, total: float = 0.0) -> None:
        self._past = np.empty((3, 0))
        """For each satellite: the time and value of its last reading, and the rate before it."""
        self._total, self._usual, self._count = total, 0.0, 0
        self.times: list[float] = []
        """When the clock stepped in the last record."""

    def totals(self, record: Record) -> Array:
        """Return how far the clock has stepped by each epoch. The record follows the last."""
        self.times, readings = [], record.readings
        if record.kind != "pseudorange":
            return np.zeros(len(record.times))
        unheard = np.full((3, len(record.anchors) - self._past.shape[1]), np.nan)
        self._past = np.hstack([self._past, unheard])
        rows = zip(record.times.tolist(), readings.values, readings.channels, strict=True)
        return np.array([self._next(*row) for row in rows])

    def _next(self, time: float, values: Array, channels: Array) -> float:
        heard = np.abs(values) < 1e100
        values, channels = values[heard] - self._total, channels[heard]
        then, last, rates = self._past[:, channels]
        waits = np.where(then < time, time - then, np.nan)
        if step := self._step(values - last - rates * waits, (values - last)[waits < 10]):
            self._total, values = self._total + step, values - step
            self.times.append(time)
        self._past[:, channels] = np.full(len(values), time), values, (values - last) / waits
        return self._total

    def _step(self, misses: Array, changes: Array) -> float:
        """With no rates yet, only whole milliseconds stand out among the `changes`."""
        if len(misses := np.sort(misses[~np.isnan(misses)])) < 3:
            whole = np.round(changes / MILLISECOND)
            return MILLISECOND * float(whole[0]) if len(whole) > 2 and not np.ptp(whole) else 0.0
        middle = float(misses[len(misses) // 2])
        spread = float(np.sort(np.abs(misses - middle))[(len(misses) + 1) // 2]) / 0.6745
        limit = CLEAR * max(spread, self._usual)
        whole_step = MILLISECOND * round(middle / MILLISECOND)
        if abs(middle) > 10 * limit and abs(middle - whole_step) < min(MILLISECOND / 300, abs(middle) / 2):
            return whole_step
        if self._count > 2 and abs(middle) > limit and not self.times[-1:] == [self._past[0].max()]:
            return middle
        self._count += 1
        size = max(spread, 2 * abs(middle))
        self._usual += (size - self._usual) / min(self._count, MEMORY)
        return 0.0


def without_steps(record: Record, totals: Array) -> Record:
    if not totals.any():
        return record
    values = record.readings.values - totals[:, None]
    return attrs.evolve(record, readings=attrs.evolve(record.readings, values=values))
