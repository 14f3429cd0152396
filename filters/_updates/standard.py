"""The plain Kalman update, and the same behind a gate."""

from typing import ClassVar

import attrs
import numpy as np

from ssm.core.algebra.linalg import fill
from ssm.core.native import Entry, Hook, Matrix, Struct, kernel
from ssm.core.support.checks import Array, within

from .._gaussian.context import UpdateContext
from .._gaussian.kalman import Gain, condition_mean
from .._gaussian.observation import Observation
from .base import BoundUpdate, BuiltInUpdate
from .iteration import LATENT_COST, Weigher, Weighing, iterate


@attrs.frozen(slots=False)
class StandardUpdate(BuiltInUpdate, marginal=True, robust=False):
    """The Kalman update, which trusts every channel: K = C (U + R)⁻¹. R may be singular."""

    _inverts_noise: ClassVar[bool] = False

    @property
    def _latent_cost(self) -> float | None:
        return LATENT_COST

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        return iterate(Weigher(), context)


def chi_square_limits(probability: float, most: int) -> Array:
    """Return the χ² quantiles for 1 to `most` degrees of freedom."""
    from scipy.special import chdtri

    return np.asarray(chdtri(np.arange(1.0, most + 1), 1 - probability), dtype=np.float64)


@kernel
def fails_gate(observation: Observation, i: int, limit: float) -> bool:
    """eᵢ² > limit · (Uᵢᵢ + Rᵢᵢ)."""
    joint = observation.joint
    return joint.residual[i] ** 2 > limit * (joint.cov[i, i] + observation.noise[i, i])


class _Gate(Struct):
    limits: Matrix
    gain: Gain
    mean: Matrix


@Entry
def _gate_channels(gate: _Gate, weighing: Weighing) -> None:
    observation, decisions = weighing.observation, weighing.decisions
    for i in range(observation.channels.cols):
        decisions.outliers[i] = fails_gate(observation, i, gate.limits[0])
        decisions.weights[i] = 1.0 - decisions.outliers[i]


@Entry
def _gate_reading(gate: _Gate, weighing: Weighing) -> None:
    """Drop everything if eᵀ (U + R)⁻¹ e exceeds its quantile."""
    observation, decisions = weighing.observation, weighing.decisions
    count = observation.channels.cols
    condition_mean(observation.joint, observation.noise, decisions.weights, gate.gain, gate.mean)
    if gate.gain.nis > gate.limits[count - 1]:
        fill(decisions.outliers, 1, count, 1.0)
        fill(decisions.weights, 1, count, 0.0)


@attrs.frozen(slots=False, kw_only=True)
class Gate(BuiltInUpdate):
    """Drops what fails a χ² test on the innovation; the textbook validation gate.

    Parameters
    ----------
    probability : float
        The share of nominal readings that pass. The default is 3σ for one channel.
    per_channel : bool
        Test each channel alone, or else the whole reading at once.
    """

    _inverts_noise: ClassVar[bool] = False

    probability: float = attrs.field(default=0.9973, validator=within(0, 1))
    per_channel: bool = True

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        limits = Matrix.of(chi_square_limits(self.probability, context.width))
        gate = _Gate(limits=limits, gain=context.gain, mean=Matrix(1, context.size))
        start = Hook.to(_gate_channels if self.per_channel else _gate_reading, gate)
        return iterate(Weigher(start=start), context)
