"""Readings from nested records, such as JSON objects and ROS messages."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ssm.logs._cells.table import Chunk, Table
from ssm.logs._layouts.arrange import arrange
from ssm.logs._layouts.context import Context
from ssm.logs._layouts.layout import Layout
from ssm.logs._layouts.words import ITEM
from ssm.logs._limits import MAX_ANCHORS, MAX_FIELDS
from ssm.logs._wording import listed

Reading = dict[str, str]
"""The cells of one reading, under our column names."""
Entry = tuple[int, int, list[Reading]]
"""A line or record: its number, its tick, and its readings."""

_DEEPEST = 12


def _named(path: str, items: list[Any]) -> Any:
    """Give names to the parts of a position, and of pairs such as ["A1", 2.5]."""
    if len(items) in (2, 3) and re.search(r"(?i)\.(?:pos|position|xyz)$", path):
        return dict(zip("xyz", items, strict=False))
    pairs = all(isinstance(item, list) and len(item) == 2 for item in items)
    if pairs and re.search(r"(?i)(?:ranges|distances|measurements|readings)$", path):
        return [{"id": name, "range": value} for name, value in items]
    return items


def _rows(record: Any, path: str, above: dict[str, str], depth: int) -> Iterator[dict[str, str]]:
    """Yield a record as a flat row; then each item of its lists of records, with that row."""
    row, lists, pending = dict(above), [], [(path, record, depth)]
    while pending and len(row) <= MAX_FIELDS:
        name, value, level = pending.pop()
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
            yield from _rows(item, name, row | {name: str(index)}, level + 1)


class Records:
    """Finds the readings in each record of one table. Records of one shape share a layout."""

    def __init__(
        self, table: Table, context: Context, *, own: str | None = None, bare: bool = False
    ) -> None:
        @lru_cache(maxsize=1024)
        def layout_of(headers: tuple[str, ...]) -> Layout | None:
            if layout := arrange(headers, context, own=own, bare=bare):
                layout.describe(table)
            return layout

        self._layout_of = layout_of

    def readings(self, record: Any) -> list[Reading]:
        """Return the readings of dictionaries and lists, nested in any way."""
        found = (self.of_row(row) for row in _rows(record, "", {}, 0))
        return [reading for readings in found for reading in readings]

    def of_row(self, row: dict[str, str]) -> list[Reading]:
        """Return the readings of a flat record."""
        if not (layout := self._layout_of(tuple(row))):
            return []
        cells = layout.cells([list(row.values())])
        return [dict(zip(cells, each, strict=True)) for each in zip(*cells.values(), strict=True)]


def chunks_of(table: Table, blocks: Iterable[list[Entry]]) -> Iterator[Chunk]:
    """Yield a chunk for each block that has readings, with the columns that `table` now has."""
    names = list(table.titles)

    def chunks() -> Iterator[Chunk]:
        for block in blocks:
            flat = [(line, tick, each) for line, tick, readings in block for each in readings]
            late = [name for name in table.titles if name not in names]
            vital = ("t", "reference") if table.maybe_tag else ("t", "reference", "tag")
            if changed := [name for name in late if name in vital]:
                titles = listed([table.titles[name] for name in changed])
                cause = f"the records start to have {titles}, which the first ones lack"
                raise table.error(block[0][0], cause, "Give each kind of record its own file")
            for name in late:
                del table.titles[name]
            if flat:
                lines, ticks, readings = zip(*flat, strict=True)
                cells = {name: [each.get(name, "") for each in readings] for name in names}
                yield Chunk(np.array(lines), {**cells}, np.array(ticks))

    return chunks()
