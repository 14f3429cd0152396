"""The smoother's forward pass: each step's backward kernel, p(last state | this one).

Usually it can be read off the filter's prediction and posterior, whatever update made that. But
where P⁻ is near singular, a covariance has rounded away what the kernel needs. Then, if the update
was a Kalman step, the smoother repeats the step in square-root form under the same decisions, and
carries its own mean and root until the filter's are good enough again.
"""

import math

import numpy as np

from ssm.core.algebra.linalg import (
    add,
    cholesky,
    copy,
    fill,
    gram,
    multiply,
    scale,
    subtract_product,
    whiten,
)
from ssm.core.algebra.space import Space, find_transport, minus, new_space, plus
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._gaussian.decisions import Decisions, Posterior, UpdateStep
from .._gaussian.joint import Joint, Regression, complete, new_joint, new_regression, regress
from .._gaussian.kalman import Gain, condition_cov, condition_mean, factor_sum, new_gain
from .._gaussian.observation import Observation, Projection, project
from .._gaussian.predict import Estimate, Forecast, Motion
from .._gaussian.transform import expect_with_root
from .._step.single import Pipeline
from .._step.table import Table, read_state, write_state
from .factoring import Factoring, factor, new_factoring
from .history import History, new_history, pop_matrix, pop_symmetric, push_matrix, push_symmetric


class BackwardKernel(Struct):
    """This step's x = mean ⊞ rootᵀ z, and the last step's z ~ N(shift + gainᵀ z, cov) given it."""

    mean: Matrix
    root: Matrix
    shift: Matrix
    gain: Matrix
    cov: Matrix
    own: bool = False
    """Set while `mean` and `root` are the smoother's own, and more precise than the filter's."""


def new_backward_kernel(size: int) -> BackwardKernel:
    root, gain, cov = (Matrix(size, size) for _ in range(3))
    return BackwardKernel(
        mean=Matrix(1, size), root=root, shift=Matrix(1, size), gain=gain, cov=cov
    )


def backward_kernel_length(size: int) -> int:
    """The numbers that a backward kernel adds to the history."""
    return size * (size + 1) * 3 // 2


@kernel
def push_backward_kernel(
    backward: BackwardKernel, history: History, results: Matrix, row: int
) -> None:
    """The mean and root wait in the place that the smoothed state will take."""
    write_state(backward.mean, backward.root, results, row)
    push_matrix(history, backward.shift)
    push_matrix(history, backward.gain)
    push_symmetric(history, backward.cov, 0)


@kernel
def pop_backward_kernel(
    history: History, results: Matrix, row: int, backward: BackwardKernel
) -> None:
    read_state(results, row, backward.mean, backward.root)
    pop_symmetric(history, backward.cov, 0)
    pop_matrix(history, backward.gain)
    pop_matrix(history, backward.shift)


AGREEMENT = 1e-6
"""Posteriors within this share of a deviation are the same but for rounding."""


class Repeat(Struct):
    """From the prediction x = mean ⊞ rootᵀ z⁻ to z⁻ ~ N(shift, EᵀE), if `possible`.

    E is the root of the `factoring`.
    """

    mean: Matrix
    root: Matrix
    projection: Projection
    possible: bool = False
    shift: Matrix
    factoring: Factoring
    scales: Matrix
    joint: Joint
    gain: Gain
    cov: Matrix


def new_repeat(projection: Projection, root: Matrix, width: int) -> Repeat:
    size = len(root.array)
    joint = new_joint(new_space(size), width)
    joint.root.fill(np.eye(size))
    return Repeat(
        mean=Matrix(1, size),
        root=root,
        projection=projection,
        shift=Matrix(1, size),
        factoring=new_factoring(size, width),
        scales=Matrix(1, size),
        joint=joint,
        gain=new_gain(size, width),
        cov=Matrix(size, size),
    )


@kernel
def _condition_roots(repeat: Repeat, decisions: Decisions) -> None:
    """The Kalman step, with the two terms of `condition_cov` kept as roots."""
    joint, gain, factoring = repeat.joint, repeat.gain, repeat.factoring
    condition_mean(joint, decisions.noise, decisions.weights, gain, repeat.shift)
    subtract_product(joint.root, joint.slope, gain.transposed, factoring.slope)
    factor_sum(joint.rest, decisions.noise, decisions.weights, gain)
    multiply(gain.root, gain.transposed, factoring.noise)
    factor(factoring)


@kernel
def _was_kalman(repeat: Repeat, joint: Joint, decisions: Decisions, posterior: Posterior) -> bool:
    """Whether the posterior is the filter's joint conditioned under the decisions, and no more."""
    condition_mean(joint, decisions.noise, decisions.weights, repeat.gain, repeat.shift)
    condition_cov(joint, decisions.noise, repeat.gain, repeat.cov)
    minus(joint.space, posterior.mean, repeat.shift, repeat.shift)
    same, size, scales = True, joint.mean.cols, repeat.scales
    for i in range(size):
        before = 0.0
        for k in range(i + 1):
            before += joint.root[k, i] ** 2
        # An update of the user's may subtract, and so round by a share of the prior.
        scales[i] = math.sqrt(posterior.cov[i, i] + 1e-7 * before)
        same &= abs(repeat.shift[i]) <= AGREEMENT * scales[i] + 1e-14 * abs(posterior.mean[i])
        for j in range(i + 1):
            same &= abs(repeat.cov[i, j] - posterior.cov[i, j]) <= AGREEMENT * scales[i] * scales[j]
    return same


@kernel
def _observe(repeat: Repeat, observation: Observation) -> None:
    """Set up the joint of z⁻ and h. A sensor that was fitted again keeps that fit."""
    joint, projection, fitted = repeat.joint, repeat.projection, observation.joint
    if observation.jacobian.rows:
        multiply(repeat.root, observation.jacobian, joint.slope)
        copy(fitted.rest, joint.rest)
        minus(fitted.space, repeat.mean, fitted.mean, repeat.shift)
        subtract_product(fitted.residual, repeat.shift, observation.jacobian, joint.residual)
    else:
        expect_with_root(projection.sensing, repeat.mean, repeat.root)
        project(projection, observation, joint.residual)
        regress(projection.regression, projection.sensing, projection.spread, joint)
    complete(joint)


@Entry
def repeat_update(repeat: Repeat, step: UpdateStep) -> None:
    observation, size = step.observation, repeat.mean.cols
    repeat.possible = True
    if observation.channels.cols == 0:
        fill(repeat.shift, 1, size, 0.0)
        copy(repeat.joint.root, repeat.factoring.root)
    elif _was_kalman(repeat, observation.joint, step.decisions, step.posterior):
        _observe(repeat, observation)
        _condition_roots(repeat, step.decisions)
    else:
        repeat.possible = False


ROUNDING = 1e-15
"""The relative error of an entry of a covariance."""
PRECISE, USABLE = 1e9, 1e3
"""By these factors a pivot of P⁻ must exceed its error: to need no repeat, and to count at all."""


class KernelRecorder(Struct):
    """It reads the `motion`, `forecast` and `step` that the loop has just been through."""

    motion: Motion
    forecast: Forecast
    step: UpdateStep
    backward: BackwardKernel
    history: History
    regression: Regression
    moved: Joint
    factoring: Factoring
    errors: Matrix
    redo: Hook
    repeat: Repeat
    columns: Matrix
    product: Matrix


def new_kernel_recorder(pipeline: Pipeline) -> KernelRecorder:
    moving = pipeline.motion.moving
    size, width = len(moving.mean.vector), len(pipeline.observer.screening.usable.vector)
    factoring = new_factoring(size, size)
    repeat = new_repeat(pipeline.observer.projection, factoring.root, width)
    return KernelRecorder(
        motion=pipeline.motion,
        forecast=pipeline.forecast,
        step=pipeline.step,
        backward=new_backward_kernel(size),
        history=new_history(0),
        regression=new_regression(moving, size),
        moved=new_joint(moving.inputs, size),
        factoring=factoring,
        errors=Matrix(1, size),
        redo=Hook.to(repeat_update, repeat),
        repeat=repeat,
        columns=Matrix(size, size + 1),
        product=Matrix(size + 1, size),
    )


@kernel
def linearize_motion(
    motion: Motion, regression: Regression, moved: Joint, factoring: Factoring
) -> None:
    """Set the factoring's slope A and noise B, with BᵀB = Ω + Q, for the step just predicted."""
    regress(regression, motion.moving, motion.moving.spread, moved)
    copy(moved.slope, factoring.slope)
    add(moved.rest, 1.0, motion.noise.values, moved.cov)
    cholesky(moved.cov, factoring.noise)


@kernel
def _predict(recorder: KernelRecorder, mean: Matrix) -> None:
    """Set m⁻, and the factoring's slope and noise."""
    backward, factoring, moved, motion = (
        recorder.backward,
        recorder.factoring,
        recorder.moved,
        recorder.motion,
    )
    belief, prediction = recorder.forecast.belief, recorder.forecast.prediction
    if prediction.time == belief.time:
        if not backward.own:
            copy(belief.mean, backward.mean)
            cholesky(belief.cov, backward.root)
        copy(backward.mean, mean)
        copy(backward.root, factoring.slope)
        fill(factoring.noise, mean.cols, mean.cols, 0.0)
        return
    if backward.own:
        expect_with_root(motion.moving, backward.mean, backward.root)
    copy(motion.moving.centre, mean)
    linearize_motion(motion, recorder.regression, moved, factoring)


@kernel
def _compare(
    factoring: Factoring, mean: Matrix, space: Space, prediction: Estimate, errors: Matrix
) -> None:
    """Set each variance's error: its rounding, or how far the filter's is from the smoother's."""
    minus(space, mean, prediction.mean, errors)
    for j in range(mean.cols):
        own, other = 0.0, prediction.cov[j, j]
        for i in range(mean.cols):
            own += factoring.slope[i, j] ** 2 + factoring.noise[i, j] ** 2
        apart = abs(own - other) + abs(errors[j]) * math.sqrt(own)
        errors[j] = max(ROUNDING * own, apart / 10.0)


@kernel
def _is_precise(root: Matrix, errors: Matrix) -> bool:
    precise = True
    for j in range(root.rows):
        precise &= root[j, j] ** 2 >= PRECISE * errors[j]
    return precise


@kernel
def _read_off(recorder: KernelRecorder, mean: Matrix, space: Space, posterior: Posterior) -> None:
    """z⁻ = u + Eᵀ z, with [Eᵀ u] = root⁻⁻ᵀ [rootᵀ, m⁺ ⊟ m⁻]."""
    backward, columns, size = recorder.backward, recorder.columns, mean.cols
    copy(posterior.mean, backward.mean)
    cholesky(posterior.cov, backward.root)
    minus(space, posterior.mean, mean, backward.shift)
    root = backward.root
    if space.rotates:  # Its rows are offsets from m⁺, and are wanted from m⁻.
        find_transport(space, 1.0, backward.shift)
        multiply(backward.root, space.group.back, space.group.square)
        root = space.group.square
    for i in range(size):
        columns[i, size] = backward.shift[i]
        for j in range(size):
            columns[i, j] = root[j, i]
    whiten(recorder.factoring.root, columns, columns)
    gram(columns, recorder.factoring.gain, recorder.product)
    for j in range(size):
        backward.shift[j] = recorder.product[size, j]
    recorder.product.rows = size
    copy(recorder.product, backward.gain)


@kernel
def _adopt_repeat(
    repeat: Repeat, factoring: Factoring, space: Space, backward: BackwardKernel
) -> None:
    """z⁻ = u + Eᵀ z, so the mean is m⁻ ⊞ root⁻ᵀ u, and the root is E root⁻."""
    multiply(repeat.shift, factoring.root, backward.mean)
    plus(space, repeat.mean, backward.mean, backward.mean)
    multiply(repeat.factoring.root, factoring.root, backward.root)
    multiply(repeat.shift, factoring.gain, backward.shift)
    multiply(repeat.factoring.root, factoring.gain, backward.gain)


@Entry
def record_kernel(recorder: KernelRecorder, table: Table) -> None:
    """Push the backward kernel of the row under way, before its posterior is the belief."""
    backward, factoring, repeat = recorder.backward, recorder.factoring, recorder.repeat
    space = recorder.motion.moving.inputs
    _predict(recorder, repeat.mean)
    _compare(factoring, repeat.mean, space, recorder.forecast.prediction, recorder.errors)
    fill(factoring.floors, 1, backward.mean.cols, 0.0)
    factor(factoring)
    backward.own = not _is_precise(factoring.root, recorder.errors)
    if backward.own:
        call(recorder.redo, recorder.step)
        backward.own = repeat.possible
        if not repeat.possible:
            scale(recorder.errors, USABLE, factoring.floors)
            factor(factoring)
    if backward.own:
        _adopt_repeat(repeat, factoring, space, backward)
    else:
        _read_off(recorder, repeat.mean, space, recorder.step.posterior)
    copy(factoring.cov, backward.cov)
    push_backward_kernel(backward, recorder.history, table.results, table.first)
