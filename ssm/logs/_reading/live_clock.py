"""The times of a log as it arrives: on through midnight, wraps and restarts, past wild stamps."""

import numpy as np

from ssm.logs._cells.clock import SECOND
from ssm.logs._cells.dates import DAY
from ssm.logs._cells.stamps import Stamps
from ssm.logs._cells.table import Table
from ssm.logs._reading.counters import wrap_of
from ssm.logs._reading.rows import Arrays
from ssm.logs._wording import WARNING

LATE = SECOND
"""A row that is later than this shows that the clock went back."""
SUDDEN, LEAST = 4, SECOND // 2
"""A step of this many times the usual one, and at least the second number, may be a wild stamp."""


class LiveClock:
    """A line whose stamp jumps is held until the next shows whether the clock went with it."""

    def __init__(self, table: Table, stamps: Stamps) -> None:
        self._table, self._stamps = table, stamps
        self._last: int | None = None
        self._held: Arrays = {}
        self._shift = self._usual = 0
        self.went_back = 0
        """The line on which the clock last restarted, if it has."""

    def day_of(self, other: "LiveClock", time: int) -> None:
        """Start, at this time of day, on the day that another tag has reached."""
        if self._stamps.of_day and other._last is not None:
            self._shift = round((other._last + other._shift - int(time)) / DAY) * DAY

    def passed(self, rows: Arrays) -> Arrays:
        """Return those of these rows, and of any held, whose times are sure."""
        if self._held:
            rows = {
                name: np.append(self._held[name], rows[name]) for name in rows if name in self._held
            }
        starts = np.flatnonzero(np.diff(rows["line"], prepend=-1))
        times, ends = rows["t"][starts].tolist(), [*starts[1:].tolist(), len(rows["t"])]
        shifts, kept = np.zeros(len(times), np.int64), np.zeros(len(times), bool)
        self._held = {}
        for index, time in enumerate(times):
            if "t" in self._table.titles:
                if (wild := self._is_wild(time, times[index + 1 : index + 65])) is None:
                    self._held = {name: column[starts[index] :] for name, column in rows.items()}
                    break
                if wild:
                    line = int(rows["line"][starts[index]])
                    cause = "its time is far from those before and after it"
                    self._table.strays.add(line, self._table.error(line, cause, "Check the cable"))
                    continue
            shifts[index], kept[index] = self._onward(time, int(rows["line"][starts[index]])), True
        sizes = np.subtract(ends, starts)
        rows = rows | {"t": rows["t"] + shifts.repeat(sizes)}
        return {name: column[kept.repeat(sizes)] for name, column in rows.items()}

    def rest(self) -> Arrays:
        """Return what was held when the log ended, unless it would take the clock back."""
        rows, self._held = self._held, {}
        if not rows or (self._last is not None and rows["t"][0] < self._last):
            return {}
        return rows | {"t": rows["t"] + self._shift}

    def _turn(self, back: int) -> int:
        """Return the day, or the counter's period, that makes a step `back` one forward; or 0."""
        if back > LATE and self._stamps.of_day and back > DAY // 2:
            return DAY
        return (back > LATE and wrap_of(self._stamps, back, SECOND // 4)) or 0

    def _jumps(self, start: int, end: int) -> bool:
        step = end - start + self._turn(start - end)
        return not -LATE <= step <= max(SUDDEN * self._usual, LEAST if self._usual else LATE)

    def _is_wild(self, time: int, ahead: list[int]) -> bool | None:
        """None if another line must come first. The very first waits for none."""
        if self._last is None:
            later = sorted(set(ahead))[:2]
            alone = len(later) == 2 and time not in later and self._jumps(time, ahead[0])
            return alone and abs(ahead[0] - time) > 20 * max(later[1] - later[0], LEAST)
        if not self._jumps(self._last, time):
            return False
        return not self._jumps(self._last, ahead[0]) if ahead else None

    def _onward(self, time: int, line: int) -> int:
        """Take the next time, and return what to add to it."""
        back, self._last = 0 if self._last is None else self._last - time, time
        if back < 0:
            self._usual = max(min(-back, SUDDEN * max(self._usual, LEAST)), self._usual * 9 // 10)
        elif turn := self._turn(back):
            self._shift += turn
        elif back > LATE:
            self._shift, self.went_back = self._shift + back + SECOND // 10, line
            self._table.notes.append(
                f"{WARNING}on line {line} the time goes back by {back / SECOND:,.3f} s. "
                "The rest is put straight after."
            )
        return self._shift
