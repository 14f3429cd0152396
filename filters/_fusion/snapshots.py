"""Following a user's models as they change under a live stream. Ours are frozen.

Programs often point one sensor at landmark after landmark, by setting an attribute. A snapshot
holds a model as it was at an earlier step, so that a replay of that step means the same.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import MemberDescriptorType
from typing import Any, NamedTuple

import numpy as np

from ssm.core.binding.signature import is_solved
from ssm.core.errors import ModelError
from ssm.core.jit.compiled import compiled_attributes
from ssm.core.jit.ownership import users_parts
from ssm.core.jit.snapshot import by_value
from ssm.core.spec.parts import may_change
from ssm.core.support.checks import Array

from .._run.engine import Engine
from .._run.spec import FilterSettings, filter_spec

Settings = list[dict[str, Any]]
"""The attributes of each of several objects."""
_COPIED = 1024
"""A larger array or list, such as a map, is taken not to be edited in place."""


@functools.lru_cache(maxsize=64)
def _slots(kind: type) -> list[str]:
    members = (member for base in kind.__mro__ for member in vars(base).items())
    return [name for name, value in members if isinstance(value, MemberDescriptorType)]


def _kept(value: Any) -> Any:
    if type(value) is np.ndarray:
        return value.copy() if value.size <= _COPIED else value
    return value.copy() if type(value) in (list, dict) and len(value) <= _COPIED else value


def _attributes(part: Any) -> dict[str, Any]:
    slots = {name: getattr(part, name) for name in _slots(type(part)) if hasattr(part, name)}  # type: ignore[arg-type]
    return slots | getattr(part, "__dict__", {})


def settings_of(parts: Sequence[Any]) -> Settings:
    return [{name: _kept(value) for name, value in _attributes(part).items()} for part in parts]


def _is_plain(value: Any, depth: int = 3) -> bool:
    if isinstance(value, list | tuple | dict):
        items = [*value.items()] if isinstance(value, dict) else value
        return depth > 0 and all(_is_plain(item, depth - 1) for item in items)
    if isinstance(value, np.ndarray | np.generic):
        return not value.dtype.hasobject
    return value is None or isinstance(value, int | float | str)


def storable(settings: Settings) -> Settings:
    """Leave out all but numbers and text, since a model may keep the rest out of its own pickle."""
    return [{name: value for name, value in each.items() if _is_plain(value)} for each in settings]


def _is_same(old: Any, new: Any) -> bool:
    if type(old) is type(new) is np.ndarray:
        return old is new or bool(np.array_equal(old, new))
    return old is new


@contextmanager
def turned_back(parts: Sequence[Any], settings: Settings) -> Iterator[None]:
    """Give the parts their earlier attributes for a while."""
    changed = [
        (part, name, old, now[name])
        for part, earlier, now in zip(parts, settings, map(_attributes, parts), strict=True)
        for name, old in earlier.items()
        if name in now and not _is_same(old, now[name])
    ]
    try:
        for part, name, old, _ in changed:
            object.__setattr__(part, name, old)
        yield
    finally:
        for part, name, _, new in changed:
            object.__setattr__(part, name, new)


class Snapshot(NamedTuple):
    """The user's models at one step. Q and R are kept too, since they may come from anywhere."""

    settings: Settings
    covariance: Array
    dt: float
    process_noise: Array | None

    def stored(self) -> tuple[Any, ...]:
        return storable(self.settings), *self[1:]


class _Attributes:
    """Those that compiled methods hold copies of, and noise densities."""

    def __init__(self, parts: list[Any]) -> None:
        self._read = [(part, name) for part in parts for name in compiled_attributes(part)]
        self._solved = [part for part in parts if is_solved(part, "process_noise")]
        self._values: list[Any] = []
        self.changed()

    def changed(self) -> bool:
        before = self._values
        self._values = [by_value(getattr(part, name, None)) for part, name in self._read]
        self._values += map(_density, self._solved)
        return self._values != before


def _density(part: Any) -> Any:
    try:
        return by_value(np.array(part.noise_density(), float))
    except Exception:  # The next step reports it properly.
        return None


class Edits:
    """Brings up to date what an engine keeps of the models: Q, R, and compiled code's attributes.

    All else of a plain model is called afresh anyway.
    """

    def __init__(self, tracker: FilterSettings, engine: Engine) -> None:
        self._tracker, self._engine = tracker, engine
        self._moving = list(users_parts(tracker.dynamics))
        self._own_q = any(may_change(part, "process_noise") for part in self._moving)
        self._dynamics = _Attributes(self._moving)
        self.follow(engine.sensor)

    def follow(self, sensor: Any) -> None:
        """Start on the sensor that the engine has just been bound to."""
        parts = list(users_parts(sensor))
        self.parts = self._moving + parts
        fixed = [] if self._engine.spec.sensor.varies else parts  # Else every step asks for R.
        self._sensors = [part for part in fixed if may_change(part, "covariance")]
        self._sensing = _Attributes(parts)
        self._covariance, self._covariances = self._engine.covariance, self._covariances_now()

    def _covariances_now(self) -> list[bytes] | None:
        try:
            return [np.asarray(part.covariance(), float).tobytes() for part in self._sensors]
        except Exception:  # `pair` reports it properly.
            return None

    def _checked_covariance(self) -> Array:
        engine = self._engine
        covariance = filter_spec(self._tracker, engine.sensor, engine.layout.size).sensor.covariance
        if len(covariance) != engine.channels:
            raise ModelError(
                f"{type(engine.sensor).__name__}.covariance now has {len(covariance)} channels, "
                f"but had {engine.channels}; give a Measurement a new sensor instead"
            )
        return covariance

    def catch_up(self, then: Snapshot | None = None) -> None:
        """Call before a step. One that is replayed keeps the noises that it had `then`."""
        engine, noise = self._engine, self._engine.pipeline.motion.noise
        if self._dynamics.changed() | self._sensing.changed():
            engine.rebind(engine.sensor, self._tracker.dynamics)
        if self._sensors and not then:
            now = self._covariances_now()
            if now is None or now != self._covariances:
                self._covariance, self._covariances = self._checked_covariance(), now
        if (covariance := then.covariance if then else self._covariance) is not engine.covariance:
            engine.retune(covariance)
        if self._own_q:
            engine.assembly.forget_process_noise()
        if then and then.process_noise is not None:
            noise.dt = then.dt
            noise.values.fill(then.process_noise)

    def snapshot(self) -> Snapshot:
        """That of the step just taken."""
        engine, noise = self._engine, self._engine.pipeline.motion.noise
        own = noise.values.array.copy() if self._own_q else None
        return Snapshot(settings_of(self.parts), engine.covariance, noise.dt, own)
