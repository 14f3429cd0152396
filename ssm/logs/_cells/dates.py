"""Dates and times of day, as people and spreadsheets write them."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from ssm.logs._cells.clock import SECOND

DAY = 86400 * SECOND
_ZONE = r" ?(?:[Zz]|UTC|GMT|(?:UTC|GMT)?[+-](?:[01]\d|2[0-3])(?::?[0-5]\d)?)"
TIME = re.compile(
    r"(?<![\d:])(?P<hours>\d{1,3}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d|60))?"
    rf"(?:[.,:](?P<fraction>\d+))?(?:\s?(?P<half>[AaPp])\.?[Mm]\.?)?(?P<zone>{_ZONE})?(?![\d:])",
    re.ASCII,
)
COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)[.,_]?(\d*)(Z?)"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|t)\b|\bat\b")


class Unordered(NamedTuple):
    """A date whose first two numbers are its day and its month, in either order."""

    first: int
    second: int
    year: int
    dotted: bool

    def days(self, day_first: bool) -> int | None:
        """Return the days since 1970, or None if there is no such date."""
        day, month = (self.first, self.second) if day_first else (self.second, self.first)
        return _days(self.year, month, day)


class Stamp(NamedTuple):
    """A parsed stamp."""

    day: int | Unordered | None
    """Days since 1970; None if there is only a time of day."""
    time: int
    """Nanoseconds since midnight, in UTC if there is a zone."""
    zone: str
    digits: int


def offset(zone: str) -> int:
    """Return a zone's seconds ahead of UTC."""
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (int(digits[:2]) * 3600 + int(digits[2:]) * 60) * (-1 if "-" in zone else 1)


def _days(year: int, month: int, day: int) -> int | None:
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days if 1900 <= year < 2100 else None
    except (ValueError, OverflowError):
        return None


def _year(text: str) -> int:
    return int(text) + (0 if len(text) > 2 else 2000 if int(text) < 70 else 1900)


@lru_cache(maxsize=4096)
def _day(text: str) -> int | Unordered | None:
    parts = re.findall(r"[a-z]+|[0-9]+|[^\s,./_-]", _WEEKDAY.sub(" ", text.lower()))
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    months = [_MONTHS.index(part[:3]) + 1 for part in parts if part[:3] in _MONTHS]
    if len(parts) != 3:
        return None
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _days(_year(year), months[0], int(day))
    if len(numbers) < 3:
        return None
    if len(numbers[0]) == 4:
        return _days(*map(int, numbers))
    found = Unordered(int(numbers[0]), int(numbers[1]), _year(numbers[2]), text.count(".") == 2)
    possible = found.days(True) is not None or found.days(False) is not None
    return found if possible and len(numbers[2]) in (2, 4) else None


def stamp(text: str) -> Stamp | None:
    """Parse a date, a time of day, or both; None if `text` is none of these."""
    if len(text) > 64:
        return None
    if ":" not in text and (compact := COMPACT.fullmatch(text)):
        text = "{}-{}-{} {}:{}:{}{}{}".format(
            *compact.groups()[:6], compact[7] and "." + compact[7], compact[8]
        )
    if not (time := TIME.search(text)):
        return None if (day := _day(text)) is None else Stamp(day, 0, "", 0)
    rest = (text[: time.start()] + text[time.end() :]).strip()
    day = _day(rest) if rest else None
    hours, minutes, seconds, fraction, half, zone = time.groups("")
    if fraction and not seconds:  # A spreadsheet's "mm:ss.0".
        hours, minutes, seconds = "0", hours, minutes
    if rest and (day is None or int(hours) > 23):
        return None
    hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
    whole = hour * 3600 + int(minutes) * 60 + int(seconds or 0) - (offset(zone) if zone else 0)
    return Stamp(day, whole * SECOND + int(fraction[:9].ljust(9, "0")), zone, len(fraction[:9]))
