"""What every format yields: runs of cells under our column names, and what is known of them."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError, refusal
from ssm.logs._cells.columns import METRES, NANOSECONDS
from ssm.logs._wording import option, shown

NAME_COLUMNS = ("anchor", "reference", "id")
SIGNAL = ("cn0", "system", "sat_frame")
"""What a row may say of a satellite's signal. No row is lost or refused for these cells."""
TEXT_COLUMNS = (*SIGNAL, *NAME_COLUMNS, "tag", "sequence", "latitude", "longitude")
STAMP = "(the stamp before each line)"
_CORRECT = "Correct the cell, or empty it to skip the row"


@attrs.frozen
class Chunk:
    """Some readings: the line of each, and its cells under our column names."""

    lines: NDArray[np.int64]
    cells: dict[str, Sequence[str]]
    ticks: NDArray[np.int64]
    """How many rows, records or lines of data came before each. With a rate, it is the time."""
    spoilt: dict[int, dict[str, tuple[str, str]]] = attrs.Factory(dict)
    """For each row with cells that make no sense: their columns, causes and remedies."""

    def part(self, rows: slice) -> "Chunk":
        cells = {name: column[rows] for name, column in self.cells.items()}
        return Chunk(self.lines[rows], cells, self.ticks[rows])

    def spoil(self, row: int, name: str, cause: str, remedy: str = _CORRECT) -> None:
        """Record a cell that makes no sense. Whoever reads the table skips it, or refuses."""
        self.spoilt.setdefault(row, {})[name] = cause, remedy


@attrs.define
class Strays:
    """The lines that hold no reading, or a damaged one."""

    count: int = 0
    first: int = 0
    damaged: int = 0
    error: LogError | None = None
    """What is wrong with the first damaged line. It is raised if there are too many."""
    last: LogError | None = None
    """What is wrong with the last spoilt cell. It is raised if no row is left."""

    def add(self, line: int, error: LogError | None = None) -> None:
        """Count a line. `error` says that it was meant as data."""
        self.count, self.first = self.count + 1, min(self.first or line, line)
        self.damaged, self.error = self.damaged + (error is not None), self.error or error


@attrs.define(kw_only=True)
class Table:
    """One file, sheet or topic that a format has recognised."""

    source: str
    form: str
    notes: list[str]
    titles: dict[str, str] = attrs.Factory(dict)
    """The columns that each chunk has, and what the file calls them."""
    chunks: Iterator[Chunk] = attrs.Factory(lambda: iter(()))
    units: dict[str, str] = attrs.Factory(dict)
    """As the file or its device states them."""
    given: dict[str, str] = attrs.Factory(dict)
    """The units that the user gave, which win."""
    speed: float | None = None
    kind: str | None = None
    """If the form settles it."""
    prefix: str = ""
    """Of the flags of its kind of file."""
    frame: str | None = None
    """Of the satellites' positions, if the user or a column says."""
    terms: dict[str, int] = attrs.Factory(dict)
    """Columns to add to the value, with their signs."""
    maybe_tag: bool = False
    """The tag column has a header such as "id", so the readings must show that it names tags."""
    device: bool = False
    """A device wrote it, so lines may be garbled, and positions in it are those of anchors."""
    headers: list[str] = attrs.Factory(list)
    line: int | None = None
    """Of the header."""
    place: str = "line"
    separator: str = ","
    strays: Strays = attrs.Factory(Strays)
    unfinished: int | None = None
    """The last line, if nothing ends it."""

    def error(self, line: object, cause: str, remedy: str) -> LogError:
        """Word an error in this file."""
        where = self.source if line is None else f"{self.source}, {self.place} {line}"
        return refusal(where, None, cause, remedy)

    def cell_error(self, cell: str, name: str, line: object, cause: str, remedy: str) -> LogError:
        """Word an error in one cell."""
        where = f"{shown(cell.strip())} in column {shown(self.titles[name])}"
        return self.error(line, f"{where} {cause}", remedy)

    def unit_name(self, name: str) -> str:
        """Return the unit of a column, or "" if nothing states it."""
        stated = self.units.get(name, "")
        if name == "sigma" and stated:
            return stated
        timed = self.speed is not None and name in ("value", "sigma")
        return self.given.get(name) or stated or ("s" if timed else "")

    def unit(self, name: str) -> float | None:
        """Return the unit of a column in nanoseconds or metres, if anything states it."""
        unit, known = self.unit_name(name), NANOSECONDS if name == "t" else METRES
        if not unit or unit in known:
            return known.get(unit)
        remedy = "Use s, ms, us, ns, min, h or d" if name == "t" else "Use m, km, cm, mm, ft or in"
        if flag := {"t": "time_unit", "value": "unit", "x": "unit"}.get(name):
            usual, prefix = "s" if name == "t" else "m", self.prefix
            remedy += f", or say which it is, as in {option(flag, usual, prefix)}"
        if name in ("value", "sigma") and unit in NANOSECONDS:
            if self.speed is not None:
                return NANOSECONDS[unit] / 1e9 * self.speed
            remedy = f"For travel times, give the signal's speed, as in {option('speed', 343)}"
        cause = f"column {shown(self.titles[name])} cannot be in {shown(unit)}"
        raise self.error(self.line, cause, remedy)
