"""Quantities that wander, but stay near zero."""

import math

import attrs
import numpy as np

from ssm.core.algebra.linalg import scale
from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Matrix, Struct
from ssm.core.support import fields
from ssm.core.support.checks import POSITIVE, Array, counted, one_each

from ._base import BuiltInDynamics


class _Decay(Struct):
    cov: Matrix
    lifetime: float


@Entry
def _decay(decay: _Decay, evaluation: Evaluation) -> None:
    """x′ = x exp(−dt / τ)."""
    scale(evaluation.states, math.exp(-evaluation.dt / decay.lifetime), evaluation.values)


@Entry
def _renewal(decay: _Decay, evaluation: Evaluation) -> None:
    """Q = variance · (1 − exp(−2 dt / τ))."""
    scale(decay.cov, -math.expm1(-2.0 * evaluation.dt / decay.lifetime), evaluation.values)


@attrs.frozen(slots=False, field_transformer=fields.named)
class GaussMarkov(BuiltInDynamics):
    """Components that wander about zero, such as the `biases` of a sensor's anchors.

    Parameters
    ----------
    dims : int
    variance : float, (dims,) or (dims, dims) array_like
        In the long run. A matrix is their covariance.
    lifetime : float
        τ: the seconds in which a component's correlation with its past falls to 1/e.
    """

    dims: int = attrs.field(validator=counted(1, 1000))
    variance: Array = attrs.field(converter=fields.variances_or_covariance)
    lifetime: float = attrs.field(validator=POSITIVE)

    def __attrs_post_init__(self) -> None:
        self._cov()

    def _cov(self) -> Array:
        if self.variance.ndim == 1:
            return np.diag(one_each(self.variance, self.dims, "variance", "component"))
        if len(self.variance) != self.dims:
            raise ValueError(f"variance has shape {self.variance.shape}, but dims is {self.dims}")
        return self.variance

    @property
    def _size(self) -> int:
        return self.dims

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        decay = _Decay(cov=Matrix.of(self._cov()), lifetime=self.lifetime)
        return Hook.to(_decay if method == "propagate" else _renewal, decay)
