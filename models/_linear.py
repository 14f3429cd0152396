"""Dynamics given as matrices."""

import attrs
import numpy as np

from ssm.core.binding.affine import affine_hook, constant_hook
from ssm.core.binding.methods import Evaluation
from ssm.core.native import Hook
from ssm.core.spec.parts import check_rotations
from ssm.core.support import fields
from ssm.core.support.checks import Array

from ._base import BuiltInDynamics


@attrs.frozen(slots=False, field_transformer=fields.named)
class LinearDynamics(BuiltInDynamics, discrete=True):
    """x′ = F x + B u + q, in discrete time: applied once for each step, however long.

    For uneven times wrap it in `Periodic`; for matrices that depend on dt write a `DynamicsModel`.

    Parameters
    ----------
    transition, noise : (n, n) array_like
        F and Q.
    control : (n, c) array_like, optional
        B.
    angles : sequence of int
        The components that are angles in radians.
    rotations : sequence of int
        Where each rotation vector starts. F and B must leave those as they are.
    """

    transition: Array = attrs.field(converter=fields.matrix)
    noise: Array = attrs.field(converter=fields.covariance)
    control: Array | None = attrs.field(
        converter=fields.optional_matrix, default=None, kw_only=True
    )
    angles: tuple[int, ...] = attrs.field(converter=fields.indices, default=(), kw_only=True)
    rotations: tuple[int, ...] = attrs.field(converter=fields.indices, default=(), kw_only=True)

    def __attrs_post_init__(self) -> None:
        size = self._size
        if self.transition.shape != (size, size):
            raise ValueError(
                f"transition has shape {self.transition.shape} and noise {self.noise.shape}; "
                "both must be (n, n)"
            )
        if self.control is not None and len(self.control) != size:
            raise ValueError(f"control has shape {self.control.shape}, but must have ({size}, c)")
        if max(self.angles, default=0) >= size:
            raise ValueError(f"angles is {self.angles}, but the state has {size} components")
        check_rotations(self.rotations, self.angles, size, "rotations")
        rows = [first + k for first in self.rotations for k in range(3)]
        pushed = self.control is not None and self.control[rows].any()
        if pushed or (self.transition[rows] != np.eye(size)[rows]).any():
            raise ValueError(
                "transition and control must leave the rotations as they are, since rotation "
                "vectors do not add; to turn one, write a DynamicsModel"
            )

    @property
    def _size(self) -> int:
        return len(self.noise)

    @property
    def _takes_control(self) -> bool:
        return self.control is not None

    def _check_control(self, size: int) -> None:
        if self.control is None:
            raise ValueError("control was given, but LinearDynamics has no matrix control=B for it")
        if size != self.control.shape[1]:
            raise ValueError(f"control has shape ({size},), but must have {self.control.shape[1:]}")

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        if method == "propagate":
            return affine_hook(self.transition, self.control)
        return constant_hook(self.noise)
