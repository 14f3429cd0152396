"""Dynamics whose control is uncertain, integrated over the state and the control together.

To the rest of the filter they are a `Transform` of the state alone. What the control adds is part
of what the state does not explain, so the smoother and the slow errors need know nothing of it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssm.core.algebra.linalg import add_gram, cholesky, copy, fill
from ssm.core.algebra.space import Space, extended
from ssm.core.binding.methods import Evaluation, bind, new_evaluation
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel, python_hook
from ssm.core.spec.dynamics import control_noise_owner

from .._gaussian.joint import Joint, Regression, new_joint, new_regression, regress
from .._gaussian.transform import Transform
from .transforms import blank_transform, new_transform

_BATCH = 256
"""The most states in one call of `propagate`, unless the state is large."""


class _Split(Struct):
    """`moving` holds the model, which takes one control a call. The rest is scratch."""

    moving: Transform
    capacity: int
    given: Matrix
    done: Indices
    members: Indices


@kernel
def _gather(split: _Split, points: Matrix, first: int) -> None:
    """Load the control of row `first`, and the states of the rows that share it."""
    own, count = split.moving.evaluation, 0
    size, control = own.states.cols, own.control
    for j in range(control.cols):
        control[j] = points[first, size + j]
    for row in range(first, points.rows):
        shares = count < split.capacity and not split.done[row]
        for j in range(control.cols):
            shares &= points[row, size + j] == control[j]
        if shares or row == first:
            for j in range(size):
                own.states[count, j] = points[row, j]
            split.members[count], split.done[row], count = row, 1, count + 1
    own.states.rows = count


@Entry
def _propagate_jointly(split: _Split, job: Evaluation) -> None:
    """valuesₚ = f(xₚ, uₚ) for rows (xₚ, uₚ), in a call for each different u."""
    own, count = split.moving.evaluation, job.states.rows
    copy(own.control, split.given)
    for row in range(count):
        split.done[row] = 0
    for first in range(count):
        if not split.done[first]:
            _gather(split, job.states, first)
            call(split.moving.function, own)
            for i in range(own.states.rows):
                for j in range(own.states.cols):
                    job.values[split.members[i], j] = own.values[i, j]
    job.values.rows = count
    copy(split.given, own.control)


class _Joining(Struct):
    """For controls of one length. The `state` of `noise` starts at the component `first`."""

    both: Transform
    control_noise: Hook
    noise: Evaluation
    first: int
    control_root: Matrix
    regression: Regression
    moved: Joint
    rest_root: Matrix


@kernel
def _join(joining: _Joining, moving: Transform) -> None:
    """(x, u) ~ N((m, u), diag(P, M))."""
    both, noise, own = joining.both, joining.noise, moving.evaluation
    size, count = moving.mean.cols, own.control.cols
    noise.dt, noise.time = own.dt, own.time
    for j in range(noise.states.cols):
        noise.states[j] = moving.mean[joining.first + j]
    call(joining.control_noise, noise)
    cholesky(noise.values, joining.control_root)
    fill(both.root, size + count, size + count, 0.0)
    for i in range(size):
        both.mean[i] = moving.mean[i]
        for j in range(i, size):
            both.root[i, j] = moving.root[i, j]
    for i in range(count):
        both.mean[size + i] = own.control[i]
        for j in range(i, count):
            both.root[size + i, size + j] = joining.control_root[i, j]


@Entry
def _integrate_jointly(joining: _Joining, moving: Transform) -> None:
    """With f = E f ⊞ (Aᵀ z + Bᵀ zᵤ + ω), the spread is A above a root of BᵀB + Ω."""
    both, moved, size = joining.both, joining.moved, moving.mean.cols
    _join(joining, moving)
    call(both.integrate, both)
    call(both.audit, both)
    copy(both.centre, moving.centre)
    regress(joining.regression, both, both.spread, moved)
    for i in range(size):
        for j in range(size):
            moving.spread[i, j], moved.slope[i, j] = moved.slope[i, j], 0.0
    add_gram(moved.rest, moved.slope, moved.slope, moved.cov)
    cholesky(moved.cov, joining.rest_root)
    for i in range(size):
        for j in range(size):
            moving.spread[size + i, j] = joining.rest_root[i, j]


class _ByLength(Struct):
    """`integrate` suits controls of `length`, and `choose` sets it for another."""

    length: int = -1
    choose: Hook
    integrate: Hook


@Entry
def _integrate(choice: _ByLength, moving: Transform) -> None:
    if choice.length != moving.evaluation.control.cols:
        call(choice.choose, moving)
    call(choice.integrate, moving)


class NoisyControl:
    """Holds the transform, `moving`. It allocates the rest once a step shows a control's length."""

    def __init__(
        self,
        integrator: Any,
        dynamics: Any,
        states: Space,
        like: Evaluation,
        audit: Callable[[Any, Transform], None],
    ) -> None:
        size, self._audit = len(states.kinds.vector), audit
        self._integrator, self._capacity = integrator, max(_BATCH, 4 * size + 1)
        self._owner = control_noise_owner(dynamics, size)
        self._joinings: dict[int, _Joining] = {}
        self._choice = _ByLength(choose=python_hook(self._choose), integrate=Hook.nothing())
        evaluation = new_evaluation(self._capacity, size, size, like)
        unit = np.eye(2 * size, size)
        self.moving = blank_transform(evaluation, states, states, unit, np.ones(len(unit)))
        self.moving.function = bind(dynamics, "propagate", evaluation)
        self.moving.integrate = Hook.to(_integrate, self._choice)

    def rebind(self) -> None:
        """Follow the attributes of a compiled `control_noise`."""
        for length, joining in self._joinings.items():
            if length:
                joining.control_noise = bind(self._owner[0], "control_noise", joining.noise)

    def _choose(self) -> None:
        length, chosen = len(self.moving.evaluation.control.vector), self._choice.integrate
        if length not in self._joinings:
            self._joinings[length] = self._new_joining(length)
        chosen.code, chosen.settings = _integrate_jointly.address, self._joinings[length]
        self._choice.length = length

    def _new_joining(self, length: int) -> _Joining:
        moving, (owner, first, own_size) = self.moving, self._owner
        size, space = len(moving.mean.vector), extended(moving.inputs, length)
        both = new_transform(self._integrator, None, "propagate", space, moving.outputs)
        split = _Split(
            moving=moving,
            capacity=self._capacity,
            given=Matrix(1, length),
            done=Indices(1, len(both.evaluation.states.array)),
            members=Indices(1, self._capacity),
        )
        both.function = Hook.to(_propagate_jointly, split)
        self._audit(self._integrator, both)
        noise = new_evaluation(length, own_size, length, moving.evaluation)
        return _Joining(
            both=both,
            control_noise=bind(owner, "control_noise", noise) if length else Hook.nothing(),
            noise=noise,
            first=first,
            control_root=Matrix(length, length),
            regression=new_regression(both, size),
            moved=new_joint(space, size),
            rest_root=Matrix(size, size),
        )
