"""A delimited file as a run of chunks: the cells of the columns we want, and their lines."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from operator import itemgetter

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError, refusal
from ssm.core.support.files import Source, name_of
from ssm.logs._cells.text import line_blocks
from ssm.logs._reading.columns import METRES, NANOSECONDS, split_header, unit_in
from ssm.logs._reading.header import Header, find_header
from ssm.logs._wording import shown

NAME_COLUMNS = ("anchor", "reference", "id")
# "#N/A" and "#DIV/0!" are a spreadsheet's cells, not comments; "```" fences a pasted table.
_COMMENT = re.compile(r'[ "]*(?:```|#(?!N/A|[A-Z/0]+[!?])(?P<name>\S)?)')


@attrs.frozen
class Chunk:
    """Some rows: the line on which each starts, and its cells under our column names."""

    lines: NDArray[np.int64]
    cells: dict[str, Sequence[str]]


class Table:
    """A file whose header has been found."""

    def __init__(
        self, source: str, header: Header, blocks: Iterator[list[str]], notes: list[str]
    ) -> None:
        self.source, self.header, self.notes = source, header, notes
        self._places = {name: places[0] for name, places in header.claims.items()}
        self.titles = {name: header.cells[i].strip() for name, i in self._places.items()}
        self._units = {name: split_header(title)[1] for name, title in self.titles.items()}
        self._blocks = blocks
        self._fetched = 0

    def error(self, line: object, cause: str, remedy: str) -> LogError:
        """Word an error in this file."""
        return refusal(self.source, line, cause, remedy)

    def unit(self, name: str) -> float | None:
        """Return the unit that the file states for a column, in nanoseconds or metres."""
        unit, known = self._units[name], NANOSECONDS if name == "t" else METRES
        if not unit or unit in known:
            return known.get(unit)
        remedy = "Use s, ms, us, ns, min, h or d"
        if name != "t":
            remedy = "Use m, km, cm, mm, ft or in"
            if unit in NANOSECONDS:
                remedy += ": multiply a travel time by the signal's speed"
        cause = f"column {shown(self.titles[name])} cannot be in {shown(unit)}"
        raise self.error(self.header.line, cause, remedy)

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows, without blank ones, comments and repeats of the header."""
        header, pick = self.header, itemgetter(*self._places.values())
        lines = chain.from_iterable(map(self._uncommented, self._blocks))
        reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True)
        width, end, first = len(header.cells), 0, True
        rows: list[tuple[str, ...]] = []
        starts: list[int] = []
        try:
            for row in reader:
                start, end = end + 1, reader.line_num
                if start < end:
                    self._check_quotes(row, start)
                if "".join(row).strip() and row != header.cells:
                    if len(row) != width:
                        row = self._fitted(row, start)
                    if not (first and self._take_units(row)):
                        rows.append(pick(row))
                        starts.append(start)
                    first = False
                if end == self._fetched and rows:
                    cells = dict(zip(self._places, zip(*rows, strict=True), strict=True))
                    yield Chunk(np.array(starts, dtype=np.int64), {**cells})
                    rows, starts = [], []
        except csv.Error:
            raise self._open_quote(end + 1) from None

    def _uncommented(self, block: list[str]) -> list[str]:
        """Blank what is not data, and so keep the count of lines."""
        above = min(max(self.header.line - self._fetched, 0), len(block))
        self._fetched += len(block)
        return ["\n"] * above + [
            "\n" if ("#" in line or "`" in line) and self._is_comment(line) else line + "\n"
            for line in block[above:]
        ]

    def _is_comment(self, line: str) -> bool:
        if not (comment := _COMMENT.match(line)):
            return False
        # Where names come first, a full row that starts "#3" is about the anchor of that name.
        named = any(self._places.get(name) == 0 for name in NAME_COLUMNS)
        full = line.count(self.header.separator) >= max(self._places.values())
        return not (named and full and comment["name"])

    def _fitted(self, row: list[str], line: int) -> list[str]:
        width = len(self.header.cells)
        if "".join(row[width:]).strip():
            remedy = "Remove the extra cells, or quote those that hold the separator"
            if self.header.separator == ",":
                remedy += "; with decimal commas, separate cells by semicolons"
            raise self.error(line, f"{len(row)} cells under a header of {width}", remedy)
        return row + [""] * (width - len(row))

    def _take_units(self, row: list[str]) -> bool:
        """Take the first row for one of units if it has some, or dashes for none, and no number."""
        units = {n: unit_in(row[i]) for n, i in self._places.items() if n not in NAME_COLUMNS}
        if any(map(str.isdigit, "".join(units.values()))):
            return False
        dashes = all(row[self._places[name]].strip() == "-" for name in units if name != "t")
        if not (dashes or any(unit in METRES or unit in NANOSECONDS for unit in units.values())):
            return False
        self._units |= {name: unit for name, unit in units.items() if unit}
        return True

    def _check_quotes(self, row: list[str], line: int) -> None:
        """Let a cell span lines, unless they look like rows that a stray quote swallowed."""
        inner = (part for cell in row for part in cell.split("\n")[1:])
        if any(part.count(self.header.separator) >= len(self.header.cells) - 1 for part in inner):
            raise self._open_quote(line)

    def _open_quote(self, line: int) -> LogError:
        return self.error(line, "a quote opens here and takes in other rows", "Close or remove it")


@contextmanager
def open_table(
    source: Source,
    required: Sequence[str],
    optional: Sequence[str],
    mapping: dict[str, list[str]],
    encoding: str | None,
    notes: list[str],
) -> Iterator[Table]:
    """Read as far as the header. What had to be assumed is added to `notes`."""
    name = name_of(source)
    with closing(line_blocks(source, encoding, notes)) as blocks:
        seen: list[list[str]] = []

        def lines() -> Iterator[str]:
            for block in blocks:
                seen.append(block)
                yield from block

        header = find_header(lines(), name, required, optional, mapping)
        yield Table(name, header, chain(seen, blocks), notes)
