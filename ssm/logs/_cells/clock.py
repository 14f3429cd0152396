"""Turning seconds back into time stamps in the style of the file that they came from."""

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.support.values import Value

SECOND = 10**9


def decimals_needed(nanoseconds: NDArray[np.int64]) -> int:
    """Return how many decimals of a second spell all of these times exactly."""
    common = int(np.gcd.reduce(nanoseconds, initial=SECOND))
    return next(digits for digits in range(10) if common % 10 ** (9 - digits) == 0)


@attrs.frozen(slots=False, kw_only=True)
class LogClock(Value):
    """Where a log's times count from, and how its file spelt them. It is `Log.clock`."""

    origin: int = 0  # Whole seconds; since 1970 for dates.
    decimals: int = 0  # Of a second.
    shift: int = 0  # Numbers count units of 10**-shift seconds.
    separator: str | None = None  # Between date and time; None for numbers.
    zone: str = ""  # As it was written; "" for none.
    offset: int = 0  # The zone's seconds ahead of UTC.

    def seconds(self, nanoseconds: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the time since the origin."""
        return (nanoseconds - self.origin * SECOND) / 1e9

    def fitting(self, times: ArrayLike) -> "LogClock":
        """Return this clock, with more decimals if some of `times` fall between its ticks."""
        seconds = np.asarray(times, dtype=np.float64)
        between = np.abs(np.round(seconds, self.decimals) - seconds) > 2 * np.spacing(abs(seconds))
        needed = decimals_needed(np.rint(seconds[between] % 1 * 1e9).astype(np.int64))
        return attrs.evolve(self, decimals=max(self.decimals, needed))

    def stamps(self, times: ArrayLike) -> list[str]:
        """Spell seconds since the origin as the file would have."""
        seconds = np.atleast_1d(np.asarray(times, dtype=np.float64))
        digits = max(self.fitting(seconds).decimals, self.shift)
        whole = np.floor(seconds)
        ticks = (whole.astype(np.int64) + self.origin + self.offset) * 10**digits
        ticks += np.rint((seconds - whole) * 10**digits).astype(np.int64)
        digits -= self.shift
        if self.separator is None:
            units, parts = np.divmod(np.abs(ticks), 10**digits)
            pairs = zip((ticks < 0).tolist(), units.tolist(), strict=True)
            heads = [f"-{unit}" if negative else str(unit) for negative, unit in pairs]
        else:
            units, parts = np.divmod(ticks, 10**digits)
            dates = np.datetime_as_string(units.astype("datetime64[s]")).tolist()
            heads = [date.replace("T", self.separator) for date in dates]
        if not digits:
            return [head + self.zone for head in heads]
        rows = zip(heads, parts.tolist(), strict=True)
        return [f"{head}.{part:0{digits}}{self.zone}" for head, part in rows]
