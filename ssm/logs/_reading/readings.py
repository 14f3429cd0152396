"""From a table's cells to arrays of complete rows, in the order of the file."""

import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.clock import SECOND
from ssm.logs._cells.ids import tidy
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.stamps import NO_TIME, UNIX, Stamps
from ssm.logs._cells.table import NAME_COLUMNS, Chunk, Table
from ssm.logs._layouts.options import FRAMES, KINDS, SATELLITE, Options
from ssm.logs._limits import MAX_ANCHORS, MAX_EPOCH_ROWS, MAX_TAGS
from ssm.logs._reading.anchors import too_many
from ssm.logs._reading.counters import COUNT, Turns, continued
from ssm.logs._reading.names import NO_NAME, TOO_MANY, Names
from ssm.logs._reading.points import axes_among, parse_axes
from ssm.logs._reading.rows import (
    Arrays,
    Growing,
    check_strays,
    complete_rows,
    joined,
    set_aside,
    strays_note,
)
from ssm.logs._wording import column_option, listed, option, shown

READINGS = ("anchor", "reference", "value", "sigma", *SATELLITE)
"""In the order of sorting."""
_DECIBELS = re.compile(r"[1-9]\d?(\.\d*)?(?![\d.eE])")
NO_TAGS = "--column tag=- (columns={'tag': '-'})"


def has_satellites(table: Table, kind: str | None) -> bool:
    """Say whether a table's rows hold satellites' positions, and refuse one that lacks columns."""
    if kind and kind != table.kind:
        others = {name for needed in KINDS.values() for name in needed} - set(KINDS[kind])
        table.titles = {name: title for name, title in table.titles.items() if name not in others}
    missing = [name for name in SATELLITE if name not in table.titles]
    if needed := [name for name in KINDS.get(kind or "", ()) if name not in table.titles]:
        cause = f"no column for {listed(needed)}, which {kind} needs"
        raise table.error(table.line, cause, f"Name it with {column_option(needed[0])}")
    if 0 < len(missing) < len(SATELLITE):
        cause = f"the satellite positions lack {listed(missing)}"
        remedy = f"Add the column, or name it with {column_option(missing[0])}"
        raise table.error(table.line, cause, remedy)
    if not missing and "reference" in table.titles:
        cause = "there are both satellite positions and a reference column"
        remedy = f"Choose {option('kind', 'pseudorange')} or {option('kind', 'tdoa')}"
        raise table.error(table.line, cause, remedy)
    return not missing


def _signals(chunk: Chunk) -> Arrays:
    """Return the C/N0, NaN where it is no plausible number, and the constellation."""
    rows: Arrays = {}
    if "cn0" in chunk.cells:
        found = (_DECIBELS.match(cell.strip().replace(",", ".")) for cell in chunk.cells["cn0"])
        rows["cn0"] = np.array([float(each[0]) if each else np.nan for each in found])
    if "system" in chunk.cells:
        rows["system"] = np.array([tidy(cell) for cell in chunk.cells["system"]], "U8")
    return rows


class Reader:
    """Parses the chunks of one table."""

    def __init__(
        self, table: Table, options: Options, anchors: Names, tags: Names, *, placed: bool
    ) -> None:
        """If `placed`, the anchors' positions are to be taken from the rows."""
        self.table, self._options, self._anchors, self._tags = table, options, anchors, tags
        table.given, table.speed = options.units, options.speed
        self._numbers = Numbers(table, options.decimal)
        self.stamps = Stamps(table, self._numbers, options.day_first)
        self.axes = axes_among(table.titles) if placed else []
        self._wanted = [name for name in READINGS if name in table.titles]
        self.tagged = "tag" in table.titles
        table.maybe_tag &= options.tag is None
        self.skipped, self._turns, self._begun = 0, Turns(table), False
        table.frame = options.satellite_frame
        self._note_options()

    def _note_options(self) -> None:
        table, options = self.table, self._options
        for name in ("t", "value"):
            stated, given = table.units.get(name), table.given.get(name)
            if stated and given and stated != given:
                title = shown(table.titles.get(name, name))
                table.notes.append(f"{table.source}: {title} was read in {given}, not in {stated}.")
        if options.tag is not None and not self.tagged:
            cause = f"--tag (tag=) asks for {shown(options.tag)}, but no column names tags"
            raise table.error(table.line, cause, f"Say which does with {column_option('tag')}")

    def _begin(self, chunk: Chunk) -> None:
        """Settle what the first rows show of the whole table."""
        table, self._begun = self.table, True
        if self._options.rate and "t" in table.titles:
            stamps = set(chunk.cells["t"])
            zero = not "".join(stamps).strip("0. ") and len(chunk.lines) < MAX_EPOCH_ROWS
            if len(stamps) == 1 and (
                (zero and table.kind) or np.ptp(chunk.ticks) > MAX_EPOCH_ROWS / 2
            ):
                title = shown(table.titles.pop("t"))
                table.notes.append(f"{table.source}: {title} never changes, so lines were counted.")
            else:
                table.notes.append(
                    f"{table.source} has times of its own, so --rate (rate=) was not used. "
                    "To count lines instead, add --column t=- (columns={'t': '-'})."
                )
        if not table.frame and (frame := chunk.cells.get("sat_frame", [""])[0].strip().lower()):
            if frame not in FRAMES:
                remedy = f"Write one of {listed(FRAMES)}"
                raise table.cell_error(frame, "sat_frame", chunk.lines[0], "is no frame", remedy)
            table.frame = frame

    def parse(self, chunk: Chunk, times: NDArray[np.int64] | None = None) -> Arrays:
        """Return a chunk's rows, less those that are spoilt. `times` serve if it has none."""
        table, numbers = self.table, self._numbers
        rows: Arrays = {}
        if not self._begun:
            self._begin(chunk)
        if "t" in table.titles:
            rows["t"] = self.stamps.parse(chunk)
        elif rate := self._options.rate:
            rows["t"] = np.rint(
                np.minimum(self._turns.ticks(chunk) / rate, UNIX[1]) * SECOND
            ).astype(np.int64)
        elif times is not None:
            rows["t"] = times
        else:
            remedy = f"Give the lines a second, as in {option('rate', 10)}"
            if table.headers:
                remedy += (
                    f", or say which of {listed(table.headers)} it is with {column_option('t')}"
                )
            raise table.error(table.line, f"this is {table.form}, with no times", remedy)
        for name in self._wanted:
            if name not in NAME_COLUMNS:
                rows[name] = numbers.metres(chunk, name)
        for name, sign in table.terms.items():
            rows["value"] = rows["value"] + sign * numbers.metres(chunk, name)
        rows |= parse_axes(numbers, chunk, self.axes)
        for name in (name for name in (*NAME_COLUMNS, "tag") if name in table.titles):
            if name != "tag" or self.tagged:
                cells = chunk.cells[name]
                if chunk.spoilt:
                    cells = ["" if row in chunk.spoilt else cell for row, cell in enumerate(cells)]
                rows[name] = (self._tags if name == "tag" else self._anchors).parse(cells)
        if SATELLITE[0] in rows and not table.device:  # A device gives a sigma, and full names.
            rows |= _signals(chunk)
        rows["line"] = chunk.lines
        return set_aside(table, chunk, rows, ("t", "value"))

    def gaps(self, rows: Arrays) -> Arrays:
        """Return where each column that a reading needs is empty."""
        gaps = {"t": rows["t"] == NO_TIME}
        for name in self._wanted:
            gaps[name] = rows[name] < 0 if name in NAME_COLUMNS else np.isnan(rows[name])
        return gaps

    def drop_empty(self, rows: Arrays, gaps: Arrays) -> None:
        """Read no more of the optional columns that these first rows leave empty."""
        for name in ("reference", "sigma"):
            if (
                name in gaps
                and gaps[name].all()
                and name not in KINDS.get(self._options.kind or "", ())
            ):
                self._wanted.remove(name)
                del self.table.titles[name], rows[name], gaps[name]

    def read(self, progress: Callable[[int], object]) -> Arrays:
        """Return all the complete rows."""
        table, columns, lines = self.table, Growing(), 0
        for chunk in table.chunks:
            columns.add(part := self.parse(chunk))
            self._check_limits(part)
            lines += int(np.count_nonzero(np.diff(chunk.lines))) + 1
            progress(len(chunk.lines))
        rows = joined(table, columns.taken())
        if not self.tagged:
            rows.pop("tag", None)
        check_strays(table, lines, len(rows["t"]))
        table.notes += strays_note(table)
        if "t" in table.titles and "value" in rows:
            continued(table, rows)
        gaps = self.gaps(rows)
        if (
            self.tagged
            and (untagged := rows["tag"] == NO_NAME).mean() < 0.5
            and not table.maybe_tag
        ):
            gaps["tag"] = untagged
        elif self.tagged and untagged.mean() >= 0.5:
            del rows["tag"]  # A column of remarks.
        # Beneath a table that ends before those beside it, there is nothing to skip.
        nothing = int(np.logical_and.reduce(list(gaps.values())).sum())
        optional = [] if self._options.kind == "tdoa" else ["reference"]
        rows, skipped = complete_rows(table, rows, gaps, [*optional, "sigma"])
        self.skipped = skipped - nothing + table.strays.count
        rows["t"] = self.stamps.settled(rows["t"])
        self.stamps.check_days(rows["t"])
        return rows

    def _check_limits(self, part: Arrays) -> None:
        """These are checked again once the whole log is sorted; this is to refuse at once."""
        table = self.table
        for name in (name for name in NAME_COLUMNS if name in part):
            if (beyond := part[name] == TOO_MANY).any():
                raise too_many(table, part["line"][beyond.argmax()])
        if "tag" in part and (beyond := part["tag"] == TOO_MANY).any():
            if not table.maybe_tag:
                cause = f"there are more tags than the limit of {MAX_TAGS:,}"
                remedy = f"Split the log, or if this column does not name tags, give {NO_TAGS}"
                raise table.error(part["line"][beyond.argmax()], cause, remedy)
            self.tagged = False
        if "value" in part:
            timed = np.flatnonzero((part["t"] != NO_TIME) & ~np.isnan(part["value"]))
            if "tag" in part:
                timed = timed[part["tag"][timed] == part["tag"][timed[:1]].sum()]
            timed = timed[np.argsort(part["t"][timed], kind="stable")]
            check_epochs(table, part["t"][timed], part["line"][timed])


def check_epochs(table: Table, times: NDArray[np.int64], lines: NDArray[np.int64]) -> None:
    """Refuse too many rows at one of these sorted times."""
    if (crowded := times[MAX_EPOCH_ROWS:] == times[:-MAX_EPOCH_ROWS]).any():
        line = np.sort(lines[times == times[crowded.argmax()]])[MAX_EPOCH_ROWS]
        cause = f"more rows share this time stamp than the limit of {MAX_EPOCH_ROWS} in an epoch"
        raise table.error(
            line, cause, f"Export the times with all their digits, and their tags. {COUNT}"
        )


def spellings(surveyed: bool) -> int:
    """Return how many distinct names a log may have: one anchor may be spelt in several ways."""
    return 4 * MAX_ANCHORS if surveyed else MAX_ANCHORS
