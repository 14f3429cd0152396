"""JSON: a record on each line, or one document of records."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ssm.core.errors import refusal
from ssm.logs._cells.source import Input
from ssm.logs._cells.table import Table
from ssm.logs._cells.text import Text, start_of, whole_text
from ssm.logs._formats import makerfabs
from ssm.logs._formats.survey import survey_lines
from ssm.logs._layouts.records import Entry, Records, chunks_of
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.serial import DAMAGED, LineForm, read_lines, unwrapped
from ssm.logs._limits import MAX_DOCUMENT_BYTES

# Numbers stay text, so that a time in nanoseconds keeps its digits and an id its spelling.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_START = re.compile(r'(?:\[\s*)?\{\s*"')
_SPACE = re.compile(r"[\s,]*")
_BLOCK = 4096


def _line(line: str) -> dict[str, Any] | list[dict[str, str]] | None:
    if not (start := _START.search(line)) or re.search(r'["{}]', line[: start.start()]):
        return None
    try:
        record, end = _DECODER.raw_decode(line, start.start())
    except (ValueError, RecursionError):
        return DAMAGED
    if line[end:].strip(" \t,'"):
        return DAMAGED
    return record if isinstance(record, dict) else {"": record}


LINES = LineForm(name="JSON lines", read=_line)


def is_document(file: Input) -> bool:
    """Say whether a file is JSON whose records do not each have a line."""
    text = start_of(file).strip()
    if not _START.match(text):
        return False
    lines = [line for line in text.splitlines()[:50] if line.strip()]
    starts = (unwrapped(line)[1] for line in lines if line[0] in "{[")
    whole = [line for line in starts if isinstance(_line(line), dict)]
    return len(lines) == 1 or text[0] + lines[0].strip()[-1] in ("[[", "[,", "{[") or not whole


def _values_in(name: str, text: str) -> Iterator[Any]:
    place = 0
    while (space := _SPACE.match(text, place)) and space.end() < len(text):
        try:
            value, place = _DECODER.raw_decode(text, space.end())
        except (ValueError, RecursionError) as error:
            cause = f"the JSON is damaged or cut short ({getattr(error, 'msg', 'too deep')})"
            raise refusal(name, getattr(error, "lineno", None), cause, "Mend it there") from None
        yield value


def _lists_in(document: Any, name: str, context: Context) -> list[list[Any]]:
    """Return the lists of records in a document, and offer any anchors in it to `context`."""
    if not isinstance(document, dict):
        return [document if isinstance(document, list) else []]
    for key in [key for key in document if re.match(r"(?i)anchor|beacon|receiver|station", key)]:
        if lines := survey_lines(document[key]):
            context.inside.append(Text.of(f"{name}[{key}]", lines))
    titles, data = document.get("columns"), document.get("data")
    if isinstance(titles, list) and isinstance(data, list):  # pandas' "split".
        rows = (row for row in data if isinstance(row, list))
        return [[dict(zip(map(str, titles), row, strict=False)) for row in rows]]
    parts = list(document.values())
    if parts and all(isinstance(part, dict) and "0" in part for part in parts):  # From pandas.
        parts = [list(part.values()) for part in parts]
    lists = [part for part in parts if isinstance(part, list) and part]
    columns = [part for part in lists if not isinstance(part[0], dict)]
    if len(columns) == len(parts) > 1 and len(set(map(len, columns))) == 1:
        return [[dict(zip(document, row, strict=True)) for row in zip(*lists, strict=True)]]
    common = {key: part for key, part in document.items() if not isinstance(part, dict | list)}
    common = dict(list(common.items())[:32])
    return [
        [common | {"": [record]} if common else record for record in part]
        for part in lists
        if isinstance(part[0], dict)
    ] or [[document]]


def read_document(file: Input, context: Context) -> Table:
    """Read a list of records, an object that holds some, or records one after another."""
    text = whole_text(file, MAX_DOCUMENT_BYTES, "Save it as JSON lines, a record on each")
    values = list(_values_in(file.name, text))
    lists = _lists_in(values[0], file.name, context) if len(values) == 1 else [values]

    def start(notes: list[str]) -> tuple[Table, Records]:
        table = Table(source=file.name, form="JSON", notes=notes, place="record")
        return table, Records(table, context)

    def merit(records: list[Any]) -> tuple[bool, int]:
        return any(map(start([])[1].rows, records[:50])), len(records)

    records = max(lists, key=merit) if lists[1:] else lists[0]
    if records and isinstance(records[0], dict) and list(records[0]) == ["links"]:
        lines = Text.of(file.name, map(json.dumps, records))
        if isinstance(found := read_lines([makerfabs.LINKS], lines, context), Table):
            found.place = "record"
            return found
    table, finder = start(context.notes)
    entries = [Entry(i + 1, i, finder.rows(each)) for i, each in enumerate(records)]
    if not any(entry.rows for entry in entries):
        raise finder.lack(None)
    table.chunks = chunks_of(
        table, (entries[i : i + _BLOCK] for i in range(0, len(entries), _BLOCK))
    )
    return table
