"""A user's sensor with anchors, corrected as the fields of a built-in one would."""

from typing import Any

import attrs
import numpy as np

from ssm.core.algebra.linalg import add_to_rows, scale
from ssm.core.binding.methods import Evaluation, bind, wanted
from ssm.core.native import Entry, Hook, Matrix, Struct, call
from ssm.core.sensor import SensorModel
from ssm.core.spec.parts import declared
from ssm.core.spec.sensor import (
    Anchors,
    check_position,
    fault_sources,
    nominal_covariance,
    reading_length,
)
from ssm.core.support import fields
from ssm.core.support.checks import Array, one_each

from ._anchored import require_anchors
from ._base import BuiltInSensor


class _Correcting(Struct):
    measure: Hook
    scale: float
    shift: Matrix


@Entry
def _measure(correcting: _Correcting, evaluation: Evaluation) -> None:
    """h ← scale · h + D offsets."""
    call(correcting.measure, evaluation)
    scale(evaluation.values, correcting.scale, evaluation.values)
    add_to_rows(evaluation.values, 1.0, correcting.shift, evaluation.values)


@attrs.frozen(slots=False, field_transformer=fields.named)
class Calibrated(BuiltInSensor, anchored=True):
    """A sensor of your own that has anchors, with the constants that `calibrate` finds.

    Parameters
    ----------
    sensor : SensorModel
        Of a class that is declared with ``anchored=True`` or ``ranging=True``. Its fault sources
        must be its anchors.
    offsets : float or (k,) array_like
    scale : float
        Anchor j reads scale · what it did + offsets[j].
    variance : float or (k,) array_like
        What each anchor's noise gains.
    """

    sensor: SensorModel
    offsets: Array = attrs.field(converter=fields.vector, default=0.0, kw_only=True)
    scale: float = attrs.field(converter=fields.number, default=1.0, kw_only=True)
    variance: Array = attrs.field(converter=fields.variances, default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        count, sources = len(require_anchors(self.sensor).points), self.fault_sources().shape[1]
        if sources != count:
            raise ValueError(
                f"sensor has {count} anchors but {sources} fault sources; give it a "
                "fault_sources method that says what each anchor adds to each channel"
            )
        one_each(self.offsets, count, "offsets", "anchor")
        one_each(self.variance, count, "variance", "anchor")
        if self.variance.any() and wanted(self.sensor, "covariance"):
            raise ValueError("variance cannot be added to a covariance that declares arguments")

    @property
    def _parts(self) -> tuple[SensorModel, ...]:
        return (self.sensor,)

    @property
    def _anchors(self) -> Anchors:
        return require_anchors(self.sensor)

    @property
    def _channels(self) -> int:
        return reading_length(self.sensor)

    @property
    def angles(self) -> tuple[int, ...]:
        return declared(self.sensor, "angles", self._channels)

    @property
    def common_offset(self) -> bool:
        return bool(self.sensor.common_offset)

    def fault_sources(self) -> Array:
        return fault_sources(self.sensor, self._channels)

    def covariance(self) -> Array:
        sources = self.fault_sources()
        covariance: Array = nominal_covariance(self.sensor) + sources * self.variance @ sources.T
        return covariance

    def _check_state(self, size: int, dynamics: Any = None) -> None:
        check_position(self.sensor, size, dynamics)

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        hook, sources = bind(self.sensor, method, evaluation), self.fault_sources()
        if method != "measure":
            return hook
        shift = Matrix.of(sources @ np.broadcast_to(self.offsets, sources.shape[1]))
        return Hook.to(_measure, _Correcting(measure=hook, scale=self.scale, shift=shift))
