"""The order in which readings are taken, and the control that acts on the way to each.

`run` and streams both place one reading at a time by these rules, and so they agree.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm.core.measurement import Measurement
from ssm.core.support.checks import Array

from .._engine.extras import ignore_control

TIES = 32
"""How many readings of one time are put in order. Any more are taken as they come."""
REACH = 1000
"""How many readings back a control reaches. A stream has to keep them."""


class Entry(NamedTuple):
    """A reading in its place. A stream's bare readings get their `item` only to be replayed."""

    time: float
    reading: Array
    item: Measurement | None = None
    ranked: bool = False
    """False for ``step(time, reading)``: like an array's rows, those are a sequence as given."""
    control: Array | None = None
    until: float = math.inf
    """The time at which `control` was given."""
    before: Any = None
    """What it takes to undo the step, once it has been taken."""
    moment: Any = None
    """The user's models as they were then."""
    log_likelihood: float = 0.0


def entry_of(item: Measurement, ranked: bool = True) -> Entry:
    until = math.inf if item.control is None else item.time
    return Entry(item.time, item.reading, item, ranked, item.control, until)


def _numbers(value: Any, depth: int = 4) -> Iterator[float]:
    """Yield the first numbers of each array that a sensor holds."""
    if isinstance(value, np.ndarray):
        yield from value.flat[:256].tolist() if value.dtype.kind in "biuf" else ()
    elif isinstance(value, int | float | np.integer | np.floating):
        yield float(value)
    elif isinstance(value, str):
        yield from map(ord, value[:256])
    elif depth:
        fields = sorted(getattr(value, "__dict__", {}).items())
        for part in value[:256] if isinstance(value, list | tuple) else (v for _, v in fields):
            yield from _numbers(part, depth - 1)


def _rank(entry: Entry, own: Any) -> tuple[Any, ...]:
    """By sensor, the filter's own first; then by the channels present, and only then by value."""
    item = entry.item
    if item is None or not entry.ranked:
        return ()
    sensor = None if item.sensor is own else item.sensor
    name = "" if sensor is None else type(sensor).__qualname__
    values, extras = item.reading.tolist(), (item.anchors, item.noise, item.context)
    return (
        name,
        [number for number in _numbers(sensor) if number == number],
        [value != value for value in values],
        [[] if extra is None else extra.ravel().tolist() for extra in extras],
        [value for value in values if value == value],
    )


def _is_empty(entry: Entry) -> bool:
    return bool(np.isnan(entry.reading).all())


def place_of(entries: Sequence[Entry], entry: Entry, own: Any) -> int:
    """Return where `entry` belongs.

    Under a nonlinear sensor or a robust update, the order of readings matters. So those of one
    time get an order that follows from what they are, and not from how they were listed.
    """
    end = len(entries)
    while end and entries[end - 1].time > entry.time:
        end -= 1
    first = end
    while first and entries[first - 1].time == entry.time and end - first < TIES:
        first -= 1
    if first == end or end - first == TIES or _is_empty(entry):
        return end
    place, rank = end, _rank(entry, own)
    for index in range(end - 1, first - 1, -1):
        if not _is_empty(entries[index]):
            if _rank(entries[index], own) <= rank:
                break
            place = index
    return place


def covered(
    entries: Sequence[Entry], place: int, entry: Entry, discrete: bool
) -> tuple[int, list[Entry]]:
    """Return the first index that changes if `entry` goes to `place`, and all entries from there.

    A control covers the whole time since the one before, whatever readings lie between. That of a
    `discrete` model is an increment, which must count once: it acts only at its own time.
    """
    later = [entries[index] for index in range(place, len(entries))]
    tied = place and entries[place - 1].time == entry.time
    other = entries[place - 1] if tied else later[0] if later else None
    if other and discrete and other.time != entry.time:
        other = None
    if other and (entry.control is None or other.until == entry.time):
        if entry.control is not None and not np.array_equal(entry.control, other.control):  # type: ignore[arg-type]
            _conflict(entry)
        if entry.control is not None or other.control is not None:
            entry = entry._replace(control=other.control, until=other.until)
        return place, [entry, *later]
    if entry.control is None:
        return place, [entry, *later]
    first = place
    while first and entries[first - 1].until > entry.time and place - first < REACH:
        if discrete and entries[first - 1].time < entry.time:
            break
        first -= 1
    return first, [
        old._replace(control=entry.control, until=entry.time) if old.time <= entry.time else old
        for old in (*(entries[index] for index in range(first, place)), entry, *later)
    ]


def _conflict(entry: Entry) -> None:
    if entry.ranked:
        raise ValueError(
            f"control is given twice at t={entry.time:.15g}, with different values; "
            "give it once, and leave it out of the other Measurements of that time"
        )
    ignore_control()


def in_order(
    items: Sequence[Measurement], own: Any, discrete: bool
) -> tuple[list[Entry], list[int]]:
    """Return entries for `items`, which ascend in time, and which item each entry is."""
    entries: list[Entry] = []
    numbers: list[int] = []
    for number, item in enumerate(items):
        entry = entry_of(item)
        place = place_of(entries, entry, own)
        first, changed = covered(entries, place, entry, discrete)
        entries[first:] = changed
        numbers.insert(place, number)
    return entries, numbers
