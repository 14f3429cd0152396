"""What the forward pass leaves for the smoother: a stack of numbers, since steps differ in size."""

import numpy as np

from ssm.core.algebra.linalg import add, back_substitute, cholesky, copy, fill, gram, multiply
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel

from .._conditioning.joint import Joint, Regression, new_joint, new_regression, regress
from .._loop.predict import Forecast, Motion
from .._loop.table import Table
from .._smoothing.factoring import Factoring, factor, new_factoring
from .._smoothing.trace import ROUNDING, USABLE
from .extras import Choice
from .merging import Merging
from .sums import Sum


class Tape(Struct):
    numbers: Matrix
    top: int = 0


def grow(tape: Tape, room: int) -> None:
    numbers = np.empty((1, 2 * tape.top + 2 * room))
    numbers[0, : tape.top] = tape.numbers.vector[: tape.top]
    tape.numbers.share(numbers)


@kernel
def push(tape: Tape, value: float) -> None:
    tape.numbers[tape.top] = value
    tape.top += 1


@kernel
def pop(tape: Tape) -> float:
    tape.top -= 1
    return tape.numbers[tape.top]


@kernel
def push_matrix(tape: Tape, matrix: Matrix) -> None:
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            push(tape, matrix[i, j])


@kernel
def pop_matrix(tape: Tape, matrix: Matrix) -> None:
    for i in range(matrix.rows - 1, -1, -1):
        for j in range(matrix.cols - 1, -1, -1):
            matrix[i, j] = pop(tape)


@kernel
def push_gaussian(tape: Tape, gaussians: Sum, h: int) -> None:
    size = gaussians.means.cols
    for i in range(size):
        push(tape, gaussians.means[h, i])
        for j in range(i, size):
            push(tape, gaussians.covs[h * size + i, j])


@kernel
def pop_gaussian(tape: Tape, gaussians: Sum, h: int) -> None:
    size, covs = gaussians.means.cols, gaussians.covs
    for i in range(size - 1, -1, -1):
        for j in range(size - 1, i - 1, -1):
            covs[h * size + i, j] = covs[h * size + j, i] = pop(tape)
        gaussians.means[h, i] = pop(tape)


class Reserve(Struct):
    """`grow` moves the tape, so it is called where no kernel holds its address."""

    tape: Tape
    room: int
    grow: Hook


@Entry
def reserve(settings: Reserve, table: Table) -> None:
    if settings.tape.top + settings.room > settings.tape.numbers.cols:
        call(settings.grow, table)


@Entry
def record_merges(tape: Tape, job: Merging) -> None:
    """Each member, unless it was alone, with its origin, label and share; the merged; the modes."""
    members, merged = job.members, job.merged
    for h in range(members.count):
        share = members.weights[h] / merged.weights[job.labels[h]]
        if share != 1.0:
            push_gaussian(tape, members, h)
        for value in (float(members.origins[h]), float(job.labels[h]), share):
            push(tape, value)
    push(tape, members.count)
    for h in range(merged.count):
        push_gaussian(tape, merged, h)
        push(tape, merged.weights[h])
    for h in range(merged.count):
        push(tape, merged.modes[h])
    push(tape, merged.count)


class Linker(Struct):
    tape: Tape
    motion: Motion
    regression: Regression
    moved: Joint
    factoring: Factoring
    product: Matrix
    gain: Matrix
    cov: Matrix


def new_linker(tape: Tape, motion: Motion) -> Linker:
    size = len(motion.moving.mean.vector)
    return Linker(
        tape=tape,
        motion=motion,
        regression=new_regression(motion.moving, size),
        moved=new_joint(motion.moving.inputs, size),
        factoring=new_factoring(size, size),
        product=Matrix(size, size),
        gain=Matrix(size, size),
        cov=Matrix(size, size),
    )


@kernel
def _relate(linker: Linker, predicted: Matrix) -> None:
    """The factoring's z ~ N(gainᵀ z′, cov), taken back to the coordinates of the state."""
    moving, moved, factoring = linker.motion.moving, linker.moved, linker.factoring
    regress(linker.regression, moving, moving.spread, moved)
    copy(moved.slope, factoring.slope)
    add(moved.rest, 1.0, linker.motion.noise.values, moved.cov)
    cholesky(moved.cov, factoring.noise)
    for j in range(predicted.rows):
        factoring.floors[j] = USABLE * ROUNDING * predicted[j, j]
    factor(factoring)
    multiply(factoring.gain, moving.root, linker.product)
    back_substitute(factoring.root, linker.product, linker.gain)
    multiply(factoring.cov, moving.root, linker.product)
    gram(moving.root, linker.product, linker.cov)


@Entry
def record_link(linker: Linker, forecast: Forecast) -> None:
    """Given the next state x′, this one is N(m ⊞ gainᵀ (x′ ⊟ m⁻), cov)."""
    belief, prediction, size = forecast.belief, forecast.prediction, linker.gain.rows
    if prediction.time == belief.time:
        fill(linker.cov, size, size, 0.0)
        fill(linker.gain, size, size, 0.0)
        for i in range(size):
            linker.gain[i, i] = 1.0
    else:
        _relate(linker, prediction.cov)
    for matrix in (belief.mean, prediction.mean, linker.gain, linker.cov):
        push_matrix(linker.tape, matrix)


class ByMode(Struct):
    hooks: Indices
    choice: Choice


@Entry
def call_by_mode(settings: ByMode, job: Struct) -> None:
    call(settings.hooks[settings.choice.mode], job)
