"""The output of `rostopic echo -p`, whose header fits only the first message."""

import re
from collections.abc import Iterator
from functools import lru_cache

import attrs

from ssm.logs._cells.table import Table
from ssm.logs._cells.text import Text, Unfinished
from ssm.logs._layouts.context import Context
from ssm.logs._layouts.header import split
from ssm.logs._layouts.records import Entry, Records, chunks_of
from ssm.logs._limits import MAX_FIELDS
from ssm.logs._wording import column_option, listed

RECEIVED = "%time"
_HEADER = re.compile(r'"?%time"?([,;\t])"?field')
_ELEMENT = re.compile(r"(field\..*?)(\d+)(\..*|)")


def by_arrival(context: Context) -> Context:
    """Time messages by their arrival, unless the user names a field: a stamp may be unset."""
    columns = {"t": [RECEIVED]} | context.options.columns
    return attrs.evolve(context, options=attrs.evolve(context.options, columns=columns))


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


def read(text: Text, context: Context, own: str | None) -> Table | None:
    """Return the table of such a text. `own` is the anchor of messages that name none."""
    starts = ((n, found) for n, line in enumerate(text.head, 1) if (found := _HEADER.match(line)))
    if not (start := next(starts, None)):
        return None
    above, separator = start[0], start[1][1]
    headers = split(text.head[above - 1], separator)
    table = Table(source=text.name, form="rostopic echo -p", notes=context.notes, line=above)
    table.device, table.separator = True, separator
    records = Records(table, by_arrival(context), own=own, bare=True)
    if not records.of_row(dict.fromkeys(headers, "")):
        cause = f"this is from rostopic, but has no anchor and reading among {listed(headers)}"
        remedy = f"Name them with {column_option('anchor')} and {column_option('value')}"
        raise table.error(above, cause, f"{remedy}. If the first message was empty, give the bag")
    if re.search(r"(?:%time|stamp)$", table.titles.get("t", "")):
        table.units["t"] = "ns"
    fitted = lru_cache(maxsize=256)(
        lambda n: headers if n == len(headers) else _resized(headers, n)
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
                    entries.append(
                        (number, tick, records.of_row(dict(zip(names, row, strict=True))))
                    )
                    tick += 1
                else:
                    cause = f"{len(row)} cells under a header of {len(headers)}"
                    table.strays.add(number, table.error(number, cause, "Give the bag itself"))
            yield entries

    table.chunks = chunks_of(table, blocks())
    return table
