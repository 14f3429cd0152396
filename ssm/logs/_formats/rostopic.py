"""What `rostopic echo` prints: YAML, or with -p a table under the first message's header."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import attrs

from ssm.core.errors import LogError
from ssm.logs._cells.table import Table
from ssm.logs._cells.text import Text, Unfinished
from ssm.logs._formats.survey import parsed_yaml
from ssm.logs._layouts.header import split
from ssm.logs._layouts.records import Entry, Records, Row, chunks_of
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.serial import LineForm
from ssm.logs._limits import MAX_FIELDS

RECEIVED = "%time"
_HEADER = re.compile(r'"?%time"?([,;\t])"?field')
_FIELD = re.compile(r"(?m)^( *)(\w+):(?: +(.*))?$")
_ELEMENT = re.compile(r"(field\..*?)(\d+)(\..*|)")


def by_arrival(context: Context) -> Context:
    """Time messages by their arrival, unless the user names a field: a stamp may be unset."""
    return context.given(columns={"t": [RECEIVED]} | context.options.columns)


def _message(text: str) -> dict[str, Any] | None:
    """Read a message that a line of dashes ends. A YAML parser is too slow for any but lists."""
    if not text.endswith("\n---") or not _FIELD.search(text):
        return None
    if re.search(r"(?m)^ *-(?: |$)", text):
        try:
            found = parsed_yaml(text[:-3])
        except ValueError:
            return None
        return found if isinstance(found, dict) else None
    fields: dict[str, Any] = {}
    above: list[tuple[int, str]] = []
    for indent, name, value in _FIELD.findall(text.replace(".nan", "nan").replace(".inf", "inf")):
        while above and above[-1][0] >= len(indent):
            above.pop()
        name = f"{above[-1][1]}.{name}" if above else name
        if value.startswith("["):
            fields[name] = re.findall(r"[^\s,'\"\[\]]+", value)
        elif value:
            fields[name] = value.strip("'\" ")
        else:
            above.append((len(indent), name))
    return fields


ECHO = LineForm(
    name="rostopic echo", read=_message, opens="", closed=lambda lines: lines[-1] == "---"
)


def _resized(headers: list[str], width: int) -> list[str] | None:
    """Return the header of a message whose arrays have another length, if only one way fits."""
    arrays: dict[str, list[tuple[int, str]]] = {}
    for part in filter(None, map(_ELEMENT.fullmatch, headers)):
        arrays.setdefault(part[1], []).append((int(part[2][:9]), part[3]))
    # An array of messages is the one that varies. Arrays of numbers must all vary together.
    arrays = {name: cells for name, cells in arrays.items() if cells[0][1]} or arrays
    lengths = {cells[-1][0] + 1 for cells in arrays.values()}
    members = {name: [end for i, end in cells if i == 0] for name, cells in arrays.items()}
    each = sum(map(len, members.values()))
    if len(lengths) != 1 or not each or (width - len(headers)) % each or width > MAX_FIELDS:
        return None
    length, resized = lengths.pop() + (width - len(headers)) // each, []
    for header in headers:
        if not (found := _ELEMENT.fullmatch(header)) or found[1] not in arrays:
            resized.append(header)
        elif ends := members.pop(found[1], None):
            resized += [f"{found[1]}{i}{end}" for i in range(length) for end in ends]
    return resized if len(resized) == width else None


def read(text: Text, context: Context) -> Table | None:
    """Return the table of a text from `rostopic echo -p`."""
    starts = ((n, found) for n, line in enumerate(text.head, 1) if (found := _HEADER.match(line)))
    if not (start := next(starts, None)):
        return None
    above, separator = start[0], start[1][1]
    headers = split(text.head[above - 1], separator)
    table = Table(source=text.name, form="rostopic echo -p", notes=context.notes, line=above)
    table.device, table.separator = True, separator
    records = Records(table, attrs.evolve(by_arrival(context), bare=True), "ns")
    if not records.layout_of(tuple(headers)):
        raise LogError(f"{records.lack(above)} If the first message was empty, give the bag.")
    fitted = lru_cache(maxsize=256)(
        lambda n: tuple(headers if n == len(headers) else _resized(headers, n) or ())
    )

    def blocks() -> Iterator[list[Entry]]:
        number = tick = 0
        for block in text.blocks():
            entries = []
            for line in block:
                number += 1
                if number <= above or not line.strip(' \t,;"'):
                    continue
                row = split(line, separator)
                cut = isinstance(block, Unfinished) and len(row) != len(headers)
                if cut or not row or not row[0][:1].isdigit():
                    table.strays.add(number)
                elif names := fitted(len(row)):
                    layout = records.layout_of(names)
                    entries.append(Entry(number, tick, [Row(layout, row)] if layout else []))
                    tick += 1
                else:
                    cause = f"{len(row)} cells under a header of {len(headers)}"
                    table.strays.add(number, table.error(number, cause, "Give the bag itself"))
            yield entries

    table.chunks = chunks_of(table, blocks())
    return table
