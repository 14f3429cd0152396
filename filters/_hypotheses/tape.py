"""What the forward pass over a mixture leaves in the history: its merges, and its RTS gains."""

from ssm.core.algebra.linalg import back_substitute, fill, gram, multiply
from ssm.core.native import Entry, Indices, Matrix, Struct, call, kernel

from .._conditioning.joint import Joint, Regression, new_joint, new_regression
from .._loop.predict import Forecast, Motion
from .._smoothing.factoring import Factoring, factor, new_factoring
from .._smoothing.history import History, pop, pop_symmetric, push, push_matrix, push_symmetric
from .._smoothing.trace import ROUNDING, USABLE, linearize_motion
from .extras import Choice
from .merging import Merging
from .sums import Sum


@kernel
def push_gaussian(history: History, gaussians: Sum, h: int) -> None:
    size = gaussians.means.cols
    for i in range(size):
        push(history, gaussians.means[h, i])
    push_symmetric(history, gaussians.covs, h * size)


@kernel
def pop_gaussian(history: History, gaussians: Sum, h: int) -> None:
    size = gaussians.means.cols
    pop_symmetric(history, gaussians.covs, h * size)
    for i in range(size - 1, -1, -1):
        gaussians.means[h, i] = pop(history)


@Entry
def record_merges(history: History, job: Merging) -> None:
    """Each member, unless it was alone, with its origin, label and share; the merged; the modes."""
    members, merged = job.members, job.merged
    for h in range(members.count):
        share = members.weights[h] / merged.weights[job.labels[h]]
        if share != 1.0:
            push_gaussian(history, members, h)
        for value in (float(members.origins[h]), float(job.labels[h]), share):
            push(history, value)
    push(history, members.count)
    for h in range(merged.count):
        push_gaussian(history, merged, h)
        push(history, merged.weights[h])
    for h in range(merged.count):
        push(history, merged.modes[h])
    push(history, merged.count)


class Linker(Struct):
    history: History
    motion: Motion
    regression: Regression
    moved: Joint
    factoring: Factoring
    product: Matrix
    gain: Matrix
    cov: Matrix


def new_linker(history: History, motion: Motion) -> Linker:
    size = len(motion.moving.mean.vector)
    return Linker(
        history=history,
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
    moving, factoring = linker.motion.moving, linker.factoring
    linearize_motion(linker.motion, linker.regression, linker.moved, factoring)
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
        push_matrix(linker.history, matrix)


class ByMode(Struct):
    hooks: Indices
    choice: Choice


@Entry
def call_by_mode(settings: ByMode, job: Struct) -> None:
    call(settings.hooks[settings.choice.mode], job)
