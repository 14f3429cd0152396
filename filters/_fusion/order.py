"""The order in which readings are taken, and the control that acts on the way to each.

`run` and streams both place one reading at a time by these rules, and so they agree.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm.core.measurement import Measurement
from ssm.core.spec.dynamics import DynamicsDiagnostics
from ssm.core.spec.sensor import needs
from ssm.core.support.checks import Array, warn

from .._run.batch import ignore_control
from .._run.spec import FilterSpec

TIES = 32
"""How many readings of one time are put in order. Any more are taken as they come."""
REACH = 1000
"""How many readings back a control reaches. A stream has to keep them."""
STALE = 5.0
"""A control stands in for the next one for so many of its own spans, before there is a warning."""


class Arrival(NamedTuple):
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
    snapshot: Any = None
    """The user's models as they were then."""
    log_likelihood: float = 0.0
    latest: Any = None
    """The last control given so far, this reading's included, as a `Given`."""


class Given(NamedTuple):
    """A control, when it was given, how long after the `former` one, and that one."""

    control: Array
    time: float
    span: float
    former: Array | None


def entry_of(item: Measurement, ranked: bool = True) -> Arrival:
    until = math.inf if item.control is None else item.time
    return Arrival(item.time, item.reading, item, ranked, item.control, until)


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


def _rank(entry: Arrival, own: Any) -> tuple[Any, ...]:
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


def _is_empty(entry: Arrival) -> bool:
    return bool(np.isnan(entry.reading).all())


def place_of(entries: Sequence[Arrival], entry: Arrival, own: Any) -> int:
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


def _covered(
    entries: Sequence[Arrival], place: int, entry: Arrival, increments: bool
) -> tuple[int, list[Arrival]]:
    """Return the first index that changes if `entry` goes to `place`, and all entries from there.

    A rate covers the whole time since the control before, whatever readings lie between. An
    increment must count once: it acts only at its own time.
    """
    later = [entries[index] for index in range(place, len(entries))]
    tied = place and entries[place - 1].time == entry.time
    other = entries[place - 1] if tied else later[0] if later else None
    if other and increments and other.time != entry.time:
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
        if increments and entries[first - 1].time < entry.time:
            break
        first -= 1
    return first, [
        old._replace(control=entry.control, until=entry.time) if old.time <= entry.time else old
        for old in (*(entries[index] for index in range(first, place)), entry, *later)
    ]


def _conflict(entry: Arrival) -> None:
    if entry.ranked:
        raise ValueError(
            f"control is given twice at t={entry.time:.15g}, with different values; "
            "give it once, and leave it out of the other Measurements of that time"
        )
    ignore_control()


class Controls:
    """Works out which control acts on the way to each reading, by what the dynamics declare."""

    def __init__(
        self, spec: FilterSpec, sensor: Any, diagnostics: DynamicsDiagnostics, start: float | None
    ) -> None:
        self.meaning, self._diagnostics, self._start = spec.dynamics.control, diagnostics, start
        self._own_needs = spec.sensor.sees_control and needs(sensor, "control")
        self.earlier: Given | None = None
        """The last control of the entries that a stream has forgotten."""

    def latest(self, entries: Sequence[Arrival], end: int) -> Given | None:
        return entries[end - 1].latest if end else self.earlier

    def goes_on(self, latest: Given | None, sensor: Any = None) -> bool:
        """Whether a reading without a control gets one from the past. None is the own sensor."""
        return latest is not None and (
            self.meaning == "held"
            or self._diagnostics.needs_control(latest.control)
            or (self._own_needs if sensor is None else needs(sensor, "control"))
        )

    def place(
        self, entries: Sequence[Arrival], place: int, entry: Arrival
    ) -> tuple[int, list[Arrival]]:
        """Return the first index that changes if `entry` goes to `place`, and all from there."""
        if self.meaning == "held":
            first, changed = place, [entry, *(entries[i] for i in range(place, len(entries)))]
        else:
            first, changed = _covered(entries, place, entry, self.meaning == "increment")
            shared = changed[0]
            if shared.time < shared.until < math.inf and shared.control is not None:
                self._diagnostics.check_shared_control(shared.until - shared.time, shared.control)
        return first, list(self._carried(self.latest(entries, first), changed))

    def _carried(self, latest: Given | None, entries: list[Arrival]) -> Iterator[Arrival]:
        """Carry controls forward: a held one, and a stand-in where a step cannot do without.

        The stand-in for a rate is the last one, until the next comes. That for an increment is 0.
        """
        for entry in entries:
            control, given = entry.control, entry.item.control if entry.item else None
            sensor = entry.item.sensor if entry.item else None
            if self.meaning == "held":
                control = latest and (latest.control if latest.time < entry.time else latest.former)
                tied = latest.control if latest and latest.time == entry.time else None
                if tied is not None and given is not None and not np.array_equal(given, tied):
                    _conflict(entry)
            elif latest and entry.until == math.inf and self.goes_on(latest, sensor):
                control = latest.control * (self.meaning == "rate")
            if given is not None and not (latest and latest.time == entry.time):
                since = latest.time if latest else self._start
                span = math.inf if since in (None, entry.time) else entry.time - since
                latest = Given(given, entry.time, span, latest.control if latest else None)
            yield entry._replace(control=control, latest=latest)

    def check_stand_in(self, entry: Arrival) -> None:
        """Warn if the controls have stopped, and the last is still standing in."""
        latest = entry.latest
        waits = latest and entry.until == math.inf and entry.control is not None
        if waits and self.meaning == "rate" and entry.time - latest.time > STALE * latest.span:
            warn(
                f"no control has come since t={latest.time:.15g}, so that one is taken to go on; "
                "give controls up to the last reading, or declare control='held'"
            )


def in_order(
    items: Sequence[Measurement], own: Any, controls: Controls
) -> tuple[list[Arrival], list[int]]:
    """Return entries for `items`, which ascend in time, and which item each entry is."""
    entries: list[Arrival] = []
    numbers: list[int] = []
    controlled = any(item.control is not None for item in items)
    for number, item in enumerate(items):
        entry = entry_of(item)
        place = place_of(entries, entry, own)
        if controlled:
            first, changed = controls.place(entries, place, entry)
            entries[first:] = changed
        else:
            entries.insert(place, entry)
        numbers.insert(place, number)
    controls.check_stand_in(entries[-1])
    return entries, numbers
