"""A track on a regular grid: rows without readings, in the same run of the filter."""

from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm import SparseReadings
from ssm.core.support.checks import Array, as_number
from ssm.logs._cells.clock import SECOND, LogClock
from ssm.logs._wording import option

MOST_ROWS = 5_000_000


def checked_step(every: float | None) -> int | None:
    """Return the grid's step in nanoseconds."""
    if every is not None and not 1e-6 <= as_number(every, "every") <= 1e9:
        raise ValueError(f"--every (every=) must be from 1e-6 to 1e9 seconds, not {every!r}")
    return None if every is None else round(every * SECOND)


def ticks(clock: LogClock, step: int, start: float, stop: float) -> Array:
    """Return the multiples of `step` from `start` to `stop`, so that all tags share them."""
    first, last = round(start * SECOND), round(stop * SECOND)
    first += -(first + clock.origin * SECOND) % step
    if (count := (last - first) // step + 1) > MOST_ROWS:
        raise ValueError(
            f"a row every {step / SECOND:g} s for {stop - start:,.0f} s makes over {MOST_ROWS:,}. "
            f"Give a longer {option('every', 'SECONDS')}, or split the log."
        )
    return (first + step * np.arange(count)) / 1e9


class Grid(NamedTuple):
    """The times of the epochs and of the grid together, and which are the grid's."""

    times: Array
    regular: NDArray[np.bool_]

    @classmethod
    def among(cls, epochs: Array, clock: LogClock, step: int) -> "Grid":
        extra = ticks(clock, step, epochs[0], epochs[-1])
        if not len(extra):
            raise ValueError(
                f"no multiple of {step / SECOND:g} s falls within the log. "
                f"Give a shorter {option('every', 'SECONDS')}."
            )
        return cls.of(epochs, extra)

    @classmethod
    def of(cls, epochs: Array, extra: Array) -> "Grid":
        # A row of the grid comes after the readings of its own time, and so has their benefit.
        places = np.searchsorted(epochs, extra, "right")
        return cls(np.insert(epochs, places, extra), np.insert(epochs > np.inf, places, True))

    @property
    def before(self) -> NDArray[np.intp]:
        """For each time, the last epoch up to it."""
        return np.cumsum(~self.regular) - 1

    def padded(self, readings: SparseReadings) -> SparseReadings:
        """Return the readings, with an empty row for each time of the grid."""
        rows = readings[self.before]
        return attrs.evolve(rows, values=np.where(self.regular[:, None], np.nan, rows.values))

    def means(self, values: NDArray[np.floating]) -> NDArray[np.float32]:
        """Average the epochs' values up to each time of the grid. NaN counts as no value."""
        row, known = np.cumsum(self.regular)[~self.regular], ~np.isnan(values)
        sums, counts = np.zeros((2, self.regular.sum() + 1, *values.shape[1:]), np.float32)
        np.add.at(sums, row, np.where(known, values, 0))
        np.add.at(counts, row, known)
        return np.asarray(sums / np.where(counts > 0, counts, np.nan))[:-1]
