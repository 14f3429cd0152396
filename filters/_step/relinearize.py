"""Fitting the sensor again, for priors too wide for it to be linear across.

That is iterated posterior linearisation; and for a prior that is wider than the sensor's array, a
Gauss-Newton search for the target.
"""

import math

from ssm.core.algebra.linalg import add, back_substitute, copy, multiply, scale, subtract_product
from ssm.core.algebra.space import Space, find_transport, minus, plus
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array

from .._gaussian.context import UpdateContext
from .._gaussian.decisions import Decisions, Posterior, UpdateStep, trust_all
from .._gaussian.joint import complete, regress
from .._gaussian.observation import Observation, Projection, project
from .._gaussian.transform import expect
from .lockout import LockoutMonitor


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


WIDE, HOPELESS = 0.5, 30.0
"""Position standard deviations, in radii of the array, beyond which the update searches: the first
if the filter was asked to relinearize or recover, or is searching already; the second always."""
DESCENT_PASSES = 20
DROPPED_COST = 20.0


class Extent(Struct):
    """Where the array is, and which components of the state are a position."""

    position: Indices
    middle: Matrix
    radius: float = 0.0


def locate(extent: Extent, anchors: Array, position: tuple[int, ...]) -> Extent:
    places = anchors[:, : len(position)]
    extent.position.fill(position)
    extent.middle.fill(places.mean(axis=0))
    extent.radius = math.sqrt(places.var(axis=0).sum())
    return extent


class Search(Struct):
    """`usual` is the update for a prior that is narrower than `wide` radii."""

    usual: Hook
    lost: Hook
    wide: float
    extent: Extent
    refit: Refit
    watch: LockoutMonitor


class Descent(Struct):
    extent: Extent
    refit: Refit
    condition: Hook
    watch: LockoutMonitor
    home: Matrix
    best: Matrix


@kernel
def _dropped(decisions: Decisions, channels: int) -> int:
    count = 0
    for i in range(channels):
        count += decisions.weights[i] == 0.0 and not decisions.explained
    return count


@kernel
def _descend(search: Descent, start: Matrix, step: UpdateStep) -> float:
    """Gauss-Newton from `start`, with a limit on the stride that doubles whenever it binds.

    Far from the mode an update may drop the channels that point to it, so then the plain one
    leads. Returns the log-likelihood, less a charge for each channel dropped.
    """
    refit, position, reach = search.refit, search.extent.position, search.extent.radius
    space, channels = step.observation.joint.space, step.observation.channels.cols
    copy(start, refit.about)
    for left in range(DESCENT_PASSES, 0, -1):
        settled = correct_again(refit, step)
        blind = 2 * _dropped(step.decisions, channels) >= channels
        if left == 1 or (settled and not blind):
            break
        if blind:
            trust_all(step.observation, step.decisions)
            call(search.condition, step)
        minus(space, step.posterior.mean, refit.about, refit.shift)
        stride = 0.0
        for axis in range(position.cols):
            stride = math.hypot(stride, refit.shift[position[axis]])
        scale(refit.shift, reach / max(stride, reach), refit.shift)
        plus(space, refit.about, refit.shift, refit.about)
        reach += reach if stride > reach else 0.0
    return step.posterior.log_likelihood - DROPPED_COST * _dropped(step.decisions, channels)


@kernel
def _square_distance(extent: Extent, mean: Matrix) -> float:
    total = 0.0
    for axis in range(extent.position.cols):
        total += (mean[extent.position[axis]] - extent.middle[axis]) ** 2
    return total


@kernel
def _doubt(
    extent: Extent,
    variance: float,
    observation: Observation,
    watch: LockoutMonitor,
    posterior: Posterior,
) -> None:
    """Too few channels leave a curve or a mirror image open: widen P to reach across the array."""
    position, heard = extent.position, 0
    doubt = extent.radius**2 + _square_distance(extent, posterior.mean)
    if variance < WIDE**2 * doubt:
        return  # The prior has already chosen among them.
    for i in range(observation.channels.cols):
        watch.last_seen[observation.channels[i]] = watch.steps + 1
    for channel in range(watch.last_seen.cols):
        heard += watch.last_seen[channel] >= watch.lost_since
    if heard + (observation.reference >= 0) < watch.last_seen.cols and heard <= position.cols:
        for axis in range(position.cols):
            posterior.cov[position[axis], position[axis]] += doubt


@kernel
def _variance(extent: Extent, cov: Matrix) -> float:
    total = 0.0
    for axis in range(extent.position.cols):
        total += cov[extent.position[axis], extent.position[axis]]
    return total


@Entry
def search_if_lost(search: Search, step: UpdateStep) -> None:
    """If the prior is wider than the array, no sigma point sees the slope: look for the mode."""
    extent, watch = search.extent, search.watch
    wide = extent.radius * (WIDE if watch.lost_since else search.wide)
    if _variance(extent, search.refit.prior_cov) <= wide**2 or wide == 0.0:
        watch.lost_since = 0
        call(search.usual, step)
    else:
        watch.lost_since = watch.lost_since or watch.steps + 1
        call(search.lost, step)


@Entry
def find_mode(search: Descent, step: UpdateStep) -> None:
    """Descend from the prior's mean, and from the array if the prior reaches it.

    The array wins unless it is clearly the less likely, since far away every direction looks alike.
    """
    extent, refit, watch = search.extent, search.refit, search.watch
    mean, position = step.observation.joint.mean, extent.position
    variance = _variance(extent, refit.prior_cov)
    copy(mean, search.home)
    for axis in range(position.cols):
        search.home[position[axis]] = extent.middle[axis]
    scale(refit.prior_cov, (1e-3 * extent.radius) ** 2 / variance, refit.around)
    first = _descend(search, mean, step)
    if _square_distance(extent, mean) < 25.0 * variance:
        copy(refit.about, search.best)
        if _descend(search, search.home, step) < first - 3.0:
            _descend(search, search.best, step)
    _doubt(extent, variance, step.observation, watch, step.posterior)
