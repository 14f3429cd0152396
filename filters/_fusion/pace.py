"""How many steps of a discrete model a length of time stands for."""

import math

from ssm.core.spec.dynamics import EVEN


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
