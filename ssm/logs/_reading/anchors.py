"""Where the anchors are: in a file of their own, in a sheet, or in the log's rows."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError, refusal
from ssm.core.support.files import anchors_beside
from ssm.logs._cells.columns import candidates
from ssm.logs._cells.ids import tidy
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.source import open_input
from ssm.logs._cells.table import Table
from ssm.logs._cells.text import Text
from ssm.logs._earth import Origin, to_metres
from ssm.logs._formats import frame, survey, workbook
from ssm.logs._layouts.context import Context
from ssm.logs._layouts.delimited import delimited
from ssm.logs._layouts.header import NUMERAL, Header, separator_for, split
from ssm.logs._layouts.layout import Layout
from ssm.logs._limits import MAX_ANCHORS
from ssm.logs._reading.points import axes_among, parse_axes, points_header, stacked
from ssm.logs._reading.recognise import checked_text
from ssm.logs._reading.rows import Arrays, complete_rows, groups, joined
from ssm.logs._wording import listed, option, shown


def too_many(table: Table, line: int) -> LogError:
    """Word the refusal of one anchor more than the limit."""
    cause = f"there are more anchors than the limit of {MAX_ANCHORS}"
    return table.error(line, cause, "Check that this column holds names, and keep those in use")


@attrs.frozen
class Survey:
    """Each anchor's line and, unless a cell of it is empty, its position in metres."""

    source: str
    positions: dict[str, NDArray[np.float64]]
    lines: dict[str, int]
    origin: Origin | None = None
    unit: str = ""
    headers: Sequence[str] = ()

    def of(self, names: Sequence[str]) -> NDArray[np.float64]:
        """Return the positions of the anchors in use, none of which may have a gap."""
        for name in names:
            if name not in self.positions:
                cause = f"anchor {shown(name)}, which the log uses, has an empty or NaN coordinate"
                raise refusal(self.source, self.lines[name], cause, "Fill in its position")
        return np.array([self.positions[name] for name in names])


def survey_of(
    table: Table, points: dict[str, Any], lines: dict[str, int], axes: Sequence[str]
) -> Survey:
    """Return the survey of these points, which are in metres or in degrees."""
    if "latitude" not in axes:
        return Survey(table.source, points, lines, None, table.unit_name("x"), table.headers)
    # At height 0, so that z is an altitude or a depth as the file has it.
    first, degrees = next(iter(points)), np.array(list(points.values()))
    origin = float(degrees[0, 0]), float(degrees[0, 1]), 0.0
    table.notes.append(
        f"x and y are metres east and north of anchor {shown(first)}, at latitude "
        f"{origin[0]:.8f} and longitude {origin[1]:.8f}."
    )
    points = dict(zip(points, to_metres(degrees, origin), strict=True))
    return Survey(table.source, points, lines, origin, "degrees", table.headers)


def read_survey(table: Table, decimal: str | None) -> Survey:
    """Read a table of anchors. One may be listed twice, at the same position."""
    numbers, axes = Numbers(table, decimal), axes_among(table.titles)
    parts: list[Arrays] = []
    distinct: set[str] = set()
    for chunk in table.chunks:
        names = [tidy(cell) for cell in chunk.cells["id"]]
        for name, line in zip(names, chunk.lines.tolist(), strict=True):
            distinct.update(filter(None, [name]))
            if len(distinct) > MAX_ANCHORS:
                raise too_many(table, line)
        part: Arrays = {"id": np.array(names, dtype=object), "line": chunk.lines}
        parts.append(part | parse_axes(numbers, chunk, axes))
        for row, causes in sorted(chunk.spoilt.items()):
            name, words = next(iter(causes.items()))
            raise table.cell_error(chunk.cells[name][row], name, chunk.lines[row], *words)
    if table.strays.error:
        raise table.strays.error
    rows = joined(table, parts)
    gaps = {"id": rows["id"] == ""} | {axis: np.isnan(rows[axis]) for axis in axes}
    complete, skipped = complete_rows(table, rows, gaps, ["z", "depth"])
    if skipped:
        table.notes.append(f"{table.source}: rows skipped for empty or NaN cells: {skipped}.")
    points: dict[str, NDArray[np.float64]] = {}
    lines: dict[str, int] = {}
    found = zip(complete["id"], stacked(complete, axes), complete["line"].tolist(), strict=True)
    for name, point, line in found:
        lines.setdefault(name, line)
        if (points.setdefault(name, point) != point).any():
            cause = f"anchor {shown(name)} has another position on line {lines[name]}"
            raise table.error(line, cause, "Keep the right row, or rename one of the two anchors")
    for name, line in zip(rows["id"], rows["line"].tolist(), strict=True):
        if name:
            lines.setdefault(name, line)
    return survey_of(table, points, lines, axes)


def survey_in_rows(table: Table, rows: Arrays, names: Sequence[str]) -> Survey:
    """Take each anchor's position from its rows. A few may be garbled, but no more."""
    axes = [axis for axis in axes_among(rows) if not np.isnan(rows[axis]).all()]
    every = stacked(rows, axes) if len(axes) > 1 else np.full((len(rows["t"]), 1), np.nan)
    points, lines = {}, {}
    give = f"give the anchors' positions with {option('anchors', 'FILE')}"
    for some in sorted(groups(rows["anchor"]), key=lambda some: int(some[0])):
        name = names[rows["anchor"][some[0]]]
        lines[name] = int(rows["line"][some[0]])
        if len(some := some[~np.isnan(every[some]).any(axis=1)]):
            points[name] = np.sort(every[some], axis=0)[len(some) // 2]
            other = (every[some] != points[name]).any(axis=1)
            if other.sum() > max(0.02 * len(some), len(some) > 10):
                titles = listed([table.titles[axis] for axis in axes])
                cause = f"{titles} change between the rows of anchor {shown(name)}"
                remedy = f"If they are the tag's, {give}; if the anchor was moved, split the log"
                raise table.error(rows["line"][some[other.argmax()]], cause, remedy)
    if not points:
        raise table.error(
            None, "the columns of the anchors' positions are empty", f"Instead, {give}"
        )
    return survey_of(table, points, lines, axes)


class Anchors:
    """Finds the anchors file, and reads it when it is first needed."""

    def __init__(self, given: Any, sources: Sequence[Any], context: Context) -> None:
        self.given, self._sources, self._context = given, sources, context

    def names(self) -> Collection[str]:
        """Return the names in the file, if there is one."""
        return self.survey.lines if self.survey else ()

    @cached_property
    def survey(self) -> Survey | None:
        """The anchors that the user gave, or those in the log's file, or those beside it."""
        if self.given is not None:
            return self._read(self.given)
        if found := self._among(self._context.inside):
            return found
        if path := next(filter(None, map(anchors_beside, self._sources)), None):
            self._context.notes.append(f"The anchors were read from {path}.")
            return self._read(path)
        return None

    def _read(self, source: Any) -> Survey:
        if frame.is_frame(source):
            return self._table(frame.frame_text(source))
        with ExitStack() as stack:
            file = open_input(source, stack)
            if workbook.is_workbook(file):
                sheets = list(workbook.sheets(file).values())
                return self._among(sheets) or self._table(
                    max(sheets, key=lambda t: any(t.head), default=Text.of(file.name, []))
                )
            if not survey.is_document(file):
                return self._table(checked_text(file, self._context).filled())
            if not (lines := survey.survey_lines(survey.load(file))):
                cause = "this YAML or JSON has no list or mapping of points"
                raise refusal(file.name, None, cause, "Write each anchor as in A1: [0.0, 2.5, 1.2]")
            return self._table(Text.of(file.name, lines), place=False)

    def _among(self, texts: list[Text]) -> Survey | None:
        """Read the one table that has named points and no times or readings."""
        mapping, found = self._context.options.columns, []
        for text in texts:
            header = points_header(text, "id", mapping)
            if isinstance(header, Header) and not candidates(
                header.layout.headers, ["t", "value"], mapping
            ):
                found.append(text)
        found = [text for text in found if "[anchor" in text.name.lower()] or found
        if len(found) > 1:
            cause = f"each of {listed([text.name for text in found])} could hold the anchors"
            remedy = f"Save the right one as a file, and give it with {option('anchors', 'FILE')}"
            raise refusal(found[0].name, None, cause, remedy)
        return self._table(found[0]) if found else None

    def _table(self, text: Text, place: bool = True) -> Survey:
        context = self._context
        header = points_header(text, "id", context.options.columns)
        if isinstance(header, LogError):
            header = _headless(text, context.notes) or header
        if isinstance(header, LogError):
            raise header
        table = delimited(text, header, context.notes)
        table.given, table.place = (
            context.options.units,
            "line" if place else "restated as a table, line",
        )
        return read_survey(table, context.options.decimal)


def _headless(text: Text, notes: list[str]) -> Header | None:
    """Read "A1,0,0" and "1,0,0,2.5" without a header. "1,0,0" could be x, y and z."""
    lines = [line for line in text.head if line.strip() and not line.startswith("#")]
    for names in (["id", "x", "y", "z"], ["id", "x", "y"]):
        if (separator := separator_for(text, len(names))) is None:
            continue
        rows = [split(line, separator) for line in lines]
        fits = all(len(row) == len(names) and all(map(NUMERAL.fullmatch, row[1:])) for row in rows)
        firsts = [row[0] for row in rows if row]
        counted = all(map(str.isdigit, firsts)) and len(names) == 4
        if fits and (counted or not any(map(NUMERAL.fullmatch, firsts))):
            notes.append(f"{text.name} has no header, and was read as {', '.join(names)}.")
            slot: dict[str, int | str] = {name: i for i, name in enumerate(names)}
            return Header(0, separator, Layout(form="", headers=names, slots=[slot]))
    return None
