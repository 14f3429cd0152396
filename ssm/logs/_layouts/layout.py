"""Which cells of a row make each of its readings."""

import math
import re
from collections.abc import Callable, Sequence
from operator import itemgetter

import attrs

from ssm.logs._cells.columns import key, split_header
from ssm.logs._cells.dates import TIME
from ssm.logs._cells.table import STAMP, Table
from ssm.logs._wording import column_option, listed

Cells = dict[str, Sequence[str]]
Slot = dict[str, int | str]
"""For each of our column names: its place in the row, or its text if the header gives that."""

_SECONDS = re.compile(r"(?i)(|.*[\W_])(?:sec|secs|seconds)")
_FRACTIONS = {
    **dict.fromkeys(("nanosec", "nanosecs", "nsec", "nsecs", "nanos", "nanoseconds"), 9),
    **dict.fromkeys(("usec", "usecs", "microsec", "microseconds"), 6),
}
_HELPERS = ("date", "fraction", "valid", "least", "most")
_FAILED = re.compile(r"(?i)0|false|err\w*|fail\w*|\w*timeout")


@attrs.define(kw_only=True)
class Layout:
    """A row has a reading in each slot: one in a long table, one an anchor in a wide one."""

    form: str
    headers: Sequence[str]
    slots: list[Slot]
    units: dict[str, str] = attrs.Factory(dict)
    doubt: tuple[str, str] | None = None
    """A cause and a remedy, if the header can be read in several ways."""
    note: str | None = None
    maybe_tag: bool = False
    device: bool = False
    kind: str | None = None
    terms: dict[str, int] = attrs.Factory(dict)
    derive: Callable[[Cells], None] | None = None
    """Edits the cells, where a format makes one of our columns out of several."""
    helpers: Sequence[str] = ()
    """The names in `slots` that only `derive` needs."""

    @property
    def names(self) -> list[str]:
        """Our columns that any slot has."""
        return list(dict.fromkeys(name for slot in self.slots for name in slot))

    def places(self, name: str) -> list[int]:
        """Return the columns that hold `name`."""
        found = (slot.get(name) for slot in self.slots)
        return list(dict.fromkeys(place for place in found if isinstance(place, int)))

    def doubt_between(self, name: str, headers: Sequence[str]) -> None:
        """Record that `headers` have an equal claim, if there are several."""
        if len(headers) > 1 and not self.doubt:
            remedy = f"Rename all but one, or choose with {column_option(name)}"
            self.doubt = f"each of {listed(headers)} could be {name!r}", remedy

    def describe(self, table: Table) -> None:
        """Tell `table` what its chunks will hold, or refuse a header that is in doubt."""
        if self.doubt:
            raise table.error(table.line, *self.doubt)
        for name in (name for name in self.names if name not in (*_HELPERS, *self.helpers)):
            titles = [self.headers[place].strip() for place in self.places(name)]
            title = " to ".join(dict.fromkeys(titles[:1] + titles[-1:])) or "(the header)"
            table.titles.setdefault(name, title.replace(".#", ""))
            unit = self.units.get(name, split_header(titles[0])[1] if titles else "")
            changed = table.units.setdefault(name, unit) != unit and unit
            if changed and name in ("t", "value") and table.titles[name] != STAMP:
                cause = f"the unit of {listed(titles)} is not that of the earlier ones"
                raise table.error(table.line, cause, "Use one unit throughout")
        if len(table.headers) < 1000:
            table.headers += [header for header in self.headers if header not in table.headers]
        table.maybe_tag |= self.maybe_tag
        table.device |= self.device
        table.kind, table.terms = table.kind or self.kind, self.terms
        if self.note and self.note not in table.notes:
            table.notes.append(self.note)

    def cells(self, rows: Sequence[Sequence[str]]) -> Cells:
        """Return the cells of each slot of each row, in that order."""
        cells: Cells = {}
        for name in self.names:
            places = [slot.get(name, "") for slot in self.slots]
            if len(places) == 1 and isinstance(places[0], int):
                cells[name] = list(map(itemgetter(places[0]), rows))
            else:
                cells[name] = [p if isinstance(p, str) else row[p] for row in rows for p in places]
        days = cells.pop("date", None)
        if days and any(TIME.fullmatch(time.strip()) for time in cells["t"][:50]):
            pairs = zip(days, cells["t"], strict=True)
            cells["t"] = [time and f"{day.removesuffix(' 00:00:00')} {time}" for day, time in pairs]
        if fractions := cells.pop("fraction", None):
            header = key(self.headers[self.places("fraction")[0]])
            digits = next(n for word, n in _FRACTIONS.items() if header.endswith(word))
            cells["t"] = [
                _joined(*pair, digits) for pair in zip(cells["t"], fractions, strict=True)
            ]
        if flags := cells.pop("valid", None):
            pairs = zip(flags, cells["value"], strict=True)
            cells["value"] = ["" if _FAILED.fullmatch(f.strip()) else v for f, v in pairs]
        least, most = cells.pop("least", None), cells.pop("most", None)
        if least and most:
            cells["value"] = list(map(_within, cells["value"], least, most))
        if self.derive:
            self.derive(cells)
        return cells


def _within(cell: str, least: str, most: str) -> str:
    """A ROS Range is no reading if it is infinite, or beyond limits that were set (REP 117)."""
    try:
        value, low, high = float(cell), float(least), float(most)
    except ValueError:
        return cell
    return "" if math.isinf(value) or (low < high and not low <= value <= high) else cell


def _joined(seconds: str, fraction: str, digits: int) -> str:
    whole, part = (re.sub(r"[.,]0+$", "", cell.strip()) for cell in (seconds, fraction))
    if not whole.isdigit():
        return seconds
    return f"{whole}.{part:0>{digits}}" if part.isdigit() and len(part) <= digits else ""


def split_seconds(headers: Sequence[str]) -> dict[int, int]:
    """Return the places of each pair such as "sec" and "nanosec"."""
    keys, pairs = [key(header) for header in headers], {}
    for place, header in enumerate(headers):
        if seconds := _SECONDS.fullmatch(header.strip()):
            for word in _FRACTIONS:
                if key(seconds[1]) + word in keys:
                    pairs[place] = keys.index(key(seconds[1]) + word)
    return pairs


def complete_times(layout: Layout) -> Layout:
    """Add the columns that hold the rest of a time: its date, or its fraction of a second."""
    fractions = split_seconds(layout.headers)
    dates = [i for i, title in enumerate(layout.headers) if split_header(title)[0] == "date"]
    for slot in layout.slots:
        if (place := slot.get("t")) in fractions:
            slot["fraction"], layout.units["t"] = fractions[int(place)], "s"
        elif place is not None and dates and place not in dates:
            slot["date"] = dates[0]
    return layout
