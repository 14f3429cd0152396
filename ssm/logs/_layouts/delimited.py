"""The rows of a delimited file, as chunks of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from ssm.core.errors import LogError
from ssm.logs._cells.table import NAME_COLUMNS, TEXT_COLUMNS, Chunk, Table
from ssm.logs._cells.text import STRAY, Text, Unfinished
from ssm.logs._layouts.header import Header
from ssm.logs._layouts.schema import Context

# "#N/A" and "#DIV/0!" are a spreadsheet's cells, not comments; "```" fences a pasted table.
_COMMENT = re.compile(r'[ "]*(?:```|#(?!N/A|[A-Z/0]+[!?])(?P<name>\S)?)')
_OPEN = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_PRECEDENTS = 20  # Rows enough to show how a column is always written.


def delimited(text: Text, header: Header, context: Context) -> Table:
    """Return the table beneath `header`."""
    table = Table(
        source=text.name,
        form=header.layout.form,
        notes=context.notes,
        line=header.line or None,
        separator=header.separator,
    )
    header.layout.describe(table)
    table.chunks = _Rows(table, text, header, context).chunks()
    return table


class _Rows:
    def __init__(self, table: Table, text: Text, header: Header, context: Context) -> None:
        self._context = context
        self._table, self._text, self._header, self._layout = table, text, header, header.layout
        self._width, self._fetched = len(header.layout.headers), 0
        self._used = [place for name in self._layout.names for place in self._layout.places(name)]
        self._recent: list[list[str]] = []

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows, without blank ones, comments and stray lines, a block at a time."""
        table, titles, width = self._table, list(self._layout.headers), self._width
        lines = chain.from_iterable(map(self._uncommented, self._text.blocks()))
        reader = csv.reader(lines, delimiter=self._header.separator, skipinitialspace=True)
        end, count, first = 0, 0, True
        rows: list[list[str]] = []
        starts: list[int] = []
        try:
            for row in reader:
                start, end = end + 1, reader.line_num
                if start < end:
                    self._check_quotes(row, start)
                if row and row[0] in self._header.others:
                    table.strays.add(start)
                elif "".join(row).strip():
                    plain = len(row) == width and row != titles and end != table.unfinished
                    if (plain or self._fit(row, start)) and not (first and self._take_units(row)):
                        rows.append(row)
                        starts.append(start)
                    first = False
                if end == self._fetched and rows:
                    slots, ticks = len(self._layout.slots), count + np.arange(len(rows))
                    cells = self._layout.cells(rows)
                    self._recent = (self._recent + rows[-500:])[-500:]
                    count += len(rows)
                    yield Chunk(np.repeat(starts, slots), cells, ticks.repeat(slots))
                    rows, starts = [], []
        except csv.Error:
            raise self._open_quote(end + 1) from None

    def _uncommented(self, block: list[str]) -> list[str]:
        """Blank what is not data, and so keep the count of lines."""
        above = min(max(self._header.line - self._fetched, 0), len(block))
        self._fetched += len(block)
        if isinstance(block, Unfinished):
            self._table.unfinished = self._fetched
        if self._context.live:  # To wait for a quote to close would be to wait for ever.
            block = [STRAY if line.count('"') % 2 or _OPEN.search(line) else line for line in block]
        if self._header.separator == " ":
            block = [line.replace("\t", " ").strip() for line in block]
        return ["\n"] * above + [
            "\n" if ("#" in line or "`" in line) and self._is_comment(line) else line + "\n"
            for line in block[above:]
        ]

    def _is_comment(self, line: str) -> bool:
        if not (comment := _COMMENT.match(line)):
            return False
        # Where names come first, a full row that starts "#3" is about the anchor of that name.
        named = any(0 in self._layout.places(name) for name in NAME_COLUMNS)
        full = line.count(self._header.separator) >= max(self._used)
        return not (named and full and comment["name"])

    def _fit(self, row: list[str], line: int) -> bool:
        """Give an odd row the header's width, or count it as a stray."""
        error = None
        if "".join(row[self._width :]).strip():
            remedy = "Remove the extra cells, or quote those that hold the separator"
            if self._header.separator == ",":
                remedy += "; with decimal commas, separate cells by semicolons"
            if any(cell.strip()[:1].isdigit() for cell in row[:2]):
                cause = f"{len(row)} cells under a header of {self._width}"
                error = self._table.error(line, cause, remedy)
        elif not (
            row == self._layout.headers
            or len(row) == 1 < self._width
            or (line == self._table.unfinished and self._is_cut(row))
        ):
            row += [""] * (self._width - len(row))
            return True
        self._table.strays.add(line, error)
        return False

    def _is_cut(self, row: list[str]) -> bool:
        """Say whether the last line lacks cells, or digits, that all the lines before it have."""
        place = len(row) - 1
        if len(self._recent) < _PRECEDENTS or place > max(self._used):
            return False
        if len(row) < self._width:
            return any(
                all(other[i] for other in self._recent) for i in range(len(row), self._width)
            )
        cells = [
            cell for other in self._recent if (cell := other[place].strip()) not in ("", "0", "-1")
        ]
        tails = [re.split(r"[.,]", cell)[1:] for cell in (row[place].strip(), *cells)]
        if cells and all(tails[1:]):
            return not tails[0] or len(tails[0][-1]) < min(len(tail[-1]) for tail in tails[1:])
        whole = len(cells) >= _PRECEDENTS and all(map(str.isdigit, cells))
        return whole and row[place] != "0" and len(row[place].strip()) < min(map(len, cells))

    def _take_units(self, row: list[str]) -> bool:
        """Take the first row for one of units if it has some, or dashes for none, and no number."""
        names = [name for name in self._table.titles if name not in TEXT_COLUMNS]
        places = {name: found[0] for name in names if (found := self._layout.places(name))}
        units = {name: self._context.schema.unit_in(row[place]) for name, place in places.items()}
        if not units or any(re.search(r"(?<![a-z^−-])\d", unit) for unit in units.values()):
            return False
        dashes = {row[place].strip() for name, place in places.items() if name != "t"} == {"-"}
        if not (dashes or any(map(self._context.schema.is_unit, units.values()))):
            return False
        self._table.units |= {name: unit for name, unit in units.items() if unit}
        return True

    def _check_quotes(self, row: list[str], line: int) -> None:
        """Let a cell span lines, unless they look like rows that a stray quote swallowed."""
        inner = (part for cell in row for part in cell.split("\n")[1:] if part)
        if any(part.count(self._header.separator) >= self._width - 1 for part in inner):
            raise self._open_quote(line)

    def _open_quote(self, line: int) -> LogError:
        cause = "a quote opens here and takes in other rows"
        return self._table.error(line, cause, "Close or remove it")
