"""Times that are dates or durations: the seconds between them, for models that know only those.

Seconds are never turned back into dates. Results show the very values that were given.
"""

import datetime
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike

from ssm.core.support.checks import Array, as_number

if TYPE_CHECKING:
    import pandas as pd

Duration: TypeAlias = float | datetime.timedelta | np.timedelta64
Time: TypeAlias = Union[Duration, datetime.date, np.datetime64, "pd.Period"]
Times: TypeAlias = ArrayLike | Sequence[Time]

NUMBER, DURATION = "a number", "a duration"
NAIVE, AWARE = "a date without a time zone", "a date with a time zone"
_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_EPOCH, _SECOND = datetime.datetime(1970, 1, 1), np.timedelta64(1, "s")


def _is_pandas(value: Any, *kinds: str) -> bool:
    """Whoever holds one of its objects has imported pandas, so we need not."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def is_date(value: Any) -> bool:
    """Whether a single time is a date or a duration, and not a number."""
    return type(value) is not float and (isinstance(value, _TYPES) or _is_pandas(value, "Period"))


def holds_dates(times: Any) -> bool:
    kind = getattr(getattr(times, "dtype", None), "kind", "O")
    if kind != "O":
        return kind in "mM"
    if isinstance(times, list | tuple):
        # Mixed with dates further on, numbers fail as an array of numbers anyway.
        return bool(times) and (is_date(times[0]) or is_date(times[-1]))
    return np.ndim(times) == 1 and any(map(is_date, times))


def as_time(value: Time, name: str = "") -> Any:
    """Check one time. A date stays as it is."""
    if not is_date(value):
        return as_number(value, name)
    _instant(value, name)
    return value


def as_seconds(value: Duration, name: str) -> float:
    """Check a length of time."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return Origin(DURATION).seconds(value, name)
    return as_number(value, name)


def as_dates(times: Any) -> Any:
    """Return a copy to index by position: an Index if it came from pandas, or else an array."""
    if _is_pandas(times, "Series", "Index") or type(times).__module__.startswith("pandas."):
        return sys.modules["pandas"].Index(times, copy=True)
    if isinstance(times, list | tuple) and len(set(map(type, times))) > 1:
        return np.array(times, object)  # NumPy would take a number for a duration.
    return np.array(times)


def index_of(readings: Any) -> Any:
    """Return a table's index if it holds times. Integers and text are only labels of rows."""
    if type(readings) is np.ndarray or not _is_pandas(readings, "DataFrame", "Series"):
        return None
    index = readings.index
    seconds = index.dtype.kind == "f" and index.is_monotonic_increasing
    return index if seconds or holds_dates(index) else None


def _split(values: Any, name: str) -> tuple[str, Any, Any]:
    """As `_instant`, for NumPy's dates and durations, singly or in an array."""
    if np.isnat(values).any():
        raise ValueError(f"{name} holds NaT; drop the readings that have no time")
    letter, unit = values.dtype.kind, np.datetime_data(values.dtype)[0]
    if unit in ("fs", "as") or (letter == "m" and unit in ("Y", "M", "generic")):
        raise ValueError(f"{name} has the type {values.dtype}; use a unit from weeks to ps")
    whole = values.astype(f"{letter}8[s]")
    fraction = (values - whole) / _SECOND
    return NAIVE if letter == "M" else DURATION, whole.astype(np.int64), fraction


def _instant(value: Any, name: str) -> tuple[str, int, float]:
    """Return the kind of a time, its whole seconds since 1970 in UTC, and the fraction.

    One float would resolve only a quarter of a microsecond. And Python subtracts the dates of one
    zone by the wall clock, which is an hour out across a change to summer time.
    """
    if not is_date(value):
        return NUMBER, 0, as_number(value, name)
    zoned = getattr(value, "tzinfo", None) is not None
    if _is_pandas(value, "Period"):
        value = value.start_time
    if hasattr(value, "asm8"):  # pandas' own, which have nanoseconds.
        value = value.asm8
    if isinstance(value, np.generic):
        kind, whole, fraction = _split(value, name)
        return AWARE if zoned else kind, int(whole), float(fraction)
    if isinstance(value, datetime.datetime):
        offset = value.utcoffset()
        kind = NAIVE if offset is None else AWARE
        span = value.replace(tzinfo=None) - _EPOCH - (offset or datetime.timedelta())
    elif isinstance(value, datetime.date):
        kind, span = NAIVE, value - _EPOCH.date()
    else:
        kind, span = DURATION, value
    return kind, 86400 * span.days + span.seconds, span.microseconds / 1e6


class Origin(NamedTuple):
    """The kind of time that a run or stream uses, and the instant from which it counts seconds."""

    kind: str
    whole: int = 0
    fraction: float = 0.0

    @classmethod
    def at(cls, time: Any, name: str) -> "Origin":
        """Dates count from this one. Numbers and durations have a zero of their own."""
        kind, whole, fraction = _instant(time, name)
        return cls(kind, whole, fraction) if kind in (NAIVE, AWARE) else cls(kind)

    def _since(self, kind: str, whole: Any, fraction: Any, name: str) -> Any:
        if kind != self.kind:
            zones = {kind, self.kind} == {NAIVE, AWARE}
            remedy = "give all of them a time zone, or none" if zones else "use one kind throughout"
            raise ValueError(f"{name} is {kind}, but the first time was {self.kind}; {remedy}")
        return (whole - self.whole) + (fraction - self.fraction)

    def seconds(self, time: Any, name: str) -> float:
        return float(self._since(*_instant(time, name), name))

    def all_seconds(self, dates: Any, name: str) -> Array:
        """`dates` come from `as_dates`."""
        zoned = getattr(dates, "tz", None) is not None
        if _is_pandas(dates, "PeriodIndex"):
            dates = dates.start_time
        if _is_pandas(dates, "DatetimeIndex", "TimedeltaIndex"):
            dates = (dates.tz_convert(None) if zoned else dates).to_numpy()
        if not len(dates) or not isinstance(dates, np.ndarray) or dates.dtype.kind == "O":
            return np.array([self.seconds(date, f"{name}[{i}]") for i, date in enumerate(dates)])
        kind, whole, fraction = _split(dates, name)
        return np.asarray(self._since(AWARE if zoned else kind, whole, fraction, f"{name}[0]"))


def seconds_of(times: Any) -> Array:
    """Return a track's times as numbers: dates as the seconds since the first."""
    if not holds_dates(times):
        return np.asarray(times)
    return Origin.at(times[0], "times").all_seconds(times, "times") if len(times) else np.empty(0)


def spelled(time: Any) -> str:
    return str(time) if is_date(time) else f"{time:g}"
