"""A stream's times: into seconds, and back to what was given."""

from collections.abc import Collection
from typing import Any

from ssm.core.support.dates import NUMBER, Origin

from .order import Entry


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

    def keep(self, time: Any, seconds: float, history: Collection[Entry] = ()) -> None:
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
