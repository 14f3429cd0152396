"""Following a user's models as they change under a live stream. Ours are frozen."""

from typing import Any, NamedTuple

import numpy as np

from ssm.core.binding.inputs import is_solved
from ssm.core.binding.methods import is_built_in
from ssm.core.errors import ModelError
from ssm.core.jit.compiled import compiled_attributes
from ssm.core.jit.ownership import users_parts
from ssm.core.jit.snapshot import by_value
from ssm.core.support.checks import Array

from .._engine.engine import Engine
from .._engine.pairing import FilterSettings, filter_spec
from .settings import Settings, settings_of, storable


class Moment(NamedTuple):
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
        self._own_q = any(not is_built_in(part, "process_noise") for part in self._moving)
        self._dynamics = _Attributes(self._moving)
        self.follow(engine.sensor)

    def follow(self, sensor: Any) -> None:
        """Start on the sensor that the engine has just been bound to."""
        parts = list(users_parts(sensor))
        self.parts = self._moving + parts
        fixed = [] if self._engine.spec.sensor.varies else parts  # Else every step asks for R.
        self._sensors = [part for part in fixed if not is_built_in(part, "covariance")]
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

    def catch_up(self, then: Moment | None = None) -> None:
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

    def moment(self) -> Moment:
        """That of the step just taken."""
        engine, noise = self._engine, self._engine.pipeline.motion.noise
        own = noise.values.array.copy() if self._own_q else None
        return Moment(settings_of(self.parts), engine.covariance, noise.dt, own)
