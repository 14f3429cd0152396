"""Where the anchors are: in a file of their own, in a sheet, or in the log's rows."""

import re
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
from ssm.logs._cells.table import Table
from ssm.logs._cells.text import Text
from ssm.logs._earth import Origin, to_metres
from ssm.logs._formats.table import titled
from ssm.logs._layouts.delimited import delimited
from ssm.logs._layouts.header import Header
from ssm.logs._layouts.schema import Context
from ssm.logs._limits import MAX_ANCHORS
from ssm.logs._reading.points import ANCHORS, axes_among, parse_axes, stacked
from ssm.logs._reading.recognise import tables_of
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
    numbered: bool = False
    """The file has no ids, so its rows are counted from 0, until the log shows otherwise."""

    def counted_as(self, names: Collection[str], notes: list[str]) -> "Survey | None":
        """Return it numbered from 0 or from 1, as these names of the log are; None if either."""
        if not self.numbered:
            return self
        numbers = {int(found[0]) for name in names if (found := re.search(r"\d{1,9}$", name))}
        starts = [
            first for first in (0, 1) if numbers <= set(range(first, first + len(self.lines)))
        ]
        if len(starts) != 1:
            return None
        notes.append(f"{self.source} has no ids, so its rows were numbered from {starts[0]}.")
        positions = {str(int(name) + starts[0]): each for name, each in self.positions.items()}
        lines = {str(int(name) + starts[0]): line for name, line in self.lines.items()}
        return attrs.evolve(self, positions=positions, lines=lines, numbered=False)

    def unnamed(self, names: Collection[str]) -> LogError:
        """Word the refusal of a file with no ids, whose rows these names do not number."""
        cause = (
            f"there are no ids, and the log's {listed(sorted(names))} do not say which row is which"
        )
        return refusal(
            self.source, None, cause, "Add a column 'id' with the names that the log uses"
        )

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


def read_survey(table: Table, context: Context) -> Survey:
    """Read a table of anchors. One may be listed twice, at the same position."""
    table.given, numbered = context.options.units, "id" not in table.titles
    table.prefix = ANCHORS.prefix
    numbers, axes = Numbers(table, context.options.decimal), axes_among(table.titles)
    parts: list[Arrays] = []
    distinct: set[str] = set()
    for chunk in table.chunks:
        names = [tidy(cell) for cell in chunk.cells.get("id") or map(str, chunk.ticks.tolist())]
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
    return attrs.evolve(survey_of(table, points, lines, axes), numbered=numbered)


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
        if not self.survey:
            return ()
        return [*self.survey.lines, *[str(len(self.survey.lines))] * self.survey.numbered]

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
        options = self._context.options
        context = self._own().given(header=options.anchors_header, topic=None, sheet=None)
        with ExitStack() as stack:
            return read_survey(tables_of(source, context, stack)[0], context)

    def _own(self) -> Context:
        return Context(ANCHORS, self._context.options, self._context.notes)

    def _among(self, texts: list[Text]) -> Survey | None:
        """Read the one table, under a header, that has named points and no times or readings."""
        context, found = self._own(), []
        for text in texts:
            usual = ANCHORS.usual(text, context)
            header = usual if isinstance(usual, Header) else titled(text, context)
            if header and "id" in header.layout.names:
                others = candidates(header.layout.headers, ["t", "value"], context.options.columns)
                found += [] if others else [(text, header)]
        found = [each for each in found if "[anchor" in each[0].name.lower()] or found
        if len(found) > 1:
            cause = f"each of {listed([text.name for text, _ in found])} could hold the anchors"
            remedy = f"Name the right one, as in {option('anchors', found[0][0].name)}"
            raise refusal(found[0][0].name, None, cause, remedy)
        return read_survey(delimited(*found[0], context), context) if found else None
