"""Outliers to put into simulations."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.methods import covariance_from
from ssm.core.gaussian import matrix_root
from ssm.core.noise import NoiseModel
from ssm.core.sensor import SensorModel
from ssm.core.spec.sensor import fault_sources
from ssm.core.support import fields
from ssm.core.support.checks import NOT_NEGATIVE, Array, one_each, within
from ssm.core.support.values import Value

# Each has unit variance.
_DRAWS: dict[str, Callable[[np.random.Generator, tuple[int, int]], Array]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-math.sqrt(3), math.sqrt(3), shape),
    "laplace": lambda rng, shape: rng.laplace(0, math.sqrt(0.5), shape),
    "exponential": lambda rng, shape: rng.standard_exponential(shape),
}


def _one_of(*choices: str) -> Callable[[Any, Any, Any], None]:
    def validate(instance: Any, field: Any, value: Any) -> None:
        if value not in choices:
            raise ValueError(f"{field.name} must be one of {choices}, not {value!r}")

    return validate


@attrs.frozen(slots=False, field_transformer=fields.named)
class Outliers(Value, NoiseModel):
    """The sensor's nominal noise, and now and then a further error on top of it.

    Parameters
    ----------
    probability : float, or one per channel or source
        The share of steps at which each is corrupted.
    size : float, or one per channel or source
        The standard deviation of the further error, in the units of the reading.
    distribution : {"gaussian", "uniform", "laplace", "exponential"}
        The first three have mean zero. The exponential is one-sided, with mean `size`.
    per : {"channel", "source"}
        What fails. A source is a column of `SensorModel.fault_sources`, such as a TDOA anchor;
        every channel that it touches counts as an outlier.
    burst : float, optional
        The mean number of steps that a fault lasts. Its error is drawn afresh at each.
        By default the steps are independent.
    """

    probability: Array = attrs.field(converter=fields.vector, validator=within(0, 1, ends="[]"))
    size: Array = attrs.field(converter=fields.vector, kw_only=True, validator=NOT_NEGATIVE)
    distribution: str = attrs.field(default="gaussian", kw_only=True, validator=_one_of(*_DRAWS))
    per: str = attrs.field(default="channel", kw_only=True, validator=_one_of("channel", "source"))
    burst: float | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(within(1, ends="[)"))
    )

    def __attrs_post_init__(self) -> None:
        if self.burst and self.probability.max() > (most := self.burst / (self.burst + 1)):
            raise ValueError(
                f"probability must be at most {most:.3g} with burst={self.burst:g}, since a clean "
                "step separates any two bursts; lower it, or lengthen burst"
            )

    def sample(
        self, sensor: SensorModel, steps: int, rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.bool_]]:
        covariance = covariance_from(sensor, "covariance")
        channels = len(covariance)
        effects = fault_sources(sensor, channels) if self.per == "source" else np.eye(channels)
        count = effects.shape[1]
        size = one_each(self.size, count, "size", self.per)
        nominal = rng.standard_normal((steps, channels)) @ matrix_root(covariance).T
        faulty = self._faulty(rng.random((steps, count)))
        faults = faulty * size * _DRAWS[self.distribution](rng, (steps, count))
        return nominal + faults @ effects.T, faulty @ (effects.T != 0)

    def _faulty(self, uniforms: Array) -> NDArray[np.bool_]:
        """Bursts are a two-state Markov chain, started from its stationary distribution."""
        share = one_each(self.probability, uniforms.shape[1], "probability", self.per)
        faulty = uniforms < share
        if self.burst:
            stays, begins = uniforms >= 1 / self.burst, uniforms < share / (1 - share) / self.burst
            for step in range(1, len(faulty)):
                faulty[step] = np.where(faulty[step - 1], stays[step], begins[step])
        return faulty
