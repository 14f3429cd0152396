"""A file beside a log, be it truth or aiding: its rows, of the log's tag and on the log's clock."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.clock import SECOND, LogClock
from ssm.logs._cells.columns import NANOSECONDS, NONE
from ssm.logs._cells.dates import DAY
from ssm.logs._cells.ids import exact, tidy
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.stamps import NO_TIME, PACKED, UNIX, Stamps
from ssm.logs._cells.table import Chunk, Table
from ssm.logs._layouts.options import Options
from ssm.logs._layouts.schema import Context, Schema
from ssm.logs._log import Log
from ssm.logs._reading.counters import mend, past_midnight, wrap_of
from ssm.logs._reading.recognise import tables_of
from ssm.logs._reading.rows import Arrays, check_strays, joined, set_aside, without
from ssm.logs._wording import WARNING, column_option, listed, option, shown

_SLOWEST = 0.5  # Seconds between samples, below which there is no call to doubt a counter's unit.


class Side(ExitStack):
    """Opens the file, until its `with` block ends."""

    def __init__(self, source: Any, schema: Schema, log: Log, options: Options) -> None:
        super().__init__()
        # A log may be timed by counting its lines, but that says nothing of this file's.
        if options.columns.get("t") == [NONE] and not options.rate:
            options = attrs.evolve(
                options, columns={n: h for n, h in options.columns.items() if n != "t"}
            )
        self.log = log
        self.tag: str | None = None
        self._context, self._options = Context(schema, options), options
        with ExitStack() as stack:
            self.table, *others = tables_of(source, self._context, stack)
            self.push(stack.pop_all())
        self.table.prefix = schema.prefix
        self.table.chunks = chain(self.table.chunks, *(other.chunks for other in others))

    def rows(self, parse: Callable[[Chunk], Arrays], numeric: Sequence[str]) -> Arrays:
        """Return what `parse` makes of the rows of the log's tag. Their times are still text."""
        table, schema, rate = self.table, self._context.schema, self._options.rate
        if any(name not in table.titles for name in numeric):
            raise table.error(table.line, *schema.lack(table.headers, self._context))
        if "t" not in table.titles and not rate:
            cause = f"no column for 't' among {listed(table.headers)}"
            remedy = f"Say which it is with {column_option('t')}, or give the rows a second, as in "
            raise table.error(table.line, cause, remedy + option("rate", 100, schema.prefix))

        def with_times(chunk: Chunk) -> Arrays:
            stamps = np.array(chunk.cells["t"], object) if "t" in table.titles else chunk.ticks
            return parse(chunk) | {"t": stamps}

        rows, self.tag = _of_tag(table, _parsed(table, with_times, numeric), self.log, schema.name)
        return rows

    def timed(self, rows: Arrays, column: str = "t", unit: str | None = None) -> tuple[Arrays, int]:
        """Return `rows` sorted by the stamps in `column`, as "t", and how many had none.

        `unit` is theirs, whatever the file says.
        """
        table, log, options = self.table, self.log, self._options
        offset, count = round(options.offset * SECOND), len(rows["line"])
        if column not in table.titles:
            start = (log.clock.origin * SECOND + round(log.times[0] * SECOND)) + offset
            seconds = np.minimum(rows["t"] / (options.rate or 1.0), UNIX[1] / 2)
            return rows | {"t": start + np.rint(seconds * SECOND).astype(np.int64)}, 0
        own = attrs.evolve(table, titles={"t": table.titles[column]}, given={})
        own.units = {"t": table.units.get(column, "")}
        chunk = Chunk(rows["line"], {"t": rows[column].tolist()}, rows["line"])
        if unit or (
            own.units["t"] not in NANOSECONDS and (unit := _unit(own, chunk, log, options))
        ):
            own.given["t"] = unit
        stamps = Stamps(own, Numbers(own, options.decimal), options.day_first)
        own.chunks = iter([chunk])
        # The line numbers show that each of these rows was meant as data.
        found = _parsed(own, lambda c: {"t": stamps.parse(c), "row": np.arange(count)}, ["row"])
        found = without(found, empty := found["t"] == NO_TIME)
        if not len(found["t"]):
            cause = f"column {shown(own.titles['t'])} is empty"
            raise table.error(table.line, cause, "Export the file again with its times")
        if not stamps.of_day:
            mend(own, stamps, found)
        rows = {name: rows[name][found["row"]] for name in rows}
        rows["t"] = times = _settled(stamps, found["t"], log) + offset
        _mend_jumps(table, stamps, rows)
        order = np.argsort(times, kind="stable")
        rows = {name: column[order] for name, column in rows.items()}
        self._check_overlap(rows, stamps.clock(times), own.titles["t"])
        return rows, int(empty.sum())

    def _check_overlap(self, rows: Arrays, own: LogClock, title: str) -> None:
        """Refuse sorted rows that all lie before the log, or all after it."""
        table, log, schema = self.table, self.log, self._context.schema
        ends, line = rows["t"][[0, -1]], rows["line"][0]
        first, last = log.clock.seconds(ends)
        overlaps = last >= log.times[0] and first <= log.times[-1]
        if _is_local(own) != _is_local(log.clock) and not self._options.offset:
            cause = (
                f"only the {schema.name if _is_local(own) else 'log'} has dates without a time zone"
            )
            if not overlaps:
                cause += ", so the two cannot be aligned"
                remedy = (
                    "Write the times of both files the same way, or add the zone's seconds with "
                )
                raise table.error(line, cause, remedy + option("offset", -3600, schema.prefix))
            table.notes.append(f"{table.source}: {cause}, and they were taken as UTC.")
        if overlaps:
            return
        ours = " to ".join(own.stamps(own.seconds(ends)))
        theirs = " to ".join(log.clock.stamps(log.times[[0, -1]]))
        cause = f"the {schema.name}, from {ours}, does not overlap {log.source}, from {theirs}"
        shift = round(float(log.times[0] - first + self._options.offset), 3)
        remedy = (
            "Give both files the same clock and time zone, and the unit in a header: 't (ms)'. "
            f"If both start at one moment, give {option('offset', shift, schema.prefix)}"
        )
        if any(each.endswith("header.stamp") and each != title for each in table.headers):
            remedy = (
                "Give the same run's files. For the stamps in the headers, add --column t=stamp"
            )
        raise table.error(line, cause, remedy)


def _parsed(table: Table, parse: Callable[[Chunk], Arrays], numeric: Sequence[str]) -> Arrays:
    """Return what `parse` makes of the rows that are not spoilt, with their lines and tags."""
    parts, lines = [], 0
    for chunk in table.chunks:
        part = parse(chunk) | {"line": chunk.lines}
        if "tag" in chunk.cells:
            part["tag"] = np.array(chunk.cells["tag"], dtype=object)
        parts.append(set_aside(table, chunk, part, numeric))
        lines += len(chunk.lines)
    rows = joined(table, parts)
    check_strays(table, lines, len(rows["line"]))
    return rows


def _of_tag(table: Table, rows: Arrays, log: Log, what: str) -> tuple[Arrays, str | None]:
    """Return the rows of the log's tag, and its name if the table has it."""
    if (tags := rows.pop("tag", None)) is None:
        return rows, None
    names = {cell: tidy(cell) for cell in dict.fromkeys(tags.tolist())}
    known = [name for name in dict.fromkeys(names.values()) if name]
    if log.tag and (tag := exact(log.tag, known)):
        return without(rows, ~np.isin(tags, [c for c in names if names[c] == tag])), tag
    # Without a tag in the log, a column that never has two values at one time may be remarks.
    if (log.tag and known) or (len(known) > 1 and len(np.unique(rows["t"])) < len(tags)):
        whose = f"tag {shown(log.tag)}" if log.tag else "a log that names no tag"
        cause = f"the {what} is of the tags {listed(known)}, and not of {whose}"
        remedy = (
            f"Give the {what} of this tag alone, or choose another with {option('tag', known[0])}"
        )
        raise table.error(None, cause, remedy)
    return rows, None


def _settled(stamps: Stamps, times: NDArray[np.int64], log: Log) -> NDArray[np.int64]:
    """Return times, in the order of their file, on the days that they and the log imply."""
    times = stamps.settled(times)
    stamps.check_days(times)
    if stamps.of_day:
        times = past_midnight(times)
        times += round((log.times[0] * SECOND - int(times.min())) / DAY) * DAY
    return times


def _unit(table: Table, chunk: Chunk, log: Log, options: Options) -> str | None:
    """Return the unit of a bare counter. The one given for the log may not be this file's."""
    if options.time_unit == PACKED:
        return PACKED
    step = len(chunk.lines) // 2000 + 1
    some = Chunk(chunk.lines[::step], {"t": chunk.cells["t"][::step]}, chunk.ticks)
    counts = Numbers(attrs.evolve(table, notes=[], units={}), options.decimal).parse(some, "t")[0]
    if len(counts := counts[np.isfinite(counts)]) < max(2, len(some.lines) / 2):
        return options.time_unit
    ends = np.sort(counts)[[1, -2] if len(counts) > 20 else [0, -1]]  # A stamp may be garbled.
    span = log.times[[0, -1]] + log.clock.origin - options.offset

    def shared(unit: str) -> float:
        """Return the part of the time of either file that both have."""
        low, high = ends * NANOSECONDS[unit] / SECOND
        both = min(high, span[1]) - max(low, span[0])
        return float(max(both, 0) / (max(high, span[1]) - min(low, span[0]) + 1e-9))

    usual = options.time_unit or "s"
    best = max([usual, "s", "ms", "us", "ns"], key=shared)
    interval = np.ptp(ends) / len(chunk.lines) * NANOSECONDS[usual] / SECOND
    if 2e-5 < interval < _SLOWEST:  # A likely rate, which only a good fit overrules.
        better = shared(best) > 0.3 and (best == "s" or not shared(usual))
    else:
        better = shared(best) > 0.02
    if best == usual or not better:
        return options.time_unit
    table.notes.append(
        f"{table.source}: {shown(table.titles['t'])} was read in {best}, to fit the log's times."
    )
    return best


def _mend_jumps(table: Table, stamps: Stamps, rows: Arrays) -> None:
    """Undo the wraps of a counter. Refuse one that restarts: sorting would shuffle two runs."""
    times, steps = rows["t"], np.diff(rows["t"])
    if (steps > 0).sum() < max(20 * (steps < 0).sum(), 10):
        return  # The rows are in no order of time.
    step, jumps, wrapped = int(np.median(steps[steps > 0])), [], []
    for at in (np.flatnonzero(steps < -10 * step) + 1).tolist():
        if (wrap := wrap_of(stamps, -int(steps[at - 1]), step)) and int(times.max()) + wrap < 2**62:
            times[at:] += wrap
            wrapped.append(at)
        else:
            jumps.append(at)
    if wrapped:
        where = f"{table.source}, {table.place} {rows['line'][wrapped[0]]}"
        table.notes.append(f"{where}: the time wraps as a counter does, and was unwrapped.")
    # A garbled stamp, or a block that is merely out of place, makes only a few alternations.
    if jumps and (shuffled := _alternations(rows, jumps) - 4 * len(jumps)) > 0:
        at = min(jumps, key=lambda at: int(steps[at - 1]))
        cause = f"the time goes back by {-steps[at - 1] / SECOND:,.3f} s, over rows that differ"
        remedy = (
            "If the clock restarted or was set, split this file and the log there. If the file is "
            "of several tags, give it a column 'tag'"
        )
        error = table.error(rows["line"][at], cause, remedy)
        if shuffled * step > SECOND:
            raise error
        table.notes.append(f"{WARNING}{error}")


def _alternations(rows: Arrays, jumps: list[int]) -> int:
    """Count how often the sorted rows, less exact copies, pass from one run to another."""
    order = np.argsort(rows["t"], kind="stable")
    numbers = [column[order] for column in rows.values() if column.dtype.kind == "f"]
    changes = [np.diff(np.nan_to_num(column)) != 0 for column in (rows["t"][order], *numbers)]
    runs = np.searchsorted(jumps, order[np.append(True, np.any(changes, axis=0))], side="right")
    return int(np.count_nonzero(np.diff(runs)))


def _is_local(clock: LogClock) -> bool:
    return clock.separator is not None and not clock.zone
