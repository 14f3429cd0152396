"""A stream's times: dates into seconds and back, and the pace of a discrete model's steps."""

import math
from collections.abc import Collection
from typing import Any

from ssm.core.spec.dynamics import EVEN
from ssm.core.support.dates import NUMBER, Origin

from .order import Arrival


class Calendar:
    """The first time that is kept fixes the kind of all, and the origin of dates."""

    def __init__(self, origin: Any = None, dates: Any = ()) -> None:
        self.origin = origin and Origin(*origin)
        self.numeric = bool(origin) and self.origin.kind == NUMBER
        self._dates: dict[float, Any] = dict(dates)

    def stored(self) -> tuple[Any, ...]:
        return self.origin and tuple(self.origin), dict(self._dates)

    def seconds(self, time: Any, name: str = "time") -> float:
        seconds: float = (self.origin or Origin.at(time, name)).seconds(time, name)
        return seconds

    def keep(self, time: Any, seconds: float, history: Collection[Arrival] = ()) -> None:
        """Remember a date for as long as a result may show it."""
        if not self.origin:
            self.origin = Origin.at(time, "time")
            self.numeric = self.origin.kind == NUMBER
        if not self.numeric:
            if len(self._dates) > 2 * len(history) + 16:
                needed = {max(self._dates), *(entry.time for entry in history)}
                self._dates = {key: date for key, date in self._dates.items() if key in needed}
            self._dates[seconds] = time

    def start_at(self, time: Any, seconds: float) -> None:
        self._dates.clear()
        self.keep(time, seconds)

    def shown(self, seconds: float) -> Any:
        return seconds if self.numeric else self._dates[seconds]


class Pace:
    """The lengths of a stream's steps so far."""

    __slots__ = ("count", "last", "longest", "shortest", "total")

    def __init__(
        self,
        last: float,
        count: int = 0,
        total: float = 0.0,
        shortest: float = math.inf,
        longest: float = 0.0,
    ) -> None:
        self.last, self.count, self.total = last, count, total
        self.shortest, self.longest = shortest, longest

    def stored(self) -> tuple[float, ...]:
        return self.last, self.count, self.total, self.shortest, self.longest

    def note(self, time: float) -> bool:
        """Count a reading in, and return whether that has widened the range of the steps."""
        gap = time - self.last
        if gap > 0.0:
            self.last, self.count, self.total = time, self.count + 1, self.total + gap
            if not self.shortest <= gap <= self.longest:
                self.shortest, self.longest = min(self.shortest, gap), max(self.longest, gap)
                return True
        elif gap < 0.0:  # A late reading may split a step.
            self.shortest = min(self.shortest, -gap)
            return True
        else:
            self.last = time
        return False

    @property
    def period(self) -> float:
        """The mean step. Before there is one, that of a run without times."""
        return self.total / self.count if self.count else 1.0

    def steps_in(self, span: float) -> tuple[int, bool]:
        """Return the number of steps, and whether that is beyond doubt."""
        if not span >= 1.5 * (self.shortest if self.count else self.period):
            return 1, True
        if not self.count or self.longest > EVEN * self.shortest:
            return 1, False
        ratio = span / self.period
        return round(ratio), abs(ratio - round(ratio)) < 0.25
