"""Workbooks of Excel and LibreOffice, with each sheet restated as the lines of a table."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ssm.core.errors import LogError, refusal
from ssm.logs._cells.source import BLOCK, Input
from ssm.logs._cells.text import Text
from ssm.logs._formats.frame import csv_line
from ssm.logs._limits import MAX_SHEET_CELLS, MAX_UNPACKED_BYTES

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ADDRESS = re.compile(rb"""\s(?:r|ref)\s*=\s*["'](?:\w+:)?([A-Za-z]{0,7})(\d{1,12})["']""")
_SAVE = "Save the table as CSV, plain or gzipped"


def is_workbook(file: Input) -> bool:
    """Say whether a file is in a container that workbooks use."""
    return file.head.startswith((_ZIP, _OLE))


def sheets(file: Input) -> dict[str, Text]:
    """Return the text of each sheet, by name."""
    from python_calamine import CalamineWorkbook

    data = io.BytesIO()
    for block in file.blocks():
        _check_size(file, data.tell() + data.write(block))
    with _explained(file.name):
        if file.head.startswith(_ZIP):
            _check_contents(file, data)
        data.seek(0)
        book = CalamineWorkbook.from_filelike(data)
        found, cells = {}, 0
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            _check_cells(file, cells := cells + sheet.height * sheet.width)
            found[name] = Text.of(f"{file.name}[{name}]", _lines(file.name, sheet))
    return found


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (LogError, KeyboardInterrupt, SystemExit, GeneratorExit, MemoryError):
        raise
    except BaseException as error:  # A panic in the Rust reader is no Exception.
        cause = f"this is an archive, or a workbook that is damaged or locked ({error})"
        raise refusal(name, None, cause, _SAVE) from None


def _check_size(file: Input, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        cause = f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB"
        raise refusal(file.name, None, cause, _SAVE)


def _check_cells(file: Input, cells: int) -> None:
    if cells > MAX_SHEET_CELLS:
        cause = f"the sheets span more cells than the limit of {MAX_SHEET_CELLS:,}"
        raise refusal(file.name, None, cause, f"Delete any cells far from the table. Or: {_SAVE}")


def _check_contents(file: Input, data: io.BytesIO) -> None:
    """Refuse what would exhaust the memory: a sheet is held as a rectangle, however empty."""
    with zipfile.ZipFile(data) as archive:
        _check_size(file, sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            rows, letters, tail = 0, b"", b""
            with archive.open(member) as stream:  # Reading to the end verifies the stated size.
                while block := stream.read(BLOCK):
                    found = _ADDRESS.findall(tail + block) if "sheet" in member.filename else []
                    rows = max([rows, *(int(row) for _, row in found)])
                    letters = max([letters, *{c for c, _ in found}], key=lambda c: (len(c), c))
                    tail = block[-64:]
            columns = sum(26**i * (c - 64) for i, c in enumerate(letters.upper()[::-1]))
            _check_cells(file, rows * columns)


def _lines(name: str, sheet: Any) -> Iterator[str]:
    with _explained(name):
        if not sheet.height:
            return
        left, merged = sheet.start[1], sorted(sheet.merged_cell_ranges or (), reverse=True)
        # A cell that is merged downwards holds for each of its rows.
        held: dict[int, tuple[int, object]] = {}
        for number, row in enumerate(sheet.iter_rows()):
            while merged and merged[-1][0][0] <= number:
                (_, column), (last, _) = merged.pop()
                if 0 <= column - left < len(row):
                    held[column - left] = last, row[column - left]
            held = {place: each for place, each in held.items() if each[0] >= number}
            for place, (_, value) in held.items():
                row[place] = value
            yield csv_line(map(_cell, row))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e19 else repr(value)
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return str(value)
