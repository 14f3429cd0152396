"""The anchor survey, and matching a log's names to it."""

import re
import unicodedata

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import refusal
from ssm.logs._cells.numbers import MISSING, Numbers
from ssm.logs._limits import MAX_ANCHORS
from ssm.logs._reading.rows import Arrays, complete_rows, joined
from ssm.logs._reading.table import Chunk, Table
from ssm.logs._wording import listed, option, shown

NO_NAME = -1


def natural(name: str) -> tuple[list[tuple[int, str]], str]:
    """Return a sort key that puts A2 before A10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    parts[1::2] = [part.lstrip("0") for part in parts[1::2]]
    return [(len(part) if i % 2 else 0, part) for i, part in enumerate(parts)], name


def _tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _unformatted(name: str) -> str:
    """Undo what spreadsheets do to names: 3 saved as 3.0, and the apostrophe that marks text."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", name.removeprefix("'"))


def _too_many(table: Table, line: int) -> Exception:
    cause = f"there are more anchors than the limit of {MAX_ANCHORS}"
    return table.error(line, cause, "Check that this column holds names, and keep those in use")


@attrs.frozen
class Survey:
    """Each anchor's line and, unless a cell of it is empty, its position."""

    source: str
    positions: dict[str, NDArray[np.float64]]
    lines: dict[str, int]


def read_survey(table: Table, decimal: str | None) -> Survey:
    """Read a table of anchors. One may be listed twice, at the same position."""
    numbers, axes = Numbers(table, decimal), [axis for axis in "xyz" if axis in table.titles]
    parts: list[Arrays] = []
    distinct: set[str] = set()
    for chunk in table.chunks():
        names = [_tidy(cell) for cell in chunk.cells["id"]]
        for name, line in zip(names, chunk.lines.tolist(), strict=True):
            distinct.update(filter(None, [name]))
            if len(distinct) > MAX_ANCHORS:
                raise _too_many(table, line)
        part: Arrays = {"id": np.array(names, dtype=object), "line": chunk.lines}
        parts.append(part | {axis: numbers.metres(chunk, axis) for axis in axes})
    rows = joined(table, parts)
    gaps = {"id": rows["id"] == ""} | {axis: np.isnan(rows[axis]) for axis in axes}
    complete, skipped = complete_rows(table, rows, gaps, ["z"])
    if skipped:
        table.notes.append(f"{table.source}: rows skipped for empty or NaN cells: {skipped}.")
    points = np.column_stack([complete[axis] for axis in axes if axis in complete])
    survey = Survey(table.source, {}, {})
    for name, point, line in zip(complete["id"], points, complete["line"].tolist(), strict=True):
        survey.lines.setdefault(name, line)
        if (survey.positions.setdefault(name, point) != point).any():
            cause = f"anchor {shown(name)} has another position on line {survey.lines[name]}"
            raise table.error(line, cause, "Keep the right row, or rename one of the two anchors")
    for name, line in zip(rows["id"], rows["line"].tolist(), strict=True):
        if name:
            survey.lines.setdefault(name, line)
    return survey


class Names:
    """Numbers the anchors of one log as they appear. Without a survey, any name will do."""

    def __init__(self, table: Table, survey: Survey | None) -> None:
        self._table, self._survey = table, survey
        self.codes: dict[str, int] = {}

    def parse(self, chunk: Chunk, column: str) -> NDArray[np.int16]:
        """Return a column's codes, NO_NAME where missing."""
        cells, known = chunk.cells[column], {}
        # Backwards, so that each spelling is left with the first line that has it.
        firsts = dict(zip(cells[::-1], chunk.lines[::-1].tolist(), strict=True))
        for cell in sorted(firsts, key=firsts.__getitem__):
            name = self._resolve(_tidy(cell), firsts[cell])
            known[cell] = self.codes.setdefault(name, len(self.codes)) if name else NO_NAME
            if len(self.codes) > MAX_ANCHORS:
                raise _too_many(self._table, firsts[cell])
        return np.fromiter(map(known.__getitem__, cells), np.int16, len(cells))

    def _resolve(self, name: str, line: int) -> str:
        if (survey := self._survey) is None:
            return "" if name.lower() == "nan" else _unformatted(name)
        if name in survey.lines:
            return name
        if name.lower() in MISSING:
            return ""
        alike = [other for other in survey.lines if _unformatted(other) == _unformatted(name)]
        if len(alike) == 1:
            return alike[0]
        names = sorted(survey.lines, key=natural)
        remedy = "Add it there, or spell it the same in both files"
        if not "".join([name, *names]).isascii():
            remedy += f"; if letters look wrong, name the code page: {option('encoding', 'cp1251')}"
        cause = f"unknown anchor {shown(name)}; {survey.source} has {listed(names)}"
        raise self._table.error(line, cause, remedy)


def positions_of(survey: Survey, names: tuple[str, ...]) -> NDArray[np.float64]:
    """Return the positions of the anchors in use, none of which may have a gap."""
    for name in names:
        if name not in survey.positions:
            cause = f"anchor {shown(name)}, which the log uses, has an empty or NaN coordinate"
            raise refusal(survey.source, survey.lines[name], cause, "Fill in its position")
    return np.array([survey.positions[name] for name in names])
