"""Finding the header and the separator beneath whatever title or comments a file has."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product

import attrs

from ssm.core.errors import refusal
from ssm.logs._limits import MAX_HEADER_LINE, MAX_LINE_BYTES
from ssm.logs._reading.columns import candidates
from ssm.logs._wording import column_option, listed

_WRAPPED_LINES = 12


@attrs.frozen
class Header:
    """One way to read a line as the header."""

    line: int
    separator: str
    cells: list[str]
    claims: dict[str, list[int]]


def find_header(
    lines: Iterator[str],
    source: str,
    required: Sequence[str],
    optional: Sequence[str],
    mapping: dict[str, list[str]],
) -> Header:
    """Return the first line that has the required columns. It may be a comment, as NumPy's is."""
    best = commented = None
    searched = 0
    recent: list[str] = []

    def merit(header: Header) -> tuple[int, int]:
        return sum(name in header.claims for name in required), min(len(header.cells), 2)

    for number, line in zip(range(1, MAX_HEADER_LINE + 1), lines, strict=False):
        if searched > 4 * MAX_LINE_BYTES:
            break
        searched += len(line)
        if not line.strip(' \t,;"'):
            continue
        recent = [*recent[-_WRAPPED_LINES:], line + "\n"]
        readings = [
            Header(number, separator, cells, candidates(cells, [*required, *optional], mapping))
            for separator, cells in _rows_ending(recent)
        ]
        if not readings:
            continue
        header = max(readings, key=merit)
        complete = merit(header)[0] == len(required)
        if line.lstrip().startswith("#"):
            commented = header if complete else commented
        elif complete:
            return _unambiguous(header, source)
        elif commented:
            break
        best = max(best or header, header, key=merit)
    if commented:
        return _unambiguous(commented, source)
    if best is None:
        remedy = f"Give a table with the columns {listed(required)}"
        raise refusal(source, 1, "the file is empty", remedy)
    missing = [name for name in required if name not in best.claims]
    raise refusal(
        source,
        best.line,
        f"no column for {listed(missing)} among {listed(best.cells)}",
        f"Put a header in the first {MAX_HEADER_LINE} lines, separated by commas, semicolons or "
        f"tabs, or say which column it is with {column_option(missing[0])}",
    )


def _rows_ending(lines: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield each way to read a row that ends with the last line: quoted titles may wrap."""
    for count, separator in product(range(1, len(lines) + 1), ",;\t"):
        if count == 1 or ('"' in lines[-count] and '"' in lines[-1]):
            reader = csv.reader([*lines[-count:], ""], delimiter=separator, skipinitialspace=True)
            with suppress(csv.Error):
                first, *others = next(reader)
                if reader.line_num == count:
                    yield separator, [first.lstrip("#% "), *others]


def _unambiguous(header: Header, source: str) -> Header:
    owners: dict[int, str] = {}
    for name, places in header.claims.items():
        cells = listed([header.cells[i] for i in places])
        if len(places) > 1:
            remedy = f"Rename all but one, or choose with {column_option(name)}"
            raise refusal(source, header.line, f"each of {cells} could be {name!r}", remedy)
        if (owner := owners.setdefault(places[0], name)) != name:
            cause = f"{cells} is given as both {owner!r} and {name!r}"
            raise refusal(source, header.line, cause, f"Correct {column_option(name)}")
    return header
