"""Following a log as its lines arrive."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Unpack

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.support.files import Source
from ssm.logs._cells.clock import SECOND, LogClock
from ssm.logs._cells.dates import DAY
from ssm.logs._cells.ids import exact, natural
from ssm.logs._cells.table import NAME_COLUMNS, Chunk
from ssm.logs._layouts.context import Keywords, Options
from ssm.logs._limits import MAX_EPOCH_ROWS
from ssm.logs._log import Log
from ssm.logs._read import Readable
from ssm.logs._reading.account import account
from ssm.logs._reading.anchors import Survey, survey_of
from ssm.logs._reading.assemble import log_of, ordered
from ssm.logs._reading.counters import periods
from ssm.logs._reading.marks import EMPTY, FULL
from ssm.logs._reading.names import matched, unknown
from ssm.logs._reading.opened import Opened
from ssm.logs._reading.pings import into_pings
from ssm.logs._reading.plausible import span_of
from ssm.logs._reading.points import stacked
from ssm.logs._reading.readings import Reader
from ssm.logs._reading.rows import Arrays, check_strays, groups, strays_note, without
from ssm.logs._wording import WARNING, option, shown

_PATIENCE = 200  # Readings, after which a log that has given none is refused.
_LATE = SECOND  # A row that is later than this shows that the clock went back.
_COUNTED = 32  # Values in a row that never come back.
_BACKLOG = 100  # More lines than wait in a pipe while the program starts.
_MOST_NOTES = 1000


def follow_log(
    source: Source, anchors: Readable | None = None, **options: Unpack[Keywords]
) -> Iterator[Log]:
    """Yield small logs as soon as lines arrive on a pipe or a port, until it closes.

    The arguments are those of `read_log`, and the form must be one of lines. Memory is constant.

    Each `Log` has the rows of one tag that arrived together, so an epoch may be split between two.
    All share one `clock` and `kind`. An index into `names` keeps its meaning: if the anchors'
    positions are in the lines, `names` grows at its end. `skipped` and `notes` are of what is new.
    Lines with no times and no `rate` are stamped as they arrive, in Unix time.

    What only a whole log shows is not inferred: give `kind` for arrival times, and the units.
    """
    return _follow(Opened(source, anchors, Options(**options), live=True))


def _follow(opened: Opened) -> Iterator[Log]:
    with ExitStack() as stack:
        (reader,) = opened.open(opened.sources[0], stack)
        follower = _Follower(opened, reader)
        for chunk in reader.table.chunks:
            yield from follower.logs(chunk)
        follower.check(ended=True)
        yield from follower.pings(None)


class _Follower:
    def __init__(self, opened: Opened, reader: Reader) -> None:
        self._opened, self._reader, self._table = opened, reader, reader.table
        self._survey = opened.survey
        self._names = sorted(self._survey.positions, key=natural) if self._survey else []
        self._places: dict[int, int] = {}  # From the codes of the log's spellings; -1 if unknown.
        self._points: dict[str, NDArray[np.float64]] = {}
        self._clock: LogClock | None = None
        self._kind = opened.options.kind or reader.table.kind
        self._latest: dict[int, tuple[int, int]] = {}  # Each tag's last time, and its shift.
        # The system's clock may be set while we run, and the monotonic one is not.
        self._start = time.time_ns() - time.monotonic_ns()
        self._arrived = 0
        self._seen = self._kept = self._told = self._strays = 0
        self._runs: dict[int, int] = {}  # Rows of each value of a column that may name tags.
        self._held: dict[str | None, Arrays] = {}  # Detections whose ping may not be over.
        self._detected = 0
        self._said: set[str] = set()
        self._reason: Exception | None = None

    def logs(self, chunk: Chunk) -> Iterator[Log]:
        reader, table = self._reader, self._table
        rows = reader.parse(chunk, self._arrivals(chunk))
        self._seen += len(rows["t"])
        gaps = reader.gaps(rows)
        if self._clock is None and "value" in gaps and not gaps["value"].all():
            reader.drop_empty(rows, gaps)
        rows = without(rows, np.logical_or.reduce(list(gaps.values())))
        rows = without(rows, self._marks(rows)) if "value" in rows else rows
        rows = self._vetted(self._named(rows))
        self._kept += len(rows["t"])
        self.check(ended=False)
        if not len(rows["t"]):
            return
        rows["t"] = reader.stamps.settled(rows["t"])
        self._clock = self._clock or reader.stamps.clock(rows["t"])
        if table.strays.count and not self._strays:
            table.notes += strays_note(table)
        tags, wanted = list(self._opened.tags.codes), self._opened.options.tag
        codes = rows.get("tag", np.full(len(rows["t"]), -1))
        for some in groups(codes):
            tag = tags[code] if (code := int(codes[some[0]])) >= 0 else None
            if code < 0 and "tag" in rows and tags:
                self._kept -= len(some)
            elif wanted is None or exact(wanted, [tag or ""]):
                part = {name: rows[name][some] for name in rows}
                if "value" in part:
                    part["t"] = self._onward(code, part)
                    yield self._log(ordered(part), tag, self._clock)
                else:
                    self._hold(tag, part)
        yield from self.pings(int(rows["t"].max()))

    def _hold(self, tag: str | None, rows: Arrays) -> None:
        before = self._held.get(tag, {name: column[:0] for name, column in rows.items()})
        times = np.append(self._detected, rows["t"])
        if (back := np.diff(times) < -_LATE).any():
            cause = "these detections are not in the order of time"
            raise self._table.error(rows["line"][back.argmax()], cause, "Read the log whole")
        self._held[tag] = {name: np.append(before[name], rows[name]) for name in before}

    def pings(self, now: int | None) -> Iterator[Log]:
        """Yield the pings that are over, as a later detection or the end of the log shows."""
        speed, self._detected = self._opened.options.speed, now or 0
        for tag, held in list(self._held.items()):
            assert self._survey and self._clock and speed
            span, rows = span_of(self._survey.of(self._names)), ordered(held)
            gaps = np.diff(rows["t"], append=np.iinfo(np.int64).max if now is None else now)
            ends = np.flatnonzero(gaps > max(2 * span / speed * SECOND, _LATE))
            count = int(ends[-1]) + 1 if len(ends) else 0
            if (
                len(gaps) - count > 16 * MAX_EPOCH_ROWS
            ):  # They run into each other, and are refused.
                count = len(gaps)
            over = np.arange(len(gaps)) < count
            self._held[tag] = without(rows, over)
            if over.all():
                del self._held[tag]
            if count:
                found, _ = into_pings(self._table, without(rows, ~over), span, speed)
                yield self._log(ordered(found), tag, self._clock)

    def check(self, *, ended: bool) -> None:
        """Refuse a log that gives no readings, in place of waiting for ever."""
        table = self._table
        if not self._kept and (ended or self._seen + table.strays.damaged > _PATIENCE):
            check_strays(table, self._seen, 0)
            cause = "no line has given a reading"
            raise self._reason or table.error(None, cause, "Check that the tag hears its anchors")

    def _log(self, rows: Arrays, tag: str | None, clock: LogClock) -> Log:
        table, skipped = self._table, self._seen - self._kept
        notes = [note for note in dict.fromkeys(table.notes) if note not in self._said]
        self._said.update(notes[: max(_MOST_NOTES - len(self._said), 0)])
        table.notes.clear()
        log = attrs.evolve(
            log_of(rows, tuple(self._names), self._survey, clock, table),
            kind=self._kind or "range",
            tag=tag,
            notes=tuple(notes),
            skipped=skipped - self._told + table.strays.count - self._strays,
            account=account(
                self._reader, self._opened.options, self._survey, "counted as it comes"
            ),
        )
        self._told, self._strays = skipped, table.strays.count
        return log

    def _arrivals(self, chunk: Chunk) -> NDArray[np.int64] | None:
        """Stamp a chunk's lines, evenly over the time in which they may have come."""
        if "t" in self._table.titles or self._opened.options.rate:
            return None
        now, before = self._start + time.monotonic_ns(), chunk.ticks[-1] - chunk.ticks
        count = int(before[0]) + 1
        if count > _BACKLOG:
            self._table.notes.append(
                f"{WARNING}many lines came at once, so the times at which they arrive say little. "
                f"Give their rate, as in {option('rate', 10)}."
            )
        step = max(min((now - self._arrived) // count, SECOND // 10) // 1000, 1) * 1000
        self._arrived = max(now // 1000 * 1000, self._arrived + count * step)
        return np.asarray(self._arrived - before * step)

    def _marks(self, rows: Arrays) -> NDArray[np.bool_]:
        """With no later readings to compare, only the well-known codes are marks."""
        if self._kind is None:
            arrivals = self._table.titles["value"].lower().startswith("toa")
            other = "tdoa" if "reference" in self._table.titles else "toa" if arrivals else "range"
            kind = "pseudorange" if "sat_x" in rows else other
            self._kind = kind if len(rows["t"]) else None
        signed = self._kind in ("tdoa", "toa")
        marks = np.isin(rows["value"], FULL if signed else FULL + EMPTY)
        return np.asarray(marks | (rows["anchor"] == rows.get("reference", -1)))

    def _named(self, rows: Arrays) -> Arrays:
        """Turn the codes of spellings into places in `names`, and drop the rows of strangers."""
        spelt = list(self._opened.names.codes)
        columns = [name for name in NAME_COLUMNS if name in rows]
        heard = {int(code) for name in columns for code in np.unique(rows[name])}
        if self._reader.axes:
            self._place(rows, spelt, sorted(heard - set(self._places)))
        elif self._survey is None:
            self._names, self._places = spelt, {code: code for code in range(len(spelt))}
        elif new := sorted(heard - set(self._places)):
            self._match(rows, spelt, new, self._survey)
        places = np.array([self._places.get(code, -1) for code in range(len(spelt))], dtype=np.intp)
        rows = rows | {name: places[rows[name]] for name in columns}
        return without(rows, np.logical_or.reduce([rows[name] < 0 for name in columns]))

    def _vetted(self, rows: Arrays) -> Arrays:
        """Until a column such as "id" shows whether it names tags, keep only its first value.

        A tag comes back after another, or stays for long; a counter does neither.
        """
        if "tag" not in rows or not self._table.maybe_tag:
            return rows
        for code in rows["tag"].tolist():
            returned = code in self._runs and code != next(reversed(self._runs))
            self._runs[code] = self._runs.get(code, 0) + 1
            if returned or self._runs[code] > MAX_EPOCH_ROWS:
                self._table.maybe_tag = False
                return rows
            if len(self._runs) > _COUNTED:
                self._reader.tagged = False
                return {name: column for name, column in rows.items() if name != "tag"}
        return without(rows, rows["tag"] != next(iter(self._runs), 0))

    def _match(self, rows: Arrays, spelt: list[str], new: list[int], survey: Survey) -> None:
        settled = [spelt[code] for code, place in self._places.items() if place >= 0]
        found = matched(self._table, settled + [spelt[code] for code in new], (), survey)
        for code in new:
            name = found.get(spelt[code])
            self._places[code] = self._names.index(name) if name in survey.positions else -1
            if self._places[code] < 0:
                self._reason = unknown(self._table, spelt[code], rows["line"][0], survey)
                self._table.notes.append(f"{WARNING}{self._reason} Its readings are skipped.")

    def _place(self, rows: Arrays, spelt: list[str], new: list[int]) -> None:
        """Learn each anchor's position from its first row, and warn if a later one differs."""
        axes = self._reader.axes
        points = stacked(rows, axes)
        for code in new:
            own = points[(rows["anchor"] == code) & ~np.isnan(points).any(axis=1)]
            if len(own):
                self._places[code], self._points[spelt[code]] = len(self._names), own[0]
                self._names.append(spelt[code])
        if new and self._points:
            self._survey = survey_of(self._table, dict(self._points), {}, axes)
        for some in groups(rows["anchor"]) if len(points) else ():
            name = spelt[rows["anchor"][some[0]]]
            if (np.abs(points[some] - self._points.get(name, np.nan)) > 0).any():
                self._table.notes.append(
                    f"{WARNING}the position given for anchor {shown(name)} has changed, and its "
                    f"first is kept. To be sure of it, give {option('anchors', 'FILE')}."
                )

    def _onward(self, tag: int, rows: Arrays) -> NDArray[np.int64]:
        """Return times that go on through midnight, a counter's wrap and a restart."""
        times, stamps = rows["t"], self._reader.stamps
        last, shift = self._latest.get(tag, (int(times[0]), 0))
        shifts, steps = np.zeros(len(times), dtype=np.int64), np.diff(times, prepend=last)
        if stamps.of_day and tag not in self._latest and self._latest:
            other, days = next(iter(self._latest.values()))
            shift = round((other + days - last) / DAY) * DAY
        for at in np.flatnonzero(steps < -_LATE).tolist():
            back = -int(steps[at])
            wraps = [p for p in periods(stamps.unit) if 0 < p - back <= 5 * SECOND]
            if stamps.of_day and back > DAY // 2:
                shifts[at] = DAY
            elif wraps:
                shifts[at] = wraps[0]
            else:
                shifts[at] = back + SECOND // 10
                self._table.notes.append(
                    f"{WARNING}on line {rows['line'][at]} the time goes back by "
                    f"{back / SECOND:,.3f} s. The rest is put straight after."
                )
        shifts = shift + np.cumsum(shifts)
        self._latest[tag] = int(times[-1]), int(shifts[-1])
        return np.asarray(times + shifts)
