"""The first rows of a table whose header is missing or not understood, and what they look like."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.dates import stamp
from ssm.logs._cells.ids import resembles
from ssm.logs._cells.numbers import MISSING
from ssm.logs._cells.text import Text
from ssm.logs._layouts.header import NUMERAL, split

_MOST_COLUMNS, _MOST_TYPES = 300, 8
_WORD = re.compile(r"\$?[^\W\d][\w:]*")


@attrs.frozen(slots=False)
class Sample:
    line: int
    """Of the titles, or else of the first row."""
    separator: str
    titles: list[str] | None
    rows: list[list[str]]
    others: frozenset[str]
    """If each line starts with the type of its record: the types that are not of this table."""
    whole: bool
    """Whether these are all the lines, but for comments."""

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def cells(self, place: int) -> list[str]:
        return [row[place] for row in self.rows if row[place].lower() not in MISSING]

    @cached_property
    def numbers(self) -> dict[int, NDArray[np.float64]]:
        """The columns that hold numbers, by place."""
        columns = {place: self.cells(place) for place in range(self.width)}
        parsed = {p: [n for n in map(_number, c) if n is not None] for p, c in columns.items()}
        return {p: np.array(n) for p, n in parsed.items() if len(n) > 0.8 * len(columns[p])}

    def time(self, among: Collection[int] | None = None) -> int | None:
        """Return the column of dates, or of numbers that rise. A count of rows comes last."""
        ranks = {}
        for place in range(self.width) if among is None else among:
            cells = self.cells(place)
            if place in self.numbers:
                steps = np.diff(self.numbers[place])
                if (steps > 0).sum() > 50 * (steps < 0).sum():
                    ranks[place] = 2 if np.isin(steps, (0, 1)).all() else 1
            elif len(set(cells)) > 1 and all(map(stamp, cells[:20])):
                ranks[place] = 0
        return min(ranks, key=ranks.__getitem__, default=None)

    def wanders(self, place: int) -> bool:
        """Say whether a column rises and falls as a reading does: slowly, or only by its noise.

        Times that were shuffled do so too, but by steps as large as themselves, or as their span.
        """
        if len(numbers := self.numbers.get(place, np.zeros(0))) < 20:
            return False
        steps, slow = np.diff(numbers), np.diff(numbers[:: len(numbers) // 20])
        both_ways = all(0.2 < (each < 0).mean() < 0.8 for each in (steps, slow))
        return both_ways and np.median(np.abs(steps)) < 0.05 * np.median(np.abs(numbers)) < 1e4


def _number(cell: str) -> float | None:
    try:
        value = float(cell.replace(",", ".")) if NUMERAL.fullmatch(cell) else None
    except ValueError:
        return None
    return value if value is not None and abs(value) < 1e100 else None


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line.rstrip().removesuffix(separator)
    return [cell.strip() for cell in split(line, separator)]


def _is_data(cell: str) -> bool:
    return _number(cell) is not None or (cell[:1].isdigit() and stamp(cell) is not None)


def sample_of(text: Text, known: Collection[str], width: int | None = None) -> Sample | None:
    """Return the likeliest table in a text, perhaps of this `width`. `known` names the anchors."""
    lines = {n: line for n, line in enumerate(text.head, 1) if line.strip()}
    data = {n: line for n, line in lines.items() if not line.lstrip().startswith(("#", "%"))}

    def merit(separator: str) -> float:
        rows = [_cells(line, separator) for line in list(data.values())[-30:]]
        return sum(sum(map(_is_data, row[:50])) / len(row[:50]) for row in rows if len(row) > 1)

    separator = max("\t;,| ", key=merit)
    rows = {n: _cells(line, separator) for n, line in data.items()}
    numeric = {
        n: r for n, r in rows.items() if 1 < len(r) < _MOST_COLUMNS and any(map(_is_data, r))
    }
    if 2 * len(numeric) < len(rows) - 2 or not numeric:
        return None
    own, others = _one_type(numeric, known, width)
    first = min(own)
    sample = Sample(first, separator, None, list(own.values()), others, len(own) == len(data))
    rest = attrs.evolve(sample, rows=sample.rows[1:] or sample.rows)
    if any(re.search(r"[^\W\d]{2}|^[^\W\d]", own[first][p]) for p in rest.numbers):
        return attrs.evolve(rest, titles=own[first])
    for number in sorted((n for n in lines if n < first and n not in numeric), reverse=True)[:3]:
        for line in (lines[number].lstrip("#% "), lines[number]):
            if len(titles := _cells(line, separator)) == sample.width:
                return attrs.evolve(sample, line=number, titles=titles)
    return sample


def _one_type(
    rows: dict[int, list[str]], known: Collection[str], width: int | None
) -> tuple[dict[int, list[str]], frozenset[str]]:
    """Return the rows of one shape, and the first words of records of other shapes."""

    def has_anchors(cells: Sequence[str]) -> bool:
        return any(cell.isalnum() and resembles(cell, known) for cell in cells[1:9] if known)

    words = {row[0]: row for row in rows.values() if _WORD.fullmatch(row[0])}
    words = words if len(words) <= _MOST_TYPES else {}
    anchored = {word for word, row in words.items() if has_anchors(row)}
    shapes = {n: (len(row), row[0] in anchored) for n, row in rows.items()}
    counts = Counter(shapes.values())
    best = max(counts, key=lambda shape: (shape[0] == width, shape[1], counts[shape]))
    own = {n: row for n, row in rows.items() if shapes[n] == best}
    kept = {row[0] for row in own.values()}
    return own, frozenset(set(words) - kept if kept <= set(words) else ())
