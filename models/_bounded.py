"""Motion that keeps to an area."""

import math

import attrs
import numpy as np

from ssm.core.algebra.linalg import add_to_rows, fill, multiply
from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Matrix, Struct, kernel
from ssm.core.support import fields
from ssm.core.support.checks import Array, one_each

from ._axes import add_block, check_axes
from ._base import BuiltInDynamics
from ._kinematic import axis_names


class _Springs(Struct):
    """Along row a of `axes`: p″ = −λ² p − 2λ p′ + white noise, with λ the rate."""

    axes: Matrix
    rates: Matrix
    densities: Matrix
    home: Matrix
    wall: Matrix
    """Without columns if there is none."""
    transition: Matrix
    offsets: Matrix


@kernel
def _bounce(wall: Matrix, states: Matrix) -> None:
    """Where n · p < c: p ← p − 2 (n · p − c) n and v ← v − 2 (n · v) n."""
    dims = wall.cols - 1
    for row in range(states.rows):
        distance, speed = -wall[dims], 0.0
        for axis in range(dims):
            distance += wall[axis] * states[row, 2 * axis]
            speed += wall[axis] * states[row, 2 * axis + 1]
        for axis in range(dims if distance < 0.0 else 0):
            states[row, 2 * axis] -= 2.0 * distance * wall[axis]
            states[row, 2 * axis + 1] -= 2.0 * speed * wall[axis]


@Entry
def _pull(springs: _Springs, evaluation: Evaluation) -> None:
    """x′ = home + F (x − home), with F = e⁻ᵘ [[1 + u, dt], [−λ u, 1 − u]] and u = λ dt."""
    dt, size, transposed = evaluation.dt, springs.home.cols, springs.transition
    fill(transposed, size, size, 0.0)
    for axis in range(springs.axes.rows):
        rate = springs.rates[axis]
        u, decay = rate * dt, math.exp(-rate * dt)
        add_block(
            springs.axes,
            axis,
            decay * (1 + u),
            -decay * rate * u,
            decay * dt,
            decay * (1 - u),
            transposed,
        )
    add_to_rows(evaluation.states, -1.0, springs.home, springs.offsets)
    multiply(springs.offsets, transposed, evaluation.values)
    add_to_rows(evaluation.values, 1.0, springs.home, evaluation.values)
    if springs.wall.cols:
        _bounce(springs.wall, evaluation.values)


@kernel
def _gamma_share(v: float) -> float:
    """(1 − e⁻ᵛ (1 + v + v²/2)) / v³; by its series where that would cancel."""
    if v > 0.5:
        return (1.0 - math.exp(-v) * (1.0 + v + 0.5 * v * v)) / v**3
    total, term = 0.0, 1.0 / 6.0
    for k in range(4, 17):
        total, term = total + term, term * v / k
    return math.exp(-v) * total


@Entry
def _wander(springs: _Springs, evaluation: Evaluation) -> None:
    """Q = q [[2 g dt³, e⁻ᵛ dt²/2], [·, (g v²/2 + e⁻ᵛ) dt]]; v = 2λ dt, and g is its gamma share."""
    dt, size = evaluation.dt, springs.home.cols
    fill(evaluation.values, size, size, 0.0)
    for axis in range(springs.axes.rows):
        v, gained = 2.0 * springs.rates[axis] * dt, springs.densities[axis] * dt
        share, decay = _gamma_share(v), math.exp(-v)
        place, both = 2.0 * share * gained * dt**2, 0.5 * decay * gained * dt
        speed = (0.5 * share * v * v + decay) * gained
        add_block(springs.axes, axis, place, both, both, speed, evaluation.values)


@attrs.frozen(slots=False, field_transformer=fields.named)
class BoundedMotion(BuiltInDynamics):
    """State [x, vx, y, vy, …]: constant velocity in the short run, and never far from a centre.

    Each axis is a critically damped spring under white acceleration, the Matérn process of order
    3/2. Through a long silence its prediction settles on the area, where that of
    `ConstantVelocity` leaves it.

    Parameters
    ----------
    accel_density : float or (dims,) array_like
        As in `ConstantVelocity`.
    centre : (dims,) array_like
    spread : float or (dims,) array_like
        The position's standard deviation in the long run.
    axes : (dims, dims) array_like, optional
        Orthonormal rows: the directions that the densities and spreads refer to, such as east,
        north and up. By default those of the state.
    wall : (dims + 1,) array_like, optional
        A normal n and a number c. The target keeps to n · position ≥ c, and bounces off that plane.
        So it cannot slip to its mirror image behind a flat array: ``[0, 0, -1, -3]`` is a ceiling
        at z = 3. An update can still take the estimate a little way across, until the next step.
    """

    accel_density: Array = attrs.field(converter=fields.variances)
    centre: Array = attrs.field(converter=fields.vector)
    spread: Array = attrs.field(converter=fields.variances)
    axes: Array | None = attrs.field(converter=fields.optional_matrix, default=None, kw_only=True)
    wall: Array | None = attrs.field(converter=fields.optional_vector, default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        dims = len(self.centre)
        one_each(self.accel_density, dims, "accel_density", "axis")
        if not one_each(self.spread, dims, "spread", "axis").all():
            raise ValueError(f"spread must be positive, not {self.spread}")
        check_axes(self.axes, dims)
        if self.wall is not None and (len(self.wall) != dims + 1 or not self.wall[:-1].any()):
            raise ValueError(
                f"wall must be a normal of {dims} numbers, not all 0, and one more: {self.wall}"
            )

    @property
    def _size(self) -> int:
        return 2 * len(self.centre)

    @property
    def names(self) -> tuple[str, ...]:
        return axis_names(len(self.centre), "", "v")

    @property
    def position(self) -> tuple[int, ...]:
        return tuple(range(0, self._size, 2))

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        dims, size = len(self.centre), self._size
        densities = np.broadcast_to(self.accel_density, dims)
        wall = None if self.wall is None else self.wall / np.linalg.norm(self.wall[:-1])
        springs = _Springs(
            wall=Matrix() if wall is None else Matrix.of(wall),
            axes=Matrix.of(np.eye(dims) if self.axes is None else self.axes),
            rates=Matrix.of(np.cbrt(densities / (2 * self.spread) ** 2)),
            densities=Matrix.of(densities),
            home=Matrix.of(np.kron(self.centre, [1.0, 0.0])),
            transition=Matrix(size, size),
            offsets=Matrix(len(evaluation.states.array), size),
        )
        return Hook.to(_pull if method == "propagate" else _wander, springs)
