"""Sensors that see a position from fixed points."""

from typing import Any

import attrs
import numpy as np

from ssm.core.algebra.linalg import add_to_rows
from ssm.core.native import LANES, Indices, Matrix, Struct, kernel, load, root_of, store
from ssm.core.spec.sensor import Anchors, anchors_of
from ssm.core.support import fields
from ssm.core.support.checks import Array, counted, one_each
from ssm.core.support.keywords import keyword

from ._base import BuiltInSensor

_AXIS_NAMES = [(axis, f"p{axis}", f"p_{axis}", f"pos_{axis}") for axis in "xyz"]


class Geometry(Struct):
    """`anchors` has a row for each axis. The state has `position` on all but a fixed `height`."""

    anchors: Matrix
    position: Indices
    centre: Matrix
    height: float
    offsets: Matrix
    scale: float
    biases: int
    calibration: int
    """Where the state has these, or −1."""


@kernel
def add_biases(geometry: Geometry, states: Matrix, out: Matrix) -> None:
    """out[p, j] += anchor j's offset, and its bias and calibration in state p if that has any."""
    if geometry.offsets.cols:
        add_to_rows(out, 1.0, geometry.offsets, out)
    for first in (geometry.biases, geometry.calibration):
        for row in range(states.rows if first >= 0 else 0):
            for j in range(geometry.anchors.cols):
                out[row, j] += states[row, first + j]


@kernel
def _place(geometry: Geometry, states: Matrix, row: int) -> tuple[float, float, float]:
    """An axis that the state lacks is at the height, or else at 0 like the anchors' padding."""
    position = geometry.position
    y = states[row, position[1]] if position.cols > 1 else 0.0
    z = states[row, position[2]] if position.cols > 2 else geometry.height
    return states[row, position[0]], y, z


@kernel
def distances(geometry: Geometry, states: Matrix, out: Matrix) -> None:
    """out[p, j] = scale · ‖aⱼ + ε (aⱼ − centre) − position of state p‖, and any bias.

    ε stretches the array rather than the distance, which would reward a shrunken, calmer path.
    """
    anchors, position, centre = geometry.anchors, geometry.position, geometry.centre
    rows, count, dims = states.rows, anchors.cols, position.cols
    last = geometry.calibration + count
    first, middle_z = _place(geometry, states, 0), centre[2] if dims > 2 else geometry.height
    for j in range(0, count, LANES):
        east, north, up = load(anchors, 0, j), load(anchors, 1, j), load(anchors, 2, j)
        for row in range(rows):
            stretch = states[row, last] if last >= count else 0.0
            place = _place(geometry, states, row)
            # Sigma points that move only later components of the state stay at the first's place.
            if row and last < count and place == first:
                store(out, row, j, load(out, 0, j))
                continue
            x, y, z = east - place[0], north - place[1], up - place[2]
            if stretch != 0.0:
                x += stretch * (east - centre[0])
                y += stretch * (north - centre[1])
                z += stretch * (up - middle_z)
            store(out, row, j, geometry.scale * root_of(x * x + y * y + z * z))
    out.rows, out.cols = rows, count
    add_biases(geometry, states, out)


@attrs.frozen(slots=False, field_transformer=fields.named)
class AnchoredSensor(BuiltInSensor, anchored=True):
    anchors: Array = attrs.field(converter=fields.matrix)
    variance: Array = attrs.field(converter=fields.variances)
    position: tuple[int, ...] | None = attrs.field(
        converter=fields.optional_indices, default=None, kw_only=True
    )
    height: float | None = attrs.field(converter=fields.optional_number, default=None, kw_only=True)
    biases: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counted(0))
    )
    offsets: Array = attrs.field(converter=fields.vector, default=0.0, kw_only=True)
    scale: float = attrs.field(converter=fields.number, default=1.0, kw_only=True)
    calibration: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counted(0))
    )

    def __attrs_post_init__(self) -> None:
        count, axes = self.anchors.shape
        if axes > 3:
            raise ValueError(
                f"anchors has shape {self.anchors.shape}; give one anchor a row, of 1 to 3 numbers"
            )
        one_each(self.variance, count, "variance", "anchor")
        one_each(self.offsets, count, "offsets", "anchor")
        if not self.scale:
            raise ValueError("scale must not be 0; it is 1 for a sensor that reads true")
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
    def _anchors(self) -> Anchors:
        return Anchors(self.anchors, self._position, self._reads, bool(keyword(self, "ranging")))

    @property
    def _channels(self) -> int:
        return len(self.anchors)

    def covariance(self) -> Array:
        return np.diag(np.broadcast_to(self.variance, len(self.anchors)))

    def _geometry(self) -> Geometry:
        offsets = np.broadcast_to(self.offsets, len(self.anchors))
        return Geometry(
            anchors=Matrix.of(self.anchors.T),
            position=Indices.of(self._position),
            centre=Matrix.of(self.anchors.mean(axis=0)),
            height=self.height or 0.0,
            offsets=Matrix.of(offsets) if offsets.any() else Matrix(),
            scale=self.scale,
            biases=-1 if self.biases is None else self.biases,
            calibration=-1 if self.calibration is None else self.calibration,
        )

    def _check_default_position(self, dynamics: Any) -> None:
        """Dynamics that declare no position may still show that it is not in 0, 2, …."""
        names = [str(name).lower() for name in getattr(dynamics, "names", ())]
        places = [
            next((names.index(name) for name in axis if name in names), None)
            for axis in _AXIS_NAMES[: self._dims]
        ]
        rates = [
            i for i, name in enumerate(names) if name[:1] == "v" and name[1:].lstrip("_") in names
        ]
        others = {*rates, *np.ravel(getattr(dynamics, "angles", ())).tolist()}
        others |= {at + k for at in np.ravel(getattr(dynamics, "rotations", ())) for k in range(3)}
        for read, place in zip(self._position, places, strict=True):
            if read != place and (place is not None or read in others):
                what = f"its {names[read]}" if read < len(names) else "no position"
                remedy = "position=, the components that hold it"
                raise ValueError(
                    f"{type(self).__name__} reads its position from components {self._position}, "
                    f"but component {read} of {type(dynamics).__name__} is {what}; give the sensor "
                    f"{remedy if None in places else f'position={tuple(places)}'}"
                )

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
        if self.position is None and not actual:
            self._check_default_position(dynamics)
        if max(self._reads) >= size:
            raise ValueError(
                f"{name} reads components {self._reads}, but the state has only {size}; "
                "add them to the dynamics, or say where they are with position="
            )
        check_spare_components(self, size, {*actual, *self._reads})


def check_spare_components(sensor: Any, size: int, used: set[int]) -> None:
    """Refuse `biases` or a `calibration` for which the state has no room beside those `used`."""
    count = len(sensor.anchors)
    for field, length, model in (
        ("biases", count, "GaussMarkov"),
        ("calibration", count + 1, "RandomWalk"),
    ):
        first = getattr(sensor, field)
        taken = range(0) if first is None else range(first, first + length)
        if taken.stop > size or used.intersection(taken):
            raise ValueError(
                f"{field} is {first}, but a state of {size} has no {length} spare "
                f"components from there; stack a {model}({length}, ...) onto the dynamics"
            )
        used = {*used, *taken}


def require_anchors(sensor: Any) -> Anchors:
    if (anchors := anchors_of(sensor)) is None:
        raise TypeError(
            "sensor must be TDOA, Range, TOA, Pseudorange or Bearing, or of a class that is "
            f"declared with anchored=True, not {sensor!r}"
        )
    return anchors
