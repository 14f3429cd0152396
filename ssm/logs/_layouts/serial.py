"""Text with a record on each line or few, perhaps after the stamp of the terminal that saved it."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import attrs

from ssm.core.errors import LogError
from ssm.logs._cells.columns import NONE
from ssm.logs._cells.dates import TIME, stamp
from ssm.logs._cells.table import STAMP, Table
from ssm.logs._cells.text import Text, Unfinished
from ssm.logs._layouts.records import Entry, Reading, Records, Row, chunks_of
from ssm.logs._layouts.schema import Context
from ssm.logs._limits import MAX_FIELDS
from ssm.logs._wording import WARNING

_ESCAPE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_BRACKETED = re.compile(r"\s*(?:\[ ?[A-Z]+\] ?)?[\[(] *([^\[\](){}]{1,48})[\])](?: ?->|:)? ?")
_AFTER = re.compile(r"\s*(?:->|[>:,;|]|- )?\s*")
_COUNTER = re.compile(r"\s*(\d+(?:\.\d+)?)(?: ?->|[:,;\t ])\s*")
_YEARLESS = re.compile(r"(?:[A-Z][a-z]{2} +\d\d?|[01]\d-[0-3]\d) (?=\d\d:\d\d:\d\d)")
_TRAILING = re.compile(r"[,;\t] ?(1\d{9}(?:\.\d+|\d{3})?|[\d/.T -]{0,11}\d\d:\d\d:[\d.]+Z?)\s*$")
_BYTES = re.compile(r"b'(.*?)(?:\\r)?(?:\\n)?'")
DAMAGED: list[Reading] = []


@attrs.frozen(kw_only=True, eq=False)
class LineForm:
    """A format with a record on each line, or on each few."""

    name: str
    read: Callable[[str], list[Reading] | dict[str, Any] | None]
    """Returns a record's readings, or a record in which to look for them; None for other lines.

    A line of this form with no readings gives [], and a damaged one DAMAGED: each took its turn.
    """
    units: dict[str, str] = attrs.Factory(dict)
    kind: str | None = None
    """If it is given, the device is known, and any positions in its lines are its anchors'."""
    opens: str | None = None
    """If a record takes several lines: what its first one holds. `read` then gets them all."""
    closed: Callable[[list[str]], bool] = bool
    """Whether these lines are a whole record."""


def split_stamp(line: str) -> tuple[str, str]:
    """Return the stamp that a terminal or a script put before a line, or "", and the rest."""
    line = _ESCAPE.sub("", line)
    if found := _YEARLESS.match(line):  # From ts, syslog or logcat: a time of day will do.
        line = line[found.end() :]
    if found := _BRACKETED.match(line):
        text = re.sub(r"^\d{1,3} (?=\d\d:\d\d:\d\d\.\d+$)", "", found[1].strip())  # Days elapsed.
        text = re.sub(r"^(\d+\.\d+) +\d+\.\d+$", r"\1", text)  # grabserial adds the step.
        if re.fullmatch(r"\d+(?:\.\d+)?", text) or stamp(text):
            return text, line[found.end() :]
    # A colon may end the stamp, and a comma may start the data.
    start = re.sub(r"(?<=:\d\d),(?!\d{3} )|(?<=\d):(?!\d)", " ", line[:64])
    if (time := TIME.search(start)) and stamp(text := start[: time.end()].strip(' "')):
        return text, _AFTER.sub("", line[time.end() :], count=1)
    if found := _COUNTER.match(line):
        return found[1], line[found.end() :]
    return "", line


def unwrapped(line: str) -> tuple[str, str]:
    """Return a line's stamp, and what the device sent, without what a script put round it."""
    time, rest = split_stamp(line)
    if not time and (found := _TRAILING.search(rest[-48:])):
        time, rest = found[1], rest[: -len(found[0])]
    if found := _BYTES.fullmatch(rest := rest.strip()):
        rest = found[1].replace("\\t", "\t")
    elif len(rest) > 1 and rest[0] == rest[-1] == '"':
        rest = rest[1:-1].replace('""', '"')
    if '"' not in rest and "{'" in rest:  # A dictionary, as Python prints it.
        rest = rest.replace("'", '"')
    return time, rest


class _Joiner:
    """Gathers the lines of each record of one form."""

    def __init__(self, form: LineForm) -> None:
        self._form = form
        self._lines: list[str] = []
        self._start = 0, ""

    def of(self, lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str, str]]:
        """Yield the first line's number, the stamp and the text of each record that is complete."""
        return (each for n, line in lines if line.strip() for each in self._records(n, line))

    def _records(self, number: int, line: str) -> Iterator[tuple[int, str, str]]:
        form = self._form
        if form.opens is None:
            yield number, *unwrapped(line)
            return
        time, rest = split_stamp(line)
        if self._lines and ((form.opens and form.opens in rest) or len(self._lines) > MAX_FIELDS):
            yield self._taken()
        if not self._lines:
            self._start = number, time
        self._lines.append(rest.rstrip())
        if form.opens not in self._lines[0] or form.closed(self._lines):
            yield self._taken()

    def rest(self) -> Iterator[tuple[int, str, str]]:
        """Yield the record that the text's end leaves open."""
        if self._lines:
            yield self._taken()

    def _taken(self) -> tuple[int, str, str]:
        text, self._lines = "\n".join(self._lines), []
        return *self._start, text


_Parsed = tuple[int, str, list[Row] | None]
"""A record's line, stamp and rows; None if it is not of the form."""
_SPOILT: list[Row] = []


class _Lines:
    """The table of a text in one form."""

    def __init__(self, form: LineForm, text: Text, context: Context) -> None:
        self.form, self._text, self._live = form, text, context.live
        self.table = Table(source=text.name, form=form.name, notes=context.notes, kind=form.kind)
        self.table.device, self.records = form.kind is not None, Records(self.table, context)
        found = self._parsed(_Joiner(form).of(enumerate(text.head, 1)))
        self.sample = [(time, rows) for _, time, rows in found if rows]

    def _parsed(self, records: Iterable[tuple[int, str, str]]) -> Iterator[_Parsed]:
        for number, time, record in records:
            found = self.form.read(record)
            if isinstance(found, dict):
                # An empty list is a turn in which no anchor answered.
                yield (
                    number,
                    time,
                    self.records.rows(found) or ([] if [] in found.values() else None),
                )
            elif found is None or found is DAMAGED:
                yield number, time, None if found is None else _SPOILT
            else:
                yield number, time, list(map(Row.of, found))

    @property
    def digits(self) -> int:
        """How much the sample says: a device may also print its readings rounded, or seldom."""
        readings = (each for _, rows in self.sample for row in rows for each in row.readings())
        return sum(len(reading.get("value", "0")) for reading in readings)

    def blocks(self, rivals: Sequence[LineForm]) -> Iterator[list[Entry]]:
        """A live log is recognised by its first record, so a rival that says more takes over."""
        table, joiner, count, tick = self.table, _Joiner(self.form), 0, 0
        heard = Counter[LineForm]()
        for block in chain(self._text.blocks(), [[]]):
            entries = []
            records = joiner.of(enumerate(block, count + 1)) if block else joiner.rest()
            for number, time, rows in self._parsed(records):
                if rows is None and number > count and rivals:
                    rows = self._from_rival(block[number - count - 1], rivals, heard)
                heard[self.form] += len(rows or ())
                if isinstance(block, Unfinished) and self._is_cut(rows):
                    rows = None
                if rows is None or rows is _SPOILT:
                    table.strays.add(number)
                if rows is not None:
                    entries.append(Entry(number, tick, rows, time))
                    tick += 1
            count += len(block)
            if isinstance(block, Unfinished):
                table.unfinished = count
            yield entries

    def _is_cut(self, rows: list[Row] | None) -> bool:
        """Say whether a last line with no end has fewer cells, or decimals, than all others."""

        def size(rows: list[Row]) -> tuple[int, int]:
            return len(rows[-1].cells), len(rows[-1].cells[-1].partition(".")[2])

        others = [size(each) for _, each in self.sample[:-1]]
        return bool(rows and not self.form.kind and len(others) > 5 and size(rows) < min(others))

    def _from_rival(
        self, line: str, rivals: Sequence[LineForm], heard: Counter[LineForm]
    ) -> list[Row] | None:
        form, rest = self.form, unwrapped(line)[1]
        for rival in rivals:
            if rival is not form and isinstance(found := rival.read(rest), list) and found:
                heard[rival] += len(found)
                richer = heard[rival] > heard[form] + 1 and heard[rival] > 1.5 * heard[form]
                if richer and self._live and rival.units == form.units:
                    self.form, self.table.form = rival, rival.name
                    return list(map(Row.of, found))
                said = f"{self.table.source} also has lines of {rival.name}, which were left out."
                if (
                    said := WARNING * (richer and heard[rival] > 100) + said
                ) not in self.table.notes:
                    self.table.notes.append(said)
        return None


def read_lines(forms: Sequence[LineForm], text: Text, context: Context) -> Table | LogError | None:
    """Return the table of the form that says most in the text's first lines.

    If there are records, but not of the context's schema, return why not.
    """
    tried = [_Lines(form, text, context) for form in forms]
    if not (found := [each for each in tried if each.sample]):
        lacking = (each.records for each in tried if len(each.records.fields) > 1)
        return next((records.lack(None) for records in lacking), None)
    devices = [each for each in found if each.form.kind] or found[:1]
    best = max(devices, key=lambda each: each.digits) if devices[1:] else devices[0]
    table, sample = best.table, best.sample
    # The first line from a pipe may be the tail of one, whose leading digits are no stamp.
    if context.live and len(sample) == 1 and sample[0][0].isdigit():
        return None
    for layout in {id(row.layout): row.layout for _, rows in sample for row in rows}.values():
        own = layout.names if best.form.kind else ()
        table.titles = {name: name for name in own} | table.titles
    table.units |= best.form.units
    if (own_time := context.options.columns.get("t")) == [NONE]:
        table.titles.pop("t", None)
    # The terminal's stamp is the time, unless the user names a field.
    named = own_time and (own_time == [NONE] or "t" in table.titles)
    if not named and 2 * sum(bool(time) for time, _ in sample) > len(sample):
        table.titles["t"], table.units["t"] = STAMP, ""
    rivals = [form for form in forms if best.form.kind and form.kind and form.opens is None]
    table.chunks = chunks_of(table, best.blocks(rivals))
    return table
