"""Keeping engines between runs, since a short run costs less than allocating one."""

from collections import deque
from typing import Any

from ssm.core.jit.compiled import inputs_of
from ssm.core.jit.ownership import users_parts_of_filter

from .engine import Engine
from .pairing import FilterSettings
from .run import check_prior

IDLE_LIMIT = 64


class Pool:
    """Idle engines of a filter's own sensor. Safe to share between threads."""

    def __init__(self) -> None:
        self._idle: deque[tuple[Any, Engine]] = deque(maxlen=IDLE_LIMIT)
        self._users_parts: list[Any] | None = None

    def take(
        self, tracker: FilterSettings, prior: Any, width: int | None = None
    ) -> tuple[Any, Engine]:
        """Return an engine, and all it depends on that may change; None if that is unknown."""
        if self._users_parts is None:
            self._users_parts = users_parts_of_filter(tracker)
        inputs = [inputs_of(part) for part in self._users_parts]
        size = None
        if inputs:  # A user's model may leave the size of the state to the prior.
            check_prior(prior, None)
            size = len(prior.mean)
        signature = None if None in inputs else (width, *((size, each) for each in inputs))
        try:
            while (kept := self._idle.pop())[0] != signature:
                pass
        except IndexError:
            return signature, Engine(tracker, tracker.sensor, width, size)
        if inputs:
            kept[1].assembly.forget_process_noise()
        return kept

    @property
    def has_users_parts(self) -> bool:
        """Known once an engine has been taken."""
        return bool(self._users_parts)

    def give_back(self, signature: Any, engine: Engine) -> None:
        if signature is not None:
            self._idle.append((signature, engine))
