"""Steps in the readings that no motion explains: of a receiver's clock, and of anchors' offsets.

They are taken out of a record before any filter sees it, whatever its update or its aid.
"""

from typing import NamedTuple, Self

import attrs
import numpy as np

from ssm.core.support.checks import Array
from ssm.logs._tracking.epochs import Index
from ssm.logs._tracking.record import Record, Sensor
from ssm.sensors import residuals

MILLISECOND = 299_792.458
"""In metres. Many receivers step by whole ones, to keep their clock near the satellites'."""
NEARLY = 1000.0
"""A step within these metres of whole milliseconds is taken for exactly that."""
CLEAR = 4.0
"""A step exceeds this many times the disagreement of the satellites about it."""
MEMORY = 20
"""The epochs over which the usual disagreement is averaged."""
SIDE, NEAREST = 10, 3
"""The rounds on each side from which a step in the offsets is measured, and seen to be sudden."""
PLAIN, LEAST = 16.0, 36.0
"""A channel's squared step, in its own deviations, counts up to the first, and all must reach the
second. So it takes three: one blocked anchor also jumps."""


class ClockSteps:
    """Takes the steps out of a record as it comes, so the filter's clock need only drift.

    Each satellite's last two readings predict its next. A step is what they all miss by.
    """

    def __init__(self, total: float = 0.0) -> None:
        self._past = np.empty((3, 0))
        """For each satellite: the time and value of its last reading, and the rate before it."""
        self._total, self._usual, self._count = total, 0.0, 0
        self._stepped = False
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

    def _next(self, time: float, values: Array, channels: Index) -> float:
        heard = np.abs(values) < 1e100
        values, channels = values[heard] - self._total, channels[heard]
        then, last, rates = self._past[:, channels]
        waits = np.where(then < time, time - then, np.nan)
        if step := self._step(values - last - rates * waits, (values - last)[waits < 10]):
            self._total, values = self._total + step, values - step
            self.times.append(time)
        self._stepped = bool(step)
        self._past[:, channels] = np.full(len(values), time), values, (values - last) / waits
        return self._total

    def _step(self, misses: Array, changes: Array) -> float:
        """With no rates yet, only whole milliseconds stand out among the `changes`."""
        if len(misses := np.sort(misses[~np.isnan(misses)])) < 3:
            counts = np.round(changes / MILLISECOND)
            return MILLISECOND * float(counts[0]) if len(counts) > 2 and not np.ptp(counts) else 0.0
        middle = float(misses[len(misses) // 2])
        spread = float(np.sort(np.abs(misses - middle))[(len(misses) + 1) // 2]) / 0.6745
        limit = CLEAR * max(spread, self._usual)
        whole = MILLISECOND * round(middle / MILLISECOND)
        if whole and abs(middle) > 10 * limit and abs(middle - whole) < NEARLY:
            return whole
        # Two running are a change in the clock's rate, which is the filter's to follow.
        if self._count > 2 and abs(middle) > limit and not self._stepped:
            return middle
        self._count += 1
        size = max(spread, 2 * abs(middle))
        self._usual += (size - self._usual) / min(self._count, MEMORY)
        return 0.0


def _step_kernel(side: int, degree: int) -> Array:
    """Return the weights that give the step in the middle of a polynomial, by least squares."""
    around = np.arange(2 * side) - side + 0.5
    return np.asarray(
        np.linalg.pinv(np.column_stack([around > 0, np.vander(around, degree + 1)]))[0]
    )


class OffsetStep(NamedTuple):
    """From `time` on, each channel reads more by its `sizes`, as when anchors are restarted."""

    time: float
    sizes: Array

    @classmethod
    def likeliest(cls, record: Record) -> Self | None:
        """Return the moment at which the channels most plainly jump together, if they ever do.

        Around each round, every channel's readings are fitted with a parabola and a step. A dash
        passes for one too, but shows none over the few rounds nearest.
        """
        if record.kind not in ("range", "tdoa"):
            return None
        row, slot = record.by_channel()
        channels, values = record.readings.channels[row, slot], record.readings.values[row, slot]
        most = np.bincount(channels).max(initial=1) if len(channels) else 1
        if (
            len(rounds := record.times[:: max(len(record.times) // most, 1)]) < 6 * SIDE
            or most < 6 * SIDE
        ):
            return None
        wide, narrow = _step_kernel(SIDE, 2), np.pad(_step_kernel(NEAREST, 1), SIDE - NEAREST)
        scores, evidence = np.zeros((2, len(rounds) - 2 * SIDE + 1))
        even = rounds[2 * SIDE - 1 :] - rounds[: 1 - 2 * SIDE] < 3 * SIDE * np.median(
            np.diff(rounds)
        )
        ends = np.flatnonzero(np.diff(channels, prepend=-1, append=-1))

        def steps_of(own: slice, rounds: Array, kernel: Array = wide) -> Array:
            """They are 0 unless the channel is heard on both sides."""
            times, read = record.times[row[own]], values[own]
            calm = np.sort([read[:-2], read[1:-1], read[2:]], axis=0)[1]  # Without lone spikes.
            steps = np.correlate(np.interp(rounds, times[1:-1], calm), kernel)
            counts = np.searchsorted(times, rounds)
            heard = counts[SIDE:] - counts[:-SIDE] > SIDE / 2
            return np.asarray(steps * (heard[: len(steps)] & heard[SIDE - 1 :]))

        heard = [own for own in map(slice, ends, ends[1:]) if own.stop - own.start > 2 * SIDE]
        for own in heard:
            if (steps := steps_of(own, rounds)).any():
                usual = np.quantile(np.abs(steps[steps != 0]), 0.68)
                scores += ((steps / usual) ** 2).clip(max=PLAIN)
                evidence += np.sqrt((steps_of(own, rounds, narrow) * steps).clip(0)) / usual
        # Among many channels, chance alone gives each about 1.
        if not (plain := even & (scores > LEAST + 2 * (len(heard) - 3))).any():
            return None
        best, sizes = int((evidence * plain).argmax()), np.zeros(channels.max() + 1)
        for own in heard:
            sizes[channels[own.start]] = steps_of(own, rounds[best : best + 2 * SIDE])[0]
        return cls(float(rounds[best + SIDE - 1 : best + SIDE + 1].mean()), sizes)

    def with_newcomers(self, record: Record, sensor: Sensor, states: Array) -> Self:
        """A channel that joins at the step has no past, so it is measured from the target's."""
        (row, slot), sizes, end = record.by_channel(), self.sizes.copy(), 2 * record.dims
        channels = record.readings.channels[row, slot]
        last = max(int(np.searchsorted(record.times, self.time - record.cycle)) - 1, 0)
        for first in np.flatnonzero(np.diff(channels, prepend=-1)):
            own = first + np.flatnonzero(channels[first : first + NEAREST] == channels[first])
            if 0 < record.times[row[first]] - self.time < 2 * record.cycle:
                coasted = np.tile(states[last], (len(own), 1))
                waits = record.times[row[own], None] - record.times[last]
                coasted[:, 0:end:2] += waits * coasted[:, 1:end:2]
                misses = residuals(sensor, record.readings[row[own]], coasted)
                sizes[channels[first]] = np.median(misses[np.arange(len(own)), slot[own]])
        return self._replace(sizes=sizes)


def without_steps(
    record: Record, clock: Array | float, offsets: OffsetStep | None = None
) -> Record:
    """`clock` is how far that has stepped by each epoch."""
    if offsets is None and not np.any(clock):
        return record
    readings = record.readings
    values = readings.values - np.reshape(clock, (-1, 1))
    if offsets:  # A channel that was first heard afterwards has no step.
        sizes = np.append(offsets.sizes, 0.0)[readings.channels.clip(max=len(offsets.sizes))]
        values -= sizes * (record.times > offsets.time)[:, None]
    return attrs.evolve(record, readings=attrs.evolve(readings, values=values))
