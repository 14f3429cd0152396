"""Cells as numbers: decimal commas, grouped thousands, missing values and units."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError
from ssm.logs._cells.columns import METRES, NANOSECONDS
from ssm.logs._cells.table import TEXT_COLUMNS, Chunk, Table
from ssm.logs._wording import option, shown

MISSING = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none"])
SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z][A-Z/0]*[!?]|#{2,}|NV)|Err:\d{3}")
_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMERAL = re.compile(r"[+-]?[\d.,' ]+(?:[eE][+-]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_PART = r"(\d+(?:\.\d*)?(?:E[-+]?\d{1,2})?)"
_ANGLE = re.compile(rf"[NSEW+-]? ?{_PART}(?:[° :]+{_PART}(?:['′ :]+{_PART})?)?[°'\"′ ]*[NSEW]?")
WITH_UNIT = re.compile(r"[+-]?[\d.,]*\d ?(mm|cm|m|ft|ms|us|s)")
_LARGEST = 1e12
_PROOFS = 200  # Enough to outvote a few wrong cells.


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    return cell.strip()


def _evident_mark(cell: str) -> str | None:
    """Return the decimal mark that a numeral proves: "0,5" proves one and "1,234" does not."""
    marks = [character for character in cell if character in _OTHER]
    if not marks or _EITHER.fullmatch(cell):
        return None
    if marks.count(marks[-1]) == 1:
        return marks[-1]
    return _OTHER[marks[-1]] if _GROUPED[_OTHER[marks[-1]]].fullmatch(cell) else None


class Numbers:
    """Reads the numbers of one table, which all have one decimal mark."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self._table, self._given = table, decimal
        self._mark: str | None = None
        self._undecided: Chunk | None = None
        self._suffixes: dict[str, str] | None = None

    def parse(self, chunk: Chunk, name: str) -> tuple[NDArray[np.float64], Sequence[str]]:
        """Return a column's numbers, NaN where missing or spoilt, and their plain spellings."""
        self._take_units(chunk)
        if self._mark is None and chunk is not self._undecided:
            self._mark, self._undecided = self._find_mark(chunk), chunk
        cells, mark = chunk.cells[name], self._mark or "."
        text = "".join(cells)
        if _OTHER[mark] not in text and "_" not in text:
            plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            if "" in plain:
                plain = [cell or "nan" for cell in plain]
            try:
                return np.fromiter(map(float, plain), np.float64, len(plain)), plain
            except ValueError:
                pass
        plain = []
        for row, (cell, line) in enumerate(zip(cells, chunk.lines.tolist(), strict=True)):
            if (numeral := self._plain(cell, mark, name, line)) is None:
                chunk.spoil(row, name, "is not a number")
            plain.append(numeral or "nan")
        return np.fromiter(map(float, plain), np.float64, len(plain)), plain

    def _take_units(self, chunk: Chunk) -> None:
        """Strip "mm" from "2410 mm", in the columns whose first cells all end in one unit."""
        if self._suffixes is None:
            self._suffixes = {}
            for name in set(chunk.cells) - set(TEXT_COLUMNS):
                cells = (
                    c for c in map(str.strip, chunk.cells[name][:20]) if c.lower() not in MISSING
                )
                ends = {found and found[1] for found in map(WITH_UNIT.fullmatch, cells)}
                if len(ends) == 1 and (unit := ends.pop()):
                    sizes, stated = METRES | NANOSECONDS, self._table.units.get(name) or unit
                    if sizes.get(stated) == sizes[unit] and (stated in METRES) == (unit in METRES):
                        self._suffixes[name] = self._table.units[name] = unit
        for name, unit in self._suffixes.items():
            ending = re.compile(rf"(?<=\d) ?{unit}\s*$")
            chunk.cells[name] = [ending.sub("", cell) for cell in chunk.cells[name]]

    def metres(self, chunk: Chunk, name: str) -> NDArray[np.float64]:
        """Return a column of lengths. Only a reading may be absurd: the filter deals with it."""
        numbers, unit = self.parse(chunk, name)[0], self._table.unit(name) or 1.0
        with np.errstate(over="ignore"):
            # Dividing by 100 is correctly rounded; multiplying by 0.01 is not.
            numbers = numbers / (1 / unit) if (1 / unit).is_integer() else numbers * unit
        wrong = (np.abs(numbers) > _LARGEST) | ((numbers <= 0) & (name == "sigma"))
        if name != "value" and wrong.any():
            what = "positive, finite standard deviation" if name == "sigma" else "coordinate"
            for row in np.flatnonzero(wrong).tolist():
                chunk.spoil(row, name, f"is not a {what}")
            numbers[wrong] = np.nan
        return numbers

    def degrees(self, chunk: Chunk, name: str) -> NDArray[np.float64]:
        """Return a column of latitudes or longitudes, in decimals or with minutes and seconds."""
        angles = np.full(len(chunk.lines), np.nan)
        for row, cell in enumerate(chunk.cells[name]):
            text = _tidy(cell.replace("º", "°")).upper().replace(",", ".")
            if text.lower() in MISSING:
                continue
            if parts := _ANGLE.fullmatch(text):
                size = sum(float(part or 0) / 60**i for i, part in enumerate(parts.groups()))
                angles[row] = -size if text[0] == "-" or set(text) & set("SW") else size
            if not abs(angles[row]) <= (90 if name == "latitude" else 360):
                angles[row] = np.nan
                chunk.spoil(row, name, f"is not a {name} in degrees")
        return angles

    def _plain(self, cell: str, mark: str, name: str, line: int) -> str | None:
        text = _tidy(cell)
        if text.lower() in MISSING:
            return "nan"
        if grouped := _GROUPED[mark].fullmatch(text):
            if _EITHER.fullmatch(text) and self._given != mark:
                raise self._ambiguous(cell, name, line)
            text = text.replace(grouped[1], "")
        elif _OTHER[mark] in text and _NUMERAL.fullmatch(text) and _evident_mark(text):
            cause = f"is not a number with {mark!r} as its decimal mark, as the others are"
            raise self._table.cell_error(
                cell, name, line, cause, "Use one decimal mark throughout the file"
            )
        elif _OTHER[mark] in text:
            return None
        text = text.replace(mark, ".")
        try:
            float(text.replace("_", "?"))
        except ValueError:
            return None
        return text

    def _find_mark(self, chunk: Chunk) -> str | None:
        """Go by what the cells prove, then by the option, then by the separator."""
        numerals = (
            (text, name, line)
            for name, cells in chunk.cells.items()
            if name not in TEXT_COLUMNS
            for cell, line in zip(cells, chunk.lines.tolist(), strict=True)
            if ("." in cell or "," in cell) and _NUMERAL.fullmatch(text := _tidy(cell))
        )
        marked = []
        proofs: list[str] = []
        for found in numerals:
            marked.append(found)
            proofs += filter(None, [_evident_mark(found[0])])
            if len(proofs) == _PROOFS:
                break
        if not marked:
            return None
        if proofs:
            return max(_OTHER, key=proofs.count)
        table, commas = self._table, [found for found in marked if "," in found[0]]
        if table.separator == "," and not commas:
            return "."
        if self._given:
            return self._given
        if commas and (table.separator != ";" or len(commas) < len(marked)):
            raise self._ambiguous(*commas[0])
        mark = "," if commas else "."
        table.notes.append(
            f"{table.source}: {mark!r} in {shown(marked[0][0])} was read as a decimal mark. "
            f"If it groups thousands, give {option('decimal', _OTHER[mark])}."
        )
        return mark

    def _ambiguous(self, cell: str, name: str, line: int) -> LogError:
        remedy = f"Give the decimal mark with {option('decimal', ',')} or {option('decimal', '.')}"
        return self._table.cell_error(
            cell, name, line, "could have decimals or grouped thousands", remedy
        )
