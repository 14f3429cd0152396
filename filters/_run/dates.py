"""Giving a run seconds in the place of dates, and its track the dates back."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm.core.measurement import Measurement
from ssm.core.spec.dynamics import ignores_time
from ssm.core.support.dates import Origin, as_dates, holds_dates, index_of, is_date
from ssm.core.support.values import trusted
from ssm.core.track import Track


class Timing(NamedTuple):
    """A run's arguments in seconds, and the `dates` of its rows if it has any."""

    readings: Any
    times: Any
    start: Any
    dates: Any = None

    def shown(self, track: Track) -> Track:
        if self.dates is not None:
            vars(track)["times"] = self.dates.copy()
        return track


def at_seconds(item: Measurement, seconds: float) -> Measurement:
    moved: Measurement = trusted(Measurement, **vars(item) | {"time": seconds})
    return moved


def holds_measurements(readings: Any) -> bool:
    listed = isinstance(readings, list | tuple) and len(readings) > 0
    return listed and isinstance(readings[0], Measurement)


def timing_of(dynamics: Any, readings: Any, times: Any, start: Any) -> Timing:
    if holds_measurements(readings):
        return _of_measurements(readings, times, start)
    # The usual case comes first, since a short run notices the checks for dates.
    if type(times) is np.ndarray and times.dtype.kind == "f" and type(start) in (float, type(None)):
        return Timing(readings, times, start)
    name = "times"
    if times is None and (times := index_of(readings)) is not None:
        name = "readings.index"
        if not (start is None or is_date(start)) and holds_dates(times) and ignores_time(dynamics):
            # Programs that count steps have a right to their result.
            warnings.warn(
                "start is a number, so the dates of readings are not used; give it as a date",
                RuntimeWarning,
                stacklevel=4,
            )
            times = None
    if times is None or not holds_dates(times):
        if is_date(start):
            raise ValueError(f"start is {start}, so times must be given, and as the same kind")
        return Timing(readings, times, start)
    dates = as_dates(times)
    if dates.ndim != 1:
        raise ValueError(f"{name} must be a vector of dates, not of shape {dates.shape}")
    if not len(dates):
        return Timing(readings, np.empty(0), None, dates)
    origin, zero = _origin(dates[0], start, name)
    seconds = origin.all_seconds(dates, name)
    for late in np.flatnonzero(seconds[1:] < seconds[:-1])[:1] + 1:
        raise ValueError(
            f"{name} must not decrease, but has {dates[late]} after {dates[late - 1]}; "
            "sort the readings, or use a stream with a window"
        )
    return Timing(readings, seconds, zero, dates)


def _origin(first: Any, start: Any, name: str) -> tuple[Origin, float | None]:
    """Return the origin, which is the same in a stream, and `start` in seconds."""
    origin = Origin.at(first, name)
    if start is None:
        return origin, None
    if origin.seconds(start, "start") > origin.seconds(first, name):
        raise ValueError(f"start is {start}, which is after the first reading at {first}")
    origin = Origin.at(start, "start")
    return origin, origin.seconds(start, "start")


def _of_measurements(items: Sequence[Any], times: Any, start: Any) -> Timing:
    given = [item.time for item in items if isinstance(item, Measurement)]
    if len(given) < len(items) or not (is_date(start) or any(map(is_date, given))):
        return Timing(items, times, start)
    dates, name = as_dates(given), "the time of readings"
    order = np.argsort(Origin.at(given[0], name).all_seconds(dates, name), kind="stable")
    origin, zero = _origin(given[order[0]], start, name)
    seconds = origin.all_seconds(dates, name).tolist()
    return Timing([at_seconds(items[i], seconds[i]) for i in order], times, zero, dates[order])
