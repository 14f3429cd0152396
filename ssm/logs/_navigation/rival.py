"""The track without an aid, against which any aid must hold its own."""

from typing import NamedTuple

import numpy as np

from ssm import Gaussian, Track
from ssm.core.support.checks import Array
from ssm.logs._navigation.course import Course
from ssm.logs._tracking.plan import Plan

BEATEN = 30.0
"""The log-likelihood by which a start, or an aid, must fall behind to be given up."""


class Rival(NamedTuple):
    plan: Plan
    course: Course
    track: Track

    @property
    def likelihoods(self) -> Array:
        return self.track.log_likelihoods

    def state(self, time: float) -> Gaussian:
        row, size = int(np.searchsorted(self.track.times, time)), len(self.plan.prior.mean)
        own = Gaussian(self.track.means[row, :size], self.track.covs[row, :size, :size])
        return own if row else self.plan.prior

    def images(self, course: Course) -> list[Gaussian]:
        """Return the state at which a course begins; and its mirror image, if that is open."""
        state, mirror = self.state(course.record.times[0]), self.plan.problem.area.mirror
        if mirror is None or not mirror.crossing:
            return [state]
        end, (turn, doubt) = 2 * course.record.dims, np.zeros((2, *state.cov.shape))
        across = np.outer(mirror.normal, mirror.normal)
        turn[:end, :end] = -2 * np.kron(across, np.eye(2))
        image = state.mean + turn @ state.mean
        image[:end:2] = mirror.images(state.mean[:end:2])
        # A track that was kept to one side is surer of its height and climb than it should be.
        area = self.plan.problem.area
        doubt[:end, :end] = np.kron(across, np.diag([mirror.haze, area.speed**2]))
        return [Gaussian(mean, state.cov + doubt) for mean in (state.mean, image)]

    def on(self, course: Course) -> Array:
        """Return the log-likelihoods for a course's own choice of rows."""
        start = self.state(course.record.times[0])
        return self.course.on(course.record).track(start).log_likelihoods


def rows_before_failure(gains: Array) -> int:
    """Return where the gains' sum last peaks before it first falls far. If it never does, all."""
    totals = np.r_[0.0, np.cumsum(gains)]
    lost = np.flatnonzero(np.maximum.accumulate(totals) - totals > BEATEN)
    return int(totals[: lost[0]].argmax()) if len(lost) else len(gains)
