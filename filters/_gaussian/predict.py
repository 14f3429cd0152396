"""Moving the belief forward in time."""

import math

from ssm.core.algebra.linalg import add_gram, copy, is_finite, weigh_rows
from ssm.core.algebra.space import normalize
from ssm.core.binding.methods import Evaluation
from ssm.core.errors import ModelError
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .transform import Transform, expect


class Estimate(Struct):
    """A Gaussian state at a time."""

    time: float = 0.0
    mean: Matrix
    cov: Matrix


def new_estimate(size: int) -> Estimate:
    return Estimate(mean=Matrix(1, size), cov=Matrix(size, size))


class Motion(Struct):
    """The dynamics: f under the integrator, and Q, which is the `values` of `noise`."""

    moving: Transform
    process_noise: Hook
    noise: Evaluation
    varies: bool
    """Whether Q depends on more than dt."""
    weighted: Matrix
    busy: bool = False
    """Set while the dynamics run, to say whose an error is."""


class Forecast(Struct):
    """The job of `predict`: from the belief to the prediction, whose time is already set."""

    belief: Estimate
    prediction: Estimate


@kernel
def propagate(motion: Motion, start: Estimate, dt: float) -> None:
    """Integrate f over `dt`, and bring Q up to date."""
    noise, motion.busy = motion.noise, True
    if noise.dt != dt or motion.varies:
        noise.dt, noise.time, noise.values.rows = dt, start.time, 0
        for j in range(start.mean.cols):
            noise.states[j] = start.mean[j]
    if noise.values.rows == 0:
        call(motion.process_noise, noise)
        if not is_finite(noise.values):
            noise.dt = math.nan
            raise ModelError("{dynamics}.process_noise returned NaN or infinity")
    motion.moving.evaluation.dt, motion.moving.evaluation.time = dt, start.time
    expect(motion.moving, start.mean, start.cov)
    call(motion.moving.audit, motion.moving)
    motion.busy = False


@Entry
def predict(motion: Motion, forecast: Forecast) -> None:
    """m⁻ = E f and P⁻ = Cov f + Q. A step of zero length changes nothing."""
    moving, belief, prediction = motion.moving, forecast.belief, forecast.prediction
    if prediction.time == belief.time:
        copy(belief.mean, prediction.mean)
        copy(belief.cov, prediction.cov)
        return
    propagate(motion, belief, prediction.time - belief.time)
    copy(moving.centre, prediction.mean)
    normalize(moving.outputs, prediction.mean)
    weigh_rows(moving.weights, moving.spread, motion.weighted)
    add_gram(motion.noise.values, motion.weighted, moving.spread, prediction.cov)
