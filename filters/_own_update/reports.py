"""What a user's update reports: faults and learned values, and a gain if it computes its own.

The first two are known only once it has reported them. The last is worked out if it is left out.
"""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ssm.core.binding.methods import returned
from ssm.core.errors import ModelError
from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array, warn
from ssm.core.update import Correction, Innovation

from .._gaussian.decisions import LEARNED_LIMIT
from .._updates.base import BoundUpdate
from .services import UpdateServices

KEYS = 2**50
"""Compiled code knows a name by its hash, modulo this."""


class Reports:
    """A row has room for them all. `show` is told which to put in a track."""

    def __init__(self, services: UpdateServices, sources: int, inherited: BoundUpdate) -> None:
        self._services, self._learned = services, services.step.decisions.learned
        self._sources, self._firsts = sources, dict(inherited.learned)
        self._inherited, self._has_faults = list(self._firsts), bool(inherited.fault_columns)
        self.first_learned = np.full(LEARNED_LIMIT, np.nan)
        self.first_learned[: len(self._firsts)] = list(self._firsts.values())
        self.show: Callable[[int, Mapping[str, float]], None]

    def announce(self, has_faults: bool, firsts: Mapping[str, float]) -> None:
        """Make room for faults, and for these names with their values before any report."""
        self._has_faults |= has_faults
        self._firsts |= {name: first for name, first in firsts.items() if name not in self._firsts}
        self._services.sources = self._sources * self._has_faults
        self._services.keys.fill([hash(name) % KEYS for name in self._firsts])
        self.show(self._services.sources, self._firsts)

    def write(self, result: Correction, firsts: Mapping[str, float], label: str) -> None:
        """Check what an update has reported, and write it to the step."""
        if result.learned is None and result.faults is None:
            return
        learned = {} if result.learned is None else result.learned
        if not (isinstance(learned, Mapping) and all(isinstance(name, str) for name in learned)):
            raise ModelError(f"{label} must return learned as a dict by name, not {learned!r}")
        values = returned(list(learned.values()), (len(learned),), f"{label}, for learned,")
        if result.faults is not None:
            faults = returned(result.faults, (self._sources,), f"{label}, for faults,")
            if faults.min() < 0 or faults.max() > 1:
                raise ModelError(f"{label} must return faults from 0 to 1")
            self._services.faults.fill(faults)
        self.keep(result.faults is not None, dict(zip(learned, values, strict=True)), firsts, label)

    def keep(
        self,
        has_faults: bool,
        learned: Mapping[str, float],
        firsts: Mapping[str, float],
        label: str,
    ) -> None:
        if len(names := {*self._firsts, *learned}) > LEARNED_LIMIT:
            raise ModelError(f"{label} may report {LEARNED_LIMIT} learned values, not {len(names)}")
        if len(names) > len(self._firsts) or has_faults > self._has_faults:
            starts = {name: firsts.get(name, math.nan) for name in learned}
            self.announce(has_faults, starts)
        self._set(learned, learned.values())

    def _set(self, names: Iterable[str], values: Iterable[float]) -> None:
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
        if names := stored[1] if stored else self._inherited:
            self._set(names, learned)


_NUDGE = 1e-2
"""In deviations of the innovation."""


def inferred_gain(
    innovation: Innovation,
    posterior: Gaussian,
    nominal: Array,
    mean_for: Callable[[Array], Array],
    label: str,
) -> Array:
    """Return K. `mean_for` runs the update on another residual, and `nominal` is a first guess.

    A Kalman step under any noise has K [Cᵀ e] = [P − P⁺, m⁺ − m], which may settle K. Failing that,
    an update that is linear in e has its slope for a gain.
    """
    prior, residual = innovation.prior, innovation.residual
    units = np.sqrt(np.abs(np.diagonal(innovation.cov + innovation.noise))) + 1e-150
    spreads, shift = prior.std + 1e-150, posterior.mean - prior.mean
    slack = 1e-6 * (np.abs(shift) + spreads) + 1e-13 * np.abs(prior.mean)

    def fits(gain: Array) -> bool:
        return bool((np.abs(gain @ residual - shift) <= slack).all())

    seen = np.column_stack([innovation.cross.T / spreads, residual]) / units[:, None]
    made = np.column_stack([(prior.cov - posterior.cov) / spreads, shift])
    change, _, rank, _ = np.linalg.lstsq(seen.T, (made - nominal * units @ seen).T, rcond=1e-9)
    nearest: Array = nominal + change.T / units
    is_kalman = (np.abs(nearest * units @ seen - made) <= slack[:, None]).all()
    if is_kalman and rank == len(residual) == np.linalg.matrix_rank(seen[:, :-1], 1e-9):
        return nearest
    means = np.column_stack([mean_for(residual + step) for step in np.diag(_NUDGE * units)])
    slope: Array = (means - posterior.mean[:, None]) / (_NUDGE * units)
    if fits(slope):
        return slope
    warn(
        f"{label} computes a posterior whose gain cannot be worked out, so gains and "
        "slow_errors are approximate; return it as Correction(..., gain=K)"
    )
    return nearest
