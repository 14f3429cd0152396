"""Following a log as its lines arrive."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from numbers import Integral
from typing import Unpack

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError
from ssm.core.support.files import Source, name_of
from ssm.logs._cells.clock import SECOND, LogClock
from ssm.logs._cells.ids import exact, natural
from ssm.logs._cells.port import Port, is_port
from ssm.logs._cells.table import NAME_COLUMNS, Chunk
from ssm.logs._layouts.options import FRAMES, Keywords, Options
from ssm.logs._limits import MAX_EPOCH_ROWS
from ssm.logs._log import Log
from ssm.logs._read import Readable
from ssm.logs._reading.account import account
from ssm.logs._reading.anchors import Survey, survey_of
from ssm.logs._reading.assemble import doubt_rivals, log_of, ordered
from ssm.logs._reading.counters import doubt_unit
from ssm.logs._reading.live_clock import LiveClock
from ssm.logs._reading.marks import EMPTY, FULL
from ssm.logs._reading.names import matched, unknown
from ssm.logs._reading.opened import Opened
from ssm.logs._reading.pings import into_pings
from ssm.logs._reading.plausible import check_scale, span_of
from ssm.logs._reading.points import stacked
from ssm.logs._reading.readings import Reader, check_epochs
from ssm.logs._reading.rows import Arrays, check_strays, groups, strays_note, without
from ssm.logs._wording import WARNING, option, shown

_PATIENCE = 200  # Readings, after which a log that has given none is refused.
_OPENING = (24, 2000)  # The fewest and the most rows by which units are checked.
_COUNTED = 32  # Values in a row that never come back.
_BACKLOG = 100  # More lines than wait in a pipe while the program starts.
_MOST_NOTES = 1000


def follow_log(
    source: Source,
    anchors: Readable | None = None,
    *,
    baud: int = 115200,
    send: str | Sequence[str] = (),
    report: Callable[[str], object] | None = None,
    **options: Unpack[Keywords],
) -> Iterator[Log]:
    """Yield small logs as soon as lines arrive on a pipe or a serial port.

    The form must be one of lines. Memory is constant. A pipe is followed until it closes. A port,
    such as "/dev/ttyACM0" or "COM3", is followed for ever, and opened again if it is lost.

    Each `Log` has the rows of one tag that arrived together, so an epoch may be split between two.
    All share one `clock` and `kind`. An index into `names` keeps its meaning: if the anchors'
    positions are in the lines, `names` grows at its end. `skipped` and `notes` are of what is new.
    Lines with no times and no `rate` are stamped as they arrive, in Unix time.

    Parameters
    ----------
    source, anchors, **options
        As for `read_log`. Only a whole log shows that readings are arrival times, so give `kind`.
    baud : int
        Of a port.
    send : str or sequence of str
        Commands that start the device on a port, such as "lec". Two returns go first, to wake its
        shell, and one after each. Nothing else is ever sent.
    report : callable, optional
        Called with a sentence when a port is lost, and when it is back.
    """
    commands = [send] if isinstance(send, str) else list(send)
    if not (isinstance(baud, Integral) and baud > 0):
        raise LogError(f"--baud (baud=) must be a positive whole number, not {baud!r}.")
    if commands and not is_port(source):
        raise LogError(f"--send (send=) is for a serial port, and {name_of(source)} is none.")
    opened = Opened(source, anchors, Options(**options), live=True)
    return _follow(opened, lambda name: Port(name, baud, commands, report or (lambda note: None)))


def _follow(opened: Opened, port: Callable[[str], Port]) -> Iterator[Log]:
    with ExitStack() as stack:
        if is_port(source := opened.sources[0]):
            source = stack.enter_context(closing(port(os.fspath(source))))
        (reader,) = opened.open(source, stack)
        follower = _Follower(opened, reader)
        for chunk in reader.table.chunks:
            yield from follower.logs(chunk)
        yield from follower.last_logs()


class _Follower:
    def __init__(self, opened: Opened, reader: Reader) -> None:
        self._opened, self._reader, self._table = opened, reader, reader.table
        self._survey = opened.survey
        self._names = sorted(self._survey.positions, key=natural) if self._survey else []
        self._places: dict[int, int] = {}  # From the codes of the log's spellings; -1 if unknown.
        self._points: dict[str, NDArray[np.float64]] = {}
        self._clock: LogClock | None = None
        self._kind = opened.options.kind or reader.table.kind
        self._clocks = defaultdict[int, LiveClock](lambda: LiveClock(reader.table, reader.stamps))
        self._opening: tuple[int, Arrays] | None = None
        self._checks = [self._check_scale, self._check_clock, self._check_rounds]
        # The system's clock may be set while we run, and the monotonic one is not.
        self._start = time.time_ns() - time.monotonic_ns()
        self._arrived = 0
        self._seen = self._kept = self._told = self._strays = 0
        self._runs: dict[int, int] = {}  # Rows of each value of a column that may name tags.
        self._held: dict[str | None, Arrays] = {}  # Detections whose ping may not be over.
        self._said: set[str] = set()
        self._reason: Exception | None = None

    def logs(self, chunk: Chunk) -> Iterator[Log]:
        reader = self._reader
        rows = self._parsed(chunk, self._arrivals(chunk))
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
        codes = rows.get("tag", np.full(len(rows["t"]), -1))
        if "value" not in rows:  # A detection of any tag shows the time for all.
            yield from self._detections(self._clocks[-1].passed(rows | {"tag": codes}))
            return
        for some in groups(codes):
            if self._wanted(code := int(codes[some[0]]), len(some)):
                if self._clocks and code not in self._clocks:
                    self._clocks[code].day_of(next(iter(self._clocks.values())), rows["t"][some[0]])
                yield from self._logs(
                    code, self._clocks[code].passed({n: rows[n][some] for n in rows})
                )

    def last_logs(self) -> Iterator[Log]:
        self.check(ended=True)
        for code, clock in self._clocks.items():
            if rows := clock.rest():
                yield from self._logs(code, rows) if "value" in rows else self._detections(rows)
        yield from self.pings(None)

    def _parsed(self, chunk: Chunk, times: NDArray[np.int64] | None) -> Arrays:
        """Once rows have been read, one that contradicts them is a stray like any other."""
        try:
            return self._reader.parse(chunk, times)
        except LogError as error:
            if not self._kept:
                raise
            if len(chunk.lines) == 1:
                self._table.strays.add(int(chunk.lines[0]), error)
            count, half = len(chunk.lines), len(chunk.lines) // 2
        parts = [
            self._parsed(chunk.part(some), None if times is None else times[some])
            for some in ([slice(half), slice(half, None)] if count > 1 else [slice(0)])
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _tag(self, code: int) -> str | None:
        return list(self._opened.tags.codes)[code] if code >= 0 else None

    def _wanted(self, code: int, rows: int) -> bool:
        """Rows with no tag, in a log that has tags, are skipped."""
        if code < 0 and self._reader.tagged and self._opened.tags.codes:
            self._kept -= rows
            return False
        wanted = self._opened.options.tag
        return wanted is None or bool(exact(wanted, [self._tag(code) or ""]))

    def _logs(self, code: int, rows: Arrays) -> Iterator[Log]:
        if len(rows["t"]) and self._clock:
            rows = ordered(rows)
            self._doubt(code, rows)
            yield self._log(rows, self._tag(code), self._clock)

    def _detections(self, rows: Arrays) -> Iterator[Log]:
        for some in groups(rows["tag"]) if len(rows["t"]) else ():
            if self._wanted(code := int(rows["tag"][some[0]]), len(some)):
                self._hold(self._tag(code), {name: rows[name][some] for name in rows})
        if len(rows["t"]):
            yield from self.pings(int(rows["t"].max()))

    def _doubt(self, code: int, rows: Arrays) -> None:
        """Check the first tag's first rows as a whole log is checked, each time they double."""
        first, before = self._opening or (code, {name: rows[name][:0] for name in rows})
        if first != code or not self._checks or len(before["t"]) >= _OPENING[1]:
            return
        every = {name: np.append(before[name], rows[name][: _OPENING[1]]) for name in before}
        self._opening, table = (code, every), self._table
        if (
            len(every["t"]).bit_length() == len(before["t"]).bit_length()
            or len(every["t"]) < _OPENING[0]
        ):
            return
        for check in list(self._checks):
            said = len(table.notes)
            check(every)
            if len(table.notes) > said:
                self._checks.remove(check)

    def _check_scale(self, rows: Arrays) -> None:
        if self._survey and len(np.unique(rows["anchor"])) > 2:
            check_scale(self._table, rows, self._survey.of(self._names))

    def _check_clock(self, rows: Arrays) -> None:
        if "t" in self._table.titles and self._reader.stamps.unstated:
            doubt_unit(self._table, rows)

    def _check_rounds(self, rows: Arrays) -> None:
        if len(rows["t"]) > 4 * _OPENING[0]:
            check_epochs(self._table, *(rows[name] for name in ("t", "line")))
            doubt_rivals(self._table, ordered(rows))

    def _hold(self, tag: str | None, rows: Arrays) -> None:
        before = self._held.get(tag, {name: column[:0] for name, column in rows.items()})
        if self._clocks[-1].went_back:
            cause = "these detections are not in the order of time"
            raise self._table.error(self._clocks[-1].went_back, cause, "Read the log whole")
        self._held[tag] = {name: np.append(before[name], rows[name]) for name in before}

    def pings(self, now: int | None) -> Iterator[Log]:
        """Yield the pings that are over, as a later detection or the end of the log shows."""
        speed = self._opened.options.speed
        for tag, held in list(self._held.items()):
            assert self._survey and self._clock and speed
            span, rows = span_of(self._survey.of(self._names)), ordered(held)
            gaps = np.diff(rows["t"], append=np.iinfo(np.int64).max if now is None else now)
            ends = np.flatnonzero(gaps > max(2 * span / speed * SECOND, SECOND))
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
        if table.strays.count and not self._strays:
            table.notes += strays_note(table)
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
                self._reader,
                self._opened.options,
                self._survey,
                "counted as it comes",
                table.frame or FRAMES[0],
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
        if not (counted := survey.counted_as(spelt, self._table.notes)):
            self._reason = survey.unnamed(spelt)
            return
        if counted is not survey:
            self._survey, self._names = (survey := counted), sorted(counted.positions, key=natural)
        settled = [spelt[code] for code, place in self._places.items() if place >= 0]
        found = matched(self._table, settled + [spelt[code] for code in new], (), survey)
        for code in new:
            name = found.get(spelt[code])
            self._places[code] = self._names.index(name) if name in survey.positions else -1
            if self._places[code] < 0:
                own = (rows["anchor"] == code) | (rows.get("reference", -1) == code)
                self._reason = unknown(self._table, spelt[code], rows["line"][own.argmax()], survey)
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
