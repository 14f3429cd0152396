"""Fitting the sensor again, for priors too wide for it to be linear across."""

import math
from typing import Any

import numpy as np

from ssm.core.algebra.linalg import (
    add,
    back_substitute,
    copy,
    fill,
    multiply,
    scale,
    subtract_product,
)
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel
from ssm.filters._conditioning.joint import complete, regress
from ssm.filters._conditioning.work import Work, select
from ssm.filters._integrators.transform import expect
from ssm.filters._loop.forward import Pipeline
from ssm.filters._loop.lockout import Watch

WIDE, HOPELESS = 0.5, 30.0
"""Position standard deviations, in radii of the array, beyond which the update searches: the first
if the filter was asked to relinearize or recover, or is searching already; the second always."""
DESCENT_PASSES = 20
DROPPED_COST = 20.0


class Relinearization(Struct):
    """`middle` and `radius` are the array's. `position` is empty if the sensor has none."""

    correct: Hook
    passes: int
    prior_cov: Matrix
    watch: Watch
    position: Indices
    middle: Matrix
    radius: float
    wide: float
    about: Matrix
    around: Matrix
    home: Matrix
    best: Matrix
    jacobian: Matrix
    shift: Matrix


def relinearized(correct: Hook, line: Pipeline, sensor: Any, passes: int) -> Hook:
    """Wrap an update in `passes` further linearisations, and in the search."""
    position = sensor._position if hasattr(sensor, "_geometry") else ()
    anchors = sensor.anchors[:, : len(position)] if position else np.zeros((1, 0))
    radius = math.sqrt(anchors.var(axis=0).sum())
    if not (passes or radius):
        return correct
    size, width = len(line.work.mean.vector), len(line.work.reading.vector)
    vectors: dict[str, Any] = {name: Matrix(1, size) for name in ("about", "home", "best", "shift")}
    again = Relinearization(
        correct=correct,
        passes=passes,
        prior_cov=line.motion.predicted_cov,
        watch=line.watch,
        position=Indices.of(position if radius else ()),
        middle=Matrix.of(anchors.mean(axis=0)),
        radius=radius,
        wide=radius * (WIDE if line.inflate.code or passes else HOPELESS),
        around=Matrix(size, size),
        jacobian=Matrix(size, width),
        **vectors,
    )
    return Hook.to(_relinearize, again)


@kernel
def _refit(again: Relinearization, work: Work) -> bool:
    """Fit h ≈ μ + J (x − a) + ω under N(`about`, `around`), and update the same prior with that.

    Returns whether the mean has stayed within a hundredth of a deviation of a.
    """
    joint, sensing = work.joint, work.sensing
    expect(sensing, again.about, again.around)
    select(work, joint.residual)
    regress(sensing, work.spread, joint)
    back_substitute(sensing.root, joint.slope, again.jacobian)
    multiply(joint.root, again.jacobian, joint.slope)
    add(joint.mean, -1.0, again.about, again.shift)
    subtract_product(joint.residual, again.shift, again.jacobian, joint.residual)
    complete(joint)
    copy(work.memory, work.next_memory)
    call(again.correct, work)
    return _settled(again.about, work)


@kernel
def _settled(previous: Matrix, work: Work) -> bool:
    settled = True
    for i in range(work.mean.cols):
        settled &= (work.mean[i] - previous[i]) ** 2 <= 1e-4 * work.cov[i, i]
    return settled


@kernel
def _dropped(work: Work) -> int:
    count = 0
    for i in range(work.channels.cols):
        count += work.weights[i] == 0.0 and not work.explained
    return count


@kernel
def _descend(again: Relinearization, start: Matrix, work: Work) -> float:
    """Gauss-Newton from `start`, with a limit on the stride that doubles whenever it binds.

    Far from the mode an update may drop the channels that point to it, so then the plain one
    leads. Returns the log-likelihood, less a charge for each channel dropped.
    """
    copy(start, again.about)
    reach = again.radius
    for left in range(DESCENT_PASSES, 0, -1):
        settled = _refit(again, work)
        blind = 2 * _dropped(work) >= work.channels.cols
        if left == 1 or (settled and not blind):
            break
        if blind:
            fill(work.weights, 1, work.channels.cols, 1.0)
            copy(work.noise, work.effective)
            call(work.condition, work)
        add(work.mean, -1.0, again.about, again.shift)
        stride = 0.0
        for axis in range(again.position.cols):
            stride = math.hypot(stride, again.shift[again.position[axis]])
        add(again.about, reach / max(stride, reach), again.shift, again.about)
        reach += reach if stride > reach else 0.0
    return work.log_likelihood - DROPPED_COST * _dropped(work)


@kernel
def _square_distance(again: Relinearization, mean: Matrix) -> float:
    total = 0.0
    for axis in range(again.position.cols):
        total += (mean[again.position[axis]] - again.middle[axis]) ** 2
    return total


@kernel
def _doubt(again: Relinearization, variance: float, work: Work) -> None:
    """Too few channels leave a curve or a mirror image open: widen P to reach across the array."""
    watch, heard, doubt = again.watch, 0, again.radius**2 + _square_distance(again, work.mean)
    if variance < WIDE**2 * doubt:
        return  # The prior has already chosen among them.
    for i in range(work.channels.cols):
        watch.last_seen[work.channels[i]] = watch.steps + 1
    for channel in range(watch.last_seen.cols):
        heard += watch.last_seen[channel] >= watch.lost_since
    if heard + (work.reference >= 0) < watch.last_seen.cols and heard <= again.position.cols:
        for axis in range(again.position.cols):
            work.cov[again.position[axis], again.position[axis]] += doubt


@kernel
def _search(again: Relinearization, work: Work) -> bool:
    """If the prior is wider than the array, no sigma point sees the slope: look for the mode.

    Descend from the prior's mean, and from the array if the prior reaches it. The array wins
    unless it is clearly the less likely, since far away every direction looks alike.
    """
    mean, watch, variance = work.joint.mean, again.watch, 0.0
    for axis in range(again.position.cols):
        variance += again.prior_cov[again.position[axis], again.position[axis]]
    if variance <= (WIDE * again.radius if watch.lost_since else again.wide) ** 2:
        watch.lost_since = 0
        return False
    watch.lost_since = watch.lost_since or watch.steps + 1
    copy(mean, again.home)
    for axis in range(again.position.cols):
        again.home[again.position[axis]] = again.middle[axis]
    scale(again.prior_cov, (1e-3 * again.radius) ** 2 / variance, again.around)
    first = _descend(again, mean, work)
    if _square_distance(again, mean) < 25.0 * variance:
        copy(again.about, again.best)
        if _descend(again, again.home, work) < first - 3.0:
            _descend(again, again.best, work)
    _doubt(again, variance, work)
    return True


@Entry
def _relinearize(again: Relinearization, work: Work) -> None:
    """Iterated posterior linearisation: refit under the posterior until that stands still."""
    if _search(again, work):
        return
    call(again.correct, work)
    for _ in range(again.passes):
        copy(work.mean, again.about)
        # A trace of the prior keeps a slope in the directions that an exact reading has fixed.
        add(work.cov, 1e-13, again.prior_cov, again.around)
        if _refit(again, work):
            return
