"""Rows from nested records, such as JSON objects and ROS messages."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ssm.core.errors import LogError
from ssm.logs._cells.table import STAMP, Chunk, Table
from ssm.logs._layouts.layout import Layout
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.words import ITEM
from ssm.logs._limits import MAX_ANCHORS, MAX_FIELDS
from ssm.logs._wording import listed

Reading = dict[str, str]
"""The cells of one reading, under our column names."""

_DEEPEST = 12
_ROS_TIME = re.compile(r"(?:%time|stamp)$")


class Row(NamedTuple):
    """A flat record, and which of its cells are ours."""

    layout: Layout
    cells: Sequence[str]

    @classmethod
    def of(cls, reading: Reading) -> "Row":
        return cls(_as_named(tuple(reading)), list(reading.values()))

    def readings(self) -> list[Reading]:
        cells = self.layout.cells([self.cells])
        return [dict(zip(cells, each, strict=True)) for each in zip(*cells.values(), strict=True)]


@lru_cache(maxsize=64)
def _as_named(names: tuple[str, ...]) -> Layout:
    return Layout(form="", headers=names, slots=[{name: i for i, name in enumerate(names)}])


class Entry(NamedTuple):
    """A line or a record: its number, how many with data came before it, and its rows."""

    line: int
    tick: int
    rows: list[Row]
    stamp: str = ""
    """What a terminal put before the line."""


def _named(path: str, items: list[Any]) -> Any:
    """Give names to the parts of a position, and of pairs such as ["A1", 2.5]."""
    if len(items) in (2, 3) and re.search(r"(?i)(?:^|\.)(?:pos|position|xyz)$", path):
        return dict(zip("xyz", items, strict=False))
    pairs = all(isinstance(item, list) and len(item) == 2 for item in items)
    if pairs and re.search(r"(?i)(?:ranges|distances|measurements|readings)$", path):
        return [{"id": name, "range": value} for name, value in items]
    return items


def flattened(
    record: Any, path: str = "", above: Reading | None = None, depth: int = 0
) -> Iterator[dict[str, str]]:
    """Yield a record as a flat row; then each item of its lists of records, with that row."""
    row, lists, pending = dict(above or {}), [], [(path, record, depth)]
    while pending and len(row) <= MAX_FIELDS:
        name, value, level = pending.pop()
        if isinstance(value, str):
            row[name] = value
            continue
        value = _named(name, value) if isinstance(value, list) and value else value
        if isinstance(value, list) and value and isinstance(value[0], dict):
            lists.append((f"{name}.{ITEM}".lstrip("."), value, level))
        elif not isinstance(value, dict | list):
            row[name] = "" if value is None else str(value)
        elif level < _DEEPEST and (isinstance(value, dict) or len(value) <= MAX_ANCHORS):
            parts = list(value.items() if isinstance(value, dict) else enumerate(value))
            pending += [(f"{name}.{key}".lstrip("."), part, level + 1) for key, part in parts[::-1]]
    if len(row) > MAX_FIELDS:
        return
    yield row
    for name, items, level in lists:
        for index, item in enumerate(items):
            yield from flattened(item, name, row | {name: str(index)}, level + 1)


class Records:
    """Finds the schema's columns in each record of one table. Those of one shape share a layout."""

    def __init__(self, table: Table, context: Context, ros_unit: str = "") -> None:
        """`ros_unit` is that of a ROS message's times."""
        self._table, self._context = table, context
        self.fields: dict[str, None] = {}
        """Those of the first records that had no layout."""

        @lru_cache(maxsize=1024)
        def layout_of(fields: tuple[str, ...]) -> Layout | None:
            if layout := context.schema.in_record(fields, context):
                if ros_unit and any(_ROS_TIME.search(fields[p]) for p in layout.places("t")):
                    layout.units["t"] = ros_unit
                layout.describe(table)
            elif len(self.fields) < 100:
                self.fields |= dict.fromkeys(fields)
            return layout

        self.layout_of = layout_of

    def rows(self, record: Any) -> list[Row]:
        """Return the rows of dictionaries and lists, nested in any way."""
        return [
            Row(layout, list(flat.values()))
            for flat in flattened(record)
            if (layout := self.layout_of(tuple(flat)))
        ]

    def lack(self, line: int | None) -> LogError:
        """Word the refusal of records that have had no layout."""
        fields = [name.replace(f".{ITEM}", "") for name in self.fields if not name.endswith(ITEM)]
        cause, remedy = self._context.schema.lack(fields, self._context)
        return self._table.error(line, f"this is {self._table.form}, with {cause}", remedy)


def chunks_of(table: Table, blocks: Iterable[list[Entry]]) -> Iterator[Chunk]:
    """Yield a chunk for each block that has rows, with the columns that `table` now has."""
    names, stamped = list(table.titles), table.titles.get("t") == STAMP

    def chunks() -> Iterator[Chunk]:
        for block in blocks:
            late = [name for name in table.titles if name not in names]
            vital = ("t", "reference") if table.maybe_tag else ("t", "reference", "tag")
            if changed := [name for name in late if name in vital]:
                titles = listed([table.titles[name] for name in changed])
                cause = f"the records start to have {titles}, which the first ones lack"
                raise table.error(block[0].line, cause, "Give each kind of record its own file")
            for name in late:
                del table.titles[name]
            cells: dict[str, list[str]] = {name: [] for name in names}
            for _, run in groupby((r for e in block for r in e.rows), lambda row: id(row.layout)):
                rows = list(run)
                found = rows[0].layout.cells([row.cells for row in rows])
                for name in names:
                    cells[name] += found.get(name) or [""] * len(rows) * len(rows[0].layout.slots)
            counts = [sum(len(row.layout.slots) for row in entry.rows) for entry in block]
            if stamped:
                cells["t"] = [e.stamp for e, n in zip(block, counts, strict=True) for _ in range(n)]
            if any(counts):
                lines, ticks = np.repeat([entry[:2] for entry in block], counts, axis=0).T
                yield Chunk(lines, {**cells}, ticks)

    return chunks()
