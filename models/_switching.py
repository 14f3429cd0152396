"""Dynamics that switch between models."""

import math
from typing import Any

import attrs
import numpy as np

from ssm.core.binding.methods import Evaluation, bind, is_built_in
from ssm.core.dynamics import DynamicsModel
from ssm.core.modes import Switching, switching_of
from ssm.core.native import Hook
from ssm.core.spec.dynamics import ignores_time, state_names, state_size
from ssm.core.spec.parts import declared, declared_rotations, require_methods
from ssm.core.support import fields
from ssm.core.support.checks import POSITIVE, Array

from ._base import CompoundDynamics


@attrs.frozen(slots=False, field_transformer=fields.named)
class SwitchingDynamics(CompoundDynamics):
    """A target that moves by one of several models at a time, and jumps between them.

    A filter then runs as the interacting multiple model filter (Blom and Bar-Shalom, 1988), and
    `Track.modes` gives each mode's probability. They start equally likely.

    Parameters
    ----------
    modes : sequence of DynamicsModel
        They share one state. Called by themselves, `propagate` and `process_noise` are the first's.
    transition : (k, k) array_like
        Row i holds the chance of each mode one `period` after mode i, so each row sums to 1.
        A step of dt takes this matrix to the power dt / period.
    period : float, optional
        In seconds. By default the length of the first step, so give it if steps are uneven.
        Without it, modes that never use dt, like `LinearDynamics`, switch once in every step.
    """

    modes: tuple[DynamicsModel, ...] = attrs.field(converter=tuple[DynamicsModel, ...])
    transition: Array = attrs.field(converter=fields.matrix)
    period: float | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(POSITIVE)
    )

    def __attrs_post_init__(self) -> None:
        if not self.modes:
            raise ValueError("modes is empty; give at least one dynamics model")
        for mode in self.modes:
            require_methods(mode, "each of modes", "propagate", "process_noise")
            if switching_of(mode):
                raise ValueError("one of modes switches itself; list all its modes here instead")
        if not is_built_in(self, "propagate", "process_noise"):
            raise TypeError(
                f"{type(self).__name__} overrides a method, but a filter calls only those of the "
                "modes; override it there"
            )
        self._check_states()
        self._check_transition()

    def _check_states(self) -> None:
        sizes = [state_size(mode) for mode in self.modes]
        if len(set(sizes)) > 1:
            raise ValueError(
                f"modes have states of {sizes} components, but must share one state; give a "
                "smaller one the rest too, as StackedDynamics([ConstantVelocity(2, q), "
                "RandomWalk(1, density)]) does beside CoordinatedTurn"
            )
        for what in ("angles", "rotations", "position"):
            found = [declared(mode, what, sizes[0]) for mode in self.modes]
            if len(set(filter(None, found) if what == "position" else found)) > 1:
                raise ValueError(
                    f"modes have the {what} {found}, but must share one state; "
                    "order and declare its components alike"
                )

    def _check_transition(self) -> None:
        count, transition = len(self.modes), self.transition
        if transition.shape != (count, count):
            raise ValueError(
                f"transition has shape {transition.shape}, but {count} modes need {(count, count)}"
            )
        if transition.min() < 0 or not np.allclose(transition.sum(axis=1), 1, rtol=0, atol=1e-6):
            flipped = transition.min() >= 0 and np.allclose(transition.sum(axis=0), 1)
            raise ValueError(
                f"transition must hold probabilities whose rows each sum to 1, but they sum to "
                f"{transition.sum(axis=1).tolist()}, and the least is {transition.min():g}"
                + "; its columns do, so transpose it"
                * bool(flipped)
            )

    @property
    def _parts(self) -> tuple[DynamicsModel, ...]:
        return self.modes

    @property
    def _switching(self) -> Switching:
        by_step = self.period is None and all(map(ignores_time, self.modes))
        transition = self.transition / self.transition.sum(axis=1, keepdims=True)
        return Switching(self.modes, transition, math.nan if by_step else self.period or 0.0)

    @property
    def _size(self) -> int:
        return state_size(self.modes[0])

    @property
    def angles(self) -> tuple[int, ...]:
        return declared(self.modes[0], "angles", self._size)

    @property
    def rotations(self) -> tuple[int, ...]:
        return declared_rotations(self.modes[0], self._size)

    @property
    def position(self) -> tuple[int, ...]:
        size = self._size
        return next(filter(None, (declared(mode, "position", size) for mode in self.modes)), ())

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the first mode that has names, and for choice is not made of other models."""
        named: list[Any] = [mode for mode in self.modes if len(getattr(mode, "names", ()))]
        first = min(named or self.modes, key=lambda mode: isinstance(mode, CompoundDynamics))
        return state_names(first, self._size)

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        return bind(self.modes[0], method, evaluation)
