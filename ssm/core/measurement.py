"""A reading that says when and how it was taken."""

from typing import Any

import attrs
from numpy.typing import ArrayLike

from ssm.core.sensor import SensorModel
from ssm.core.support import fields
from ssm.core.support.checks import (
    Array,
    as_array,
    flattened,
    frozen,
)
from ssm.core.support.dates import as_time
from ssm.core.support.publishing import top_level
from ssm.core.support.values import Value


def _as_reading(value: ArrayLike, name: str = "") -> Array:
    return frozen(flattened(as_array(value, name), name))


@top_level
@attrs.frozen(slots=False, field_transformer=fields.named)
class Measurement(Value):
    """One reading with its own time, and optionally its own sensor and noise.

    Parameters
    ----------
    time : float or date
        Seconds, or a date of any kind that `Filter.run` takes.
    reading : (m,) array_like
        NaN marks a missing channel.
    sensor : SensorModel, optional
        Defaults to the filter's. An update learns about each distinct sensor separately.
    noise : (m, m) array_like, optional
        R for this reading alone; a vector is a diagonal.
    anchors : (k, dims) array_like, optional
        Where the sensor's anchors, or satellites, are at this time.
    control : array_like, optional
        A rate since the control before, whatever readings lie between; or an increment, or a
        value that is held from now on, as the dynamics' class keyword `control` says.
    context : array_like, optional
        A vector for a sensor that declares one, such as a regressor or a landmark's position.
    """

    time: Any = attrs.field(converter=as_time)
    reading: Array = attrs.field(converter=_as_reading)
    sensor: SensorModel | None = None
    noise: Array | None = attrs.field(
        converter=fields.optional_covariance, default=None, kw_only=True
    )
    anchors: Array | None = attrs.field(
        converter=fields.optional_matrix, default=None, kw_only=True
    )
    control: Array | None = attrs.field(
        converter=fields.optional_vector, default=None, kw_only=True
    )
    context: Array | None = attrs.field(
        converter=fields.optional_vector, default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        size = len(self.reading)
        if self.noise is not None and len(self.noise) != size:
            raise ValueError(
                f"noise has shape {self.noise.shape}, but a reading of shape ({size},) "
                f"needs ({size}, {size})"
            )
