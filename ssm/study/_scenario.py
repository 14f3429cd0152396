"""What is simulated."""

import math
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.binding.signature import Inputs
from ssm.core.dynamics import DynamicsModel
from ssm.core.gaussian import Gaussian
from ssm.core.noise import NoiseModel
from ssm.core.sensor import SensorModel
from ssm.core.spec.dynamics import control_meaning, held_controls, state_size
from ssm.core.spec.parts import require_methods
from ssm.core.support import fields
from ssm.core.support.checks import Array, as_number, check_count, finite, frozen
from ssm.core.support.values import Value
from ssm.filters import Filter, StandardUpdate
from ssm.models import CoordinatedTurn
from ssm.sensors import TDOA, zigzag
from ssm.study._outliers import Outliers


def _as_rows(value: ArrayLike | None, name: str = "") -> Array | None:
    if value is None:
        return None
    array = finite(value, name)
    return frozen(array[:, None] if array.ndim == 1 else array)


@attrs.frozen(slots=False, field_transformer=fields.named)
class Scenario(Value):
    """A target, a sensor and its errors: all that it takes to simulate runs.

    Parameters
    ----------
    dynamics : DynamicsModel
    sensor : SensorModel
    initial : Gaussian
        The target starts at its mean. Each run's prior has its covariance, and a mean drawn
        from it.
    times : (T,) array_like
        Of the readings, in seconds.
    noise : NoiseModel, optional
        Any that can `sample`. By default the sensor's nominal noise, without outliers.
    start : float, optional
        When `initial` holds. By default at the first reading.
    controls : (T, c) array_like, optional
        Row t acts on the way to reading t; or from it on, if the dynamics hold their control.
    contexts : (T, k) array_like, optional
        Row t is the `context` of reading t, for a sensor that declares one.
    """

    dynamics: DynamicsModel
    sensor: SensorModel
    initial: Gaussian
    times: Array = attrs.field(converter=fields.vector, kw_only=True)
    noise: NoiseModel | None = attrs.field(default=None, kw_only=True)
    start: float | None = attrs.field(converter=fields.optional_number, default=None, kw_only=True)
    controls: Array | None = attrs.field(converter=_as_rows, default=None, kw_only=True)
    contexts: Array | None = attrs.field(converter=_as_rows, default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_methods(self.dynamics, "dynamics", "propagate", "process_noise")
        require_methods(self.sensor, "sensor", "measure", "covariance")
        if self.noise is not None:
            require_methods(self.noise, "noise", "sample")
        if not isinstance(self.initial, Gaussian):
            raise TypeError(f"initial must be a Gaussian(mean, cov), not {self.initial!r}")
        if len(self.initial.mean) != (size := state_size(self.dynamics, len(self.initial.mean))):
            raise ValueError(
                f"initial has shape {self.initial.mean.shape}, but the dynamics need ({size},)"
            )
        if (self._intervals() < 0).any():
            raise ValueError("times must not decrease, nor come before start")
        steps = len(self.times)
        for name, rows in (("controls", self.controls), ("contexts", self.contexts)):
            if rows is not None and rows.shape[:-1] != (steps,):
                raise ValueError(f"{name} has shape {rows.shape}, but needs ({steps}, c)")

    def _inputs(self, step: int) -> Inputs:
        """What the sensor may see at a step."""
        control, context = (None if a is None else a[step] for a in (self._acting, self.contexts))
        control = None if control is None or np.isnan(control[0]) else control
        return Inputs(float(self.times[step]), control, None, context)

    @cached_property
    def _acting(self) -> Array | None:
        """The control on the way to each reading; NaN where there is none."""
        if self.controls is None or control_meaning(self.dynamics) != "held":
            return self.controls
        return held_controls(self.controls, self.times)

    def _intervals(self) -> Array:
        return np.diff(self.times, prepend=self.times[0] if self.start is None else self.start)

    @cached_property
    def _standard(self) -> Filter:
        """The filter that knows the true models. Kept, since it keeps its workspace."""
        return Filter(self.dynamics, self.sensor, update=StandardUpdate())


def paper_scenario(
    *,
    sensors: int = 5,
    contamination: float = 0.0,
    inflation: float = 1000.0,
    distribution: str = "gaussian",
    noise: NoiseModel | None = None,
    steps: int = 100,
) -> Scenario:
    """Return the EMORF-II paper's scenario: a turning target, and TDOA from a zigzag of anchors.

    Parameters
    ----------
    sensors : int
        m, the number of anchors. There are m − 1 channels.
    contamination : float
        λ. Each channel is an outlier, independently, with probability 1 − (1 − λ)².
    inflation : float
        γ. An outlier adds an error of γ times the channel's nominal variance.
    distribution : str
        Of that error, as in `Outliers`.
    noise : NoiseModel, optional
        Errors of another kind, instead of the last three.
    steps : int
        Readings, one a second.
    """
    check_count(sensors, "sensors", 2)
    check_count(steps, "steps")
    if not 0 <= as_number(contamination, "contamination") <= 1:
        raise ValueError(f"contamination must lie in [0, 1], not be {contamination}")
    if as_number(inflation, "inflation") < 0:
        raise ValueError(f"inflation must not be negative, but is {inflation}")
    dynamics = CoordinatedTurn(accel_density=0.1, turn_density=1.75e-4)
    sensor = TDOA(zigzag(sensors, spacing=350.0), variance=10.0)
    if noise is None:
        size = math.sqrt(inflation * sensor.covariance()[0, 0])
        noise = Outliers(1 - (1 - contamination) ** 2, size=size, distribution=distribution)
    elif (contamination, inflation, distribution) != (0.0, 1000.0, "gaussian"):
        raise ValueError("noise replaces contamination, inflation and distribution; leave them out")
    initial = Gaussian([0.0, 1.0, 0.0, -1.0, -0.0524], dynamics.process_noise(1.0))
    times = np.arange(1.0, steps + 1)
    return Scenario(dynamics, sensor, initial, times=times, start=0.0, noise=noise)
