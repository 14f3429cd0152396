"""Fitting the sensor again, for priors too wide for it to be linear across."""

from ssm.core.algebra.linalg import add, back_substitute, copy, multiply, subtract_product
from ssm.core.algebra.space import Space, find_transport, minus
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._conditioning.joint import complete, regress
from .._conditioning.observation import Observation, Projection, project
from .._conditioning.step import Posterior, UpdateStep
from .._integrators.transform import expect
from .._updates.base import UpdateContext


class Refit(Struct):
    """An update, `correct`, with the sensor fitted under N(`about`, `around`)."""

    correct: Hook
    passes: int
    projection: Projection
    prior_cov: Matrix
    about: Matrix
    around: Matrix
    shift: Matrix


def new_refit(correct: Hook, passes: int, prior_cov: Matrix, context: UpdateContext) -> Refit:
    return Refit(
        correct=correct,
        passes=passes,
        projection=context.projection,
        prior_cov=prior_cov,
        about=Matrix(1, context.size),
        around=Matrix(context.size, context.size),
        shift=Matrix(1, context.size),
    )


@kernel
def _fit(refit: Refit, observation: Observation) -> None:
    """h ≈ μ + J (x ⊟ a) + ω under N(a, `around`). The joint becomes this line's."""
    joint, projection, sensing = observation.joint, refit.projection, refit.projection.sensing
    expect(sensing, refit.about, refit.around)
    project(projection, observation, joint.residual)
    regress(projection.regression, sensing, projection.spread, joint)
    back_substitute(sensing.root, joint.slope, observation.jacobian)
    minus(joint.space, joint.mean, refit.about, refit.shift)
    if joint.space.rotates:  # The slope is wanted along offsets from the prior's mean.
        find_transport(joint.space, -1.0, refit.shift)
        multiply(joint.space.group.forth, observation.jacobian, joint.slope)
        copy(joint.slope, observation.jacobian)
    multiply(joint.root, observation.jacobian, joint.slope)
    subtract_product(joint.residual, refit.shift, observation.jacobian, joint.residual)
    complete(joint)


@kernel
def _has_settled(refit: Refit, space: Space, posterior: Posterior) -> bool:
    """Whether `shift` = m⁺ ⊟ a is within a hundredth of a deviation."""
    minus(space, posterior.mean, refit.about, refit.shift)
    settled = True
    for i in range(posterior.mean.cols):
        settled &= refit.shift[i] ** 2 <= 1e-4 * posterior.cov[i, i]
    return settled


@kernel
def correct_again(refit: Refit, step: UpdateStep) -> bool:
    """Update the same prior under a new fit. Returns whether the mean has stayed at `about`."""
    _fit(refit, step.observation)
    copy(step.memory.kept, step.memory.next)
    call(refit.correct, step)
    return _has_settled(refit, step.observation.joint.space, step.posterior)


@Entry
def relinearize(refit: Refit, step: UpdateStep) -> None:
    """Iterated posterior linearisation: refit under the posterior until that stands still."""
    call(refit.correct, step)
    for _ in range(refit.passes):
        copy(step.posterior.mean, refit.about)
        # A trace of the prior keeps a slope in the directions that an exact reading has fixed.
        add(step.posterior.cov, 1e-13, refit.prior_cov, refit.around)
        if correct_again(refit, step):
            return
