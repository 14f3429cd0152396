"""Planar motion along a circle."""

import math

import attrs

from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct
from ssm.core.support.checks import NOT_NEGATIVE

from ._base import BuiltInDynamics
from ._kinematic import Chains, chain_noise


@Entry
def _turn(settings: Struct, evaluation: Evaluation) -> None:
    """With h = ω dt / 2: p′ = p + dt (sin h / h) Rot(h) v, and v′ = Rot(2h) v.

    In this form nothing cancels as ω goes to zero.
    """
    states, values = evaluation.states, evaluation.values
    for row in range(states.rows):
        half = 0.5 * states[row, 4] * evaluation.dt
        sin, cos = math.sin(half), math.cos(half)
        chord = evaluation.dt * (sin / half if half != 0.0 else 1.0)
        vx = cos * states[row, 1] - sin * states[row, 3]
        vy = sin * states[row, 1] + cos * states[row, 3]
        values[row, 0], values[row, 1] = states[row, 0] + chord * vx, cos * vx - sin * vy
        values[row, 2], values[row, 3] = states[row, 2] + chord * vy, sin * vx + cos * vy
        values[row, 4] = states[row, 4]
    values.rows, values.cols = states.rows, 5


@attrs.frozen(slots=False)
class CoordinatedTurn(BuiltInDynamics):
    """State [x, vx, y, vy, turn_rate]: constant speed and turn rate, in rad/s anticlockwise.

    Parameters
    ----------
    accel_density : float
        As in `ConstantVelocity`.
    turn_density : float
        In rad²/s³: the variance that the turn rate gains per second.
    """

    accel_density: float = attrs.field(validator=NOT_NEGATIVE)
    turn_density: float = attrs.field(validator=NOT_NEGATIVE)

    @property
    def _size(self) -> int:
        return 5

    @property
    def names(self) -> tuple[str, ...]:
        return ("x", "vx", "y", "vy", "turn_rate")

    @property
    def position(self) -> tuple[int, ...]:
        return (0, 2)

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        if method == "propagate":
            return Hook.to(_turn)
        density = Matrix.of([0, self.accel_density, 0, self.accel_density, self.turn_density])
        return Hook.to(chain_noise, Chains(depth=Indices.of([1, 0, 1, 0, 0]), density=density))
