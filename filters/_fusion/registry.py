"""The sensors that a run or stream has met, each with an engine and with what was learned."""

import math
from typing import Any

from ssm.core.jit.ownership import users_parts
from ssm.core.spec.sensor import form_of
from ssm.core.spec.update import check_noise

from .._run.engine import Engine
from .._run.spec import FilterSettings, FilterSpec, filter_spec

Memory = dict[str, Any]
_WATCH = ("streaks", "last_seen", "steps", "lost_since")


def _key(sensor: Any) -> Any:
    """Equal sensors are one sensor. One that cannot be hashed is known by its identity."""
    try:
        return _Hashed(sensor)
    except TypeError:
        return id(sensor)


class _Hashed:
    """A sensor with its hash, which takes microseconds to find."""

    def __init__(self, sensor: Any) -> None:
        self.sensor, self.hash = sensor, hash(sensor)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Hashed) and (
            self.sensor is other.sensor or bool(self.sensor == other.sensor)
        )


class SensorState:
    """One sensor's place. While it has no engine of its own, it keeps its `memory` here."""

    def __init__(self, sensor: Any, spec: FilterSpec) -> None:
        self.sensor, self.spec = sensor, spec
        self.engine: Engine | None = None
        self.shared: Engine | None = None
        self.memory: Memory | None = None
        self.heard, self.frozen = False, not any(True for _ in users_parts(sensor))


class SensorRegistry:
    """Gives each sensor an engine. Until its second reading, it shares one with others like it.

    A sensor that is made for one reading could never show a run of surprises. So a new sensor goes
    on with the count of the last new one that had as many channels: its `lockout_count`.
    """

    def __init__(self, tracker: FilterSettings, own: Engine, limit: float = math.inf) -> None:
        self._tracker, self._limit, self._size = tracker, limit, own.layout.size
        self.own = SensorState(own.sensor, own.spec)
        self.own.engine, self.own.heard = own, True
        self.guests: dict[Any, SensorState] = {}
        self.lockout_counts: dict[int, Memory] = {}
        self._own_key: Any = None
        self._shared: dict[Any, Engine] = {}
        self._forms: dict[Any, FilterSpec] = {}

    def state_of(self, sensor: Any) -> SensorState:
        if sensor is None or sensor is self.own.sensor:
            return self.own
        key, self._own_key = _key(sensor), self._own_key or _key(self.own.sensor)
        if hash(key) == hash(self._own_key) and key == self._own_key:
            return self.own
        known = self.guests.pop(key, None) or SensorState(sensor, self._paired(sensor))
        return self._kept(self.guests, key, known)  # type: ignore[no-any-return]

    @property
    def engines(self) -> list[Engine]:
        settled = (known.engine for known in self.guests.values() if known.engine)
        return [*settled, *self._shared.values()]

    def channels(self, sensor: Any) -> int:
        return len(self.state_of(sensor).spec.sensor.covariance)

    def drop_unheard(self) -> None:
        """Forget a sensor whose first reading failed, since it may be mended before the next."""
        self.guests = {key: known for key, known in self.guests.items() if known.heard}

    def _kept(self, table: dict[Any, Any], key: Any, value: Any) -> Any:
        table[key] = value
        if len(table) > self._limit:
            del table[next(iter(table))]
        return value

    def _paired(self, sensor: Any) -> FilterSpec:
        """Of sensors that share a form, only the first needs every check."""
        own = self.own.spec.dynamics
        form = form_of(sensor, own.angles, own.rotations)
        if form not in self._forms:
            spec = filter_spec(self._tracker, sensor, self._size)
            return self._kept(self._forms, form, spec) if form else spec
        covariance = sensor.covariance()
        check_noise(self._tracker.update, covariance, f"the covariance of {type(sensor).__name__}")
        spec = self._forms[form]
        return FilterSpec(spec.dynamics, spec.sensor._replace(covariance=covariance), spec.update)

    def _new_engine(self, known: SensorState) -> Engine:
        return Engine(self._tracker, known.sensor, size=self._size)

    def settle(self, known: SensorState) -> None:
        """Give a sensor an engine of its own."""
        if known.engine is None:
            known.engine = self._new_engine(known)
            known.engine.memory = known.memory or known.engine.fresh

    def engine(self, known: SensorState) -> Engine:
        if known.engine is None and known.shared is None:
            spec, sources = known.spec, known.spec.sensor.sources
            declared = (
                spec.sensor.angles,
                spec.sensor.common_offset,
                spec.sensor.varies,
                sources.shape,
            )
            kind = type(known.sensor), *declared, spec.sensor.rotations, sources.tobytes()
            engine = self._shared.pop(kind, None) or self._new_engine(known)
            known.shared = self._kept(self._shared, kind, engine)
        return known.engine or known.shared  # type: ignore[return-value]

    def enter(self, known: SensorState) -> Engine:
        """Return an engine that is ready for the sensor's next reading. Then call `leave`."""
        if known.heard and known.engine:
            return known.engine
        engine = self.engine(known)
        if engine is not known.engine:
            engine.rebind(known.sensor)
            engine.retune(known.spec.sensor.covariance)
        engine.memory = known.memory or engine.fresh | self.lockout_counts.get(engine.channels, {})
        engine.pipeline.watch.either_side = not known.heard
        return engine

    def leave(self, known: SensorState) -> None:
        if not (known.heard and known.engine):
            engine = self.engine(known)
            known.memory, engine.pipeline.watch.either_side = engine.memory, False
            if not known.heard:
                self.lockout_counts[engine.channels] = {name: known.memory[name] for name in _WATCH}
            known.heard = True

    def forget_surprises(self) -> None:
        """They were those of a belief that has been given up."""
        self.lockout_counts.clear()
        for known in (self.own, *self.guests.values()):
            if memory := self.saved(known)[0]:
                self.restore(
                    known, memory | {"streaks": 0 * memory["streaks"], "lost_since": 0}, None
                )

    def saved(self, known: SensorState) -> tuple[Memory | None, Memory | None]:
        """Return what a reading may change: the sensor's memory, or a new one's lock-out count."""
        if not known.heard:
            return None, self.lockout_counts.get(known.spec.sensor.channels, {})
        return known.engine.memory if known.engine else known.memory, None

    def restore(
        self, known: SensorState, memory: Memory | None, lockout_count: Memory | None
    ) -> None:
        known.memory, known.heard = memory, memory is not None
        if lockout_count is not None:
            self.lockout_counts[known.spec.sensor.channels] = lockout_count
        if memory and known.engine:
            known.engine.memory, known.engine.pipeline.watch.either_side = memory, False
