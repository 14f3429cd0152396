"""Linking each step of a forward pass to the one before.

Usually the link can be read off the filter's prediction and posterior, whatever update made it.
But where P⁻ is near singular, a covariance has rounded away what the link needs. Then, if the
update was a Kalman step, the smoother repeats the step in square-root form under the same
decisions, and carries its own mean and root until the filter's are good enough again.
"""

import math

from ssm.core.algebra.linalg import add, cholesky, copy, fill, gram, multiply, scale, whiten
from ssm.core.algebra.space import Space, find_transport, minus, plus
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._conditioning.joint import Joint, Regression, new_joint, new_regression, regress
from .._conditioning.step import Posterior, UpdateStep
from .._integrators.transform import expect_with_root
from .._loop.forward import Pipeline
from .._loop.predict import Estimate, Forecast, Motion
from .._loop.table import Table
from .factoring import Factoring, factor, new_factoring
from .history import History, new_history
from .links import Link, new_link, write_link
from .repeat import Repeat, new_repeat, repeat_update

ROUNDING = 1e-15
"""The relative error of an entry of a covariance."""
PRECISE, USABLE = 1e9, 1e3
"""By these factors a pivot of P⁻ must exceed its error: to need no repeat, and to count at all."""


class Tracer(Struct):
    """It reads the `motion`, `forecast` and `step` that the loop has just been through."""

    motion: Motion
    forecast: Forecast
    step: UpdateStep
    link: Link
    history: History
    regression: Regression
    moved: Joint
    factoring: Factoring
    errors: Matrix
    redo: Hook
    repeat: Repeat
    columns: Matrix
    product: Matrix


def new_tracer(pipeline: Pipeline) -> Tracer:
    moving = pipeline.motion.moving
    size, width = len(moving.mean.vector), len(pipeline.observer.screening.usable.vector)
    factoring = new_factoring(size, size)
    repeat = new_repeat(pipeline.observer.projection, factoring.root, width)
    return Tracer(
        motion=pipeline.motion,
        forecast=pipeline.forecast,
        step=pipeline.step,
        link=new_link(size),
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
def _predict(tracer: Tracer, mean: Matrix) -> None:
    """Set m⁻, and the factoring's slope and noise."""
    link, factoring, moved, motion = tracer.link, tracer.factoring, tracer.moved, tracer.motion
    belief, prediction = tracer.forecast.belief, tracer.forecast.prediction
    if prediction.time == belief.time:
        if not link.own:
            copy(belief.mean, link.mean)
            cholesky(belief.cov, link.root)
        copy(link.mean, mean)
        copy(link.root, factoring.slope)
        fill(factoring.noise, mean.cols, mean.cols, 0.0)
        return
    if link.own:
        expect_with_root(motion.moving, link.mean, link.root)
    copy(motion.moving.centre, mean)
    linearize_motion(motion, tracer.regression, moved, factoring)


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
def _read_off(tracer: Tracer, mean: Matrix, space: Space, posterior: Posterior) -> None:
    """z⁻ = u + Eᵀ z, with [Eᵀ u] = root⁻⁻ᵀ [rootᵀ, m⁺ ⊟ m⁻]."""
    link, columns, size = tracer.link, tracer.columns, mean.cols
    copy(posterior.mean, link.mean)
    cholesky(posterior.cov, link.root)
    minus(space, posterior.mean, mean, link.shift)
    root = link.root
    if space.rotates:  # Its rows are offsets from m⁺, and are wanted from m⁻.
        find_transport(space, 1.0, link.shift)
        multiply(link.root, space.group.back, space.group.square)
        root = space.group.square
    for i in range(size):
        columns[i, size] = link.shift[i]
        for j in range(size):
            columns[i, j] = root[j, i]
    whiten(tracer.factoring.root, columns, columns)
    gram(columns, tracer.factoring.gain, tracer.product)
    for j in range(size):
        link.shift[j] = tracer.product[size, j]
    tracer.product.rows = size
    copy(tracer.product, link.gain)


@kernel
def _adopt_repeat(repeat: Repeat, factoring: Factoring, space: Space, link: Link) -> None:
    """z⁻ = u + Eᵀ z, so the mean is m⁻ ⊞ root⁻ᵀ u, and the root is E root⁻."""
    multiply(repeat.shift, factoring.root, link.mean)
    plus(space, repeat.mean, link.mean, link.mean)
    multiply(repeat.factoring.root, factoring.root, link.root)
    multiply(repeat.shift, factoring.gain, link.shift)
    multiply(repeat.factoring.root, factoring.gain, link.gain)


@Entry
def trace(tracer: Tracer, table: Table) -> None:
    """Write the link of the row under way, before its posterior becomes the belief."""
    link, factoring, repeat = tracer.link, tracer.factoring, tracer.repeat
    space = tracer.motion.moving.inputs
    _predict(tracer, repeat.mean)
    _compare(factoring, repeat.mean, space, tracer.forecast.prediction, tracer.errors)
    fill(factoring.floors, 1, link.mean.cols, 0.0)
    factor(factoring)
    link.own = not _is_precise(factoring.root, tracer.errors)
    if link.own:
        call(tracer.redo, tracer.step)
        link.own = repeat.possible
        if not repeat.possible:
            scale(tracer.errors, USABLE, factoring.floors)
            factor(factoring)
    if link.own:
        _adopt_repeat(repeat, factoring, space, link)
    else:
        _read_off(tracer, repeat.mean, space, tracer.step.posterior)
    copy(factoring.cov, link.cov)
    write_link(link, tracer.history, table.results, table.first)
