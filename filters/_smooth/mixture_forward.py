"""What the forward pass over a mixture leaves in the history: its merges, and its RTS gains."""

from ssm.core.algebra.linalg import back_substitute, fill, gram, multiply
from ssm.core.native import Entry, Indices, Matrix, Struct, call, kernel

from .._gaussian.joint import Joint, Regression, new_joint, new_regression
from .._gaussian.mixture import GaussianMixture
from .._gaussian.predict import Forecast, Motion
from .._hypotheses.averages import CurrentMode
from .._hypotheses.merging import Merging
from .factoring import Factoring, factor, new_factoring
from .forward import ROUNDING, USABLE, linearize_motion
from .history import History, pop, pop_symmetric, push, push_matrix, push_symmetric


@kernel
def push_gaussian(history: History, gaussians: GaussianMixture, h: int) -> None:
    size = gaussians.means.cols
    for i in range(size):
        push(history, gaussians.means[h, i])
    push_symmetric(history, gaussians.covs, h * size)


@kernel
def pop_gaussian(history: History, gaussians: GaussianMixture, h: int) -> None:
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


class GainRecorder(Struct):
    history: History
    motion: Motion
    regression: Regression
    moved: Joint
    factoring: Factoring
    product: Matrix
    gain: Matrix
    cov: Matrix


def new_gain_recorder(history: History, motion: Motion) -> GainRecorder:
    size = len(motion.moving.mean.vector)
    return GainRecorder(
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
def _relate(recorder: GainRecorder, predicted: Matrix) -> None:
    """The factoring's z ~ N(gainᵀ z′, cov), taken back to the coordinates of the state."""
    moving, factoring = recorder.motion.moving, recorder.factoring
    linearize_motion(recorder.motion, recorder.regression, recorder.moved, factoring)
    for j in range(predicted.rows):
        factoring.floors[j] = USABLE * ROUNDING * predicted[j, j]
    factor(factoring)
    multiply(factoring.gain, moving.root, recorder.product)
    back_substitute(factoring.root, recorder.product, recorder.gain)
    multiply(factoring.cov, moving.root, recorder.product)
    gram(moving.root, recorder.product, recorder.cov)


@Entry
def record_gain(recorder: GainRecorder, forecast: Forecast) -> None:
    """Given the next state x′, this one is N(m ⊞ gainᵀ (x′ ⊟ m⁻), cov)."""
    belief, prediction, size = forecast.belief, forecast.prediction, recorder.gain.rows
    if prediction.time == belief.time:
        fill(recorder.cov, size, size, 0.0)
        fill(recorder.gain, size, size, 0.0)
        for i in range(size):
            recorder.gain[i, i] = 1.0
    else:
        _relate(recorder, prediction.cov)
    for matrix in (belief.mean, prediction.mean, recorder.gain, recorder.cov):
        push_matrix(recorder.history, matrix)


class ByMode(Struct):
    hooks: Indices
    choice: CurrentMode


@Entry
def call_by_mode(settings: ByMode, job: Struct) -> None:
    call(settings.hooks[settings.choice.mode], job)
