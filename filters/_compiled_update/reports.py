"""The faults and learned values of a user's update, which are known only once it reports them."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ssm.core.binding.methods import returned
from ssm.core.errors import ModelError
from ssm.core.support.checks import Array
from ssm.core.update import Correction

from .._conditioning.step import LEARNED_LIMIT
from .._updates.base import BoundUpdate
from .lending import Lending

KEYS = 2**50
"""Compiled code knows a name by its hash, modulo this."""


class Reports:
    """A row has room for them all. `show` is told which to put in a track."""

    def __init__(self, lending: Lending, sources: int, inherited: BoundUpdate) -> None:
        self._lending, self._learned = lending, lending.step.decisions.learned
        self._sources, self._firsts = sources, dict(inherited.learned)
        self._inherited, self._has_faults = list(self._firsts), bool(inherited.fault_columns)
        self.first_learned = np.full(LEARNED_LIMIT, np.nan)
        self.first_learned[: len(self._firsts)] = list(self._firsts.values())
        self.show: Callable[[int, Mapping[str, float]], None]

    def announce(self, has_faults: bool, firsts: Mapping[str, float]) -> None:
        """Make room for faults, and for these names with their values before any report."""
        self._has_faults |= has_faults
        self._firsts |= {name: first for name, first in firsts.items() if name not in self._firsts}
        self._lending.sources = self._sources * self._has_faults
        self._lending.keys.fill([hash(name) % KEYS for name in self._firsts])
        self.show(self._lending.sources, self._firsts)

    def write(self, result: Correction, firsts: Mapping[str, float], label: str) -> None:
        """Check what an update has reported, and write it to the step."""
        learned = {} if result.learned is None else result.learned
        if not (isinstance(learned, Mapping) and all(isinstance(name, str) for name in learned)):
            raise ModelError(f"{label} must return learned as a dict by name, not {learned!r}")
        values = returned(list(learned.values()), (len(learned),), f"{label}, for learned,")
        if result.faults is not None:
            faults = returned(result.faults, (self._sources,), f"{label}, for faults,")
            if faults.min() < 0 or faults.max() > 1:
                raise ModelError(f"{label} must return faults from 0 to 1")
            self._lending.faults.fill(faults)
        if len(names := {*self._firsts, *learned}) > LEARNED_LIMIT:
            raise ModelError(f"{label} may report {LEARNED_LIMIT} learned values, not {len(names)}")
        if len(names) > len(self._firsts) or (result.faults is not None) > self._has_faults:
            starts = {name: firsts.get(name, math.nan) for name in learned}
            self.announce(result.faults is not None, starts)
        self._set(learned, values)

    def _set(self, names: Iterable[str], values: Array) -> None:
        slots = list(self._firsts)
        for name, value in zip(names, values, strict=False):
            self._learned.vector[slots.index(name)] = value

    def stored(self) -> tuple[bool, dict[str, float]]:
        return self._has_faults, dict(self._firsts)

    def restore(self, stored: tuple[bool, dict[str, float]] | None, learned: Array) -> None:
        """Take over what another engine had. Format 2 has only the names that a class inherits."""
        if stored and stored != (self._has_faults, self._firsts):
            self.announce(*stored)
        self._learned.fill(self.first_learned)
        self._set(stored[1] if stored else self._inherited, learned)
