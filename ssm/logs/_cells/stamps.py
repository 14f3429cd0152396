"""Time stamps as whole nanoseconds, since a float loses digits of a Unix time."""

import decimal
import re
from collections import Counter
from itertools import islice

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.clock import SECOND, LogClock, decimals_needed
from ssm.logs._cells.columns import key
from ssm.logs._cells.dates import COMPACT, DAY, Stamp, Unordered, offset, stamp
from ssm.logs._cells.numbers import MISSING, WITH_UNIT, Numbers
from ssm.logs._cells.table import Chunk, Table
from ssm.logs._wording import option, shown

NO_TIME = np.iinfo(np.int64).min
UNIX = (9e8, 4.5e9)
"""The seconds that pass for Unix time. The difference of any two stamps still fits 64 bits."""
PACKED = "hhmmss"
"""The unit of numbers such as 235959.5."""
_ISO = "Write dates as in 2024-03-01T12:00:00.250Z, or give seconds"
_NUMBER = re.compile(r"[+−-]?[\d.,'’\s]+(?:e[+-]?\d+)?|[+-]?inf")
_SMALL = 1e6  # Seconds below which a float holds every nanosecond.
_SPREADSHEET_DAYS = (36526, 55000)  # The years 2000 to 2050.
_SPREADSHEET_1970 = 25569
_GPS_1970 = 315964800 - 18  # With the leap seconds since 2017.
_SHIFTS = {1e6: 3, 1e3: 6, 1.0: 9}
_UNIT_NAMES = {1e6: "milli", 1e3: "micro", 1.0: "nano"}
_EXACT = decimal.Context(prec=40)
# Until the order of day and month is known, each date has four days of its own, long before 1900.
_PARKED, _MOST_PARKED = -(2**62), 5000


def unpacked(times: NDArray[np.int64]) -> NDArray[np.int64]:
    """Turn hhmmss, read as seconds, into the time since midnight."""
    minutes = times // (100 * SECOND)
    return times - (40 * minutes + 2400 * (minutes // 100)) * SECOND


class Stamps:
    """Reads the time column of one table: all numbers, all dates, or all times of day."""

    def __init__(self, table: Table, numbers: Numbers, day_first: bool | None = None) -> None:
        self._table, self._numbers, self._day_first = table, numbers, day_first
        self.style: str | None = None
        """One of "number", "date" and "time of day", once a stamp has been seen."""
        self.account = ""
        self.unit = 0.0
        """Of a number, in nanoseconds."""
        self._serial = False
        self._earliest: tuple[int, str, Stamp] | None = None
        self._unordered: dict[Unordered, tuple[int, str, int]] = {}

    def parse(self, chunk: Chunk) -> NDArray[np.int64]:
        """Return the chunk's times in nanoseconds, NO_TIME where missing, for `settled`."""
        if self.style is None:
            cells = (text for cell in chunk.cells["t"] if (text := cell.strip().lower()))
            votes = Counter(map(self._style_of, islice(cells, 200)))
            self.style = next((style for style, _ in votes.most_common() if style), None)
        return self._counts(chunk) if self.style == "number" else self._dates(chunk)

    @property
    def of_day(self) -> bool:
        """Whether the times start again at midnight."""
        return self.style == "time of day" or PACKED in (self.account + self._table.unit_name("t"))

    @property
    def unstated(self) -> bool:
        """Whether they are numbers that were taken for seconds, for want of any sign."""
        return self.style == "number" and not (self._table.unit_name("t") or self.account)

    @property
    def zoned(self) -> bool:
        """Whether the stamps state their time zone."""
        return bool(self._earliest and self._earliest[2].zone)

    def _style_of(self, text: str) -> str | None:
        counted = COMPACT.fullmatch(text) and self._table.unit_name("t") and text[8].isdigit()
        if not counted and (found := stamp(text.upper())):
            return "time of day" if found.day is None else "date"
        return "number" if _NUMBER.fullmatch(text) or WITH_UNIT.fullmatch(text) else None

    def settled(self, times: NDArray[np.int64]) -> NDArray[np.int64]:
        """Give the dates their order of day and month. None of `times` may be missing."""
        if not self._unordered:
            return times
        parked = times < _PARKED + 4 * DAY * _MOST_PARKED
        index, rest = np.divmod(times[parked] - _PARKED, 4 * DAY)
        dates, readings = list(self._unordered), {}
        for order in (True, False) if self._day_first is None else (self._day_first,):
            days = [date.days(order) for date in dates]
            if None not in days:
                readings[order] = (np.array(days, dtype=np.int64)[index] - 1) * DAY + rest
        if len(readings) == 2:
            # A log that runs through midnight does not stop for a month.
            gaps = {o: np.diff(np.sort(t)).max(initial=0) for o, t in readings.items()}
            if all(date.dotted or date.first == date.second for date in dates):
                del readings[False]
            elif len(dates) > 1 and min(gaps.values()) < DAY // 24 < max(gaps.values()):
                del readings[max(gaps, key=gaps.__getitem__)]
        if len(readings) != 1:
            raise self._no_order(bool(readings))
        ((order, times[parked]),) = readings.items()
        self.account = f"dates with the {'day' if order else 'month'} first"
        return times

    def _no_order(self, either: bool) -> Exception:
        orders = (True, False) if self._day_first is None else (self._day_first,)
        wrong = [seen for date, seen in self._unordered.items() if date.days(orders[0]) is None]
        _, text, line = (wrong or list(self._unordered.values()))[0]
        cause = "could have its day or its month first"
        if not either:
            cause = f"cannot have its {'day' if orders[0] else 'month'} first, as the others do"
        remedy = "Say which with --day-first (day_first=True) or --month-first (day_first=False)"
        return self._table.cell_error(text, "t", line, cause, remedy)

    def clock(self, nanoseconds: NDArray[np.int64]) -> LogClock:
        """Return the clock for all the stamps that were kept, whatever their order."""
        low, high = int(nanoseconds.min()) / SECOND, int(nanoseconds.max()) / SECOND
        clock = LogClock(
            origin=int(nanoseconds.min()) // SECOND, decimals=decimals_needed(nanoseconds)
        )
        if self._serial:
            return attrs.evolve(clock, separator="T")
        if self._earliest and self.style == "date":
            _, text, first = self._earliest
            return attrs.evolve(
                clock,
                decimals=max(clock.decimals, first.digits),
                separator=" " if re.match(r"[\d./-]+ ", text) else "T",
                zone=first.zone,
                offset=offset(first.zone),
            )
        if max(-low, high) < _SMALL:
            return attrs.evolve(clock, origin=0)
        echoed = low > UNIX[0] and not self._table.device
        return attrs.evolve(clock, shift=_SHIFTS.get(self.unit, 0) if echoed else 0)

    def check_days(self, nanoseconds: NDArray[np.int64]) -> None:
        """Refuse numbers that could as well be seconds of the day as a spreadsheet's days."""
        low, high = int(nanoseconds.min()) / SECOND, int(nanoseconds.max()) / SECOND
        days = _SPREADSHEET_DAYS[0] < low < high < min(low + 1, _SPREADSHEET_DAYS[1])
        if days and self.style == "number" and not self._table.unit_name("t"):
            cause = f"times near {low:.0f} that span less than 1 could be a spreadsheet's days"
            remedy = f"Give {option('time_unit', 'd')} or {option('time_unit', 's')}"
            raise self._table.error(self._table.line, cause, remedy)

    def _dates(self, chunk: Chunk) -> NDArray[np.int64]:
        known: dict[str, int] = {}
        for row, cell in enumerate(chunk.cells["t"]):
            if cell not in known:
                time = self._date(cell.strip(), int(chunk.lines[row]))
                if time is None:
                    chunk.spoil(row, "t", f"is no {self.style or 'date, time or number'}", _ISO)
                else:
                    known[cell] = time
        return np.array([known.get(cell, NO_TIME) for cell in chunk.cells["t"]], dtype=np.int64)

    def _date(self, text: str, line: int) -> int | None:
        if text.lower() in MISSING:
            return NO_TIME
        found = stamp(text)
        if found is None or self.style != ("time of day" if found.day is None else "date"):
            return None
        if self._earliest and bool(self._earliest[2].zone) != bool(found.zone):
            cause = f"has {'a' if found.zone else 'no'} time zone, unlike the stamps above it"
            raise self._table.cell_error(text, "t", line, cause, "Give every stamp its zone")
        if isinstance(found.day, Unordered):
            index = self._unordered.setdefault(found.day, (len(self._unordered), text, line))[0]
            if index >= _MOST_PARKED:
                raise self._table.error(line, "the dates are of too many days", _ISO)
            time = _PARKED + (4 * index + 1) * DAY + found.time
        else:
            time = (found.day or 0) * DAY + found.time
        if self._earliest is None or (time, text) < self._earliest[:2]:
            self._earliest = time, text, found
            self.account = self.account or ("dates" if self.style == "date" else "times of day")
        return time

    def _counts(self, chunk: Chunk) -> NDArray[np.int64]:
        counts, plain = self._numbers.parse(chunk, "t")
        present = ~np.isnan(counts)
        times = np.full(len(counts), NO_TIME)
        if not present.any():
            return times
        packed = self._table.unit_name("t") == PACKED
        if not self.unit:
            stated = 1e9 if packed else self._table.unit("t")
            self.unit = stated or self._unstated_unit(counts[present])
        size = np.abs(counts)
        for row in np.flatnonzero(size > UNIX[1] * 1e9 / self.unit).tolist():
            remedy = f"Correct the cell, or give the unit, as in {option('time_unit', 'us')}"
            chunk.spoil(row, "t", "is too large", remedy)
            present[row] = False
        small = size < _SMALL * 1e9 / self.unit
        times[small] = np.rint(counts[small] * self.unit)
        large, unit = np.flatnonzero(present & ~small), decimal.Decimal(int(self.unit))
        times[large] = [
            round(_EXACT.multiply(decimal.Decimal(plain[row]), unit)) for row in large.tolist()
        ]
        if packed:
            times[present] = unpacked(times[present])
        elif self._serial:  # A spreadsheet keeps milliseconds.
            times[present] = (times[present] - _SPREADSHEET_1970 * DAY + 500_000) // 10**6 * 10**6
        elif key(self._table.titles["t"]) == "millissincegpsepoch":
            times[present] += _GPS_1970 * SECOND
            self.account = "GPS milliseconds, as Unix time with 18 leap seconds"
        return times

    def _unstated_unit(self, counts: NDArray[np.float64]) -> float:
        table, distinct = self._table, np.unique(counts[np.isfinite(counts)])
        typical = float(distinct[len(distinct) // 2]) if len(distinct) else 0.0
        title = f"{table.source}: {shown(table.titles['t'])}"
        for unit, word in _UNIT_NAMES.items():
            if UNIX[0] < typical * unit / 1e9 < UNIX[1]:
                self.account = f"Unix {word}seconds"
                table.notes.append(f"{title} was read as {self.account}.")
                return unit
        dated = _SPREADSHEET_DAYS[0] < typical < _SPREADSHEET_DAYS[1]
        # As seconds, these would be over ten thousand stamps a second, with never a pause.
        if dated and len(distinct) > 4 and np.quantile(np.diff(distinct), 0.98) < 1e-4:
            self._serial, self.account = True, "a spreadsheet's days"
            remedy = f"If it holds seconds, give {option('time_unit', 's')}"
            table.notes.append(f"{title} was read as {self.account}. {remedy}.")
            return float(DAY)
        return 1e9
