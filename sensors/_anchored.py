"""Sensors that see a position from fixed points."""

from typing import Any

import attrs
import numpy as np

from ssm.core.native import LANES, Indices, Matrix, Struct, kernel, load, root_of, splat, store
from ssm.core.support import fields
from ssm.core.support.checks import Array, counted, one_each
from ssm.sensors._base import BuiltInSensor


class Geometry(Struct):
    """`anchors` has a row for each axis. The state has `position` on all but a fixed `height`."""

    anchors: Matrix
    position: Indices
    height: float
    biases: int


@kernel
def add_biases(geometry: Geometry, states: Matrix, out: Matrix) -> None:
    """out[p, j] += the bias of anchor j in state p, if the state has biases."""
    for row in range(states.rows if geometry.biases >= 0 else 0):
        for j in range(geometry.anchors.cols):
            out[row, j] += states[row, geometry.biases + j]


@kernel
def distances(geometry: Geometry, states: Matrix, out: Matrix) -> None:
    """out[p, j] = ‖position of state p − anchor j‖, and any bias."""
    anchors, position = geometry.anchors, geometry.position
    rows, count, dims = states.rows, anchors.cols, position.cols
    for j in range(0, count, LANES):
        rise = load(anchors, dims, j) - geometry.height if anchors.rows > dims else splat(0.0)
        for row in range(rows):
            total = rise * rise
            for axis in range(dims):
                offset = load(anchors, axis, j) - states[row, position[axis]]
                total += offset * offset
            store(out, row, j, root_of(total))
    out.rows, out.cols = rows, count
    add_biases(geometry, states, out)


@attrs.frozen(slots=False, field_transformer=fields.named)
class AnchoredSensor(BuiltInSensor):
    anchors: Array = attrs.field(converter=fields.matrix)
    variance: Array = attrs.field(converter=fields.variances)
    position: tuple[int, ...] | None = attrs.field(
        converter=fields.optional_indices, default=None, kw_only=True
    )
    height: float | None = attrs.field(converter=fields.optional_number, default=None, kw_only=True)
    biases: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counted(0))
    )

    def __attrs_post_init__(self) -> None:
        count, axes = self.anchors.shape
        if axes > 3:
            raise ValueError(
                f"anchors has shape {self.anchors.shape}; give one anchor a row, of 1 to 3 numbers"
            )
        one_each(self.variance, count, "variance", "anchor")
        if self.height is not None and axes != 3:
            raise ValueError("height needs anchors with three coordinates")
        if self.position is not None and len(self.position) != self._dims:
            raise ValueError(f"position must list {self._dims} components, not {self.position}")

    @property
    def _dims(self) -> int:
        return int(self.anchors.shape[1]) - (self.height is not None)

    @property
    def _position(self) -> tuple[int, ...]:
        return self.position or tuple(range(0, 2 * self._dims, 2))

    @property
    def _reads(self) -> tuple[int, ...]:
        """The state components that the reading depends on, biases apart."""
        return self._position

    @property
    def _channels(self) -> int:
        return len(self.anchors)

    def covariance(self) -> Array:
        return np.diag(np.broadcast_to(self.variance, len(self.anchors)))

    def _geometry(self) -> Geometry:
        anchors, position = Matrix.of(self.anchors.T), Indices.of(self._position)
        height, biases = self.height or 0.0, -1 if self.biases is None else self.biases
        return Geometry(anchors=anchors, position=position, height=height, biases=biases)

    def _check_state(self, size: int, dynamics: Any = None) -> None:
        name = type(self).__name__
        actual = tuple(getattr(dynamics, "position", ()))
        if self.position is None and actual and actual[: self._dims] != self._position:
            remedy = f"give {name} position={actual[: self._dims]}"
            if len(actual) < self._dims:
                remedy = "give the dynamics as many axes as the anchors, or fix z with height="
            raise ValueError(
                f"{name} reads its position from components {self._position}, but "
                f"{type(dynamics).__name__} keeps it in {actual}; {remedy}"
            )
        if max(self._reads) >= size:
            raise ValueError(
                f"{name} reads components {self._reads}, but the state has only {size}; "
                "add them to the dynamics, or say where they are with position="
            )
        first = self.biases
        taken = range(0) if first is None else range(first, first + len(self.anchors))
        if taken.stop > size or {*actual, *self._reads}.intersection(taken):
            raise ValueError(
                f"biases is {self.biases}, but a state of {size} has no {len(taken)} spare "
                f"components from there; stack a GaussMarkov({len(taken)}, ...) onto the dynamics"
            )
