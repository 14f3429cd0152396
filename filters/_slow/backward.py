"""The smoother's part, in the adjoint form of Bryson and Frazier, which inverts no covariance.

The smoothed estimate is m + P λ. What slow errors add to λ is −Λ e + bᵀ u + ν, where ν comes from
their later changes, has covariance N, and is independent of e and u.
"""

from typing import Any

import numpy as np

from ssm.core.algebra.linalg import (
    add,
    add_gram,
    copy,
    fill,
    gram,
    multiply,
    solve,
    subtract_product,
    weigh_rows,
)
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array

from .._conditioning.step import UpdateStep
from .._loop.lockout import Inflation
from .._loop.table import MEAN, Table
from .._smoothing.history import History, new_history, pop, pop_matrix, push, push_matrix
from .forward import Drift, Sensitivity, combine, decay, new_drift


class Influence(Struct):
    """What the backward pass needs of a step, beside E and C."""

    time: float = 0.0
    cov: Matrix
    """The filter's P."""
    kept: Matrix
    """Φᵀ."""
    information: Matrix
    """Y = (H F)ᵀ S⁻¹ H F."""
    pull: Matrix
    """Z = Lᵀ S⁻¹ H F."""


def new_influence(size: int, count: int) -> Influence:
    cov, kept, information = (Matrix(size, size) for _ in range(3))
    return Influence(cov=cov, kept=kept, information=information, pull=Matrix(count, size))


def record_length(size: int, count: int) -> int:
    return 1 + 4 * size**2 + 2 * count * size


@kernel
def _push_step(history: History, drift: Drift, step: Influence) -> None:
    for matrix in (drift.cov, drift.cross, step.cov, step.kept, step.information, step.pull):
        push_matrix(history, matrix)
    push(history, step.time)


@kernel
def _pop_step(history: History, drift: Drift, step: Influence) -> None:
    step.time = pop(history)
    for matrix in (step.pull, step.information, step.kept, step.cov, drift.cross, drift.cov):
        pop_matrix(history, matrix)


class Recorder(Struct):
    carry: Hook
    sensitivity: Sensitivity
    inflation: Inflation
    influence: Influence
    history: History
    across: Matrix


@kernel
def _weigh_slope(sensitivity: Sensitivity, step: UpdateStep, square: Matrix, out: Matrix) -> None:
    """out = S⁻¹ H F. An update that brings its own gain has no S, but then S⁻¹ H = Kᵀ (P⁻)⁻¹."""
    if step.decisions.gain.rows:
        gram(sensitivity.transition, sensitivity.identity, square)
        solve(step.observation.joint.root, square, square)
        multiply(sensitivity.gain, square, out)
    else:
        gram(sensitivity.seen, sensitivity.identity, out)
        solve(sensitivity.root, out, out)


@Entry
def carry_and_record(recorder: Recorder, step: UpdateStep) -> None:
    sensitivity, influence, across = recorder.sensitivity, recorder.influence, recorder.across
    call(recorder.carry, step)
    size, influence.time = influence.cov.rows, sensitivity.forecast.prediction.time
    copy(step.posterior.cov, influence.cov)
    copy(sensitivity.kept, influence.kept)
    fill(influence.information, size, size, 0.0)
    fill(influence.pull, influence.pull.rows, size, 0.0)
    if recorder.inflation.factor > 1.0:  # The smoother carries nothing back over a recovery.
        fill(influence.kept, size, size, 0.0)
    elif sensitivity.loadings.rows:
        _weigh_slope(sensitivity, step, influence.information, across)
        multiply(sensitivity.seen, across, influence.information)
        gram(sensitivity.loadings, across, influence.pull)
    _push_step(recorder.history, sensitivity.drift, influence)


class Adjoint(Struct):
    """Λ, b and N, and the step that they have been brought back to. The rest is scratch."""

    history: History
    started: bool = False
    information: Matrix
    pull: Matrix
    noise: Matrix
    step: Influence
    cross: Matrix
    drift: Drift
    earlier: Influence
    identity: Matrix
    square: Matrix
    other: Matrix
    tall: Matrix


def new_adjoint(history: History, size: int, rates: Array) -> Adjoint:
    information, noise, square, other = (Matrix(size, size) for _ in range(4))
    pull, cross, tall = (Matrix(len(rates), size) for _ in range(3))
    return Adjoint(
        history=history,
        information=information,
        pull=pull,
        noise=noise,
        step=new_influence(size, len(rates)),
        cross=cross,
        drift=new_drift(size, rates),
        earlier=new_influence(size, len(rates)),
        identity=Matrix.of(np.eye(size)),
        square=square,
        other=other,
        tall=tall,
    )


@kernel
def _retreat(adjoint: Adjoint, dt: float) -> None:
    """With B = C′ − φ C Φᵀ and M = Z + (b − B Λ) Φ, where C is that of the step before:

    Λ ← Y + Φᵀ Λ Φ        b ← φ M        N ← Φᵀ N Φ + Mᵀ (1 − φ²) M
    """
    step, drift, tall, forward = adjoint.step, adjoint.drift, adjoint.tall, adjoint.other
    gram(step.kept, adjoint.identity, forward)
    decay(drift, dt)
    subtract_product(adjoint.cross, drift.cross, step.kept, tall)
    subtract_product(adjoint.pull, tall, adjoint.information, adjoint.pull)
    multiply(adjoint.pull, forward, tall)
    add(tall, 1.0, step.pull, tall)
    weigh_rows(drift.decays, tall, adjoint.pull)
    multiply(adjoint.information, forward, adjoint.square)
    add_gram(step.information, forward, adjoint.square, adjoint.information)
    multiply(adjoint.noise, forward, adjoint.square)
    gram(forward, adjoint.square, adjoint.noise)
    for j in range(drift.decays.cols):
        drift.decays[j] = 1.0 - drift.decays[j] ** 2
    weigh_rows(drift.decays, tall, drift.tall)
    add_gram(adjoint.noise, tall, drift.tall, adjoint.noise)


@Entry
def smooth_slow_errors(adjoint: Adjoint, table: Table) -> None:
    """Add to each row's covariance that of (I − P Λ) e + P bᵀ u + P ν."""
    drift, step, history, size = adjoint.drift, adjoint.step, adjoint.history, adjoint.other.rows
    while table.first < table.last:
        top = history.top
        if adjoint.started:
            _pop_step(history, drift, adjoint.earlier)
            _retreat(adjoint, step.time - adjoint.earlier.time)
        history.top, adjoint.started = top, True
        _pop_step(history, drift, step)
        copy(drift.cross, adjoint.cross)
        subtract_product(adjoint.identity, adjoint.information, step.cov, adjoint.other)
        multiply(adjoint.pull, step.cov, adjoint.tall)
        combine(drift, adjoint.other, adjoint.tall)
        multiply(adjoint.noise, step.cov, adjoint.square)
        add_gram(drift.cov, step.cov, adjoint.square, drift.cov)
        table.last -= 1
        for i in range(size):
            for j in range(size):
                table.results[table.last, MEAN + (i + 1) * size + j] += drift.cov[i, j]


class SlowHistory:
    """Records a forward pass over `steps` steps, for a backward one."""

    def __init__(self, drift: Drift, steps: int) -> None:
        self._size, self._rates = len(drift.cov.array), drift.rates.vector
        self._history = new_history(steps * record_length(self._size, len(self._rates)))

    def recorder(self, carry: Hook, inflation: Inflation) -> Hook:
        """Return a hook that calls `carry`, and records from the first step on."""
        sensitivity: Any = carry.settings
        self._history.top = 0
        recorder = Recorder(
            carry=carry,
            sensitivity=sensitivity,
            inflation=inflation,
            influence=new_influence(self._size, len(self._rates)),
            history=self._history,
            across=Matrix(sensitivity.width, self._size),
        )
        return Hook.to(carry_and_record, recorder)

    def backward_pass(self) -> Hook:
        return Hook.to(smooth_slow_errors, new_adjoint(self._history, self._size, self._rates))
