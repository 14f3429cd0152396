"""Cells as numbers: decimal commas, grouped thousands, missing values and units."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError
from ssm.logs._reading.table import NAME_COLUMNS, Chunk, Table
from ssm.logs._wording import option, shown

MISSING = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none"])
_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMERAL = re.compile(r"[+-]?[\d.,' ]+(?:[eE][+-]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_LARGEST = 1e12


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
        if decimal not in (None, *_OTHER):
            raise LogError(f"--decimal (decimal=) must be '.' or ',', not {decimal!r}.")
        self._table, self._given = table, decimal
        self._mark: str | None = None
        self._undecided: Chunk | None = None

    def parse(self, chunk: Chunk, name: str) -> tuple[NDArray[np.float64], Sequence[str]]:
        """Return a column's numbers, NaN where missing, and their plain spellings."""
        if self._mark is None and chunk is not self._undecided:
            self._mark, self._undecided = self._find_mark(chunk), chunk
        cells, mark = chunk.cells[name], self._mark or "."
        text = "".join(cells)
        if _OTHER[mark] not in text and "_" not in text:
            plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            try:
                return np.fromiter(map(float, plain), np.float64, len(plain)), plain
            except ValueError:
                pass
        rows = zip(cells, chunk.lines.tolist(), strict=True)
        plain = [self._plain(cell, mark, name, line) for cell, line in rows]
        return np.fromiter(map(float, plain), np.float64, len(plain)), plain

    def metres(self, chunk: Chunk, name: str) -> NDArray[np.float64]:
        """Return a column of lengths. Only a reading may be absurd: the filter deals with it."""
        numbers, unit = self.parse(chunk, name)[0], self._table.unit(name) or 1.0
        with np.errstate(over="ignore"):
            # Dividing by 100 is correctly rounded; multiplying by 0.01 is not.
            numbers = numbers / (1 / unit) if (1 / unit).is_integer() else numbers * unit
        wrong = (np.abs(numbers) > _LARGEST) | ((numbers <= 0) & (name == "sigma"))
        if name != "value" and wrong.any():
            row = int(wrong.argmax())
            what = "positive, finite standard deviation" if name == "sigma" else "coordinate"
            raise self.error(chunk.cells[name][row], name, chunk.lines[row], f"is not a {what}")
        return numbers

    def error(
        self,
        cell: str,
        name: str,
        line: object,
        cause: str,
        remedy: str = "Correct the cell, or empty it to skip the row",
    ) -> LogError:
        """Word an error in one cell."""
        where = f"{shown(cell.strip())} in column {shown(self._table.titles[name])}"
        return self._table.error(line, f"{where} {cause}", remedy)

    def _plain(self, cell: str, mark: str, name: str, line: int) -> str:
        text = _tidy(cell)
        if text.lower() in MISSING:
            return "nan"
        if grouped := _GROUPED[mark].fullmatch(text):
            if _EITHER.fullmatch(text) and self._given != mark:
                raise self._ambiguous(cell, name, line)
            text = text.replace(grouped[1], "")
        elif _OTHER[mark] in text and _NUMERAL.fullmatch(text):
            cause = f"is not a number with {mark!r} as its decimal mark, as the others are"
            raise self.error(cell, name, line, cause, "Use one decimal mark throughout the file")
        text = text.replace(mark, ".")
        try:
            float(text.replace("_", "?"))
        except ValueError:
            raise self.error(cell, name, line, "is not a number") from None
        return text

    def _find_mark(self, chunk: Chunk) -> str | None:
        """Go by what the cells prove, then by the option, then by the separator."""
        marked = [
            (text, name, line)
            for name, cells in chunk.cells.items()
            if name not in NAME_COLUMNS
            for cell, line in zip(cells, chunk.lines.tolist(), strict=True)
            if ("." in cell or "," in cell) and _NUMERAL.fullmatch(text := _tidy(cell))
        ]
        if not marked:
            return None
        proofs = [_evident_mark(text) for text, _, _ in marked]
        if any(proofs):
            return max(_OTHER, key=proofs.count)
        table, commas = self._table, [found for found in marked if "," in found[0]]
        if table.header.separator == "," and not commas:
            return "."
        if self._given:
            return self._given
        if commas and (table.header.separator != ";" or len(commas) < len(marked)):
            raise self._ambiguous(*commas[0])
        mark = "," if commas else "."
        table.notes.append(
            f"{table.source}: {mark!r} in {shown(marked[0][0])} was read as a decimal mark. "
            f"If it groups thousands, give {option('decimal', _OTHER[mark])}."
        )
        return mark

    def _ambiguous(self, cell: str, name: str, line: int) -> LogError:
        remedy = f"Give the decimal mark with {option('decimal', ',')} or {option('decimal', '.')}"
        return self.error(cell, name, line, "could have decimals or grouped thousands", remedy)
