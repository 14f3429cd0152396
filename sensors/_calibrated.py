"""A user's sensor with anchors, corrected as the fields of a built-in one would."""

from typing import Any

import attrs
import numpy as np

from ssm.core.binding.methods import Evaluation, bind, new_evaluation, python_call, wanted
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel, python_hook
from ssm.core.sensor import SensorModel
from ssm.core.spec.parts import declared
from ssm.core.spec.sensor import (
    Anchors,
    check_position,
    fault_sources,
    is_moving,
    nominal_covariance,
    reading_length,
)
from ssm.core.support import fields
from ssm.core.support.checks import Array, counted, one_each

from ._anchored import check_spare_components, require_anchors
from ._base import BuiltInSensor


class _Correcting(Struct):
    """The user's sensor reads its `own` evaluation, whose states end where the errors begin."""

    measure: Hook
    own: Evaluation
    scale: float
    shift: Matrix
    sources: Matrix
    errors: Indices
    """Where each set of the anchors' errors starts in the state."""
    stretch: int
    """Where ε is, or −1."""
    position: Indices
    centre: Matrix


@kernel
def _growth(correcting: _Correcting, states: Matrix, row: int) -> float:
    return 1.0 + states[row, correcting.stretch] if correcting.stretch >= 0 else 1.0


@kernel
def _load_states(correcting: _Correcting, states: Matrix) -> None:
    """An array stretched by 1 + ε about c reads 1 + ε times what it did at c + (p − c)/(1 + ε)."""
    own, position = correcting.own.states, correcting.position
    own.rows = states.rows
    for row in range(states.rows):
        for j in range(own.cols):
            own[row, j] = states[row, j]
        shrink = 1.0 - 1.0 / _growth(correcting, states, row)
        for axis in range(position.cols):
            own[row, position[axis]] -= shrink * (
                own[row, position[axis]] - correcting.centre[axis]
            )


@Entry
def _measure(correcting: _Correcting, evaluation: Evaluation) -> None:
    """h ← scale · (1 + ε) · h + D (offsets + the errors in the state)."""
    own, states, values = correcting.own, evaluation.states, evaluation.values
    _load_states(correcting, states)
    own.time, values.rows = evaluation.time, states.rows
    call(correcting.measure, own)
    for row in range(states.rows):
        factor = correcting.scale * _growth(correcting, states, row)
        for i in range(values.cols):
            value = factor * own.values[row, i] + correcting.shift[i]
            for k in range(correcting.errors.cols):
                for j in range(correcting.sources.cols):
                    value += correcting.sources[i, j] * states[row, correcting.errors[k] + j]
            values[row, i] = value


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
    biases, calibration : int, optional
        As in `Range`. The sensor is shown only the components that come before them.
    """

    sensor: SensorModel
    offsets: Array = attrs.field(converter=fields.vector, default=0.0, kw_only=True)
    scale: float = attrs.field(converter=fields.number, default=1.0, kw_only=True)
    variance: Array = attrs.field(converter=fields.variances, default=0.0, kw_only=True)
    biases: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counted(0))
    )
    calibration: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counted(0))
    )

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
    def anchors(self) -> Array:
        return self._anchors.points

    @property
    def _errors(self) -> list[int]:
        return [first for first in (self.biases, self.calibration) if first is not None]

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
        shown = min([size, *self._errors])
        check_position(self.sensor, shown, dynamics if shown == size else None)
        check_spare_components(
            self, size, {*self._anchors.reads, *getattr(dynamics, "position", ())}
        )

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        if method != "measure":
            return bind(self.sensor, method, evaluation)
        (rows, size), anchors = evaluation.states.array.shape, self._anchors
        sources, count = self.fault_sources(), len(anchors.points)
        own = new_evaluation(rows, min([size, *self._errors]), len(sources), evaluation)
        stretches = anchors.ranging and self.calibration is not None
        correcting = _Correcting(
            measure=python_hook(python_call(self.sensor, method, own))
            if is_moving(self)
            else bind(self.sensor, method, own),
            own=own,
            scale=self.scale,
            shift=Matrix.of(sources @ np.broadcast_to(self.offsets, count)),
            sources=Matrix.of(sources),
            errors=Indices.of(self._errors),
            stretch=(self.calibration or 0) + count if stretches else -1,
            position=Indices.of(anchors.position),
            centre=Matrix.of(anchors.points.mean(axis=0)),
        )
        return Hook.to(_measure, correcting)
