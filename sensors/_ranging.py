"""Sensors with one distance for each anchor."""

from typing import Any

import attrs

from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Struct
from ssm.core.support.checks import counted

from ._anchored import AnchoredSensor, Geometry, distances

EARTH_RATE = 7.2921151467e-5
LIGHT_SPEED = 299_792_458.0


class _Ranging(Struct):
    geometry: Geometry
    clock: int = -1
    spin: float = 0.0


@Entry
def _ranges(ranging: _Ranging, evaluation: Evaluation) -> None:
    """hⱼ = ‖p − aⱼ‖, and with a clock + bias + spin · (aⱼₓ p_y − aⱼ_y pₓ)."""
    states, anchors, position = (
        evaluation.states,
        ranging.geometry.anchors,
        ranging.geometry.position,
    )
    distances(ranging.geometry, states, evaluation.values)
    for row in range(states.rows if ranging.clock >= 0 else 0):
        x, y = states[row, position[0]], states[row, position[1]]
        for j in range(anchors.cols):
            turned = ranging.spin * (anchors[0, j] * y - anchors[1, j] * x)
            evaluation.values[row, j] += states[row, ranging.clock] + turned


@attrs.frozen(slots=False)
class Range(AnchoredSensor, ranging=True):
    """The distance to each anchor.

    Parameters
    ----------
    anchors : (k, dims) array_like
    variance : float or (k,) array_like
        Of one anchor's reading.
    position : sequence of int, optional
        The state components that hold the position. By default 0, 2, ….
    height : float, optional
        A known z, for anchors in 3-D and a state in 2-D.
    biases : int, optional
        The first of k state components that add to the anchors' readings, such as those of a
        stacked `GaussMarkov`.
    offsets : float or (k,) array_like
    scale : float
        Anchor j reads scale · distance + offsets[j]. `ssm.study.calibrate` finds them.
    calibration : int, optional
        The first of k + 1 state components: they add to the offsets, and the last is the
        share by which the array is larger than surveyed. To the readings that is a scale.
    """

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        return Hook.to(_ranges, _Ranging(geometry=self._geometry()))


@attrs.frozen(slots=False)
class TOA(Range):
    """Arrival times, as distances, of a signal whose emission time is unknown.

    Channel j is the distance to anchor j plus an offset that is new with every reading. The
    filter removes the offset exactly, by differences against the channel with the median residual.
    The parameters are those of `Range`.
    """

    @property
    def common_offset(self) -> bool:
        return True


@attrs.frozen(slots=False)
class Pseudorange(AnchoredSensor):
    """Distance to each transmitter, plus the receiver's clock bias.

    Say where moving transmitters are with ``Measurement(..., anchors=...)``.

    Parameters
    ----------
    anchors, variance, position, height, biases, offsets, scale, calibration
        As in `Range`.
    clock : int, optional
        The state component that holds the bias, in metres. By default the one after the last
        velocity, as in ``StackedDynamics([ConstantVelocity(3, q), Clock(a, b)])``.
    earth_rotation : bool
        Add the Sagnac term (ω/c)(sₓ y − s_y x), for satellites in ECEF at transmission time.
    """

    clock: int | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(counted(0))
    )
    earth_rotation: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self._dims < 2 or (self.earth_rotation and self._dims < 3):
            raise ValueError("anchors need 2 or 3 coordinates, and all 3 for earth_rotation")
        if self.position is not None and self.clock is None:
            raise ValueError("position was given, so give clock too: the component of the bias")
        if self.clock in self._position:
            raise ValueError(f"clock is {self.clock}, which is part of the position")

    @property
    def _reads(self) -> tuple[int, ...]:
        return (*self._position, 2 * self._dims if self.clock is None else self.clock)

    def _check_state(self, size: int, dynamics: Any = None) -> None:
        super()._check_state(size, dynamics)
        names, bias = list(getattr(dynamics, "names", ())), self._reads[-1]
        if self.clock is None and "clock_bias" in names and names[bias] != "clock_bias":
            raise ValueError(
                f"Pseudorange reads the clock bias from component {bias}, which is {names[bias]}; "
                f"give it clock={names.index('clock_bias')}"
            )

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        spin = self.earth_rotation * EARTH_RATE / LIGHT_SPEED
        return Hook.to(
            _ranges, _Ranging(geometry=self._geometry(), clock=self._reads[-1], spin=spin)
        )
