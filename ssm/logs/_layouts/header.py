"""Finding the header and the separator beneath whatever title or comments a file has."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, product

import attrs

from ssm.core.errors import LogError, refusal
from ssm.logs._cells.columns import candidates
from ssm.logs._cells.text import Text
from ssm.logs._layouts.layout import Layout, complete_times, split_seconds
from ssm.logs._limits import MAX_FIELDS, MAX_HEADER_LINE
from ssm.logs._wording import column_option, listed

SEPARATORS = ",;\t| "
NUMERAL = re.compile(r"\s*[+−-]?[.,]?\d[\d.,' ]*(?:[eE][+-]?\d+)?\s*")
_WRAPPED_LINES = 12
_TRIED_LINES = 200

Arranger = Callable[[list[str], list[list[str]]], Layout | None]
"""Given a header and some of the rows beneath it, returns their layout if it knows it."""


@attrs.frozen
class Header:
    """One way to read a line as the header. Line 0 stands for names that the user gave."""

    line: int
    separator: str
    layout: Layout
    others: frozenset[str] = frozenset()
    """The words that start records of other types."""


def split(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    with suppress(csv.Error):
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    return []


def _candidate_rows(
    text: Text, separators: str
) -> Iterator[tuple[int, list[tuple[str, list[str]]]]]:
    recent: list[str] = []
    for number, line in enumerate(text.head[:MAX_HEADER_LINE], 1):
        if line.strip(' \t,;"'):
            recent = [*recent[-_WRAPPED_LINES:], line + "\n"]
            if readings := list(_rows_ending(recent, separators)):
                yield number, readings


def _rows_ending(lines: list[str], separators: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each way to read a row that ends with the last line: quoted titles may wrap."""
    for count, separator in product(range(1, len(lines) + 1), separators):
        if count == 1 or ('"' in lines[-count] and '"' in lines[-1]):
            reader = csv.reader([*lines[-count:], ""], delimiter=separator, skipinitialspace=True)
            with suppress(csv.Error):
                first, *others = next(reader)
                if reader.line_num == count:
                    yield separator, [first.lstrip("#% "), *others]


def usual_header(
    text: Text, required: Sequence[str], optional: Sequence[str], mapping: dict[str, list[str]]
) -> Header | LogError:
    """Return the first line that has the required columns by their usual names, or why none has.

    It may be a comment, as NumPy's is.
    """
    best = commented = None
    shapes: set[str] = set()

    def merit(header: Header) -> tuple[int, int]:
        found = header.layout.slots[0]
        return sum(name in found for name in required), min(len(header.layout.headers), 2)

    for number, readings in _candidate_rows(text, ",;\t"):
        line = text.head[number - 1]
        if best and not commented and not mapping and not re.search(r"[^\W\d_]", line):
            continue
        # Rows of data differ in their digits alone, and would all be judged alike.
        if (shape := re.sub(r"\d+", "0", line)) in shapes and not (mapping or commented):
            continue
        shapes.add(shape)
        headers = [
            Header(number, separator, usual_layout(cells, [*required, *optional], mapping))
            for separator, cells in readings
        ]
        header = max(headers, key=merit)
        complete = merit(header)[0] == len(required)
        if line.lstrip().startswith("#"):
            commented = header if complete else commented
        elif complete:
            return header
        elif commented:
            break
        best = max(best or header, header, key=merit)
    if commented:
        return commented
    if best is None:
        remedy = f"Give a table with the columns {listed(required)}"
        return refusal(text.name, 1, "the file is empty", remedy)
    missing = [name for name in required if name not in best.layout.slots[0]]
    return refusal(
        text.name,
        best.line,
        f"no column for {listed(missing)} among {listed(best.layout.headers)}",
        f"Put a header in the first {MAX_HEADER_LINE} lines, separated by commas, semicolons or "
        f"tabs, or say which column it is with {column_option(missing[0])}",
    )


def usual_layout(cells: list[str], names: Sequence[str], mapping: dict[str, list[str]]) -> Layout:
    """Return the layout of a long table, with those of `names` that it has."""
    fractions = split_seconds(cells).values() if len(cells) <= MAX_FIELDS else ()
    claims = candidates(["" if i in fractions else c for i, c in enumerate(cells)], names, mapping)
    layout = Layout(form="a table with a reading a row", headers=cells, slots=[{}])
    owners: dict[int, str] = {}
    for name, places in claims.items():
        layout.doubt_between(name, [cells[i] for i in places])
        if (owner := owners.setdefault(places[0], name)) != name and not layout.doubt:
            cause = f"{listed([cells[places[0]]])} is given as both {owner!r} and {name!r}"
            layout.doubt = cause, f"Correct {column_option(name)}"
        layout.slots[0][name] = places[0]
    return complete_times(layout)


def other_header(text: Text, arrange: Arranger, numeric: Sequence[str]) -> Header | None:
    """Return the first line that `arrange` knows, over rows with numbers under one of `numeric`."""
    shapes: set[tuple[str, int]] = set()
    for number, readings in islice(_candidate_rows(text, SEPARATORS), _TRIED_LINES):
        below = [line for line in text.head[number : number + 50] if line.strip()]
        for separator, cells in sorted(readings, key=lambda reading: reading[0] == " "):
            shape = separator, sum(map(bool, cells))
            titled = _could_be_titles(cells, first=shape not in shapes)
            shapes.add(shape)
            if not titled:
                continue
            rows = [split(line, separator) for line in below]
            if separator == " ":
                cells = split(" ".join(cells), " ")
                rows = [row for row in rows if len(row) == len(cells)]
            if rows and (layout := arrange(cells, rows)):
                places = [place for name in numeric for place in layout.places(name)]
                found = (row[place] for row in rows for place in places if place < len(row))
                if not places or any(re.match(r"\s*[+−NSEW-]? ?[.,]?\d[^=]*$", c) for c in found):
                    return Header(number, separator, layout)
    return None


def _could_be_titles(cells: list[str], *, first: bool) -> bool:
    """Tell a header from data. Only the `first` row of its width may have numbers, as names."""
    numbers = [cell.strip() for cell in cells if NUMERAL.fullmatch(cell)]
    named = first and all(map(str.isdigit, numbers)) and 1 < len(set(numbers)) == len(numbers)
    labelled = any(re.search(r"[{}]|[:=]\s*(?:$|-?\d+\.)", cell) for cell in cells[1:])
    return (
        max(len(numbers), 1) < len(cells) <= MAX_FIELDS and (named or not numbers) and not labelled
    )


def separator_for(text: Text, width: int) -> str | None:
    """Return the separator that parts the most lines into `width` cells."""
    lines = [line for line in text.head[:_TRIED_LINES] if line.strip()]
    counts = {
        mark: sum(len(split(line.rstrip().removesuffix(mark), mark)) == width for line in lines)
        for mark in "\t;,| "
    }
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None
