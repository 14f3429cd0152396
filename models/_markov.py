"""Quantities that wander, but stay near zero."""

import math

import attrs

from ssm.core.algebra.linalg import fill, scale
from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Matrix, Struct
from ssm.core.support import fields
from ssm.core.support.checks import POSITIVE, Array, counted, one_each
from ssm.models._base import BuiltInDynamics


class _Decay(Struct):
    variances: Matrix
    lifetime: float


@Entry
def _decay(decay: _Decay, evaluation: Evaluation) -> None:
    """x′ = x exp(−dt / τ)."""
    scale(evaluation.states, math.exp(-evaluation.dt / decay.lifetime), evaluation.values)


@Entry
def _renewal(decay: _Decay, evaluation: Evaluation) -> None:
    """Q = variance · (1 − exp(−2 dt / τ))."""
    size = decay.variances.cols
    fill(evaluation.values, size, size, 0.0)
    for i in range(size):
        evaluation.values[i, i] = decay.variances[i] * -math.expm1(
            -2.0 * evaluation.dt / decay.lifetime
        )


@attrs.frozen(slots=False, field_transformer=fields.named)
class GaussMarkov(BuiltInDynamics):
    """Independent components that wander about zero, such as the `biases` of a sensor's anchors.

    Parameters
    ----------
    dims : int
    variance : float or (dims,) array_like
        In the long run.
    lifetime : float
        τ: the seconds in which a component's correlation with its past falls to 1/e.
    """

    dims: int = attrs.field(validator=counted(1, 1000))
    variance: Array = attrs.field(converter=fields.variances)
    lifetime: float = attrs.field(validator=POSITIVE)

    def __attrs_post_init__(self) -> None:
        one_each(self.variance, self.dims, "variance", "component")

    @property
    def _size(self) -> int:
        return self.dims

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        variances = Matrix.of(one_each(self.variance, self.dims, "variance", "component"))
        decay = _Decay(variances=variances, lifetime=self.lifetime)
        return Hook.to(_decay if method == "propagate" else _renewal, decay)
