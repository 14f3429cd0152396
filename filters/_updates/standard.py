"""The plain Kalman update, and the same behind a gate."""

from typing import ClassVar

import attrs
import numpy as np

from ssm.core.algebra.linalg import fill
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array, within
from ssm.filters._conditioning.work import Work
from ssm.filters._updates.base import Binding, BuiltInUpdate, Rule, Setting, iterate


@attrs.frozen(slots=False)
class StandardUpdate(BuiltInUpdate):
    """The Kalman update, which trusts every channel: K = C (U + R)⁻¹. R may be singular."""

    _robust: ClassVar[bool] = False
    _inverts_noise: ClassVar[bool] = False

    def _hook(self, setting: Setting) -> Binding:
        return iterate(Rule(), setting.work)


def chi_square_limits(probability: float, most: int) -> Array:
    """Return the χ² quantiles for 1 to `most` degrees of freedom."""
    from scipy.special import chdtri

    return np.asarray(chdtri(np.arange(1.0, most + 1), 1 - probability), dtype=np.float64)


@kernel
def fails_gate(work: Work, i: int, limit: float) -> bool:
    """eᵢ² > limit · (Uᵢᵢ + Rᵢᵢ)."""
    return work.joint.residual[i] ** 2 > limit * (work.joint.cov[i, i] + work.noise[i, i])


class _Gate(Struct):
    limits: Matrix


@Entry
def _gate_channels(gate: _Gate, work: Work) -> None:
    for i in range(work.channels.cols):
        work.outliers[i] = fails_gate(work, i, gate.limits[0])
        work.weights[i] = 1.0 - work.outliers[i]


@Entry
def _gate_reading(gate: _Gate, work: Work) -> None:
    """Drop everything if eᵀ (U + R)⁻¹ e exceeds its quantile."""
    count = work.channels.cols
    call(work.condition, work)
    if work.nis > gate.limits[count - 1]:
        fill(work.outliers, 1, count, 1.0)
        fill(work.weights, 1, count, 0.0)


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

    def _hook(self, setting: Setting) -> Binding:
        gate = _Gate(limits=Matrix.of(chi_square_limits(self.probability, setting.width)))
        start = Hook.to(_gate_channels if self.per_channel else _gate_reading, gate)
        return iterate(Rule(start=start), setting.work)
