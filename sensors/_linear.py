"""A sensor given as matrices."""

from typing import Any

import attrs
import numpy as np

from ssm.core.binding.affine import affine_hook, replace_matrix
from ssm.core.binding.methods import Evaluation, is_built_in
from ssm.core.native import Hook
from ssm.core.spec.guesses import read_alike
from ssm.core.spec.parts import check_rotations
from ssm.core.support import fields
from ssm.core.support.checks import Array

from ._base import BuiltInSensor


@attrs.frozen(slots=False, field_transformer=fields.named)
class LinearSensor(BuiltInSensor):
    """y = H x + r.

    Parameters
    ----------
    matrix : (m, n) array_like
        H.
    noise : (m, m) array_like
        R; a vector is a diagonal.
    angles : sequence of int
        The channels that are angles in radians. A channel that copies an angle of the state, or
        adds to it or takes from it other angles or one bias, need not be listed.
    rotations : sequence of int
        Where each rotation vector starts. Nor need three channels that copy one of the state.
    """

    matrix: Array = attrs.field(converter=fields.matrix)
    noise: Array = attrs.field(converter=fields.covariance)
    angles: tuple[int, ...] = attrs.field(converter=fields.indices, default=(), kw_only=True)
    rotations: tuple[int, ...] = attrs.field(converter=fields.indices, default=(), kw_only=True)

    def __attrs_post_init__(self) -> None:
        size = self._channels
        if len(self.noise) != size:
            raise ValueError(
                f"noise has shape {self.noise.shape}, but a matrix of shape {self.matrix.shape} "
                f"needs ({size}, {size})"
            )
        if max(self.angles, default=0) >= size:
            raise ValueError(f"angles is {self.angles}, but there are {size} channels")
        if self.rotations:
            check_rotations(self.rotations, self.angles, size, "rotations")

    @property
    def _channels(self) -> int:
        return len(self.matrix)

    def covariance(self) -> Array:
        return self.noise.copy()

    @property
    def _is_linear(self) -> bool:
        """Whether it reads H x, as a subclass that only hands `measure` on does."""
        if is_built_in(self, "measure"):
            return True
        plain = LinearSensor(self.matrix, self.noise)
        return read_alike(self, plain, self.matrix.shape[1], self._channels)

    def _angles_given(self, state_angles: tuple[int, ...]) -> list[int]:
        if not (state_angles and self._is_linear):
            return []
        signs = np.isin(self.matrix, (-1, 0, 1)).all(axis=1)
        angles = np.count_nonzero(self.matrix[:, list(state_angles)], axis=1)
        others = np.count_nonzero(self.matrix, axis=1) - angles
        return list(map(int, np.flatnonzero(signs & (angles > 0) & (others <= 1))))

    def _rotations_given(self, state_rotations: tuple[int, ...]) -> list[int]:
        """A negated copy is a rotation too: the inverse."""
        return [
            row
            for first in (state_rotations if state_rotations and self._is_linear else ())
            for row in map(int, np.flatnonzero(np.abs(self.matrix[:, first]) == 1))
            if np.array_equal(
                self.matrix[row : row + 3] * self.matrix[row, first],
                np.eye(3, self.matrix.shape[1], first),
            )
        ]

    def _form(self, state_angles: tuple[int, ...], state_rotations: tuple[int, ...]) -> Any:
        """Equal for sensors that declare the same but for R; None if that is not known."""
        if type(self) is not LinearSensor:
            return None
        if max((*state_angles, *state_rotations), default=0) >= self.matrix.shape[1]:
            return None
        angles = state_angles and tuple(self._angles_given(state_angles))
        rotations = state_rotations and tuple(self._rotations_given(state_rotations))
        return self.matrix.shape, self.angles, self.rotations, angles, rotations

    def _take_over(self, hook: Hook) -> bool:
        """Reuse the hook of another sensor of this class and shape, and return whether it could."""
        if type(self) is LinearSensor:
            replace_matrix(hook, self.matrix)
        return type(self) is LinearSensor

    def _check_state(self, size: int, dynamics: Any = None) -> None:
        if self.matrix.shape[1] != size:
            raise ValueError(
                f"LinearSensor's matrix has shape {self.matrix.shape}, but a state of {size} "
                f"components needs ({self._channels}, {size})"
            )

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        return affine_hook(self.matrix)
