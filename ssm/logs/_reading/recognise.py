"""Which format a log is in, or what it looks like if it is in none."""

import os
import re
from contextlib import ExitStack
from typing import Any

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
    rostopic,
    table,
    trek1000,
    workbook,
)
from ssm.logs._layouts.context import Context
from ssm.logs._layouts.delimited import delimited
from ssm.logs._layouts.header import Header
from ssm.logs._layouts.serial import read_lines
from ssm.logs._wording import column_option, listed, option, shown

LINE_FORMS = [
    dwm1001.LEC,
    dwm1001.LES,
    makerfabs.LINKS,
    makerfabs.REPORT,
    dw1000.RANGING,
    trek1000.REPORT,
    json.LINES,
]
_PACKED = (
    b"\xfd7zXZ",
    b"BZh9",
    b"\x28\xb5\x2f\xfd",
    b"PAR1",
    b"\x89HDF",
    b"\x93NUMPY",
    b"MATLAB 5",
)
_ORBITS = (
    "Pseudoranges need their satellites' positions and clock corrections: add them with "
    "gnss_lib_py or RTKLIB, and save t, anchor, value, sat_x, sat_y and sat_z"
)
_FIXES = "It holds positions already solved, and no ranges"
_LOOKS = {
    r"RINEX VERSION|CRINEX VERS": ("a RINEX file, which has no satellite positions", _ORBITS),
    r"^# ?Raw,|^Raw,\d+,|FullBiasNanos": (
        "a raw GnssLogger file, which has no satellite positions",
        _ORBITS,
    ),
    r"\$G[A-Z](?:GGA|RMC),": ("NMEA", f"{_FIXES}. Log the receiver's raw measurements"),
    r"\bPOS,(?:\d+,\w{4},)?-?\d+\.\d\d,": (
        "from a DWM1001's lep, or from a listener",
        f"{_FIXES}. Log the tag's own les or lec",
    ),
    r"^---$": ("YAML, as rostopic echo prints it", "Use rostopic echo -p, or give the bag itself"),
    r"^\s*<(?:\?xml|!DOCTYPE|html)": ("XML or HTML", "Save the table as CSV"),
    r"^version https://git-lfs": ("a Git LFS pointer", "Fetch the file with git lfs pull"),
}


def tables_of(source: Any, context: Context, stack: ExitStack) -> list[Table]:
    """Open a log until `stack` closes. A bag may give several tables, and any other gives one."""
    if frame.is_frame(source):
        return [_restated(frame.frame_text(source), "a DataFrame", context)]
    if (path := path_of(source)) and os.path.isdir(path):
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
    if not context.live and json.is_document(file):
        return [json.read_document(file, context)]
    text = checked_text(file, context)
    while context.live and text.more():
        if isinstance(found := _recognised(text, context), Table):
            return [found]
        text.forget(keep=20)
    if isinstance(found := _recognised(text.filled(), context), LogError):
        raise found
    return [found]


def checked_text(file: Input, context: Context) -> Text:
    """Return a file's text, unless it is plainly not text."""
    if file.head.startswith(_PACKED):
        cause = "this is an archive or another binary format"
        raise refusal(file.name, 1, cause, "Save the table as CSV, plain or gzipped")
    return text_of(file, context.options.encoding, context.notes)


def _recognised(text: Text, context: Context) -> Table | LogError:
    usual = None if context.options.header else table.usual(text, context)
    if isinstance(usual, Header):
        return delimited(text, usual, context.notes)
    stem = os.path.basename(text.name).split(".")[0]
    own = named_in(stem, context.known()) if context.several else None
    if usual is not None:
        if found := rostopic.read(text, context, own):
            return found
        for form in LINE_FORMS:
            if found := read_lines(form, text, context):
                return found
    if restamped := table.stamped(text, context, own):
        return delimited(*restamped, context.notes)
    header = table.named(text, context, own) if usual is None else table.other(text, context, own)
    if isinstance(header, Header):
        return delimited(text, header, context.notes)
    if header is None and (found := read_lines(labelled.LABELLED, text, context)):
        return found
    return header or _looks(text) or table.unnamed(text) or usual or LogError()


def _looks(text: Text) -> LogError | None:
    for pattern, (what, remedy) in _LOOKS.items():
        for number, line in enumerate(text.head[:200], 1):
            if re.search(pattern, line):
                return refusal(text.name, number, f"this looks like {what}", remedy)
    for number, line in enumerate(text.head[:200], 1):
        if isinstance(record := json.LINES.read(line), dict):
            cause = f"these are JSON lines, with no anchor and reading among {listed(list(record))}"
            remedy = f"Name the fields with {column_option('anchor')} and {column_option('value')}"
            return refusal(text.name, number, cause, remedy)
    start = "".join(text.head[:20])
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", start)) > len(start) / 50:
        remedy = "Save it as CSV. If it is from a serial port, check the baud rate"
        return refusal(text.name, None, "this is binary, in no format that is known", remedy)
    return None


def _restated(text: Text, container: str, context: Context) -> Table:
    if isinstance(found := _recognised(text, context), LogError):
        raise found
    found.form = f"{container}: {found.form}"
    return found


def _sheet(file: Input, context: Context) -> Table:
    sheets, name = workbook.sheets(file), context.options.sheet
    if name is not None and name not in sheets:
        cause = f"there is no sheet {shown(name)}; the workbook has {listed(list(sheets))}"
        raise refusal(file.name, None, cause, "Correct --sheet (sheet=)")
    context.inside += [text for other, text in sheets.items() if other != name]
    tried = {n: _recognised(text, context) for n, text in sheets.items() if name in (None, n)}
    found = {n: each for n, each in tried.items() if isinstance(each, Table)}
    if len(found) > 1:
        cause = f"several sheets hold readings: {listed(list(found))}"
        raise refusal(
            file.name, None, cause, f"Choose one, as in {option('sheet', next(iter(found)))}"
        )
    if not found:
        errors = [
            each for n, each in tried.items() if isinstance(each, LogError) and sheets[n].head
        ]
        raise (
            errors[0]
            if errors
            else refusal(file.name, None, "it is empty", "Give one with a table")
        )
    (chosen,) = found.values()
    chosen.form, chosen.place = f"a workbook: {chosen.form}", "row"
    return chosen
