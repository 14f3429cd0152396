"""Keeping engines between runs, since a short run costs less than allocating one."""

import math
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ssm.core.binding.compiled import inputs_of
from ssm.filters._engine.engine import Engine

if TYPE_CHECKING:
    from ssm.filters._filter import Filter

IDLE_LIMIT = 64


def _foreign(component: Any) -> Iterator[Any]:
    """The user's own objects in a component. Unlike ours, they may change between runs."""
    if type(component).__module__.partition(".")[0] != "ssm":
        yield component
        return
    noise = getattr(component, "noise", None) if hasattr(component, "correct") else None
    for part in [noise] if noise is not None else getattr(component, "parts", ()):
        yield from _foreign(part)


class Pool:
    """Idle engines of a filter's own sensor. Safe to share between threads."""

    def __init__(self) -> None:
        self._idle: deque[tuple[Any, Engine]] = deque(maxlen=IDLE_LIMIT)
        self._foreign: list[Any] | None = None

    def foreign(self, tracker: "Filter") -> list[Any]:
        if self._foreign is None:
            parts = (tracker.dynamics, tracker.sensor, tracker.integrator, tracker.update)
            self._foreign = [found for part in parts for found in _foreign(part)]
        return self._foreign

    def take(self, tracker: "Filter") -> tuple[Any, Engine]:
        """Return an engine, and all it depends on that may change; None if that is unknown."""
        inputs = [inputs_of(part) for part in self.foreign(tracker)]
        signature = None if None in inputs else inputs
        try:
            while (kept := self._idle.pop())[0] != signature:
                pass
        except IndexError:
            return signature, Engine(tracker, tracker.sensor)
        if inputs:
            kept[1].line.motion.noise.dt = math.nan  # The Q that it holds may be out of date.
        return kept

    def give_back(self, signature: Any, engine: Engine) -> None:
        if signature is not None:
            self._idle.append((signature, engine))
