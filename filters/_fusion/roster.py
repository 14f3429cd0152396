"""The sensors that a run or stream has met, each with an engine and with what was learned."""

import math
from typing import Any

from ssm.core.jit.ownership import users_parts
from ssm.core.spec.update import check_noise

from .._engine.engine import Engine
from .._engine.pairing import FilterSettings, FilterSpec, filter_spec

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


class Post:
    """One sensor's place. While it has no engine of its own, it keeps its `memory` here."""

    def __init__(self, sensor: Any, spec: FilterSpec) -> None:
        self.sensor, self.spec = sensor, spec
        self.engine: Engine | None = None
        self.shared: Engine | None = None
        self.memory: Memory | None = None
        self.heard, self.frozen = False, not any(True for _ in users_parts(sensor))


class Roster:
    """Gives each sensor an engine. Until its second reading, it shares one with others like it.

    A sensor that is made for one reading could never show a run of surprises. So a new sensor goes
    on with the count of the last new one that had as many channels: its `trail`.
    """

    def __init__(self, tracker: FilterSettings, own: Engine, limit: float = math.inf) -> None:
        self._tracker, self._limit, self._size = tracker, limit, own.layout.size
        self.own = Post(own.sensor, own.spec)
        self.own.engine, self.own.heard = own, True
        self.guests: dict[Any, Post] = {}
        self.trails: dict[int, Memory] = {}
        self._own_key: Any = None
        self._shared: dict[Any, Engine] = {}
        self._forms: dict[Any, FilterSpec] = {}

    def post(self, sensor: Any) -> Post:
        if sensor is None or sensor is self.own.sensor:
            return self.own
        key, self._own_key = _key(sensor), self._own_key or _key(self.own.sensor)
        if hash(key) == hash(self._own_key) and key == self._own_key:
            return self.own
        post = self.guests.pop(key, None) or Post(sensor, self._paired(sensor))
        return self._kept(self.guests, key, post)  # type: ignore[no-any-return]

    def channels(self, sensor: Any) -> int:
        return len(self.post(sensor).spec.sensor.covariance)

    def drop_unheard(self) -> None:
        """Forget a sensor whose first reading failed, since it may be mended before the next."""
        self.guests = {key: post for key, post in self.guests.items() if post.heard}

    def _kept(self, known: dict[Any, Any], key: Any, value: Any) -> Any:
        known[key] = value
        if len(known) > self._limit:
            del known[next(iter(known))]
        return value

    def _paired(self, sensor: Any) -> FilterSpec:
        """Of sensors that share a form, only the first needs every check."""
        own, form = self.own.spec.dynamics, None
        if hasattr(sensor, "_form"):
            form = sensor._form(own.angles, own.rotations)
        if form not in self._forms:
            spec = filter_spec(self._tracker, sensor, self._size)
            return self._kept(self._forms, form, spec) if form else spec
        covariance = sensor.covariance()
        check_noise(self._tracker.update, covariance, f"the covariance of {type(sensor).__name__}")
        spec = self._forms[form]
        return FilterSpec(spec.dynamics, spec.sensor._replace(covariance=covariance), spec.update)

    def _new_engine(self, post: Post) -> Engine:
        return Engine(self._tracker, post.sensor, size=self._size)

    def settle(self, post: Post) -> None:
        """Give a sensor an engine of its own."""
        if post.engine is None:
            post.engine = self._new_engine(post)
            post.engine.memory = post.memory or post.engine.fresh

    def engine(self, post: Post) -> Engine:
        if post.engine is None and post.shared is None:
            spec, sources = post.spec, post.spec.sensor.sources
            declared = (
                spec.sensor.angles,
                spec.sensor.common_offset,
                spec.sensor.varies,
                sources.shape,
            )
            kind = type(post.sensor), *declared, spec.sensor.rotations, sources.tobytes()
            engine = self._shared.pop(kind, None) or self._new_engine(post)
            post.shared = self._kept(self._shared, kind, engine)
        return post.engine or post.shared  # type: ignore[return-value]

    def enter(self, post: Post) -> Engine:
        """Return an engine that is ready for the sensor's next reading. Then call `leave`."""
        if post.heard and post.engine:
            return post.engine
        engine = self.engine(post)
        if engine is not post.engine:
            engine.rebind(post.sensor)
            engine.retune(post.spec.sensor.covariance)
        engine.memory = post.memory or engine.fresh | self.trails.get(engine.channels, {})
        engine.pipeline.watch.either_side = not post.heard
        return engine

    def leave(self, post: Post) -> None:
        if not (post.heard and post.engine):
            engine = self.engine(post)
            post.memory, engine.pipeline.watch.either_side = engine.memory, False
            if not post.heard:
                self.trails[engine.channels] = {name: post.memory[name] for name in _WATCH}
            post.heard = True

    def forget_surprises(self) -> None:
        """They were those of a belief that has been given up."""
        self.trails.clear()
        for post in (self.own, *self.guests.values()):
            if memory := self.saved(post)[0]:
                self.restore(
                    post, memory | {"streaks": 0 * memory["streaks"], "lost_since": 0}, None
                )

    def saved(self, post: Post) -> tuple[Memory | None, Memory | None]:
        """Return what a reading may change: the sensor's memory, or the trail if it is new."""
        if not post.heard:
            return None, self.trails.get(post.spec.sensor.channels, {})
        return post.engine.memory if post.engine else post.memory, None

    def restore(self, post: Post, memory: Memory | None, trail: Memory | None) -> None:
        post.memory, post.heard = memory, memory is not None
        if trail is not None:
            self.trails[post.spec.sensor.channels] = trail
        if memory and post.engine:
            post.engine.memory, post.engine.pipeline.watch.either_side = memory, False
