"""A vehicle that is moved by its own readings of speed and turn rate."""

import math

import attrs
import numpy as np

from ssm.core.algebra.linalg import copy, fill
from ssm.core.binding.methods import Evaluation
from ssm.core.binding.signature import Inputs
from ssm.core.errors import ModelError
from ssm.core.gaussian import Gaussian
from ssm.core.native import Entry, Hook, Matrix, Struct, kernel
from ssm.core.support import fields
from ssm.core.support.checks import NOT_NEGATIVE, Array, counted

from ._axes import add_block, check_axes
from ._base import DrivenDynamics, check_belief
from ._kinematic import axis_names

STRETCH = 0.01
"""The share of the heading's noise that acts in every direction. A turned vector leaves its
tangent, and without this its length would soon be known too well to follow."""
SLOPE, BIAS, TURN_SCALE, LEVER = 0.02, 0.01, 0.05, 0.3
"""Deviations before any reading: as a share, in rad/s, as a share, and in metres."""


class _Wheels(Struct):
    axes: Matrix
    slip: float
    heading: float
    skid: float
    bias: float
    slope: float
    left: Matrix


@kernel
def _along(axes: Matrix, axis: int, states: Matrix, row: int) -> float:
    """The component of the row's forward vector along the axis."""
    total = 0.0
    for k in range(axes.cols):
        total += axes[axis, k] * states[row, 2 * k + 1]
    return total


@Entry
def _drive(wheels: _Wheels, evaluation: Evaluation) -> None:
    """In the plane, as complex numbers: u′ = e²ⁱʰ u and p′ = p + d (sin h / h) eⁱʰ u + l (u′ − u).

    Here d = speed · dt, 2h = (turn scale · turn rate − bias) dt, and l is the lever. Out of the
    plane, p′ = p + d u.
    """
    states, values, axes, dt = evaluation.states, evaluation.values, wheels.axes, evaluation.dt
    if evaluation.control.cols == 0:
        raise ModelError("Unicycle needs a control at every step: the speed and the turn rate")
    distance, rate, end = evaluation.control[0] * dt, evaluation.control[1], 2 * axes.cols
    copy(states, values)
    for row in range(states.rows):
        forward = complex(_along(axes, 0, states, row), _along(axes, 1, states, row))
        half = 0.5 * dt * (states[row, end + 1] * rate - states[row, end])
        turn = complex(math.cos(half), math.sin(half))
        change = forward * (turn * turn - 1.0)
        bend = distance * forward * (turn * (turn.imag / half if half != 0.0 else 1.0) - 1.0)
        bend += complex(states[row, end + 2], states[row, end + 3]) * change
        for k in range(axes.cols):
            straight = distance * states[row, 2 * k + 1]
            values[row, 2 * k] += straight + axes[0, k] * bend.real + axes[1, k] * bend.imag
            values[row, 2 * k + 1] += axes[0, k] * change.real + axes[1, k] * change.imag


@Entry
def _slide(wheels: _Wheels, evaluation: Evaluation) -> None:
    """A variance v, gained by u evenly over a distance d, gives v [[d²/3, d/2], [d/2, 1]].

    The heading's acts along i u, and the slope's upwards. Slip acts on the position alone.
    """
    axes, out, dt, end = wheels.axes, evaluation.values, evaluation.dt, 2 * wheels.axes.cols
    driven = evaluation.control.cols > 0
    d, rate = (evaluation.control[0] * dt, evaluation.control[1]) if driven else (0.0, 0.0)
    fill(out, end + 4, end + 4, 0.0)
    east, north = _along(axes, 0, evaluation.states, 0), _along(axes, 1, evaluation.states, 0)
    for k in range(axes.cols):
        wheels.left[k] = east * axes[1, k] - north * axes[0, k]
    turned = (wheels.heading + wheels.skid * abs(rate)) * dt
    add_block(wheels.left, 0, turned * d * d / 3, turned * d / 2, turned * d / 2, turned, out)
    for axis in range(axes.rows):
        v, slip = (STRETCH * turned, wheels.slip) if axis < 2 else (wheels.slope * abs(d), 0.0)
        add_block(axes, axis, v * d * d / 3 + slip * abs(d), v * d / 2, v * d / 2, v, out)
    out[end, end] = wheels.bias * dt


@attrs.frozen(slots=False, field_transformer=fields.named)
class Unicycle(DrivenDynamics):
    """A vehicle on the ground, whose control is its odometry: speed and turn rate.

    The state is [x, ux, y, uy, (z, uz), turn_bias, turn_scale, lever_ahead, lever_left]. The
    position is the antenna's, which lies at the lever from the point that the vehicle turns about.
    The vector u is how far the vehicle moves for each metre of odometry: its direction is the
    heading, and its length the scale of the speed. The motion is linear in u, so one Gaussian holds
    a heading that is not known at all. Turn rates are in rad/s, anticlockwise.

    Parameters
    ----------
    dims : int
        2, or 3 for a ground with slopes.
    slip : float
        The variance that the position gains on each level axis, in m² for each metre driven.
    heading_density : float
        The variance that the heading gains, in rad² a second.
    skid : float
        What more it gains, in rad² for each radian turned.
    bias_density : float
        The variance that the turn rate's bias gains, in (rad/s)² a second.
    slope_density : float
        The variance that the slope gains for each metre driven.
    axes : (dims, dims) array_like, optional
        Orthonormal rows: two level directions and up, such as east, north and up for a position in
        ECEF. By default those of the state.
    """

    dims: int = attrs.field(validator=counted(2, 3))
    slip: float = attrs.field(validator=NOT_NEGATIVE)
    heading_density: float = attrs.field(validator=NOT_NEGATIVE)
    skid: float = attrs.field(default=0.0, kw_only=True, validator=NOT_NEGATIVE)
    bias_density: float = attrs.field(default=1e-9, kw_only=True, validator=NOT_NEGATIVE)
    slope_density: float = attrs.field(default=1e-5, kw_only=True, validator=NOT_NEGATIVE)
    axes: Array | None = attrs.field(converter=fields.optional_matrix, default=None, kw_only=True)

    _controls = ("speed", "turn rate")
    _wants = {"process_noise": ("state", "control")}  # noqa: RUF012

    def __attrs_post_init__(self) -> None:
        check_axes(self.axes, self.dims)

    @property
    def _axes(self) -> Array:
        return np.eye(self.dims) if self.axes is None else self.axes

    @property
    def names(self) -> tuple[str, ...]:
        own = ("turn_bias", "turn_scale", "lever_ahead", "lever_left")
        return (*axis_names(self.dims, "", "u"), *own)

    @property
    def position(self) -> tuple[int, ...]:
        return tuple(range(0, 2 * self.dims, 2))

    def prior(self, position: Gaussian) -> Gaussian:
        """Return a belief with this position, any heading, and the errors of usual odometry."""
        check_belief(position, "position", self.dims)
        forward = self._axes.T * [0.5, 0.5, SLOPE**2][: self.dims] @ self._axes
        moving = np.kron(position.cov, np.diag([1, 0])) + np.kron(forward, np.diag([0, 1]))
        fixed = np.r_[np.zeros(len(moving)), BIAS, TURN_SCALE, LEVER, LEVER]
        mean = np.r_[np.kron(position.mean, [1, 0]), 0, 1, 0, 0]
        return Gaussian(mean, np.pad(moving, (0, 4)) + np.diag(fixed**2))

    def process_noise(
        self, dt: float, state: Array | None = None, control: Array | None = None
    ) -> Array:
        """Return Q; by default for an unknown heading, and for standing still."""
        state = np.zeros(self._size) if state is None else state
        return self._noise(dt, Inputs(state=state, control=self._checked(control)))

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        wheels = _Wheels(
            axes=Matrix.of(self._axes),
            slip=self.slip,
            heading=self.heading_density,
            skid=self.skid,
            bias=self.bias_density,
            slope=self.slope_density,
            left=Matrix(1, self.dims),
        )
        return Hook.to(_drive if method == "propagate" else _slide, wheels)
