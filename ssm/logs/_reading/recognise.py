"""The one way from any file to its table: its form, or what it looks like if it has none."""

import os
import re
from contextlib import ExitStack
from typing import Any

import attrs

from ssm.core.errors import LogError, refusal
from ssm.core.support.files import path_of
from ssm.logs._cells.ids import named_in
from ssm.logs._cells.source import Input, open_input
from ssm.logs._cells.table import Table
from ssm.logs._cells.text import Text, text_of
from ssm.logs._formats import (
    bag,
    dw1000,
    dwm1001,
    frame,
    json,
    labelled,
    makerfabs,
    qorvo,
    rostopic,
    table,
    trek1000,
    workbook,
)
from ssm.logs._layouts.delimited import delimited
from ssm.logs._layouts.header import Header
from ssm.logs._layouts.sample import sample_of
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.serial import read_lines
from ssm.logs._reading.schema import ORBITS, READINGS
from ssm.logs._wording import listed, shown

DEVICES = [
    dwm1001.LEC,
    dwm1001.LES,
    dw1000.RANGING,
    makerfabs.LINKS,
    makerfabs.REPORT,
    trek1000.REPORT,
    qorvo.CLI,
    qorvo.UCI,
    qorvo.BLOCKS,
]
"""The forms of line that hold only readings."""
_PART = re.compile(r"(.+)\[([^\[\]]+)\]")
"""A file with one of its topics or sheets, as messages name it."""
_PATIENCE = 40
"""The lines of a live log after which it is told what it lacks."""
_PACKED = (
    b"\xfd7zXZ",
    b"BZh9",
    b"\x28\xb5\x2f\xfd",
    b"PAR1",
    b"\x89HDF",
    b"\x93NUMPY",
    b"MATLAB 5",
)
_FIXES = "It holds positions already solved, and no ranges"
_LOOKS = {
    r"RINEX VERSION|CRINEX VERS": ("a RINEX file, which has no satellite positions", ORBITS),
    r"^# ?Raw,|^Raw,\d+,|FullBiasNanos": (
        "a raw GnssLogger file, which has no satellite positions",
        ORBITS,
    ),
    r"\$G[A-Z](?:GGA|RMC),": ("NMEA", f"{_FIXES}. Log the receiver's raw measurements"),
    r"\bPOS,(?:\d+,\w{4},)?-?\d+\.\d\d,": (
        "from a DWM1001's lep, or from a listener",
        f"{_FIXES}. Log the tag's own les or lec",
    ),
    r"^\s*<(?:\?xml|!DOCTYPE|html)": ("XML or HTML", "Save the table as CSV"),
    r"^version https://git-lfs": ("a Git LFS pointer", "Fetch the file with git lfs pull"),
}


def tables_of(source: Any, context: Context, stack: ExitStack) -> list[Table]:
    """Open a file until `stack` closes. A bag may give several tables, and any other gives one."""
    if frame.is_frame(source):
        return [_contained(_table(frame.frame_text(source), context), "a DataFrame")]
    path = path_of(source)
    if path and not os.path.exists(path) and (part := _PART.fullmatch(path)):
        source = path = part[1]
        context = context.given(topic=part[2], sheet=part[2])
    if path and os.path.isdir(path):
        files = [open_input(each, stack) for each in bag.files_in(path)]
        return bag.read_bag(path, files, context, stack)
    file = open_input(source, stack, live=context.live)
    if context.live and (bag.is_bag(file) or workbook.is_workbook(file)):
        cause = "a bag or a workbook cannot be followed as it grows"
        raise refusal(file.name, None, cause, "Read it whole, or pipe lines of text")
    if bag.is_bag(file):
        return bag.read_bag(file.name, [file], context, stack)
    if workbook.is_workbook(file):
        return [_sheet(file, context)]
    if restated := context.schema.document(file):
        found = _table(restated, context)
        found.place = "restated as a table, line"
        return [found]
    if not context.live and json.is_document(file):
        return [json.read_document(file, context)]
    text = _text(file, context)
    while context.live and text.more():
        if isinstance(early := _recognised(text, context, ended=False), Table):
            return [early]
        if len(text.head) > _PATIENCE and (error := _known_lack(text, context)):
            raise error
        text.forget(keep=20)
    return [_table(text.filled(), context)]


def _text(file: Input, context: Context) -> Text:
    """Return a file's text, unless it is plainly not text."""
    if file.head.startswith(_PACKED):
        cause = "this is an archive or another binary format"
        raise refusal(file.name, 1, cause, "Save the table as CSV, plain or gzipped")
    return text_of(file, context.options.encoding, context.notes)


def _table(text: Text, context: Context) -> Table:
    if isinstance(found := _recognised(text, context), LogError):
        raise found
    return found


def _recognised(text: Text, context: Context, ended: bool = True) -> Table | LogError:
    """Until the first lines have `ended`, a live log gets no guesses and no advice."""
    schema, given = context.schema, context.options.header
    usual = None if given else schema.usual(text, context)
    if isinstance(usual, Header):
        return delimited(text, usual, context)
    if context.several:
        stem = os.path.basename(text.name).split(".")[0]
        context = attrs.evolve(context, own=named_in(stem, context.known()))
    forms = [*DEVICES * (schema is READINGS), json.LINES, rostopic.ECHO]
    lines = None if given else rostopic.read(text, context) or read_lines(forms, text, context)
    if isinstance(lines, Table):
        return lines
    if restamped := table.stamped(text, context):
        return delimited(*restamped, context)
    header = table.named(text, context) if given else table.titled(text, context)
    if header is None:
        # One line of a banner, or of a record that is not yet whole, may pass for labelled text.
        opened = any(form.opens in line for form in DEVICES if form.opens for line in text.head)
        sure = not opened and (ended or sum(map(bool, text.head)) > 2)
        found = read_lines([labelled.LABELLED], text, context) if sure else None
        if isinstance(found, Table):
            return found
        lines, untimed = lines or found, schema.usual(text, attrs.evolve(context, untimed=True))
        header = untimed if isinstance(untimed, Header) else None
    if header is None and ended:
        header = _looks(text) or lines or table.untitled(text, context)
    if isinstance(header, Header) and isinstance(
        header := table.timed(text, header, context), Header
    ):
        return delimited(text, header, context)
    cause = "there is no table with rows of numbers, nor any form of line that is known"
    remedy = f"Give {schema.name} in a table, under a header such as {schema.example}"
    return header or usual or refusal(text.name, 1, cause, remedy)


def _known_lack(text: Text, context: Context) -> LogError | None:
    """Return why a live log will never do, if that is plain from its lines so far."""
    sample = None if context.options.header else sample_of(text, context.known())
    # A device's settings, as it prints them at the start, are a table of two columns.
    plain = sample and sample.width > 2 and 2 * len(sample.rows) > _PATIENCE
    found = _looks(text) or (table.untitled(text, context) if plain else None)
    return found if isinstance(found, LogError) else None


def _looks(text: Text) -> LogError | None:
    for pattern, (what, remedy) in _LOOKS.items():
        for number, line in enumerate(text.head[:200], 1):
            if re.search(pattern, line):
                return refusal(text.name, number, f"this looks like {what}", remedy)
    start = "".join(text.head[:20])
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", start)) > len(start) / 50:
        remedy = "Save it as CSV. If it is from a serial port, check the baud rate"
        return refusal(text.name, None, "this is binary, in no format that is known", remedy)
    return None


def _contained(found: Table, container: str) -> Table:
    found.form = f"{container}: {found.form}"
    return found


def _sheet(file: Input, context: Context) -> Table:
    schema, sheets, name = context.schema, workbook.sheets(file), context.options.sheet
    if name is not None and name not in sheets:
        cause = f"there is no sheet {shown(name)}; the workbook has {listed(list(sheets))}"
        choose = schema.part_option(file.name, "sheet", next(iter(sheets), "NAME"))
        raise refusal(file.name, None, cause, f"Correct it, as in {choose}")
    context.inside += [text for other, text in sheets.items() if other != name]
    tried = {n: _recognised(text, context) for n, text in sheets.items() if name in (None, n)}
    found = {n: each for n, each in tried.items() if isinstance(each, Table)}
    best = max(map(schema.merit, found.values()), default=0)
    found = {n: each for n, each in found.items() if schema.merit(each) == best}
    if len(found) > 1:
        cause = f"several sheets hold {schema.name}: {listed(list(found))}"
        choose = schema.part_option(file.name, "sheet", next(iter(found)))
        raise refusal(file.name, None, cause, f"Choose one, as in {choose}")
    if not found:
        errors = (
            each for n, each in tried.items() if isinstance(each, LogError) and sheets[n].head
        )
        raise next(errors, refusal(file.name, None, "it is empty", "Give one with a table"))
    (chosen,) = found.values()
    chosen.place = "row"
    return _contained(chosen, "a workbook")
