"""A discrete model on a clock."""

import math

import attrs
import numpy as np

from ssm.core.algebra.linalg import add, copy, fill, gram, multiply
from ssm.core.algebra.space import Space, minus_rows, new_space, plus
from ssm.core.binding.methods import Evaluation, bind, new_evaluation
from ssm.core.dynamics import DynamicsModel
from ssm.core.errors import ModelError
from ssm.core.modes import switching_of
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.core.spec.dynamics import state_names, state_size
from ssm.core.spec.parts import declared, declared_rotations, require_methods
from ssm.core.support.checks import POSITIVE
from ssm.core.support.keywords import keyword

from ._base import CompoundDynamics

MOST_TICKS = 1e6
_HALF = 0.5 - 1e-6
"""A little less, so that rounding does not decide where a time halfway between belongs."""


class _Repeating(Struct):
    """`step` and `noise` are the jobs of the model's own hooks. The rest is scratch."""

    period: float
    propagate: Hook
    step: Evaluation
    process_noise: Hook
    noise: Evaluation
    space: Space
    mean: Matrix
    offsets: Matrix
    slope: Matrix
    product: Matrix


@kernel
def _ticks(period: float, job: Evaluation) -> tuple[int, int]:
    """The multiples of the period that are nearest to the start and to the end of a step."""
    start = 0.0 if math.isnan(job.time) else job.time
    first, last = np.floor(start / period + _HALF), np.floor((start + job.dt) / period + _HALF)
    if not (last - first <= MOST_TICKS and abs(last) < 1e15):
        raise ModelError("a step of Periodic holds over a million periods; check their unit")
    return int(first), int(last)


@Entry
def _propagate(repeating: _Repeating, job: Evaluation) -> None:
    """x ← f(x), once for each period."""
    step, (first, last) = repeating.step, _ticks(repeating.period, job)
    copy(job.states, job.values)
    for tick in range(first, last):
        step.time, step.dt = tick * repeating.period, repeating.period
        copy(job.values, step.states)
        call(repeating.propagate, step)
        copy(step.values, job.values)


@kernel
def _carry(repeating: _Repeating, cov: Matrix) -> None:
    """m ← f(m) and Q ← F Q Fᵀ, with F from central differences."""
    step, mean, offsets, size = repeating.step, repeating.mean, repeating.offsets, cov.rows
    fill(offsets, 2 * size + 1, size, 0.0)
    for k in range(size):
        nudge = max(1e-2 * min(math.sqrt(cov[k, k]), 1.0), 1e-7 * abs(mean[k]), 1e-100)
        offsets[2 * k + 1, k], offsets[2 * k + 2, k] = nudge, -nudge
        repeating.product[0, k] = 2.0 * nudge
    plus(repeating.space, mean, offsets, step.states)
    call(repeating.propagate, step)
    for j in range(size):
        mean[j] = step.values[0, j]
    minus_rows(repeating.space, step.values, mean, offsets)
    for k in range(size):
        for j in range(size):
            change = offsets[2 * k + 1, j] - offsets[2 * k + 2, j]
            repeating.slope[k, j] = change / repeating.product[0, k]
    multiply(cov, repeating.slope, repeating.product)
    gram(repeating.slope, repeating.product, cov)


@Entry
def _gather_noise(repeating: _Repeating, job: Evaluation) -> None:
    """Q ← F Q Fᵀ + Q₁ for each period, along the path from the job's state."""
    step, noise, size = repeating.step, repeating.noise, repeating.mean.cols
    first, last = _ticks(repeating.period, job)
    for j in range(size):
        repeating.mean[j] = 0.0 if math.isnan(job.states[0]) else job.states[j]
    fill(job.values, size, size, 0.0)
    for tick in range(first, last):
        step.time = noise.time = tick * repeating.period
        step.dt = noise.dt = repeating.period
        copy(repeating.mean, noise.states)
        call(repeating.process_noise, noise)
        if last - first > 1:
            _carry(repeating, job.values)
        add(job.values, 1.0, noise.values, job.values)


@attrs.frozen(slots=False)
class Periodic(CompoundDynamics, discrete=False):
    """A discrete model that steps at each multiple of a period, whenever the readings come.

    A reading belongs to the nearest multiple, so one that is a little late takes no further step,
    and a gap takes as many as it holds. Dates count from when the prior holds. A control acts in
    each of the steps that it covers.

    Parameters
    ----------
    dynamics : DynamicsModel
        Such as a `LinearDynamics`. It is given the period as its `dt`.
    period : float
        In seconds.
    """

    dynamics: DynamicsModel
    period: float = attrs.field(validator=POSITIVE)

    _wants = {"propagate": ("time",), "process_noise": ("time", "state")}  # noqa: RUF012

    def __attrs_post_init__(self) -> None:
        require_methods(self.dynamics, "dynamics", "propagate", "process_noise")
        if switching_of(self.dynamics):
            raise ValueError("dynamics switches; make each of its modes Periodic instead")
        if keyword(self.dynamics, "control") == "increment":
            raise ValueError(
                "dynamics declares that a control counts once, but in Periodic it acts in each "
                "period; declare control='rate' or 'held'"
            )

    @property
    def _parts(self) -> tuple[DynamicsModel, ...]:
        return (self.dynamics,)

    @property
    def _size(self) -> int:
        return state_size(self.dynamics)

    @property
    def names(self) -> tuple[str, ...]:
        return state_names(self.dynamics, self._size)

    @property
    def angles(self) -> tuple[int, ...]:
        return declared(self.dynamics, "angles", self._size)

    @property
    def rotations(self) -> tuple[int, ...]:
        return declared_rotations(self.dynamics, self._size)

    @property
    def position(self) -> tuple[int, ...]:
        return declared(self.dynamics, "position", self._size)

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        size = self._size
        rows = max(len(evaluation.states.array), 2 * size + 1)
        step, noise = (new_evaluation(each, size, size, evaluation) for each in (rows, size))
        repeating = _Repeating(
            period=self.period,
            propagate=bind(self.dynamics, "propagate", step),
            step=step,
            process_noise=bind(self.dynamics, "process_noise", noise),
            noise=noise,
            space=new_space(size, self.angles, self.rotations),
            mean=Matrix(1, size),
            offsets=Matrix(2 * size + 1, size),
            slope=Matrix(size, size),
            product=Matrix(size, size),
        )
        return Hook.to(_propagate if method == "propagate" else _gather_noise, repeating)
