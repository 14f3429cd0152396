"""Time stamps as whole nanoseconds, since a float loses digits of a Unix time."""

import decimal
import re
from datetime import datetime, timedelta
from functools import lru_cache

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.clock import SECOND, LogClock, decimals_needed
from ssm.logs._cells.numbers import MISSING, Numbers
from ssm.logs._reading.table import Chunk, Table
from ssm.logs._wording import shown

NO_TIME = np.iinfo(np.int64).min
_DATE = re.compile(
    r"(?P<day>(?:19|20)\d\d[-/.]\d\d?[-/.]\d\d?)"
    r"(?:(?P<separator>[Tt _]) *(?P<minute>\d\d?:\d\d)"
    r"(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?"
    r"(?P<zone> ?(?:[Zz]|UTC|[+-](?:[01]\d|2[0-3])(?::?[0-5]\d)?))?)?"
)
_DATE_LIKE = re.compile(r"\d:\d|\d[-/.]\d+[-/.]\d{4}\b(?![.,])|\d{4}[-/]\d+[-/]\d|[a-z]{3}.*\d{4}")
_ISO = "Write dates year first, as in 2024-03-01T12:00:00.250Z, or give seconds"
_SMALL = 1e6  # Seconds below which a float holds every nanosecond.
_LATEST = 4.5e9  # Seconds; the difference of any two stamps still fits 64 bits.
_UNIX = (9e8, _LATEST)
_SPREADSHEET_DAYS = (36526, 55000)  # The years 2000 to 2050.
_SHIFTS = {1e6: 3, 1e3: 6, 1.0: 9}
_EXACT = decimal.Context(prec=40)


def _offset(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (int(digits[:2]) * 3600 + int(digits[2:]) * 60) * (-1 if "-" in zone else 1)


@lru_cache(maxsize=4096)
def _minute_start(day: str, minute: str, zone: str) -> int:
    year, month, date, hours, minutes = map(int, re.split(r"\D", f"{day} {minute or '0:0'}"))
    elapsed = datetime(year, month, date, hours, minutes) - datetime(1970, 1, 1)
    return elapsed // timedelta(seconds=1) - _offset(zone)


class Stamps:
    """Reads the time column of one table, which is all numbers or all dates."""

    def __init__(self, table: Table, numbers: Numbers) -> None:
        self._table, self._numbers = table, numbers
        self._dated: bool | None = None
        self._zoned: bool | None = None
        self._unit: float | None = None
        self._earliest: tuple[int, str] | None = None

    def parse(self, chunk: Chunk) -> NDArray[np.int64]:
        """Return the chunk's times in nanoseconds, NO_TIME where missing."""
        if self._dated is None:
            cells = (cell.strip().lower() for cell in chunk.cells["t"])
            if first := next((cell for cell in cells if cell not in MISSING), None):
                self._dated = bool(_DATE.fullmatch(first) or _DATE_LIKE.search(first[:64]))
        return self._dates(chunk) if self._dated else self._counts(chunk)

    def clock(self, nanoseconds: NDArray[np.int64]) -> LogClock:
        """Return the clock for all the stamps that were kept, whatever their order."""
        low, high = int(nanoseconds.min()) / SECOND, int(nanoseconds.max()) / SECOND
        clock = LogClock(
            origin=int(nanoseconds.min()) // SECOND, decimals=decimals_needed(nanoseconds)
        )
        if self._earliest and (date := _DATE.fullmatch(self._earliest[1])):
            parts = date.groupdict("")
            return attrs.evolve(
                clock,
                decimals=max(clock.decimals, min(len(parts["fraction"]), 9)),
                separator=" " if parts["separator"] == " " else "T",
                zone=parts["zone"],
                offset=_offset(parts["zone"]),
            )
        days = _SPREADSHEET_DAYS[0] < low < high < min(low + 1, _SPREADSHEET_DAYS[1])
        if days and self._table.unit("t") is None:
            cause = f"times near {low:.0f} that span less than 1 could be a spreadsheet's days"
            remedy = "Put the unit in the header, as 't (d)' or 't (s)'"
            raise self._table.error(self._table.header.line, cause, remedy)
        if max(-low, high) < _SMALL:
            return attrs.evolve(clock, origin=0)
        return attrs.evolve(clock, shift=_SHIFTS.get(self._unit or 0, 0) if low > _UNIX[0] else 0)

    def _dates(self, chunk: Chunk) -> NDArray[np.int64]:
        known: dict[str, int] = {}
        for cell, line in zip(chunk.cells["t"], chunk.lines.tolist(), strict=True):
            if cell not in known:
                known[cell] = self._date(cell.strip(), line)
        return np.array([known[cell] for cell in chunk.cells["t"]], dtype=np.int64)

    def _date(self, text: str, line: int) -> int:
        if not (date := _DATE.fullmatch(text)):
            if text.lower() in MISSING:
                return NO_TIME
            raise self._numbers.error(text, "t", line, "is not an ISO date and time", _ISO)
        day, _, minute, second, fraction, zone = date.groups("")
        if self._zoned is None:
            self._zoned = bool(zone)
        if self._zoned != bool(zone):
            cause = f"has {'a' if zone else 'no'} time zone, unlike the stamps above it"
            raise self._numbers.error(text, "t", line, cause, "Give every stamp its zone")
        try:
            seconds = _minute_start(day, minute, zone) + int(second or 0)
        except ValueError as error:
            raise self._numbers.error(text, "t", line, f"is no date ({error})", _ISO) from None
        time = seconds * SECOND + int(fraction[:9].ljust(9, "0"))
        if self._earliest is None or (time, text) < self._earliest:
            self._earliest = time, text
        return time

    def _counts(self, chunk: Chunk) -> NDArray[np.int64]:
        counts, plain = self._numbers.parse(chunk, "t")
        present = ~np.isnan(counts)
        times = np.full(len(counts), NO_TIME)
        if not present.any():
            return times
        if self._unit is None:
            self._unit = self._table.unit("t") or self._unstated_unit(counts[present].max())
        size = np.abs(counts)
        if (wrong := size > _LATEST * 1e9 / self._unit).any():
            row = int(wrong.argmax())
            remedy = "Correct the cell, or put the unit in the header, as in 't (us)'"
            raise self._numbers.error(plain[row], "t", chunk.lines[row], "is too large", remedy)
        small = size < _SMALL * 1e9 / self._unit
        times[small] = np.rint(counts[small] * self._unit)
        large, unit = np.flatnonzero(present & ~small), decimal.Decimal(int(self._unit))
        times[large] = [
            round(_EXACT.multiply(decimal.Decimal(plain[row]), unit)) for row in large.tolist()
        ]
        return times

    def _unstated_unit(self, count: float) -> float:
        for unit, word in zip(_SHIFTS, ("milli", "micro", "nano"), strict=True):
            if _UNIX[0] < float(count) * unit / 1e9 < _UNIX[1]:
                table = self._table
                title = shown(table.titles["t"])
                table.notes.append(f"{table.source}: {title} was read as Unix {word}seconds.")
                return unit
        return 1e9
