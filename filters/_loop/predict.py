"""Moving the belief forward in time."""

import math

from ssm.core.algebra.linalg import add_gram, copy, is_finite, weigh_rows, wrap_angles
from ssm.core.binding.methods import Evaluation
from ssm.core.errors import ModelError
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.filters._integrators.transform import Transform, expect


class Motion(Struct):
    """The dynamics, the belief at `time`, and the prediction from it."""

    moving: Transform
    process_noise: Hook
    noise: Evaluation
    weighted: Matrix
    time: float = 0.0
    mean: Matrix
    cov: Matrix
    dt: float = 0.0
    busy: bool = False
    """Set while the dynamics run, to say whose an error is."""
    predicted_mean: Matrix
    predicted_cov: Matrix


@kernel
def propagate(motion: Motion, mean: Matrix, cov: Matrix) -> None:
    """Integrate f over `motion.dt`, and bring Q up to date."""
    noise, motion.busy = motion.noise, True
    if noise.dt != motion.dt:
        noise.dt = motion.dt
        noise.values.rows = 0
    if noise.values.rows == 0:
        call(motion.process_noise, noise)
        if not is_finite(noise.values):
            noise.dt = math.nan
            raise ModelError("{dynamics}.process_noise returned NaN or infinity")
    motion.moving.job.dt = motion.dt
    expect(motion.moving, mean, cov)
    motion.busy = False


@Entry
def predict(settings: Struct, motion: Motion) -> None:
    """m⁻ = E f and P⁻ = Cov f + Q. A step of zero length changes nothing."""
    moving = motion.moving
    if motion.dt == 0.0:
        copy(motion.mean, motion.predicted_mean)
        copy(motion.cov, motion.predicted_cov)
        return
    propagate(motion, motion.mean, motion.cov)
    copy(moving.centre, motion.predicted_mean)
    wrap_angles(motion.predicted_mean, moving.angles)
    weigh_rows(moving.weights, moving.spread, motion.weighted)
    add_gram(motion.noise.values, motion.weighted, moving.spread, motion.predicted_cov)
