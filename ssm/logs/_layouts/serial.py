"""Text in which each line stands alone, perhaps after the stamp of the terminal that saved it."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import attrs

from ssm.logs._cells.columns import NONE
from ssm.logs._cells.dates import TIME, stamp
from ssm.logs._cells.table import STAMP, Table
from ssm.logs._cells.text import Text, Unfinished
from ssm.logs._layouts.context import Context
from ssm.logs._layouts.records import Entry, Reading, Records, chunks_of

_ESCAPE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_BRACKETED = re.compile(r"\s*(?:\[ ?[A-Z]+\] ?)?[\[(] *([^\[\](){}]{1,48})[\])](?: ?->|:)? ?")
_AFTER = re.compile(r"\s*(?:->|[>:,;|]|- )?\s*")
_COUNTER = re.compile(r"\s*(\d+(?:\.\d+)?)(?: ?->|[:,;\t ])\s*")
_YEARLESS = re.compile(r"(?:[A-Z][a-z]{2} +\d\d?|[01]\d-[0-3]\d) (?=\d\d:\d\d:\d\d)")
_TRAILING = re.compile(r"[,;\t] ?(1\d{9}(?:\.\d+|\d{3})?|[\d/.T -]{0,11}\d\d:\d\d:[\d.]+Z?)\s*$")
_BYTES = re.compile(r"b'(.*?)(?:\\r)?(?:\\n)?'")
DAMAGED: list[Reading] = []


@attrs.frozen(kw_only=True)
class LineForm:
    """A format with a record on each line."""

    name: str
    read: Callable[[str], list[Reading] | dict[str, Any] | None]
    """Returns a line's readings, or a record in which to look for them; None for other lines.

    A line of this form with no readings gives [], and a damaged one DAMAGED: each took its turn.
    """
    units: dict[str, str] = attrs.Factory(dict)
    kind: str | None = None
    """If it is given, the device is known, and any positions in its lines are its anchors'."""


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


def read_lines(form: LineForm, text: Text, context: Context) -> Table | None:
    """Return the table of a text that has lines of this form among its first."""
    table = Table(source=text.name, form=form.name, notes=context.notes, kind=form.kind)
    table.device, records = form.kind is not None, Records(table, context)

    def parse(line: str) -> tuple[str, list[Reading] | None]:
        time, rest = unwrapped(line)
        found = form.read(rest)
        if isinstance(found, dict):
            # An empty list is a turn in which no anchor answered.
            return time, records.readings(found) or ([] if [] in found.values() else None)
        return time, found

    sample = [(time, found) for time, found in map(parse, filter(None, text.head)) if found]
    # The first line from a pipe may be the tail of one, whose leading digits are no stamp.
    unsure = context.live and len(sample) == 1 and sample[0][0].isdigit()
    if not sample or unsure:
        return None
    for _, readings in sample:
        table.titles = {name: name for reading in readings for name in reading} | table.titles
    table.units |= form.units
    stamped = 2 * sum(bool(time) for time, _ in sample) > len(sample)
    if own := context.options.columns.get("t"):
        stamped = False
    if own == [NONE]:
        table.titles.pop("t", None)
    if stamped:
        table.titles["t"], table.units["t"] = STAMP, ""

    def blocks() -> Iterator[list[Entry]]:
        number = tick = 0
        for block in text.blocks():
            entries = []
            for line in block:
                number += 1
                if not line.strip():
                    continue
                time, readings = parse(line)
                if isinstance(block, Unfinished):
                    table.unfinished = number
                if readings is None or readings is DAMAGED:
                    table.strays.add(number)
                if readings is None:
                    continue
                if stamped:
                    readings = [reading | {"t": time} for reading in readings]
                entries.append((number, tick, readings))
                tick += 1
            yield entries

    table.chunks = chunks_of(table, blocks())
    return table
