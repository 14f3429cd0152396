"""The smoothed consider covariance, in the adjoint form of Bryson and Frazier.

The smoothed estimate is m + P λ. What slow errors add to λ is −Λ e + bᵀ u + ν, where ν comes from
their later changes, has covariance N, and is independent of e and u. No covariance is inverted.

It needs the gains of a single Kalman filter, which an average of several is not. So a mixture gets
what slow errors would add to one Gaussian on the same path, from `consider_pass`.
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
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array

from .._gaussian.decisions import UpdateStep
from .._step.consider import ConsiderCov, Sensitivity, combine, decay, new_consider_cov
from .._step.lockout import Inflation
from .._step.relinearize import Refit, correct_again
from .._step.single import Pipeline, new_pass
from .._step.table import MEAN, Table, read_state
from .hindsight import replaying
from .history import History, new_history, pop, pop_matrix, push, push_matrix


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
def _push_step(history: History, consider: ConsiderCov, step: Influence) -> None:
    for matrix in (consider.cov, consider.cross, step.cov, step.kept, step.information, step.pull):
        push_matrix(history, matrix)
    push(history, step.time)


@kernel
def _pop_step(history: History, consider: ConsiderCov, step: Influence) -> None:
    step.time = pop(history)
    for matrix in (step.pull, step.information, step.kept, step.cov, consider.cross, consider.cov):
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
    _push_step(recorder.history, sensitivity.consider, influence)


class Adjoint(Struct):
    """Λ, b and N, and the step that they have been brought back to. The rest is scratch."""

    history: History
    started: bool = False
    information: Matrix
    pull: Matrix
    noise: Matrix
    step: Influence
    cross: Matrix
    consider: ConsiderCov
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
        consider=new_consider_cov(size, rates),
        earlier=new_influence(size, len(rates)),
        identity=Matrix.of(np.eye(size)),
        square=square,
        other=other,
        tall=tall,
    )


@kernel
def _step_back(adjoint: Adjoint, dt: float) -> None:
    """With B = C′ − φ C Φᵀ and M = Z + (b − B Λ) Φ, where C is that of the step before:

    Λ ← Y + Φᵀ Λ Φ        b ← φ M        N ← Φᵀ N Φ + Mᵀ (1 − φ²) M
    """
    step, consider, tall, forward = adjoint.step, adjoint.consider, adjoint.tall, adjoint.other
    gram(step.kept, adjoint.identity, forward)
    decay(consider, dt)
    subtract_product(adjoint.cross, consider.cross, step.kept, tall)
    subtract_product(adjoint.pull, tall, adjoint.information, adjoint.pull)
    multiply(adjoint.pull, forward, tall)
    add(tall, 1.0, step.pull, tall)
    weigh_rows(consider.decays, tall, adjoint.pull)
    multiply(adjoint.information, forward, adjoint.square)
    add_gram(step.information, forward, adjoint.square, adjoint.information)
    multiply(adjoint.noise, forward, adjoint.square)
    gram(forward, adjoint.square, adjoint.noise)
    for j in range(consider.decays.cols):
        consider.decays[j] = 1.0 - consider.decays[j] ** 2
    weigh_rows(consider.decays, tall, consider.tall)
    add_gram(adjoint.noise, tall, consider.tall, adjoint.noise)


@Entry
def smooth_slow_errors(adjoint: Adjoint, table: Table) -> None:
    """Add to each row's covariance that of (I − P Λ) e + P bᵀ u + P ν."""
    consider, step, history, size = (
        adjoint.consider,
        adjoint.step,
        adjoint.history,
        adjoint.other.rows,
    )
    while table.first < table.last:
        top = history.top
        if adjoint.started:
            _pop_step(history, consider, adjoint.earlier)
            _step_back(adjoint, step.time - adjoint.earlier.time)
        history.top, adjoint.started = top, True
        _pop_step(history, consider, step)
        copy(consider.cross, adjoint.cross)
        subtract_product(adjoint.identity, adjoint.information, step.cov, adjoint.other)
        multiply(adjoint.pull, step.cov, adjoint.tall)
        combine(consider, adjoint.other, adjoint.tall)
        multiply(adjoint.noise, step.cov, adjoint.square)
        add_gram(consider.cov, step.cov, adjoint.square, consider.cov)
        table.last -= 1
        for i in range(size):
            for j in range(size):
                table.results[table.last, MEAN + (i + 1) * size + j] += consider.cov[i, j]


class ConsiderHistory:
    """Records a forward pass over `steps` steps, for a backward one."""

    def __init__(self, consider: ConsiderCov, steps: int) -> None:
        self._size, self._rates = len(consider.cov.array), consider.rates.vector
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


class SmoothedPath(Struct):
    """`predicts` and `carries` have each mode's hook. `refit` conditions about a row's state."""

    pipeline: Pipeline
    shown_modes: int
    predicts: Indices
    carries: Indices
    refit: Refit
    mode: int = 0


class Weighted(Struct):
    condition: Hook


@Entry
def condition_by_weight(weighted: Weighted, step: UpdateStep) -> None:
    """For an update with no replay of its own: a channel of weight w has the variance Rᵢᵢ / w."""
    noise, weights = step.decisions.noise, step.decisions.weights
    copy(step.observation.noise, noise)
    for i in range(noise.rows):
        noise[i, i] /= min(weights[i], 1.0) if weights[i] > 1e-100 else 1.0
    call(weighted.condition, step)


@kernel
def _likeliest_mode(count: int, table: Table) -> int:
    start, best = table.results.cols - count, 0
    for mode in range(count):
        if table.results[table.first, start + mode] > table.results[table.first, start + best]:
            best = mode
    return best


@Entry
def _predict(path: SmoothedPath, table: Table) -> None:
    """Predict by the likeliest mode, but hold the mean at the smoothed one."""
    refit, forecast = path.refit, path.pipeline.forecast
    path.mode = _likeliest_mode(path.shown_modes, table)
    call(path.predicts[path.mode], forecast)
    read_state(table.results, table.first, refit.about, refit.around)
    add(refit.around, 1e-13, forecast.prediction.cov, refit.around)
    copy(refit.about, forecast.prediction.mean)


@Entry
def _condition(path: SmoothedPath, step: UpdateStep) -> None:
    correct_again(path.refit, step)


@Entry
def _stay_on_path(path: SmoothedPath, table: Table) -> None:
    copy(path.refit.about, path.pipeline.step.posterior.mean)


@Entry
def _carry(path: SmoothedPath, step: UpdateStep) -> None:
    call(path.carries[path.mode], step)


def consider_pass(path: SmoothedPath) -> Hook:
    """Return the pass of one Gaussian along the smoothed path. It writes no result."""
    return new_pass(
        path.pipeline,
        predict=Hook.to(_predict, path),
        replay=replaying(path.pipeline, Hook.to(_condition, path)),
        record=Hook.to(_stay_on_path, path),
        carry=Hook.to(_carry, path),
    )
